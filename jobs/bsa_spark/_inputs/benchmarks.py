"""Benchmarks in any layout, as one row for each event and source."""

import re
from collections.abc import Callable
from pathlib import PurePosixPath
from typing import Any, cast

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from bsa_spark._config.inputs import Benchmarks, Noise, SourceNoise
from bsa_spark._errors import InputError
from bsa_spark._inputs import times, values
from bsa_spark._inputs.aggregates import without_totals
from bsa_spark._inputs.codes import with_codes_bad
from bsa_spark._inputs.contradictions import contradictions
from bsa_spark._inputs.currencies import currency_column, currency_of
from bsa_spark._inputs.days import bind_days, unused_days
from bsa_spark._inputs.faults import Check
from bsa_spark._inputs.formats import latest
from bsa_spark._inputs.layouts import Export, Layout, LongTable, find_layout
from bsa_spark._inputs.opened import Input
from bsa_spark._inputs.partial_days import is_on, partial_days
from bsa_spark._inputs.platforms import export_of, meta
from bsa_spark._inputs.table import Number, Table
from bsa_spark._text.names import fold
from bsa_udfs import KEYS

_NOTED_ROLES = ("advertiser", "period", "event", "total")


def _declared_noise(noise: Noise | None, trait: Callable[[SourceNoise], Any], kind: str) -> Column:
    """Look up a trait of each row's noise in the settings. Its source's own entry comes first."""
    found = F.lit(noise and trait(noise)).cast(kind)
    for name, of_source in noise.sources.items() if noise else ():
        if (declared := trait(of_source)) is not None:
            found = F.when(values.folded(F.col("source")) == fold(name), declared).otherwise(found)
    return found


def _is_gaussian(noise: SourceNoise) -> bool | None:
    return noise.distribution == "gaussian" if noise.distribution or noise.laplace else None


def _require_one_noise(table: Table, noise: Noise | None) -> None:
    declared = noise and any(n.deviation is not None for n in (noise, *noise.sources.values()))
    if declared and table.has("noise_sd"):
        raise InputError(
            f"{table.place} has a column for noise_sd, so `noise` can have no effect. Remove it, "
            "or ignore the column with `columns: {noise_sd: null}`."
        )


def _suppression_bound(spec: Benchmarks, value: Number) -> Column:
    """Give the figure under which the source hides values: the setting, or the 50 of `<50`."""
    if spec.suppressed_below is not None:
        return F.lit(spec.suppressed_below)
    return F.when(value.value.isNull(), values.bound(value.raw.cast("string")))


def _is_blank_or_dash(value: Number) -> Column:
    return value.empty | values.trimmed(value.raw.cast("string")).isin("-", "--", "–", "—")


def _omits_zeros(spec: Benchmarks, export: Export | None) -> bool:
    """Tell whether an absent row means 0, by the settings or else by the platform."""
    if spec.omits_zeros is not None:
        return spec.omits_zeros
    return bool(export and export.omits_zeros and not spec.suppressed_below)


def _advertiser_name(table: Table) -> Column:
    if "advertiser_name" not in table.positions:
        return F.lit(None).cast("string")
    return F.nullif(values.trimmed(table.key("advertiser_name").cast("string")), F.lit(""))


def _recency(table: Table, spec: Benchmarks) -> tuple[Column, Column, list[Check]]:
    """Give each row a number that is largest for the latest of its copies, and its copy's day."""
    if not spec.copies:
        return F.lit(None).cast("double"), F.lit(None).cast("string"), []
    if not spec.copies.largest:
        if latest.RANK not in table.raw.frame.columns:
            raise InputError(f"{table.place} has no files. Write `copies: {{largest: COLUMN}}`.")
        rank, cause = F.col(latest.RANK).cast("double"), "the row's file is not among those listed"
        check = Check(rank.isNull(), "file", cause, latest.BY_COLUMN, rank, fatal=True)
        return rank, F.col(latest.DAY), [check]
    at = table.require_column(spec.copies.largest, "copies.largest")
    cell = table.scalar(at)
    text = values.trimmed(cell.cast("string"))
    instant = F.try_to_timestamp(F.regexp_replace(text, " UTC$", "Z"))
    time = F.unix_micros(instant).cast("double")
    is_number = isinstance(table.types[at], T.NumericType)
    order = cell.cast("double") if is_number else F.coalesce(values.plain_number(text), time)
    cause = "it is neither a number nor a time, so the latest copy is not known"
    fix = "Write times as 2026-01-31T06:00:00Z, or name another column under `copies`."
    day = F.regexp_extract(text, r"^(\d{4}-\d\d-\d\d)", 1)
    if isinstance(table.types[at], T.TimestampType):
        day = times.day_in_zone(cell, table.zone or "UTC").cast("string")
    check = Check(order.isNull(), table.raw.header[at], cause, fix, text, fatal=True)
    return order, F.when(instant.isNotNull(), F.nullif(day, F.lit(""))), [check]


