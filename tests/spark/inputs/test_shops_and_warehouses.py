"""Times, currencies, overlaps, codes and orders' lines, as shops and warehouses write them.

All is generated. Visitors are observed with a chance of a half, so IPW doubles what they log.
"""

import pandas as pd
import pytest
import yaml
from pytest import approx

import bsa_spark
from bsa_spark import InputError
from bsa_spark._config.file import load
from bsa_spark._inputs import Context, Input, benchmark_rows, log_rows
from cases import recipes

DAY, NEXT = "2026-03-02", "2026-03-03"
PACIFIC = "America/Los_Angeles"
UNITS = pd.DataFrame(
    {"period": DAY, "unit": ["1", "2", "3", "", ""], "observed": [1, 1, 1, 0, 0], "propensity": 0.5}
)
LOG = pd.DataFrame({"period": DAY, "unit": ["1", "2", "3"], "event": "purchase"})
BACKEND = pd.DataFrame({"period": [DAY], "event": "purchase", "total": 6})


@pytest.fixture
def project(tmp_path):
    """Write a configuration. Each input is its rows or text, or those and its settings."""

    def project(units=UNITS, conversions=LOG, benchmarks=BACKEND, **settings):
        (folder := tmp_path / str(len(list(tmp_path.iterdir())))).mkdir()
        inputs = {}
        for name, given in {
            "units": units,
            "conversions": conversions,
            "benchmarks": benchmarks,
        }.items():
            content, more = given if isinstance(given, tuple) else (given, {})
            inputs[name] = {"path": f"{name}.csv", **more}
            files = content if isinstance(content, dict) else {inputs[name]["path"]: content}
            for file, rows in files.items():
                if file.endswith(".parquet"):
                    rows.to_parquet(folder / file)
                else:
                    text = rows if isinstance(rows, str) else rows.to_csv(index=False)
                    (folder / file).write_text(text, encoding="utf-8")
        tree = {"inputs": inputs, "output": {"path": "out"}, **settings}
        (folder / "run.yaml").write_text(yaml.safe_dump(tree))
        return folder / "run.yaml"

    return project


@pytest.fixture
def read(spark):
    """Read one input's rows, and go no further."""

    def read(config, name="benchmarks"):
        settings = load(config)
        spec = getattr(settings.inputs, name)
        spec = spec[0] if name == "benchmarks" else spec
        opened = Input.open(spark, name, spec, Context(time_zone=settings.time_zone))
        if name == "benchmarks":
            return benchmark_rows(opened, spec, dated=True).toPandas()
        return opened.cleaned(log_rows(opened), ["period"]).toPandas()

    return read


@pytest.fixture
def refusal(spark, caplog):
    """Give the message that refuses a configuration. An `early` one comes before the scan."""

    def refusal(config, early=True):
        with caplog.at_level("INFO", "bsa"), pytest.raises(InputError) as error:
            bsa_spark.run(config)
        assert "Checking the small inputs" in caplog.text
        assert not (early and "Scanning" in caplog.text)
        return str(error.value)

    return refusal


def ipw(found):
    return dict(
        zip(found.estimates.event, found.estimates["mean"] * found.estimates.units, strict=True)
    )


# Times


@pytest.mark.parametrize(
    ("per_second", "kind", "file"),
    [(1, "int32", "parquet"), (1e3, float, "parquet"), (1e6, int, "csv"), (1e9, int, "parquet")],
)
def test_counts_since_1970_are_cut_in_the_runs_zone(project, read, per_second, kind, file):
    times = pd.to_datetime(["2026-03-02 07:59:59", "2026-03-02 08:00:00", "2026-03-03 07:59:59"])
    seconds = (times - pd.Timestamp(0)).total_seconds()
    log = (
        LOG.assign(period=(seconds.astype(int) * int(per_second)).astype(kind)),
        {"path": f"log.{file}"},
    )
    rows = read(project(conversions=log, time_zone=PACIFIC), "conversions")
    assert list(rows.sort_values("unit").period) == ["2026-03-01", DAY, DAY]


def test_a_spreadsheets_separators_leave_a_count_since_1970_a_time(project, read):
    log = LOG.assign(period=["1,772,438,399,000", "1 772 438 400", "1772438400,5"])
    rows = read(project(conversions=log, time_zone=PACIFIC), "conversions")
    assert list(rows.sort_values("unit").period) == ["2026-03-01", DAY, DAY]


def hourly(heading, hours, spelling="%Y-%m-%d %H:%M", title=""):
    """One purchase in each hour from the day's midnight."""
    times = pd.date_range(DAY, periods=hours, freq="60min").strftime(spelling)
    text = pd.DataFrame({heading: times, "event": "purchase", "total": 1}).to_csv(index=False)
    return title + text, {"columns": {"period": heading}, "sum_over": [heading]}


