"""The rows that `show` lists: one for each event, each incident, or each event and method."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from bsa_core._kernels import in_order
from bsa_spark._reporting import amounts
from bsa_spark._reporting.stored import BY_KEYS, latest
from bsa_spark._reporting.view import View
from bsa_spark._runtime import sql
from bsa_spark._runtime.queries import Query
from bsa_udfs import EVALUE_LIMITS, KEYS, tables


class Listing(NamedTuple):
    columns: list[str]
    rows: Query


def _listing(rows: Query, columns: Mapping[str, str], joins: str, order: str) -> Listing:
    selected = ", ".join(f"{source} AS `{name}`" for name, source in columns.items())
    return Listing(list(columns), rows.select(selected, joins).select("*", f"ORDER BY {order}"))


def _named(stored: View, table: tables.Table) -> tuple[dict[str, str], str]:
    """Give a table's columns with the account's latest name after its id, and the join for it."""
    names = stored.tables["delta_pairs"].select(
        "advertiser, max_by(advertiser_name, period || advertiser_name) AS advertiser_name",
        "WHERE advertiser_name != advertiser GROUP BY 1",
    )
    columns = {}
    for name in table.names:
        columns[name] = f"t.`{name}`"
        if name == "advertiser":
            columns["advertiser_name"] = "n.advertiser_name"
    return columns, f"LEFT JOIN {names} AS n ON t.advertiser = n.advertiser"


def _verdicts(stored: View, windows: Mapping[str, int]) -> Query:
    cases = " ".join(f"WHEN {sql.text(period)} THEN {days}" for period, days in windows.items())
    return stored.tables["verdicts"].where(f"`window` = CASE period {cases} END")


def methods(stored: View, windows: Mapping[str, int]) -> Listing:
    """List the rows of `evalues`, each with its event's verdict in its period's window."""
    columns = {column.name: f"t.`{column.name}`" for column in tables.EVALUES.stored_columns}
    for name in tables.VERDICTS.names:
        if name not in (*KEYS, "level"):
            columns[f"verdict_{name}" if name in columns else name] = f"v.`{name}`"
    join = f"LEFT JOIN {_verdicts(stored, windows)} AS v USING ({BY_KEYS})"
    return _listing(stored.tables["evalues"], columns, join, f"{BY_KEYS}, method")


def events(stored: View, windows: Mapping[str, int]) -> Listing:
    """List the verdicts of each period's window, with that day's E-value by the main method."""
    used = stored.tables["evalues"].select("DISTINCT method").rows()
    method = in_order({row["method"] for row in used})[0]
    evalues = stored.tables["evalues"].where(sql.among("method", [method]))
    columns, names = _named(stored, tables.VERDICTS)
    columns |= {name: f"e.{name}" for name in EVALUE_LIMITS}
    columns |= {f"evalue_{name}": f"e.{name}" for name in ("method", "status")}
    columns["is_amount"] = columns.pop("is_amount")  # a new column goes last
    same = " AND ".join(f"t.{key} = e.{key}" for key in KEYS)
    join = f"{names} LEFT JOIN {evalues} AS e ON {same}"
    return _listing(_verdicts(stored, windows), columns, join, BY_KEYS)


def incidents(stored: View, periods: Sequence[str]) -> Listing:
    """List each incident as it last stood: the open ones first, and counts before amounts."""
    rows = latest(stored.incidents.where(sql.among("period", periods) if periods[1:] else "true"))
    kind = amounts.condition(rows, "incident_id", "events")
    order = f"ended IS NOT NULL, source IS NULL, {kind}, at_stake DESC NULLS LAST, incident_id"
    return _listing(rows, *_named(stored, tables.INCIDENTS), order)
