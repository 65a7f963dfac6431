"""Bringing the two sides to the same periods, segments and event names, and settling bad rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import cast

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from bsa_spark._config.inputs import Benchmarks
from bsa_spark._config.settings import Events
from bsa_spark._inputs import Input, benchmark_rows
from bsa_spark._runtime.frames import pin, small_frame, union
from bsa_spark._stages.align.census import Census
from bsa_spark._stages.align.coverage import require_coverage
from bsa_spark._stages.scan.sums import Scanned
from bsa_spark._text.events import EventNames, Match
from bsa_spark._text.names import commonest_spellings
from bsa_udfs import KEYS


@dataclass(frozen=True)
class Aligned:
    """Both frames have `name`, `spelling` and `rank` beside the matched `event`."""

    units: DataFrame
    benchmarks: DataFrame | None
    periods: list[str]
    sources: list[str]
    census: Census
    names: EventNames


def read_benchmarks(entries: Sequence[Input], units: Input, log: Input | None) -> DataFrame | None:
    """All the entries in one frame. A key that an entry lacks is null."""
    if not entries:
        return None
    dated = bool(units.context.periods.wanted) or any(
        side and side.has("period") for side in (units, log)
    )
    frames = []
    for entry in entries:
        rows = benchmark_rows(entry, cast(Benchmarks, entry.spec), dated)
        lacking = {
            key: F.lit(None).cast("string") for key in ("period", "segment") if not entry.has(key)
        }
        frames.append(rows.withColumns(lacking | {"input": F.lit(entry.name), "rows": F.lit(1)}))
    return union(frames)


def _renamed(frame: DataFrame, matches: Mapping[str, Match]) -> DataFrame:
    frame = frame.withColumnRenamed("event", "name")
    if all(name == match.event for name, match in matches.items()):
        return frame.withColumns(
            {"event": F.col("name"), "spelling": F.col("name"), "rank": F.lit(0)}
        )
    types = {"name": "string", "event": "string", "spelling": "string", "rank": "bigint"}
    lookup = small_frame(
        frame.sparkSession, [(name, *match) for name, match in matches.items()], types
    )
    return frame.join(F.broadcast(lookup), "name", "left")


def _settle(
    scanned: Scanned, frames: Sequence[DataFrame], census: Census, periods: list[str]
) -> None:
    """A bad row is stored under its period, so one with none needs the run to have just one."""
    if broken := census.rows_by("rule"):
        rows = union(frame.select(*KEYS, "fault", "rows") for frame in frames)
        if len(periods) == 1:
            rows = rows.withColumn("period", F.coalesce("period", F.lit(periods[0])))
        unfiled = len(periods) != 1 and census.has_bad_rows_without_period()
        scanned.opened.context.faults.settle(rows, broken, census.rows_by("input"), unfiled)


def align(
    scanned: Scanned,
    entries: Sequence[Input],
    benchmarks: DataFrame | None,
    events: Events,
    strict: bool,
    rename: bool = True,
) -> Aligned:
    """`strict` is for runs that replace stored periods.

    The unit data then decides the periods, and every input must have each. Otherwise a file of
    benchmarks' history would replace stored results with empty ones.
    """
    units = scanned.frame
    if benchmarks is not None:
        benchmarks = pin(benchmarks.hint("rebalance"))
    everything = Census.of([frame for frame in (units, benchmarks) if frame is not None])
    census, periods = everything, sorted(everything.rows_by("period", scanned.dating.name))
    if strict and periods:
        census, wanted = (
            census.within(periods),
            F.coalesce(F.col("period").isin(periods), F.lit(True)),
        )
        units = units.where(wanted)
        benchmarks = None if benchmarks is None else benchmarks.where(wanted)

    names = EventNames(census.rows_by("event", *scanned.names), events.aliases, rename)
    units = _renamed(units, names.of_units)
    spellings = commonest_spellings(census.rows_by("source"))
    if benchmarks is not None:
        for key in ("period", "segment"):
            if len(found := census.rows_by(key, *scanned.names)) == 1:
                lacking = F.col("input").isin([s.name for s in entries if not s.has(key)])
                benchmarks = benchmarks.withColumn(
                    key, F.when(lacking, min(found)).otherwise(F.col(key))
                )
        if respelled := {name: to for name, to in spellings.items() if name != to}:
            benchmarks = benchmarks.replace(respelled, subset=["source"])  # type: ignore[arg-type]
        theirs = census.rows_by("event", *(entry.name for entry in entries))
        benchmarks = _renamed(benchmarks, names.of_benchmarks(theirs, events.prefer))

    # Bad rows come first, since they may be why a key seems to be absent.
    _settle(scanned, [frame for frame in (units, benchmarks) if frame is not None], census, periods)
    require_coverage(scanned, entries, everything, periods, strict)
    return Aligned(units, benchmarks, periods, sorted(set(spellings.values())), census, names)
