"""What is different from the day before.

An event counts as flagged if any of its windows is. A lasting fault comes and goes in the verdicts
of single days, and would otherwise be news again each time.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from bsa_spark._config.periods import earlier_than, is_date
from bsa_spark._findings.verdicts import AT_STAKE, IS_OFF
from bsa_spark._runtime import sql
from bsa_spark._runtime.queries import Query
from bsa_spark._store import Recorded, tables
from bsa_udfs import KEYS

_EVENT = ", ".join(KEYS[1:])
_SHOWN = f"{_EVENT}, `window`, verdict, bias, bias_lower, bias_upper, likely_cause"
_OF_CHANGE = f"change, {_SHOWN}, was, at_stake"


def _of(verdicts: Query, *periods: str) -> Query:
    return verdicts.where(sql.among("period", periods))


def _unknown(now: Query, known: Query) -> Query:
    """The flagged rows whose event was not flagged in that direction."""
    not_known = f"ANTI JOIN {known.where(IS_OFF)} AS k USING ({_EVENT}, verdict)"
    return now.where(IS_OFF).select("*", not_known)


def _changed(now: Query, before: Query) -> Query:
    """A row for each event that is new or cleared, from the shortest window that shows it."""
    new = _unknown(now, before).select(
        f"'new' AS change, {_SHOWN}, CAST(NULL AS string) AS was, {AT_STAKE} AS at_stake"
    )
    was = before.select(
        f"{_EVENT}, `window`, verdict AS was, {AT_STAKE} AS at_stake", f"WHERE {IS_OFF}"
    )
    cleared = now.select(
        f"'cleared' AS change, {_SHOWN}, was, at_stake",
        f"JOIN {was} AS w USING ({_EVENT}, `window`)",
    ).select("*", f"ANTI JOIN {now.where(IS_OFF)} AS n USING ({_EVENT})")
    nth = f"row_number() OVER (PARTITION BY change, {_EVENT} ORDER BY `window`)"
    both = new.union(cleared.select(_OF_CHANGE)).select(f"*, {nth} AS nth")
    return both.select(_OF_CHANGE, "WHERE nth = 1")


@dataclass(frozen=True)
class History:
    """Some periods' verdicts, and the store as it was before they were written."""

    rows: Query
    periods: Sequence[str]
    stored: Recorded
    revised: Sequence[str] = ()  # further periods of `rows`
    chosen: str = "true"  # the condition that `rows` have met

    def _stored(self, periods: Sequence[str]) -> Query:
        there = [period for period in periods if period in self.stored.runs]
        return self.stored.query_surviving(tables.VERDICTS, there)[0].where(self.chosen)

    def _day_before(self, period: str) -> list[str]:
        return earlier_than(period, {*self.periods, *self.stored.runs})[-1:]

    def changes(self, most: int) -> dict[str, Any] | None:
        """Of the last day. None where no day with verdicts comes before it."""
        last = max(filter(is_date, self.periods), default=None)
        if not last or not (earlier := self._day_before(last)):
            return None
        if (day := earlier[0]) in (*self.periods, *self.revised):
            before = _of(self.rows, day)
        elif self.stored.rules[day]:
            before = self._stored(earlier)
        else:
            return None
        ranked = _changed(_of(self.rows, last), before).select(
            "*, count(*) OVER (PARTITION BY change) AS count, "
            f"row_number() OVER (PARTITION BY change ORDER BY at_stake DESC, {_EVENT}) AS nth"
        )
        found: dict[str, Any] = {"period": last, "before": day}
        found |= {change: {"count": 0, "events": []} for change in ("new", "cleared")}
        for row in ranked.select(
            f"{_OF_CHANGE}, count", f"WHERE nth <= {most} ORDER BY nth"
        ).rows():
            of_change = found[row.pop("change")]
            of_change["count"] = row.pop("count")
            of_change["events"].append(row)
        return found

    def unreported(self) -> int:
        """The flagged events that no stored day has reported, from the day before the first on.

        The last period's own stored rows do not count, so that a retry trips the gate again.
        """
        days = sorted(self.periods)
        known = [*self._day_before(days[0]), *days[:-1]]
        found = _unknown(_of(self.rows, *days), self._stored(known)).select(_EVENT)
        if revised := self.revised:
            also = _unknown(_of(self.rows, *revised), self._stored([*known, *revised]))
            found = found.union(also.select(_EVENT))
        return found.select(f"DISTINCT {_EVENT}").count()
