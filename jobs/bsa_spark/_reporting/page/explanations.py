"""The report's sentences: what one event's verdict means, and how far the whole can be trusted."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bsa_core._kernels import Criteria, needed_to_clear, needed_to_flag
from bsa_spark._config.periods import is_date
from bsa_spark._errors import counted, listed
from bsa_spark._reporting.findings import OFF, windows_of
from bsa_spark._reporting.page.gather import ReportData
from bsa_spark._reporting.wording import (
    ADVICE,
    STATUS_MEANINGS,
    best_total,
    caveats,
    nothing_tested,
    source_notes,
    spaced,
    tested,
    total,
)
from bsa_spark._runtime.queries import Row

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
    """Describe a flagged total, such as "about 18% too low"."""
    gap = row["bias"]
    if row["basis"] == "pooled":  # its own benchmark is too noisy to give the size
        gap = row["ipw_total"] / row["best_total"] - 1 if row["best_total"] else None
    is_shown = gap is not None and (gap < 0) == (row["verdict"] == "too_low")
    size = f"about {share(gap)} " if is_shown else ""
    return size + spaced(row["verdict"])


def _totals(row: Row) -> str:
    start = f"Over {counted(row['days'], 'day')}, " if row["window"] > 1 else ""
    ipw, benchmark = total(row["ipw_total"]), total(row["benchmark_total"])
    return f"{start}IPW gives {ipw} and the benchmark {benchmark}"


def _flagged(row: Row) -> Explanation:
    since = f" It has been flagged since {row['since']}." * (row["since"] != row["period"])
    reading, advice = ADVICE[row["likely_cause"]]
    ratio = None if row["basis"] == "pooled" else row["missing_ratio"]
    differently = (
        f"{ratio:.2g} times as much as IPW assumes"
        if ratio and 0.1 <= ratio < 10 and abs(ratio - 1) > 0.1
        else f"{'more' if row['verdict'] == 'too_low' else 'less'} than IPW assumes"
    )
    link = ". Beside the rest of the fleet," if row["basis"] == "pooled" else ", so"
    use = f" Use {best_total(row)}." * (row["best_total"] is not None)
    numbers = f"{_totals(row)}{link} IPW is {how_far(row)}.{use}{since}"
    return Explanation(numbers, reading.format(differently=differently), advice)


def _wait(multiple: float, row: Row) -> str:
    """Say how much data is needed, rounded up and to two digits, since it is rough."""
    dated = is_date(row["period"])
    amount = max(math.ceil(min(multiple * row["days"], 1e6)), row["days"] + 1)
    if amount > _YEAR:
        return "over a year of data" if dated else "hundreds of times as much data"
    amount = amount if amount < 100 else round(amount, -1)
    return f"about {amount} days of data" if dated else f"about {amount} times as much data"


def _undecided(row: Row, flagged_share: float, criteria: Criteria) -> Explanation:
    if "provisional" in row["flags"]:
        return Explanation(
            f"{_totals(row)} so far. The benchmark is provisional, and may still grow."
        )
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
    """Explain one event's verdict. `windows` holds what was found in each."""
    if row["verdict"] in OFF:
        return _flagged(row)
    if row["verdict"] == "sound" and row["basis"] == "pooled":
        return Explanation(
            f"{_totals(row)}. The fleet shows that IPW is not biased here, though a small total "
            f"is still imprecise: use {best_total(row)}."
        )
    if row["verdict"] == "sound":
        return Explanation(
            f"{_totals(row)}. You can rely on IPW to within {share(criteria.tolerance)}."
        )
    if "source_stopped" in row["flags"]:
        return Explanation(f"No benchmark has come since {row['since']}.")
    if row["verdict"] == "untested":
        return Explanation(STATUS_MEANINGS[row["status"]])
    counts = windows[row["window"]]["counts"]
    flagged_share = (1 + sum(counts[name] for name in OFF)) / tested(windows[row["window"]])
    return _undecided(row, flagged_share, criteria)


def trust(m: ReportData) -> str:
    """Answer briefly whether the numbers can be trusted."""
    found, counts = m.findings, m.counts
    if nothing_tested(found):
        return "Unknown: nothing was tested."
    if found["sources"]["stopped"] or found["stopped"]["count"]:
        return "Not all: benchmarks have stopped."
    if found["common_factors"] or found["sources"]["incomplete"]:
        return "Not until a benchmark is checked."
    if counts["flagged"]:
        return "No." if counts["flagged"] == sum(counts.values()) else "Not all of them."
    if counts["sound"] == sum(counts.values()):
        return "Yes."
    return "None is shown to be wrong." if counts["sound"] else "Too little data to tell."


def warnings(m: ReportData) -> list[str]:
    """List the caveats, and those on the weights, which only the report looks into."""
    said, weights = caveats(m.findings) + source_notes(m.findings["sources"]), m.weights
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
