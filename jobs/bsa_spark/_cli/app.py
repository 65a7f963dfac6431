"""The commands and their options. Spark is imported only once the settings are checked."""

import gc
import json
import os
import shlex
import shutil
import traceback
from collections.abc import Sequence
from enum import Enum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bsa_spark._cli.terminal import complain, say, start_logging
from bsa_spark._config.periods import Periods
from bsa_spark._errors import InputError, plain_message
from bsa_spark._text.secrets import redact

if TYPE_CHECKING:
    from bsa_spark._config.settings import Settings

_MOST_ADVERTISER_DAYS = 200_000  # a study holds them all in memory
_STYLE: Any = {"add_completion": False, "rich_markup_mode": None, "no_args_is_help": True}
app = typer.Typer(
    help="How far do IPW estimates depart from missing at random? E-values from noisy benchmarks.",
    pretty_exceptions_enable=False,
    **_STYLE,
)
study = typer.Typer(help="Simulation studies. They need no Spark.", **_STYLE)
app.add_typer(study, name="study")


class Format(str, Enum):
    table = "table"
    csv = "csv"
    json = "json"


class ShowFormat(str, Enum):
    table = "table"
    csv = "csv"
    json = "json"
    markdown = "markdown"


class Rows(str, Enum):
    events = "events"
    incidents = "incidents"
    methods = "methods"


class StudyFormat(str, Enum):
    table = "table"
    csv = "csv"


class CompareFormat(str, Enum):
    table = "table"
    json = "json"


class Every(str, Enum):
    week = "week"
    month = "month"


class Variant(str, Enum):
    counts = "counts"
    revenue = "revenue"
    gaussian = "gaussian"
    two_sources = "two-sources"


Config = Annotated[
    str, typer.Argument(metavar="CONFIG", help="The YAML configuration: a path or a URI.")
]
Period = Annotated[
    list[str] | None,
    typer.Option(
        "--period",
        metavar="P",
        help="A period, yesterday, or a range such as 2026-01-01..2026-01-31. Repeatable.",
    ),
]
AllowFewer = Annotated[
    list[str] | None,
    typer.Option(
        "--allow-fewer",
        metavar="P",
        help="Replace this stored period or range even with far fewer units or advertisers. "
        "Repeatable.",
    ),
]
Set = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="KEY=VALUE",
        help="Override a setting, as in analysis.level=0.9. Repeatable.",
    ),
]
Advertiser = Annotated[
    list[str] | None,
    typer.Option("--advertiser", metavar="A", help="Only this advertiser. Repeatable."),
]
Trials = Annotated[int, typer.Option(min=2, help="The number of trials.")]
Seed = Annotated[int, typer.Option(min=0, help="The seed of the generated data.")]
StudyStyle = Annotated[StudyFormat, typer.Option("--format", help="How to print the result.")]


def _load(
    config: str, period: list[str] | None, overrides: list[str] | None, reads_inputs: bool = False
) -> tuple["Settings", list[str] | None]:
    from bsa_spark._config.file import load, require_shallow_inputs

    Periods.parse(period)  # so that a wrong one is refused before Spark starts
    settings = load(config, overrides or ())
    if reads_inputs:
        require_shallow_inputs(settings)
    return settings, period


@app.command()
def init(
    files: Annotated[
        list[str], typer.Argument(metavar="FILE...", help="Your unit data and your benchmarks.")
    ],
    out: Annotated[Path, typer.Option(metavar="FILE.yaml", help="The file to write.")] = Path(
        "config.yaml"
    ),
) -> None:
    """Look at your files, and write a commented configuration for them."""
    from bsa_spark._cli.init import guesses, write_config, writing

    guessed = write_config(files, out)
    for guess in guessed:
        say(f"{redact(guess.file.path)} is {guess.input}: {writing.description(guess)}.")
        for question in writing.questions(guess):
            say(f"  {question}")
    for sentence in (missing := guesses.lacking(guessed)):
        say(sentence)
    is_unfinished = missing or any(guess.unknown for guess in guessed)
    next_step = "Fill in what is missing, and then run" if is_unfinished else "Next"
    say(f"Wrote {out}. {next_step}: bsa check {shlex.quote(str(out))}")


