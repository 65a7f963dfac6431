"""The tables' schemas. Those that a UDF fills are declared beside it."""

from dataclasses import dataclass

import bsa_udfs as udfs
from bsa_udfs import KEY_COLUMNS, Column

FORMAT_VERSION = 2
FORMAT_PROPERTY = "bsa.formatVersion"
NAME_PROPERTY = "bsa.table"

_RUN_ID = Column("run_id", "string", "The run that wrote the row.")


@dataclass(frozen=True)
class TableSchema:
    name: str
    comment: str
    columns: tuple[Column, ...]


def _with_run_id(columns: tuple[Column, ...]) -> tuple[Column, ...]:
    """Later formats' columns come last, so a new table has the order of an upgraded one."""
    return tuple(sorted((*columns, _RUN_ID), key=lambda column: column.since))


ESTIMATES = TableSchema(
    "estimates",
    "IPW estimates, one row for each event.",
    _with_run_id((*udfs.ESTIMATES, udfs.SKETCH)),
)

DELTA_PAIRS = TableSchema(
    "delta_pairs",
    "Estimates beside benchmarks, one row for each event and source.",
    (
        *KEY_COLUMNS,
        Column("source", "string", "The benchmark's source."),
        Column("estimate", "double", "The IPW mean; null where the event has none."),
        Column(
            "benchmark",
            "double",
            "The benchmark as a mean; null if suppressed, or a total with no units.",
        ),
        Column(
            "benchmark_se", "double", "Its declared noise, as a mean; null if none is declared."
        ),
        Column("delta", "double", "estimate - benchmark, whatever delta_scale is."),
        _RUN_ID,
        Column(
            "suppressed_below",
            "double",
            "The total under which the source hides a value, if the settings or this cell say.",
            2,
        ),
        Column("gaussian_noise", "boolean", "Whether the noise is declared to be Gaussian.", 2),
    ),
)

POSTERIORS = TableSchema(
    "posteriors",
    "The pooled δ, one row for each period, advertiser, segment and pooled method.",
    (*udfs.POSTERIORS, _RUN_ID),
)

REJECTED_ROWS = TableSchema(
    "rejected_rows",
    "Input rows that quarantine set aside, one row for each.",
    (
        *KEY_COLUMNS,
        Column("unit", "string", "The unit, where the input has one."),
        Column("input", "string", "The input, as the configuration names it."),
        Column("input_column", "string", "The column that is at fault."),
        Column("reason", "string", "What is wrong."),
        Column("value", "string", "The offending value, up to 200 characters; null if empty."),
        _RUN_ID,
    ),
)

EVALUES = TableSchema(
    "evalues", "E-values, one row for each event and method.", (*udfs.EVALUES, _RUN_ID)
)

VERDICTS = TableSchema(
    "verdicts", "Verdicts, one row for each event and window.", _with_run_id(udfs.VERDICTS)
)

RUNS = TableSchema(
    "runs",
    "One row for each run that ended. A run that was killed has none.",
    (
        Column("run_id", "string", "The run's start in UTC, and a random part."),
        Column("status", "string", "'succeeded' or 'failed'."),
        Column("started_at", "timestamp", "When the run began."),
        Column("finished_at", "timestamp", "When it ended."),
        Column("periods", "array<string>", "The periods that it replaced, or set out to."),
        Column("settings", "string", "The resolved configuration as JSON, without secrets."),
        Column("versions", "map<string,string>", "The versions of the software, by package."),
        Column("input_rows", "map<string,bigint>", "Rows read, by input."),
        Column("row_counts", "map<string,bigint>", "Rows written, by table."),
        Column(
            "table_versions",
            "map<string,bigint>",
            "The Delta version that holds its rows, by table.",
        ),
        Column(
            "propensity_fit",
            "string",
            "The fitted propensity model and its quality, as JSON by period.",
        ),
        Column("error", "string", "Why the run failed."),
        Column("revised_periods", "array<string>", "Other periods whose verdicts it rewrote.", 2),
    ),
)

# In the order of writing. All but the last go side by side.
RESULTS = (ESTIMATES, DELTA_PAIRS, POSTERIORS, REJECTED_ROWS, VERDICTS, EVALUES)
TABLES = (*RESULTS, RUNS)
