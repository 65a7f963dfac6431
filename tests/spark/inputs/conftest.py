from dataclasses import dataclass

import pandas as pd
import pytest
import yaml

import bsa_spark
from bsa_spark._config.file import load
from bsa_spark._inputs import Context, Input, benchmark_rows
from bsa_spark._runtime.frames import union
from cases import case


@dataclass
class Checked:
    summary: dict
    estimates: pd.DataFrame
    pairs: pd.DataFrame  # with `total` and `noise`, which are on the scale of totals

    @property
    def notes(self):
        return "\n".join(self.summary["notes"])

    def totals(self, by="event", **where):
        rows = self.pairs
        for name, value in where.items():
            rows = rows[rows[name] == value]
        return rows.set_index(by).total.round(6).to_dict()


@pytest.fixture(scope="session")
def checked(spark):
    """Check a configuration, with overrides, and give what was read."""

    def checked(config, *overrides, periods=None):
        outcome = bsa_spark.check(load(config, overrides), periods)
        estimates, pairs = (
            outcome.tables[name].toPandas() for name in ("estimates", "delta_pairs")
        )
        keys = ["period", "advertiser", "segment", "event"]
        pairs = pairs.merge(estimates[[*keys, "units"]], "left", keys)
        scaled = {"total": pairs.benchmark * pairs.units, "noise": pairs.benchmark_se * pairs.units}
        return Checked(outcome.summary, estimates, pairs.assign(**scaled))

    return checked


@dataclass
class Read:
    rows: pd.DataFrame  # as `benchmark_rows` gives them
    notes: list

    def sums(self, by="source", **where):
        rows = self.rows
        for name, value in where.items():
            rows = rows[rows[name] == value]
        return rows.groupby(by).value.sum().round(6).to_dict()


@pytest.fixture(scope="session")
def only_read(spark):
    """Read a configuration's benchmarks in one query, and stop there. It is far quicker."""

    def only_read(config, *overrides):
        frames, notes = [], []
        for spec in load(config, overrides).inputs.benchmarks:
            entry = Input.open(spark, "benchmarks", spec, Context())
            frames.append(benchmark_rows(entry, spec, dated=True))
            notes += entry.notes
        rows = pd.DataFrame(row.asDict() for row in union(frames).collect())
        assert set(rows.fault) == {""}
        return Read(rows, notes)

    return only_read


@pytest.fixture
def beside(tmp_path):
    """A configuration for one day of advertiser 1001, beside these files. Each is a source."""

    def beside(files, units="meta-one-day", **settings):
        folder = tmp_path / str(len(list(tmp_path.iterdir())))
        config, entries = case(units, folder), []
        for name, content in files.items():
            text, more = content if isinstance(content, tuple) else (content, {})
            (file := config.parent / name).parent.mkdir(exist_ok=True)
            file.write_bytes(text if isinstance(text, bytes) else text.encode())
            path = name.split("/")[0]
            if path not in [entry["path"] for entry in entries]:
                entries.append({"path": path, "source": path} | more)
        tree = yaml.safe_load(config.read_text()) | settings
        tree["inputs"]["benchmarks"] = entries
        config.write_text(yaml.safe_dump(tree))
        return config

    return beside
