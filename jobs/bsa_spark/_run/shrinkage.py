"""Refusing a run that would replace a stored period with a small part of it."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date

from bsa_spark._chain.pair import Paired
from bsa_spark._config.periods import Periods, PeriodSpec, oldest_first, period_name
from bsa_spark._errors import InputError, counted
from bsa_spark._runtime import sql
from bsa_spark._runtime.progress import stage
from bsa_spark._runtime.queries import Query, Row
from bsa_spark._stages.pipeline import Aligned
from bsa_spark._store import Snapshot, Store, damaged, period_options
from bsa_udfs import tables

_LEAST_KEPT = 2 / 3  # so one advertiser of three may go, and an input that is about half may not
_MOST_NAMED = 4


def allowed_periods(allow_fewer: PeriodSpec) -> list[str]:
    """Read the periods that may shrink. A day such as `yesterday` would stay on in a schedule."""
    one = allow_fewer is None or isinstance(allow_fewer, str | date)
    given = allow_fewer if one else list(allow_fewer)  # type: ignore[arg-type]
    try:
        periods = Periods.parse(given)
    except InputError as error:
        raise InputError(str(error).replace("--period", "--allow-fewer")) from None
    try:
        is_fixed = periods == Periods.parse(given, date(2000, 1, 1))
    except InputError:
        is_fixed = False
    if not is_fixed:
        raise InputError(
            "--allow-fewer takes no day that counts from today, since a scheduled job would then "
            "never be checked. Write the date, as in 2026-01-31."
        )
    return periods.wanted


@dataclass(frozen=True)
class _Measure:
    """How the size of a period is counted, from its rows of `estimates` or of `unit_sums`."""

    has_log: bool
    shares_units: bool  # whether a log's units serve every segment

    def sizes(self, rows: Query) -> dict[str, Row]:
        """Count each period's advertisers and units, and what shows a loss of events alone.

        That is the events, or in a log, whose events come and go, the units that convert. A count
        is null where the rows do not tell it.
        """
        pool = "period, advertiser" + ("" if self.shares_units else ", segment")
        noun, detail = (
            ("converting unit", "sum(nonzero)")
            if self.has_log
            else ("event", "count_if(units > 0)")
        )
        pools = rows.select(f"{pool}, max(units) AS units, {detail} AS detail", f"GROUP BY {pool}")
        counts = (
            f"count(DISTINCT advertiser) AS advertiser, sum(units) AS unit, sum(detail) AS `{noun}`"
        )
        found = pools.select(f"period, {counts}", "WHERE units > 0 GROUP BY period").rows()
        return {row.pop("period"): row for row in found}


def _stored_sizes(stored: Snapshot[Store], periods: list[str], measure: _Measure) -> dict[str, Row]:
    """Measure the periods that can still be read. A rerun must be free to mend the others."""
    sizes = dict[str, Row]()
    for table in (tables.ESTIMATES, tables.UNIT_SUMS):
        try:
            parts = stored.locate(table, [p for p in periods if p not in sizes], required=False)
            sizes |= measure.sizes(stored.store.query(table, parts)) if parts else {}
        except Exception as error:
            if not damaged(stored.store, table, error):
                raise
    return sizes


def _loss(before: Row, after: Row) -> str:
    """Word the counts that fall too far. It is empty if none does."""
    return " and ".join(
        f"from {counted(count, noun)} to {left:,}"
        for noun, count in before.items()
        if count and (left := after.get(noun) or 0) / count < _LEAST_KEPT
    )


def require_whole_periods(
    stored: Snapshot[Store], aligned: Aligned, paired: Paired, allow_fewer: Sequence[str]
) -> None:
    """Refuse unit data that has far less of a stored period than the tables do."""
    periods = [
        period
        for period in oldest_first(stored.runs.keys() & {*aligned.periods, *aligned.reread})
        # A spreadsheet's serial number may have been stored as a label.
        if (period_name(period) if period.isdigit() else period) not in allow_fewer
    ]
    if not periods:
        return
    store, scanned = stored.store, aligned.scanned
    measure = _Measure(bool(scanned.log), bool(scanned.log) and not scanned.opened.has("segment"))
    with stage(store.spark, "Comparing with the stored periods"):
        before = _stored_sizes(stored, periods, measure)
        estimates = store.as_query(paired.tables[tables.ESTIMATES.name].frame)
        after = measure.sizes(estimates.where(sql.among("period", periods)))
    losses = {p: loss for p in periods if (loss := _loss(before.get(p, {}), after.get(p, {})))}
    if not losses:
        return
    lines = [f"{period!r} would go {loss}." for period, loss in losses.items()]
    if more := lines[_MOST_NAMED:]:
        lines[_MOST_NAMED:] = [f"{counted(len(more), 'more period')} would shrink too."]
    raise InputError(
        "\n  ".join(
            [
                f"{scanned.opened.place}: the unit data has far less than {store.place} holds, and "
                "a run replaces its periods whole. No result was written.",
                *lines,
                "If the input is only partly loaded, load the rest. If these are stray rows, name "
                "the periods to run with --period. To replace what is stored on purpose, add "
                f"{period_options([*losses], '--allow-fewer')} (in Python, `allow_fewer`).",
            ]
        )
    )
