"""The tables `evalues` and `posteriors`, and each event's tests."""

from collections.abc import Collection
from dataclasses import replace
from functools import partial

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

import bsa_udfs as udfs
from bsa_core._kernels import require_nu
from bsa_spark._config.settings import Inference
from bsa_spark._errors import InputError, listed
from bsa_spark._history import History
from bsa_spark._stages import passes
from bsa_spark._stages.learn import Learned
from bsa_spark._stages.pair import Paired
from bsa_udfs import POOL, STORED_PRIOR, InferencePlan, tables


def _plan_prior(settings: Inference, sources: Collection[str]) -> InferencePlan:
    """Check the prior against the sources here, where an error can still be a plain message."""
    prior = settings.prior
    if prior is None:
        return InferencePlan(settings.options)
    if (whole := prior.whole) is None:
        try:
            if prior.nu is not None:
                require_nu(prior.nu, len(sources))
        except ValueError as error:
            raise InputError(f"analysis.prior: {error}.") from None
        return InferencePlan(settings.options, prior.nu)
    names = prior.sources or tuple(sorted(sources))
    if len(names) != len(whole.psi) or not set(sources) <= set(names):
        raise InputError(
            f"analysis.prior: psi is {len(whole.psi)} by {len(whole.psi)}"
            f"{f' for {listed(names)}' if prior.sources else ''}, and the benchmarks have the "
            f"sources {listed(sorted(sources))}. Give psi a row for each, and name the rows under "
            "`sources`."
        )
    return InferencePlan(settings.options, None, whole, names)


def _stored_priors(posteriors: DataFrame, delta_scale: str) -> DataFrame:
    """Check that one period of `posteriors` has a prior for each pool, and select those."""
    needed = {"advertiser", "segment", "delta_scale", *STORED_PRIOR}
    if missing := sorted(needed - set(posteriors.columns)):
        raise InputError(
            f"The prior lacks the columns {listed(missing)}. Give rows of the table posteriors."
        )
    priors = posteriors.where(F.col("prior_nu").isNotNull())
    [(scales, rows, pools)] = priors.agg(
        F.collect_set("delta_scale"), F.count("*"), F.count_distinct("advertiser", "segment")
    ).collect()
    if not rows:
        raise InputError(
            "The stored posteriors hold no prior. Run their period with the method subjective."
        )
    if rows > pools:
        raise InputError(
            "The stored posteriors hold several priors for an advertiser. Give one period."
        )
    if scales != [delta_scale]:
        raise InputError(
            f"The stored priors are on the scale {listed(scales)}, and this run on "
            f"{delta_scale!r}. Use the same delta_scale, or another prior."
        )
    pool = (f"string({key}) AS {key}" for key in POOL[1:])
    return priors.selectExpr("string(NULL) AS period", *pool, *STORED_PRIOR)


def plan_inference(
    settings: Inference | None, sources: Collection[str], history: History
) -> tuple[InferencePlan | None, dict[str, DataFrame]]:
    """Check the prior of `subjective`, and gather the tables that the pass takes it from."""
    if settings is None:
        return None, {}
    plan = replace(
        _plan_prior(settings, sources),
        previous=history.previous,
        refreshed=history.timeline.refreshed,
    )
    if history.posteriors is not None:
        priors = _stored_priors(history.posteriors, settings.delta_scale)
        return replace(plan, has_stored_priors=True), {"priors": priors}
    return plan, {f"previous_{name}": rows for name, rows in history.previous_rows.items()}


def judge(
    paired: Paired,
    learned: Learned,
    history: History,
    plan: InferencePlan | None,
    priors: dict[str, DataFrame],
) -> DataFrame:
    """Run the pass `judge`, and return what it makes, packed."""
    inputs = [passes.only(paired.packed, *tables.PAIRED), *learned.totals]
    inputs += [passes.pack(name, rows, paired.buckets) for name, rows in priors.items()]
    function = partial(udfs.judge_bucket, fits=learned.fits, rules=history.rules, plan=plan)
    return passes.by_bucket(function, inputs, paired.buckets)