@pytest.mark.parametrize(
    "benchmarks",
    [
        hourly("Hour (UTC)", 48),
        hourly("created_utc", 48, "%b %d, %Y %I:%M %p"),
        hourly("Hour", 48, title="Orders\nTime zone: (GMT+01:00) Europe/Berlin\n"),
        hourly("Hour", 48, "%Y-%m-%dT%H:%M:%SZ"),
    ],
    ids=["heading", "words", "title", "offset"],
)
def test_hours_are_moved_to_the_runs_zone_and_a_part_of_a_day_is_no_total(
    project, read, benchmarks
):
    rows = read(project(benchmarks=benchmarks, time_zone=PACIFIC))
    assert rows.groupby("period").value.sum().to_dict() == {DAY: 24}


def test_a_spreadsheets_serial_times_are_moved_too(project, read):
    log = LOG.drop(columns="period").assign(**{"At (UTC)": [46083.3332, 46083.333333, 46084.25]})
    config = project(conversions=(log, {"columns": {"period": "At (UTC)"}}), time_zone=PACIFIC)
    assert list(read(config, "conversions").sort_values("unit").period) == ["2026-03-01", DAY, DAY]


def test_a_day_of_another_zone_is_refused_as_a_part_of_the_runs_day(project, refusal):
    said = refusal(project(benchmarks=hourly("Hour (UTC)", 24), time_zone=PACIFIC))
    assert DAY in said
    assert "hours" in said
    assert "arrived" not in said


def test_labels_beside_dates_are_called_that(project, refusal):
    said = refusal(project(benchmarks=BACKEND.assign(period="spring")))
    assert "'spring'" in said
    assert "are not dates" in said
    assert "arrived" not in said


@pytest.mark.parametrize("name", ["Creative report", "Lead generation", "Content creators"])
def test_a_titles_day_counts_whatever_the_report_is_called(project, read, name):
    text = f'"{name}: March 1, 2026 - March 1, 2026"\nGenerated on 5 March 2026\n'
    text += "event,total\npurchase,6\n"
    assert list(read(project(benchmarks=text)).period) == ["2026-03-01"]


# Currencies


@pytest.mark.parametrize(
    ("amounts", "named"),
    [
        ({"conversions": [25, 3750, 30], "Currency": ["usd", "JPY", "USD"]}, ["'JPY'", "'USD'"]),
        ({"conversions": ["$25.00", "€12.50", "$30.00"]}, ["'$'", "'€'"]),
    ],
    ids=["column", "signs"],
)
def test_two_currencies_are_refused_with_both_named(project, refusal, amounts, named):
    said = refusal(project(conversions=LOG.assign(event="revenue", **amounts)), early=False)
    assert all(each in said for each in [*named, "Convert them"])


def test_benchmarks_in_two_currencies_are_refused(project, refusal):
    payments = pd.concat([BACKEND] * 2).assign(event="revenue", id=[1, 2], currency=["usd", "eur"])
    said = refusal(project(benchmarks=(payments, {"sum_over": ["id"]})), early=False)
    assert "are in 'EUR', 'USD'" in said


def test_a_benchmark_in_another_currency_is_refused(project, refusal):
    log = LOG.assign(event="revenue", conversions=[25, 10, 30], currency="EUR")
    said = refusal(
        project(conversions=log, benchmarks=BACKEND.assign(event="revenue", total="$130.00")),
        early=False,
    )
    assert "'EUR' in conversions" in said
    assert "'$' in benchmarks" in said


def test_counts_add_across_currencies_and_each_segment_may_have_its_own(project, checked):
    segments = ["EUR", "USD", "USD"]
    log = LOG.assign(segment=segments, currency=segments, amount=[25, 10, 30])
    counts = pd.DataFrame(
        {"period": DAY, "segment": ["EUR", "USD"], "event": "purchase", "total": 2}
    )
    units = UNITS.assign(segment=[*segments, "EUR", "USD"])
    found = checked(project(units, (log, {"columns": {"value": "amount"}}), counts)).estimates
    totals = (found["mean"] * found.units).groupby([found.event, found.segment]).sum()
    assert dict(totals["purchase value"]) == approx({"EUR": 50, "USD": 80})
    assert dict(totals["purchase"]) == approx({"EUR": 2, "USD": 4})


# Overlaps


def test_two_files_that_share_most_of_their_rows_are_both_named(project, refusal):
    whole = pd.concat([LOG.assign(time=f"1{hour}:00", campaign="spring") for hour in range(2)])
    files = {"events_1.csv": whole, "events_intraday_1.csv": whole[:4].assign(campaign="")}
    said = refusal(project(conversions=(files, {"path": "events_*.csv"})), early=False)
    assert all(name in said for name in files)


def test_files_of_the_same_users_at_other_times_both_count(project, checked):
    files = {f"events_{hour}.csv": LOG.assign(time=f"1{hour}:00") for hour in range(2)}
    assert ipw(checked(project(conversions=(files, {"path": "events_*.csv"})))) == approx(
        {"purchase": 12}
    )


# Codes


def bad_values(rows, column):
    return sorted(rows[column][rows.fault != ""])


