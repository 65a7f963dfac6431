"""Finding the later days whose results a run has changed, so that it leaves the others alone."""

import json
from collections.abc import Mapping, Sequence

from pyspark.sql import DataFrame

from bsa_spark._runtime import sql
from bsa_spark._runtime.frames import TableRows, union
from bsa_spark._runtime.progress import stage
from bsa_spark._store.snapshot import Snapshot
from bsa_spark._store.spark import Store
from bsa_udfs import Fits, PeriodFit, Table, tables


def _digests(table: Table, rows: DataFrame, is_new: bool) -> DataFrame:
    """Hash each row. Numbers count to seven digits, since the order of a sum moves the rest."""
    values = [f"float(`{c.name}`)" if c.type == "double" else f"`{c.name}`" for c in table.columns]
    nulls = [f"isnull(`{name}`)" for name in table.names]  # the hash skips a null
    digest = f"xxhash64({', '.join(values + nulls)}) AS digest"
    return rows.selectExpr(f"'{table.name}' AS name", "period", digest, f"{is_new} AS is_new")


def _rounded(fit: PeriodFit | None) -> object:
    return json.loads(json.dumps(fit and fit.to_json()), parse_float=lambda x: f"{float(x):.7g}")


def without_unchanged_days(
    stored: Snapshot[Store], results: Mapping[str, TableRows], fits: Fits, days: Sequence[str]
) -> tuple[dict[str, TableRows], list[str]]:
    """Drop from the `results` those of the stored `days` whose rows and fits came out as they were.

    Returns the rows to write, and the days that remain. A day also remains if its stored rows are
    lost, or if an unfinished run has replaced them.
    """
    store, kept = stored.store, dict(results)
    if not days:
        return kept, []
    old_fits = stored.fits(days)
    changed = {day for day in days if _rounded(fits.get(day)) != _rounded(old_fits.get(day))}
    revisable, digests = [table for table in tables.BY_PERIOD if table.revisable], []
    with stage(store.spark, "Comparing the later days"):
        for table in revisable:
            parts, gone = stored.locate_surviving(table, days)
            older = (p for p in parts if p.version != stored.recent_commits(table)[0].version)
            changed.update(gone, *(part.periods or () for part in older))
            new = results[table.name].frame.where(sql.among("period", days))
            digests += [_digests(table, new, True)]
            digests += [_digests(table, store.read_parts(table, parts), False)]
        # A row that is both new and stored cancels out.
        compared = "name, period, bit_xor(digest) != 0 AS differs, count_if(is_new) AS new_rows"
        groups = store.as_query(union(digests)).select(compared, "GROUP BY name, period").rows()
    changed.update(group["period"] for group in groups if group["differs"])
    unchanged = sorted(set(days) - changed)
    dropped = [group for group in groups if group["period"] in unchanged]
    for name in (table.name for table in revisable):
        count = results[name].count - sum(g["new_rows"] for g in dropped if g["name"] == name)
        frame = results[name].frame.where(f"NOT {sql.among('period', unchanged)}")
        kept[name] = TableRows(frame, count)
    return kept, sorted(changed)
