"""Benchmarks in any layout, as one row for each event and source."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from bsa_spark._config.inputs import Benchmarks, Noise, SourceNoise, Wide
from bsa_spark._errors import InputError
from bsa_spark._inputs import values
from bsa_spark._inputs.aggregates import without_totals
from bsa_spark._inputs.faults import Check
from bsa_spark._inputs.opened import Input
from bsa_spark._inputs.table import Number, Table
from bsa_spark._text.names import fold, is_total
from bsa_udfs import KEYS

_ACTIONS = "array<struct<action_type: string, value: string>>"
_ARRAYS = ("actions", "conversions")


@dataclass(frozen=True)
class _Long:
    """A table made long. `keys` holds those that came from its headings or arrays."""

    frame: DataFrame
    value: Number
    is_total: bool | Column
    keys: dict[str, Column]
    noise: Number | None = None
    checks: tuple[Check, ...] = ()


def _arrays(table: Table, spec: Benchmarks) -> list[int]:
    """The columns that hold Meta Insights' lists of `{action_type, value}`."""
    if spec.arrays:
        return [table.require_column(name, "arrays") for name in spec.arrays]
    if spec.wide or table.has("event"):
        return []
    return [
        at
        for at in map(table.find, _ARRAYS)
        if at is not None
        and (
            isinstance(table.types[at], T.ArrayType)
            or any(cell.lstrip().startswith("[") for cell in table.raw.samples.get(at, ()))
        )
    ]


def _from_arrays(table: Table, frame: DataFrame, arrays: list[int]) -> _Long:
    lists, checks = [], []
    for at in arrays:
        cell = F.col(f"c{at}")
        text = F.to_json(cell) if isinstance(table.types[at], T.ArrayType) else cell.cast("string")
        # Parsing may keep half of a broken list, so a list with no end is not parsed.
        lists.append(actions := F.from_json(F.when(F.rtrim(text).endswith("]"), text), _ACTIONS))
        cause, fix = (
            "it is not a list of {action_type, value}",
            "Export the rows as the API gives them.",
        )
        checks.append(
            Check(
                (F.trim(text) != "") & actions.isNull(),
                table.raw.header[at],
                cause,
                fix,
                text,
                True,
            )
        )
    broken = F.coalesce(*(F.when(check.bad, True) for check in checks), F.lit(False))
    merged = F.flatten(F.array_compact(F.array(*lists)))
    frame = frame.select("*", F.explode_outer(merged).alias("action"))
    value = table.text_number(f"{table.raw.header[arrays[0]]}.value", F.col("action.value"), set())
    kept = frame.where(F.col("action").isNotNull() | broken)
    return _Long(kept, value, True, {"event": F.col("action.action_type")}, checks=tuple(checks))


def _from_wide(table: Table, frame: DataFrame, wide: Wide) -> _Long:
    header = table.raw.header
    if table.has(wide.by):
        raise InputError(
            f"{table.place} has a column for {wide.by}, so it is not wide by it. Remove `wide`."
        )
    positions = [table.require_column(name, "wide.columns") for name in wide.columns] or [
        at
        for at, name in enumerate(header)
        if at not in table.positions.values() and name and not is_total(name)
    ]
    if not positions:
        table.require("total")
    # Stack the cells first, so that the plan holds the reading of numbers once.
    cells = (
        F.struct(F.lit(header[at]).alias("heading"), table.number_as_text(at).alias("cell"))
        for at in positions
    )
    value = table.text_number(
        f"one for each {wide.by}", F.col("cell"), table.marks_shown(*positions)
    )
    stacked = frame.select("*", F.inline(F.array(*cells)))
    noise = table.role_numbers("noise_sd").get("noise_sd")
    return _Long(stacked, value, wide.values == "total", {wide.by: F.col("heading")}, noise)