@app.command()
def run(
    config: Config,
    period: Period = None,
    overrides: Set = None,
    allow_fewer: AllowFewer = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the summary as JSON.")] = False,
    verbose: Annotated[
        bool, typer.Option("--verbose", help="Print the whole summary, with all six methods.")
    ] = False,
    gate: Annotated[
        float | None,
        typer.Option(metavar="E", help="Exit with status 3 if an evalue_lower is above E."),
    ] = None,
    gate_verdicts: Annotated[
        bool,
        typer.Option(
            "--gate-verdicts",
            help="Exit with status 3 if a total is too low or too high, or none is tested.",
        ),
    ] = False,
    gate_incidents: Annotated[
        bool,
        typer.Option(
            "--gate-incidents",
            help="Exit with status 3 if an incident opens or worsens, or no total is tested.",
        ),
    ] = False,
) -> None:
    """Compute verdicts and E-values, and replace their periods in the Delta tables."""
    try:
        gated = [] if gate is None else [f"gate.evalue_lower={gate}"]
        gated += ["gate.verdicts=true"] * gate_verdicts + ["gate.incidents=true"] * gate_incidents
        loaded = _load(config, period, [*(overrides or ()), *gated], reads_inputs=True)
        from bsa_spark._cli import commands

        status = commands.run(*loaded, allow_fewer, as_json, verbose)
    except Exception as error:
        if as_json:
            print(json.dumps({"status": "failed", "error": redact(plain_message(error))}, indent=2))
        raise
    raise typer.Exit(status)


@app.command()
def check(
    config: Config, period: Period = None, overrides: Set = None, allow_fewer: AllowFewer = None
) -> None:
    """Check the configuration and inputs, and write nothing."""
    loaded = _load(config, period, overrides, reads_inputs=True)
    from bsa_spark._cli import commands

    commands.check(*loaded, allow_fewer)


@app.command()
def show(
    config: Config,
    advertiser: Advertiser = None,
    period: Period = None,
    style: Annotated[
        ShowFormat,
        typer.Option("--format", help="How to print them. markdown is a message on the incidents."),
    ] = ShowFormat.table,
    rows: Annotated[
        Rows | None,
        typer.Option(
            help="Give one row for each event, each incident, or each event and method.",
            show_default="a summary, or methods in CSV and JSON",
        ),
    ] = None,
    window: Annotated[
        int | None,
        typer.Option(
            metavar="DAYS",
            min=1,
            help="Only this window's verdicts.",
            show_default="all, or the shortest in CSV and JSON",
        ),
    ] = None,
    overrides: Set = None,
) -> None:
    """Print stored results, by default of the latest period."""
    loaded = _load(config, period, overrides)
    if rows and style is ShowFormat.markdown:
        raise InputError("--format markdown is one message, and has no rows. Leave out --rows.")
    if rows is Rows.incidents and window:
        raise InputError("An incident belongs to no one window. Leave out --window.")
    from bsa_spark._cli import reading

    reading.show(*loaded, advertiser or (), style.value, window, rows.value if rows else None)


@app.command()
def totals(
    config: Config,
    advertiser: Advertiser = None,
    period: Period = None,
    by: Annotated[
        str,
        typer.Option(
            metavar="NAME",
            help="advertiser, event to add up all advertisers, or a breakdown such as channel.",
        ),
    ] = "advertiser",
    every: Annotated[
        Every | None,
        typer.Option(help="Give rows for each week or month, by default of all stored days."),
    ] = None,
    style: Annotated[Format, typer.Option("--format", help="How to print them.")] = Format.table,
    overrides: Set = None,
) -> None:
    """Print the best totals over stored days, by default of the latest period."""
    loaded = _load(config, period, overrides)
    from bsa_spark._cli import reading

    reading.totals(*loaded, advertiser or (), by, every.value if every else None, style.value)


