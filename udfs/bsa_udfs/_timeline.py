"""The periods that a run computes."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date, timedelta

from bsa_core._kernels import Rules


@dataclass(frozen=True)
class Span:
    """The days that a period looks back over, which end with it. They are numbered from 0.

    A period that is not a date stands alone, in a span of the length 1.
    """

    period: str
    length: int
    left_out: Collection[str] = ()  # the days that were weighted by other settings than the period

    def column(self, day: str) -> int:
        if day == self.period:
            return self.length - 1
        return (date.fromisoformat(day) - date.fromisoformat(self.period)).days + self.length - 1

    @property
    def days(self) -> list[str]:
        return [self.day(column) for column in range(self.length)]

    def day(self, column: int) -> str:
        age = self.length - 1 - column
        return str(date.fromisoformat(self.period) - timedelta(int(age))) if age else self.period


@dataclass(frozen=True)
class Timeline:
    """A run judges the periods whose facts it changes, and every stored day after the first.

    Only dates have days around them. A period with any other label stands alone.
    """

    scanned: Sequence[str] = ()  # the periods whose unit rows it reads, oldest first
    refreshed: Sequence[str] = ()  # the stored days that it pairs again
    rules: Mapping[str, Rules] = field(default_factory=dict)  # of every period that it judges
    days: Sequence[str] = ()  # the dates among those, oldest first
    previous: str | None = None  # the stored day before them, whose results they continue
    earlier: Sequence[str] = ()  # the other stored days, over which they look back
    weighting: Mapping[str, Hashable] = field(
        default_factory=dict
    )  # the settings of each day's IPW
    reread: Sequence[
        str
    ] = ()  # the refreshed days whose unit rows it reads, in place of their sums

    @property
    def changed(self) -> list[str]:
        """List the periods whose rows are replaced in every table."""
        return sorted({*self.scanned, *self.refreshed})

    @property
    def revised(self) -> list[str]:
        """List the later days, whose rows are replaced only in the revisable tables."""
        return sorted(self.rules.keys() - self.changed)

    def span(self, period: str) -> Span:
        others = {day for day, its in self.weighting.items() if its != self.weighting.get(period)}
        return Span(period, self.rules[period].look_back if period in self.days else 1, others)

    def look_back(self, day: str) -> list[str]:
        """List the days that a day looks back over, which end with itself."""
        span = self.span(day)
        first, days = span.day(0), {*self.earlier, *self.days}.difference(span.left_out)
        return sorted(each for each in days if first <= each <= day)

    def has_history(self, period: str) -> bool:
        return period in self.days and len(self.look_back(period)) > 1

    @property
    def labels(self) -> list[str]:
        return sorted(self.rules.keys() - self.days)

    @property
    def day_before(self) -> dict[str, str | None]:
        return dict(zip(self.days, [self.previous, *self.days], strict=False))

    @property
    def last_day(self) -> str | None:
        """The latest date that is scanned."""
        return max((day for day in self.days if day in self.scanned), default=None)

    @property
    def last_period(self) -> str:
        """The period that a summary is of."""
        return self.scanned[-1] if self.scanned else ""

    @property
    def compared(self) -> list[str]:
        """The last day and the day before it, if there are both."""
        before = self.last_day and self.day_before[self.last_day]
        return [self.last_period, before] if before else []
