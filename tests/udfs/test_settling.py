"""Benchmarks that are late, restated, scaled, silent on zeros, or that stop."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import passes
from bsa_core._kernels import month
from bsa_spark._reporting import wording
from bsa_spark._studies.month import DAYS, day_sums, export
from bsa_udfs import PeriodFit
from support import assert_same, generate, generate_periods

WEEK = {"windows": (1, 7), "methods": ["direct"], "gate": {"verdicts": "new"}}
LATE = {"settles_after": 3, "scale": "learn"}


@pytest.fixture(scope="module")
def drawn():
    return month.draw_month(np.random.default_rng(0), 60)


def night(drawn, at, earlier, days=None, declared=LATE):
    """The run after the day `at`, of that day or of these."""
    sums = pd.concat([day_sums(drawn, day) for day in days or [at]])
    settings = {"benchmarks": declared, "as_of": DAYS[at + 1], **WEEK}
    return passes.Run(sums, export(drawn, at), earlier, **settings)


def said(run):
    return wording.caveats(run.findings)


@pytest.fixture(scope="module")
def nights(drawn):
    runs = [None]
    for at in range(7):
        runs.append(night(drawn, at, runs[-1]))
    return runs[1:]


def test_once_all_has_settled_the_nights_leave_what_a_backfill_does(drawn, nights):
    nightly, backfill = night(drawn, 12, nights[-1], [6]), night(drawn, 12, None, range(7))
    assert nightly.timeline.refreshed == DAYS[4:6]
    for name in ("unit_sums", "estimates", "delta_pairs", "verdicts", "fleet", "evalues"):
        assert_same(getattr(nightly, name), getattr(backfill, name))
    assert nightly.incidents == backfill.incidents
    assert not nightly.delta_pairs.provisional.any()


def test_a_provisional_benchmark_is_in_no_window_and_gives_no_evalue(nights):
    rows = nights[-1].verdicts
    day, week = (rows[(rows.period == DAYS[6]) & (rows.window == days)] for days in (1, 7))
    assert all("provisional" in flags for flags in day["flags"])
    assert set(day.verdict) == {"undecided"}
    assert set(week.days) == {4}
    assert set(nights[0].verdicts.bias_lower.dropna()) == {-1}  # its range has no top yet
    evalues = nights[-1].evalues.dropna(subset="evalue")
    assert set(evalues.period) == set(DAYS[:4])  # the days that have settled
    assert "is not known" in said(nights[0])[0]


def test_dead_tracking_is_flagged_on_its_first_night_and_trips_the_gate_once(drawn, nights):
    largest = np.argmax(drawn.truth[7, :, -1])
    reasons, run = [], nights[-1]
    for at in (7, 8):
        sums = day_sums(drawn, at)
        dead = (sums.advertiser == f"a{largest:04}") & (sums.event == "e4")
        sums.loc[dead, sums.filter(regex="y|nonzero|slot").columns] = 0.0
        run = passes.Run(sums, export(drawn, at), run, benchmarks=LATE, as_of=DAYS[at + 1], **WEEK)
        [row] = run.findings["worst"]
        assert (row["likely_cause"], row["since"]) == ("nothing_seen", DAYS[7])
        reasons += run.reasons
    assert reasons == ["1 event newly too low or too high."]


def test_the_scale_is_learned_for_each_name_and_survives_storing():
    """A tenth of the advertisers count thrice, and the rarest event has a scale of its own."""
    drawn = month.draw_month(np.random.default_rng(1), 400)
    sums = pd.concat(day_sums(drawn, d) for d in range(7))
    totals = export(drawn, 12)
    totals["total"] *= np.where(totals.event == "e0", 1.4, 1)
    totals["total"] *= np.where(totals.advertiser < "a0040", 3, 1)
    run = passes.Run(sums, totals, benchmarks={"scale": "learn"}, **WEEK)
    fit = run.fits[DAYS[6]]
    assert fit.scale_of("e0", "a") == approx(1.4 * month.SCALE, rel=0.06)
    assert [fit.scale_of(f"e{at}", "a") for at in (2, 3, 4)] == approx([month.SCALE] * 3, rel=0.025)
    assert "learned scale of 1.1" in wording.source_notes(run.findings["sources"])[0]
    pairs = run.delta_pairs.query("period == @DAYS[6] and event == 'e0'")
    assert set(pairs.scale) == {fit.scale_of("e0", "a")}
    assert PeriodFit.from_json(fit.to_json()).to_json() == fit.to_json()


def test_late_figures_flag_nothing_once_they_are_declared():
    rows, totals = generate_periods(DAYS[:4], advertisers=["acme", "zenith"], units=2_000)
    rows, totals = (side[side.advertiser == "acme"] for side in (rows, totals))
    totals = totals.assign(
        total=totals.total * totals.period.map({DAYS[2]: 0.85, DAYS[3]: 0.6}).fillna(1)
    )
    settings = {"gate": {"verdicts": True}, "as_of": DAYS[4], "windows": (1, 28)}
    assert passes.run(rows, totals, **settings).reasons
    run = passes.run(rows, totals, benchmarks={"settles_after": 2}, **settings)
    assert run.reasons == []
    assert [day for day in DAYS[:4] if run.fits[day].is_provisional] == DAYS[2:4]


def test_without_the_settings_the_summary_names_them(drawn):
    [late, *_] = said(night(drawn, 6, None, range(7), declared={}))
    assert "probably incomplete" in late
    assert "`settles_after`" in late
    run = night(drawn, 12, None, range(7), declared={})
    [gap] = run.findings["sources"]["shared_gaps"]
    assert gap["ratio_lower"] < month.SCALE < gap["ratio_upper"] < 1.2
    assert ["`scale`" in line for line in said(run)] == [True]


def test_chance_in_a_small_fleet_is_not_taken_for_a_late_benchmark():
    """The third day's IPW is high by chance, and that of the first two low."""
    assert said(passes.run(*generate_periods(DAYS[:3]), windows=(1, 7))) == []


