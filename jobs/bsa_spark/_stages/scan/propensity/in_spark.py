"""The fit by Spark ML, for cells that may be as many as the units."""

from collections.abc import Sequence
from typing import Any

from pyspark.ml.functions import array_to_vector
from pyspark.ml.regression import GeneralizedLinearRegression
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from bsa_core._kernels import MAX_ITERATIONS, TOLERANCE
from bsa_spark._config.inputs import PropensityModel
from bsa_spark._inputs import Input
from bsa_spark._stages.scan.propensity.fit import MOST_LEVELS, Fit, Level, Term


def _value(term: Term) -> Column:
    x = F.col(term.column)
    if term.is_number:
        return F.coalesce((x - term.centre) / term.spread, F.lit(0.0))
    return (x.isNull() if term.level is None else x == term.level).cast("double")


class SparkFit(Fit):
    def __init__(self, opened: Input, model: PropensityModel, cells: DataFrame) -> None:
        super().__init__(opened, model)
        self.cells, self.score = cells, F.lit(1.0)
        for i, name in enumerate(model.numeric):
            self.terms += self._numeric(f"x{i}", name)

    def _numeric(self, column: str, name: str) -> list[Term]:
        """An empty value takes the mean, and a term of its own."""
        x, n = F.col(column), F.col("n")
        [(mean, least, most, empty)] = self.cells.agg(
            F.try_divide(F.sum(n * x), F.sum(F.when(x.isNotNull(), n))),
            F.min(x),
            F.max(x),
            F.sum(F.when(x.isNull(), n)),
        ).collect()
        terms = []
        if mean is None or (least == most and not empty):
            self._note_unused(name, "is empty" if mean is None else "has the same value")
        if mean is not None and least < most:
            terms.append(Term(name, column, is_number=True, centre=mean, spread=most - least))
        if empty:
            self.empty[name] = empty
            terms += [Term(f"{name} is empty", column)] * (mean is not None)
        return terms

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

    def _regress(self, log_odds: float) -> Sequence[float]:
        intercept, slopes, logit = log_odds, [], F.lit(log_odds)
        if self.terms:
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
        row = self.cells.withColumn("p", self.score).agg(
            F.sum(n).alias("rows"),
            F.sum(r).alias("observed"),
            F.min(p).alias("min_score"),
            F.max(p).alias("max_score"),
            (
                -F.sum(
                    F.when(r > 0, r * F.log(p)).otherwise(0)
                    + F.when(r < n, (n - r) * F.log1p(-p)).otherwise(0)
                )
                / F.sum(n)
            ).alias("log_loss"),
            (F.sum(F.try_divide(r, p)) / F.sum(n)).alias("weight_ratio"),
            (F.sum(n * p) - F.sum(r)).alias("residual"),
        )
        return row.collect()[0].asDict()
