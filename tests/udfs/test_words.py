"""What a person reads of places, of amounts and of one advertiser. None of it needs Spark."""

import csv
import io
import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pytest import approx

import series
from bsa_spark._cli import export, rows
from bsa_spark._cli.summary import print_findings, print_incidents
from bsa_spark._reporting import incidents, wording
from bsa_spark._reporting.findings import findings, incident_groups
from bsa_spark._reporting.page import events, gap
from bsa_spark._reporting.stored import summarise
from bsa_spark._store import LocalStore
from bsa_spark._studies.levels import DAYS, inputs
from bsa_udfs import SUMMARISED, NewsScope, tables
from passes import TABLES

INCIDENT = dict.fromkeys(tables.INCIDENTS.names) | {
    **{"incident_id": "x-1", "advertiser": "all", "segment": "all", "events": ["purchase"]},
    **{"kind": "drop", "direction": "too_low", "began": "2026-11-09", "factor": 0.7},
    **{"bias": -0.3, "bias_lower": -0.4, "bias_upper": -0.2, "at_stake": 120.0, "is_amount": False},
}
SAFARI = {"extent": "located", "located_in": "browser=Safari", "located_share": 1.0}
SURGE = {"kind": "surge", "direction": "too_high", "factor": 1.3}


def test_an_incident_of_one_shop_reads_whole():
    both = {"events": ["purchase", "revenue"], "amount_at_stake": 7500.0, "located_factor": 0.0}
    assert incidents.describe(INCIDENT | SAFARI | both).line == (
        "Drop in purchase, revenue since 2026-11-09. Where browser is Safari, the rate fell to 0. "
        "Elsewhere it is as usual. IPW is off by -30.0% (-40.0%, -20.0%), with 120 conversions and "
        "7,500 in value at stake."
    )


@pytest.mark.parametrize(
    ("changes", "place", "cause"),
    [
        (SAFARI | {"located_factor": 0.002}, "fell to under 1% of the usual", "probably stopped"),
        (SAFARI | {"located_factor": 0.5}, "fell to 50% of the usual", "fails for some"),
        (SAFARI | SURGE | {"located_factor": 2.0}, "rose to 2.0 times", "twice for those"),
        (SAFARI | SURGE | {"factor": 2.0, "located_factor": 9.0}, "9.0 times", "More is recorded"),
        (SAFARI | {"located_factor": 0.0, "located_in": "a=b=c"}, "Where a=b=c,", "stopped"),
        ({"extent": "everywhere"}, "It is everywhere", "Less is recorded"),
        ({"extent": "unclear"}, "too early to tell", "Less is recorded"),
        ({"extent": "unclear", "ended": "2026-11-10"}, "is not known", "It is over"),
    ],
)
def test_the_place_and_its_advice(changes, place, cause):
    said = incidents.describe(INCIDENT | changes)
    assert place in said.place
    assert cause in said.cause


def test_the_others_are_not_called_usual_where_they_moved_too():
    said = incidents.describe(INCIDENT | SAFARI | {"located_factor": 0.3, "located_share": 0.6})
    assert "60% of the change" in said.place
    assert "usual" not in said.line
    assert "second cause" in said.check


@pytest.mark.parametrize(
    ("is_amount", "names", "ending"),
    [
        (True, ["basket"], ", with 120 in value at stake."),
        (None, ["Revenue"], ", with 120 in value at stake."),
        (None, ["purchase"], ", with 120 conversions at stake."),
        (None, ["purchase", "Revenue"], "-20.0%)."),
    ],
)
def test_a_stake_has_its_unit(is_amount, names, ending):
    row = INCIDENT | {"is_amount": is_amount, "events": names}
    assert incidents.describe(row).line.endswith(ending)


def listed(*each):
    groups = ({"group": group, "count": 1} for group in ("open", "opened"))
    return incident_groups([row | group for group in groups for row in each])


def test_a_place_stays_text(capsys):
    row = INCIDENT | SAFARI | {"located_in": "@here\x1b[0m=`<!all>\nx", "located_factor": 0.0}
    assert "Where `＠here [0m` is `ˋ‹!all› x`," in incidents.message("d", listed(row), [])
    print_incidents(listed(row))
    assert r"Where @here\x1b[0m is `<!all>\nx," in capsys.readouterr().out
    export.print_csv(tables.INCIDENTS.names, [row | {"usual_ratios": [0.9, 1.0]}])
    [found] = csv.DictReader(io.StringIO(capsys.readouterr().out))
    assert (found["located_in"], found["usual_ratios"]) == (f"'{row['located_in']}", "0.9 1.0")


