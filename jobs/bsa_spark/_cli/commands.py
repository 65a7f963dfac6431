"""What the commands that need Spark do, once their settings have been checked."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path

from pyspark.sql import functions as F

from bsa_spark import _job
from bsa_spark._cli import export
from bsa_spark._cli.summary import print_events_by_methods, print_findings, print_summary
from bsa_spark._cli.terminal import complain, say
from bsa_spark._config.periods import Asked, Periods
from bsa_spark._config.secrets import redact
from bsa_spark._config.settings import Settings
from bsa_spark._errors import InputError
from bsa_spark._findings import findings
from bsa_spark._store import Results, of_advertisers
from bsa_udfs import KEYS

GATE_STATUS = 3
_MOST_ROWS_SHOWN = 1_500


def run(settings: Settings, periods: Asked, as_json: bool) -> int:
    outcome = _job.run(settings, periods)
    if as_json:
        print(export.to_json(outcome.summary, 2))
    else:
        print_summary(outcome.summary)
    if outcome.tripped:
        gate = outcome.summary["gate"]
        complain(
            f"Gate: an evalue_lower of {gate['largest_lower']:.4g} by {gate['method']} is above "
            f"{gate['bound']}."
        )
    return GATE_STATUS * outcome.tripped


def check(settings: Settings, periods: Asked) -> None:
    print_summary(_job.check(settings, periods).summary)


def show(settings: Settings, periods: Asked, advertisers: Sequence[str], style: str) -> None:
    evalues = of_advertisers(_job.read(settings, periods)["evalues"], advertisers)
    if style != "table":
        in_order = evalues.orderBy(*KEYS, "method")
        rows = (row.asDict() for row in in_order.toLocalIterator())
        if style == "csv":
            export.print_csv(evalues.columns, rows)
        else:
            export.print_json(rows)
        return
    found = findings(evalues)
    print_findings(asdict(found), len(Periods.parse(periods).wanted) > 1)
    if found.rows > _MOST_ROWS_SHOWN and not advertisers:
        worst = [event["advertiser"] for event in found.flagged[:1]]
        evalues = evalues.where(F.col("advertiser").isin(worst))
        say("There are too many advertisers to print each. Pick some with --advertiser.")
    print_events_by_methods([row.asDict() for row in evalues.collect()])


def report(settings: Settings, periods: Asked, advertisers: Sequence[str], out: Path) -> None:
    from bsa_spark._report import gather, page  # matplotlib is slow to import

    results = Results(_job.open_store(settings))
    html = page.render(gather.gather(results, Periods.parse(periods), advertisers))
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        out.write_text(html, encoding="utf-8")
    except OSError as error:
        raise InputError(f"Cannot write {out}: {error.strerror}. Choose another --out.") from None
    say(f"The report is {redact(str(out.absolute()))}")


def demo(settings: Settings, truths: Mapping[str, str], example: str, out: Path) -> None:
    outcome = _job.run(settings)
    say("The data is generated, and this is the truth:")
    for advertiser, truth in truths.items():
        say(f"  {advertiser}: {truth}")
    say("\n95% intervals for the E-value, for one advertiser:")
    stored = outcome.tables["evalues"].where(F.col("advertiser") == example)
    print_events_by_methods([row.asDict() for row in stored.where("segment = 'in_app'").collect()])
    say()
    print_summary(outcome.summary)
    report(settings, None, (), out)
