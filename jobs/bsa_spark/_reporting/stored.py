"""Pieces of SQL on the stored tables, which both Spark and DuckDB take."""

from bsa_spark._reporting.findings import OFF
from bsa_spark._runtime import sql
from bsa_spark._runtime.queries import Query
from bsa_udfs import KEYS, tables

IS_OFF = sql.among("verdict", OFF)
# How far a flagged total is from the benchmark, or from the best total if the model flagged it.
_TRUTH = "CASE WHEN basis = 'pooled' THEN best_total ELSE benchmark_total END"
AT_STAKE = f"CASE WHEN {IS_OFF} THEN abs(ipw_total - {_TRUTH}) END"
BY_KEYS = ", ".join(KEYS)


def latest(incidents: Query) -> Query:
    """Select each incident's last row."""
    columns = ", ".join(column.name for column in tables.INCIDENTS.stored_columns)
    nth = "row_number() OVER (PARTITION BY incident_id ORDER BY period DESC) AS nth"
    return incidents.select(f"*, {nth}").select(columns, "WHERE nth = 1")
