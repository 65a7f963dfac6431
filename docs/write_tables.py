"""Rewrites the reference at the end of tables.md from the schemas."""

from pathlib import Path

from bsa_spark._reporting.incidents import KIND_MEANINGS
from bsa_spark._reporting.wording import CAUSE_MEANINGS, FLAG_MEANINGS, STATUS_MEANINGS
from bsa_udfs import tables

PAGE = Path(__file__).with_name("tables.md")
MARK = "<!-- write_tables.py writes the rest of this page from the schemas. -->"


def page() -> str:
    lines = [PAGE.read_text(encoding="utf-8").split(MARK)[0] + MARK]
    for title, name, meanings in (
        ("Likely causes", "likely_cause", CAUSE_MEANINGS),
        ("Kinds of incident", "kind", KIND_MEANINGS),
        ("Statuses", "status", STATUS_MEANINGS),
        ("Warnings", "flags", FLAG_MEANINGS),
    ):
        lines += ["", f"## {title}", "", f"| `{name}` | Meaning |", "|---|---|"]
        lines += [f"| `{value}` | {meaning} |" for value, meaning in meanings.items()]
    for table in tables.TABLES:
        lines += ["", f"## `{table.name}`", "", table.comment, ""]
        lines += ["| Column | Type | Meaning |", "|---|---|---|"]
        lines += [f"| `{c.name}` | `{c.type}` | {c.comment} |" for c in table.stored_columns]
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
