"""Which names, in the unit data and in the benchmarks, mean one event."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from bsa_spark._text.names import fold

PAPER_EVENTS = (
    "Start Trial",
    "Submit Application",
    "Contact",
    "Add To Cart",
    "Add Payment Info",
    "Search",
    "View Content",
    "Complete Registration",
    "Initiate Checkout",
    "Purchase",
    "Schedule",
    "Subscribe",
    "Lead",
    "Add To Wishlist",
)
_STANDARD = {fold(name): name for name in PAPER_EVENTS} | {
    "contentview": "View Content",
    "initiatedcheckout": "Initiate Checkout",
    "addpaymentinformation": "Add Payment Info",
}
_META = re.compile(
    r"(?:offsiteconversion\.fbpixel|appcustomevent\.fbmobile|omni)?(.*?)(?:total|website|mobileapp)?",
    re.DOTALL,
)


class Match(NamedTuple):
    event: str
    spelling: str  # names with one spelling differ only in case, spaces and underscores
    rank: int  # where an event has several spellings, the lowest is taken


def standard_event(name: str) -> str | None:
    """The one of the paper's events that this is Meta's spelling of."""
    match = _META.fullmatch(fold(name))
    return _STANDARD.get(match[1]) if match else None


def _rank(name: str, prefer: Sequence[str]) -> int:
    spelling = fold(name)
    for rank, wish in enumerate(prefer):
        is_prefix = wish.endswith(("_", ".")) and spelling.startswith(fold(wish))
        is_suffix = wish.startswith("_") and spelling.endswith(fold(wish))
        if is_prefix or is_suffix or spelling == fold(wish):
            return rank
    return len(prefer)


class EventNames:
    """The unit data defines the events, and each is called by its commonest spelling there."""

    def __init__(
        self, unit_rows: Mapping[str, int], aliases: Mapping[str, str], rename: bool = True
    ) -> None:
        self._aliases = {fold(theirs): ours for theirs, ours in aliases.items()}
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
            self._by_standard[standard_event(self._aliased(event))].append(event)

    def _aliased(self, name: str) -> str:
        return self._aliases.get(fold(name), name)

    def of_benchmarks(self, names: Iterable[str], prefer: Sequence[str]) -> dict[str, Match]:
        events, found = dict(self._events), {}
        for name in sorted(names):
            target = self._aliased(name)
            if fold(target) not in self._events and (standard := standard_event(target)):
                partners = self._by_standard[standard]
                target = self._aliased(partners[0]) if len(partners) == 1 else standard
            found[name] = Match(
                events.setdefault(fold(target), target), fold(name), _rank(name, prefer)
            )
        return found
