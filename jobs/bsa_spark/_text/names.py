"""Matching names whatever their spelling, and recognising the labels of totals."""

import re
import unicodedata
from collections.abc import Mapping
from difflib import SequenceMatcher
from itertools import combinations

# What an event's name may gain or lose and stay the same.
FILLERS = " _\t\u00a0"
# These patterns serve Python and Spark alike.
_TOTAL = (
    r"(grand |sub ?)?(totals?|totale( complessivo)?|(eind)?totaal|total g.(n.)?ral|totalt|toplam"
    r"|summe|gesamt|insgesamt|i alt|yhteens[äÄ]|celkem|[öÖ]sszesen|razem|[łŁ]ącznie|[Ии]того"
    r"|[Вв]сего|[Уу]сього|Σύνολο|合[計计]|[总總総][计計]|[총합]계|الإجمالي|tổng cộng)"
)
TOTAL_LABEL = (
    rf"(?i)^({_TOTAL}|(grand |sub ?)?(suma?|gesamt\w*))"
    r"([ \u00a0]?[:：].*| ?\(.*\)| results| of .*)?$"
)
NAMED_TOTAL = rf"(?i)^{_TOTAL}[ \u00a0]?[:：]"  # as in "Total: Account", which no name can be
# In a column of campaigns or the like, a row of all of them.
WHOLE_LABEL = r"(?i)^\(?all( (campaigns|ad ?sets|ad groups|ads))?\)?$|^results from \d+ "
SUBTOTAL_LABEL = r"(?i)^(total .*|.* total)$"
_CONVERSION_ID = re.compile(
    r"(.*\.)?(transaction|txn|order|purchase|conversion|event|invoice|dedupe?)(id|number|no|key)"
)
# What a shop's own systems commonly call a standard event, by the folded name.
SHOP_NAMES = {
    **dict.fromkeys(("order", "orders"), "Purchase"),
    **dict.fromkeys(("revenue", "ordervalue", "ordersvalue"), "Purchase Value"),
}
_ALIKE, _MOST_COMPARED = 0.65, 100


def fold(name: str) -> str:
    """Reduce a name to what its spellings share: lower case, with no spaces or underscores."""
    return re.sub(f"[{FILLERS}]", "", unicodedata.normalize("NFC", name.strip()).lower())


def commonest_spellings(counts: Mapping[str, int]) -> dict[str, str]:
    """Map each name to the most frequent of those that fold as it does."""
    chosen: dict[str, str] = {}
    in_order = sorted(counts, key=lambda name: (-counts[name], name))
    return {name: chosen.setdefault(fold(name), name) for name in in_order}


def near_misses(counts: Mapping[str, int]) -> list[tuple[str, str]]:
    """Pair each name that looks like a typo of a commoner one with that one."""

    def letters(name: str) -> str:
        return "".join(filter(str.isalnum, fold(name)))

    def is_typo(rare: str, common: str) -> bool:
        a, b = letters(rare), letters(common)
        alike = sorted(a) == sorted(b) or SequenceMatcher(None, a, b).ratio() > _ALIKE
        return a == b or (alike and 2 * counts[rare] <= counts[common])

    names = sorted(counts, key=lambda name: (-counts[name], name))[:_MOST_COMPARED]
    return [(rare, common) for common, rare in combinations(names, 2) if is_typo(rare, common)]


def require_distinct(meanings: Mapping[str, object], setting: str) -> None:
    """Refuse two spellings of one name that mean different things."""
    first: dict[str, str] = {}
    for name, meaning in meanings.items():
        if meanings[other := first.setdefault(fold(name), name)] != meaning:
            raise ValueError(
                f"{setting} has {other!r} and {name!r}, which are one name once case, spaces and "
                "underscores are ignored. If they are different things, rename one in the data"
            )


def fold_header(name: str) -> str:
    """Fold a heading, in which hyphens and invisible characters do not count either."""
    return re.sub(r"[\s\-\ufeff\u200b]", "", fold(name))


def is_conversion_id(heading: str) -> bool:
    return bool(_CONVERSION_ID.fullmatch(fold_header(heading)))


def is_total(name: str) -> bool:
    """Tell whether a cell is a label such as Total, in any of the platforms' languages."""
    return bool(re.match(TOTAL_LABEL, name.strip()[:200]))
