"""Summarise two stored outputs over the same units, days and events, for `bsa compare`."""

import json
import math
from collections.abc import Sequence
from typing import Any

from bsa_core import evalue_of_risk_ratio
from bsa_spark._config.periods import ALL, Periods, oldest_first
from bsa_spark._errors import InputError, counted, listed
from bsa_spark._reporting.comparison import NAMES, Balance, Fit, decide
from bsa_spark._reporting.view import require_advertisers, windows_in
from bsa_spark._runtime import sql
from bsa_spark._runtime.queries import Query, Row
from bsa_spark._store import Snapshot
from bsa_spark._text.names import fold_header
from bsa_udfs import KEYS, POOL, Table, tables

_MOST_EVENTS = 8
_KEYS, _POOL = ", ".join(KEYS), ", ".join(POOL)
# A lasting bias is no change. It may be the very error of the worse model, so its days stay in.
_IS_CHANGE = (
    "kind IN ('outage', 'drop', 'surge') "
    "OR (kind = 'fleet_wide' AND (usual_bias IS NOT NULL OR bias = -1))"
)


def _differs(x: str, y: str) -> str:
    return f"abs({x} - {y}) > 1e-9 * (abs({x}) + abs({y})) + 1e-12"


def _gap(ipw: float, benchmark: float, seen: float) -> Row:
    """Compute `bias` and `ratio_evalue` as the table `verdicts` does, but from summed totals."""
    ratio = (benchmark - seen) / (ipw - seen) if ipw > seen else 0
    return {
        "ipw_total": ipw,
        "bias": ipw / benchmark - 1 if benchmark > 0 else None,
        "ratio_evalue": float(evalue_of_risk_ratio(ratio).evalue) if ratio > 0 else None,
    }


def _recorded_fits(results: Snapshot, periods: Sequence[str]) -> dict[str, Row]:
    """Read each period's fit from the run that made its sums. Given scores have none."""
    runs, found = {period: results.summed_by(period).run_id for period in periods}, dict[str, Row]()
    own = f"WHERE status = 'succeeded' AND {sql.among('run_id', set(runs.values()))}"
    for row in results.query(tables.RUNS, periods).select("run_id, propensity_fit", own).stream():
        fits = json.loads(row["propensity_fit"] or "{}")
        found |= {p: fits.get(p, fits.get(ALL, {})) for p in periods if runs[p] == row["run_id"]}
    return {period: fit for period, fit in found.items() if "log_loss" in fit}


