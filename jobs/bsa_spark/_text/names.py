"""When two spellings are one name."""

import re
import unicodedata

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


def fold_header(name: str) -> str:
    return re.sub(r"[\s\-\ufeff\u200b]", "", fold(name))


def is_total(name: str) -> bool:
    return bool(re.match(TOTAL_LABEL, name.strip()))
