"""The summaries of stored tables, and pieces of SQL that both Spark and DuckDB take."""

from collections.abc import Mapping, Sequence
from functools import partial

from bsa_core._kernels import in_order
from bsa_spark._chain.runner import Frame, Summaries
from bsa_spark._config.periods import is_date
from bsa_spark._reporting import amounts
from bsa_spark._reporting.findings import OFF
from bsa_spark._runtime import sql
from bsa_spark._runtime.queries import Query, Row
from bsa_spark._store import Backend
from bsa_udfs import COUNTED_BY, KEYS, SUMMARISED, USABLE, NewsScope, summarise_stored, tables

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


def _counts(rows: Query, name: str, aggregates: str) -> list[Row]:
    by = ", ".join(f"`{column}`" for column in COUNTED_BY[name])
    return rows.select(f"{by}, {aggregates}", f"GROUP BY {by}").rows()


def method_counts(evalues: Query) -> list[Row]:
    return _counts(evalues, "method_counts", "count(*) AS events, max(evalue_lower) AS lower")


def summarise(
    store: Backend,
    stored: Mapping[str, Frame],
    periods: Sequence[str],
    day_before: str | None,
    window: int | None,
    most: int,
    buckets: int,
    news_scope: NewsScope,
) -> Summaries:
    """Summarise the stored rows of these periods, with the functions that a run's passes use.

    The verdicts include those of the `day_before` the last period. Most rows are only counted, and
    SQL does that twenty times as fast as pandas. So the pass is given the rows that it may list.
    """
    runner, last = store.runner, sql.text(periods[-1])
    shown = sql.among("period", periods) + ("" if window is None else f" AND `window` = {window}")
    verdicts = store.as_query(stored["verdicts"].where(shown))
    counts = {
        "scope": verdicts.select("DISTINCT `window`, advertiser, segment, event")
        .select(
            "`window`, count(DISTINCT advertiser) AS advertisers, count(*) AS events, "
            f"{len(periods)} AS periods",
            "GROUP BY 1",
        )
        .rows(),
        "verdict_counts": _counts(
            amounts.filled_in(verdicts, tables.VERDICTS.names),
            "verdict_counts",
            "count(*) AS count, sum(abs(coalesce(best_total, ipw_total))) AS conversions",
        ),
        "method_counts": method_counts(store.as_query(stored["evalues"])),
    }
    method = in_order({row["method"] for row in counts["method_counts"]})[0]
    function = partial(
        summarise_stored,
        periods=periods,
        last_day=periods[-1] if is_date(periods[-1]) else None,
        day_before=day_before,
        main_method=method,
        window=window,
        most=most,
        news_scope=news_scope,
    )

    def summaries_of(conditions: Mapping[str, str], buckets: int) -> Summaries:
        rows = {name: stored[name].where(condition) for name, condition in conditions.items()}
        packed = [runner.pack(name, rows[name], buckets, SUMMARISED[name]) for name in rows]
        return runner.summarise(runner.by_bucket(function, packed, buckets), most=most)

    has_changed = f"since = {last}" if day_before else "false"
    listable = {
        "estimates": f"se <= {USABLE} * abs(mean)",
        "delta_pairs": "delta IS NOT NULL",
        "evalues": f"method = {sql.text(method)} AND excludes_one",
        "verdicts": f"{IS_OFF} OR {has_changed} OR array_contains(flags, 'source_stopped')",
        "incidents": f"period = {last} OR state != 'ongoing'",
    }
    found = summaries_of(listable, buckets)
    # The events that it has listed now get all their rows, which fill in their E-values.
    if events := {tuple(row[key] for key in KEYS) for row in (*found["worst"], *found["largest"])}:
        is_listed = sql.matching(KEYS, sorted(events))
        whole = summaries_of(dict.fromkeys(("delta_pairs", "evalues", "verdicts"), is_listed), 1)
        found |= {name: whole[name] for name in ("worst", "largest")}
    return found | counts
