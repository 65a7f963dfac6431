"""Small generated inputs, and ways to run the product on them and read what it wrote."""

import base64
import contextlib
import doctest
import gzip
import io
import json
import os
import re
import socket
import subprocess
import tarfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import yaml
from deltalake import DeltaTable, QueryBuilder

import bsa_core
from bsa_spark._cli.app import main

ROOT = Path(__file__).resolve().parent.parent
KEYS = ["period", "advertiser", "segment", "event"]
EVENTS = ["Add To Cart", "Lead", "Purchase", "Search", "View Content"]
FACTS = ["unit_sums", "benchmark_figures", "breakdown_sums"]
RESULTS = [
    "estimates",
    "delta_pairs",
    "posteriors",
    "rejected_rows",
    "verdicts",
    "fleet",
    "incidents",
    "evalues",
]
TABLES = [*RESULTS[:2], *FACTS, *RESULTS[2:], "runs"]


def generate(advertisers=("acme", "zenith"), units=120, seed=0, **keys):
    """Observations, and benchmarks from two sources. The last advertiser's Purchase is far off."""
    rng = np.random.default_rng(seed)
    parts = []
    for advertiser in advertisers:
        score = rng.uniform(0.3, 0.9, units).round(4)
        observed = rng.random(units) < score
        for at, event in enumerate(EVENTS):
            y = rng.poisson(0.5 + at, units) + 5.0 * ~observed * (event == "Purchase") * (
                advertiser == advertisers[-1]
            )
            columns = {
                "unit": np.arange(units),
                "observed": observed,
                "propensity": score,
                "conversions": y,
            }
            parts.append(
                pd.DataFrame({**keys, "advertiser": advertiser, "event": event, **columns})
            )
    rows = pd.concat(parts, ignore_index=True)
    totals = rows.groupby([*keys, "advertiser", "event"], as_index=False).agg(
        total=("conversions", "sum")
    )
    sources = [
        totals.assign(source=s, total=(totals.total + rng.normal(0, 3, len(totals))).round(2))
        for s in "ab"
    ]
    rows["conversions"] = rows.conversions.where(rows.observed)
    return rows, pd.concat(sources, ignore_index=True).assign(noise_sd=3.0)


def generate_periods(periods, **arguments):
    parts = [generate(seed=seed, period=period, **arguments) for seed, period in enumerate(periods)]
    return tuple(pd.concat(side, ignore_index=True) for side in zip(*parts, strict=True))


def in_numpy(rows, benchmarks, advertiser, **settings):
    """One advertiser's results from the Spark-free interface, with events in alphabetical order."""

    def wide(frame, column, across):
        of_one = frame[frame.advertiser == advertiser]
        return of_one.pivot(index="event", columns=across, values=column).to_numpy(float)

    estimates = bsa_core.ipw_estimates(
        wide(rows, "conversions", "unit"), wide(rows, "propensity", "unit")
    )
    means, noise = (
        wide(benchmarks, c, "source") / estimates.units[:, None] for c in ("total", "noise_sd")
    )
    return bsa_core.analyze(estimates, means, noise, **settings)


def write_project(folder, rows=None, benchmarks=None, **settings):
    """Write the inputs and a configuration, and return its path."""
    folder.mkdir(parents=True, exist_ok=True)
    if rows is not None:
        rows.to_parquet(folder / "observations.parquet")
    if benchmarks is not None:
        benchmarks.to_csv(folder / "benchmarks.csv", index=False)
    inputs = {
        "observations": {"path": "observations.parquet"},
        "benchmarks": {"path": "benchmarks.csv"},
    }
    config = folder / "config.yaml"
    config.write_text(yaml.safe_dump({"inputs": inputs, "output": {"path": "out"}, **settings}))
    return config


