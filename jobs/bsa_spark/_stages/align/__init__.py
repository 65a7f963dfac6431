"""Bringing the two sides to the same periods, segments and event names, and settling bad rows."""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import cast

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from bsa_spark._chain.sources import is_overdue
from bsa_spark._config.inputs import Benchmarks
from bsa_spark._config.periods import ALL, is_date, require_dates
from bsa_spark._config.settings import Events
from bsa_spark._errors import Caution, InputError, counted, listed
from bsa_spark._inputs import Context, Input, benchmark_rows, is_total_label
from bsa_spark._runtime.frames import small_frame, union
from bsa_spark._stages.align.actions import Route, routed, routes
from bsa_spark._stages.align.advertisers import only_advertiser, respelled
from bsa_spark._stages.align.census import Census
from bsa_spark._stages.align.coverage import require_coverage
from bsa_spark._stages.align.events import EventNames, Match
from bsa_spark._stages.align.ranges import Covered, refiled
from bsa_spark._stages.scan.sums import Scanned
from bsa_spark._text.names import commonest_spellings, near_misses
from bsa_udfs import KEYS, POOL

_STORED = "stored estimates"  # the name of the stored days' keys in the census


@dataclass(frozen=True)
class StoredNames:
    """What the stored days call things, which the benchmarks must match too."""

    keys: DataFrame | None = None  # of the estimates of the days that the run compares
    events: Collection[str] = ()  # all that the last of them has looked back over


@dataclass(frozen=True)
class Aligned:
    """Both sides with matched keys. Beside `event` they have `name`, `spelling` and `rank`.

    The benchmarks also have `channel`, `first_day` and `last_day`. They are of the periods, and of
    the stored days with which the run compares them.
    """

    scanned: Scanned
    entries: Sequence[Input]
    units: DataFrame
    benchmarks: DataFrame | None
    periods: list[str]
    sources: dict[str, int]  # each one's rows
    census: Census
    notes: list[str]  # the inputs' own, the scan's, and this stage's
    reread: list[str]  # the stored days whose unit rows have been read again, beside the periods
    delivered: set[tuple[str, str]]  # the periods and sources that have rows
    zero_events: Mapping[str, set[str]]  # those that each input names, if it omits zeros
    everything: Census  # of all that was read
    benchmark_events: Counter[str]  # the rows of each
    events: Mapping[str, str]  # the event of each of the unit data's names
    ranges: Mapping[str, int]  # the most days that a figure covers, by the last of several
    only_ranges: Mapping[str, Mapping[str, int]]  # the same of each input that has no single days
    range_sources: Mapping[str, set[str]]  # the sources that each of those inputs names on any day

    def is_between(self, day: str) -> bool:
        """Tell whether all inputs have only ranges, and one of them is not overdue on a day."""
        is_in_time = not all(is_overdue(ranges, day) for ranges in self.only_ranges.values())
        return is_in_time and all(entry.name in self.only_ranges for entry in self.entries)


def read_benchmarks(entries: Sequence[Input], units: Input, log: Input | None) -> DataFrame | None:
    """Read all the entries into one frame. A key that an entry lacks is null."""
    if not entries:
        return None
    if wanted := units.context.periods.wanted:
        dated = any(map(is_date, wanted))
    else:
        dated = any(side and side.has_dates for side in (units, log))
    frames = []
    for entry in entries:
        rows = benchmark_rows(entry, cast(Benchmarks, entry.spec), dated)
        lacking = {key: F.lit(None).cast("string") for key in POOL if not entry.has(key)}
        frames.append(rows.withColumns(lacking | {"input": F.lit(entry.name), "rows": F.lit(1)}))
    return union(frames)


def _renamed(frame: DataFrame, matches: Mapping[str, Match]) -> DataFrame:
    """Give each row its matched `event`, and keep the input's own as `name`."""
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
) -> tuple[DataFrame, list[str]]:
    """Give an entry that lacks a key the unit data's one value of it.

    Where the unit data names no advertiser, an entry may name one of its own, such as its account.
    """
    notes, reread = [], scanned.opened.context.reread_days
    if not (has_names := scanned.opened.names_advertiser):
        for entry in (entry for entry in entries if entry.names_advertiser):
            own = benchmarks.where((F.col("input") == entry.name) & ~is_total_label(F.col(POOL[1])))
            only_advertiser(own, entry.name, scanned.opened)
        is_label = is_total_label(F.col("advertiser"))
        benchmarks = benchmarks.withColumn(
            "advertiser", F.when(is_label, F.col("advertiser")).otherwise(ALL)
        )
    for key in POOL if has_names else ("period", "segment"):
        if not (lacking := [entry for entry in entries if not entry.has(key)]):
            continue
        if key == "advertiser":
            found = [name := only_advertiser(units, "the unit data", lacking[0])]
            taken = f"names no advertiser, so it is taken to be of {name!r}."
            notes = [f"{entry.name} {taken}" for entry in lacking if name]
        else:
            found = list(census.rows_by(key, *scanned.names).keys() - reread)
        if len(found) == 1:
            here = F.col("input").isin([entry.name for entry in lacking])
            benchmarks = benchmarks.withColumn(key, F.when(here, found[0]).otherwise(F.col(key)))
    return respelled(benchmarks, units) if census.has_marked_advertisers else benchmarks, notes


