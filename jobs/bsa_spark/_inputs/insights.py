"""Rows of Meta's Insights API, whose conversions stand in lists of actions."""

import re
from collections.abc import Sequence

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from bsa_spark._config.inputs import Benchmarks
from bsa_spark._errors import InputError, did_you_mean, listed
from bsa_spark._inputs.faults import Check
from bsa_spark._inputs.layouts import LongTable
from bsa_spark._inputs.opened import Input
from bsa_spark._inputs.table import Table
from bsa_spark._inputs.values import plain_number
from bsa_spark._runtime.frames import union

_COUNTS, _VALUES = ("actions", "conversions"), ("action_values", "conversion_values")
# Both patterns serve Spark too.
_WINDOW = r"^(\d+d_.*|dda|inline|skan_.*|incrementality.*)$"
_BREAKDOWN = (
    r"^(action_(?!type$).*|conversion_destination|matched_persona_.*|signal_source_bucket"
    r"|standard_event_content_type)$"
)


def arrays(table: Table, spec: Benchmarks) -> dict[str, int]:
    """The columns that hold lists of `{action_type, value}`."""
    if spec.arrays:
        return {name: table.require_column(name, "arrays") for name in spec.arrays}
    if spec.wide or table.has("event"):
        return {}
    return {
        name: at
        for name in (*_COUNTS, *_VALUES)
        if (at := table.find(name)) is not None
        and (
            isinstance(table.types[at], T.ArrayType)
            or any(cell.lstrip().startswith("[") for cell in table.raw.samples.get(at, ()))
        )
    }


def _text(table: Table, at: int) -> Column:
    cell = F.col(f"c{at}")
    return F.to_json(cell) if isinstance(table.types[at], T.ArrayType) else cell.cast("string")


def _actions(text: Column) -> Column:
    # Parsing may keep half of a broken list, so a list with no end is not parsed.
    return F.from_json(F.when(F.rtrim(text).endswith("]"), text), "array<map<string, string>>")


def _figure(windows: Sequence[str], actions: Column) -> Column:
    """Meta leaves out a window whose figure is 0. A row with no window at all says nothing."""
    cells = [F.try_element_at("action", F.lit(window)) for window in windows or ["value"]]
    if list(windows) in ([], ["value"]):
        return cells[0]
    asked = F.exists(actions, lambda a: F.exists(F.map_keys(a), lambda key: key.rlike(_WINDOW)))
    first, *more = (F.coalesce(cell, F.when(asked, "0")) for cell in cells)
    if not more:
        return first
    total = plain_number(first) + plain_number(more[0])
    spelled = F.when(total.isNotNull(), F.format_string("%.15e", total))
    return F.coalesce(spelled, F.concat(first, F.lit(" + "), *more))


def from_arrays(table: Table, frame: DataFrame, spec: Benchmarks) -> LongTable:
    """Beside counts, a list of values serves the event "… value". Alone it serves the event."""
    found, lists, checks = arrays(table, spec), [], []
    cause, fix = (
        "it is not a list of {action_type, value}",
        "Export the rows as the API gives them.",
    )
    for name, at in found.items():
        actions = _actions(text := _text(table, at))
        bad = (F.trim(text) != "") & actions.isNull()
        checks.append(Check(bad, table.raw.header[at], cause, fix, text, fatal=True))
        lists.append(F.struct(F.lit(name).alias("list"), actions.alias("actions")))
    broken = F.coalesce(*(F.when(check.bad, True) for check in checks), F.lit(False))
    frame = frame.select("*", F.inline(F.array(*lists)))
    frame = frame.select("*", F.explode_outer("actions").alias("action"))
    frame = frame.where(F.col("action").isNotNull() | (broken & (F.col("list") == min(found))))
    frame = frame.withColumn("figure", _figure(spec.attribution_window, F.col("actions")))
    alone = spec.arrays and not set(spec.arrays) & set(_COUNTS)
    ending = F.when(F.col("list").isin([] if alone else list(_VALUES)), " value").otherwise("")
    event = F.concat(F.try_element_at("action", F.lit("action_type")), ending)
    breakdown = F.map_filter("action", lambda key, _: key.rlike(_BREAKDOWN))
    # The API writes a point for decimals and never groups, whatever saved its rows.
    value = table.text_number(
        f"{table.raw.header[min(found.values())]}.value", F.col("figure"), {"."}
    )
    parts = {
        **{name: F.when(F.col("list") == name, name) for name in found},
        "breakdown": F.when(
            F.size(breakdown) > 0, F.to_json(F.array_sort(F.map_entries(breakdown)))
        ),
    }
    return LongTable(frame, value, True, {"event": event}, checks=tuple(checks), parts=parts)


def note_window(entry: Input, spec: Benchmarks) -> None:
    """Say which figure is taken, where there is a choice. One that is asked for must be there."""
    keys = [
        table.raw.frame.select(F.explode(_actions(_text(table, at))).alias("action"))
        for table in entry.tables
        for at in arrays(table, spec).values()
    ]
    if not keys and spec.attribution_window:
        raise InputError(
            f"{entry.place} has no lists of actions, so attribution_window can have no effect. "
            "Remove it, and choose the window when you export."
        )
    if not keys:
        return
    rows = union(keys).select(F.explode(F.map_keys("action"))).distinct().collect()
    windows = sorted(key for (key,) in rows if re.match(_WINDOW, key))
    for wanted in set(spec.attribution_window) - {"value", *windows}:
        raise InputError(
            f"{entry.place} has no figures for the attribution_window {wanted!r}. It has "
            f"{listed(['value', *windows])}.{did_you_mean(wanted, windows)} Ask the API for it "
            "with action_attribution_windows."
        )
    if spec.attribution_window:
        taken = " plus ".join(spec.attribution_window)
        entry.context.notes.append(f"{entry.name}: took the attribution window {taken}.")
    elif windows:
        entry.context.notes.append(
            f"{entry.name}: took each action's `value`, which follows the ad set's attribution "
            f"setting. To take one of {', '.join(windows)}, set `attribution_window`."
        )
