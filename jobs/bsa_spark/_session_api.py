"""The functions for PySpark sessions. Each takes DataFrames, and settings as keywords."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from datetime import date
from functools import wraps
from typing import Any, Literal, ParamSpec

from pyspark.sql import DataFrame, Row
from pyspark.sql import functions as F

from bsa_core._kernels import ENOUGH_DAYS, Criteria, Options, Rules
from bsa_spark._chain.analysis import Analysis
from bsa_spark._chain.history import History
from bsa_spark._chain.pair import Paired
from bsa_spark._chain.unmatched import describe_unmatched
from bsa_spark._config.base import validated
from bsa_spark._config.inputs import Benchmarks, Conversions, GivenEstimates, Observations, Units
from bsa_spark._config.periods import ALL, is_date
from bsa_spark._config.settings import Clock, Events, Inference, Judging, Weighting
from bsa_spark._errors import InputError, did_you_mean, listed
from bsa_spark._inputs import Context, Input
from bsa_spark._runtime.frames import TableRows, conform
from bsa_spark._runtime.progress import log
from bsa_spark._stages import pipeline
from bsa_spark._stages.pipeline import RunInputs
from bsa_udfs import KEYS, Timeline, tables

P = ParamSpec("P")


def _with_hints(function: Callable[P, DataFrame]) -> Callable[P, DataFrame]:
    """Make an unknown keyword an `InputError`, which names the nearest that the function has."""
    known = inspect.signature(function).parameters

    @wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> DataFrame:
        for name in kwargs.keys() - known.keys():
            hint = did_you_mean(name, known) or f" It takes {', '.join(known)}."
            raise InputError(f"bsa_spark.{function.__name__} has no setting {name!r}.{hint}")
        return function(*args, **kwargs)

    return checked


class _Keywords:
    """A call's arguments, handed out to the sections that take them. None means the default."""

    def __init__(self, function: str, given: Mapping[str, Any]) -> None:
        self.place = f"bsa_spark.{function}"
        self.given = {name: value for name, value in given.items() if value is not None}
        clock, spec = self.section(Clock), self.section(Benchmarks, but="columns")
        self.context = Context(
            today=clock.today, settles_after=clock.settling({"benchmarks": spec})
        )

    def section(self, section: Any, but: str = "") -> Any:
        chosen = {k: v for k, v in self.given.items() if k in section.model_fields and k != but}
        return validated(section, chosen, self.place)

    def unit_inputs(
        self, frame: DataFrame, conversions: DataFrame | None
    ) -> tuple[Input, Input | None]:
        if conversions is None and self.given.get("conversion_id"):
            raise InputError(f"{self.place}: conversion_id can have no effect without conversions.")
        name, spec = ("observations", Observations) if conversions is None else ("units", Units)
        units = Input.of(frame, name, self.section(spec), self.context)
        if conversions is None:
            return units, None
        named = {key: self.given[key] for key in ["conversion_id"] if key in self.given}
        log = {"columns": named, "time_zone": units.spec.time_zone}
        return units, Input.of(
            conversions, "conversions", validated(Conversions, log, self.place), self.context
        )

    def benchmarks(self, frame: DataFrame) -> list[Input]:
        return [
            Input.of(frame, "benchmarks", self.section(Benchmarks, but="columns"), self.context)
        ]

    def inference(self) -> tuple[Inference, dict[str, DataFrame]]:
        """Check the settings of the inference, and a prior that is given as a frame."""
        stored = self.given.pop("prior") if isinstance(self.given.get("prior"), DataFrame) else None
        inference: Inference = self.section(Inference)
        if inference.prior and inference.prior.period:
            raise InputError(
                f"{self.place}: for stored priors, pass one period of posteriors as prior."
            )
        if stored is not None and "subjective" not in inference.methods:
            raise InputError(
                f"{self.place}: prior can have no effect without the method subjective."
            )
        return inference, {} if stored is None else pipeline.stored_priors(stored, inference)

    def rules(self) -> Rules:
        return self.section(Judging).rules(self.section(Inference).level)

    def estimates(self, frame: DataFrame) -> DataFrame:
        """Take our own table as it is, or check and complete estimates made elsewhere."""
        given = Input.of(frame, "estimates", GivenEstimates(), self.context)
        required = {column.name for column in tables.ESTIMATES.columns if column.since == 1}
        if required <= set(frame.columns):
            return frame
        return _Keywords("", {}).pair(RunInputs(given)).tables["estimates"].frame

    def pair(self, inputs: RunInputs, inference: Inference | None = None) -> Paired:
        """Run the stages up to the pairing, and log their notes as warnings."""
        weighting, sketched = self.section(Weighting), self.rules().needs_sketch and not inference
        aligned = pipeline.scan_and_align(inputs, weighting, self.section(Events), sketched)
        history = History(Timeline(aligned.periods))
        compared = pipeline.compare_with_stored(aligned, self.section(Judging).tolerance)
        checked = pipeline.estimate_and_pair(
            aligned, compared, weighting, history, inference, inputs.estimates
        )
        for note in (*aligned.notes, *checked.notes, *map(describe_unmatched, checked.unmatched)):
            log.warning("%s", note)
        return checked.paired


