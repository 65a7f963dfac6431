"""The report's plots, for notebooks. Each returns a matplotlib `Figure`.

Each takes the rows of one advertiser and segment from the result tables, as pandas or Spark
DataFrames. All but `over_time` take one period.
"""

from bsa_spark.plots._densities import confounders, evalue_density, posteriors
from bsa_spark.plots._events import benchmarks, forest, over_time, weights

__all__ = [
    "benchmarks",
    "confounders",
    "evalue_density",
    "forest",
    "over_time",
    "posteriors",
    "weights",
]
