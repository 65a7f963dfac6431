"""The passes after the scan, in one process. It prints their seconds of CPU.

`python chain.py FOLDER` takes the sums and the totals there. It runs on this checkout's code, or on
that of format 3 where the path leads to it.
"""

import sys
import time
from importlib.util import find_spec
from pathlib import Path

import pandas as pd

WINDOWS = (1, 28)


def write_inputs(folder: Path, advertisers: int = 1_400, days: int = 8) -> int:
    """Write the first days of a generated month, and return the number of events."""
    import numpy as np

    from bsa_core._kernels import month
    from bsa_spark._studies.month import DAYS, day_sums, export

    drawn = month.draw_month(np.random.default_rng(0), advertisers)
    sums = pd.concat([day_sums(drawn, day) for day in range(days)], ignore_index=True)
    totals = export(drawn, len(DAYS) - 1)
    sums.to_parquet(folder / "sums.parquet")
    totals[totals["period"] < DAYS[days]].to_parquet(folder / "totals.parquet")
    return len(sums)


def today(sums: pd.DataFrame, totals: pd.DataFrame) -> object:
    from bsa_spark._studies.nights import Night, settings_for

    return Night(sums, totals, settings_for(verdicts={"windows": WINDOWS}))


def format_3(sums: pd.DataFrame, totals: pd.DataFrame) -> object:
    from bsa_spark._in_process import Run, aligned, pair

    from bsa_core._kernels import Criteria, Options, Rules
    from bsa_udfs import InferencePlan

    return Run(pair(sums, aligned(totals)), Rules(Criteria(), WINDOWS), InferencePlan(Options()))


if __name__ == "__main__":
    chain = format_3 if find_spec("bsa_spark._in_process") else today
    sums, totals = (pd.read_parquet(Path(sys.argv[1], f"{x}.parquet")) for x in ("sums", "totals"))
    chain(*(rows[rows["advertiser"] < "a0010"] for rows in (sums, totals)))  # loads the libraries
    start = time.process_time()
    chain(sums, totals)
    print(time.process_time() - start)
