"""The stored tables. One declaration gives all that the passes, the store and the docs need."""

from dataclasses import dataclass
from typing import NamedTuple

from bsa_core._kernels import SLOTS, SUMS, Sum

FORMAT_VERSION = 7


class Column(NamedTuple):
    name: str
    type: str  # as Spark's SQL spells it
    comment: str
    since: int = 1  # the format that added it to its table


@dataclass(frozen=True)
class Table:
    """A table that a pass makes. `keys` identify a row.

    The rows of a `revisable` table rest on earlier days too, so a run that changes one day also
    rewrites the days after it.
    """

    name: str
    comment: str
    keys: tuple[str, ...]
    columns: tuple[Column, ...]
    revisable: bool = False

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    @property
    def stored_columns(self) -> list[Column]:
        """Add `run_id`, and put later formats' columns last, as an upgrade does."""
        run_id = [] if "run_id" in self.keys else [Column("run_id", "string", _RUN_ID)]
        return sorted((*self.columns, *run_id), key=lambda column: column.since)


def with_limits(name: str, comment: str, since: int = 1) -> tuple[Column, ...]:
    return (
        Column(name, "double", comment, since),
        Column(f"{name}_lower", "double", f"The lower limit of {name}.", since),
        Column(f"{name}_upper", "double", f"The upper limit of {name}.", since),
    )


KEY_COLUMNS = (
    Column("period", "string", "An ISO date or a label; 'all' where the inputs have none."),
    Column("advertiser", "string", "The advertiser."),
    Column("segment", "string", "A slice analysed apart; 'all' where the inputs have none."),
    Column("event", "string", "The event, as the unit data spells it."),
)
KEYS = [column.name for column in KEY_COLUMNS]
POOL = KEYS[:3]

_RUN_ID = "The run that wrote the row."
_METHOD = Column("method", "string", "The method.")
_WINDOW = Column(
    "window", "int", "The number of days, ending at the period, that are judged together."
)
_STATUS = Column("status", "string", "'ok', or why the numbers are null.")
_DELTA_SCALE = Column("delta_scale", "string", "The scale that δ is on.")

_SKETCH = Column(
    "sketch",
    "array<double>",
    f"{SLOTS} sums that show how far days and events share units. Kept with unit ids.",
)
_SOURCE = Column("source", "string", "The benchmark's source.")
# What the settings declare of a source. A figure keeps these, and hands them on to its pair.
_DECLARED = (
    Column("learns_scale", "boolean", "Whether the scale is learned from the fleet."),
    Column("omits_zeros", "boolean", "Whether a figure that the source leaves out is 0."),
    Column("advertiser_name", "string", "The account's name, where the source gives one."),
)
_GAUSSIAN = Column("gaussian_noise", "boolean", "Whether the noise is declared to be Gaussian.")
IS_AMOUNT = Column(
    "is_amount", "boolean", "Whether it is an amount, such as revenue, or a count.", 7
)


def _sum_column(name: str, declared: Sum) -> Column:
    units = "observed units" if declared.factors else "units"
    units += " whose outcome is not 0" * declared.of_outcome
    if declared.take == "count":
        return Column(name, "bigint", f"The number of {units}.")
    taken = {"sum": "sum of", "min": "least", "max": "largest"}[declared.take]
    product = "·".join(sorted(declared.factors)).replace("u", "(w² - w)")
    return Column(name, "double", f"The {taken} {product} over the {units}.")


UNIT_SUMS = Table(
    "unit_sums",
    "Sums of the unit rows, one row for each event. w is the weight, and y the outcome.",
    tuple(KEYS),
    (
        *KEY_COLUMNS[:2],
        Column("segment", "string", "The segment; null where a log's units serve every segment."),
        Column("event", "string", "The event; null for a log's units with no conversion."),
        *(_sum_column(name, declared) for name, declared in SUMS.items()),
        Column("clipped", "bigint", "The number of scores that were raised to the minimum."),
        _SKETCH,
    ),
)

MOST_VALUES, OTHER = 20, "other"  # of a breakdown on one day, and the name for the rest
OF_VALUE = ("units", "observed", "w", "nonzero", "y", "wy", "wyy", "wwyy")
BREAKDOWN_SUMS = Table(
    "breakdown_sums",
    "Sums of the unit rows, one row for each event and each value of each breakdown.",
    (*KEYS, "breakdown", "value"),
    (
        *KEY_COLUMNS,
        Column("breakdown", "string", "A column of the unit data, as the settings name it."),
        Column("value", "string", f"One of its {MOST_VALUES} commonest values, or '{OTHER}'."),
        *(_sum_column(name, SUMS[name]) for name in OF_VALUE),
    ),
)

