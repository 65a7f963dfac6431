"""Stored posteriors, as the priors of the method `subjective`."""

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from bsa_spark._config.settings import Inference
from bsa_spark._errors import InputError, listed
from bsa_udfs import POOL, STORED_PRIOR


def stored_priors(posteriors: DataFrame, settings: Inference) -> dict[str, DataFrame]:
    """Check that one period of `posteriors` has a prior for each pool, and select those."""
    needed = {"advertiser", "segment", "delta_scale", *STORED_PRIOR}
    if missing := sorted(needed - set(posteriors.columns)):
        raise InputError(
            f"The prior lacks the columns {listed(missing)}. Give rows of the table posteriors."
        )
    priors = posteriors.where(F.col("prior_nu").isNotNull())
    [(scales, rows, pools)] = priors.agg(
        F.collect_set("delta_scale"), F.count("*"), F.count_distinct("advertiser", "segment")
    ).collect()
    if not rows:
        raise InputError(
            "The stored posteriors hold no prior. Run their period with the method subjective."
        )
    if rows > pools:
        raise InputError(
            "The stored posteriors hold several priors for an advertiser. Give one period."
        )
    if scales != [settings.delta_scale]:
        raise InputError(
            f"The stored priors are on the scale {listed(scales)}, and this run on "
            f"{settings.delta_scale!r}. Use the same delta_scale, or another prior."
        )
    pool = (f"string({key}) AS {key}" for key in POOL[1:])
    return {"priors": priors.selectExpr("string(NULL) AS period", *pool, *STORED_PRIOR)}
