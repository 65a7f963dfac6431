"""What the commands that compute results do, once their settings have been checked."""

from pathlib import Path

from pyspark.sql import SparkSession

from bsa_spark import _job
from bsa_spark._cli import export
from bsa_spark._cli.brief import print_brief
from bsa_spark._cli.demo import print_channels, print_score
from bsa_spark._cli.reading import report
from bsa_spark._cli.summary import print_summary
from bsa_spark._cli.terminal import complain
from bsa_spark._config.periods import PeriodSpec
from bsa_spark._config.settings import Settings
from bsa_spark._runtime import yarn
from bsa_spark._runtime.session import get_session

GATE_STATUS = 3


def _session(settings: Settings) -> SparkSession:
    paths = [spec.path for spec in settings.inputs.named().values()]
    return get_session(settings.spark, settings.uses_catalog, paths)


def run(
    settings: Settings, periods: PeriodSpec, allow_fewer: PeriodSpec, as_json: bool, verbose: bool
) -> int:
    spark = _session(settings)
    if warning := settings.gate and yarn.retry_warning(spark):
        complain(f"Warning: {warning}")
    outcome = _job.run(settings, periods, spark, allow_fewer=allow_fewer)
    if as_json:
        print(export.to_json(outcome.summary, 2))
    else:
        (print_summary if verbose else print_brief)(outcome.summary)
    for reason in outcome.summary["gate"]["reasons"] if outcome.tripped else ():
        complain(f"Gate: {reason}")
    if outcome.tripped and warning:
        complain(warning)
    return GATE_STATUS * outcome.tripped


def check(settings: Settings, periods: PeriodSpec, allow_fewer: PeriodSpec) -> None:
    outcome = _job.check(settings, periods, _session(settings), allow_fewer=allow_fewer)
    events = outcome.tables["estimates"].select("advertiser", "segment", "event").distinct()
    [counts] = events.selectExpr("count(DISTINCT advertiser)", "count(*)").collect()
    print_summary(outcome.summary, *counts)


def demo(settings: Settings, out: Path) -> None:
    """Run the demo, score it, and write its report."""
    summary = _job.run(settings, None, _session(settings)).summary
    print_brief(summary)
    found = summary["verdicts"]["incidents"]
    print_score([*found["open"]["incidents"], *found["closed"]["incidents"]])
    print_channels(settings)
    report(settings, None, (), out)