def _note_layout(entry: Input, table: Table, spec: Benchmarks, layout: Layout) -> None:
    """Tell the user how a table was read, and which of its columns were taken."""
    if layout.export and not layout.has_lists:
        found = [f"{x} {table.heading(x)!r}" for x in _NOTED_ROLES if x in table.positions]
        columns = f", with {', '.join(found)}" if found else ""
        entry.notes.append(f"{entry.name}: read as {layout.export.name}{columns}.")
        entry.notes += layout.export.notes(table)
    for taken, other in (("total", "mean"), ("mean", "total")):
        if spec.columns.get(taken) and table.has(other):
            entry.notes.append(
                f"{entry.name}: the column {table.heading(other)!r} is not used, since "
                f"columns.{taken} gives the benchmarks."
            )


def _named_after_place(spec: Benchmarks) -> str:
    """Name a source after its file or table. Digits and wildcards go, so the name is stable."""
    steps = reversed(PurePosixPath(spec.path or "").parts)
    names = [spec.table.rpartition(".")[2]] if spec.table else [x.split(".")[0] for x in steps]
    return next(filter(None, ("_".join(re.findall(r"[^\W\d_]+", name)) for name in names)), "")


def _keys(
    table: Table, spec: Benchmarks, export: Export | None, long: LongTable
) -> dict[str, Column]:
    """Gather the keys that stand in no column, and require the others."""
    keys = dict(long.keys)
    if spec.source and table.has("source"):
        raise InputError(
            f"{table.place} has a column for source, so `source` can have no effect. Remove it, "
            "or ignore the column with `columns: {source: null}`."
        )
    table.require(*({"event"} - keys.keys()))
    if "source" not in keys and not table.has("source"):
        if not (name := spec.source or (export and export.source) or _named_after_place(spec)):
            table.require("source", also=", or name the one source with `source: NAME`")
        keys["source"] = F.lit(name)
    return keys