class TwoOutputs:
    """The outputs A and B, which one kind of engine must read. Every pair is in that order."""

    def __init__(
        self, outputs: Sequence[Snapshot], asked: Periods, advertisers: Sequence[str]
    ) -> None:
        self._outputs, self._advertisers, self._notes = outputs, advertisers, list[str]()
        a, b = (results.choose(asked, by_default_all=True) for results in outputs)
        if outputs[0].successes[-1].run_id == outputs[1].successes[-1].run_id:
            raise InputError(
                "Both configurations lead to the same output, or to a copy of it. Give each model "
                "an output of its own, and run both."
            )
        self._periods = oldest_first({*a} & {*b})
        if not self._periods:
            raise InputError(
                f"The outputs have no period in common. A has {listed(a, 3)}, and B has "
                f"{listed(b, 3)}. Run both on the same periods."
            )
        if lone := oldest_first({*a} ^ {*b}):
            self._notes.append(f"Only one output has {listed(lone, 3)}, which is left out.")
        self._engine = outputs[0].query(tables.RUNS, a).engine
        self._chosen = sql.among("advertiser", advertisers) if advertisers else "true"
        self._all_estimates = [rows.where("units > 0") for rows in self._both(tables.ESTIMATES)]
        self._estimates = [rows.where(self._chosen) for rows in self._all_estimates]
        if advertisers:
            require_advertisers(self._all_estimates[0], self._estimates[0], advertisers)
        self._require_same_units()
        scores = [[results.weights(p).scores for p in self._periods] for results in outputs]
        self._models = [[json.loads(each)[1] or {} for each in side] for side in scores]
        self._notes += [
            f"The model of {name} changes within these periods. Compare one with --period."
            for name, side in zip(NAMES, scores, strict=True)
            if len(set(side)) > 1
        ]

    def _query(self, results: Snapshot, table: Table, periods: Sequence[str]) -> Query:
        """Open either output's rows in the engine of A, so that they can be joined."""
        rows = self._outputs[0].store.as_query(results.frame(table, periods))
        return Query(self._engine, rows.sql).kept()

    def _both(self, table: Table) -> list[Query]:
        return [self._query(results, table, self._periods) for results in self._outputs]

    def _covariates(self, side: int, at: int) -> set[str]:
        model = self._models[side][at]
        return {fold_header(x) for kind in ("categorical", "numeric") for x in model.get(kind, ())}

    def _require_same_units(self) -> None:
        """Refuse outputs that differ in what no weight changes. One may have more events."""
        a, b = self._estimates
        unlike = (
            "t.units != b.units OR t.observed != b.observed OR "
            f"{_differs('t.complete_case_mean', 'b.complete_case_mean')}"
        )
        pools = a.select(
            "period",
            f"FULL JOIN {b} AS b USING ({_KEYS}) GROUP BY {_POOL} HAVING bool_or({unlike}) OR "
            "(count(t.units + b.units) = 0 AND bool_or(coalesce(t.mean, b.mean) != 0))",
        )
        if periods := oldest_first({r["period"] for r in pools.select("DISTINCT period").rows()}):
            raise InputError(
                f"The outputs are of different unit data in {listed(periods, 3)}: their "
                "advertisers, units or observed conversions differ. Run both on the same data, or "
                "leave those periods out with --period."
            )

    @staticmethod
    def _sizes(estimates: Query) -> dict[str, Row]:
        """Count each period's units. The events of an advertiser's segment share theirs."""
        names = "units", "observed", "effective_units"
        most, sums = (", ".join(f"{f}({x}) AS {x}" for x in names) for f in ("max", "sum"))
        pools = estimates.select(f"period, {most}", f"GROUP BY {_POOL}")
        return {r["period"]: r for r in pools.select(f"period, {sums}", "GROUP BY period").rows()}

    def _fits(self) -> tuple[list[list[Fit]], list[list[Fit]]]:
        """Give the fits to show for each model, and those that can be compared."""
        recorded = [_recorded_fits(results, self._periods) for results in self._outputs]
        sizes = self._sizes(self._all_estimates[0])

        def fit(side: int, period: str) -> Fit:
            row = recorded[side][period]
            share = row["observed"] / row["rows"]
            null = -share * math.log(share) - (1 - share) * math.log1p(-share)
            # An input with a row for each event has fitted each unit several times.
            rows = min(row["rows"], sizes[period]["units"])
            return Fit(rows, row["log_loss"], len(row["coefficients"]) + 1, null)

        # Units with no period have one fit for all days, which must count once.
        pairs = {
            (recorded[0][p]["log_loss"], recorded[1][p]["log_loss"]): (fit(0, p), fit(1, p))
            for p, x, y in zip(self._periods, *self._models, strict=True)
            if all(p in each for each in (*recorded, sizes))
            and (recorded[0][p]["rows"], x["penalty"]) == (recorded[1][p]["rows"], y["penalty"])
        }
        compared = [[pair[side] for pair in pairs.values()] for side in (0, 1)]
        if unfitted := [name for name, fits in zip(NAMES, recorded, strict=True) if not fits]:
            self._notes.append(f"No scores were fitted in {' or '.join(unfitted)}.")
        elif not pairs:
            self._notes.append("Log losses are compared only for the same rows and `penalty`.")
        elif self._advertisers:
            self._notes.append("A model is fitted to all advertisers, so its log loss is of all.")
        own = [[fit(side, p) for p in recorded[side] if p in sizes] for side in (0, 1)]
        return compared if pairs else own, compared

    def _balance(self) -> list[Row]:
        """Give each breakdown's worst imbalance, over the periods in which both outputs have it."""
        sums = [rows.where(self._chosen) for rows in self._both(tables.BREAKDOWN_SUMS)]
        stored: dict[str, list[dict[str, str]]] = {}  # each output's spelling, by period
        for side, rows in enumerate(sums):
            for row in rows.select("DISTINCT breakdown, period").rows():
                spellings = stored.setdefault(fold_header(row["breakdown"]), [{}, {}])
                spellings[side][row["period"]] = row["breakdown"]
        found = []
        for _, sides in sorted(stored.items()):
            shared = sides[0].keys() & sides[1].keys()
            row = {"breakdown": min((sides[0] or sides[1]).values()), "periods": len(shared)}
            for name, rows, spelled in zip(NAMES, sums, sides, strict=True):
                own = f"{sql.among('breakdown', {*spelled.values()})} AND "
                pools = rows.where(own + sql.among("period", shared or spelled)).select(
                    "value, avg(units) AS n, avg(w) AS w", f"GROUP BY {_POOL}, value"
                )
                shares = pools.select(
                    "try_divide(sum(n), sum(sum(n)) OVER ()) AS p, "
                    "try_divide(sum(w), sum(sum(w)) OVER ()) AS q",
                    "GROUP BY value",
                )
                worst = "max(try_divide(abs(q - p), sqrt(p * (1 - p)))) AS worst"
                row[name] = shares.select(worst).rows()[0]["worst"]
            found.append(row)
        return found

    def _fair_balance(self, balance: Sequence[Row], effective: float) -> Balance | None:
        """Give the balance a say only if it covers both models' covariates, to flatter neither."""
        shared = [row for row in balance if row["periods"]]
        needed = {
            x for s in (0, 1) for at in range(len(self._periods)) for x in self._covariates(s, at)
        }
        if lacking := sorted(needed - {fold_header(row["breakdown"]) for row in shared}):
            self._notes.append(
                f"The balance has no say, since an output lacks sums by {listed(lacking)}. List "
                "both models' categories under `breakdowns` in both, and run them again."
            )
        elif not shared:
            self._notes.append(
                "The outputs share no breakdown. For the balance, list the same columns under "
                "`breakdowns` in both, and run them again."
            )
        shared = [row for row in shared if None not in (row["A"], row["B"])]
        if lacking or not shared or not effective:
            return None
        a, b = (max(row[name] for row in shared) for name in NAMES)
        # The error is that of one period, since the same units may come in all.
        return Balance((a, b), math.sqrt(len(self._periods) / effective))

    def _changes(self, results: Snapshot) -> Query:
        """Select each change's days as last revised, which may be after the chosen periods."""
        later = results.periods[results.periods.index(self._periods[0]) :]
        rows = self._query(results, tables.INCIDENTS, later)
        same = "incident_id, CASE WHEN began IS NULL THEN period END"
        latest = rows.select(f"*, max(period) OVER (PARTITION BY {same}) AS latest")
        return latest.where(f"period = latest AND ({_IS_CHANGE})").select(
            "advertiser, segment, events, coalesce(began, period) AS first_day, "
            "coalesce(ended, period) AS last_day"
        )

    def _settled_days(self, verdicts: Query, estimates: Query) -> Query:
        """Select the totals of single days that have a settled benchmark.

        `seen` comes from one day's estimate, so a verdict whose IPW total is of more is left out.
        """
        return verdicts.select(
            f"{_KEYS}, ipw_total, benchmark_total, observed * complete_case_mean AS seen, nonzero",
            f"JOIN {estimates} AS e USING ({_KEYS}) WHERE `window` = 1 AND days = 1 AND "
            f"NOT ({_differs('ipw_total', 'units * mean')}) AND t.status = 'ok' AND "
            "complete_case_mean IS NOT NULL AND benchmark_total IS NOT NULL AND "
            "NOT array_contains(t.flags, 'provisional')",
        )

    def _gaps(self) -> list[Row]:
        """Total the commonest events, on the days that both outputs tested outside any change."""
        if any(1 not in windows_in(x, p) for x in self._outputs for p in self._periods):
            self._notes.append("The gap needs 1 among verdicts.windows, in both outputs.")
        a, b = map(self._settled_days, self._both(tables.VERDICTS), self._estimates)
        changes = Query.union(*map(self._changes, self._outputs))
        during = f"SELECT 1 FROM {changes} AS c WHERE t.period BETWEEN c.first_day AND c.last_day"
        quiet = a.where(
            f"NOT EXISTS ({during} AND c.advertiser = t.advertiser AND c.segment = t.segment) AND "
            f"NOT EXISTS ({during} AND c.advertiser IS NULL AND array_contains(c.events, t.event))"
        )
        rows = quiet.select(
            "event, count(DISTINCT period) AS periods, sum(t.seen) AS seen, "
            "sum(t.ipw_total) AS ipw_a, sum(b.ipw_total) AS ipw_b, "
            "sum(t.benchmark_total) AS benchmark_a, sum(b.benchmark_total) AS benchmark_b",
            f"JOIN {b} AS b USING ({_KEYS}) GROUP BY event "
            f"ORDER BY coalesce(sum(t.nonzero), 0) DESC, event LIMIT {_MOST_EVENTS + 1}",
        ).rows()
        if rows[_MOST_EVENTS:]:
            self._notes.append(f"The gaps are of the {_MOST_EVENTS} events with most conversions.")
        if any(not math.isclose(r["benchmark_a"], r["benchmark_b"], rel_tol=1e-3) for r in rows):
            self._notes.append(
                "The outputs' benchmarks differ, as they do with a learned `scale` or another "
                "export. Both gaps are to the mean of the two."
            )
        return [
            {"event": row["event"], "periods": row["periods"], "benchmark_total": benchmark}
            | {name: _gap(row[f"ipw_{name.lower()}"], benchmark, row["seen"]) for name in NAMES}
            for row in rows[:_MOST_EVENTS]
            for benchmark in [(row["benchmark_a"] + row["benchmark_b"]) / 2]
        ]

    def summary(self) -> dict[str, Any]:
        """Measure both models and decide. The result is what `--format json` prints."""
        (shown, compared), balance, gaps = self._fits(), self._balance(), self._gaps()
        models: dict[str, Row] = {}
        for side, (name, fits) in enumerate(zip(NAMES, shown, strict=True)):
            sizes, rows = self._sizes(self._estimates[side]).values(), sum(f.rows for f in fits)
            models[name] = {
                "covariates": sorted(self._covariates(side, -1)),
                "terms": max((fit.terms for fit in fits), default=None),
                "log_loss": sum(f.rows * f.log_loss for f in fits) / rows if rows else None,
                "observed": sum(size["observed"] or 0 for size in sizes),
                "effective_units": sum(size["effective_units"] or 0 for size in sizes) or None,
            }
        each = (
            (self._covariates(0, at), self._covariates(1, at)) for at in range(len(self._periods))
        )
        nested = all(a <= b or b <= a for a, b in each)
        effective = min(model["effective_units"] or 0 for model in models.values())
        decision = decide(compared[0], compared[1], nested, self._fair_balance(balance, effective))
        if better := decision.better:
            worse = NAMES[better == "A"]
            if nearer := [
                row["event"]
                for row in gaps
                if abs(row[worse]["bias"] or 0) < abs(row[better]["bias"] or 0)
            ]:
                self._notes.insert(
                    0,
                    f"The gap points the other way: {worse} is nearer the benchmark on "
                    f"{counted(len(nearer), 'event')} of {len(gaps)}. A gap also holds chance and "
                    "what no model can see, so a smaller one may be two errors that cancel.",
                )
        found = {"periods": self._periods, "models": models, "balance": balance, "gaps": gaps}
        return decision._asdict() | found | {"notes": self._notes}
