"""Late, restated and stopped benchmarks, through Spark and Delta."""

import numpy as np
import pytest

import bsa_spark
import bsa_spark._run.write
from bsa_spark._store.spark import Store
from logs import DAYS, write_log, write_totals
from support import (
    RESULTS,
    assert_same,
    bsa,
    generate,
    generate_periods,
    stored,
    unpack,
    write_project,
)


def test_a_late_benchmark_is_named_first(tmp_path):
    config = write_log(tmp_path, DAYS[:4])
    write_totals(tmp_path / "bench.csv", dict(zip(DAYS, (1, 1, 0.85, 0.6), strict=False)))
    first = bsa("check", config).out.splitlines()[0]
    assert "newest benchmarks of 'meta' are probably incomplete" in first
    assert "`settles_after`" in first


def test_show_says_that_yesterday_is_provisional(tmp_path):
    unpack("format-4", tmp_path)
    config = write_project(tmp_path, as_of="2026-01-05")
    assert "are provisional" in bsa("show", config, "--period", "yesterday").out


@pytest.mark.slow
def test_a_source_that_stops_leads_the_report(tmp_path):
    config = write_log(tmp_path, DAYS[:6], dead=[f"a{DAYS[5]}"])
    write_totals(tmp_path / "bench1.csv", dict.fromkeys(DAYS[:3], 1), dict.fromkeys("ab", "meta"))
    write_totals(tmp_path / "bench2.csv", dict.fromkeys(DAYS[:6], 1), {"c": "google"})
    bsa("run", config, "--period", f"{DAYS[0]}..{DAYS[2]}")
    said = bsa("run", config, "--period", f"{DAYS[3]}..{DAYS[5]}").out
    assert said.startswith(
        f"The source 'meta' has stopped: it has given no benchmark since {DAYS[3]}"
    )
    last = stored(tmp_path / "out", "verdicts").query("period == @DAYS[5]")
    assert sorted(last[last.verdict == "untested"].advertiser) == list("aabb")
    assert bsa("show", config).out.splitlines()[:2] == said.splitlines()[:2]
    bsa("report", config, "--out", tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.index("has stopped") < page.index("Can I trust")
    assert "Not all: benchmarks have stopped." in page


def test_nights_with_a_restated_export_and_a_death_leave_what_a_backfill_does(
    tmp_path, monkeypatch
):
    """Each export has three days, of which the newest has not come. `a` is dead on the second."""
    late = {"settles_after": 2, "copies": "latest_file", "scale": 1.25}
    dead, folder, gate = [f"a{DAYS[1]}"], tmp_path / "nightly", {"verdicts": "new"}

    def night(at, day=None):
        config = write_log(
            folder,
            [day := day or DAYS[at]],
            dead=dead,
            benchmarks=late,
            gate=gate,
            as_of=DAYS[at + 1],
        )
        shares = {DAYS[at - age]: 1.25 * x for age, x in ((1, 0.8), (2, 1), (3, 1)) if at >= age}
        write_totals(folder / f"bench {DAYS[at + 1]}.csv", shares)
        return bsa_spark.run(config, day)

    assert not night(0).tripped  # nothing has come, and nothing is due
    assert not night(1).tripped
    save = Store.save

    def die_half_way(store, table, *more, **named):
        if table.name == "evalues":
            raise KeyboardInterrupt
        save(store, table, *more, **named)

    monkeypatch.setattr(Store, "save", die_half_way)
    with pytest.raises(KeyboardInterrupt):
        night(2)
    monkeypatch.undo()
    summary = night(2).summary
    assert (summary["refreshed_periods"], summary["provisional_periods"]) == (DAYS[:2], DAYS[1:3])
    [found] = summary["verdicts"]["late"]["events"]
    assert (found["advertiser"], found["period"], found["likely_cause"]) == (
        "a",
        DAYS[1],
        "nothing_seen",
    )
    assert summary["gate"]["tripped"]
    assert night(4, DAYS[2]).summary["provisional_periods"] == []

    config = write_log(tmp_path / "backfill", DAYS[:3], dead=dead, benchmarks={"scale": 1.25})
    write_totals(tmp_path / "backfill" / "bench.csv", dict.fromkeys(DAYS[:3], 1.25))
    for name, rows in bsa_spark.check(config).tables.items():
        if name != "benchmark_figures":
            assert_same(stored(folder / "out", name), rows.toPandas())
    figures = stored(folder / "out", "benchmark_figures").query("advertiser == 'b'")
    figures = figures[figures.period == DAYS[0]].sort_values("exported_on")
    assert figures[["exported_on", "value", "superseded"]].to_numpy().tolist() == [
        [DAYS[2], 1000, True],
        [DAYS[3], 1250, False],
    ]
    assert {*figures.first_day, *figures.last_day} == {DAYS[0]}


def test_a_night_takes_a_late_restatement_and_late_unit_rows(tmp_path):
    """The tables are of format 5, and hold six days. The sixth gains conversions afterwards."""
    days, out = [f"2026-01-0{day}" for day in range(1, 8)], unpack("format-5", tmp_path)
    rows, totals = generate_periods(days)
    before = stored(out, "estimates")
    rows = rows[rows.period >= days[4]].copy()
    rows.loc[(rows.advertiser == "acme") & (rows.event == "Search"), "conversions"] *= (
        0  # as stored
    )
    rows.loc[(rows.period == days[5]) & (rows.event == "Lead"), "conversions"] *= 2
    totals.loc[(totals.period == days[1]) & (totals.event == "Lead"), "total"] -= 3
    settings = {"analysis": {"methods": ["direct"]}, "reread_days": 1}
    summary = bsa_spark.run(write_project(tmp_path, rows, totals, **settings), days[6]).summary
    assert (summary["periods"], summary["events"]) == (days[6:], 10)
    assert summary["refreshed_periods"] == [days[1], *days[4:6]]
    assert any("restated 4 figures that had settled" in note for note in summary["notes"])

    keys = ["period", "advertiser", "event"]
    both = before.merge(stored(out, "estimates"), on=keys, suffixes=("", "_now"))
    factor = np.where((both.period == days[5]) & (both.event == "Lead"), 2, 1)
    assert np.allclose(both.mean_now, factor * both["mean"])
    figures = stored(out, "benchmark_figures").query("not superseded")
    figures = figures.merge(totals, on=[*keys, "source"], validate="1:1")
    assert len(figures) == len(totals)
    assert np.allclose(figures.value, figures.total)


@pytest.mark.slow
def test_a_day_that_was_run_before_it_ended_is_read_again(tmp_path):
    config = write_log(tmp_path, DAYS[:1], dead=[f"a{DAYS[0]}"], as_of=DAYS[0])
    write_totals(tmp_path / "bench.csv", {DAYS[0]: 0.5})
    assert bsa_spark.run(config, "today").summary["provisional_periods"] == DAYS[:1]
    config = write_log(tmp_path, DAYS[:2], as_of=DAYS[2])
    write_totals(tmp_path / "bench.csv", dict.fromkeys(DAYS[:2], 1))
    bsa_spark.run(config, "yesterday")
    assert list(stored(tmp_path / "out", "estimates")["mean"]) == [0.5] * 6


@pytest.mark.slow
def test_a_day_that_the_export_has_lost_stays_provisional(tmp_path):
    config = write_log(tmp_path, DAYS[:1], benchmarks={"settles_after": 1}, as_of=DAYS[1])
    write_totals(tmp_path / "bench.csv", {DAYS[0]: 0.6})
    bsa("run", config)
    for at in (1, 2):
        config = write_log(tmp_path, [DAYS[at]], benchmarks={"settles_after": 1}, as_of=DAYS[5])
        write_totals(tmp_path / "bench.csv", {DAYS[at]: 1})
        summary = bsa_spark.run(config).summary
        assert summary["provisional_periods"] == DAYS[:1]
        assert summary["refreshed_periods"] == DAYS[:1] * (at == 1)
        assert "stay provisional" in summary["notes"][0]
    assert list(stored(tmp_path / "out", "delta_pairs").query("provisional").period) == DAYS[:1] * 3


@pytest.mark.slow
def test_a_refresh_never_undoes_a_correction_that_lands_first(tmp_path, monkeypatch):
    settings = {
        "benchmarks": {"settles_after": 3},
        "as_of": DAYS[2],
        "output": {"path": str(tmp_path / "out")},
    }

    def run(name, day, **more):
        config = write_log(tmp_path / name, [day], **settings, **more)
        write_totals(tmp_path / name / "bench.csv", dict.fromkeys(DAYS[:2], 1))
        return bsa_spark.run(config)

    run("first", DAYS[0], dead=[f"a{DAYS[0]}"])
    write = bsa_spark._run.write.write_run

    def after_the_other(*arguments):
        monkeypatch.undo()
        run("correction", DAYS[0])
        return write(*arguments)

    monkeypatch.setattr(bsa_spark._run.write, "write_run", after_the_other)
    run("second", DAYS[1])
    assert list(stored(tmp_path / "out", "estimates")["mean"]) == [0.5] * 6


@pytest.mark.slow
def test_a_learned_scale_is_stored_and_follows_a_correction(tmp_path):
    names = [f"a{at}" for at in range(20)]

    def run(folder, days, shares):
        config = write_log(tmp_path / folder, days, names, benchmarks={"scale": "learn"})
        write_totals(tmp_path / folder / "bench.csv", shares, dict.fromkeys(names, "meta"))
        return bsa("run", config).out

    run("nightly", DAYS[:2], {DAYS[0]: 1.1, DAYS[1]: 1.21})
    assert "a learned scale of 1.210" in run("nightly", DAYS[:1], {DAYS[0]: 1.21})
    run("backfill", DAYS[:2], dict.fromkeys(DAYS[:2], 1.21))
    for name in RESULTS:
        assert_same(*(stored(tmp_path / each / "out", name) for each in ("nightly", "backfill")))
    pairs = stored(tmp_path / "nightly" / "out", "delta_pairs")
    assert np.allclose(pairs[["scale", "benchmark"]], [1.21, 0.605])


def test_units_with_no_dates_may_come_before_their_benchmark(tmp_path):
    """The export has only the stored days, of which the last is provisional."""
    unpack("format-3", tmp_path)
    totals = generate_periods([f"2026-01-0{day}" for day in range(1, 5)])[1]
    config = write_project(tmp_path, generate()[0], totals, as_of="2026-01-06")
    night = "check", config, "--period", "2026-01-05", "--set"
    assert "inputs are sound" in bsa(*night, "inputs.benchmarks.settles_after=1").out
    assert "has no rows for" in bsa(*night, "inputs.benchmarks.settles_after=0", expect=2).err


def test_an_optional_source_may_lack_a_day_or_a_file(tmp_path):
    config = write_log(tmp_path, DAYS[:2])
    write_totals(tmp_path / "bench.csv", {DAYS[0]: 1})
    assert "`settles_after` or `optional`" in bsa("check", config, expect=2).err
    entries = "[{path: bench.csv, optional: true}, {path: absent.csv, optional: true}]"
    assert "goes on without it" in bsa("check", config, "--set", f"inputs.benchmarks={entries}").out