BENCHMARK_FIGURES = Table(
    "benchmark_figures",
    "Benchmarks as their exports gave them, one row for each event, source and day of export.",
    (*KEYS, "source", "exported_on"),
    (
        *KEY_COLUMNS,
        _SOURCE,
        Column("first_day", "string", "The first day that it covers; null if that is not known."),
        Column("last_day", "string", "The last day that it covers."),
        Column("exported_on", "string", "The day of its export; null if format 3 stored it."),
        Column("superseded", "boolean", "Whether a later export or a rerun has replaced it."),
        Column("value", "double", "The figure, with its parts added up; null if suppressed."),
        Column("is_total", "boolean", "Whether it is a total, and not a mean."),
        Column("noise_sd", "double", "Its declared noise; null if none is declared."),
        _GAUSSIAN,
        Column("suppressed_below", "double", "The floor under which the source hides a value."),
        Column("floor_is_total", "boolean", "Whether that floor is a total, and not a mean."),
        Column("settles_after", "int", "The days for which it is declared to move; else null."),
        Column("scale", "double", "The source's declared scale; null if there is none."),
        *_DECLARED,
        Column("default_settles_after", "int", "The days for which its platform is known to.", 6),
        Column("declared_noise_sd", "double", "The noise that the settings give each part.", 6),
    ),
)

ESTIMATES = Table(
    "estimates",
    "IPW estimates, one row for each event.",
    tuple(KEYS),
    (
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
        _SKETCH._replace(since=2),
        Column("max_outcome", "double", "The largest observed outcome.", 3),
        Column("max_share", "double", "The largest share that one unit has of ht_se².", 3),
    ),
)

DELTA_PAIRS = Table(
    "delta_pairs",
    "Estimates beside benchmarks, one row for each event and source.",
    (*KEYS, "source"),
    (
        *KEY_COLUMNS,
        _SOURCE,
        Column("estimate", "double", "The IPW mean; null where the event has none."),
        Column(
            "benchmark",
            "double",
            "The benchmark as a mean; null if suppressed, or a total with no units.",
        ),
        Column(
            "benchmark_se", "double", "Its declared noise, as a mean; null if none is declared."
        ),
        Column("delta", "double", "estimate - benchmark, whatever delta_scale is."),
        Column(
            "suppressed_below",
            "double",
            "The total under which the source hides a value, if the settings or this cell say.",
            2,
        ),
        _GAUSSIAN._replace(since=2),
        Column("provisional", "boolean", "Whether the source may still revise the benchmark.", 3),
        Column(
            "scale",
            "double",
            "The factor by which the results divide the benchmark; null if there is none.",
            3,
        ),
        *(column._replace(since=3) for column in _DECLARED),
        Column("benchmark_lower", "double", "The least that a provisional one may end at.", 6),
        Column("benchmark_upper", "double", "The most; infinite while that is not known.", 6),
        Column("unmatched_total", "double", "A total that has no units to be a mean of.", 6),
        Column("unmatched_total_sd", "double", "Its declared noise.", 6),
        Column(
            "first_day",
            "string",
            "The first day of a benchmark that covers several, up to the period; else null.",
            7,
        ),
        Column(
            "range_estimate",
            "array<double>",
            "Those days' estimates as one, for the job's own use; null if a day has none.",
            7,
        ),
    ),
)

EVALUES = Table(
    "evalues",
    "E-values, one row for each event and method.",
    (*KEYS, "method"),
    (
        *KEY_COLUMNS,
        _METHOD,
        _STATUS,
        Column("flags", "array<string>", "Warnings that do not withhold the result."),
        Column("level", "double", "The level of the intervals."),
        Column("threshold", "double", "The E-value that prob_above refers to."),
        Column("inference", "string", "The route from δ to the intervals."),
        _DELTA_SCALE,
        Column("estimate", "double", "The IPW mean that the method judges."),
        Column("gap", "double", "δ as a difference of means. Above 0, IPW is too high."),
        *with_limits("delta", "The location of δ, on delta_scale."),
        *with_limits("rr", "The risk ratio at that location."),
        *with_limits("evalue", "The E-value. Larger means further from missing at random."),
        *with_limits("adjusted_mean", "The best estimate of the true mean; hierarchical only."),
        Column("excludes_one", "boolean", "Whether evalue_lower is above 1."),
        Column("prob_above", "double", "The probability that the E-value is above threshold."),
    ),
)

