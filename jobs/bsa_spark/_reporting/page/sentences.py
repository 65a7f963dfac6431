"""What the report says of each event and of the whole, for a reader who is no statistician."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bsa_core._kernels import STATUS_MEANINGS, Criteria, needed_to_clear, needed_to_flag
from bsa_spark._config.periods import is_date
from bsa_spark._errors import counted, listed
from bsa_spark._findings import windows_of
from bsa_spark._findings.verdicts import OFF
from bsa_spark._reporting import wording as words
from bsa_spark._reporting.page.gather import ReportData
from bsa_spark._runtime.queries import Row

# For each likely cause: what it means, and the next thing to check.
ADVICE = {
    "nothing_seen": (
        "No visible user converted, so tracking is probably dead.",
        "Check that the pixel or SDK still sends this event, under this name.",
    ),
    "benchmark_below_seen": (
        "The benchmark is below what you saw directly, so it probably counts something else.",
        "Check its attribution window and campaigns, and that your rows count nothing twice.",
    ),
    "sources_disagree": (
        "The benchmarks disagree with each other, so at least one counts something else.",
        "Compare their definitions of this event before you blame IPW.",
    ),
    "scores": (
        "The weights do not add up to the number of users, which explains most of the gap.",
        "Check that the scores are current, and are the chance of being seen.",
    ),
    "run_wide": (
        "Most advertisers are off in the same way on this event, so the cause is a shared one.",
        "Check what the benchmark counts as this event, and any recent change to its tracking.",
    ),
    "not_at_random": (
        "The hidden users probably convert {differently}.",
        "Check that the benchmark covers the same users and days. If it does, use its total.",
    ),
}
_YEAR = 366


@dataclass(frozen=True)
class Explanation:
    """What the numbers are, what they suggest, and what to do next."""

    numbers: str
    reading: str = ""
    advice: str = ""


def share(value: float) -> str:
    return f"{abs(value):,.{1 if abs(value) < 0.0995 else 0}%}"


def how_far(row: Row) -> str:
    """Such as "about 18% too low"."""
    size = "" if row["bias"] is None else f"about {share(row['bias'])} "
    return size + words.spaced(row["verdict"])


def _totals(row: Row) -> str:
    start = f"Over {counted(row['days'], 'day')}, " if row["window"] > 1 else ""
    ipw, benchmark = words.total(row["ipw_total"]), words.total(row["benchmark_total"])
    return f"{start}IPW gives {ipw} and the benchmark {benchmark}"


def _flagged(row: Row) -> Explanation:
    since = f" It has been flagged since {row['since']}." * (row["since"] != row["period"])
    reading, advice = ADVICE[row["likely_cause"]]
    ratio = row["missing_ratio"]
    differently = (
        f"{ratio:.2g} times as much as IPW assumes"
        if ratio and 0.1 <= ratio < 10 and abs(ratio - 1) > 0.1
        else f"{'more' if row['verdict'] == 'too_low' else 'less'} than IPW assumes"
    )
    numbers = f"{_totals(row)}, so IPW is {how_far(row)}.{since}"
    return Explanation(numbers, reading.format(differently=differently), advice)


def _wait(multiple: float, row: Row) -> str:
    """Rounded up, and to two digits, since it is rough."""
    dated = is_date(row["period"])
    amount = max(math.ceil(min(multiple * row["days"], 1e6)), row["days"] + 1)
    if amount > _YEAR:
        return "over a year of data" if dated else "hundreds of times as much data"
    amount = amount if amount < 100 else round(amount, -1)
    return f"about {amount} days of data" if dated else f"about {amount} times as much data"


def _undecided(row: Row, flagged_share: float, criteria: Criteria) -> Explanation:
    if row["benchmark_total"] is None:
        return Explanation("The benchmark was hidden on too many days to be added up.")
    p, lower, upper = (np.array(row[k], float) for k in ("p_value", "bias_lower", "bias_upper"))
    to_flag = float(needed_to_flag(p, flagged_share, criteria))
    to_clear = float(needed_to_clear(lower, upper, criteria))
    waits = [
        sentence.format(_wait(multiple, row))
        for multiple, sentence in (
            (to_flag, "If this gap is real, {} would show it."),
            (to_clear, "If IPW is right, it would take {} to show that."),
        )
        if not math.isnan(multiple)
    ]
    return Explanation(
        f"{_totals(row)}, which is too little data to tell.",
        " ".join(waits) or "Nothing here shows how much more would settle it.",
    )


def about_event(row: Row, windows: Mapping[int, Any], criteria: Criteria) -> Explanation:
    """`windows` holds what was found in each."""
    if row["verdict"] in OFF:
        return _flagged(row)
    if row["verdict"] == "sound":
        return Explanation(
            f"{_totals(row)}. You can rely on IPW to within {share(criteria.tolerance)}."
        )
    if row["verdict"] == "untested":
        return Explanation(STATUS_MEANINGS[row["status"]])
    counts = windows[row["window"]]["counts"]
    flagged_share = (1 + sum(counts[name] for name in OFF)) / words.tested(windows[row["window"]])
    return _undecided(row, flagged_share, criteria)


def trust(m: ReportData) -> str:
    """The short answer to whether the numbers can be trusted."""
    found, counts = m.findings, m.counts
    if words.nothing_tested(found):
        return "Unknown: nothing was tested."
    if found["common_factors"]:
        return "Not until a benchmark is checked."
    if counts["flagged"]:
        return "No." if counts["flagged"] == sum(counts.values()) else "Not all of them."
    if counts["sound"] == sum(counts.values()):
        return "Yes."
    return "None is shown to be wrong." if counts["sound"] else "Too little data to tell."


def warnings(m: ReportData) -> list[str]:
    """What a reader must know before any verdict."""
    said, weights = words.caveats(m.findings), m.weights
    if weights.widely_off or any("scores" in w["causes"] for w in windows_of(m.findings)):
        said.append(
            f"The weights of {weights.warned['weights_off']:,} of "
            f"{counted(weights.advertisers, 'advertiser')} do not add up to their number of users. "
            "Their scores may be stale or inverted."
            if weights.warned["weights_off"]
            else "On earlier days, some weights did not add up to the number of users."
        )
    if weights.unbalanced:
        said.append(
            f"Even after weighting, the visible users differ from all users in "
            f"{listed(weights.unbalanced, 3)}. The propensity model may fit badly."
        )
    return said
