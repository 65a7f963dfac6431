"""From estimates and pairs to the tables `evalues` and `posteriors`."""

from collections.abc import Collection, Sequence
from dataclasses import replace

from pyspark.sql import DataFrame

from bsa_spark._config.settings import Inference
from bsa_spark._runtime.materialization import materialize_by_period
from bsa_spark._stages.infer import buckets, priors
from bsa_spark._store import Results
from bsa_udfs import Lessons


def infer(
    estimates: DataFrame,
    pairs: DataFrame,
    rows: int,
    periods: Sequence[str],
    sources: Collection[str],
    settings: Inference,
    learned: Lessons,
    earlier: Results | DataFrame | None,
    once: bool,
) -> tuple[DataFrame, DataFrame]:
    """Both tables. They are lazy unless `once`, which runs the UDF now.

    `earlier` is the store, or rows of `posteriors` that a session gives as the prior.
    """
    plan, period = priors.make_plan(settings, sources), settings.prior and settings.prior.period
    plan, given = replace(plan, sources=learned), None
    if isinstance(earlier, DataFrame):
        given = priors.stored_priors(earlier, settings.delta_scale)
    elif earlier and period == "previous":
        given = priors.previous_priors(estimates, pairs, rows, periods, earlier, plan)
    elif earlier and period:
        given = priors.priors_of_period(earlier, period, settings.delta_scale)
    inferred = buckets.infer(estimates, pairs, plan, rows, given)
    inferred = materialize_by_period(inferred) if once else inferred
    return buckets.evalues_of(inferred, plan), buckets.posteriors_of(inferred, plan)
