"""The fit by Spark ML, for cells that may be as many as the units."""

import math
from collections.abc import Sequence
from typing import Any

from pyspark.ml.functions import array_to_vector
from pyspark.ml.regression import GeneralizedLinearRegression
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from bsa_core._kernels import MAX_ITERATIONS, TOLERANCE
from bsa_spark._config.inputs import PropensityModel
from bsa_spark._inputs import Input
from bsa_spark._stages.scan.propensity.fit import MOST_LEVELS, Level, PropensityFit, Tally, Term


def _value(term: Term) -> Column:
    x = F.col(term.column)
    if term.is_number:
        return F.coalesce((x - term.centre) / term.spread, F.lit(0.0))
    return (x.isNull() if term.level is None else x == term.level).cast("double")


class SparkFit(PropensityFit):
    def __init__(
        self, opened: Input, model: PropensityModel, least_score: float, cells: DataFrame
    ) -> None:
        super().__init__(opened, model, least_score)
        self.cells, self.score = cells, F.lit(1.0)
        for i, name in enumerate(model.numeric):
            x, n = F.col(f"x{i}"), F.col("n")
            mean = F.try_divide(F.sum(n * x), F.sum(F.when(x.isNotNull(), n)))
            [extent] = cells.agg(mean, F.min(x), F.max(x), F.sum(F.when(x.isNull(), n))).collect()
            self._add_number(f"x{i}", name, *extent)

    def _levels(self, column: str) -> Sequence[Level]:
        counts = self.cells.groupBy(column).agg(F.sum("n").alias("n"), F.sum("r"))
        top = counts.orderBy(F.desc("n"), column).limit(MOST_LEVELS + 1)
        return [Level(*row) for row in top.collect()]

    def _is_certain(self) -> Column:
        certain = F.lit(False)
        for column, levels in self.certain.items():
            certain |= F.col(column).isin(levels)
        return certain

    def _uncertain(self) -> tuple[int, int]:
        [(n, r)] = self.cells.where(~self._is_certain()).agg(F.sum("n"), F.sum("r")).collect()
        return n or 0, r or 0

    def _regress(self) -> Sequence[float]:
        if not self.terms:
            units, observed = self._uncertain()
            intercept, slopes = math.log(observed / (units - observed)), []
            logit = F.lit(intercept)
        else:
            n, terms = F.col("n"), F.array(*map(_value, self.terms))
            design = self.cells.where(~self._is_certain()).select(
                array_to_vector(terms).alias("features"),
                (F.col("r") / n).alias("label"),
                n.cast("double").alias("n"),
            )
            fitted = GeneralizedLinearRegression(
                family="binomial",
                weightCol="n",
                regParam=self.model.penalty,
                maxIter=MAX_ITERATIONS,
                tol=TOLERANCE,
            ).fit(design)
            intercept, slopes = fitted.intercept, fitted.coefficients.toArray().tolist()
            products = F.zip_with(terms, F.lit(slopes), lambda x, b: x * b)
            logit = F.aggregate(products, F.lit(intercept), lambda total, x: total + x)
        self.score = F.when(self._is_certain(), 1.0).otherwise(1 / (1 + F.exp(-logit)))
        return [intercept, *slopes]

    def _measure(self) -> dict[str, Any]:
        n, r, p = F.col("n"), F.col("r"), F.col("p")
        seen, unseen = F.when(r > 0, r * F.log(p)), F.when(r < n, (n - r) * F.log1p(-p))
        row = self.cells.withColumn("p", self.score).agg(
            F.sum(n).alias("rows"),
            F.sum(r).alias("observed"),
            F.min(p).alias("min_score"),
            F.max(p).alias("max_score"),
            (-F.sum(seen.otherwise(0) + unseen.otherwise(0)) / F.sum(n)).alias("log_loss"),
            (F.sum(F.try_divide(r, p)) / F.sum(n)).alias("weight_ratio"),
            (F.sum(n * p) - F.sum(r)).alias("residual"),
        )
        return row.collect()[0].asDict()

    def _tallies(self) -> Sequence[Tally]:
        none, one = F.lit(None).cast("string"), F.lit(1.0)
        terms = [("", none, one)]
        terms += [
            (f"level{i}", F.col(f"level{i}"), one) for i in range(len(self.model.categorical))
        ]
        terms += [
            (term.column, none if term.is_number else F.lit(""), _value(term))
            for term in self.terms
            if term.level is None
        ]
        each = (
            F.struct(F.lit(name).alias("column"), level.alias("level"), x.alias("x"))
            for name, level, x in terms
        )
        n, r, x = F.col("n"), F.col("r"), F.col("x")
        w = F.try_divide(r, F.greatest(self.score, F.lit(self.least_score)))
        rows = self.cells.withColumn("w", w).select(n, r, "w", F.inline(F.array(*each)))
        sums = (F.sum(weight * x) for weight in (n, n * x, r, F.col("w")))
        return [Tally(*row) for row in rows.groupBy("column", "level").agg(*sums).collect()]
