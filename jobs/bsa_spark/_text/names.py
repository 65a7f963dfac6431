"""When two spellings are one name."""

import re
import unicodedata
from collections.abc import Mapping

# What an event's name may gain or lose and stay the same.
FILLERS = " _\t\u00a0"
# These patterns serve Python and Spark alike.
TOTAL_LABEL = (
    r"(?i)^(grand |sub ?)?(totals?|sum|summe|gesamt\w*|totale|totaal|total g.n.ral)"
    r"( ?:| ?\(.*\)| results| of .*)?$"
)
SUBTOTAL_LABEL = r"(?i)^(total .*|.* total)$"


def fold(name: str) -> str:
    return (
        unicodedata.normalize("NFC", name.strip())
        .lower()
        .translate(dict.fromkeys(map(ord, FILLERS)))
    )


def commonest_spellings(counts: Mapping[str, int]) -> dict[str, str]:
    """For each name, the most frequent of those that fold as it does."""
    chosen: dict[str, str] = {}
    in_order = sorted(counts, key=lambda name: (-counts[name], name))
    return {name: chosen.setdefault(fold(name), name) for name in in_order}


def fold_header(name: str) -> str:
    return re.sub(r"[\s\-\ufeff\u200b]", "", fold(name))


def is_total(name: str) -> bool:
    return bool(re.match(TOTAL_LABEL, name.strip()))
