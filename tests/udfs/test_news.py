"""What a run reports: on a retry, when an acknowledgement expires, and when nothing is tested."""

import json
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from bsa_spark._reporting import incidents
from bsa_spark._reporting.findings import incident_groups
from bsa_spark._reporting.stored import summarise
from bsa_spark._store import LocalStore
from bsa_spark._studies.levels import DAYS, inputs
from bsa_udfs import SUMMARISED, NewsScope, reported_in
from passes import TABLES
from series import generate, name, on_morning, run

GATE = {"gate": {"incidents": True}}
OPENED = "1 incident opened or worsened, and not acknowledged."
EXPIRED = "The acknowledgement of 1 open incident has expired."


def with_fault(factors, advertisers=2, faulty=1):
    """Give the inputs of advertisers of which the first few record these shares, day by day."""
    recorded = np.ones((len(factors), advertisers, 1))
    recorded[:, :faulty, 0] = np.c_[factors]
    sums, export = inputs(generate(recorded))
    return sums, export.assign(noise_sd=0.0)


def night(sides, first, last, earlier=None, **settings):
    sums, export = sides
    return run(sums[sums.period.between(DAYS[first], DAYS[last])], export, earlier, **settings)


def news(groups):
    found = groups["news"].items()
    return [(kind, row["advertiser"]) for kind, group in found for row in group["incidents"]]


def shown(last, folder):
    """Give the incidents that `bsa show` finds in the tables that a run has left."""
    store, day = LocalStore(str(folder)), last.timeline.last_period
    stored = {table: store.engine.query(last.table(TABLES[table])) for table in SUMMARISED}
    scope = NewsScope(day, DAYS[0], reported_in(last.archive.news(day)))
    return incident_groups(
        summarise(store, stored, [day], None, None, 15, 2, scope)["incident_lists"]
    )


@pytest.fixture(scope="module")
def surge():
    """Run the night on which a surge's first day settles, and so opens on a refreshed day."""
    sides = with_fault([1] * 8 + [3] * 4)
    before = night(sides, 0, 9, **GATE, **on_morning(10))
    first = night(sides, 10, 10, before, **GATE, **on_morning(11))
    assert (before.incidents, first.reasons) == ([], [OPENED])
    assert [row["period"] for row in first.incidents if row["state"] == "opened"] == [DAYS[8]]
    return sides, first


@pytest.mark.parametrize("first_day", [10, 7], ids=["one day", "the last days again"])
def test_each_retry_reports_an_incident_that_opened_on_a_refreshed_day(surge, first_day, tmp_path):
    sides, retry = surge
    for _ in range(2):
        retry = night(sides, first_day, 10, retry, **GATE, **on_morning(11))
        assert retry.reasons == [OPENED]
        assert news(retry.findings["incidents"]) == [("opened", name(0))]
    said = incidents.message(DAYS[10], shown(retry, tmp_path), [])
    assert f"*Opened*\n\n- `{name(0)}`: surge in" in said
    later = night(sides, first_day + 1, 11, retry, **GATE, **on_morning(12))
    assert (later.reasons, news(later.findings["incidents"])) == ([], [])


def test_a_retry_heeds_an_acknowledgement_that_was_added_meanwhile(surge):
    known = [{"advertiser": name(0), "until": DAYS[20]}]
    retry = night(surge[0], 10, 10, surge[1], **GATE, **on_morning(11), acknowledged=known)
    assert (retry.reasons, news(retry.findings["incidents"])) == ([], [("opened", name(0))])


def test_the_record_of_the_news_holds_only_ids_and_the_gate(surge):
    _, first = surge
    ids = {
        "opened": [first.incidents[0]["incident_id"]],
        "worsened": [],
        "expired": [],
        "closed": [],
    }
    assert json.loads(json.dumps(first.archive.news(DAYS[10]))) == {**ids, "tripped": True}


@pytest.mark.parametrize(("record", "reasons"), [("whole rows", [OPENED]), (None, [])])
def test_the_news_of_earlier_formats_is_read(surge, record, reasons):
    sides, first = surge
    groups = first.findings["incidents"]["news"]
    record = record and {kind: groups[kind] for kind in ("opened", "worsened", "closed")}
    earlier = SimpleNamespace(archive=replace(first.archive, reported={DAYS[10]: record}))
    assert night(sides, 10, 10, earlier, **GATE, **on_morning(11)).reasons == reasons


