"""What a file's columns hold. Spark sums up its first rows, and no row comes to the driver."""

from collections.abc import Iterable
from itertools import islice

from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql import types as T

from bsa_spark._cli.init.guesses import FileProfile, Profile
from bsa_spark._config.inputs import Benchmarks
from bsa_spark._config.periods import Length, period_length
from bsa_spark._inputs import Context, Input, export_of, find_layout, values
from bsa_spark._runtime.session import get_session
from bsa_spark._text.dates import readings

_ROWS, _MOST_COLUMNS, _MOST_DATES = 20_000, 200, 1_000


def _profile(at: int, kind: T.DataType) -> Column:
    cell = F.col(f"c{at}").cast("string")
    text = F.when(~values.is_suppressed(cell), values.trimmed(cell))
    number = values.number(text, ".", "")
    facts = {
        "filled": F.count(text),
        "distinct": F.approx_count_distinct(text),
        "is_number": F.bool_and(F.when(text.isNotNull(), number.isNotNull())),
        "is_truth": F.bool_and(F.when(text.isNotNull(), values.truth(text).isNotNull())),
        "is_share": F.bool_and(number.between(0, 1)),
        "is_instant": F.lit(isinstance(kind, T.TimestampType)),
        "least": F.min(text),
    }
    return F.struct(*(fact.alias(name) for name, fact in facts.items()))


def _spacing(cells: Iterable[str]) -> Length:
    days = (readings(cell) for cell in islice(cells, _MOST_DATES))
    return period_length(str(min(each)) for each in days if len(each) == 1)


def profile_file(path: str) -> FileProfile:
    spec = Benchmarks(path=path)
    table = Input.open(get_session({}), "init", spec, Context()).tables[0]
    header = table.raw.header[:_MOST_COLUMNS]
    profiles = (_profile(at, table.types[at]) for at in range(len(header)))
    [(rows, *found)] = table.raw.frame.limit(_ROWS).agg(F.count("*"), *profiles).collect()
    columns = {
        name: Profile(**row.asDict(), spacing=_spacing(table.raw.samples.get(at, ())))
        for at, (name, row) in enumerate(zip(header, found, strict=True))
        if name
    }
    export = export_of(table, spec)
    delay = export.delay(find_layout(table, spec, export).table) if export else None
    return FileProfile(path, rows, columns, export, delay)