def _from_long(table: Table, frame: DataFrame, spec: Benchmarks) -> _Long:
    roles = [role for role in ("total", "mean") if table.has(role)]
    roles = [role for role in roles if spec.columns.get(role)] or roles
    if not roles:
        table.require(
            "total",
            also=", or `{mean: THEIRS}`. With a column for each source, set `wide: {by: source}`",
        )
    cells = table.role_numbers(*roles, "noise_sd")
    if len(roles) == 1:
        return _Long(frame, cells[roles[0]], roles == ["total"], {}, cells.get("noise_sd"))
    total, mean = cells["total"], cells["mean"]
    cause, fix = "the row has both a total and a mean", "Choose one with `columns: {total: total}`."
    both = Check(~total.suppressed & ~mean.suppressed, total.name, cause, fix, total.raw, True)
    parts = ("value", "empty", "suppressed", "ambiguous")
    either = {
        p: F.when(total.suppressed, getattr(mean, p)).otherwise(getattr(total, p)) for p in parts
    }
    raw = F.when(total.suppressed, mean.raw.cast("string")).otherwise(total.raw.cast("string"))
    value = Number(f"{total.name} or {mean.name}", raw=raw, **either)
    return _Long(frame, value, ~total.suppressed, {}, cells.get("noise_sd"), (both,))


def _made_long(table: Table, frame: DataFrame, spec: Benchmarks) -> _Long:
    if arrays := _arrays(table, spec):
        return _from_arrays(table, frame, arrays)
    if spec.wide:
        return _from_wide(table, frame, spec.wide)
    if not any(map(table.has, ("event", "total", "mean"))) and table.has("advertiser"):
        return _from_wide(table, frame, Wide(by="event"))
    return _from_long(table, frame, spec)


def _by_source(noise: Noise | None, trait: Callable[[SourceNoise], Any], kind: str) -> Column:
    """What the settings declare of each row's noise. A source's own word comes first."""
    found = F.lit(noise and trait(noise)).cast(kind)
    for name, own in noise.sources.items() if noise else ():
        if trait(own) is not None:
            found = F.when(values.folded(F.col("source")) == fold(name), trait(own)).otherwise(
                found
            )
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


def _floor(spec: Benchmarks, value: Number) -> Column:
    if spec.suppressed_below is not None:
        return F.lit(spec.suppressed_below)
    return F.when(value.value.isNull(), values.bound(value.raw.cast("string")))


def _bind_meta_columns(table: Table, spec: Benchmarks, dated: bool) -> None:
    """Insights rows call the advertiser and the period by names of their own."""
    for role, theirs in {
        "advertiser": "account_id",
        **({"period": "date_start"} if dated else {}),
    }.items():
        if (
            not table.has(role)
            and role not in spec.columns
            and (at := table.find(theirs)) is not None
        ):
            table.positions[role] = at


def benchmark_rows(entry: Input, spec: Benchmarks, dated: bool) -> DataFrame:
    """Clean keys, `source`, `value`, `is_total`, `fault`, and what is known of noise and hiding.

    Absent keys are left out. `dated` says whether the unit data has periods.
    """
    for table in entry.tables:
        _require_one_noise(table, spec.noise)
        if _arrays(table, spec):
            _bind_meta_columns(table, spec, dated)
    roles = [*entry.present("period", "segment"), "advertiser", "event", "source"]

    def build(table: Table, frame: DataFrame) -> DataFrame:
        long = _made_long(table, without_totals(table, frame, [*KEYS, "source"]), spec)
        keys = dict(long.keys)
        if spec.source and table.has("source"):
            raise InputError(
                f"{table.place} has a column for source, so `source` can have no effect. Remove it."
            )
        if spec.source:
            keys["source"] = F.lit(spec.source)
        table.require(*(role for role in ("advertiser", "event") if role not in keys))
        if "source" not in keys:
            table.require("source", also=", or name the one source with `source: NAME`")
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
            cause, fix = (
                "it is not a finite number of 0 or more",
                "Leave it empty where it is unknown.",
            )
            checks += noise.checks(
                ~(noise.finite & (noise.value >= 0)), cause, fix, ~noise.suppressed
            )
        return long.frame.select(
            *((keys[role] if role in keys else table.key(role)).alias(role) for role in roles),
            F.when(value.finite, value.value).alias("value"),
            F.lit(long.is_total).alias("is_total"),
            (F.when(noise.finite, noise.value) if noise else F.lit(None).cast("double")).alias(
                "noise_sd"
            ),
            _floor(spec, value).alias("suppressed_below"),
            entry.mark(table, checks),
        )

    rows = entry.cleaned(entry.rows(build), roles)
    declared = _by_source(spec.noise, lambda noise: noise.deviation, "double")
    gaussian = F.coalesce(_by_source(spec.noise, _is_gaussian, "boolean"), F.lit(False))
    return rows.withColumns(
        {"noise_sd": F.coalesce("noise_sd", declared), "gaussian_noise": gaussian}
    )
