"""The report's sentences: what one event's verdict means, and how far the whole can be trusted."""

import math
from collections.abc import Sequence

import numpy as np

from bsa_core._kernels import Criteria, needed_to_clear, needed_to_flag
from bsa_spark._config.periods import is_date
from bsa_spark._errors import counted, listed
from bsa_spark._reporting.findings import OFF, windows_of
from bsa_spark._reporting.page import sizes
from bsa_spark._reporting.page.gap import Gap
from bsa_spark._reporting.page.gather import ReportData
from bsa_spark._reporting.wording import STATUS_MEANINGS, caveats, nothing_tested, spaced
from bsa_spark._runtime.queries import Row

_YEAR = 366  # the most days of data that are given as a number


def share(value: float) -> str:
    return f"{abs(value):,.{1 if abs(value) < 0.0995 else 0}%}"


def size_of(row: Row) -> float | None:
    """Give how far a flagged total is off, or None if that disagrees with its verdict."""
    gap = sizes.of_verdict(row)["bias"]
    return gap if gap is not None and (gap < 0) == (row["verdict"] == "too_low") else None


def _flagged(row: Row) -> str:
    side, size = spaced(row["verdict"]), size_of(row)
    how = side if size is None else f"about {share(size)} {side}"
    if row["basis"] == "pooled":
        text = f"Alone it raises no alarm, but beside the rest of the fleet IPW is probably {side}."
    elif row.get("tally"):
        text = f"At its worst, IPW is {how}."
    elif "provisional" in row["flags"]:
        text = f"IPW is {how}, wherever in its range the provisional benchmark ends."
    else:
        text = f"IPW is {how}."
    if (tally := row.get("tally")) and tally["flagged"]:
        return f"{text} It is flagged on {tally['flagged']} of {counted(tally['periods'], 'day')}."
    return text + f" It has been flagged since {row['since']}." * (row["since"] != row["period"])


def _sound(row: Row, tolerance: float) -> str:
    if row["basis"] == "pooled":
        return (
            "Alone it cannot be told, but the fleet shows no bias that matters here. A small total "
            "is still imprecise."
        )
    if -tolerance <= row["bias_lower"] and row["bias_upper"] <= tolerance:
        return f"You can rely on IPW to within {100 * tolerance:g}%."
    return "A bias that matters is unlikely, though the interval just passes the tolerance."


def _data_needed(multiple: float, row: Row) -> str:
    """Say how much data is needed, rounded up and to two digits, since it is rough."""
    dated = is_date(row["period"])
    amount = max(math.ceil(min(multiple * row["days"], 1e6)), row["days"] + 1)
    if amount > _YEAR:
        return "over a year of data" if dated else "hundreds of times as much data"
    amount = amount if amount < 100 else round(amount, -1)
    return f"about {amount} days of data" if dated else f"about {amount} times as much data"


def _undecided(row: Row, tolerance: float, to_flag: float, to_clear: float) -> str:
    if "provisional" in row["flags"]:
        return "The benchmark is provisional, and may still move."
    if row["benchmark_total"] is None:
        return "The benchmark was hidden on too many days to be added up."
    lower, upper = np.array([row["bias_lower"], row["bias_upper"]], float)
    if -tolerance <= lower and upper <= tolerance:
        return "The earlier days look right, but this one has no benchmark."
    sentences = ["There is too little data to tell."]
    if upper < 0 or lower > 0:
        side, to_clear = "low" if upper < 0 else "high", math.nan
        sentences = [
            f"Alone it looks too {side}, but among so many events chance gives a few such gaps."
            if upper < -tolerance or lower > tolerance
            else f"IPW looks {side}, but perhaps by less than the tolerance."
        ]
    waits = (
        (to_flag, "If this gap is real, {} would show it."),
        (to_clear, "If IPW is right, it would take {} to show that."),
    )
    needs = [line.format(_data_needed(x, row)) for x, line in waits if not math.isnan(x)]
    return " ".join(sentences + needs)


