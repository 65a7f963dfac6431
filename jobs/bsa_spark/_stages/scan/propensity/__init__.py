"""Scores from a logistic model of being observed.

Each period has a model of its own, so that a backfill gives what single runs give.
"""

from typing import Any

import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from bsa_spark._config.inputs import PropensityModel
from bsa_spark._config.periods import ALL
from bsa_spark._inputs import Input, is_good
from bsa_spark._runtime.frames import small_frame
from bsa_spark._runtime.materialization import materialize
from bsa_spark._stages.scan.propensity.on_driver import DriverFit

MOST_CELLS = 100_000  # of all periods together, for a fit on the driver
_CHANGED = "The unit data changed while the run was reading it. Run it again."

Fitted = tuple[DataFrame, dict[str, Any], list[str]]  # the scored rows, the fits, and notes


def _cells(rows: DataFrame, by: list[str]) -> DataFrame:
    counts = F.count("*").alias("n"), F.count_if("observed").alias("r")
    return materialize(rows.where(is_good()).groupBy(*by).agg(*counts))


def _on_driver(
    opened: Input, model: PropensityModel, least: float, rows: DataFrame, by: list[str]
) -> Fitted | None:
    """Fit on the driver, unless the cells are too many. The rows are read twice, and not kept."""
    if (cells := _cells(rows, by)).count() > MOST_CELLS:
        return None
    counts = pd.DataFrame(sorted(cells.collect()), columns=cells.columns)
    fits, scores, notes = {}, list[tuple](), []
    for name, of_period in counts.groupby(by[0]):
        fits[name] = (fit := DriverFit(opened, model, least, of_period)).solve()
        scores += zip(*(of_period[column] for column in by), fit.scores, strict=True)
        notes += fit.notes
    table = small_frame(opened.spark, scores, dict.fromkeys(by, "string") | {"score": "double"})
    score = F.coalesce("score", F.when(is_good(), F.raise_error(_CHANGED).cast("double")))
    return rows.join(F.broadcast(table), by, "left").withColumn("score", score), fits, notes


def _in_spark(
    opened: Input, model: PropensityModel, least: float, rows: DataFrame, by: list[str]
) -> Fitted:
    from bsa_spark._stages.scan.propensity.in_spark import SparkFit  # Spark ML is slow to import

    rows = materialize(rows.hint("rebalance"))  # they are needed twice, and are to be read once
    cells, period = _cells(rows, by), F.col(by[0])
    score, fits, notes = F.when(F.lit(False), 1.0), {}, []
    for (name,) in sorted(cells.select(period).distinct().collect()):
        fits[name] = (fit := SparkFit(opened, model, least, cells.where(period == name))).solve()
        score = score.when(period == name, fit.score)
        notes += fit.notes
    return rows.withColumn("score", score), fits, notes


def with_fitted_scores(
    opened: Input, model: PropensityModel, least: float, rows: DataFrame
) -> Fitted:
    """Add a fitted `score` to `rows`, whose keys are clean.

    `least` is the score to which IPW will raise any that is smaller.
    """
    by = ["fitted_for", *(f"x{i}" for i in range(len(model.numeric)))]
    by += [f"level{i}" for i in range(len(model.categorical))]
    period = F.col("period") if opened.has("period") else F.lit(opened.context.periods.label or ALL)
    rows = rows.withColumn(by[0], period)
    found = None if model.numeric else _on_driver(opened, model, least, rows, by)
    rows, fits, notes = found or _in_spark(opened, model, least, rows, by)
    return rows.drop(*by), fits, notes
