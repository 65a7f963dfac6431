"""From each event's sums, or from estimates made elsewhere, to its row of `estimates`."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from bsa_core import Flag
from bsa_core._kernels import SLOTS, SUMS, Sums, estimates_from_sums, event_status, flag_where
from bsa_udfs._columns import KEY_COLUMNS, KEYS, Column, flags_array, to_frame, to_table

GIVEN = ["units", "missing_rate", "mean", "se", "outcome_sd"]

ESTIMATES = (
    *KEY_COLUMNS,
    Column("status", "string", "'ok' where the event is usable, and otherwise why it is not."),
    Column("flags", "array<string>", "Warnings about the estimate."),
    Column("units", "bigint", "n, the number of units."),
    Column("observed", "bigint", "r, the number of observed units."),
    Column("missing_rate", "double", "q = 1 - r/n."),
    Column("mean", "double", "The IPW mean by the chosen estimator."),
    Column("se", "double", "Its standard error, given this population of units."),
    Column("ht_mean", "double", "The Horvitz-Thompson mean."),
    Column("ht_se", "double", "Its Poisson-sampling error."),
    Column("hajek_mean", "double", "The Hájek mean."),
    Column("hajek_se", "double", "Its Taylor-series error."),
    Column("hajek_design_se", "double", "Its error, given this population of units."),
    Column("outcome_sd", "double", "σ, the weighted deviation of the outcome."),
    Column("effective_units", "double", "(Σw)² / Σw²."),
    Column("complete_case_mean", "double", "The unweighted mean of the observed units."),
    Column("weight_ratio", "double", "Σw / n, which is near 1 where the scores are right."),
    Column("max_weight", "double", "The largest weight."),
    Column("nonzero", "bigint", "k, the number of observed outcomes that are not zero.", 2),
    Column("min_outcome", "double", "The least observed outcome.", 2),
)

# The sketch passes through a UDF as a column for each slot, since lists cross slowly.
SKETCH = Column(
    "sketch",
    "array<double>",
    f"{SLOTS} sums that show how far days share their units. Kept with unit ids and a window.",
    2,
)
SKETCH_SLOTS = tuple(Column(f"slot{at}", "double", "") for at in range(SLOTS))


def _rows(frame: pd.DataFrame, values: dict[str, Any]) -> pd.DataFrame:
    numbers = {name: np.where(np.isfinite(value), value, np.nan) for name, value in values.items()}
    labels = {"status": values["status"], "flags": flags_array(values["flags"])}
    slots = [column for column in SKETCH_SLOTS if column.name in frame]
    given = frame[[*KEYS, *(column.name for column in slots)]]
    return to_frame(to_table({**given, **numbers, **labels}, [*ESTIMATES, *slots], len(frame)))


def estimates_of_sums(frames: Iterable[pd.DataFrame], estimator: str) -> Iterator[pd.DataFrame]:
    for frame in frames:
        # Spark's aggregate of no values is null.
        frame = frame.fillna({name: declared.of_nothing for name, declared in SUMS.items()})
        sums = Sums(**{name: frame[name].to_numpy(float) for name in SUMS})
        values = vars(estimates_from_sums(sums, estimator))
        clipped = flag_where(frame["clipped"].to_numpy() > 0, Flag.clipped)
        yield _rows(frame, {**values, "flags": values["flags"] | clipped})


def estimates_of_given(frames: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
    for frame in frames:
        values = {name: frame[name].to_numpy(float) for name in GIVEN}
        units, q = values["units"], values["missing_rate"]
        observed = np.rint(units * (1 - q))
        status = event_status(units, observed, q, values["outcome_sd"])
        flags = np.zeros(len(frame), int)
        yield _rows(frame, {**values, "observed": observed, "status": status, "flags": flags})
