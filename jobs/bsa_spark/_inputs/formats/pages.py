"""The pages of an API's response, of which none may be missing."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from bsa_spark._errors import InputError

_ALL_PAGES = "Save every page of the response, in one file or in a folder, and give that as `path`."


@dataclass(frozen=True)
class Page:
    """One page of a response. It keeps no link, since a link holds an access token."""

    place: str
    has_next: bool
    has_previous: bool
    first_cursor: str  # the cursor of its first row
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

    def may_follow(self, earlier: "Page") -> bool:
        """Tell whether this page can be of the same response as an earlier one."""
        if self.days and earlier.days and self.days[-1] < earlier.days[0]:
            return False
        has_accounts = self.accounts and earlier.accounts
        is_other_account = has_accounts and self.accounts.isdisjoint(earlier.accounts)
        is_same_page = self.first_cursor and self.first_cursor == earlier.first_cursor
        return self.has_previous or not (is_other_account or is_same_page)


def require_all_pages(pages: Sequence[Page]) -> None:
    """Refuse a response that lacks its last page, or has only that one."""
    unfinished = [page for page in pages if page.has_next]
    last = [page for page in pages if not page.has_next]
    for page in unfinished:
        if not any(end.may_follow(page) for end in last):
            raise InputError(
                f"{page.place} is one page of several: it has `paging.next`, and the input holds "
                f"no last page. Its totals would be too low. {_ALL_PAGES}"
            )
    for page in last:
        if page.has_previous and not unfinished:
            raise InputError(
                f"{page.place} is the last page of several: it has `paging.previous`, and the "
                f"input holds no earlier page. Its totals would be too low. {_ALL_PAGES}"
            )
