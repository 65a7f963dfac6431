import csv
import datetime
import io
import json

import pytest
from babel import Locale
from hypothesis import given
from hypothesis import strategies as st

from bsa_spark import InputError
from bsa_spark._cli import export
from bsa_spark._inputs.platforms.meta import EVENTS, standard_event
from bsa_spark._stages.align.events import EventNames
from bsa_spark._text import dates, numbers
from bsa_spark._text.encoding import decode

LANGUAGES = "de fr es pt sv is ru el ja zh ko th ar pl tr vi"


@pytest.mark.parametrize("event", EVENTS)
def test_metas_spellings(event):
    name = event.lower().replace(" ", "_")
    spellings = [
        prefix + name
        for prefix in ("offsite_conversion.fb_pixel_", "app_custom_event.fb_mobile_", "omni_")
    ]
    spellings += [name + suffix for suffix in ("_total", "_website", "_mobile_app")]
    assert {standard_event(spelling) for spelling in spellings} == {event}


def test_benchmark_names_find_the_units_events():
    names = EventNames(
        {
            "ViewContent": 5,
            "view_content": 1,
            "Checkout": 2,
            "lead_website": 1,
            "lead_mobile_app": 1,
        },
        {"checkout": "Initiate Checkout"},
    )
    theirs = {
        "app_custom_event.fb_mobile_content_view": "ViewContent",
        "omni_initiated_checkout": "Initiate Checkout",
        "LEAD WEBSITE": "lead_website",
        "omni_lead": "Lead",  # either of two, so neither
        "link_click": "link_click",
    }
    assert {name: match.event for name, match in names.of_benchmarks(theirs, []).items()} == theirs
    assert names.of_units["view_content"].event == "ViewContent"


def test_prefer_takes_names_prefixes_and_suffixes():
    spellings = ["purchase_total", "purchase", "omni_purchase", "purchase_website"]
    matches = EventNames({}, {}).of_benchmarks(spellings, ["_total", "purchase", "omni_"])
    assert [matches[name].rank for name in spellings] == [0, 1, 2, 3]


@given(st.integers(-(10**12), 10**12), st.sampled_from([",.", ".,", " ,", "'."]))
def test_grouped_numbers_read_back(cents, marks):
    text = f"{cents / 100:,.2f}".translate(str.maketrans(",.", marks))
    assert numbers.marks_shown([text]) == {marks[1]}
    assert numbers.parse(text, ".", ".,") == cents / 100


@given(
    st.floats(allow_nan=False, allow_infinity=False)
    | st.integers(1000, 9999).map(lambda n: n / 1000)
)
def test_a_stored_number_is_safe_from_any_convention(value):
    assert numbers.parse(numbers.Native(repr(value)), ",", "") == value


@given(
    st.dates(datetime.date(2000, 1, 1), datetime.date(2099, 1, 1)),
    st.sampled_from(["%Y/%m/%d", "%d/%m/%y", "%d.%m.%Y", "%B %d, %Y", "%Y%m%d"]),
)
def test_dates_read_back(day, form):
    assert dates.readings(day.strftime(form), "dmy") == {day}


def test_a_file_that_mixes_encodings_is_refused():
    with pytest.raises(InputError, match="line 2 is not UTF-8"):
        decode("Café\n".encode() + "Café\n".encode("cp1252"), "file")


@pytest.mark.parametrize("language", LANGUAGES.split())
def test_a_short_file_reads_back_in_each_encoding(language):
    western = ["cp1252"] * (language in ("de", "fr", "es", "pt", "sv", "is"))
    names = [name for name in Locale(language).territories.values() if not name.isascii()]
    for name in names[:12]:
        text = f"advertiser;event;total\n{name} – X™;Lead;12 €\n"
        for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", *western):
            assert decode(text.encode(encoding), "file")[0] == text


@pytest.mark.parametrize(
    ("data", "given", "said"),
    [
        ("advertiser,event\nМагазин,e\n".encode("cp1251"), None, "line 2 is not UTF-8.*`encoding`"),
        ("advertiser,event\n東京商店,e\n".encode("cp932"), None, "line 2 is not UTF-8.*`encoding`"),
        (
            "advertiser,event\n東京商店,ev\n".encode("cp932"),
            None,
            "line 2 is not UTF-8.*`encoding`",
        ),
        ("a\nb\nCafé\n".encode("cp1252"), "utf-8", "line 3 is not utf-8"),
        (b"PAR1\x15\x04\0\0\0\0\x15\x10PAR1", None, "is not text"),
    ],
    ids=range(5),
)
def test_text_is_refused_rather_than_garbled(data, given, said):
    with pytest.raises(InputError, match=said):
        decode(data, "file", given)


@pytest.mark.parametrize("marked", ["utf-8-sig", "utf-16", "utf-32"])
def test_a_byte_order_mark_wins_over_the_inputs_encoding(marked):
    text = "advertiser,event\nМагазин,e\n"
    assert decode(text.encode(marked), "file", "cp1251")[0] == text
    assert decode(text.encode("cp1251"), "file", "cp1251") == (text, "cp1251")
    assert decode(b"advertiser,event\n", "file", "cp1251")[1] == "cp1251"


def test_exports_are_inert_and_valid(capsys):
    names = ["=1+1", "+1", "-1", "@x", " =1", "\t1", "a;=1"]
    export.print_csv(["name", "x"], [{"name": name, "x": -1.5} for name in names])
    text = capsys.readouterr().out
    assert list(csv.reader(io.StringIO(text)))[1:] == [
        *(["'" + n, "-1.5"] for n in names[:-1]),
        ["a;=1", "-1.5"],
    ]
    assert '"a;=1"' in text
    export.print_json([{"x": float("inf")}, {"x": None}])
    assert json.loads(capsys.readouterr().out) == [{"x": 1.7976931348623157e308}, {"x": None}]
