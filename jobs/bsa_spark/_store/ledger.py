"""What the table `runs` says of the runs whose rows stand."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from bsa_core._kernels import Rules
from bsa_spark._config.settings import Judging
from bsa_spark._runtime.frames import union
from bsa_spark._store.store import Store
from bsa_spark._store.tables import RUNS


@dataclass(frozen=True)
class Entry:
    run_id: str
    periods: Sequence[str]
    revised_periods: Sequence[str]
    row_counts: Mapping[str, int]
    table_versions: Mapping[str, int]
    rules: Rules | None = None  # a run of format 1 made no verdicts


def all_runs(store: Store) -> DataFrame:
    return union([store.frame(RUNS), store.read(RUNS)])


@cache
def _rules(judging: str | None, level: float) -> Rules | None:
    return Judging.model_validate_json(judging).rules(level) if judging else None


def entries(store: Store) -> list[Entry]:
    """The successful runs, in the order of their ends."""
    if store.properties(RUNS) is None:
        return []
    good = all_runs(store).where(F.col("status") == "succeeded")
    rows = good.selectExpr(
        "unix_micros(finished_at)",
        "get_json_object(settings, '$.verdicts')",
        "double(get_json_object(settings, '$.analysis.level'))",
        "run_id",
        "periods",
        "coalesce(revised_periods, array())",
        "row_counts",
        "table_versions",
    ).collect()
    rows.sort(key=lambda row: row[0])
    return [Entry(*row[3:], rules=_rules(*row[1:3])) for row in rows]  # type: ignore[misc]