POSTERIORS = Table(
    "posteriors",
    "The pooled δ, one row for each period, advertiser, segment and pooled method.",
    (*POOL, "method"),
    (
        *KEY_COLUMNS[: len(POOL)],
        _METHOD,
        _STATUS,
        _DELTA_SCALE,
        Column("events", "bigint", "m, the number of usable events that have every source."),
        Column("sources", "bigint", "K, the number of sources."),
        Column("source_names", "array<string>", "The sources, in the order of prior_psi."),
        Column("location", "double", "The location of δ's Student's t posterior."),
        Column("scale", "double", "Its scale."),
        Column("df", "double", "Its degrees of freedom."),
        Column("prior_location", "double", "δ₀; subjective only, like the columns after it."),
        Column("prior_nu", "double", "ν."),
        Column("prior_psi", "array<array<double>>", "Ψ, by rows."),
        Column("log_marginal_likelihood", "double", "The log of the paper's marginal likelihood."),
        Column("prior_convex", "boolean", "Whether δ₀ meets the condition of Proposition 1."),
    ),
)

VERDICTS = Table(
    "verdicts",
    "Verdicts, one row for each event and window.",
    (*KEYS, "window"),
    (
        *KEY_COLUMNS,
        _WINDOW,
        Column("days", "int", "The number of those days that went into the totals."),
        Column("verdict", "string", "'too_low', 'too_high', 'sound', 'undecided' or 'untested'."),
        Column("status", "string", "'ok', or why the event is untested."),
        Column("flags", "array<string>", "Warnings that do not withhold the verdict."),
        Column(
            "likely_cause", "string", "A hint at why the total is too low or too high; else null."
        ),
        Column("ipw_total", "double", "The IPW total over the window."),
        Column("benchmark_total", "double", "The sources' own totals, merged by their precision."),
        Column("noise_sd", "double", "The deviation of its noise and its scatter."),
        *with_limits(
            "bias", "ipw_total over benchmark_total, less 1; null if that is not above 0."
        ),
        *with_limits("missing_ratio", "How much the missing units convert, over what IPW assumes."),
        *with_limits("ratio_evalue", "The least strength of a hidden trait that gives that ratio."),
        Column("p_value", "double", "Of the hypothesis that the bias is within the tolerance."),
        Column("q_value", "double", "Benjamini and Hochberg's, within the period and window."),
        Column("tolerance", "double", "The bias that is too small to matter."),
        Column("level", "double", "The level of the intervals."),
        Column("since", "string", "The first period of the unbroken stretch with this verdict."),
        Column("basis", "string", "'own' for the event's own test, or 'pooled' for the model.", 3),
        Column(
            "prob_too_low", "double", "The model's chance that IPW is too low; null with no fit.", 3
        ),
        Column("prob_too_high", "double", "Its chance that IPW is too high.", 3),
        *with_limits("best_total", "The number to use: the true total's posterior median.", 3),
        *with_limits("advertiser_bias", "The bias that the advertiser's events share.", 3),
        Column(
            "scatter",
            "double",
            "The share by which IPW and the benchmark differ on an ordinary day, beyond sampling "
            "and noise; null until that is known.",
            5,
        ),
        IS_AMOUNT,
    ),
    revisable=True,
)

FLEET = Table(
    "fleet",
    "All advertisers together, one row for each period, window and event name.",
    ("period", "window", "event"),
    (
        KEY_COLUMNS[0],
        _WINDOW,
        KEY_COLUMNS[-1],
        Column("advertisers", "bigint", "The number that have an IPW total."),
        Column("ipw_total", "double", "The sum of their IPW totals."),
        Column("best_total", "double", "The sum of their best totals."),
        Column(
            "tested_ipw_total",
            "double",
            "ipw_total where a benchmark is settled and clear of any floor.",
        ),
        Column("benchmark_total", "double", "The sum of those benchmarks."),
        *with_limits("bias", "tested_ipw_total over benchmark_total, less 1."),
        *with_limits("typical_bias", "The typical advertiser's bias; null with under 20 of them."),
        IS_AMOUNT,
    ),
    revisable=True,
)