@contextlib.contextmanager
def as_on_a_cluster():
    """Have Spark run every pass and make every commit, however few the rows are."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("bsa_spark._chain.spark.ONE_BUCKET", -1)
        patch.setattr("bsa_spark._store.spark.find_spec", lambda package: None)
        yield


def unpack(fixture, folder):
    """The stored tables of a release, as `out` in the folder."""
    with tarfile.open(ROOT / "tests" / "fixtures" / f"{fixture}.tar.gz") as archive:
        archive.extractall(folder, filter="data")
    return folder / "out"


def files_of(folder):
    return {file: file.stat().st_mtime_ns for file in folder.rglob("*") if file.is_file()}


@dataclass
class Outcome:
    status: int
    out: str
    err: str


def bsa(*arguments, expect=0):
    """The command line, in this process and so in the shared session."""
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        status = main([str(argument) for argument in arguments])
    assert status == expect, err.getvalue()
    return Outcome(status, out.getvalue(), err.getvalue())


def stored(out, table, version=None):
    """A table, read by the deltalake package and not by Spark.

    Its query engine is used because `to_pyarrow_table` can abort Python at exit.
    """
    delta = DeltaTable(str(Path(out) / table), version=version)
    # Asking for the table's own types keeps out string views, which an old pyarrow lacks.
    schema = pa.schema(delta.schema().to_arrow())
    query = "select " + ", ".join(f'"{name}"' for name in schema.names) + " from t"
    rows = pa.table(QueryBuilder().register("t", delta).execute(query).read_all(), schema=schema)
    return pd.DataFrame(rows.to_pylist(), columns=rows.column_names)


def events_of_report(page):
    """The rows that the report's script is given to show."""
    [packed] = re.findall(r'id="data">([^<]+)<', page)
    columns = json.loads(gzip.decompress(base64.b64decode(packed)))["events"]
    return pd.DataFrame(
        {
            name: [cells["values"][at] for at in cells["codes"]] if "codes" in cells else cells
            for name, cells in columns.items()
        }
    )


def ordered(frame):
    by_value = ["breakdown", "value"] * ("breakdown" in frame)
    keys = [
        key
        for key in (*KEYS, "window", "method", "source", "exported_on", "incident_id", *by_value)
        if key in frame
    ]
    frame = frame.drop(columns="run_id", errors="ignore").sort_values(keys, ignore_index=True)
    frame = frame.where(frame.notna(), np.nan)  # the engines spell null differently
    return frame.assign(flags=frame["flags"].map(list)) if "flags" in frame else frame


def assert_same(left, right):
    pd.testing.assert_frame_equal(
        ordered(left), ordered(right), check_dtype=False, rtol=1e-9, atol=1e-12
    )


def rounded(summary):
    return json.loads(json.dumps(summary), parse_float=lambda text: f"{float(text):.9g}")


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def outside_environment(**more):
    """For a process that is not to join this one's Spark."""
    kept = {
        k: v for k, v in os.environ.items() if not k.startswith(("PYSPARK_GATEWAY", "SPARK_REMOTE"))
    }
    return kept | {"SPARK_LOCAL_IP": "127.0.0.1"} | more


def run_to_end(command, environment, cwd=None, expect=0, timeout=900):
    """In a process group of its own, since a driver that is to die kills its whole group."""
    done = subprocess.run(
        list(map(str, command)),
        env=environment,
        cwd=cwd,
        capture_output=True,
        text=True,
        start_new_session=True,
        timeout=timeout,
    )
    assert done.returncode == expect, (done.stdout + done.stderr)[-5000:]
    return done


def run_example(thing, names):
    """What went wrong in the example of a docstring. It adds the names that it sets to `names`."""
    test = doctest.DocTestParser().get_doctest(thing.__doc__, names, thing.__name__, None, 0)
    failures = io.StringIO()
    outcome = doctest.DocTestRunner(verbose=False).run(test, out=failures.write, clear_globs=False)
    assert outcome.attempted
    names |= test.globs
    return failures.getvalue()
