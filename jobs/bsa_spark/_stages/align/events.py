"""Which names, in the unit data and in the benchmarks, mean one event."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

from bsa_spark._inputs import analytics, meta
from bsa_spark._text.names import SHOP_NAMES, fold


class Match(NamedTuple):
    event: str
    spelling: str  # names with one spelling differ only in case, spaces and underscores
    rank: int  # where an event has several spellings, the lowest is taken


def _rank(name: str, prefer: Sequence[str]) -> int:
    """Find the first entry of `events.prefer` that a name matches, whole or by prefix or suffix."""
    for rank, wish in enumerate(prefer):
        for spelling in (fold(name), meta.without_value(name)):
            is_prefix = wish.endswith(("_", ".")) and spelling.startswith(fold(wish))
            is_suffix = wish.startswith("_") and spelling.endswith(fold(wish))
            if is_prefix or is_suffix or spelling == fold(wish):
                return rank
    return len(prefer)


class EventNames:
    """Matches names to the unit data's events, each called by its commonest spelling there.

    A benchmark that matches none keeps the name that it had on `earlier` days, so that its series
    goes on when the unit data loses the event.
    """

    def __init__(
        self,
        unit_rows: Mapping[str, int],
        aliases: Mapping[str, str],
        rename: bool = True,
        earlier: Collection[str] = (),
    ) -> None:
        self._earlier = EventNames(dict.fromkeys(earlier, 0), aliases) if earlier else None
        self._aliases = {fold(alias): event for alias, event in aliases.items()}
        self._events: dict[str, str] = {}
        for name in sorted(unit_rows, key=lambda name: (-unit_rows[name], name)):
            aliased = self._aliased(name)
            self._events.setdefault(fold(aliased), aliased if rename else name)
        self.of_units = {
            name: Match(self._events[fold(self._aliased(name))] if rename else name, fold(name), 0)
            for name in unit_rows
        }
        self._by_standard = defaultdict(list)
        for event in self._events.values():
            name = self._aliased(event)
            standard = meta.standard_event(SHOP_NAMES.get(fold(name), name))
            self._by_standard[standard or analytics.standard_event(name)].append(event)

    def _aliased(self, name: str) -> str:
        return self._aliases.get(fold(name), name)

    def _standard(self, name: str) -> str | None:
        """Find a name's standard event. Only Meta's spellings take it with no partner."""
        event = SHOP_NAMES.get(fold(name)) or analytics.standard_event(name)
        return event if event and self._by_standard[event] else meta.standard_event(name)

    def is_wanted(self, name: str, match: Match) -> bool:
        """Tell whether the unit data has or had a benchmark's event, or an alias names it."""
        was_wanted = bool(self._earlier and self._earlier.is_wanted(name, match))
        return fold(match.event) in self._events or fold(name) in self._aliases or was_wanted

    def of_benchmarks(self, names: Iterable[str], prefer: Sequence[str]) -> dict[str, Match]:
        events, found = dict(self._events), {}
        for name in sorted(names):
            target, rank = self._aliased(name), _rank(name, prefer)
            if fold(target) not in self._events and target == name:
                target = self._aliased(meta.action_type(name))
            if fold(target) not in self._events and (standard := self._standard(target)):
                # Meta's further views of an event give way to its main ones.
                rank += rank == len(prefer) and not meta.main_event(target)
                partners = self._by_standard[standard]
                target = self._aliased(partners[0] if len(partners) == 1 else standard)
            found[name] = Match(events.setdefault(fold(target), target), fold(name), rank)
        if self._earlier:
            unmatched = [name for name in found if fold(found[name].event) not in self._events]
            for name, match in self._earlier.of_benchmarks(unmatched, prefer).items():
                if fold(match.event) not in self._events:
                    found[name] = match
        return found