def about_events(rows: Sequence[Row], flagged_share: float, criteria: Criteria) -> list[str]:
    """Explain each event's verdict. `flagged_share` is that of all tested events."""
    p, lower, upper = (
        np.array([row[name] for row in rows], float)
        for name in ("p_value", "bias_lower", "bias_upper")
    )
    waits = needed_to_flag(p, flagged_share, criteria), needed_to_clear(lower, upper, criteria)

    def about(row: Row, to_flag: float, to_clear: float) -> str:
        if row["verdict"] in OFF:
            return _flagged(row)
        if row["verdict"] == "sound":
            return _sound(row, criteria.tolerance)
        if "source_stopped" in row["flags"]:
            return f"No benchmark has come since {row['since']}."
        if row["verdict"] == "untested":
            return STATUS_MEANINGS[row["status"]]
        return _undecided(row, criteria.tolerance, to_flag, to_clear)

    return list(map(about, rows, *waits))


def about_evalue(row: Row | None) -> str:
    """Say which period an E-value is of, or why there is none."""
    if row and row["status"] == "ok":
        return "" if row["period"] == "all" else f"for {row['period']}"
    if row and "provisional" in row["flags"]:
        return "It waits until a benchmark has settled."
    return STATUS_MEANINGS[row["status"] if row else "no_benchmark"]


def about_gap(gap: Gap, report: ReportData) -> str:
    lower, upper = gap.whole["bias_lower"], gap.whole["bias_upper"]
    tolerance, count = (
        report.rules.criteria.tolerance,
        report.findings["incidents"]["open"]["count"],
    )
    if lower <= 0 <= upper:
        reading = "shows no clear gap to"
    else:
        reading = "is below" if upper < 0 else "is above"
    is_within = -tolerance <= lower and upper <= tolerance
    sentences = [
        f"For {report.gap_days}, IPW {reading} the benchmarks"
        + f"{', and is within the tolerance' * is_within}."
    ]
    sentences += [f"This is by {gap.unit}."] * bool(gap.unit)
    if count and (is_within or lower <= 0 <= upper):
        sentences.append(f"That sum hides {counted(count, 'open incident')}.")
    return " ".join(sentences)


def trust(report: ReportData) -> str:
    """Answer briefly whether the numbers can be trusted."""
    findings, counts = report.findings, report.counts
    if nothing_tested(findings):
        return "Unknown: nothing was tested."
    if findings["sources"]["stopped"] or findings["stopped"]["count"]:
        return "Not all: benchmarks have stopped."
    if findings["common_factors"] or findings["sources"]["incomplete"]:
        return "Not until a benchmark is checked."
    if counts["flagged"]:
        return "No." if counts["flagged"] == sum(counts.values()) else "Not all of them."
    if findings["incidents"]["open"]["count"]:
        return "Not all: an incident is open."
    if counts["sound"] == sum(counts.values()):
        return "Yes."
    return "None is shown to be wrong." if counts["sound"] else "Too little data to tell."


def warnings(report: ReportData) -> list[str]:
    """List the caveats, and those on the weights, which only the report looks into."""
    lines, weights = caveats(report.findings), report.weights
    if weights.widely_off or any("scores" in w["causes"] for w in windows_of(report.findings)):
        whose = (
            f" of {weights.warned['weights_off']:,} of {counted(weights.advertisers, 'advertiser')}"
        )
        lines.append(
            f"The weights{whose * report.findings['has_fleet']} do not add up to the number of "
            "users. The scores may be stale or inverted."
            if weights.warned["weights_off"]
            else "On earlier days, some weights did not add up to the number of users."
        )
    if weights.unbalanced:
        lines.append(
            f"Even after weighting, the visible users differ from all users in "
            f"{listed(weights.unbalanced, 3)}. The propensity model may fit badly."
        )
    return lines
