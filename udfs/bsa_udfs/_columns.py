"""Column declarations, and frames that cross to Spark without a Python object for each cell."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bsa_core import Cause, Status, Verdict
from bsa_core._kernels import METHODS, Array, flag_names


class Column(NamedTuple):
    name: str
    type: str  # as Spark's SQL spells it
    comment: str
    since: int = 1  # the format that added it to its table


def with_limits(name: str, comment: str) -> tuple[Column, ...]:
    return (
        Column(name, "double", comment),
        Column(f"{name}_lower", "double", f"The lower limit of {name}."),
        Column(f"{name}_upper", "double", f"The upper limit of {name}."),
    )


KEY_COLUMNS = (
    Column("period", "string", "An ISO date or a label; 'all' where the inputs have none."),
    Column("advertiser", "string", "The advertiser."),
    Column("segment", "string", "A slice analysed apart; 'all' where the inputs have none."),
    Column("event", "string", "The event, as the unit data spells it."),
)
KEYS = [column.name for column in KEY_COLUMNS]
POOL = KEYS[:3]

# These cross to Spark as positions in their lists, since text costs several times as much a cell.
CODED = {
    "method": list(METHODS),
    "status": list(Status.__members__),
    "verdict": list(Verdict.__members__),
    "direction": list(Verdict.__members__),
    "likely_cause": list(Cause.__members__),
}

_ARROW = {
    "tinyint": pa.int8(),
    "string": pa.string(),
    "double": pa.float64(),
    "int": pa.int32(),
    "bigint": pa.int64(),
    "boolean": pa.bool_(),
    "timestamp": pa.timestamp("us", "UTC"),
}


def arrow_type(name: str) -> pa.DataType:
    kind, _, inner = name.removesuffix(">").partition("<")
    if kind == "map":
        return pa.map_(*map(arrow_type, inner.split(",")))
    return pa.list_(arrow_type(inner)) if kind == "array" else _ARROW[kind]


def is_list(column: Column) -> bool:
    """Lists cross to Spark as text, since PySpark would convert them one cell at a time.

    The text is JSON, except for `flags`: they are on every row, and commas are quicker to split.
    """
    return column.type.startswith("array<")


def _wire_type(column: Column) -> str:
    return "tinyint" if column.name in CODED else "string" if is_list(column) else column.type


def wire_schema(columns: Sequence[Column]) -> str:
    return ", ".join(f"`{column.name}` {_wire_type(column)}" for column in columns)


def json_lists(items: pa.Array, sizes: Array) -> pa.Array:
    """JSON lists of these sizes, from items that are JSON text."""
    lists = pa.ListArray.from_arrays(pa.array(np.r_[0, np.cumsum(sizes)], pa.int32()), items)
    return pc.binary_join_element_wise("[", pc.binary_join(lists, ","), "]", "")


def flags_array(bits: Array) -> pa.Array:
    index, distinct = pd.factorize(bits)
    return pa.array([",".join(flag_names(int(b))) for b in distinct], pa.string()).take(index)


def to_table(values: Mapping[str, Any], columns: Sequence[Column], rows: int) -> pa.Table:
    """NaN becomes null, a scalar fills its column, and a column with no values is null."""
    arrays = {}
    for column in columns:
        name, kind, value = column.name, _ARROW[_wire_type(column)], values.get(column.name)
        if value is None:
            arrays[name] = pa.nulls(rows, kind)
        elif np.isscalar(value):
            arrays[name] = pa.repeat(pa.scalar(value, kind), rows)
        elif isinstance(value, pa.Array):
            arrays[name] = value.cast(kind)
        else:
            arrays[name] = pa.array(value, from_pandas=True).cast(kind)
    return pa.table(arrays)


def to_frame(table: pa.Table) -> pd.DataFrame:
    return table.combine_chunks().to_pandas(types_mapper=pd.ArrowDtype)
