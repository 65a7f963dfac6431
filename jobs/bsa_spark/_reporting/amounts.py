"""Keeping counts apart from amounts, such as revenue. The two are never added or ranked together.

Rows of older formats have a null in `is_amount`, and their events' names decide.
"""

from collections.abc import Iterable, Sequence

from bsa_spark._runtime import sql
from bsa_spark._runtime.queries import Query, Row
from bsa_udfs import named_as_amounts

UNITS = ("conversions", "value")  # by `is_amount`. The currency is not known


def is_amount(row: Row) -> bool:
    """Tell whether a row's event is an amount, or whether all of an incident's events are."""
    if row.get("is_amount") is not None:
        return bool(row["is_amount"])
    names = [row["event"]] if "event" in row else row["events"]
    return bool(names and named_as_amounts(names).all())


def unit(row: Row) -> str:
    return UNITS[is_amount(row)]


def by_unit(rows: Iterable[Row]) -> dict[str, list[Row]]:
    """Split rows into the counts and then the amounts. A kind that has no row is left out."""
    found: dict[str, list[Row]] = {}
    for row in sorted(rows, key=is_amount):
        found.setdefault(unit(row), []).append(row)
    return found


def first_of_each(rows: Iterable[Row], most: int) -> list[Row]:
    """Keep the first `most` counts, and after them as many amounts."""
    return [row for each in by_unit(rows).values() for row in each[:most]]


def condition(rows: Query, key: str = "event", *names: str) -> str:
    """Spell `is_amount` in SQL. If the `key` is not the event, give the column of their `names`."""
    old = rows.select(f"DISTINCT {', '.join([key, *names])}", "WHERE is_amount IS NULL").rows()
    return f"coalesce(is_amount, {sql.among(key, sorted(r[key] for r in old if is_amount(r)))})"


def filled_in(verdicts: Query, columns: Sequence[str]) -> Query:
    """Select these columns of verdicts, with no null in `is_amount`."""
    others = (f"`{name}`" for name in columns if name != "is_amount")
    return verdicts.select(f"{', '.join(others)}, {condition(verdicts)} AS is_amount")
