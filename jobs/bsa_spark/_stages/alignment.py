"""Bringing the two sides to the same periods, segments and event names, and settling bad rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import cast

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from bsa_spark._config.inputs import Benchmarks
from bsa_spark._config.settings import Events
from bsa_spark._errors import InputError, did_you_mean, listed
from bsa_spark._inputs.benchmarks import benchmark_rows
from bsa_spark._inputs.source import Input
from bsa_spark._runtime.frames import pin, small_frame, union
from bsa_spark._stages.census import Census
from bsa_spark._stages.sums import Scanned
from bsa_spark._text.events import EventNames, Match
from bsa_spark._text.names import commonest_spellings


@dataclass(frozen=True)
class Aligned:
    """Both frames have `name`, `spelling` and `rank` beside the matched `event`."""

    units: DataFrame
    benchmarks: DataFrame | None
    periods: list[str]
    sources: list[str]
    census: Census
    names: EventNames


def read_benchmarks(sources: Sequence[Input], dated: bool) -> DataFrame:
    """All the entries in one frame. A key that an entry lacks is null."""
    frames = []
    for source in sources:
        rows = benchmark_rows(source, cast(Benchmarks, source.spec), dated)
        lacking = {
            key: F.lit(None).cast("string") for key in ("period", "segment") if not source.has(key)
        }
        frames.append(rows.withColumns(lacking | {"input": F.lit(source.name), "rows": F.lit(1)}))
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


def _periods(scanned: Scanned, others: Sequence[Input], census: Census, strict: bool) -> list[str]:
    """The unit data decides. A period of the benchmarks alone must not replace stored results."""
    context, log = scanned.source.context, scanned.log
    lead = log if log and log.has("period") and not scanned.source.has("period") else scanned.source
    periods = sorted({*census.rows_by("period", lead.name), *context.periods.named})
    everything = [scanned.source, *filter(None, [log]), *others]
    for source in everything:
        found = census.rows_by("period", source.name)
        absent = [p for p in periods if p not in found] if source.has("period") else []
        if not census.rows_by("input", source.name) or (absent and (strict or source is log)):
            wanted = absent or context.periods.wanted
            has = f" It has {listed(sorted(found))}." if found else ""
            raise InputError(
                f"{source.place} has no "
                f"rows{f' for the period {listed(wanted)}' if wanted else ''}.{has} Check that "
                "the data has arrived, or choose periods with --period."
            )
    if not strict:
        return sorted(census.rows_by("period"))
    for source in others:
        if extra := sorted(census.rows_by("period", source.name).keys() - set(periods)):
            context.notes.append(
                f"{source.name}: left out the periods that the unit data lacks: {listed(extra, 4)}."
            )
    return periods


def _require_comparable(scanned: Scanned, source: Input, census: Census, key: str) -> None:
    ours = sorted(census.rows_by(key, *scanned.names))
    if not source.has(key) and len(ours) > 1:
        raise InputError(
            f"{source.place} has no {key}, and {scanned.source.name} has several: {listed(ours)}. "
            f"Name its column with `columns: {{{key}: THEIRS}}`, or its one value with "
            f"`constants: {{{key}: VALUE}}`."
        )
    theirs = sorted(census.rows_by(key, source.name))
    if theirs and ours and key not in scanned.keys and ours[0] not in theirs:
        how = "--period" if key == "period" else "`constants: {segment: VALUE}`"
        raise InputError(
            f"{source.place} has the {key} {listed(theirs)}, and {scanned.source.name} has none, "
            f"so they have no key in common. Say which it is with {how}, or name its column under "
            "`columns`."
        )


def _require_noise_sources(source: Input, census: Census) -> None:
    noise, found = cast(Benchmarks, source.spec).noise, census.rows_by("source", source.name)
    for name in (noise.sources if noise else {}).keys() - found.keys():
        raise InputError(
            f"{source.place} has no source {name!r}, which noise.sources names. It has "
            f"{listed(found)}.{did_you_mean(name, found)}"
        )


def align(
    scanned: Scanned,
    sources: Sequence[Input],
    benchmarks: DataFrame | None,
    events: Events,
    strict: bool,
    rename: bool = True,
) -> Aligned:
    """`strict` is for runs that replace stored periods: every input must then have each period."""
    context = scanned.source.context
    if benchmarks is not None:
        benchmarks = pin(benchmarks.hint("rebalance"))
    census = Census.of([frame for frame in (scanned.frame, benchmarks) if frame is not None])
    unit_periods = census.rows_by("period", *scanned.names)
    dated = [
        source.name
        for source in (scanned.source, scanned.log, *sources)
        if source and source.has("period")
    ]
    # Bad rows come first, since they may be why a key seems to be absent.
    relevant = census.within(unit_periods) if strict and unit_periods else census
    units = scanned.frame
    if benchmarks is not None and relevant is not census:
        benchmarks = benchmarks.where(
            F.coalesce(F.col("period").isin(list(unit_periods)), F.lit(True))
        )
    only = {
        key: F.coalesce(key, F.lit(next(iter(found))))
        for key in ("period", "segment")
        if len(found := census.rows_by(key, *scanned.names)) == 1
    }
    names = EventNames(relevant.rows_by("event", *scanned.names), events.aliases, rename)
    units = _renamed(units, names.of_units)
    frames, spellings = [units], commonest_spellings(relevant.rows_by("source"))
    if benchmarks is not None:
        theirs = relevant.rows_by("event", *(source.name for source in sources))
        benchmarks = _renamed(
            benchmarks.withColumns(only), names.of_benchmarks(theirs, events.prefer)
        )
        if respelled := {name: to for name, to in spellings.items() if name != to}:
            benchmarks = benchmarks.replace(respelled, subset=["source"])  # type: ignore[arg-type]
        frames.append(benchmarks)
    # A bad row is stored under its period, so one without needs the run to have just one.
    unfiled = len(unit_periods) != 1 and relevant.has_bad_rows_without_period(dated)
    if broken := relevant.rows_by("rule"):
        filed = union(
            frame.select("period", "advertiser", "segment", "event", "fault", "rows")
            for frame in frames
        )
        filed = filed.withColumns({key: value for key, value in only.items() if key == "period"})
        context.faults.settle(filed, broken, relevant.rows_by("input"), unfiled)
    for source in sources:
        for key in ("period", "segment"):
            _require_comparable(scanned, source, census, key)
    periods = _periods(scanned, sources, census, strict)
    for source in sources:
        _require_noise_sources(source, census)
    return Aligned(units, benchmarks, periods, sorted(set(spellings.values())), relevant, names)
