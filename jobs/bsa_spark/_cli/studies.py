"""`bsa study`: running the simulation studies, and laying out their tables."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import chain, groupby
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.progress import Progress as Bar

from bsa_core._kernels import (
    Mean,
    Progress,
    fleet,
    nightly,
    paper,
    pooling,
    purchases,
    scenarios,
    stress,
)
from bsa_spark._cli.export import print_csv
from bsa_spark._cli.population import read_population
from bsa_spark._cli.terminal import print_table, say
from bsa_spark._errors import counted


@contextmanager
def _progress(trials: int) -> Iterator[Progress]:
    with Bar(console=Console(stderr=True)) as bar:
        task = bar.add_task("Trials", total=trials)
        yield lambda done: bar.advance(task, done)


def _print_csv(rows: Sequence[Any]) -> None:
    flat: list[dict[str, Any]] = [{} for _ in rows]
    for cells, row in zip(flat, rows, strict=True):
        for name, value in vars(row).items():
            is_mean = isinstance(value, Mean)
            cells |= {name: value.value, f"{name}_error": value.error} if is_mean else {name: value}
    print_csv(list(flat[0]), flat)


def _print_rows(rows: Iterable[Any], columns: Mapping[str, str | Callable[[Any], str]]) -> None:
    """Print a table whose columns each name a field of the rows, or make their own cell."""

    def cell(row: Any, column: str | Callable[[Any], str]) -> str:
        value = getattr(row, column) if isinstance(column, str) else column(row)
        return _percent(value) if isinstance(value, Mean) else value

    print_table(list(columns), ([cell(row, each) for each in columns.values()] for row in rows))


def _percent(mean: Mean) -> str:
    error = "" if math.isnan(mean.error) else f" ± {100 * mean.error:.1f}"
    return "–" if math.isnan(mean.value) else f"{100 * mean.value:.1f}{error}"


def run_paper(trials: int, seed: int, as_csv: bool) -> None:
    with _progress(trials) as progress:
        rows = paper.run(trials, seed, progress)
    if as_csv:
        return _print_csv(rows)
    by_multiple = [(f"{k}×", list(group)) for k, group in groupby(rows, lambda row: row.multiple)]
    headings = ["k", *(name for method in paper.METHODS for name in (method, "paper"))]
    say(
        f"{trials:,} trials of {paper.UNITS:,} × k generated units, beside the paper's Tables 1 "
        "and 2."
    )

    def coverage(row: paper.Row) -> tuple[str, str]:
        return _percent(row.coverage), f"{100 * row.printed_coverage:.2f}"

    def width(row: paper.Row) -> tuple[str, str]:
        return f"{row.width.value:.4f}", f"{row.printed_width:.5g}"

    for title, cells in (
        ("Coverage of the 95% interval, in % (± Monte Carlo error)", coverage),
        ("Mean width of the interval", width),
    ):
        say(f"\n{title}")
        print_table(headings, ([k, *chain(*map(cells, group))] for k, group in by_multiple))
    say(
        "\nThe Bayesian coverage depends on the δ pairs alone, and the paper's formulas do not "
        "give the\ncoverage that it prints. The rest depends on its private unit data, and is "
        "not comparable."
    )


def run_stress(
    trials: int,
    seed: int,
    as_csv: bool,
    population: Path | None,
    outcomes: Sequence[str],
    covariate: str,
    sizes: Sequence[int],
) -> None:
    chosen = list(scenarios.GENERATED)
    if population:
        people = read_population(population, [*outcomes, covariate])
        chosen = [
            scenarios.resampled(name, people[name], people[covariate], units, hidden)
            for name in outcomes
            for units, hidden in [*((units, 0) for units in sizes), (max(sizes), 0.3)]
        ]
    with _progress(trials * len(chosen)) as progress:
        rows = [row for scenario in chosen for row in stress.run(scenario, trials, seed, progress)]
    if as_csv:
        return _print_csv(rows)
    say(
        f"{trials:,} trials each, at the 95% level. Rates are in % of events (± Monte Carlo error)."
    )
    say("Coverage is of the true bias. Width is of the E-value's interval.")
    say("Warned events have the flag few_conversions.")
    columns: dict[str, Any] = {
        "method": "method",
        "false alarms": "false_alarms",
        "power": "power",
        "coverage": "coverage",
        "width": lambda row: f"{row.width.value:.3f} ± {row.width.error:.3f}",
        "warned": "warned",
        "unwarned false alarms": "unwarned_false_alarms",
    }
    for name, group in groupby(rows, lambda row: row.scenario):
        say(f"\n{name}")
        _print_rows((row for row in group if not math.isnan(row.coverage.value)), columns)


def _finds(row: Any) -> str:
    shares = (row.shared.value, row.lone.value, row.dead.value)
    return " / ".join("–" if math.isnan(share) else f"{100 * share:.0f}" for share in shares)


def _introduce_fleets(trials: int, advertisers: int, variant: str, span: str) -> None:
    fleets = f"{counted(trials, 'generated fleet')} of {counted(advertisers, 'advertiser')}"
    say(f"{fleets} ({variant}), {span}. Figures are in % (± Monte Carlo error).")


_FINDS: dict[str, Any] = {"finds shared / lone / dead": _finds}
_INTERVALS = {"interval covers": "coverage", "called sound": "sound"}


def run_fleet(advertisers: int, variant: str, trials: int, seed: int, as_csv: bool) -> None:
    with _progress(trials) as progress:
        rows = fleet.run(advertisers, variant, trials, seed, progress)
    if as_csv:
        return _print_csv(rows)
    _introduce_fleets(trials, advertisers, variant, "for one day")
    say("An alarm is an interval that excludes 1, or the verdict too low or too high.")
    say("Finds are of the faulty events that have a benchmark.\n")
    direct = {"direct: false alarms": "direct_false", "finds dead": "direct_dead"}
    _print_rows(
        rows, {"benchmark": "setting", **direct, "verdicts: false alarms": "false", **_FINDS}
    )
    say()
    wrong = {"wrongly so": "wrongly_sound", "faultless runs with an alarm": "any_without_faults"}
    _print_rows(rows, {"benchmark": "setting", **_INTERVALS, **wrong})


def run_pooling(
    advertisers: int | None, real: purchases.Purchases | None, trials: int, seed: int, as_csv: bool
) -> None:
    with _progress(trials) as progress:
        rows = pooling.run(advertisers, real, trials, seed, progress)
    if as_csv:
        return _print_csv(rows)

    def number(name: str, digits: int) -> Callable[[Any], str]:
        return lambda row: "–" if math.isnan(x := getattr(row, name).value) else f"{x:,.{digits}f}"

    say(f"\nPooling, over {counted(trials, 'trial')}. Shares are in % (± Monte Carlo error).")
    say("An alarm is false unless the event is truly beyond the tolerance on that side.")
    say("Dropout, faults and noise are generated, also where the purchases are real.")
    judged = [row for row in rows if not math.isnan(row.alarms.value)]
    for title, prefix in (("Each event's own test", "own_"), ("With pooling", "")):
        shares = {name: prefix + name for name in ("false", "found", "decided")}
        more = {} if prefix else {"wrongly sound": "wrongly_sound"}
        say()
        _print_rows(
            judged, {title: "fleet", "alarms": number(f"{prefix}alarms", 1), **shares, **more}
        )
    errors = {"IPW": "ipw", "benchmark": "benchmark", "blend": "blend", "best total": "best"}
    columns: dict[str, Any] = {title: number(f"{name}_error", 3) for title, name in errors.items()}
    columns |= {"covers": "coverage", "where off by a tenth": "coverage_off"}
    columns |= {"IPW misplaces": "ipw_misplaced", "best misplaces": "best_misplaced"}
    say()
    _print_rows(rows, {"Mean relative error of a day's total": "fleet", **columns})


def run_nightly(
    advertisers: int, variant: str, days: int, trials: int, seed: int, as_csv: bool
) -> None:
    with _progress(trials) as progress:
        rows = nightly.run(advertisers, variant, days, trials, seed, progress)
    if as_csv:
        return _print_csv(rows)
    _introduce_fleets(trials, advertisers, variant, f"over {days} days")
    say("A run takes the sketch where every day has one, and otherwise the bound.")
    columns = {"variance of the sum": "variance", "false alarms": "false", **_FINDS, **_INTERVALS}
    for scenario, group in groupby(rows, lambda row: row.scenario):
        say(f"\n{scenario}")
        _print_rows(group, columns)


def run_nights(advertisers: int, trials: int, seed: int, as_csv: bool) -> None:
    from bsa_spark._studies import month  # which is slow to import

    with _progress(trials * len(month.SETTINGS) * len(month.DAYS)) as progress:
        rows = month.run(advertisers, trials, seed, progress)
    if as_csv:
        return _print_csv(rows)
    say(
        f"{counted(trials, 'generated month')} of {counted(advertisers, 'advertiser')}, night by "
        "night. Shares are in % (± Monte Carlo error)."
    )
    say("A night flags an advertiser if any verdict that it writes is too low or too high.\n")
    columns: dict[str, Any] = {
        "settings": "settings",
        "flagged a night": lambda row: f"{row.flagged.value:.1f}",
        "healthy among them": "healthy",
        "among those ever flagged": "ever_healthy",
        "large dead events flagged at once": "dead_at_once",
    }
    _print_rows(rows, columns)
    say()
    columns = {
        "incidents": "settings",
        "large changes found": "found",
        "dated within a day": "dated",
        "healthy advertisers named": "healthy_named",
        "alerts for each change": lambda row: f"{row.alerts.value:.2f}",
        "outages closed in time": "closed",
    }
    _print_rows(rows, columns)


def run_levels(advertisers: int, trials: int, seed: int, as_csv: bool) -> None:
    from bsa_spark._studies import levels  # which is slow to import

    with _progress(trials) as progress:
        *rows, without_faults = levels.run(advertisers, trials, seed, progress)
    if as_csv:
        return _print_csv([*rows, without_faults])
    _introduce_fleets(trials, advertisers, "30% with a fault", f"over {len(levels.DAYS)} nights")
    say("Named and found mean an outage, a drop or a surge.")
    say("Totals are the healthy advertisers' daily ones, after the first week.\n")
    lines: dict[str, list[str]] = {}
    for row in rows:
        lines.setdefault(row.figure, [row.figure]).append(_percent(row.mean))
    print_table(["benchmark", *dict.fromkeys(row.case for row in rows)], lines.values())
    say(f"\nIncidents of {without_faults.case}: {without_faults.mean.value:.1f}")


def run_shop(trials: int, seed: int, as_csv: bool) -> None:
    from bsa_spark._studies import shop  # which is slow to import

    with _progress(trials) as progress:
        rows = shop.run(trials, seed, progress)
    if as_csv:
        return _print_csv(rows)
    say(f"{counted(trials, 'generated shop')}, over eight weeks. All figures are in percent.\n")
    _print_rows(rows, {"case": "case", "figure": "figure", "mean": "mean"})
