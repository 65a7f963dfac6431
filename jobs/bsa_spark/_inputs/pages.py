"""Whether an input holds the whole of a response that came in pages."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from bsa_spark._errors import InputError

_WHOLE = "Save every page of the response, in one file or in a folder, and give that as `path`."


@dataclass(frozen=True)
class Page:
    """It keeps no link, since a link holds an access token."""

    place: str
    has_next: bool
    has_previous: bool
    start: str  # the cursor of its first row
    accounts: frozenset[str]
    days: Sequence[str]

    @classmethod
    def of(
        cls, envelope: Mapping[str, Any], rows: Sequence[Mapping[str, Any]], place: str
    ) -> "Page":
        def part(holder: Mapping[str, Any], key: str) -> Mapping[str, Any]:
            return found if isinstance(found := holder.get(key), dict) else {}

        def cells(key: str) -> frozenset[str]:
            return frozenset(str(row[key]) for row in rows if key in row)

        paging = part(envelope, "paging")
        return cls(
            place,
            bool(paging.get("next") or envelope.get("nextPageToken")),
            bool(paging.get("previous")),
            str(part(paging, "cursors").get("before", "")),
            cells("account_id"),
            sorted(cells("date_start")),
        )

    def may_end(self, earlier: "Page") -> bool:
        """A whole response for another account, or for an earlier day, ends no other."""
        apart = self.accounts and earlier.accounts and not self.accounts & earlier.accounts
        is_older = self.days and earlier.days and self.days[-1] < earlier.days[0]
        is_first = self.start and self.start == earlier.start
        return not (is_older or ((apart or is_first) and not self.has_previous))


def require_whole(pages: Sequence[Page]) -> None:
    unfinished = [page for page in pages if page.has_next]
    last = [page for page in pages if not page.has_next]
    for page in unfinished:
        if not any(end.may_end(page) for end in last):
            raise InputError(
                f"{page.place} is one page of several: it has `paging.next`, and the input holds "
                f"no last page. Its totals would be too low. {_WHOLE}"
            )
    for page in last:
        if page.has_previous and not unfinished:
            raise InputError(
                f"{page.place} is the last page of several: it has `paging.previous`, and the "
                f"input holds no earlier page. Its totals would be too low. {_WHOLE}"
            )