def _one_name_for_each_source(
    benchmarks: DataFrame, census: Census
) -> tuple[DataFrame, Counter[str], list[str]]:
    """Give each source its commonest spelling, count its rows, and note likely slips."""
    spellings, rows = commonest_spellings(counts := census.rows_by("source")), Counter[str]()
    for name, count in counts.items():
        rows[spellings[name]] += count
    notes = [
        f"The source {rare!r} ({counted(rows[rare], 'row')}) is nearly the name of {common!r} "
        f"({counted(rows[common], 'row')}), and counts as another source. If it is a slip, mend it."
        for rare, common in near_misses(rows)
    ]
    if others := {name: to for name, to in spellings.items() if name != to}:
        benchmarks = benchmarks.replace(others, subset=["source"])  # type: ignore[arg-type]
    return benchmarks, rows, notes


def _settle_faults(
    scanned: Scanned, frames: Sequence[DataFrame], census: Census, periods: list[str]
) -> None:
    """Refuse bad rows, or set them aside. One with no period needs the run to have just one."""
    if broken := census.rows_by("rule"):
        rows = union(frame.select(*KEYS, "fault", "rows") for frame in frames)
        if len(periods) == 1:
            rows = rows.withColumn("period", F.coalesce("period", F.lit(periods[0])))
        unfiled = len(periods) != 1 and census.has_bad_rows_without_period()
        scanned.opened.context.faults.settle(rows, broken, census.rows_by("input"), unfiled)


def _require_disjoint(scanned: Scanned, units: DataFrame, names: EventNames) -> list[str]:
    """Refuse aliases that merge events of one pool, and note the spellings that count as one."""
    matches = names.of_units
    if len({m.spelling for m in matches.values()}) > len({m.event for m in matches.values()}):
        found = (
            F.count_distinct("spelling").alias("spellings"),
            F.collect_set("name").alias("names"),
        )
        pools = units.dropna(subset=KEYS).groupBy(*KEYS).agg(*found)
        for row in pools.where(F.col("spellings") > 1).limit(1).collect():
            raise InputError(
                f"{scanned.opened.place}: events.aliases makes one event of "
                f"{listed(sorted(row.names))}, which advertiser {row.advertiser!r} has side by "
                "side. They are never summed. Remove an alias."
            )
    by_spelling: dict[str, list[str]] = {}
    for name, match in sorted(matches.items()):
        by_spelling.setdefault(match.spelling, []).append(name)
    return [
        f"{scanned.names[-1]}: {listed(alike)} count as one event."
        for alike in by_spelling.values()
        if len(alike) > 1
    ]


def _zero_events(entry: Input, census: Census, names: EventNames, events: Events) -> set[str]:
    """Find the events that an input names on any day. Other days are read only if they can add."""

    def matched(spellings: Iterable[str]) -> set[str]:
        return {match.event for match in names.of_benchmarks(spellings, events.prefer).values()}

    found = matched(census.rows_by("event", entry.name))
    if entry.wanted and entry.has("period") and {m.event for m in names.of_units.values()} - found:
        rows = benchmark_rows(entry.whole(), cast(Benchmarks, entry.spec), dated=True)
        found |= matched(row.event for row in rows.select("event").dropna().distinct().collect())
    return found


def _with_days(benchmarks: DataFrame, context: Context) -> DataFrame:
    """Give a row of one day that as its first and last. Only dated figures can be provisional."""
    day = F.when(F.col("period").like("____-__-__"), F.col("period"))
    ends = {name: F.coalesce(name, day) for name in ("first_day", "last_day")}
    is_unfinished = (day == str(context.today)) | F.lit(bool(context.settles_after))
    default = F.coalesce("default_settles_after", F.when(is_unfinished, 0))
    delays = {"settles_after": F.col("settles_after"), "default_settles_after": default}
    delays = {name: F.when(day.isNotNull(), days) for name, days in delays.items()}
    return benchmarks.withColumns(ends | delays)


