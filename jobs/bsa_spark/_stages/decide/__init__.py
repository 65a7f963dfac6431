"""The table `verdicts`: the rows of the run's periods, and the stored rows that they change."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

import bsa_udfs as udfs
from bsa_core._kernels import Rules
from bsa_spark._runtime.frames import from_wire, union
from bsa_spark._runtime.materialization import materialize_by_period
from bsa_spark._stages.decide import judging
from bsa_spark._stages.decide.discoveries import with_q_values
from bsa_spark._stages.decide.judging import Evidence
from bsa_spark._stages.decide.stretches import with_since
from bsa_spark._stages.decide.timeline import Timeline, timeline
from bsa_spark._store import Results, tables

_COLUMNS = [column.name for column in udfs.VERDICTS]


@dataclass(frozen=True)
class Decided:
    rows: DataFrame  # of the run's own periods and of the revised ones
    revised: list[str]  # stored periods whose verdicts are to be replaced


def _judged(
    own: Evidence | None, rules: Mapping[str, Rules], stored: Results | None, line: Timeline
) -> list[DataFrame]:
    """`rules` are those of the run's own periods, which all have the same."""
    found, parts = [], [own] if own else []
    if own and 1 in (first := next(iter(rules.values()))).windows:
        found.append(judging.of_days(own, first.criteria))
    ends = {period: its for period, its in rules.items() if its.long_windows}
    if stored and line.summed:
        parts.append(Evidence.stored(stored, line.summed))
    if stored:
        ends |= {day: its for day in line.rejudged if (its := stored.rules[day])}
    return [*found, judging.of_windows(parts, ends)] if ends else found


def _kept(stored: Results, line: Timeline) -> list[DataFrame]:
    """The stored rows that stretches run through. `was` holds what `since` has been."""
    frames = []
    if line.anchor:
        frames.append(stored.read_surviving(tables.VERDICTS, line.anchor)[0])
    if line.carried:
        rows = stored.read(tables.VERDICTS, line.carried).withColumnRenamed("since", "was")
        frames.append(rows.where((F.col("window") == 1) | ~F.col("period").isin(line.rejudged)))
    return frames


def _revised(rows: DataFrame, stored: Results, line: Timeline) -> list[str]:
    """Rows that a run which did not finish has overwritten are put back too."""
    moved = rows.where(F.col("since") != F.col("was")).select("period").distinct().collect()
    displaced = stored.displaced[tables.VERDICTS] & set(line.carried)
    return sorted({*line.rejudged, *displaced, *(row.period for row in moved)})


def _decide(
    own: Evidence | None,
    rules: Mapping[str, Rules],
    stored: Results | None,
    line: Timeline,
    once: bool,
) -> Decided:
    frames = _kept(stored, line) if stored else []
    if judged := _judged(own, rules, stored, line):
        fresh = from_wire(
            materialize_by_period(union(judged)) if once else union(judged), udfs.JUDGED
        )
        families = sum(len(its.windows) for its in rules.values()) + len(line.rejudged)
        frames.append(with_q_values(fresh, families))
    rows = with_since(union(frames), line.order).where(~F.col("period").isin(line.anchor))
    rows = materialize_by_period(rows) if once else rows
    revised = _revised(rows, stored, line) if stored and line.carried else []
    return Decided(rows.where(F.col("period").isin([*rules, *revised])).select(*_COLUMNS), revised)


def decide(
    own: Evidence, periods: Sequence[str], rules: Rules, stored: Results | None, once: bool
) -> Decided:
    """Unless `once`, as little as can be is computed now."""
    by_period = dict.fromkeys(periods, rules)
    line = timeline(by_period, stored.rules if stored else {}, periods)
    return _decide(own, by_period, stored, line, once)


def revise(stored: Results, changed: Collection[str]) -> Decided | None:
    """The stored verdicts that these stored periods bear on, from the stored sums alone."""
    line = timeline({}, stored.rules, changed)
    return _decide(None, {}, stored, line, once=True) if line.carried else None