def _count_once(frame: DataFrame, name: str, keys: list[str]) -> Row:
    """Count a frame's `rows`, `periods` and `sources`, and refuse a key that stands twice."""
    copies = frame.groupBy(*keys).count()
    [found] = copies.agg(
        F.coalesce(F.sum("count"), F.lit(0)).alias("rows"),
        F.max("count").alias("most"),
        *(F.collect_set(key).alias(f"{key}s") for key in ("period", "source") if key in keys),
    ).collect()
    if (found.most or 0) > 1:
        example = copies.where("count > 1").drop("count").limit(1).collect()[0].asDict()
        raise InputError(
            f"{name} has several rows for {example}. Pass what the earlier stage returns."
        )
    return found


def _given(estimates: DataFrame, pairs: DataFrame, inference: Inference | None = None) -> Paired:
    """Enter the chain after the pairing, with a caller's own tables."""
    needed = (*KEYS, "source", "benchmark", "benchmark_se")
    if missing := [name for name in needed if name not in pairs.columns]:
        raise InputError(
            f"pairs lacks the columns {listed(missing)}. Pass what delta_pairs returns."
        )
    left = _count_once(estimates, "estimates", KEYS)
    right = _count_once(pairs, "pairs", [*KEYS, "source"])
    given = {
        "estimates": TableRows(conform(estimates, tables.ESTIMATES), left.rows),
        "delta_pairs": TableRows(conform(pairs, tables.DELTA_PAIRS), right.rows),
    }
    runner = pipeline.runner_for(estimates.sparkSession, inference)
    return Paired.of_tables(runner, given, sorted({*left.periods, *right.periods}), right.sources)


def _evalues(paired: Paired, settings: Inference, priors: Mapping[str, DataFrame]) -> DataFrame:
    """Infer the E-values. Days are judged too where there are enough to show their scatter."""
    history = History(Timeline(paired.periods))
    if sum(map(is_date, paired.periods)) >= ENOUGH_DAYS:
        history = History.of_first_run(paired.periods, Rules(Criteria(pooling=False)))
    return Analysis(paired, replace(history, priors=priors), settings).evalues


@_with_hints
def ipw_estimates(
    observations: DataFrame,
    *,
    conversions: DataFrame | None = None,
    conversion_id: str | None = None,
    columns: Mapping[str, str | None] | None = None,
    estimator: str = "ht",
    propensity_of: str = "observed",
    min_propensity: float | None = None,
    propensity_model: Mapping[str, Any] | None = None,
    check_duplicates: bool | Literal["sample"] = True,
    time_zone: str | None = None,
    windows: Sequence[int] | int = Rules.windows,
    pooling: bool = Criteria.pooling,
) -> DataFrame:
    """Estimate each event's mean by inverse probability weighting (IPW).

    The rows are scanned now, so a bad one raises `InputError` at once.

    Args:
        observations: A row for each unit and event. With `conversions`, a row for each unit.
        conversions: A log with a row for each conversion.
        conversion_id: A column of that log. Rows that share its value count once.
        columns: The first argument's own names for columns, as {"advertiser": "account_id"}.
        estimator: "ht" (Horvitz–Thompson) or "hajek".
        propensity_of: Whether a score is the chance of being "observed" or "missing".
        min_propensity: Scores under this are raised to it.
        propensity_model: The covariates from which to fit scores, as {"categorical": ["device"]}.
        check_duplicates: Whether to look for repeated units. "sample" looks at one unit in 64.
        time_zone: The zone in which timestamps are cut into days, by default UTC.
        windows, pooling: What `verdicts` will be given. Pooling and long windows need a sketch,
            which the scan makes from the units' ids.

    Returns:
        The table `estimates`, with a row for each event.

    Example:
        >>> estimates = bsa.ipw_estimates(observations)
        >>> estimates.where("advertiser = 'acme' AND event = 'Lead'").first().units
        120
    """
    keywords = _Keywords("ipw_estimates", locals())
    keywords.rules()  # a bad setting is refused before the input is looked at
    inputs = RunInputs(*keywords.unit_inputs(observations, conversions))
    return keywords.pair(inputs).tables["estimates"].frame


