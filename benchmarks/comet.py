"""The scan with Apache Comet and without, in one session, and whether the results agree.

Run it with a Python whose Spark fits the jar: `.venvs/4.1/bin/python benchmarks/comet.py JAR`.
"""

import argparse
from pathlib import Path

import pandas as pd
import work
from run import MILLION, Bench, row

import bsa_spark
from bsa_spark._runtime.session import get_session
from bsa_udfs import KEYS

SETTINGS = {
    "spark.plugins": "org.apache.spark.CometPlugin",
    "spark.shuffle.manager": "org.apache.spark.sql.comet.execution.shuffle.CometShuffleManager",
    "spark.memory.offHeap.enabled": "true",
    "spark.memory.offHeap.size": "4g",
    "spark.comet.exec.localTableScan.enabled": "true",  # the check for repeats joins a small table
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jar", type=Path)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    spark = get_session(SETTINGS | {"spark.driver.extraClassPath": str(options.jar.absolute())})
    bench = Bench(Path(__file__).parent.absolute() / "data", Path(), options.repeats)

    def without_and_with(piece: work.Work) -> list[work.Work]:
        def switched(enabled: bool) -> work.Work:
            return lambda: (spark.conf.set("spark.comet.enabled", enabled), piece())[1]

        return [switched(False), switched(True)]

    plain, with_ids = bench.data(50 * MILLION), bench.data(20 * MILLION)
    ids = "observations_with_ids"
    for name, piece in {
        "The floor on 50 million rows": work.floor(plain),
        "ipw_estimates on them": work.estimates(plain),
        "ipw_estimates on 20 million rows with ids": work.estimates(with_ids, ids),
    }.items():
        row(f"{name}: without Comet, against with", *bench.medians(*without_and_with(piece)))

    def results() -> pd.DataFrame:
        found = bsa_spark.ipw_estimates(with_ids.read(ids), windows=[1, 28])
        return found.toPandas().sort_values(KEYS, ignore_index=True)

    pd.testing.assert_frame_equal(*(piece() for piece in without_and_with(results)), rtol=1e-9)
    print("The estimates and their sketches agree.")


if __name__ == "__main__":
    main()
