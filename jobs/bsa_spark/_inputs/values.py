"""Spark expressions that read cells as numbers, truths, keys and dates. What fails is null."""

from functools import reduce
from operator import or_

from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql import types as T

from bsa_spark._text import dates, names, numbers

_PADDING = " \t\r\n\u00a0\u202f\u200b\ufeff"
_TRUE = "true t yes y 1 1.0 1,0 1.00 wahr ja vrai oui sí verdadero"
_FALSE = "false f no n 0 0.0 0,0 0.00 falsch nein faux non falso"
_NO_ID = (
    *("(not set)", "undefined", "nan", "-", "--", "unknown", "anonymous", "0", "-1"),
    *("00000000-0000-0000-0000-000000000000", "0" * 32),
)
# A group of an id's digits, and the mark after it. A single point could as well be a fraction's.
_GROUP = r"(^[1-9]\d{0,2}(?=(?:[, '’\u202f\u2009]\d{3})+$|(?:\.\d{3}){2,}$)|\G(?!^)\d{3})\D"
# Under ANSI mode a cast fails on what it cannot read, so a pattern goes before each. Java's `$`
# also matches before a Unicode line break, which a cast does not skip.
_END = r"\s*\z"
DATE_TYPES = (T.DateType, T.TimestampType, T.TimestampNTZType)
_EXACT_BELOW: dict[T.DataType, int] = {T.DoubleType(): 2**53, T.FloatType(): 2**24}


def trimmed(text: Column) -> Column:
    return F.btrim(text, F.lit(_PADDING))


def as_text(cell: Column) -> Column:
    """Cast a cell to trimmed text, which is "" where it is null."""
    return F.coalesce(trimmed(cell.cast("string")), F.lit(""))


def is_empty(text: Column) -> Column:
    return text.isNull() | F.lower(trimmed(text)).isin(*numbers.EMPTY)


def is_no_id(text: Column) -> Column:
    """Tell whether a clean id is empty, or is what exports write in place of one."""
    return text.isNull() | F.lower(text).isin(*numbers.EMPTY, *_NO_ID)


def is_suppressed(text: Column) -> Column:
    """Tell whether a cell is empty, or hides its number as `<50` does."""
    return is_empty(text) | trimmed(text).rlike(numbers.SUPPRESSED)


def bound(text: Column) -> Column:
    """Read the 50 of `<50`, and null for any other cell."""
    text = trimmed(text)
    whole = F.translate(F.regexp_extract(text, numbers.WHOLE_BOUND, 1), ".,", "")
    other = F.translate(F.regexp_extract(text, numbers.OTHER_BOUND, 1), ",", ".")
    found = F.coalesce(F.nullif(whole, F.lit("")), F.nullif(other, F.lit("")))
    return F.when(text.startswith("<") | text.startswith("≤"), found.cast("double"))


def _undecorated(text: Column) -> Column:
    signed = F.regexp_replace(F.translate(text, "−\r", "-"), numbers.NEGATIVE, "-$1")
    return F.regexp_replace(signed, numbers.DECORATION, "")


def is_ambiguous(text: Column, marks: str) -> Column:
    """Tell whether the number's one separator is among `marks`, and could be of either kind."""
    return _undecorated(text).rlike(numbers.AMBIGUOUS % marks) if marks else F.lit(False)


def number(text: Column, decimal: str, unresolved: str) -> Column:
    """Parse a number, as `numbers.parse` does in Python.

    `decimal` is the decimal mark where either could be. A number such as 1,234 is null if its one
    separator is among the `unresolved`.
    """
    bare = _undecorated(text)
    readable = F.when(is_ambiguous(text, unresolved), None)
    for mark in (decimal, numbers.other_mark(decimal)):
        respelled = F.translate(bare, mark + numbers.other_mark(mark), ".")
        readable = readable.when(bare.rlike(numbers.pattern(mark) + _END), respelled)
    value = readable.cast("double") / F.when(text.contains("%"), 100).otherwise(1)
    # Most cells are plain, and skip the rest.
    plain = r"^-?\d+(\.\d*)?$" if decimal == "." and "." not in unresolved else r"^-?\d+$"
    return F.when(text.rlike(plain + _END), text.cast("double")).otherwise(value)


def plain_number(text: Column) -> Column:
    """Parse a number as programs write it."""
    return F.when(text.rlike(r"^\s*[+-]?" + numbers.plain(".") + _END), text.cast("double"))


def truth(value: Column) -> Column:
    word = F.lower(trimmed(value.cast("string")))
    return F.when(word.isin(_TRUE.split()), True).when(word.isin(_FALSE.split()), False)


