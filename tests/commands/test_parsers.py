"""The parsers of grids, numbers, dates and titles: the clean result or an InputError, and soon."""

import contextlib
import csv
import io
import signal
from datetime import date, timedelta

import pytest
from babel.dates import format_date, format_interval
from hypothesis import given, settings
from hypothesis import strategies as st

from bsa_spark import InputError
from bsa_spark._text import dates, grid, headings, numbers, quoting
from bsa_spark._text.titles import dates_in, read_title

HEADER = ["advertiser", "event", "total"]
KNOWN = dict.fromkeys(HEADER, 1)
DAYS = st.dates(date(2015, 1, 1), date(2045, 1, 1))
LOCALES = "en en_GB de fr es pt it nl pl ru uk tr sv da nb fi hu ro el id vi ja zh ko"
NAMES = st.text('ab é,;"\\\n#-', max_size=6).map("n{}.".format)
BODIES = st.lists(st.tuples(NAMES, NAMES, st.integers(0, 10**6).map(str)).map(list), min_size=1)
PIECES = [*'0123456789 ,.;-/:()"\\\n\r\t\0#%$<–ſ٣²', "2026", "Mar", "total", "event", "to", "März"]
JUNK = st.lists(st.sampled_from(PIECES), max_size=60).map("".join) | st.text(max_size=60)
MANY = settings(max_examples=200)


@contextlib.contextmanager
def within(seconds):
    """A guard against a parser that never ends. It counts the processor's time, not the clock's."""

    def stop(*_):
        raise TimeoutError

    before = signal.signal(signal.SIGVTALRM, stop)
    signal.setitimer(signal.ITIMER_VIRTUAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, before)


def tables(text):
    delimiter = grid.find_delimiter(text, KNOWN)
    if quoting.escape_shown(text, delimiter) == quoting.BACKSLASH:
        text = quoting.with_doubled_quotes(text, delimiter)
    quoting.has_line_breaks(text, delimiter, True, "file")
    return grid.split(text, KNOWN, "file", delimiter)


def parse_in_every_way(text):
    with contextlib.suppress(InputError):
        for table in tables(text):
            assert table.header
    value = numbers.parse(text, ",", ".")
    assert value is None or isinstance(value, float)
    assert numbers.marks_shown([text]) <= set(".,")
    assert len(dates.readings(text)) <= 2
    assert all(map(dates.readings, dates_in(text)))
    assert all(map(dates.readings, read_title([text.split(";")]).days or ()))


@MANY
@given(JUNK)
def test_any_text_is_read_or_refused(text):
    with within(20):
        parse_in_every_way(text)


@pytest.mark.parametrize("piece", ["1", " ", '"', '\\"', "1,", "(", "\n", "a,b\n\n", "1-", "a\n"])
def test_long_runs_of_one_thing_end_soon(piece):
    with within(20):
        parse_in_every_way("total,event\n" + piece * 50_000 + "x")
        parse_in_every_way(piece * 50_000 + "x")


@MANY
@given(
    BODIES,
    st.sampled_from(",;\t|"),
    st.sampled_from(["\n", "\r\n"]),
    st.sampled_from([[], [["Report"], []], [["# a"], ["Day", "Users"], ["0", "5"], []]]),
    st.sampled_from([[], [["Total: Account", "", "9"]], [[], ["Country", "Users"], ["DE", "3"]]]),
    st.booleans(),
)
def test_a_dressed_table_gives_its_rows(body, delimiter, ending, above, below, has_gaps):
    rows = [*above, HEADER, *(x for row in body for x in [row, *[[]] * has_gaps]), *below]
    csv.writer(stream := io.StringIO(), delimiter=delimiter, lineterminator=ending).writerows(rows)
    [table] = tables(stream.getvalue())
    assert (table.header, table.body) == (HEADER, body)


def test_one_table_of_several_is_taken_by_its_columns():
    text = (
        "# a\nday,users\n0,5\n\n# b\nevent,total\nLead,7\n\n# c\nevent,users\nLead,3\n\n# d\nx,y\n"
    )
    [table] = tables(text)
    assert (table.above[-1], table.body, len(table.other_headers)) == (["# b"], [["Lead", "7"]], 3)
    [table] = tables("advertiser,event,total\na,x,1\n\nb,y,\n\nc,z,n/a\nd,w,2\n")
    assert len(table.body) == 4


