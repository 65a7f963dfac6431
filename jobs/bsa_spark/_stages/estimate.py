"""From the aligned unit side to the table `estimates`."""

from collections.abc import Iterable, Iterator
from typing import Any

import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

import bsa_udfs as udfs
from bsa_core import Flag
from bsa_spark._config.inputs import Units
from bsa_spark._errors import InputError, listed
from bsa_spark._inputs import is_good, is_total_label
from bsa_spark._runtime.frames import from_wire
from bsa_spark._runtime.materialization import materialize_by_period
from bsa_spark._stages.align import Aligned
from bsa_spark._stages.scan import sketch
from bsa_spark._stages.scan.sums import OF_OUTCOMES, OF_UNITS, Scanned, merged
from bsa_udfs import KEYS, POOL, wire_schema


def _has_keys(keys: list[str]) -> Any:
    return F.concat(*keys).isNotNull()


def _require_disjoint(scanned: Scanned, aligned: Aligned) -> None:
    """Aliases may not merge events of one pool: the same units would be counted twice."""
    matches = aligned.names.of_units.values()
    if len({match.spelling for match in matches}) > len({match.event for match in matches}):
        spellings = (
            F.count_distinct("spelling").alias("spellings"),
            F.collect_set("name").alias("names"),
        )
        pools = aligned.units.where(_has_keys(KEYS)).groupBy(*KEYS).agg(*spellings)
        for row in pools.where(F.col("spellings") > 1).limit(1).collect():
            raise InputError(
                f"{scanned.opened.place}: events.aliases makes one event of "
                f"{listed(sorted(row.names))}, which advertiser {row.advertiser!r} has side by "
                "side. They are never summed. Remove an alias."
            )
    by_spelling: dict[str, list[str]] = {}
    for name, match in sorted(aligned.names.of_units.items()):
        by_spelling.setdefault(match.spelling, []).append(name)
    scanned.opened.context.notes.extend(
        f"{scanned.names[-1]}: {listed(names)} count as one event."
        for names in by_spelling.values()
        if len(names) > 1
    )


def _sums_of_log(scanned: Scanned, aligned: Aligned) -> DataFrame:
    """Give each event, of the log or of the benchmarks, its pool's totals."""
    rows, is_logged = aligned.units, F.col("is_logged")
    on = [key for key in POOL if key == "advertiser" or scanned.opened.has(key)]
    totals = rows.where(~is_logged & _has_keys(on)).groupBy(*on).agg(*merged(OF_UNITS))
    of_events = OF_OUTCOMES + scanned.slots
    events = rows.where(is_logged).select(*KEYS, "fault", *of_events)
    if aligned.benchmarks is not None:
        named = aligned.benchmarks.where(~is_total_label(F.col("event"))).select(*KEYS)
        events = events.unionByName(named, allowMissingColumns=True)
    outcomes = events.where(_has_keys(KEYS)).groupBy(*KEYS).agg(*merged(of_events))
    return outcomes.join(totals, on, "inner")


def _on_wire(scanned: Scanned) -> tuple[udfs.Column, ...]:
    return udfs.ESTIMATES + udfs.SKETCH_SLOTS * bool(scanned.slots)


def _from_sums(scanned: Scanned, aligned: Aligned, estimator: str) -> DataFrame:
    names = OF_UNITS + OF_OUTCOMES + scanned.slots
    if scanned.log:
        sums = _sums_of_log(scanned, aligned)
    else:
        sums = aligned.units.where(_has_keys(KEYS)).groupBy(*KEYS).agg(*merged(names))

    def estimate(frames: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
        return udfs.estimates_of_sums(frames, estimator)

    numbers = sums.selectExpr(*KEYS, *(f"double({name}) AS {name}" for name in names))
    return numbers.mapInPandas(estimate, wire_schema(_on_wire(scanned)))


def _from_given(aligned: Aligned) -> DataFrame:
    numbers = (F.max(F.when(is_good(), F.col(name))).alias(name) for name in udfs.GIVEN)
    rows = aligned.units.where(_has_keys(KEYS)).groupBy(*KEYS).agg(*numbers)
    return rows.mapInPandas(udfs.estimates_of_given, wire_schema(udfs.ESTIMATES))


def estimate(scanned: Scanned, aligned: Aligned, estimator: str) -> DataFrame:
    _require_disjoint(scanned, aligned)
    from_units = isinstance(scanned.opened.spec, Units)
    rows = _from_sums(scanned, aligned, estimator) if from_units else _from_given(aligned)
    kept = sketch.as_list() if scanned.slots else F.lit(None).cast(udfs.SKETCH.type)
    rows = from_wire(rows, _on_wire(scanned)).withColumn(udfs.SKETCH.name, kept)
    return materialize_by_period(rows.drop(*scanned.slots))


def with_rejection_flags(estimates: DataFrame, rejected: DataFrame) -> DataFrame:
    """A bad row with no segment or no event flags all those of its advertiser."""
    pools = rejected.select(*KEYS).distinct().groupBy("period", "advertiser")
    places = pools.agg(F.collect_list(F.struct("segment", "event")).alias("places"))
    touched = F.exists(
        "places",
        lambda place: (
            F.coalesce(place.segment == F.col("segment"), F.lit(True))
            & F.coalesce(place.event == F.col("event"), F.lit(True))
        ),
    )
    flags = F.when(touched, F.array_append("flags", Flag.rows_rejected.name)).otherwise(
        F.col("flags")
    )
    joined = estimates.join(places, ["period", "advertiser"], "left").withColumn("flags", flags)
    return materialize_by_period(joined.select(*estimates.columns))
