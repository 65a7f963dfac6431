"""Refusing amounts in two currencies, which a column, a heading or their signs may show."""

import re
from collections.abc import Sequence

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from bsa_spark._config.inputs import Benchmarks
from bsa_spark._config.periods import ALL
from bsa_spark._errors import InputError, listed
from bsa_spark._inputs import values
from bsa_spark._inputs.table import Number, Table
from bsa_spark._runtime.frames import union
from bsa_udfs import AMOUNT_NAME, KEYS

# The codes that a heading may end in, by the sign that they are written with.
_CODES = {
    "$": "USD CAD AUD NZD MXN SGD HKD TWD ARS CLP COP",
    "€": "EUR",
    "£": "GBP",
    "¥": "JPY CNY",
    "": "CHF SEK NOK DKK PLN CZK HUF BRL INR KRW ZAR AED",
}
_SIGNS = {code: sign for sign, codes in _CODES.items() for code in codes.split()}
_SIGN = f"[{''.join(_CODES)}]"
_IN_HEADING = re.compile(rf"(?i)(?:(?<![a-z])({'|'.join(_SIGNS)})|({_SIGN}))[)\]]?$")
_COUNT_NAME = r"(?i)count$|quantity|qty|items"
CURRENCY_COLUMNS = ("currency", "currency_code", "account_currency")


def currency_column(table: Table) -> list[int]:
    """Find the column of currencies, as a list of one or none."""
    if "currency" in table.spec.columns:
        return [table.positions["currency"]] if table.has("currency") else []
    columns = (at for each in CURRENCY_COLUMNS for at in table.called(each))
    return [at for at in columns if at not in table.positions.values()][:1]


def currency_of(
    table: Table, cell: Number, event: Column, heading: Column | None = None
) -> dict[str, Column]:
    """Make the column `currency` of a table's amounts, if it names any.

    The amount's heading goes first, as in "value_in_usd", then a column of currencies, and then
    the amount's sign. `heading` is for the cells of a wide table.
    """
    found, name = [], F.lit(cell.name) if heading is None else heading
    if any(map(_IN_HEADING.search, [cell.name] if heading is None else table.raw.header)):
        found += [F.upper(F.regexp_extract(name, _IN_HEADING.pattern, group)) for group in (1, 2)]
    # Counts may be added across currencies. Most benchmarks are counts, and a unit's is 0 or 1.
    is_money = name.rlike(AMOUNT_NAME) | event.cast("string").rlike(AMOUNT_NAME)
    if not isinstance(table.spec, Benchmarks):
        is_money |= (cell.value != 1) & ~name.rlike(_COUNT_NAME)
    found += [F.when(is_money, F.upper(table.text(at))) for at in currency_column(table)]
    if _may_have_signs(table, cell.name if heading is None else None):
        found.append(F.regexp_extract(cell.raw.cast("string"), _SIGN, 0))
    named = [F.when(~values.is_empty(each), each) for each in found]
    return {"currency": F.when(cell.value != 0, F.coalesce(*named))} if named else {}


def _may_have_signs(table: Table, heading: str | None) -> bool:
    """Tell whether a column, or else any, is text whose sampled cells have signs or are unknown."""
    columns = table.called(heading) if heading else range(len(table.raw.header))
    texts = (at for at in columns if isinstance(table.types[at], T.StringType))
    return any(re.search(_SIGN, "".join(table.raw.samples.get(at, "$"))) for at in texts)


def _are_alike(one: str, other: str) -> bool:
    return one == other or _SIGNS.get(one) == other or _SIGNS.get(other) == one


def _key(rows: DataFrame, key: str) -> Column:
    text = values.as_text(F.col(key)) if key in rows.columns else F.lit(None)
    return F.coalesce(text, F.lit(ALL)).alias(key)


def require_one_currency(amounts: Sequence[tuple[str, DataFrame]]) -> None:
    """Refuse an event whose amounts are in two currencies, or inputs that are each in another.

    Each input comes as its place and its rows.
    """
    frames = [
        rows.where("currency IS NOT NULL").select(
            *(_key(rows, key) for key in KEYS[1:]), "currency", F.lit(place).alias("place")
        )
        for place, rows in amounts
        if "currency" in rows.columns
    ]
    if not frames:
        return
    keyed = union(frames).groupBy("place", *KEYS[1:])
    events = keyed.agg(F.sort_array(F.collect_set("currency")).alias("own"))
    own = F.struct("place", "own", F.when(F.size("own") > 1, F.col("event")).alias("event"))
    advertisers = events.groupBy("advertiser").agg(F.sort_array(F.collect_set(own)).alias("sides"))
    kinds = advertisers.groupBy("sides").agg(F.min("advertiser")).collect()
    # An input that names no advertiser is of the one that the others name.
    unnamed = [side for sides, advertiser in kinds if advertiser == ALL for side in sides]
    for named, advertiser in kinds:
        whose, sides = f" of advertiser {advertiser!r}" * (advertiser != ALL), [*named, *unnamed]
        for place, names, event in sides:
            if not all(_are_alike(name, other) for name in names for other in names):
                raise InputError(
                    f"{place}: the amounts of {event!r}{whose} are in {listed(names)}, which "
                    "cannot be added. Convert them to one currency, or analyse each apart, with "
                    "`columns: {segment: ITS_COLUMN}` on every input. If they are counts, or have "
                    "been converted, ignore the column with `columns: {currency: null}`."
                )
        for side in sides:
            others = [other for other in sides if other.place != side.place]
            if others and not any(_are_alike(side.own[0], other.own[0]) for other in others):
                raise InputError(
                    f"The amounts{whose} are in {side.own[0]!r} in {side.place}, and in "
                    f"{others[0].own[0]!r} in {others[0].place}. Convert them to one currency. If "
                    "they have been converted, ignore the column with `columns: {currency: null}`."
                )