@MANY
@given(BODIES)
def test_sparks_escapes_give_the_rows(body):
    def cell(text):
        escaped = text.replace("\\", "\\\\").replace('"', '\\"')
        return f'"{escaped}"' if set(text) & set(',"\n') else text

    body = [['55" TV', "Lead", "1"], *body]
    [table] = tables("\n".join(",".join(map(cell, row)) for row in [HEADER, *body]))
    assert table.body == body


@MANY
@given(
    st.integers(-(10**11), 10**11),
    st.sampled_from([",.", ".,", "\u202f,", "’.", " ."]),
    st.sampled_from(["{}", " {} ", "{} €", "${}"]),
)
def test_a_dressed_number_gives_its_value(cents, marks, form):
    text = form.format(f"{cents / 100:,.2f}".translate(str.maketrans(",.", marks)))
    assert numbers.parse(text, ".", ".,") == cents / 100


@given(DAYS, st.sampled_from(["{}", "{}.0", "{},75", "{:,}"]))
def test_a_serial_number_gives_its_day(day, form):
    serial = 46083 + (day - date(2026, 3, 2)).days
    assert dates.readings(form.format(serial)) == {day}


@MANY
@given(
    DAYS, st.integers(0, 40), st.sampled_from(LOCALES.split()), st.sampled_from(["long", "medium"])
)
def test_a_title_in_any_language_gives_its_days(first, length, locale, style):
    last = first + timedelta(length)
    line = " - ".join(format_date(day, style, locale) for day in (first, last))
    title = read_title([["Report"], [line], ["Generated on 1 January 2046"]])
    assert [mention.words for mention in title.mentions] == [line]
    if title.days or style == "long":
        assert first in dates.readings(title.days[0])
        assert last in dates.readings(title.days[1])


@MANY
@given(DAYS, st.integers(1, 40), st.sampled_from(LOCALES.split()))
def test_a_shortened_range_is_read_or_quoted(first, length, locale):
    last = first + timedelta(length)
    title = read_title([[format_interval(first, last, "yMMMd", locale=locale)]])
    assert title.mentions
    if title.days or locale == "en":
        assert first in dates.readings(title.days[0])
        assert last in dates.readings(title.days[1])


@pytest.mark.parametrize(
    "rows",
    [
        [["# Data de início: 20260302"], ["# Data de término: 20260308"]],
        [["# 20260302-20260308"]],
        [["Report Time: 2026/3/2", "2026/3/8"], ["Last Completed Available Day: 2026/3/9"]],
        [["Report Start: March 2, 2026, 12:00 AM"], ["Report End: March 8, 2026, 11:59 PM"]],
        [["Acme (123-456-7890), 2.–8. März 2026"]],
        [["Start date", "46083"], ["End date", "46089"]],
    ],
)
def test_the_platforms_layouts_of_titles(rows):
    assert list(map(dates.readings, read_title(rows).days)) == [{date(2026, 3, d)} for d in (2, 8)]


@pytest.mark.parametrize("line", ["2026年3月2日～8日", "2026. 3. 2. ~ 8.", "2 ile 8 Mart 2026"])
def test_one_end_of_a_range_is_not_taken_for_a_single_day(line):
    assert read_title([[line]]).days is None


@pytest.mark.parametrize("line", ["All time", "March 2026", "Last 7 days"])
def test_a_title_with_no_days_to_use_is_quoted(line):
    title = read_title([["Campaign report"], [line]])
    assert (title.days, [tuple(mention) for mention in title.mentions]) == (None, [(line, ())])


@pytest.mark.parametrize(
    "pair",
    [
        ("Campaign", "Campaign ID"),
        ("campaign.name", "campaign.id"),
        ("Kampagne", "Kampagnen-ID"),
        ("Nome da campanha", "ID da campanha"),
        ("Site (CM360)", "Site ID (CM360)"),
    ],
)
def test_a_name_finds_its_id(pair):
    header = ["Ad ID", *pair]
    assert [headings.id_column(name, header) for name in header] == [None, 2, None]