INCIDENTS = Table(
    "incidents",
    "For each period, a row for each incident that is open or has just closed.",
    ("period", "incident_id"),
    (
        KEY_COLUMNS[0],
        Column("incident_id", "string", "The same on every night, in a rerun and in a backfill."),
        Column("advertiser", "string", "Null for an incident of the fleet or of a source."),
        Column("segment", "string", "Null where advertiser is."),
        Column("events", "array<string>", "The events that show it; null for a source's."),
        Column("source", "string", "The source that has stopped; else null."),
        Column("kind", "string", "What has happened."),
        Column("state", "string", "'opened', 'ongoing', 'worsened' or 'closed'."),
        Column("began", "string", "The first day affected; null where periods are not dates."),
        Column("ended", "string", "The last day affected; null while it lasts."),
        *with_limits(
            "bias", "IPW's bias over its own days. For a spread, the limits are its range."
        ),
        Column("at_stake", "double", "How far IPW's total is off over those days; see is_amount."),
        Column("acknowledged_until", "string", "The last day of its acknowledgement, if any."),
        Column("direction", "string", "'too_low' or 'too_high'; null for a stop or a spread."),
        Column("likely_cause", "string", "The verdict's hint, where it rests on verdicts."),
        Column("usual_bias", "double", "The bias before a change; null for any other incident."),
        Column("factor", "double", "IPW's present ratio to the benchmark, over its usual one."),
        Column("worsened_on", "string", "The first day of that ratio, if it has worsened."),
        Column(
            "usual_ratios",
            "array<double>",
            "For each of events, IPW over the unscaled benchmark before a change.",
            5,
        ),
        Column("located_in", "string", "The value in which a change lies, as browser=Safari.", 7),
        Column(
            "extent", "string", "'located', 'everywhere' or 'unclear'; null with no breakdown.", 7
        ),
        Column("located_factor", "double", "That value's rate, over what the others imply.", 7),
        Column("located_share", "double", "The share of the change that lies in that value.", 7),
        IS_AMOUNT._replace(
            comment="Whether all its events are amounts. Else counts give its size."
        ),
        Column("amount_at_stake", "double", "at_stake of its amounts, where it has counts too.", 7),
    ),
    revisable=True,
)

REJECTED_ROWS = Table(
    "rejected_rows",
    "Input rows that quarantine set aside, one row for each.",
    (),
    (
        *KEY_COLUMNS,
        Column("unit", "string", "The unit, where the input has one."),
        Column("input", "string", "The input, as the configuration names it."),
        Column("input_column", "string", "The column that is at fault."),
        Column("reason", "string", "What is wrong."),
        Column("value", "string", "The offending value, up to 200 characters; null if empty."),
    ),
)

RUNS = Table(
    "runs",
    "One row for each run that ended. A run that was killed has none.",
    ("run_id",),
    (
        Column("run_id", "string", "The run's start in UTC, and a random part."),
        Column("status", "string", "'succeeded' or 'failed'."),
        Column("started_at", "timestamp", "When the run began."),
        Column("finished_at", "timestamp", "When it ended."),
        Column("periods", "array<string>", "The periods that it replaced, or set out to."),
        Column("settings", "string", "The resolved configuration as JSON, without secrets."),
        Column("versions", "map<string,string>", "The versions of the software, by package."),
        Column("input_rows", "map<string,bigint>", "Rows read, by input."),
        Column("row_counts", "map<string,bigint>", "Rows written, by table."),
        Column(
            "table_versions",
            "map<string,bigint>",
            "The Delta version that holds its rows, by table.",
        ),
        Column(
            "propensity_fit",
            "string",
            "The fitted propensity model and its quality, as JSON by period.",
        ),
        Column("error", "string", "Why the run failed."),
        Column("revised_periods", "array<string>", "Other periods whose verdicts it rewrote.", 2),
        Column(
            "refreshed_periods",
            "array<string>",
            "Those of its periods that were stored already, and that it was not asked to run.",
            3,
        ),
        Column(
            "provisional_periods",
            "array<string>",
            "Those of its periods whose benchmarks had not settled.",
            3,
        ),
        Column("learned", "string", "What it learned from the fleet, as JSON by period.", 3),
        Column(
            "news",
            "string",
            "By period, its news as incidents' ids, and whether its gate tripped, as JSON.",
            3,
        ),
        Column("reread_periods", "array<string>", "The refreshed ones whose unit rows it read.", 6),
    ),
)

FACTS = (UNIT_SUMS, BENCHMARK_FIGURES)  # what the inputs said. All results are computed from these
PAIRED = (ESTIMATES, DELTA_PAIRS)  # all that the passes after the pairing need of a day
# The tables that are partitioned by period. All but the last are written in parallel.
BY_PERIOD = (
    *(*PAIRED, *FACTS, BREAKDOWN_SUMS, POSTERIORS, REJECTED_ROWS),
    *(VERDICTS, FLEET, INCIDENTS, EVALUES),
)
TABLES = (*BY_PERIOD, RUNS)