def key(value: Column, kind: T.DataType) -> Column:
    """Clean an id as text. `2019.0` is `2019`, and leading zeros and long ids stay whole."""
    if isinstance(kind, T.IntegralType):
        return value.cast("string")
    if kind in _EXACT_BELOW:
        whole = F.when(F.abs(value) < 2.0**63, value.cast("bigint"))
        text = F.when(whole == value, whole.cast("string")).otherwise(value.cast("string"))
        return F.when(~F.isnan(value), text)
    raw = value.cast("string")
    text = F.replace(trimmed(raw), F.lit("\u00a0"), F.lit(" "))
    # In text, `1.000` may be a thousand, so it is left as it is.
    zeros = "0+" if isinstance(kind, T.DecimalType) else "(0|00|0{4,})"
    # One pattern does both, since Java compiles only short code.
    bare = F.regexp_replace(text, rf"{_GROUP}|^(-?\d+)[.,]{zeros}$", "$1$2")
    # Most ids need none of that, which these tests show without decoding a character.
    unmarked = (raw >= ":") | ~reduce(or_, map(raw.contains, ".,' ’\u202f\u2009"))
    is_padded = ~raw.between("!", "~") | reduce(
        or_, map(raw.endswith, _PADDING.replace("\u00a0", ""))
    )
    plain = ~is_padded & unmarked & ~raw.contains("\u00a0")
    return F.when(plain, raw).when(trimmed(raw) != "", bare)


def is_blank(value: Column, kind: T.DataType) -> Column:
    """Tell, more cheaply than `key` can, whether that would be null."""
    if not isinstance(kind, T.StringType):
        return key(value, kind).isNull()
    return value.isNull() | (~value.between("!", "~") & (trimmed(value) == ""))


def lost_digits(value: Column, kind: T.DataType) -> Column:
    """Tell whether an id has been through floating point, and may now stand for several."""
    if kind in _EXACT_BELOW:
        return F.abs(value) >= _EXACT_BELOW[kind]
    if isinstance(kind, T.StringType):
        return value.contains("+") & value.rlike(r"^\s*\d([.,]\d+)?[eE]\+\d+\s*$")
    return F.lit(False)


def folded(event: Column) -> Column:
    """Fold a name as `names.fold` does in Python."""
    return F.translate(F.lower(event), names.FILLERS, "")


def _iso_date(text: Column) -> Column:
    """Spell a date as ISO text, or null for a day that the calendar lacks."""
    return F.try_to_timestamp(text).cast("date").cast("string")


def _date_by_pattern(text: Column, pattern: str, roles: str) -> Column:
    """Read text that matches the pattern, whose groups have these roles, as an ISO date."""
    group = {role: f"${at}" for at, role in enumerate(roles, 1)}
    spelled = F.regexp_replace(text, f"{pattern}(?s:.*)", "{y}-{m}-{d}".format(**group))
    if dates.names_month(pattern):
        start = F.lower(F.substring(F.regexp_extract(text, pattern, roles.index("m") + 1), 1, 3))
        month = F.call_function("array_position", F.lit(dates.MONTHS), start).cast("string")
        spelled = F.regexp_replace(spelled, F.lit("[A-Za-z]+"), month)
    return _iso_date(F.regexp_replace(spelled, r"^(?=\d\d-)", "20"))


def period(value: Column, kind: T.DataType, order: str | None) -> Column:
    """Clean a period: to an ISO date where the value is a date, and otherwise to its label.

    It is null where it looks like a date but has no reading, or two.
    """
    if isinstance(kind, DATE_TYPES):
        return value.cast("date").cast("string")
    text = key(value, kind)
    result = F.when(text.rlike(r"^\d{4}-\d\d-\d\d$"), _iso_date(text))
    raw = text if isinstance(kind, T.FractionalType) else trimmed(value.cast("string"))
    serial = F.when(
        raw.rlike(dates.SERIAL), F.left(F.translate(raw, ", ", ""), F.lit(5)).cast("int")
    )
    is_serial = serial.between(dates.SERIALS[0], dates.SERIALS[-1])
    result = result.when(is_serial, F.date_add(F.lit(dates.SERIAL_EPOCH), serial).cast("string"))
    readings: dict[str, list[Column]] = {}
    for pattern, roles in dates.patterns(order):
        readings.setdefault(pattern, []).append(_date_by_pattern(raw, pattern, roles))
    for pattern, found in readings.items():
        is_unambiguous = F.least(*found) == F.greatest(*found) if found[1:] else F.lit(True)
        result = result.when(raw.rlike(pattern), F.when(is_unambiguous, F.coalesce(*found)))
    return result.otherwise(text)
