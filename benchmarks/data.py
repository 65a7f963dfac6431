"""Generated Parquet for the benchmarks: string keys, 14 events, and 2% conversions."""

from dataclasses import dataclass
from pathlib import Path

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from bsa_spark._inputs import meta

PAPER_EVENTS = list(meta.EVENTS)
EVENTS = len(PAPER_EVENTS)
ROWS_PER_FILE = 5_000_000


def _uniform(value: Column, salt: int) -> Column:
    return F.pmod(F.xxhash64(value, F.lit(salt)), 100_000) / 100_000


@dataclass(frozen=True)
class Data:
    """One data set. Its files are written on first use, and kept."""

    spark: SparkSession
    root: Path
    rows: int
    advertisers: int = 1_000
    periods: int = 0  # 0 for no period column
    largest_share: float = 0  # of the rows, for the first advertiser
    conversion_rate: float = 0.02
    scattered: bool = False  # whether a unit's rows lie far apart, with each event's together

    def _all(self) -> DataFrame:
        """Advertisers are interleaved, which is the hard case for a hash aggregation."""
        row, units = F.col("id"), self.rows // EVENTS
        if self.scattered:
            row = row % units * EVENTS + (row / units).cast("long")
        unit = (row / EVENTS).cast("long")
        number = F.pmod(F.xxhash64(unit), self.advertisers)
        number = F.when(_uniform(unit, 1) < self.largest_share, 0).otherwise(number)
        score = F.round(0.2 + 0.7 * _uniform(unit, 2), 4)
        amount = F.when(_uniform(row, 3) < self.conversion_rate, 1 + F.floor(3 * _uniform(row, 4)))
        day = F.date_add(
            F.lit("2026-01-01"), (unit * EVENTS * self.periods / self.rows).cast("int")
        )
        return self.spark.range(
            0, self.rows - self.rows % EVENTS, 1, max(2, self.rows // ROWS_PER_FILE)
        ).select(
            *([day.alias("period")] if self.periods else []),
            F.concat(F.lit("user_"), unit).alias("unit"),
            F.concat(F.lit("advertiser_"), number).alias("advertiser"),
            F.lit(PAPER_EVENTS)[(row % EVENTS).cast("int")].alias("event"),
            (_uniform(unit, 5) < score).alias("observed"),
            score.alias("propensity"),
            F.coalesce(amount, F.lit(0)).cast("double").alias("conversions"),
        )

    def _people(self, rows: DataFrame) -> DataFrame:
        """Each row is a unit of its own, whose chance of being observed has three covariates."""
        rows = rows.withColumn("person", F.xxhash64("unit", "event"))
        device, region, age = (
            F.floor(levels * _uniform(F.col("person"), levels)) for levels in (3, 20, 6)
        )
        score = 1 / (1 + F.exp(1 - device / 2 - region / 40 - age / 10))
        return rows.select(
            *rows.columns[: bool(self.periods)],
            "advertiser",
            F.lit(PAPER_EVENTS[0]).alias("event"),
            F.concat(F.lit("device_"), device).alias("device"),
            F.concat(F.lit("region_"), region).alias("region"),
            age.alias("age"),
            (age + _uniform(F.col("person"), 8)).alias("tenure"),  # of 600,000 values
            score.alias("score"),
            (_uniform(F.col("person"), 7) < score).alias("observed"),
            "conversions",
        )

    def _make(self, name: str) -> DataFrame:
        rows, observed, y = self._all(), F.col("observed"), F.col("conversions")
        if name in ("observations", "observations_with_ids"):
            rows = rows.withColumn("conversions", F.when(observed, y))
            return rows.drop("unit") if name == "observations" else rows
        if name == "units":
            return rows.where(F.col("event") == PAPER_EVENTS[0]).drop("event", "conversions")
        if name == "people":
            return self._people(rows)
        if name == "log":
            return rows.where(observed & (y > 0)).drop("observed", "propensity")
        keys = [key for key in ("period", "advertiser", "event") if key in rows.columns]
        totals = rows.groupBy(*keys).agg(F.sum(y).alias("total"))
        sources = totals.withColumn("source", F.explode(F.lit(["a", "b"])))
        return sources.withColumns(
            {"total": F.col("total") + 3 * F.randn(0), "noise_sd": F.lit(3.0)}
        )

    def path(self, name: str) -> str:
        """Of `observations`, `observations_with_ids`, `units`, `log`, `people` or `benchmarks`."""
        shape = self.rows, self.advertisers, self.periods, self.largest_share, self.conversion_rate
        path = self.root / ("_".join(map(str, shape)) + "_scattered" * self.scattered) / name
        if not (path / "_SUCCESS").exists():
            self._make(name).write.mode("overwrite").parquet(str(path))
        return str(path)

    def read(self, name: str) -> DataFrame:
        return self.spark.read.parquet(self.path(name))


@dataclass(frozen=True)
class Logged:
    """Units whose chance of being observed has two categories, and a log of their conversions."""

    spark: SparkSession
    root: Path
    units: int
    conversions: int  # about so many rows
    largest_share: float = 0

    def _units(self, unit: Column) -> list[Column]:
        number = F.pmod(F.xxhash64(unit), 1_000)
        number = F.when(_uniform(unit, 1) < self.largest_share, 0).otherwise(number)
        device, region = (F.floor(levels * _uniform(unit, levels)) for levels in (3, 20))
        score = 1 / (1 + F.exp(0.75 - device / 2 - region / 40))  # about a half
        return [
            F.concat(F.lit("user_"), unit).alias("unit"),
            F.concat(F.lit("advertiser_"), number).alias("advertiser"),
            F.concat(F.lit("device_"), device).alias("device"),
            F.concat(F.lit("region_"), region).alias("region"),
            F.concat(F.lit("channel_"), F.floor(5 * _uniform(unit, 6))).alias("channel"),
            F.concat(F.lit("page_"), F.pmod(F.xxhash64(unit, F.lit(7)), 10**6)).alias("page"),
            score.alias("propensity"),
            (_uniform(unit, 5) < score).alias("observed"),
        ]

    def _make(self, name: str) -> DataFrame:
        rows, row = self.units if name == "units" else 2 * self.conversions, F.col("id")
        numbers = self.spark.range(0, rows, 1, max(2, rows // ROWS_PER_FILE))
        if name == "units":
            return numbers.select(*self._units(row))
        event = F.lit(PAPER_EVENTS)[F.pmod(F.xxhash64(row, F.lit(2)), EVENTS).cast("int")]
        units = self._units(F.pmod(F.xxhash64(row), self.units))
        return (
            numbers.select(*units, event.alias("event"))
            .where("observed")
            .select("unit", "advertiser", "event")
        )

    def path(self, name: str) -> str:
        """Of `units` or `log`."""
        path = self.root / f"logs_{self.units}_{self.conversions}_{self.largest_share}" / name
        if not (path / "_SUCCESS").exists():
            self._make(name).write.mode("overwrite").parquet(str(path))
        return str(path)

    def read(self, name: str) -> DataFrame:
        return self.spark.read.parquet(self.path(name))