@_with_hints
def delta_pairs(
    estimates: DataFrame,
    benchmarks: DataFrame,
    *,
    source: str | None = None,
    covers: Literal["day", "week", "month"] | None = None,
    noise: Mapping[str, Any] | None = None,
    suppressed_below: float | None = None,
    wide: Mapping[str, Any] | None = None,
    sum_over: Sequence[str] = (),
    arrays: Sequence[str] = (),
    attribution_window: Sequence[str] = (),
    channels: Mapping[str, str] | None = None,
    aliases: Mapping[str, str] | None = None,
    prefer: Sequence[str] = (),
    settles_after: int | None = None,
    as_of: date | str | None = None,
    scale: float | Literal["learn"] | None = None,
    omits_zeros: bool | None = None,
    copies: Mapping[str, str] | None = None,
    time_zone: str | None = None,
) -> DataFrame:
    """Set each estimate beside its benchmarks. Keys that find no partner are logged as warnings.

    Args:
        estimates: What `ipw_estimates` returns, or estimates made elsewhere.
        benchmarks: Totals or means over all units, in any layout that a run reads.
        source: The name of the benchmarks' source, where they have no such column.
        covers: What each row covers from its date, where no column `last_day` says so.
        noise: Their noise, as {"sd": 14.1} or {"laplace": {"epsilon": 1, "sensitivity": 10}}.
        suppressed_below: The total under which the source hides a value, even if it gives means.
        wide: A layout with a column for each event or source, as {"by": "event"}.
        sum_over: Further columns whose rows add up, as campaigns do.
        arrays: Which of the lists in Meta's Insights to read, by default all.
        attribution_window: Which of an action's figures to take, such as "7d_click".
        channels: The segments of the app's and the website's conversions, as {"app": "ios"}.
        aliases: Other names for events, as {"order": "Purchase"}.
        prefer: Which to take where one event comes under several names, as ["omni_"].
        settles_after: The days for which the source may revise a figure. By default its platform's.
        as_of: The day on which the benchmarks were taken, by default today.
        scale: How many times the truth the source counts, or "learn" to take that from the fleet.
        omits_zeros: Whether an absent or empty figure is 0. By default the platform decides.
        copies: Which of a figure's copies to take, as {"largest": "extracted_at"}.
        time_zone: The zone in which timestamps are cut into days, by default UTC.

    Returns:
        The table `delta_pairs`, with a row for each event and source.

    Example:
        >>> pairs = bsa.delta_pairs(estimates, benchmarks)
        >>> pairs.count()
        20
    """
    keywords = _Keywords("delta_pairs", locals())
    estimates, entries = keywords.estimates(estimates), keywords.benchmarks(benchmarks)
    undated = set(_count_once(estimates, "estimates", KEYS).periods) <= {ALL}
    spec = GivenEstimates(columns={"period": None} if undated else {})
    units = Input.of(estimates, "estimates", spec, keywords.context)
    return keywords.pair(RunInputs(units, None, entries, estimates)).tables["delta_pairs"].frame


@_with_hints
def evalues(
    estimates: DataFrame,
    pairs: DataFrame,
    *,
    methods: Sequence[str] = Options.methods,
    level: float = Options.level,
    threshold: float = Options.threshold,
    delta_scale: str = Options.delta_scale,
    inference: str = Options.inference,
    draws: int = Options.draws,
    seed: int = Options.seed,
    prior: Mapping[str, Any] | DataFrame | None = None,
) -> DataFrame:
    """Compute each event's E-value and its interval.

    Args:
        estimates: What `ipw_estimates` returns, or estimates made elsewhere.
        pairs: What `delta_pairs` returns.
        methods: The methods to use, by default all six.
        level: The level of the intervals.
        threshold: The E-value whose chance of being exceeded is given as `prob_above`.
        delta_scale: The scale of the gap: "raw", "standardized" or "pattern_mixture".
        inference: The route to the interval: "exact", "simulation", or "theorem1" to "theorem3".
        draws: The number of draws for "simulation".
        seed: The seed for "simulation".
        prior: The prior of "subjective", as in the configuration, or as one period of the table
            `posteriors`.

    Returns:
        The table `evalues`, with a row for each event and method.

    Example:
        >>> found = bsa.evalues(estimates, pairs, methods=["direct"])
        >>> found.orderBy("evalue", ascending=False).first().event
        'Purchase'
    """
    keywords = _Keywords("evalues", locals())
    settings, priors = keywords.inference()
    return _evalues(_given(keywords.estimates(estimates), pairs, settings), settings, priors)