def align(
    scanned: Scanned,
    entries: Sequence[Input],
    benchmarks: DataFrame | None,
    of_benchmarks: Census,
    events: Events,
    strict: bool,
    stored_names: StoredNames,
    rename: bool = True,
) -> Aligned:
    """Match both sides' keys. `strict` is for runs that replace stored periods.

    The unit data then decides the periods, and every input must have each. Otherwise a file of
    benchmarks' history would replace stored results with empty ones.
    """
    units, opened = scanned.frame, [scanned.opened, *filter(None, [scanned.log]), *entries]
    notes = [*(note for each in opened for note in each.notes), *scanned.notes]
    marks = {"input": F.lit(_STORED), "fault": F.lit(""), "rows": F.lit(0)}
    stored = None if stored_names.keys is None else stored_names.keys.withColumns(marks)
    with_stored = (
        Census.of([frame for frame in (units, stored) if frame is not None]) + of_benchmarks
    )
    context = scanned.opened.context
    known = {*with_stored.rows_by("period", scanned.period_input.name), *context.compared_days}
    covered = [Covered.of(entry, with_stored, known) for entry in entries]
    between = {x.entry.name: x.lengths for x in covered if not x.has_single_days(with_stored)}
    notes += [note for each in covered for note in each.check(known)]
    if benchmarks is not None:
        benchmarks, with_stored = refiled(benchmarks, with_stored, covered)
    census = everything = with_stored.without_input(_STORED)
    present = [everything.rows_by("period", name) for name in scanned.names]
    reread = [day for day in context.reread_days if all(day in each for each in present)]
    periods = sorted(
        everything.rows_by("period", scanned.period_input.name).keys() - context.reread_days
    )
    if any(cast(Benchmarks, entry.spec).settles_after is not None for entry in entries):
        require_dates(periods, "settles_after", "remove it")
    compared = [*periods, *context.compared_days]
    if strict and periods:
        census = census.within(compared)
        units = units.where(F.coalesce(F.col("period").isin([*periods, *reread]), F.lit(True)))
        wanted = F.coalesce(F.col("period").isin(compared), F.lit(True))
        benchmarks = None if benchmarks is None else benchmarks.where(wanted)

    of_units = with_stored.within(compared) if stored is not None else census
    earlier = {*stored_names.events, *of_units.rows_by("event", _STORED)}
    names = EventNames(census.rows_by("event", *scanned.names), events.aliases, rename, earlier)
    units = _renamed(units, names.of_units)
    found: dict[tuple[str, str], Route] = {}
    sources, by_event = Counter[str](), Counter[str]()
    if benchmarks is not None:
        benchmarks, on_keys = _with_keys(benchmarks, units, scanned, entries, census)
        notes += on_keys
        matches = names.of_benchmarks(
            census.rows_by("event", *(entry.name for entry in entries)), events.prefer
        )
        segments = of_units.rows_by("segment", *scanned.names, _STORED)
        for entry in entries:
            own = {name: matches[name] for name in census.rows_by("event", entry.name)}
            chosen, on_routes = routes(entry, own, names, segments, len(events.prefer))
            notes += on_routes
            found |= {(entry.name, name): route for name, route in chosen.items()}
        census = census.without_events({key for key, route in found.items() if not route.is_kept})
        benchmarks, sources, on_sources = _one_name_for_each_source(benchmarks, census)
        notes += on_sources
        for name, count in census.rows_by("event", *(entry.name for entry in entries)).items():
            by_event[matches[name].event] += count
        benchmarks = routed(_renamed(benchmarks, matches), found)
        benchmarks = _with_days(benchmarks, context)

    # Bad rows come first, since they may be why a key seems to be absent.
    _settle_faults(
        scanned, [frame for frame in (units, benchmarks) if frame is not None], census, periods
    )
    split = {
        entry
        for (entry, _), route in found.items()
        if route.to or (not route.is_kept and route.channel)
    }
    notes += require_coverage(scanned, entries, everything, periods, strict, split, between)
    notes += [
        Caution(
            f"{name}: its last figure ends on {max(ranges)}, and the next is over a week late. "
            "Check that it is still being exported."
        )
        for name, ranges in between.items()
        if is_overdue(ranges, max(filter(is_date, periods), default=""))
    ]
    notes += _require_disjoint(scanned, units, names) if rename else []
    spellings = commonest_spellings(census.rows_by("source"))
    return Aligned(
        scanned,
        entries,
        units,
        benchmarks,
        periods,
        dict(sorted(sources.items())),
        census,
        notes,
        reread,
        {(period, spellings[source]) for period, source in census.pairs("period", "source")},
        {e.name: _zero_events(e, everything, names, events) for e in entries if e.omits_zeros},
        everything,
        by_event,
        {name: match.event for name, match in names.of_units.items()},
        dict(sorted(item for each in covered for item in each.lengths.items())),
        between,
        {name: set(of_benchmarks.rows_by("source", name)) for name in between},
    )
