"""Small generated inputs that were once misread. Each case is its files and its settings."""

import json
import re

import numpy as np
import pandas as pd
import yaml

from support import ROOT

DAY = "2026-03-02"
TOTALS = {"Purchase": 110, "Add To Cart": 248, "View Content": 564}
PIXEL, APP = "offsite_conversion.fb_pixel_purchase", "app_custom_event.fb_mobile_purchase"
ACTIONS = {
    f"offsite_conversion.fb_pixel_{e.lower().replace(' ', '_')}": n for e, n in TOTALS.items()
}


def observations(totals=TOTALS, units=300, seed=0, **keys):
    """One advertiser's rows, whose IPW totals are near `totals`."""
    rng = np.random.default_rng(seed)
    score = rng.uniform(0.4, 0.9, units).round(2)
    observed, parts = rng.random(units) < score, []
    for event, total in totals.items():
        y = np.zeros(units)
        y[observed] = rng.multinomial(
            round(total / (1 / score[observed]).mean()), observed[observed] / observed.sum()
        )
        columns = {
            "observed": observed,
            "propensity": score,
            "conversions": np.where(observed, y, np.nan),
        }
        parts.append(pd.DataFrame({"advertiser": "1001", "event": event, **columns}))
    return pd.concat(parts, ignore_index=True).astype({"conversions": "Int64"}).assign(**keys)


def benchmarks(totals=TOTALS, **more):
    columns = {"event": list(totals), "source": "a", "total": list(totals.values())}
    return pd.DataFrame({"advertiser": "1001", **columns}).assign(**more)


def insights(*rows, **envelope):
    """Each row is a dict of figures by action type, with any other fields under "+"."""

    def row(figures):
        actions = [{"action_type": k, "value": str(v)} for k, v in figures.items() if k != "+"]
        keys = {"account_id": "1001", "date_start": DAY, "date_stop": DAY}
        return keys | {"actions": actions} | figures.get("+", {})

    return json.dumps({"data": list(map(row, rows)), **envelope})


def _plain(rows=None, totals=None, name="observations.csv", **settings):
    files = {name: observations() if rows is None else rows}
    return files | {"benchmarks.csv": benchmarks() if totals is None else totals}, {}, settings


def _meta(text, rows=None):
    rows = observations(period=DAY) if rows is None else rows
    return {"observations.csv": rows, "insights.json": text}, {"source": "meta"}, {}


