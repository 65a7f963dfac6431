"""Converting between the kernels' arrays and Arrow's columns, with no Python object for a cell.

The kernels hold statuses, verdicts and causes as codes, and flags as bits. Tables hold names.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bsa_core import Basis, Cause, Flag, Status, Verdict
from bsa_core._kernels import METHODS, Array, flag_names, group_sum
from bsa_udfs.tables import Column

NAMES: dict[str, list] = {
    "method": list(METHODS),
    "status": list(Status.__members__),
    "verdict": list(Verdict.__members__),
    "was": list(Verdict.__members__),
    "basis": list(Basis.__members__),
    "likely_cause": [None, *list(Cause.__members__)[1:]],
}
_TYPES = {
    "string": pa.string(),
    "double": pa.float64(),
    "int": pa.int32(),
    "bigint": pa.int64(),
    "boolean": pa.bool_(),
    "timestamp": pa.timestamp("us", "UTC"),
}


def arrow_type(name: str) -> pa.DataType:
    """Translate a type from Spark's spelling."""
    kind, _, inner = name.removesuffix(">").partition("<")
    if kind == "map":
        return pa.map_(*map(arrow_type, inner.split(",")))
    return pa.list_(arrow_type(inner)) if kind == "array" else _TYPES[kind]


def arrow_schema(columns: Sequence[Column]) -> pa.Schema:
    return pa.schema({column.name: arrow_type(column.type) for column in columns})


def as_lists(items: pa.Array, sizes: Array, is_null: Array | None = None) -> pa.Array:
    """Cut items into lists of these sizes. A null list must have the size 0."""
    mask = None if is_null is None else np.r_[is_null, False]
    return pa.ListArray.from_arrays(
        pa.array(np.r_[0, np.cumsum(sizes)], pa.int32(), mask=mask), items
    )


def _decode(name: str, values: Any) -> pa.Array:
    """Make a column for Arrow, with names for codes and bits, and null for NaN."""
    if name == "flags":
        index, bits = pd.factorize(np.asarray(values))
        return pa.array([flag_names(int(b)) for b in bits], pa.list_(pa.string())).take(index)
    array = pa.array(values, from_pandas=True)
    return pa.array(NAMES[name]).take(array.cast(pa.int8())) if name in NAMES else array


def _encode(name: str, column: pa.ChunkedArray) -> pa.ChunkedArray | Array:
    """Turn a column of names into codes or bits, and a null among booleans into False."""
    if name in NAMES and pa.types.is_string(column.type):
        return pc.index_in(column, pa.array(NAMES[name])).fill_null(0)
    if name == "flags" and pa.types.is_list(column.type):
        lists = column.combine_chunks()
        index = pc.index_in(lists.flatten(), pa.array(list(Flag.__members__))).fill_null(-1)
        bits = np.array([*Flag.__members__.values(), 0])[index.to_numpy()]
        return group_sum(pc.list_parent_indices(lists).to_numpy(), bits, len(lists)).astype(int)
    return column.fill_null(False) if pa.types.is_boolean(column.type) else column


def has_codes(table: pa.Table) -> bool:
    """Tell whether the passes hold a table's names as codes, as they do for all but incidents."""
    return "incident_id" not in table.column_names


def to_frame(table: pa.Table) -> pd.DataFrame:
    """Convert a table to the frame that a pass takes."""
    if has_codes(table):
        table = pa.table({name: _encode(name, table[name]) for name in table.column_names})
    return table.to_pandas(use_threads=False)


def to_records(table: pa.Table) -> list[dict[str, Any]]:
    """Convert a small table to dicts, with names for codes, as the stored tables spell them."""
    if has_codes(table):
        table = pa.table({k: _decode(k, table[k].to_pandas()) for k in table.column_names})
    return table.to_pylist()


def to_table(values: Mapping[str, Any], columns: Sequence[Column]) -> pa.Table:
    """Build a table with these columns. A scalar fills its column, and an absent one is null."""
    arrays, rows = {}, len(values[columns[1].name])
    for name, kind in ((column.name, arrow_type(column.type)) for column in columns):
        if (value := values.get(name)) is None or not rows:
            arrays[name] = pa.nulls(rows, kind)
        elif np.isscalar(value):
            arrays[name] = pa.repeat(pa.scalar(value, kind), rows)
        else:
            array = value if isinstance(value, pa.Array) else _decode(name, value)
            arrays[name] = array.cast(kind)
    return pa.table(arrays)