def test_a_given_scale_equals_dividing_the_export():
    rows, totals = generate_periods(DAYS[:3])
    larger = totals.assign(total=1.25 * totals.total, noise_sd=1.25 * totals.noise_sd, scale=1.25)
    plain, scaled = (passes.run(rows, each, windows=(1, 3)) for each in (totals, larger))
    assert_same(scaled.verdicts, plain.verdicts)
    assert_same(
        scaled.evalues.query("method == 'direct'"), plain.evalues.query("method == 'direct'")
    )
    given = [run.delta_pairs.benchmark.sum() for run in (scaled, plain)]
    assert given[0] == approx(1.25 * given[1])


def pairs_of(benchmarks, **plan):
    rows = passes.Pairing(passes.scanned(generate()[0]), benchmarks, **plan).delta_pairs
    return {(r.advertiser, r.event): round(r.benchmark * 120, 6) for r in rows.itertuples()}


def test_an_omitted_figure_is_zero_only_where_the_source_delivered_and_knows_the_event():
    rows = pd.DataFrame({"advertiser": "acme", "event": ["Lead", "Search"], "total": [7, np.nan]})
    rows = rows.assign(omits_zeros=True, is_nothing=rows.total.isna())
    found = pairs_of(rows, zero_events={"benchmarks": {"Lead", "Search", "Purchase"}})
    assert found == {("acme", "Lead"): 7, ("acme", "Search"): 0, ("acme", "Purchase"): 0}


def test_no_floor_is_learned_from_a_source_that_omits_zeros(drawn):
    sums, totals = day_sums(drawn, 0), export(drawn, 9).query("total > 8")
    floors = [
        {traits.floor for traits in run.fits[DAYS[0]].sources.values()}
        for omits in (False, True)
        for run in [passes.Run(sums, totals.assign(omits_zeros=omits), **WEEK)]
    ]
    assert (min(floors[0]) > 8, floors[1]) == (True, set())


@pytest.mark.parametrize(("whole", "expected"), [(True, 5), (False, 5 + 20)])
def test_copies_are_never_added(whole, expected):
    """The later export has restated one campaign, and lacks the other."""
    rows = pd.DataFrame({"part": ["x", "y", "x"], "copy": [0.0, 0, 1], "total": [3, 20, 5]})
    rows = rows.assign(advertiser="acme", event="Lead", level="campaign", is_whole_copy=whole)
    assert pairs_of(rows) == {("acme", "Lead"): expected}


@pytest.mark.parametrize("windows", [(1,), (1, 7), (7,)])
def test_an_advertiser_whose_benchmarks_stop_stays_untested(windows):
    """From the third day zenith has no benchmark, and on the fifth no unit rows either."""
    rows, totals = generate_periods(DAYS[:6], units=2_000)
    is_gone = (totals.advertiser == "zenith") & totals.period.between(DAYS[2], DAYS[4])
    rows, totals = rows[(rows.advertiser != "zenith") | (rows.period != DAYS[4])], totals[~is_gone]

    def run(days, earlier):
        sides = (side[side.period.isin(days)] for side in (rows, totals))
        return passes.run(*sides, earlier=earlier, windows=windows, methods=["direct"])

    runs = [None]
    for day in DAYS[:6]:
        runs.append(run([day], runs[-1]))
    assert [each.findings["stopped"]["count"] for each in runs[1:]] == [0, 0, 1, 1, 1, 0]
    [pool] = runs[5].findings["stopped"]["pools"]
    assert pool == {"advertiser": "zenith", "segment": "all", "since": DAYS[2], "events": 5}
    theirs = runs[-1].verdicts.query("advertiser == 'zenith' and @DAYS[2] <= period <= @DAYS[4]")
    assert list(theirs.verdict) == ["untested"] * 15 * len(windows)
    assert_same(runs[-1].verdicts, run(DAYS[:6], None).verdicts)
    assert_same(runs[-1].verdicts, run(DAYS[:2], run(DAYS[2:6], None)).verdicts)


def test_a_late_source_has_stopped_only_once_a_day_is_overdue(drawn):
    run, found = None, []
    for at in range(6):
        totals = export(drawn, at).query("period < @DAYS[2]")
        settings = {"benchmarks": {"settles_after": 2}, "as_of": DAYS[at + 1], **WEEK}
        run = passes.Run(day_sums(drawn, at), totals, run, **settings)
        found.append((bool(run.findings["sources"]["stopped"]), "tested" in "".join(run.reasons)))
    assert found == [(False, False)] * 4 + [(True, True)] * 2
    assert said(run)[0].startswith(
        f"The source 'a' has stopped: it has given no benchmark since {DAYS[2]}"
    )
    assert set(run.verdicts.query("period == @DAYS[5]").verdict) == {"untested"}