@app.command()
def compare(
    a: Annotated[str, typer.Argument(metavar="A.yaml", help="One model's configuration.")],
    b: Annotated[str, typer.Argument(metavar="B.yaml", help="The other's, with its own output.")],
    advertiser: Advertiser = None,
    period: Period = None,
    style: Annotated[
        CompareFormat, typer.Option("--format", help="How to print the result.")
    ] = CompareFormat.table,
) -> None:
    """Say which of two stored propensity models is better, by default over all shared periods."""
    settings = [_load(config, period, None)[0] for config in (a, b)]
    from bsa_spark._cli import comparing

    comparing.compare((a, b), settings, period, advertiser or (), style is CompareFormat.json)


@app.command()
def report(
    config: Config,
    out: Annotated[Path, typer.Option(metavar="FILE.html", help="The file to write.")],
    advertiser: Advertiser = None,
    period: Period = None,
    overrides: Set = None,
) -> None:
    """Write a self-contained HTML report, by default of the latest period."""
    loaded = _load(config, period, overrides)
    if out.suffix.lower() not in (".html", ".htm"):
        raise InputError(
            f"--out must end in .html, so that it overwrites nothing else, not {str(out)!r}."
        )
    from bsa_spark._cli import reading

    reading.report(*loaded, advertiser or (), out)


@app.command()
def demo(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder to write to.")] = Path(
        "bsa-demo"
    ),
    seed: Seed = 0,
) -> None:
    """Write a generated example and its configuration, and run it."""
    from bsa_spark._cli import commands
    from bsa_spark._cli.demo import write_example

    config = write_example(out, seed)
    commands.demo(_load(str(config), None, None)[0], out / "report.html")
    say(f"See more with: bsa show {config}")


@app.command()
def jars(
    to: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Copy them to this folder.")
    ] = None,
) -> None:
    """Fetch Delta's jars if need be, and print their paths for spark-submit --jars."""
    from bsa_spark._runtime.jars import delta_jars

    found = delta_jars({})
    if to:
        to.mkdir(parents=True, exist_ok=True)
        found = [Path(shutil.copy(jar, to.absolute())) for jar in found]
    say(",".join(map(str, found)))


@study.command()
def paper(trials: Trials = 10_000, seed: Seed = 0, style: StudyStyle = StudyFormat.table) -> None:
    """The paper's study: coverage and width of its four methods, beside its tables."""
    from bsa_spark._cli.studies import run_paper

    run_paper(trials, seed, style is StudyFormat.csv)


@study.command()
def stress(
    trials: Trials = 1_000,
    seed: Seed = 0,
    style: StudyStyle = StudyFormat.table,
    population: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Resample this CSV or Parquet file of people instead."),
    ] = None,
    outcome: Annotated[
        list[str] | None,
        typer.Option(metavar="COLUMN", help="An outcome in that file. Repeatable."),
    ] = None,
    covariate: Annotated[
        str | None,
        typer.Option(metavar="COLUMN", help="The column that missingness is to depend on."),
    ] = None,
    units: Annotated[
        list[int] | None,
        typer.Option(min=10, help="A sample size. Repeatable.", show_default="1000, 2000, … 32000"),
    ] = None,
) -> None:
    """False alarms, power, coverage and width of all six methods."""
    if not (bool(population) == bool(outcome) == bool(covariate)) or (units and not population):
        raise InputError(
            "Give --population, --outcome and --covariate together. --units needs them too."
        )
    from bsa_spark._cli.studies import run_stress

    sizes = units or [1_000 * 2**i for i in range(6)]
    run_stress(
        trials, seed, style is StudyFormat.csv, population, outcome or (), covariate or "", sizes
    )