@pytest.mark.parametrize("file", ["csv", "parquet"])
def test_codes_are_bad_rows_while_refunds_and_large_orders_pass(project, read, file):
    cells = {
        "items": [1, 2, 3, -1, -9999, 99999, 65535],
        "lead": [1, 1, -(2**31), 2**32 - 1, -99],
        "revenue": [25.5, 40, 9999, -9999, 999, -99, 250_000],
    }
    log = pd.DataFrame(
        [(e, x) for e, xs in cells.items() for x in xs], columns=["event", "conversions"]
    )
    log = log.assign(period=DAY, unit="1"), {"path": f"log.{file}"}
    rows = read(project(conversions=log), "conversions")
    assert bad_values(rows, "y") == [-(2**31), -9999, -99, 65535, 99999, 2**32 - 1]
    assert set(rows.fault[rows.event == "revenue"]) == {""}


def test_a_code_is_found_far_into_a_file(project, read):
    log = pd.DataFrame({"conversions": [1] * 60_000 + [-9999]})
    log = log.assign(period=DAY, unit="1", event="lead"), {"path": "log.csv"}
    assert bad_values(read(project(conversions=log), "conversions"), "y") == [-9999]


def test_a_code_among_the_benchmarks_is_refused_by_its_value(project, refusal):
    said = refusal(project(benchmarks=BACKEND.assign(total=-(2**31))))
    assert "a code for a missing one" in said
    assert "-2147483648" in said


# Orders' lines, and hidden users


@pytest.mark.parametrize(("sample", "entry"), recipes("conversions"), ids=["analytics", "orders"])
def test_the_manuals_recipes_for_a_log(project, checked, sample, entry):
    units = UNITS.assign(unit=["1111.1772470000", "2222.1772470000", "3", "", ""])
    found = checked(project(units, ({entry["path"].replace("*", "0260302"): sample}, entry)))
    assert ipw(found).items() >= {"purchase": approx(4), "purchase value": approx(130)}.items()
    assert " 1 of " in next(note for note in found.summary["notes"] if "hidden units" in note)


def test_the_export_of_orders_serves_as_a_benchmark(project, checked):
    entry = {
        "columns": {"period": "Created at", "total": "Total"},
        "sum_over": ["Name"],
        "constants": {"event": "revenue"},
    }
    log, orders = LOG.assign(event="revenue", conversions=20), recipes("conversions")[1][0]
    found = checked(project(UNITS, log, (orders, entry), time_zone="America/New_York"))
    assert found.totals() == {"revenue": 135}


def test_an_orders_lines_never_count_as_orders(project):
    log = pd.concat([LOG.assign(amount=25), LOG[:1]]), {"columns": {"value": "amount"}}
    with pytest.raises(InputError, match="conversion_id"):
        bsa_spark.check(project(conversions=log))


def test_logged_rows_with_the_id_that_hidden_users_share_are_left_out(project, checked):
    units = UNITS.assign(unit=["1", "2", "3", "opted-out", "opted-out"])
    found = checked(project(units, pd.concat([LOG, LOG[:2].assign(unit="opted-out")])))
    assert ipw(found) == approx({"purchase": 6})
    assert "2 of 5 rows" in found.notes


# Numbers


@pytest.mark.parametrize(
    "text",
    [
        f'date,Spend,purchase\n{DAY},"1,901.5","2,611"\n',
        f"date;Spend;purchase\n{DAY};1.901,5;2.611\n",
    ],
    ids=["point", "comma"],
)
def test_another_column_shows_how_a_file_marks_decimals(project, read, text):
    rows = read(project(benchmarks=(text, {"wide": {"by": "event", "columns": ["purchase"]}})))
    assert (list(rows.value), list(rows.fault)) == ([2611], [""])


def test_an_ambiguous_number_is_refused_by_its_own_column(project, refusal):
    said = refusal(project(benchmarks=f'date,lead,purchase\n{DAY},12,"2,611"\n'))
    assert "column 'purchase'" in said
    assert "`decimal`" in said


# Before the scan

WEEKS = [f"2026-03-{day:02}" for day in (2, 9, 16)]
FORTNIGHT = pd.concat(UNITS.assign(period=f"2026-03-{day:02}") for day in range(2, 17))


@pytest.mark.parametrize(
    ("inputs", "cause"),
    [
        (
            {"units": FORTNIGHT, "benchmarks": pd.concat(BACKEND.assign(period=x) for x in WEEKS)},
            "covers",
        ),
        ({"units": UNITS.assign(segment=list("aabab"))}, "segment"),
        ({"benchmarks": BACKEND.assign(period=NEXT)}, DAY),
        ({"benchmarks": pd.concat([BACKEND, BACKEND])}, "purchase"),
        ({"benchmarks": BACKEND.assign(total="many")}, "'many'"),
    ],
    ids=["weekly", "segment", "another day", "repeat", "no number"],
)
def test_what_the_small_inputs_show_is_refused_before_the_scan(project, refusal, inputs, cause):
    assert cause in refusal(project(**inputs))
