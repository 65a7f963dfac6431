"""`show` and `report` without Java, beside the same from Spark."""

import re
import shutil
import sys

import pytest

from support import bsa, generate_periods, outside_environment, run_to_end, write_project

DAYS = ["2026-01-01", "2026-01-02"]
NAMES = ["a`b'c ${env:HOME} \\ é", "zenith"]


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    """The fault moves from one advertiser to the other."""
    rows, totals = generate_periods(DAYS, advertisers=NAMES)
    for frame in (rows, totals):
        later = frame.period == DAYS[1]
        frame.loc[later, "advertiser"] = frame.advertiser.map(
            dict(zip(NAMES, NAMES[::-1], strict=True))
        )
    folder = tmp_path_factory.mktemp("engines") / "a b [1] x=`é' 100%"
    bsa("run", config := write_project(folder, rows, totals))
    return config


def with_spark(config):
    return "--set", f"output.path=file://{config.parent}/out"


@pytest.mark.parametrize(
    "options",
    [[], ["--advertiser", NAMES[0]], ["--format", "csv", "--period", "..".join(DAYS)]],
    ids=["table", "advertiser", "csv"],
)
def test_show_is_the_same(config, options):
    command = [sys.executable, "-m", "bsa_spark", "show", config, *options]
    without_java = run_to_end(command, outside_environment(JAVA_HOME=str(config.parent)))
    assert without_java.stderr == ""
    assert NAMES[0] in without_java.stdout
    assert without_java.stdout == bsa("show", config, *options, *with_spark(config)).out


def test_the_report_is_the_same_and_leaves_no_view_behind(config, tmp_path, spark):
    def report(*options):
        bsa("report", config, "--out", out := tmp_path / "report.html", *options)
        # Matplotlib gives random ids to the parts of a picture.
        return re.sub(r'base64,[^"]+', lambda picture: str(len(picture[0])), out.read_text())

    scheduler = spark.sparkContext._jsc.sc().dagScheduler()
    before = scheduler.nextJobId()
    local = report()
    assert scheduler.nextJobId() == before
    assert local == report(*with_spark(config))
    assert scheduler.nextJobId() > before
    assert not spark.sql("SHOW VIEWS LIKE 'bsa_*'").collect()


@pytest.mark.drill
def test_rows_that_a_deletion_vector_hides_stay_hidden(finished, tmp_path, spark):
    folder = shutil.copytree(finished[0], tmp_path / "copy")
    table = f"delta.`{folder}/out/verdicts`"
    spark.sql(f"ALTER TABLE {table} SET TBLPROPERTIES (delta.enableDeletionVectors = true)")
    spark.sql(f"DELETE FROM {table} WHERE advertiser = 'acme'")
    shown = bsa("show", folder / "config.yaml")
    assert "Verdicts on 5 events" in shown.out
    assert "deletion vectors" in shown.err
