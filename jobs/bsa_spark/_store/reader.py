"""Stored results as the last successful run of each period left them."""

from collections import defaultdict
from collections.abc import Sequence

from pyspark.sql import DataFrame, Row
from pyspark.sql import functions as F

from bsa_spark._config.periods import Periods
from bsa_spark._errors import BsaError, InputError, listed
from bsa_spark._runtime.frames import union
from bsa_spark._runtime.progress import log
from bsa_spark._store.store import Store
from bsa_spark._store.tables import RUNS, TableSchema


class Results:
    def __init__(self, store: Store) -> None:
        self.store = store
        self._runs: dict[str, Row] = {}
        if store.exists(RUNS):
            good = store.read(RUNS).where(F.col("status") == "succeeded")
            run = F.struct("run_id", "finished_at", "row_counts", "table_versions").alias("run")
            by_period = good.select(F.explode("periods").alias("period"), run).groupBy("period")
            latest = F.max_by("run", "run.finished_at")
            self._runs = dict(by_period.agg(latest).collect())
        self.periods = sorted(self._runs)

    def choose(self, asked: Periods) -> list[str]:
        """The periods asked for, or else the last."""
        if not self.periods:
            raise InputError(f"{self.store.place} holds no results. Make some with `bsa run`.")
        chosen = [period for period in asked.wanted if period in self._runs]
        absent = [period for period in asked.named if period not in self._runs]
        if absent or (asked.wanted and not chosen):
            raise InputError(
                f"There are no results for the period {listed(absent or asked.wanted, 3)}. The "
                f"stored periods are {listed(reversed(self.periods))}."
            )
        return chosen or self.periods[-1:]

    def read(self, table: TableSchema, periods: Sequence[str]) -> DataFrame:
        """A later run may have died half way. Its periods are read from the versions before it."""
        current = self.store.read(table).where(F.col("period").isin(list(periods)))
        writer: dict[str, str] = dict(current.select("period", "run_id").distinct().collect())
        versions: dict[int | None, list[str]] = defaultdict(list)
        for period in periods:
            run = self._runs[period]
            intact = writer.get(period) == run.run_id or (
                period not in writer and not run.row_counts[table.name]
            )
            versions[None if intact else run.table_versions[table.name]].append(period)
        frames = []
        for version, some in versions.items():
            if version is not None:
                log.warning(
                    "%s for %s has changed since its last successful run. Using version %d.",
                    table.name,
                    listed(some),
                    version,
                )
            try:
                frames.append(self.store.read(table, version).where(F.col("period").isin(some)))
            except Exception as error:
                raise BsaError(
                    f"Version {version} of {table.name} is gone. Run {listed(some)} again."
                ) from error
        return union(frames)


def of_advertisers(frame: DataFrame, advertisers: Sequence[str]) -> DataFrame:
    """The rows of the named advertisers, each of which must have some; or all rows."""
    if not advertisers:
        return frame
    chosen = frame.where(F.col("advertiser").isin(list(advertisers)))
    found = {row.advertiser for row in chosen.select("advertiser").distinct().collect()}
    for name in sorted(set(advertisers) - found):
        distance = F.levenshtein(F.lower("advertiser"), F.lit(name.lower()))
        near = (
            frame.select("advertiser").distinct().orderBy(distance, "advertiser").limit(3).collect()
        )
        raise InputError(
            f"There are no results for the advertiser {name!r} in this period. The nearest names "
            f"are {listed(row.advertiser for row in near)}."
        )
    return chosen
