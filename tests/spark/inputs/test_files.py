"""Benchmarks and observations, saved as people save them."""

import datetime
import gzip
import json

import openpyxl
import pandas as pd
import pytest

import bsa_spark
from bsa_spark import InputError
from bsa_spark._config.inputs import Benchmarks
from bsa_spark._inputs import formats
from bsa_spark._inputs.benchmarks import benchmark_rows
from bsa_spark._inputs.opened import Context, Input
from support import assert_same, bsa, generate, write_project

CLEAN = "advertiser,event,source,total\nCafé €,Lead,a,1234.5\n007,Lead,a,-3\n007,Search,a,\n"
EXPECTED = {("Café €", "Lead", "a"): 1234.5, ("007", "Lead", "a"): -3, ("007", "Search", "a"): None}
RECORDS = [
    dict(zip(("advertiser", "event", "source", "total"), (*k, v), strict=True))
    for k, v in EXPECTED.items()
]
EUROPEAN = CLEAN.replace(",", ";").replace("1234.5", "1.234,5")

SAVED = {
    "bom.csv": b'\xef\xbb\xbf"advertiser"' + CLEAN.removeprefix("advertiser").encode(),
    "unicode.txt": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "unmarked.csv": CLEAN.encode("utf-16-le"),
    "windows.csv": ("sep=;\n" + EUROPEAN).encode("cp1252"),
    "titled.csv": (
        'Report for advertiser\n"May, 2026",,\n\n'
        + CLEAN.replace("\n0", "\n,,,\n\n0")
        + "Total,,,1231.5\n\nExported today\n"
    ).encode(),
    "header.csv": CLEAN.replace("advertiser,event", " Advertiser , EVENT ")
    .replace("a,\n", "a,<50\n")
    .encode(),
    "twice.csv": CLEAN.replace("\n007,S", "\nadvertiser,event,source,total\n007,S")
    .replace("\n", "\r")
    .encode(),
    "notes.csv": CLEAN.replace("total", "total,note")
    .replace("-3", '-3,"two\nlines, ""quoted"""')
    .encode(),
    "packed.csv.gz": gzip.compress(CLEAN.replace("1234.5", '"1,234.50"').encode()),
    "list.json": json.dumps(RECORDS, indent=1, ensure_ascii=False).encode("utf-16"),
    "envelope.json": json.dumps({"data": RECORDS, "paging": {}}).encode(),
    "lines.jsonl": "\n\n".join(map(json.dumps, RECORDS)).encode("utf-8-sig"),
}


