"""Bringing the two sides to the same periods, segments and event names, and settling bad rows."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import cast

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from bsa_spark._config.inputs import Benchmarks
from bsa_spark._config.periods import is_date
from bsa_spark._config.settings import Events
from bsa_spark._errors import counted
from bsa_spark._inputs import Input, benchmark_rows
from bsa_spark._runtime.frames import small_frame, union
from bsa_spark._runtime.materialization import materialize
from bsa_spark._stages.align.actions import Route, routed, routes
from bsa_spark._stages.align.advertisers import only_advertiser, respelled
from bsa_spark._stages.align.census import Census
from bsa_spark._stages.align.coverage import require_coverage
from bsa_spark._stages.scan.sums import Scanned
from bsa_spark._text.events import EventNames, Match
from bsa_spark._text.names import commonest_spellings, near_misses
from bsa_udfs import KEYS, POOL


@dataclass(frozen=True)
class Aligned:
    """Both frames have `name`, `spelling` and `rank` beside the matched `event`.

    The benchmarks also have `channel`.
    """

    units: DataFrame
    benchmarks: DataFrame | None
    periods: list[str]
    sources: dict[str, int]  # each one's rows
    census: Census
    names: EventNames


def read_benchmarks(entries: Sequence[Input], units: Input, log: Input | None) -> DataFrame | None:
    """All the entries in one frame. A key that an entry lacks is null."""
    if not entries:
        return None
    if wanted := units.context.periods.wanted:
        dated = any(map(is_date, wanted))
    else:
        dated = any(side and side.may_have_dates for side in (units, log))
    frames = []
    for entry in entries:
        rows = benchmark_rows(entry, cast(Benchmarks, entry.spec), dated)
        lacking = {key: F.lit(None).cast("string") for key in POOL if not entry.has(key)}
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


def _with_keys(
    benchmarks: DataFrame,
    units: DataFrame,
    scanned: Scanned,
    entries: Sequence[Input],
    census: Census,
) -> DataFrame:
    """An entry that lacks a key takes the unit data's one value of it."""
    for key in POOL:
        if not (lacking := [entry for entry in entries if not entry.has(key)]):
            continue
        if key == "advertiser":
            found = [only_advertiser(units, entry) for entry in lacking][:1]
        else:
            found = list(census.rows_by(key, *scanned.names))
        if len(found) == 1:
            here = F.col("input").isin([entry.name for entry in lacking])
            benchmarks = benchmarks.withColumn(key, F.when(here, found[0]).otherwise(F.col(key)))
    return respelled(benchmarks, units) if census.has_marked_advertisers else benchmarks


def _one_name_for_each_source(
    benchmarks: DataFrame, census: Census, scanned: Scanned
) -> tuple[DataFrame, Counter[str]]:
    spellings, rows = commonest_spellings(counts := census.rows_by("source")), Counter[str]()
    for name, count in counts.items():
        rows[spellings[name]] += count
    scanned.opened.context.notes.extend(
        f"The source {rare!r} ({counted(rows[rare], 'row')}) is nearly the name of {common!r} "
        f"({counted(rows[common], 'row')}), and counts as another source. If it is a slip, mend it."
        for rare, common in near_misses(rows)
    )
    if others := {name: to for name, to in spellings.items() if name != to}:
        benchmarks = benchmarks.replace(others, subset=["source"])  # type: ignore[arg-type]
    return benchmarks, rows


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
        benchmarks = materialize(benchmarks.hint("rebalance"))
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
    found: dict[tuple[str, str], Route] = {}
    sources = Counter[str]()
    if benchmarks is not None:
        benchmarks = _with_keys(benchmarks, units, scanned, entries, census)
        matches = names.of_benchmarks(
            census.rows_by("event", *(entry.name for entry in entries)), events.prefer
        )
        segments = census.rows_by("segment", *scanned.names)
        for entry in entries:
            own = {name: matches[name] for name in census.rows_by("event", entry.name)}
            chosen = routes(entry, own, names, segments, len(events.prefer))
            found |= {(entry.name, name): route for name, route in chosen.items()}
        census = census.without({key for key, route in found.items() if not route.is_kept})
        benchmarks, sources = _one_name_for_each_source(benchmarks, census, scanned)
        benchmarks = routed(_renamed(benchmarks, matches), found)

    # Bad rows come first, since they may be why a key seems to be absent.
    _settle(scanned, [frame for frame in (units, benchmarks) if frame is not None], census, periods)
    split = {
        entry
        for (entry, _), route in found.items()
        if route.to or (not route.is_kept and route.channel)
    }
    require_coverage(scanned, entries, everything, periods, strict, split)
    return Aligned(units, benchmarks, periods, dict(sorted(sources.items())), census, names)
