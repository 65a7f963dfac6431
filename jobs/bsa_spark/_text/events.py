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
_ALSO = {"revenue": "Purchase Value"}  # in the unit data
# Ads Manager's headings.
_PLURALS = {
    fold(theirs): ours
    for ours, names in {
        "Start Trial": ["Trials started"],
        "Submit Application": ["Applications submitted"],
        "Contact": ["Contacts"],
        "Add To Cart": ["Adds to cart"],
        "Add Payment Info": ["Adds of payment info"],
        "Search": ["Searches"],
        "View Content": ["Content views"],
        "Complete Registration": ["Registrations completed"],
        "Initiate Checkout": ["Checkouts initiated"],
        "Purchase": ["Purchases"],
        "Schedule": ["Appointments scheduled", "Schedules"],
        "Subscribe": ["Subscriptions"],
        "Lead": ["Leads"],
        "Add To Wishlist": ["Adds to wishlist"],
    }.items()
    for theirs in names
}
# These match folded names.
_MAIN = re.compile(
    r"(?:offsiteconversion\.fbpixel|appcustomevent\.fbmobile|omni)?(.*?)(?:total|website|mobileapp)?",
    re.DOTALL,
)
_FURTHER = re.compile(
    r"(?:onsite(?:webapp|web|app)|web(?:app)?instore|website|in-?app|mobileapp)?(.*)", re.DOTALL
)
_VALUE = re.compile(r"(?<=.)(?:conversionvalue|value|revenue)$")
_CHANNELS = {
    "app": re.compile(r"appcustomevent\.|in-?app|mobileapp|.*mobileapp$"),
    "website": re.compile(r"offsiteconversion\.|website|.*website$"),
}
_SEGMENTS = {"app": ("app", "inapp", "in-app", "mobileapp"), "website": ("website", "web")}
# Actions on Meta's own pages, and others that an advertiser's own data does not hold.
_ENGAGEMENT = re.compile(
    r"linkclick|(omni)?landingpageview|post.*|pageengagement|like|comment|(photo|video)view|rsvp"
    r"|checkin|appsitevisit|(onsite|offline)conversion\..*|.*addmetaleads|.*offline|clicktocall.*"
)
# What Google Analytics collects without being asked.
_AUTOMATIC = re.compile(
    r"(page|screen)view|sessionstart|first(visit|open)|userengagement|scroll|click|filedownload"
    r"|form(start|submit)|video(start|progress|complete)|viewsearchresults|(os|app)update"
    r"|app(remove|exception|cleardata)|notification.*|ad(click|impression|exposure|query|reward)"
)


class Match(NamedTuple):
    event: str
    spelling: str  # names with one spelling differ only in case, spaces and underscores
    rank: int  # where an event has several spellings, the lowest is taken


def _counted(name: str) -> str:
    """A folded name, without the ending that makes it the value of those conversions."""
    return _VALUE.sub("", fold(name))


def _main_event(name: str) -> str | None:
    match = _MAIN.fullmatch(_counted(name))
    return _STANDARD.get(match[1]) if match else None


def standard_event(name: str) -> str | None:
    """The one of the paper's events that this is Meta's spelling of, or that event's value."""
    further = _FURTHER.fullmatch(_counted(name))
    event = _main_event(name) or (further and (_STANDARD | _PLURALS).get(further[1]))
    return f"{event} Value" if event and is_value(name) else event or None


def is_value(name: str) -> bool:
    return _counted(name) != fold(name)


def is_engagement(name: str) -> bool:
    return bool(_ENGAGEMENT.fullmatch(fold(name)))


def is_automatic(name: str) -> bool:
    return bool(_AUTOMATIC.fullmatch(fold(name)))


def channel_of(name: str) -> str | None:
    """Whether one of Meta's names counts only the app's conversions, or only the website's."""
    if standard_event(name) or fold(name).startswith(("appcustomevent.", "offsiteconversion.")):
        return next((key for key, sign in _CHANNELS.items() if sign.match(_counted(name))), None)
    return None


def channel_segments(segments: Iterable[str]) -> dict[str, str]:
    """The segments whose names say that they are a channel."""
    return {key: name for name in segments for key in _SEGMENTS if fold(name) in _SEGMENTS[key]}


def _rank(name: str, prefer: Sequence[str]) -> int:
    for rank, wish in enumerate(prefer):
        for spelling in (fold(name), _counted(name)):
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
            name = self._aliased(event)
            self._by_standard[standard_event(_ALSO.get(fold(name), name))].append(event)

    def _aliased(self, name: str) -> str:
        return self._aliases.get(fold(name), name)

    def is_wanted(self, name: str, match: Match) -> bool:
        """Whether the unit data has a benchmark's event, or an alias names it."""
        return fold(match.event) in self._events or fold(name) in self._aliases

    def of_benchmarks(self, names: Iterable[str], prefer: Sequence[str]) -> dict[str, Match]:
        events, found = dict(self._events), {}
        for name in sorted(names):
            target, rank = self._aliased(name), _rank(name, prefer)
            if fold(target) not in self._events and (standard := standard_event(target)):
                # Meta's further views of an event give way to its main ones.
                rank += rank == len(prefer) and not _main_event(target)
                partners = self._by_standard[standard]
                target = self._aliased(partners[0] if len(partners) == 1 else standard)
            found[name] = Match(events.setdefault(fold(target), target), fold(name), rank)
        return found