def test_neither_kind_crowds_the_other_out_of_a_list(capsys):
    each = [
        INCIDENT | {"advertiser": f"{name}{at}", "at_stake": size * at, "is_amount": size > 1}
        for name, size in (("amount", 1e6), ("count", 1.0))
        for at in range(1, 21)
    ]
    print_incidents(listed(*each), most_open=2)
    said = capsys.readouterr().out
    assert re.findall(r"- (\w+):", said) == ["count20", "count19", "amount20", "amount19"]
    assert "and 36 more" in said


def shop(names, advertisers=1):
    """Run ten days of about 20,000 a day in each event. The last records half from day 7 on."""
    recorded = np.ones((10, advertisers, len(names)))
    recorded[7:, :, -1] = 0.5
    renamed = {f"e{at}": name for at, name in enumerate(names)} | {series.name(0): "all"}
    sums, totals = inputs(series.generate(recorded, size=20_000))
    return series.run(sums.replace(renamed), totals.replace(renamed).assign(noise_sd=1.0))


def printed(run, capsys):
    print_findings(run.findings, True)
    return capsys.readouterr().out


@pytest.fixture(scope="module")
def mixed():
    return shop(["purchase", "revenue"])


def test_one_advertiser_hears_of_no_other_and_its_events_are_counted_once(mixed, capsys):
    said = printed(mixed, capsys)
    assert not re.search(r"(?i)fleet|pool|advertiser|\ball\b", said)
    assert "Verdicts on 2 events over 10 days, 1 day at a time" in said
    assert re.search(r"By conversions: \d+% sound, 0% off", said)
    assert mixed.findings["shares_by_unit"]["value"]["too_low"] == approx(0.3, abs=0.03)


def test_amounts_alone_are_never_called_conversions(capsys):
    assert "conversion" not in printed(shop(["revenue"]), capsys)


def test_a_fleets_events_are_counted_once_too():
    found = shop(["purchase", "lead"], advertisers=3).findings
    assert wording.count_line(found, [found]).startswith("Verdicts on 6 events over 10 days")
    assert "Nothing was pooled" in wording.pooling_notes(found)[0]


def test_rows_of_an_older_format_go_by_their_names(mixed, tmp_path):
    store, stored = LocalStore(str(tmp_path)), {}
    for name in SUMMARISED:
        table = mixed.table(TABLES[name])
        if "is_amount" in table.column_names:
            nulls = pa.nulls(len(table), pa.bool_())
            table = table.drop(["is_amount"]).append_column("is_amount", nulls)
        stored[name] = store.engine.query(table)
    summaries = summarise(store, stored, DAYS[:10], DAYS[8], None, 15, 1, NewsScope(DAYS[9]))
    found = findings(summaries, mixed.fits, DAYS[9], mixed.settings.rules, [])
    assert list(found["shares_by_unit"]) == ["conversions", "value"]
    assert found["shares"]["too_low"] == 0
    assert [row["is_amount"] for row in found["worst"]] == [True] * 3


def test_the_page_adds_and_ranks_no_amount_with_a_count(tmp_path):
    day = {"period": "d", "window": 1, "ipw_total": 1.0, "best_total": 1.0}
    sums = [
        day | {"event": name, "benchmark_total": size, "bias": b, "bias_lower": b, "bias_upper": b}
        for name, size, b in (("purchase", 100, -0.2), ("revenue", 1e6, 0.5))
    ]
    assert gap.gap_of(sums).whole["bias"] == approx(-0.2)
    assert gap.gap_of(sums[1:]).whole["bias"] == approx(0.5)

    stakes = [("a", 5.0, False), ("a", 1e6, True), ("b", 9.0, False), ("c", 1e7, True)]
    shown = pd.DataFrame(stakes, columns=["advertiser", "stake", "is_amount"]).assign(conversions=1)
    query = LocalStore(str(tmp_path)).engine.query
    none = query(pa.Table.from_pylist([INCIDENT | {"ended": "d"}]))
    ranked = events.ranked(query(pa.Table.from_pandas(shown)), none, 9)
    assert [row["advertiser"] for row in ranked] == ["b", "a", "c"]


def test_totals_show_units_cut_months_and_what_has_no_benchmark(capsys):
    total = {"advertiser": "all", "segment": "all", "days": 2, "ipw_total": 50.0, "os\x1b": "iOS"}
    total |= {"best_total": 60.0, "best_total_lower": 55.0, "best_total_upper": 65.0}
    given = [
        total | {"month": "2026-01", "event": "cart", "is_amount": False},
        total | {"month": "2026-02", "event": "basket", "is_amount": True},
    ]
    days = [str(day.date()) for day in pd.date_range("2026-01-30", "2026-02-28")]
    rows.print_totals(given, [False, True], days, "month", "os\x1b")
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    assert lines[1].startswith(r"month event os\x1b measure days")
    assert lines[3:5] == [
        "2026-01 (2 of 31 days) cart iOS conversions 2 50 60 (55 to 65) no benchmark",
        "2026-02 basket iOS value 2 50 60 (55 to 65)",
    ]
