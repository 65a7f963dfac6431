"""The settings for late benchmarks, and days that are named from today."""

from datetime import date, datetime, timedelta, timezone

import pytest

from bsa_spark import InputError
from bsa_spark._config.file import load
from bsa_spark._config.periods import Periods, today_in
from bsa_spark._inputs import Context
from bsa_spark._inputs.formats.latest import oldest_first
from bsa_spark._runtime.storage import File


def settings(benchmarks=(), **more):
    inputs = {"observations": {"path": "o"}, "benchmarks": {"path": "b", **dict(benchmarks)}}
    return load({"inputs": inputs, "output": {"path": "out"}, **more})


def test_days_are_named_from_as_of_or_from_today_in_the_zone():
    today = settings(as_of="1 March 2026").today
    assert Periods.parse(["Yesterday", "today"], today).named == ("2026-02-28", "2026-03-01")
    assert Periods.parse("2 days ago..yesterday", today).ranged == ("2026-02-27", "2026-02-28")
    assert today_in("+14:00") - today_in("-10:00") == timedelta(1)
    assert (
        today_in("Pacific/Kiritimati") == (datetime.now(timezone.utc) + timedelta(hours=14)).date()
    )


def test_a_day_is_provisional_only_where_a_setting_asks():
    def waiting(given):
        context = Context(today=date(2026, 11, 5), settles_after=given.settling(given.benchmarks))
        return [day for day in range(1, 7) if context.is_waiting(f"2026-11-0{day}")]

    assert waiting(settings()) == []
    assert waiting(settings(as_of="2026-11-05")) == [5, 6]
    assert waiting(settings({"settles_after": "2 days"})) == [3, 4, 5, 6]


@pytest.mark.parametrize(
    ("given", "said"),
    [
        ({"scale": 0}, "must be learn, or a number above 0"),
        ({"scale": "auto"}, "must be learn"),
        ({"settles_after": -1}, "settles_after: must be greater"),
        ({"settles_after": 10**9}, "settles_after: must be less"),
        ({"copies": "newest"}, "must be latest_file"),
        ({"omits_zeros": True, "suppressed_below": 5}, "contradict"),
    ],
)
def test_wrong_settings_are_refused(given, said):
    with pytest.raises(InputError, match=said):
        settings(given)


@pytest.mark.parametrize(
    "names",
    [
        ["a.csv", "a (2).csv", "a (10).csv"],
        ["x_31-12-2025.csv", "x_02-01-2026.csv", "x_01-02-2026.csv"],
        ["Nov-1-2026-Nov-9-2026.csv", "Nov-2-2026-Nov-10-2026.csv", "Dec-1-2026-Dec-2-2026.csv"],
        ["day=2026-09-30/z.csv", "day=2026-10-01/a.csv"],
        ["m20261109.csv", "m20261110.csv"],
    ],
)
def test_files_are_ordered_by_their_names(names):
    files = [File(f"/in/2020-01-01/{name}", 1) for name in names]
    assert list(oldest_first(files[::-1], None)) == files


def test_names_that_give_no_order_are_refused():
    for names, said in ((["01-02-2026.csv"], "two ways"), (["part-0.csv"], "parts of larger")):
        with pytest.raises(InputError, match=said):
            oldest_first([File(f"/in/{name}", 1) for name in names], None)
