"""What the commands that need Spark do, once their settings have been checked."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path

from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from bsa_spark import _job
from bsa_spark._cli import export
from bsa_spark._cli.summary import print_events_by_methods, print_summary, print_verdicts
from bsa_spark._cli.terminal import complain, say
from bsa_spark._config.periods import Periods
from bsa_spark._config.secrets import redact, redact_settings
from bsa_spark._config.settings import Settings
from bsa_spark._errors import InputError
from bsa_spark._runtime.session import get_session
from bsa_spark._store.reader import Results, of_advertisers
from bsa_spark._store.store import Store
from bsa_spark._store.tables import EVALUES
from bsa_spark._verdicts import verdicts
from bsa_udfs._columns import KEYS

GATE_STATUS = 3
_MOST_ROWS_SHOWN = 1_500


def _spark(settings: Settings) -> SparkSession:
    return get_session(settings.spark, settings.uses_catalog)


def _results(settings: Settings) -> Results:
    return Results(Store(_spark(settings), settings.output))


def run(settings: Settings, periods: Periods, as_json: bool) -> int:
    summary = _job.run(_spark(settings), settings, periods)
    assert summary.verdicts
    gate = None
    if settings.gate:
        method = settings.gate.method or summary.verdicts.lead
        largest = summary.verdicts.methods[method].largest_lower
        tripped = largest is not None and largest > settings.gate.evalue_lower
        gate = {
            "method": method,
            "bound": settings.gate.evalue_lower,
            "largest_lower": largest,
            "tripped": tripped,
        }
    if as_json:
        print(
            export.to_json(
                {"status": "succeeded", **redact_settings(asdict(summary)), "gate": gate}, 2
            )
        )
    else:
        print_summary(summary)
    if gate and gate["tripped"]:
        complain(f"Gate: an evalue_lower of {largest:.4g} by {method} is above {gate['bound']}.")
        return GATE_STATUS
    return 0


def check(settings: Settings, periods: Periods) -> None:
    print_summary(_job.check(_spark(settings), settings, periods))


def show(settings: Settings, periods: Periods, advertisers: Sequence[str], style: str) -> None:
    results = _results(settings)
    chosen = results.choose(periods)
    evalues = of_advertisers(results.read(EVALUES, chosen), advertisers)
    if style != "table":
        in_order = evalues.orderBy(*KEYS, "method")
        rows = (row.asDict() for row in in_order.toLocalIterator())
        if style == "csv":
            export.print_csv(evalues.columns, rows)
        else:
            export.print_json(rows)
        return
    found = verdicts(evalues)
    print_verdicts(found, len(chosen) > 1)
    if found.rows > _MOST_ROWS_SHOWN and not advertisers:
        worst = [event["advertiser"] for event in found.flagged[:1]]
        evalues = evalues.where(F.col("advertiser").isin(worst))
        say("There are too many advertisers to print each. Pick some with --advertiser.")
    print_events_by_methods([row.asDict() for row in evalues.collect()])


def report(settings: Settings, periods: Periods, advertisers: Sequence[str], out: Path) -> None:
    from bsa_spark._report import gather, page  # matplotlib is slow to import

    html = page.render(gather.gather(_results(settings), periods, advertisers))
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        out.write_text(html, encoding="utf-8")
    except OSError as error:
        raise InputError(f"Cannot write {out}: {error.strerror}. Choose another --out.") from None
    say(f"The report is {redact(str(out.absolute()))}")


def demo(
    settings: Settings, periods: Periods, truths: Mapping[str, str], example: str, out: Path
) -> None:
    spark = _spark(settings)
    summary = _job.run(spark, settings, periods)
    say("The data is generated, and this is the truth:")
    for advertiser, truth in truths.items():
        say(f"  {advertiser}: {truth}")
    say("\n95% intervals for the E-value, for one advertiser:")
    stored = Store(spark, settings.output).read(EVALUES).where(F.col("advertiser") == example)
    print_events_by_methods([row.asDict() for row in stored.where("segment = 'in_app'").collect()])
    say()
    print_summary(summary)
    report(settings, periods, (), out)