@_with_hints
def verdicts(
    estimates: DataFrame,
    pairs: DataFrame,
    *,
    tolerance: float = Criteria.tolerance,
    false_discovery_rate: float = Criteria.false_discovery_rate,
    windows: Sequence[int] | int = Rules.windows,
    level: float = Criteria.level,
    suppressed_below: float | None = None,
    pooling: bool = Criteria.pooling,
) -> DataFrame:
    """Say which IPW totals are too low, too high, sound, undecided or untested.

    They are computed now. Give all of a period's advertisers, since it learns from them together.

    Args:
        estimates: What `ipw_estimates` returns, or estimates made elsewhere.
        pairs: What `delta_pairs` returns.
        tolerance: The bias that is too small to matter, as a share of the true total.
        false_discovery_rate: The share of the `too_low` and `too_high` verdicts that may be false.
        windows: The numbers of days to judge together. Each holds those that `estimates` has.
        level: The level of the intervals.
        suppressed_below: The total under which a source hides a value, for pairs made without it.
        pooling: Whether a large fleet's model may settle what an event's own test leaves undecided.

    Returns:
        The table `verdicts`, with a row for each event and window.

    Example:
        >>> low = bsa.verdicts(estimates, pairs, tolerance=0.1).where("verdict = 'too_low'")
        >>> low.select("advertiser", "event").collect()
        [Row(advertiser='zenith', event='Purchase')]
    """
    keywords = _Keywords("verdicts", locals())
    rules = keywords.rules()
    if floor := keywords.section(Benchmarks).suppressed_below:
        known = ["suppressed_below"] if "suppressed_below" in pairs.columns else []
        pairs = pairs.withColumn("suppressed_below", F.coalesce(*known, F.lit(floor)))
    paired = _given(keywords.estimates(estimates), pairs)
    return (
        Analysis(paired, History.of_first_run(paired.periods, rules))
        .results.tables["verdicts"]
        .frame
    )


@_with_hints
def analyze(
    observations: DataFrame,
    benchmarks: DataFrame,
    *,
    conversions: DataFrame | None = None,
    conversion_id: str | None = None,
    columns: Mapping[str, str | None] | None = None,
    estimator: str = "ht",
    propensity_of: str = "observed",
    min_propensity: float | None = None,
    propensity_model: Mapping[str, Any] | None = None,
    check_duplicates: bool | Literal["sample"] = True,
    time_zone: str | None = None,
    source: str | None = None,
    covers: Literal["day", "week", "month"] | None = None,
    noise: Mapping[str, Any] | None = None,
    suppressed_below: float | None = None,
    wide: Mapping[str, Any] | None = None,
    sum_over: Sequence[str] = (),
    arrays: Sequence[str] = (),
    attribution_window: Sequence[str] = (),
    channels: Mapping[str, str] | None = None,
    aliases: Mapping[str, str] | None = None,
    prefer: Sequence[str] = (),
    settles_after: int | None = None,
    as_of: date | str | None = None,
    scale: float | Literal["learn"] | None = None,
    omits_zeros: bool | None = None,
    copies: Mapping[str, str] | None = None,
    methods: Sequence[str] = Options.methods,
    level: float = Options.level,
    threshold: float = Options.threshold,
    delta_scale: str = Options.delta_scale,
    inference: str = Options.inference,
    draws: int = Options.draws,
    seed: int = Options.seed,
    prior: Mapping[str, Any] | DataFrame | None = None,
) -> DataFrame:
    """Go from the inputs to the E-values in one call.

    With a log, an event that only the benchmarks have is taken as all zeros. Stage by stage it
    would get the status `no_units`.

    Args:
        observations, conversions, conversion_id, columns: As for `ipw_estimates`.
        estimator, propensity_of, min_propensity, propensity_model: As for `ipw_estimates`.
        check_duplicates, time_zone: As for `ipw_estimates`.
        benchmarks, source, covers, noise, suppressed_below, wide, sum_over: As for `delta_pairs`.
        arrays, attribution_window, channels, aliases, prefer: As for `delta_pairs`.
        settles_after, as_of, scale, omits_zeros, copies: As for `delta_pairs`.
        methods, level, threshold, delta_scale, inference, draws, seed, prior: As for `evalues`.

    Returns:
        The table `evalues`, with a row for each event and method.

    Example:
        >>> bsa.analyze(observations, benchmarks, methods=["direct", "objective"]).count()
        20
    """
    keywords = _Keywords("analyze", locals())
    settings, priors = keywords.inference()
    units, logged = keywords.unit_inputs(observations, conversions)
    paired = keywords.pair(RunInputs(units, logged, keywords.benchmarks(benchmarks)), settings)
    return _evalues(paired, settings, priors)
