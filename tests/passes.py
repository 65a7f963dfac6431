"""The passes, chained without Spark. Tables are packed between them, as they are in a run."""

from functools import partial

import pandas as pd
import pyarrow as pa

import bsa_udfs as udfs
from bsa_core._ipw.sums import sums_of
from bsa_core._kernels import SUMS, Criteria, Rules
from bsa_spark._history import plan_history
from bsa_spark._reporting.findings import findings
from bsa_spark._text.names import TOTAL_LABEL

KEYS = udfs.KEYS
BENCHMARK = {
    **{"period": "all", "segment": "all", "source": "a", "input": "benchmarks", "rank": 0},
    **{"channel": None, "level": "", "part": "", "is_total": True},
    **dict.fromkeys(["is_bad", "is_nothing", "gaussian_noise"], False),
    **dict.fromkeys(["regrouped", "noise_sd", "suppressed_below"], float("nan")),
}


def pack(name, rows, buckets=1):
    """Advertisers go to buckets by the sum of their characters."""
    table = pa.Table.from_pandas(rows, preserve_index=False)
    bucket = [sum(map(ord, advertiser or "")) % buckets for advertiser in rows.advertiser]
    batches = table.append_column("bucket", pa.array(bucket, pa.int32())).to_batches()
    return pd.concat([batch.to_pandas() for batch in udfs.pack(batches, name)] or [_NOTHING])


_NOTHING = pd.DataFrame(columns=["name", "bucket", "period", "rows"])


def only(packed, *names):
    return packed[packed.name.isin(names)]


def apply(function, *inputs, by="bucket"):
    packed = pd.concat([part for part in inputs if len(part)] or [_NOTHING])
    groups = packed.groupby(by, dropna=False) if by else [(None, packed)]
    return pd.concat([udfs.call_pass(function, group) for _, group in groups] or [_NOTHING])


def table(packed, name):
    parts = only(packed, name).rows
    return udfs.deserialize(parts).to_pandas() if len(parts) else pd.DataFrame()


def summaries(*inputs):
    packed = apply(udfs.summarise, *(only(each, *udfs.SUMMARIES) for each in inputs), by=None)
    found = {
        name: udfs.to_records(udfs.deserialize(rows)) for name, rows in packed.groupby("name").rows
    }
    return {name: found.get(name, []) for name in udfs.SUMMARIES}


def scanned(observations):
    """What the scan gives for good rows."""
    rows, found = observations.reindex(columns=KEYS).fillna("all"), []
    for keys, at in rows.groupby(KEYS).indices.items():
        y, score = (
            observations[name].to_numpy(float, na_value=float("nan"))[at]
            for name in ("conversions", "propensity")
        )
        sums = sums_of(y, score, y == y)
        found.append([*keys, *(float(getattr(sums, name)) for name in SUMS)])
    return pd.DataFrame(found, columns=[*KEYS, *SUMS]).assign(clipped=0.0, is_bad=False)


def aligned(benchmarks):
    """What the alignment gives for a long table of totals."""
    rows = benchmarks.rename(columns={"total": "value"}).astype({"value": float})
    defaults = BENCHMARK | {"name": rows.event, "spelling": rows.get("name", rows.event)}
    return rows.assign(**{k: v for k, v in defaults.items() if k not in rows})


def pair(sums, benchmarks, buckets=1, **settings):
    function = partial(udfs.pair_bucket, estimator="ht", total_label=TOTAL_LABEL, **settings)
    return apply(function, pack("sums", sums, buckets), pack("benchmarks", benchmarks, buckets))


class Run:
    """The passes after `pair`, for the periods of `paired`. It follows an `earlier` run."""

    def __init__(self, paired, earlier=None, windows=(1,), plan=None, buckets=1, **criteria):
        own = sorted(set(only(paired, "estimates").period))
        rules = dict.fromkeys(own, Rules(Criteria(**criteria), windows))
        history = plan_history(rules, earlier.rules if earlier else {}, own)
        line, today = history.timeline, only(paired, "estimates", "delta_pairs")
        self.rules = (earlier.rules if earlier else {}) | rules
        self.days = (
            pd.concat([earlier.days[~earlier.days.period.isin(own)], today]) if earlier else today
        )
        days = self.days[self.days.period.isin([*own, *line.summed])]

        self.fits = self._learn(days, {})
        long = {period: its.long_windows for period, its in history.rules.items()}
        totals = (
            only(apply(partial(udfs.sum_windows, fits=self.fits, windows=long), days), "totals")
            if any(long.values())
            else _NOTHING
        )
        self.fits = self._learn(totals, self.fits)
        function = partial(
            udfs.judge_bucket,
            fits=self.fits,
            rules=history.rules,
            plan=plan or udfs.InferencePlan(),
        )
        judged = apply(function, today, totals)
        steps = table(apply(udfs.fit_q_values, only(judged, "p_values"), by="period"), "q_values")
        old = earlier.verdicts if earlier else pd.DataFrame(columns=KEYS)
        stored = pack(
            "stored", old[old.period.isin([*line.settled, *line.carried, *own[:-1]])], buckets
        )
        function = partial(udfs.finish_bucket, q_values=udfs.to_q_values(steps), timeline=line)
        finished = apply(function, only(judged, "tests", "lead"), stored)

        self.evalues, self.posteriors = table(judged, "evalues"), table(judged, "posteriors")
        kept = old[~old.period.isin([*own, *line.carried])]
        self.verdicts = pd.concat(
            [rows for rows in (kept, table(finished, "verdicts")) if len(rows)], ignore_index=True
        )
        self.summaries = summaries(paired, judged, finished)
        self.findings = findings(self.summaries, line.compared)
        self.revised = sorted({*line.rejudged, *(row["period"] for row in self.summaries["moved"])})

    @staticmethod
    def _learn(packed, fits):
        return udfs.to_fits(
            table(apply(partial(udfs.learn_period, fits=fits), packed, by="period"), "fits"), fits
        )


def run(observations, benchmarks, buckets=1, **settings):
    return Run(
        pair(scanned(observations), aligned(benchmarks), buckets), buckets=buckets, **settings
    )
