"""The tables `estimates` and `delta_pairs`, and the last checks of the input."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from functools import partial
from typing import Any, cast

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

import bsa_udfs as udfs
from bsa_spark._config.inputs import Benchmarks, Units
from bsa_spark._errors import InputError, counted, listed
from bsa_spark._history import History
from bsa_spark._inputs import Check, Input, is_good, meta, rule_number
from bsa_spark._reporting import wording
from bsa_spark._runtime import sql
from bsa_spark._runtime.frames import TableRows, union
from bsa_spark._runtime.queries import Row
from bsa_spark._stages import passes
from bsa_spark._stages.align import Aligned
from bsa_spark._text.names import TOTAL_LABEL, fold
from bsa_udfs import KEYS, POOL, tables

_MOST_UNMATCHED = 20  # of each key and side
# For each problem that the pass finds: the role of the column at fault, the cause, and the fix.
_PROBLEMS = {
    "repeat": (
        "event",
        "an event has more than one row from one source",
        "If a row was loaded twice, remove the copy. If the rows are parts of one total, such as "
        "campaigns, export the column that tells them apart and name it under `sum_over`. If they "
        "are of different days or segments, name that column under `columns`. If exports overlap, "
        "say which wins with `copies: latest_file` or `copies: {largest: COLUMN}`.",
    ),
    "channels": (
        "event",
        "one source has the app's conversions and the website's, which are different ones",
        "If the unit data holds both, add them with `channels: {app: SEGMENT, website: SEGMENT}` "
        "on the benchmarks. The segment is `all` where it has none. If it holds one, name that "
        "one alone.",
    ),
    "spellings": (
        "event",
        "one source has several spellings of an event, with different figures",
        "They overlap, so they are never summed. Pick the one that counts what the unit data "
        f"counts, by its name, prefix or suffix. {meta.PREFER_EXAMPLE}",
    ),
    "levels": (
        "event",
        "one source has an event at several levels, which do not add up alike",
        "Some rows lack a campaign or a breakdown that others have. Remove them if they are "
        "totals, and fill in the empty cell if they are parts.",
    ),
    "misread": (
        "total",
        "the total is far below what was observed, and fits if its point groups thousands",
        'If it does, set `decimal: ","` on this input. Otherwise set `decimal: "."`.',
    ),
}


@dataclass(frozen=True)
class Paired:
    """Estimates and their pairs, packed into `buckets` for the later passes."""

    packed: DataFrame
    buckets: int
    periods: Sequence[str]  # the run's own, and the refreshed
    sources: Sequence[str]
    tables: Mapping[str, TableRows]
    summaries: Mapping[str, list[Row]] = field(default_factory=dict)
    unmatched: Sequence[dict[str, Any]] = ()
    notes: Sequence[str] = ()
    waiting: Sequence[str] = ()  # the periods that a source still has time to deliver

    @property
    def rows(self) -> int:
        return sum(self.tables[t.name].count for t in tables.PAIRED)


def _unit_side(aligned: Aligned, estimates: DataFrame | None) -> tuple[str, DataFrame]:
    """Name the unit side, and select what the pass needs. Bad rows bring only their keys."""
    if estimates is not None:
        numbers = (f"double({name}) AS {name}" for name in ("units", "mean", "se"))
        return "estimates", estimates.selectExpr(*(f"string({k}) AS {k}" for k in KEYS), *numbers)
    scanned, rows = aligned.scanned, aligned.units
    has_sums = isinstance(scanned.opened.spec, Units)
    names = [*udfs.OF_UNITS, *udfs.OF_OUTCOMES, *scanned.slots] if has_sums else udfs.GIVEN
    keys = [*KEYS, *["is_logged"] * bool(scanned.log), "fault != '' AS is_bad"]
    parts = [rows.where(is_good()).selectExpr(*keys, *(f"double({n}) AS {n}" for n in names))]
    if aligned.census.rows_by("rule", *scanned.names):
        parts.append(rows.where(~is_good()).selectExpr(*keys).distinct())
    return "sums" if has_sums else "given", union(parts)


def _settle_faults(packed: DataFrame, aligned: Aligned) -> None:
    """Refuse the benchmarks that the pass found bad, or set them aside."""
    faults, fault = aligned.scanned.opened.context.faults, F.lit("")
    shown = F.concat_ws(": ", "source", F.concat_ws(" = ", "name", "own"))
    for entry in aligned.entries:
        checks = []
        for problem, (role, cause, fix) in _PROBLEMS.items():
            bad = (F.col("input") == entry.name) & (F.col("problem") == problem)
            heading, is_fatal = entry.tables[0].heading(role), problem != "repeat"
            checks.append(Check(bad, heading, cause, fix, shown, is_fatal))
        fault = faults.mark(entry.name, entry.place, checks, otherwise=fault)
    rows = passes.unpack(packed, udfs.FAULTS).withColumns({"fault": fault, "rows": F.lit(1)})
    broken = {row[0]: row[1] for row in rows.groupBy(rule_number()).count().collect()}
    faults.settle(rows, broken, aligned.census.rows_by("input"))


def _likely_match(value: str, candidates: list[str]) -> str | None:
    by_fold = {fold(candidate).lstrip("0"): candidate for candidate in candidates}
    near = get_close_matches(fold(value).lstrip("0"), by_fold, 1, 0.65)
    return by_fold[near[0]] if near else None


def find_unmatched(keys: Sequence[Row]) -> list[dict[str, Any]]:
    """List the values of a key that only one side has, each with its likely match on the other."""
    totals, kinds = Counter[tuple](), dict[tuple, list[str]]()
    for row in sorted(keys, key=lambda row: (row["key"], row["ours"], row["value"])):
        totals[kind := (row["key"], row["ours"], row["theirs"])] += row["count"]
        kinds.setdefault(kind, []).append(row["value"])
    found = []
    for (key, ours, theirs), values in kinds.items():
        lonely, shared = (
            kinds.get((key, *sides), [])[: udfs.MOST_KEYS]
            for sides in ((theirs, ours), (True, True))
        )
        for at, value in enumerate(values[:_MOST_UNMATCHED] if ours != theirs else (), 1):
            alike = [v for v in sorted(lonely + shared) if key == "event" or fold(v) == fold(value)]
            item = {
                "key": key,
                "value": value,
                "only_in": "the unit data" if ours else "the benchmarks",
            }
            likely = _likely_match(value, lonely) or _likely_match(value, alike)
            others = (totals[key, ours, theirs] - at) * (at == _MOST_UNMATCHED)
            found.append(item | {"likely": likely, "others": others})
    return sorted(found, key=lambda item: item["likely"] is None)


def _require_common_keys(entries: Sequence[Input], matched: int, unmatched: Sequence[Row]) -> None:
    if not matched:
        lines = [
            f"The unit data and {listed(entry.name for entry in entries)} have no key in common.",
            *map(wording.unmatched, unmatched[:8]),
            "Spell keys alike in both, name other columns under `columns`, or add events.aliases.",
        ]
        raise InputError("\n  ".join(lines))


def _are_all_due(aligned: Aligned) -> bool:
    """Tell whether there are benchmarks, and none of them may be late or absent."""
    specs = [cast(Benchmarks, entry.spec) for entry in aligned.entries]
    is_waiting = any(map(aligned.scanned.opened.context.is_waiting, aligned.periods))
    return bool(specs) and not (is_waiting or any(spec.optional for spec in specs))


def _plan(aligned: Aligned, estimator: str, periods: Sequence[str]) -> udfs.PairPlan:
    scanned, census = aligned.scanned, aligned.census
    waiting = list(filter(scanned.opened.context.is_waiting, periods))
    pool_keys = [
        key for key in POOL if scanned.log and (key == "advertiser" or scanned.opened.has(key))
    ]
    reserved = []
    for day in sorted(set(waiting) & set(aligned.periods)) if scanned.log else ():
        logged = census.within([day], also_undated=False)
        keys = {
            key: min(counts, key=lambda name: (-counts[name], name))
            for key in {"segment", "event"} - set(pool_keys)
            if (counts := logged.rows_by(key, scanned.names[-1]))
        }
        if "event" in keys:
            reserved.append(keys | {"period": day, "event": aligned.events[keys["event"]]})
    retaken = [key for key in aligned.delivered if key[0] in aligned.refreshed]
    return udfs.PairPlan(
        estimator, TOTAL_LABEL, pool_keys, aligned.zero_events, reserved, waiting, retaken
    )


def _rejected(aligned: Aligned, history: History) -> TableRows:
    """Make `rejected_rows`. A refreshed day keeps those of the inputs that are not read again."""
    new = aligned.scanned.opened.context.faults.rejected(aligned.units.sparkSession)
    if (stored := history.refreshed_rows.get(tables.REJECTED_ROWS.name)) is None:
        return new
    kept = stored.where(
        f"NOT ({sql.matching(['period', 'input'], aligned.census.pairs('period', 'input'))})"
    )
    return TableRows(union([new.frame, kept]), new.count + kept.count())


def pair(
    aligned: Aligned, estimator: str, estimates: DataFrame | None, buckets: int, history: History
) -> Paired:
    """Run the pass `pair`. Given our own `estimates`, it only pairs them."""
    periods = sorted({*aligned.periods, *history.timeline.refreshed})
    inputs = [passes.pack(*_unit_side(aligned, estimates), buckets)]
    if aligned.benchmarks is not None:
        rows = aligned.benchmarks.withColumn("is_bad", ~is_good()).select(*udfs.BENCHMARK_COLUMNS)
        inputs.append(passes.pack("benchmarks", rows, buckets))
    for table in tables.PAIRED if history.refreshed_rows else ():
        inputs.append(
            passes.pack(f"stored_{table.name}", history.refreshed_rows[table.name], buckets)
        )
    function = partial(udfs.pair_bucket, plan=(plan := _plan(aligned, estimator, periods)))
    packed = passes.by_bucket(function, inputs, buckets)
    summaries, unmatched, notes = passes.summarise(packed), [], []
    counts = Counter(*summaries["pairing"])
    if counts["faults"]:
        _settle_faults(packed, aligned)
    has_rows = any(period in aligned.periods for period, _ in aligned.delivered)
    if has_rows or aligned.census.within([]).rows_by("source") or _are_all_due(aligned):
        unmatched = find_unmatched(summaries["keys"])
        _require_common_keys(aligned.entries, counts["matched"], unmatched)
    if counts["partial"]:
        notes.append(
            f"{counted(counts['partial'], 'benchmark')} could not be added up, since the figure of "
            "one campaign or other part is hidden or empty. Export them at the account's level."
        )
    made = passes.tables_in(packed, summaries, periods, *tables.PAIRED)
    made[tables.REJECTED_ROWS.name] = _rejected(aligned, history)
    sources = sorted({*aligned.sources, *(row["source"] for row in summaries["deliveries"])})
    return Paired(
        packed, buckets, periods, sources, made, summaries, unmatched, notes, list(plan.waiting)
    )