@pytest.fixture
def read(spark, tmp_path):
    """The values that a benchmark entry gives, by their keys."""

    def read(name, content=None, uri=False, **settings):
        if content is not None:
            (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        spec = Benchmarks(path="file://" * uri + str(tmp_path / name), **settings)
        source = Input.open(spark, "benchmarks", spec, Context())
        frame = benchmark_rows(source, spec, dated=True)
        rows = frame.collect()
        if bad := [row.fault.split("\x1f") for row in rows if row.fault]:
            raise InputError(
                f"{source.context.faults._rules[int(bad[0][0])].check.fix} {bad[0][-1]}"
            )
        keys = [key for key in ("period", "advertiser", "event", "source") if key in frame.columns]
        found = {tuple(row[key] for key in keys): row.value for row in rows}
        assert len(found) == len(rows)
        return found

    return read


@pytest.mark.parametrize("name", SAVED)
def test_saved_forms(read, name):
    assert read(name, SAVED[name]) == EXPECTED


@pytest.mark.parametrize("name", ["unicode.txt", "windows.csv", "lines.jsonl"])
def test_files_past_the_drivers_limit_go_through_spark(read, monkeypatch, name):
    monkeypatch.setattr(formats, "DRIVER_LIMIT", 10)
    monkeypatch.setattr(
        "bsa_spark._inputs.formats.delimited._LEAST_HEAD", 50 + 50 * name.endswith("txt")
    )
    assert (
        read(name, SAVED[name].removeprefix(b"\xef\xbb\xbf"), uri=name != "unicode.txt") == EXPECTED
    )


@pytest.mark.parametrize("note", ["", '"two\nlines"'])
def test_empty_cells_may_be_absent_or_spare_but_a_filled_one_may_not_be_spare(read, note):
    ragged = CLEAN.replace("total", "total,note").replace("1234.5", f"1234.5,{note},,")
    assert read("ragged.csv", ragged) == EXPECTED
    with pytest.raises(InputError, match=r"Put quotes around.*late"):
        read("ragged.csv", ragged.replace("-3", '-3,,,"late, too"'))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_large_files_start_may_end_inside_a_character(read, monkeypatch, encoding):
    monkeypatch.setattr(formats, "DRIVER_LIMIT", 10)
    monkeypatch.setattr("bsa_spark._inputs.formats.delimited._LEAST_HEAD", 143)
    text = f"advertiser,event,total\na,e,1\n{'😊' * 40},e,2\n"
    found = read("a.csv", text.encode(encoding), source="s")
    assert found == {("a", "e", "s"): 1, ("😊" * 40, "e", "s"): 2}


def test_a_workbook(read, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["About this export"])
    sheet = book.create_sheet("Data")
    day = datetime.datetime(2026, 3, 4)
    for row in (
        ["Title"],
        [],
        [None, "Period", "Advertiser", "AEM", "Sandbox", "Total", "Event"],
        [None, day, 2019, 1.234, "N/A", 9, "Lead"],
        [None, day, "007", "1.234,5", 7, 9, "Lead"],
    ):
        sheet.append(row)
    book.save(tmp_path / "wide.xlsx")
    assert read("wide.xlsx", wide={"by": "source"}) == {
        ("2026-03-04", "2019", "Lead", "AEM"): 1.234,
        ("2026-03-04", "2019", "Lead", "Sandbox"): None,
        ("2026-03-04", "007", "Lead", "AEM"): 1234.5,
        ("2026-03-04", "007", "Lead", "Sandbox"): 7,
    }
    book.copy_worksheet(sheet)
    book.save(tmp_path / "wide.xlsx")
    with pytest.raises(InputError, match="Set `sheet`"):
        read("wide.xlsx")


def test_a_column_for_each_event(read, tmp_path):
    pd.DataFrame(
        {"advertiser": ["acme", None], "Lead": [1.234, 9], "Search": [None, 9.0]}
    ).to_parquet(tmp_path / "wide.parquet")
    assert read("wide.parquet", source="s", decimal=",") == {
        ("acme", "Lead", "s"): 1.234,
        ("acme", "Search", "s"): None,
    }


INSIGHTS = [
    {
        "account_id": "12345678901234567",
        "date_start": "2026-03-04",
        "actions": [{"action_type": "omni_purchase", "value": "12"}],
        "conversions": [{"action_type": "contact_total", "value": "3.5"}],
    },
    {"account_id": "2", "date_start": "2026-03-04"},
]


@pytest.mark.parametrize("name", ["insights.json", "insights.parquet"])
def test_meta_insights(read, tmp_path, name):
    pd.DataFrame(INSIGHTS).to_parquet(tmp_path / "insights.parquet")
    (tmp_path / "insights.json").write_text(json.dumps({"data": INSIGHTS}))
    key = "2026-03-04", "12345678901234567"
    assert read(name, source="meta") == {
        (*key, "omni_purchase", "meta"): 12,
        (*key, "contact_total", "meta"): 3.5,
    }


def test_a_folder_whose_files_differ(read, tmp_path):
    for day, text in {
        "2026-03-04": CLEAN,
        "5 Mar 2026": "total;source;event;advertiser\n1,5;a;Lead;007\n",
    }.items():
        (folder := tmp_path / "export" / f"period={day}").mkdir(parents=True)
        (folder / "part.csv").write_text(text)
        (folder / "_SUCCESS").touch()
    expected = {("2026-03-04", *key): value for key, value in EXPECTED.items()} | {
        ("2026-03-05", "007", "Lead", "a"): 1.5
    }
    assert read("export") == read("export/*/*.csv", uri=True) == expected


def test_folder_names_keep_their_zeros(read, tmp_path):
    pd.DataFrame(RECORDS[1:]).to_parquet(tmp_path / "export", partition_cols=["advertiser"])
    assert (
        read("export")
        == read("export/*/*.parquet")
        == {k: v for k, v in EXPECTED.items() if k[0] == "007"}
    )


@pytest.mark.parametrize(
    ("text", "fix", "setting", "expected"),
    [
        (
            'advertiser,event,total\na,e,"1,234"\n',
            "`decimal`",
            {"decimal": "."},
            {("a", "e", "s"): 1234},
        ),
        (
            "advertiser;event;total\na;e;1.234\n",
            "`decimal`",
            {"decimal": ","},
            {("a", "e", "s"): 1234},
        ),
        (
            "period,advertiser,event,total\n03/04/2026,a,e,1\n",
            "`date_order`",
            {"date_order": "dmy"},
            {("2026-04-03", "a", "e", "s"): 1},
        ),
        (
            "advertiser,event,total\nМагазин,e,1\n".encode("cp1251"),
            "`encoding`",
            {"encoding": "cp1251"},
            {("Магазин", "e", "s"): 1},
        ),
        (
            "advertiser,event,total\n東京商店,e,1\n".encode("cp932"),
            "`encoding`",
            {"encoding": "cp932"},
            {("東京商店", "e", "s"): 1},
        ),
    ],
)
def test_what_is_ambiguous_names_its_setting(read, text, fix, setting, expected):
    with pytest.raises(InputError, match=fix):
        read("file.csv", text, source="s")
    assert read("file.csv", source="s", **setting) == expected


def test_other_cells_settle_what_one_cannot(read):
    text = 'period,advertiser,event,total\n03/04/2026,a,e,"1,234"\n03/25/2026,a,e,2.5\n'
    assert read("file.csv", text, source="s") == {
        ("2026-03-04", "a", "e", "s"): 1234,
        ("2026-03-25", "a", "e", "s"): 2.5,
    }


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("split.csv", CLEAN.replace("1234.5", "1,234.5"), "Put quotes around"),
        ("open.csv", CLEAN.replace("007,L", '"007,L'), "quote on line 3 is never closed"),
        ("open.txt", CLEAN.replace("007,L", '"007,L').encode("utf-16"), "never closed"),
        ("rounded.csv", CLEAN.replace("007", "1.23457E+16"), "Export the column as text"),
        ("two.csv", CLEAN.replace("total", "total,total"), "2 columns called 'total'"),
        ("empty.csv", "\n", "has no rows"),
        ("broken.json", '[{"a": 1},\n{', "line 2, is not JSON"),
        ("fake.xlsx", CLEAN, "not an xlsx workbook"),
        ("fake.parquet", CLEAN, "not readable as parquet"),
        ("old.xls", CLEAN, "cannot tell the format"),
        ("absent.csv", None, "there is no file"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 14 else "",
)
def test_broken_files(read, name, content, message):
    with pytest.raises(InputError, match=message):
        read(name, content)


def test_a_huge_workbook_is_refused_unread(read, tmp_path):
    with open(tmp_path / "huge.xlsx", "wb") as file:
        file.truncate(2 * formats.DRIVER_LIMIT)
    with pytest.raises(
        InputError, match="is 100 MB, and the driver reads only plain xlsx of up to 50 MB"
    ):
        read("huge.xlsx")


def test_messy_observations_and_exports_give_the_clean_result(tmp_path, checked, frame):
    clean, benchmarks = generate()
    rows = clean.assign(
        observed=clean.observed.map({True: "Yes", False: "NO"}), period="31 Jan 2026"
    )
    rows["propensity"] = [f"{100 * p:.2f}%".replace(".", ",") for p in rows.propensity]
    (tmp_path / "rows").mkdir()
    rows[:700].rename(columns=str.title).to_csv(
        tmp_path / "rows/1.csv", sep=";", decimal=",", index=False, encoding="utf-16"
    )
    rows[700:][rows.columns[::-1]].to_csv(
        tmp_path / "rows/2.csv", na_rep="NA", encoding="utf-8-sig"
    )
    a, b = (benchmarks[benchmarks.source == name] for name in "ab")
    wide = a.pivot(index="advertiser", columns="event", values="total").rename(columns=str.upper)
    wide.loc["Total"] = wide.sum()
    wide.to_excel(tmp_path / "a.xlsx", startrow=2)
    insights = [
        {
            "account_id": advertiser,
            "actions": [
                {
                    "action_type": prefix + row.event.lower().replace(" ", "_"),
                    "value": str(row.total * share),
                }
                for row in group.itertuples()
                for prefix, share in (("omni_", 1), ("offsite_conversion.fb_pixel_", 0.5))
            ],
        }
        for advertiser, group in b.groupby("advertiser")
    ]
    (tmp_path / "b.json").write_text(json.dumps({"data": insights}))
    entries = [
        {"path": "a.xlsx", "source": "a", "noise": {"sd": 3}},
        {
            "path": "b.json",
            "source": "b",
            "noise": {"laplace": {"epsilon": 2**0.5, "sensitivity": 3}},
        },
    ]
    config = write_project(
        tmp_path, inputs={"observations": {"path": "rows"}, "benchmarks": entries}
    )
    error = bsa("run", config, expect=2).err
    assert "several spellings of an event" in error
    assert "prefer" in error
    found = checked(config, "events.prefer=omni_")
    expected = bsa_spark.ipw_estimates(frame(clean.assign(period="2026-01-31"))).toPandas()
    assert_same(found.estimates.drop(columns="sketch"), expected.drop(columns="sketch"))
    keys = ["advertiser", "event", "source"]
    assert found.totals(keys) == benchmarks.set_index(keys).total.to_dict()
    assert list(found.pairs.noise) == pytest.approx([3] * len(benchmarks))


def test_a_source_in_other_letters_is_the_same_source(frame):
    rows, benchmarks = generate()
    again = benchmarks[:1].assign(source="A")
    with pytest.raises(InputError, match="more than one row from one source"):
        bsa_spark.analyze(frame(rows), frame(pd.concat([benchmarks, again])))


def test_an_advertiser_may_be_called_total(frame):
    rows, benchmarks = generate(advertisers=["Total"])
    subtotal = benchmarks[:1].assign(event="Total")
    pairs = bsa_spark.delta_pairs(
        bsa_spark.ipw_estimates(frame(rows)), frame(pd.concat([benchmarks, subtotal]))
    )
    assert pairs.where("advertiser = 'Total' and delta is not null").count() == pairs.count() == 10