def benchmark_rows(entry: Input, spec: Benchmarks, dated: bool) -> DataFrame:
    """Read an input of benchmarks as one row for each figure, with clean keys and a `fault`.

    `covers`, `level` and `part` are as `Layout` gives them. A key that the input lacks is left out.
    `dated` says whether the unit data's periods may be dates, in which case a column of days
    becomes the period.
    """
    exports = {table: export_of(table, spec) for table in entry.tables}
    if dated:
        bind_days(entry.tables, spec, [table for table in exports if exports[table]])
    for table, export in exports.items():
        if export:
            export.require_whole(table, spec)
    layouts = {table: find_layout(table, spec, export) for table, export in exports.items()}
    for table, layout in layouts.items():
        _require_one_noise(table, spec.noise)
        _note_layout(entry, table, spec, layout)
        entry.notes += contradictions(layout, layout.columns_of_totals(), entry.wanted)
        entry.unused_days += unused_days(table, spec)
    entry.omits_zeros = any(_omits_zeros(spec, export) for export in exports.values())
    entry.is_export = any(exports.values())
    entry.notes += meta.window_notes(entry.name, entry.place, entry.tables, spec)
    partial = partial_days(entry.tables, str(entry.context.today))
    entry.partial_days = sorted({day for _, day in partial})
    roles = [*entry.present("period", "segment", "advertiser"), "event", "source"]

    def build(table: Table, frame: DataFrame) -> DataFrame:
        layout = layouts[table]
        frame = without_totals(table, frame, [*KEYS, "source"], layout.breakdowns)
        if layout.export:
            frame = layout.export.without_totals(frame, layout)
        long = layout.to_long(frame.where(~is_on(table, partial)) if partial else frame)
        keys = _keys(table, spec, layout.export, long)
        level, part = layout.level_and_part(long.parts)
        value, noise = long.value, long.noise
        fix = "Write a number, or leave the cell empty if it is suppressed."
        if "heading" in long.frame.columns:
            fix += (
                " The file was read as wide: list the columns of benchmarks in `wide.columns`. If "
                "it is long, name its event and total under `columns`."
            )
        checks = [
            *long.checks,
            *value.checks(~value.finite, "it is not a finite number", fix, ~value.suppressed),
        ]
        if noise:
            cause = "it is not a finite number of 0 or more"
            fix = "Leave it empty where it is unknown."
            checks += noise.checks(
                ~(noise.finite & (noise.value >= 0)), cause, fix, ~noise.suppressed
            )
        omits_zeros = _omits_zeros(spec, layout.export)
        copy, copy_day, recency_checks = _recency(table, spec)
        empty_is_zero = omits_zeros or bool(layout.export and layout.export.omits_zeros)
        columns = {
            **{role: keys[role] if role in keys else table.key(role) for role in roles},
            "value": F.when(value.finite, value.value),
            "is_total": F.lit(long.is_total),
            "noise_sd": F.when(noise.finite, noise.value) if noise else F.lit(None).cast("double"),
            "suppressed_below": _suppression_bound(spec, value),
            "regrouped": value.regrouped,
            "is_nothing": _is_blank_or_dash(value) if empty_is_zero else F.lit(False),
            "omits_zeros": F.lit(omits_zeros),
            "copy": copy,
            "copy_day": copy_day,
            "default_settles_after": F.lit(layout.export and layout.export.delay(table)).cast(
                "int"
            ),
            "advertiser_name": _advertiser_name(table),
            "covers": F.coalesce(layout.days_covered(), layout.days_in_period()),
            "level": level,
            "part": part,
        }
        heading = F.col("heading") if "heading" in long.frame.columns else None
        columns |= currency_of(table, value, columns["event"], heading)
        named, rows = (column.alias(name) for name, column in columns.items()), long.frame
        if "event" in table.positions:  # a campaign with no results has no event
            has_event = table.text(table.positions["event"]) != ""
            rows = rows.where(has_event | ~_is_blank_or_dash(value))
        # Unlike a suppressed value, an order's further line lacks its day or its currency too.
        for at in {table.positions.get("period"), *currency_column(table)} - {None}:
            rows = rows.where((table.text(cast(int, at)) != "") | ~value.empty)
        return rows.select(*named, entry.mark(table, checks + recency_checks))

    rows = entry.cleaned(entry.rows(build), roles, every=True)
    if entry.wanted and entry.has("period"):  # the alignment finds the period of a range
        is_wanted = F.coalesce(F.col("period").isin(entry.wanted), F.lit(True))
        rows = rows.where(is_wanted | F.col("covers").isNotNull())
    rows = with_codes_bad(entry, rows, "value", ("total", "mean"))
    declared = _declared_noise(spec.noise, lambda noise: noise.deviation, "double")
    gaussian = F.coalesce(_declared_noise(spec.noise, _is_gaussian, "boolean"), F.lit(False))
    return rows.withColumns(
        {
            "noise_sd": F.coalesce("noise_sd", declared),
            "declared_noise_sd": declared,
            "gaussian_noise": gaussian,
            "settles_after": F.lit(spec.settles_after).cast("int"),
            "scale": F.lit(None if spec.scale == "learn" else spec.scale).cast("double"),
            # No source hides totals under less than one conversion, so such a floor is a mean.
            "floor_is_total": F.lit((spec.suppressed_below or 0) >= 1),
            "learns_scale": F.lit(spec.scale == "learn"),
            "is_whole_copy": F.lit(bool(spec.copies and not spec.copies.largest)),
        }
    )