def _attribution_windows():
    def action(kind, value, **windows):
        return {"action_type": kind, **{k: str(v) for k, v in {"value": value, **windows}.items()}}

    lists = {
        "action_values": [action(PIXEL, 4210.5, **{"7d_click": 2807})],
        "actions": [
            action(k, n * 3 // 2, **{"7d_click": n, "1d_view": n // 2}) for k, n in ACTIONS.items()
        ],
    }
    return _meta(insights({"+": lists}))


def _repeated_transactions():
    """64 purchases, of which 16 are logged twice."""
    units = (
        observations({"Purchase": 0})
        .drop(columns=["event", "conversions"])
        .rename_axis("unit")
        .reset_index()
    )
    buyers = units.unit[units.observed][:64]
    log = pd.DataFrame(
        {
            "unit": buyers,
            "advertiser": "1001",
            "event": "Purchase",
            "transaction_id": "T" + buyers.astype(str),
        }
    )
    files = {"units.csv": units, "log.csv": pd.concat([log, log[:16]])}
    return files | {"benchmarks.csv": benchmarks({"Purchase": 110})}, {}, {}


def _three_days():
    rng, totals, rows, sources = (
        np.random.default_rng(0),
        TOTALS | {"Search": 150, "Lead": 60},
        [],
        [],
    )
    for seed, period in enumerate([DAY, "2026-03-03", "2026-03-04"]):
        rows.append(observations(totals, 150, seed, period=period))
        for source in "ab":
            noisy = {event: total + rng.integers(-20, 20) for event, total in totals.items()}
            sources.append(benchmarks(noisy, source=source, period=period))
    return _plain(pd.concat(rows), pd.concat(sources), analysis={"prior": {"period": "previous"}})


_TWINS = (
    "purchase",
    "omni_purchase",
    "onsite_web_purchase",
    "onsite_web_app_purchase",
    "web_in_store_purchase",
)
_GOOGLE_ROWS = [
    *(f"1001,{e},{n}" for e, n in TOTALS.items()),
    "Total: Account, --,922",
    "Total: Search, --,922",
]
_HOURS = pd.Timestamp("2026-03-02 08:00Z") + pd.to_timedelta(np.arange(900) % 24, "h")
# Each gives the files by name, the settings of its benchmarks, and the other settings.
CASES = {
    "ads-manager-export": lambda: (
        {
            "observations.csv": observations(advertiser="act_1001", period=DAY),
            "benchmarks.csv": "Account ID,Reporting starts,Reporting ends,Amount spent (USD),"
            f"Impressions,Purchases,Adds to cart,Content views\n1001,{DAY},{DAY},812.4,90211,"
            "110,248,564\n",
        },
        {"source": "meta"},
        {},
    ),
    "all-zero-event-passes-gate": lambda: _plain(
        observations(TOTALS | {"Add To Cart": 0}), benchmarks(noise_sd=5)
    ),
    "app-paired-with-website": lambda: _meta(
        insights({APP: 40, PIXEL: 90}),
        pd.concat(
            observations({"Purchase": n}, segment=s) for s, n in (("app", 40), ("website", 90))
        ),
    ),
    "id-thousands-point": lambda: _plain(
        observations(advertiser="1234567"), benchmarks(advertiser="1.234.567")
    ),
    "labelled-total-rows": lambda: (
        {
            "observations.csv": observations(),
            "benchmarks.csv": "\n".join(
                ["Customer ID,Conversion action,Conversions", *_GOOGLE_ROWS]
            ),
        },
        {
            "source": "ads",
            "columns": {
                "advertiser": "Customer ID",
                "event": "Conversion action",
                "total": "Conversions",
            },
        },
        {},
    ),
    "meta-action-twins": lambda: _meta(
        insights(ACTIONS | dict.fromkeys(_TWINS, 110) | {"link_click": 5120})
    ),
    "meta-attribution-windows": _attribution_windows,
    "meta-date-range": lambda: _meta(
        insights({k: 7 * n for k, n in ACTIONS.items()} | {"+": {"date_stop": "2026-03-08"}})
    ),
    "meta-one-day": lambda: _meta(insights(ACTIONS)),
    "meta-truncated-page": lambda: _meta(
        insights(
            ACTIONS | {"+": {"campaign_id": "71"}},
            paging={"cursors": {"after": "MQ"}, "next": "https://example.invalid/?after=MQ"},
        )
    ),
    "pandas-nanosecond-parquet": lambda: _plain(
        observations(period=pd.Timestamp(DAY)).astype({"period": "datetime64[ns]"}),
        name="observations.parquet",
    ),
    "parquet-folder-loses-column": lambda: (
        {
            "observations.csv": observations(),
            "benchmarks/part-0.parquet": benchmarks()[:2],
            "benchmarks/part-1.parquet": benchmarks(noise_sd=200.0)[2:],
        },
        {},
        {},
    ),
    "prior-previous-never-learns": _three_days,
    "repeated-transactions": _repeated_transactions,
    "source-typo": lambda: _plain(totals=benchmarks(source=["aem", "aem", "aem."])),
    "stale-period-all": _plain,
    "text-numbers-thousands-point": lambda: _plain(
        observations({"Purchase": 1217, "View Content": 2687}),
        benchmarks({"Purchase": "1.203", "View Content": "2.621"}),
    ),
    "timestamps-shift-day": lambda: _plain(
        observations(period=_HOURS),
        pd.concat(benchmarks(period=day) for day in (DAY, "2026-03-03")),
        "observations.parquet",
    ),
}


def case(name, folder):
    """Write a case into a new folder of its name, and return its configuration."""
    files, of_benchmarks, settings = CASES[name]()
    roles = {"log": "conversions", "insights": "benchmarks"}
    inputs = {}
    for path, content in files.items():
        (file := folder / name / path).parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, str):
            file.write_text(content)
        elif file.suffix == ".csv":
            content.to_csv(file, index=False)
        else:
            unit = None if "nanosecond" in name else "us"
            content.to_parquet(file, index=False, version="2.6", coerce_timestamps=unit)
        stem = path.split("/")[0].split(".")[0]
        inputs[roles.get(stem, stem)] = {"path": path.split("/")[0]}
    inputs["benchmarks"] |= of_benchmarks
    config = folder / name / "run.yaml"
    config.write_text(yaml.safe_dump({"inputs": inputs, "output": {"path": "out"}, **settings}))
    return config


def recipes(kind="benchmarks"):
    """The manual's samples, each with the entry that reads it."""
    page = (ROOT / "docs" / "exports.md").read_text(encoding="utf-8")
    found = re.findall(r"```(?:csv|json)\n(.*?)```\s+```yaml\n(.*?)```", page, re.S)
    return [
        (sample, yaml.safe_load(entry)[kind]) for sample, entry in found if entry.startswith(kind)
    ]