def test_a_retry_counts_more_incidents_than_a_summary_lists():
    sides = with_fault([1] * 5 + [0] * 2, advertisers=18, faulty=17)
    retry = night(sides, 6, 6, night(sides, 0, 6, **GATE), **GATE)
    assert retry.reasons == ["17 incidents opened or worsened, and not acknowledged."]


def test_a_retry_drops_the_news_of_an_incident_that_a_correction_has_removed():
    first = night(with_fault([1] * 5 + [0] * 2), 0, 6, **GATE)
    retry = night(with_fault([1] * 7), 5, 6, first, **GATE)
    assert (first.reasons, retry.reasons, news(retry.findings["incidents"])) == ([OPENED], [], [])


def test_a_second_worsening_is_news_though_the_first_is_judged_again():
    sides = with_fault([1] * 7 + [0.6] * 4 + [0.3] * 4 + [0])
    before = night(sides, 0, 14, **GATE)
    assert ("worsened", name(0)) in news(before.findings["incidents"])
    last = night(sides, 10, 15, before, **GATE)
    assert (last.reasons, news(last.findings["incidents"])) == ([OPENED], [("worsened", name(0))])


def test_a_fault_that_takes_the_id_of_one_that_was_corrected_is_news():
    before = night(with_fault([1] * 5 + [0, 1, 1]), 0, 7, **GATE)
    last = night(with_fault([1] * 8 + [0]), 5, 8, before, **GATE)
    assert last.incidents[0]["incident_id"] == before.incidents[0]["incident_id"]
    assert last.reasons == [OPENED]


@pytest.mark.parametrize("advertisers", [2, 22], ids=["an advertiser's", "the fleet's"])
def test_an_acknowledgement_that_expires_trips_the_gate_once(advertisers, tmp_path):
    sides = with_fault([1] * 5 + [0] * 5, advertisers, 1 if advertisers == 2 else advertisers)
    known = [{"event": sides[0].event.iloc[0], "until": DAYS[7]}]
    runs = [night(sides, 0, 6, **GATE, acknowledged=known, as_of=DAYS[7])]
    for first, last in ((7, 7), (8, 8), (6, 8), (8, 8), (7, 9)):  # the night 8 has two retries
        settings = {**GATE, "acknowledged": known, "as_of": DAYS[last + 1]}
        runs.append(night(sides, first, last, runs[-1], **settings))
    assert [each.reasons for each in runs] == [[], [], *[[EXPIRED]] * 3, []]
    groups = shown(runs[4], tmp_path)
    assert "In this run 1 acknowledgement expired." in incidents.headline(groups)
    assert "acknowledgement has expired*\n\n- " in incidents.message(DAYS[8], groups, [])


@pytest.mark.parametrize(
    ("factors", "until"), [([0] * 3, 20), ([0, 0, 1], 6)], ids=["renewed", "closed"]
)
def test_an_acknowledgement_that_is_renewed_or_needless_trips_nothing(factors, until):
    sides = with_fault([1] * 5 + factors)
    old, new = ([{"advertiser": name(0), "until": DAYS[day]}] for day in (6, until))
    before = night(sides, 0, 6, **GATE, acknowledged=old, as_of=DAYS[6])
    assert night(sides, 7, 7, before, **GATE, acknowledged=new, as_of=DAYS[8]).reasons == []


@pytest.mark.parametrize("gate", [None, {"evalue_lower": 2}, {"incidents": False}])
def test_a_run_that_tests_nothing_trips_whatever_the_gate(gate):
    sums, export = with_fault([1])
    [reason] = run(sums, export.assign(total=np.nan), gate=gate).reasons
    assert reason.startswith("No event could be tested.")
    summary = run(sums, export, gate=gate).summary
    assert summary["gate"] is None if gate is None else not summary["gate"]["tripped"]


def test_a_run_need_test_nothing_until_a_day_is_overdue_and_then_so_must_its_retry():
    sums, export = with_fault([1] * 3)
    runs = [None]
    for day in (0, 1, 2, 2):
        runs.append(night((sums, export[:0]), day, day, runs[-1], **on_morning(day + 1)))
    assert [bool(each.summary["gate"]) for each in runs[1:]] == [False, False, True, True]
