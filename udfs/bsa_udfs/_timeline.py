"""The periods that a run computes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from bsa_core._kernels import Rules


@dataclass(frozen=True)
class Timeline:
    """A run judges the periods whose facts it changes, and every stored day after the first.

    Only dates have days around them. A period with any other label stands alone.
    """

    scanned: Sequence[str] = ()  # the periods whose unit rows it reads, oldest first
    refreshed: Sequence[str] = ()  # the stored days that it pairs again, from their stored sums
    rules: Mapping[str, Rules] = field(default_factory=dict)  # of every period that it judges
    days: Sequence[str] = ()  # the dates among those, oldest first
    previous: str | None = None  # the stored day before them, whose results they continue

    @property
    def changed(self) -> list[str]:
        """List the periods whose rows are replaced in every table."""
        return sorted({*self.scanned, *self.refreshed})

    @property
    def revised(self) -> list[str]:
        """List the later days, whose rows are replaced only in the revisable tables."""
        return sorted(self.rules.keys() - self.changed)

    @property
    def needs_windows(self) -> bool:
        """Whether it judges anything but the single days that it pairs."""
        return bool(self.revised) or any(rules.long_windows for rules in self.rules.values())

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
