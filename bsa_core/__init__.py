"""The statistics of bsa-evalue: arrays in, priors, posteriors and E-values out. No Spark.

The names in `__all__` are the public interface. Modules that begin with an underscore are not.
"""

from bsa_core._analysis import analyze, evalue_of_posterior, verdicts
from bsa_core._ipw.estimates import Estimates, ipw_estimates
from bsa_core._labels import Basis, Cause, Flag, Status, Verdict
from bsa_core._paper.distributions import StudentEValue, Theorem1, Theorem2, Theorem3
from bsa_core._paper.evalue import EValue, evalue_of_difference, evalue_of_risk_ratio
from bsa_core._paper.explain import confounder_curve, tipping_point
from bsa_core._paper.hierarchical import HierarchicalPosterior, hierarchical_posterior
from bsa_core._paper.inference import Result
from bsa_core._paper.pooled import (
    Prior,
    empirical_prior,
    is_convex_at,
    log_marginal_likelihood,
    objective_posterior,
    subjective_posterior,
)
from bsa_core._paper.posterior import Posterior
from bsa_core._verdicts.judge import Verdicts

__all__ = [
    "Basis",
    "Cause",
    "EValue",
    "Estimates",
    "Flag",
    "HierarchicalPosterior",
    "Posterior",
    "Prior",
    "Result",
    "Status",
    "StudentEValue",
    "Theorem1",
    "Theorem2",
    "Theorem3",
    "Verdict",
    "Verdicts",
    "analyze",
    "confounder_curve",
    "empirical_prior",
    "evalue_of_difference",
    "evalue_of_posterior",
    "evalue_of_risk_ratio",
    "hierarchical_posterior",
    "ipw_estimates",
    "is_convex_at",
    "log_marginal_likelihood",
    "objective_posterior",
    "subjective_posterior",
    "tipping_point",
    "verdicts",
]
