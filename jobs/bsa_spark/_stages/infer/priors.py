"""The prior of `subjective`: given in the settings, stored, or learned the day before."""

from collections.abc import Collection, Sequence
from dataclasses import replace

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from bsa_core._kernels import require_nu
from bsa_spark._config.periods import earlier_than, period_name
from bsa_spark._config.settings import Inference
from bsa_spark._errors import InputError, listed
from bsa_spark._runtime.frames import small_frame, union
from bsa_spark._stages.infer import buckets
from bsa_spark._store import Results, tables
from bsa_udfs import STORED_PRIOR, Plan


def make_plan(settings: Inference, sources: Collection[str]) -> Plan:
    """Check the prior against the sources here, where an error can still be a plain message."""
    prior = settings.prior
    if prior is None:
        return Plan(settings.options)
    if (whole := prior.whole) is None:
        try:
            if prior.nu is not None:
                require_nu(prior.nu, len(sources))
        except ValueError as error:
            raise InputError(f"analysis.prior: {error}.") from None
        return Plan(settings.options, prior.nu)
    names = prior.sources or tuple(sorted(sources))
    if len(names) != len(whole.psi) or not set(sources) <= set(names):
        raise InputError(
            f"analysis.prior: psi is {len(whole.psi)} by {len(whole.psi)}"
            f"{f' for {listed(names)}' if prior.sources else ''}, and the benchmarks have the "
            f"sources {listed(sorted(sources))}. Give psi a row for each, and name the rows under "
            "`sources`."
        )
    return Plan(settings.options, None, whole, names)


def stored_priors(posteriors: DataFrame, delta_scale: str) -> DataFrame:
    """One prior for each advertiser and segment, from one period of the table `posteriors`."""
    if missing := sorted(
        {"advertiser", "segment", "delta_scale", *STORED_PRIOR} - set(posteriors.columns)
    ):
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
    return priors.select("advertiser", "segment", *STORED_PRIOR)


def priors_of_period(stored: Results, period: str, delta_scale: str) -> DataFrame:
    if (period := period_name(period)) not in stored.periods:
        raise InputError(
            f"analysis.prior.period: {stored.store.place} has no results for {period}. Run that "
            "period first, or remove `prior`."
        )
    return stored_priors(stored.read(tables.POSTERIORS, [period]), delta_scale)


def previous_priors(
    estimates: DataFrame,
    pairs: DataFrame,
    rows: int,
    periods: Sequence[str],
    stored: Results,
    plan: Plan,
) -> DataFrame:
    """For each period, the empirical priors of the pairs of the period before it.

    That period may be stored or in this run, so a backfill gives what single runs give.
    """
    known = {*periods, *stored.periods}
    links = [(old, new) for new in periods for old in earlier_than(new, known)[-1:]]
    sides = [
        side.where(F.col("period").isin([old for old, _ in links])) for side in (estimates, pairs)
    ]
    if outside := [old for old, _ in links if old not in periods]:
        sides = [
            union([side, stored.read(table, outside)])
            for side, table in zip(sides, (tables.ESTIMATES, tables.DELTA_PAIRS), strict=True)
        ]
    empirical = Plan(replace(plan.options, methods=("subjective",), inference="exact"))
    fits = buckets.posteriors_of(buckets.infer(sides[0], sides[1], empirical, rows), empirical)
    following = small_frame(estimates.sparkSession, links, {"period": "string", "next": "string"})
    return fits.join(F.broadcast(following), "period", "inner").select(
        F.col("next").alias("period"), "advertiser", "segment", *STORED_PRIOR
    )
