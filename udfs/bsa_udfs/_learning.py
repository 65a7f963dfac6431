"""From a sample of one period to what it shows of its sources and of each event's name."""

import numpy as np
import pandas as pd
import pyarrow as pa

from bsa_core._kernels import fit_baselines, fit_sources, totals_of
from bsa_udfs._batches import Plan, numbered, to_bucket
from bsa_udfs._columns import Column, to_frame, to_table
from bsa_udfs._windows import totals_in

LESSONS = (
    Column("period", "string", "The period."),
    Column("event", "string", "The event's name."),
    Column("source", "string", "The source, on a row that has noise_sd or floor."),
    Column("noise_sd", "double", "The source's noise on totals, where it was not declared."),
    Column("floor", "double", "The total under which it hides a value."),
    Column("window", "int", "The window, on a row that has typical or common_bias."),
    Column("typical", "double", "The typical size of a conversion."),
    Column("common_bias", "double", "The bias that most advertisers share."),
)


def learn_period(estimates: pd.DataFrame, pairs: pd.DataFrame) -> pd.DataFrame:
    bucket = to_bucket(estimates, pairs, Plan())
    batch, [period], names = (
        bucket.batch,
        bucket.distinct["period"],
        pa.array(bucket.distinct["event"]),
    )
    learned = fit_sources(batch, len(bucket.sources), len(names))
    source, name = np.nonzero(~np.isnan(learned.noise_sd) | ~np.isnan(learned.floor))
    of_sources = {
        "period": period,
        "event": names.take(name),
        "source": pa.array(bucket.sources[source], pa.string()),
        **{column: values[source, name] for column, values in vars(learned).items()},
    }
    baselines = fit_baselines(
        totals_of(learned.apply(batch)),
        batch.events.name,
        bucket.codes["advertiser"],
        len(names),
    )
    of_names = {"period": period, "event": names, "window": 1, **vars(baselines)}
    tables = to_table(of_sources, LESSONS, len(name)), to_table(of_names, LESSONS, len(names))
    return to_frame(pa.concat_tables(tables))


def learn_window(totals: pd.DataFrame) -> pd.DataFrame:
    """From a sample of one period's totals over one longer window."""
    (name, names), (advertiser, _) = (
        numbered(pa.array(totals[key].to_numpy(object))) for key in ("event", "advertiser")
    )
    baselines = fit_baselines(totals_in(totals), name, advertiser, len(names))
    values = {**totals[["period", "window"]].iloc[0], "event": names, **vars(baselines)}
    return to_frame(to_table(values, LESSONS, len(names)))
