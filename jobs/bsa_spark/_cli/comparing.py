"""What `compare` does: open two outputs, and print how their propensity models differ."""

from collections.abc import Mapping, Sequence
from typing import Any

from bsa_spark._cli.export import to_json
from bsa_spark._cli.terminal import print_table, say, say_each
from bsa_spark._config.periods import Periods, PeriodSpec
from bsa_spark._config.settings import Settings
from bsa_spark._errors import counted
from bsa_spark._reporting import wording as words
from bsa_spark._reporting.comparison import NAMES
from bsa_spark._reporting.two_outputs import TwoOutputs
from bsa_spark._reporting.view import open_results
from bsa_spark._store import LocalStore, Snapshot, Store, explained
from bsa_spark._text.secrets import redact


def _fixed(value: float | None, places: int) -> str:
    return "–" if value is None else f"{value:,.{places}f}"


def _print(found: Mapping[str, Any], configs: Sequence[str]) -> None:
    periods, better, paths = (
        found["periods"],
        found["better"],
        dict(zip(NAMES, configs, strict=True)),
    )
    answer = f"{better} ({redact(paths[better])}) is better." if better else "The data cannot tell."
    say_each([f"{answer} {found['reason']}", *(f"- {note}" for note in found["notes"])])
    span = " to ".join(dict.fromkeys([periods[0], periods[-1]]))
    say(f"\nThe models over {counted(len(periods), 'period')}, {span}:")
    print_table(
        ["model", "covariates", "terms", "log loss", "observed", "effective sample size"],
        (
            [
                f"{name} ({redact(paths[name])})",
                ", ".join(model["covariates"]) or "given scores",
                _fixed(model["terms"], 0),
                _fixed(model["log_loss"], 4),
                *(_fixed(model[key], 0) for key in ("observed", "effective_units")),
            ]
            for name, model in found["models"].items()
        ),
        left=2,
    )
    if found["balance"]:
        say("\nThe worst imbalance after weighting, in standard deviations. A dash is not stored:")
        print_table(
            ["breakdown", "periods in both", *NAMES],
            (
                [row["breakdown"], str(row["periods"]), *(_fixed(row[x], 3) for x in NAMES)]
                for row in found["balance"]
            ),
        )
    if not found["gaps"]:
        say(
            "\nThere is no gap to show: no day outside an incident has a settled benchmark in both."
        )
        return
    say("\nThe gap to settled benchmarks, outside any outage, drop or surge. It does not decide:")
    print_table(
        ["event", "periods", "benchmark", "gap A", "gap B", "E-value A", "E-value B"],
        (
            [
                *(row["event"], str(row["periods"]), words.total(row["benchmark_total"])),
                *(words.percent(row[name]["bias"]) for name in NAMES),
                *(words.evalue(row[name]["ratio_evalue"]) for name in NAMES),
            ]
            for row in found["gaps"]
        ),
    )


def compare(
    configs: Sequence[str],
    settings: Sequence[Settings],
    periods: PeriodSpec,
    advertisers: Sequence[str],
    as_json: bool,
) -> None:
    """Compare the outputs of two configurations. If either needs Spark, it reads both."""
    asked = Periods.parse(periods, settings[0].today)
    outputs = [open_results(each, asked) for each in settings]
    if not all(isinstance(results.store, LocalStore) for results in outputs):
        outputs = [Snapshot(Store.open(each)) for each in settings]
    with explained(outputs[0].store), explained(outputs[1].store):
        found = TwoOutputs(outputs, asked, advertisers).summary()
    if as_json:
        print(to_json(found, indent=2))
    else:
        _print(found, configs)
