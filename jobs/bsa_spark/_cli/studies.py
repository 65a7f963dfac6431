"""`bsa study`: running the simulation studies, and laying out their tables."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from itertools import groupby
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.progress import Progress as Bar

from bsa_core._kernels import Mean, Progress, fleet, nightly, paper, scenarios, stress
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
    flat = []
    for row in rows:
        cells: dict[str, Any] = {}
        for name, value in asdict(row).items():
            is_mean = isinstance(value, dict)
            cells |= (
                {name: value["value"], f"{name}_error": value["error"]}
                if is_mean
                else {name: value}
            )
        flat.append(cells)
    print_csv(list(flat[0]), flat)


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
    say("\nCoverage of the 95% interval, in % (± Monte Carlo error)")
    print_table(
        headings,
        (
            [
                k,
                *(
                    cell
                    for r in group
                    for cell in (_percent(r.coverage), f"{100 * r.printed_coverage:.2f}")
                ),
            ]
            for k, group in by_multiple
        ),
    )
    say("\nMean width of the interval")
    print_table(
        headings,
        (
            [
                k,
                *(
                    cell
                    for r in group
                    for cell in (f"{r.width.value:.4f}", f"{r.printed_width:.5g}")
                ),
            ]
            for k, group in by_multiple
        ),
    )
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
    for name, group in groupby(rows, lambda row: row.scenario):
        of_scenario = list(group)
        say(f"\n{name}")
        print_table(
            [
                "method",
                "false alarms",
                "power",
                "coverage",
                "width",
                "warned",
                "unwarned false alarms",
            ],
            (
                [
                    r.method,
                    *map(_percent, (r.false_alarms, r.power, r.coverage)),
                    f"{r.width.value:.3f} ± {r.width.error:.3f}",
                    *map(_percent, (r.warned, r.unwarned_false_alarms)),
                ]
                for r in of_scenario
                if not math.isnan(r.coverage.value)
            ),
        )


def _finds(row: Any) -> str:
    shares = (row.shared.value, row.lone.value, row.dead.value)
    return " / ".join("–" if math.isnan(share) else f"{100 * share:.0f}" for share in shares)


def run_fleet(advertisers: int, variant: str, trials: int, seed: int, as_csv: bool) -> None:
    with _progress(trials) as progress:
        rows = fleet.run(advertisers, variant, trials, seed, progress)
    if as_csv:
        return _print_csv(rows)
    say(
        f"{counted(trials, 'generated fleet')} of {counted(advertisers, 'advertiser')} "
        f"({variant}), for one day. Figures are in % (± Monte Carlo error)."
    )
    say("An alarm is an interval that excludes 1, or the verdict too low or too high.")
    say("Finds are of the faulty events that have a benchmark.\n")
    print_table(
        [
            "benchmark",
            "direct: false alarms",
            "finds dead",
            "verdicts: false alarms",
            "finds shared / lone / dead",
        ],
        (
            [r.setting, *map(_percent, (r.direct_false, r.direct_dead, r.false)), _finds(r)]
            for r in rows
        ),
    )
    say()
    print_table(
        [
            "benchmark",
            "interval covers",
            "called sound",
            "wrongly so",
            "faultless runs with an alarm",
        ],
        (
            [
                r.setting,
                *map(_percent, (r.coverage, r.sound, r.wrongly_sound, r.any_without_faults)),
            ]
            for r in rows
        ),
    )


def run_nightly(
    advertisers: int, variant: str, days: int, trials: int, seed: int, as_csv: bool
) -> None:
    with _progress(trials) as progress:
        rows = nightly.run(advertisers, variant, days, trials, seed, progress)
    if as_csv:
        return _print_csv(rows)
    say(
        f"{counted(trials, 'generated fleet')} of {counted(advertisers, 'advertiser')} "
        f"({variant}), over {days} days. Figures are in % (± Monte Carlo error)."
    )
    say("A run takes the sketch where every day has one, and otherwise the bound.")
    headings = ["variance of the sum", "false alarms", "finds shared / lone / dead"]
    for scenario, group in groupby(rows, lambda row: row.scenario):
        say(f"\n{scenario}")
        print_table(
            [*headings, "interval covers", "called sound"],
            (
                [r.variance, _percent(r.false), _finds(r), _percent(r.coverage), _percent(r.sound)]
                for r in group
            ),
        )