@study.command()
def fleet(
    trials: Annotated[int, typer.Option(min=1, max=1_000, help="The number of fleets.")] = 5,
    seed: Seed = 0,
    style: StudyStyle = StudyFormat.table,
    advertisers: Annotated[
        int | None,
        typer.Option(
            min=1, max=100_000, help="The size of a fleet.", show_default="2000, or 400 with --days"
        ),
    ] = None,
    days: Annotated[
        int, typer.Option(min=1, max=366, help="Judge a window of this many days.")
    ] = 1,
    variant: Annotated[
        Variant, typer.Option(help="Add a revenue event, or change the benchmarks.")
    ] = Variant.counts,
    pooling: Annotated[
        bool | None,
        typer.Option(
            "--pooling/--no-pooling",
            help="Print only the tables on pooling and best totals, or leave them out.",
            show_default="both, in a table of counts",
        ),
    ] = None,
    purchases: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Real purchases for those tables: advertiser, unit, orders, items and revenue.",
        ),
    ] = None,
    customers: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Their units, with unit and propensity.",
            show_default="customers beside the purchases",
        ),
    ] = None,
) -> None:
    """The verdicts' false alarms and finds, on a generated fleet of advertisers."""
    from bsa_spark._cli.studies import run_fleet, run_nightly, run_pooling

    as_csv = style is StudyFormat.csv
    is_plain = days == 1 and variant is Variant.counts
    if (pooling or purchases or customers) and not (is_plain and pooling is not False):
        raise InputError("The tables on pooling take neither --days, --variant nor --no-pooling.")
    if customers and not purchases:
        raise InputError("--customers can have no effect without --purchases.")
    if days == 1:
        from bsa_spark._cli.population import read_purchases

        real = read_purchases(purchases, customers) if purchases else None
        # CSV holds one table.
        with_pooling = pooling or bool(real) or (pooling is None and is_plain and not as_csv)
        if not (pooling or (as_csv and with_pooling)):
            run_fleet(advertisers or 2_000, variant.value, trials, seed, as_csv)
        if with_pooling:
            run_pooling(advertisers, real, trials, seed, as_csv)
    elif (advertisers := advertisers or 400) * days <= _MOST_ADVERTISER_DAYS:
        run_nightly(advertisers, variant.value, days, trials, seed, as_csv)
    else:
        raise InputError(
            f"--advertisers times --days may be at most {_MOST_ADVERTISER_DAYS:,}. Lower either."
        )


@study.command()
def nights(
    trials: Annotated[int, typer.Option(min=1, max=1_000, help="The number of months.")] = 5,
    seed: Seed = 0,
    style: StudyStyle = StudyFormat.table,
    advertisers: Annotated[int, typer.Option(min=1, max=5_000, help="The size of a fleet.")] = 300,
) -> None:
    """A generated month, night by night, with benchmarks that are late and count a little more."""
    from bsa_spark._cli.studies import run_nights

    run_nights(advertisers, trials, seed, style is StudyFormat.csv)


@study.command()
def levels(
    trials: Annotated[int, typer.Option(min=1, max=1_000, help="The number of fleets.")] = 5,
    seed: Seed = 0,
    style: StudyStyle = StudyFormat.table,
    advertisers: Annotated[int, typer.Option(min=1, max=5_000, help="The size of a fleet.")] = 200,
) -> None:
    """Incidents and best totals, where generated benchmarks scatter, are scaled or are shifted."""
    from bsa_spark._cli.studies import run_levels

    run_levels(advertisers, trials, seed, style is StudyFormat.csv)


@study.command()
def shop(
    trials: Annotated[int, typer.Option(min=1, max=1_000, help="The number of shops.")] = 10,
    seed: Seed = 0,
    style: StudyStyle = StudyFormat.table,
) -> None:
    """One generated shop: where its tag broke, its totals by channel, and a weekly source."""
    from bsa_spark._cli.studies import run_shop

    run_shop(trials, seed, style is StudyFormat.csv)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    debug = bool(os.environ.get("BSA_DEBUG"))
    start_logging(debug)
    try:
        app(args=arguments, prog_name="bsa")
    except SystemExit as end:
        return int(end.code or 0)
    except Exception as error:
        complain(traceback.format_exc() if debug else f"Error: {plain_message(error)}")
        return 2 if isinstance(error, InputError) else 1
    return 0


def script() -> None:
    """Serve as the entry point. Some platforms fail a task on any SystemExit, even of status 0."""
    # Collecting the libraries' objects, as they load and at the end, would slow a short command.
    gc.set_threshold(100_000)
    status = main()
    gc.freeze()
    if status:
        raise SystemExit(status)
