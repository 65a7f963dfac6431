"""The functions for PySpark sessions. Each takes DataFrames, and settings as keywords."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from pyspark.sql import DataFrame, Row
from pyspark.sql import functions as F

from bsa_core._kernels import Rules
from bsa_spark._config.base import Section, validated
from bsa_spark._config.inputs import Benchmarks, Conversions, GivenEstimates, Observations, Units
from bsa_spark._config.periods import ALL
from bsa_spark._config.settings import Events, Inference, Judging, Weighting
from bsa_spark._errors import InputError, did_you_mean, listed
from bsa_spark._inputs import Context, Input
from bsa_spark._pipeline import Choices, Computed, Opened, compute, conclude, prepare
from bsa_spark._runtime.progress import log
from bsa_udfs import ESTIMATES, KEYS, PAIR_VALUES

_OF_UNITS = ("columns", "propensity_model", "check_duplicates", "time_zone")
_OF_LOG = ("conversion_id",)
_OF_BENCHMARKS = (
    "source",
    "noise",
    "suppressed_below",
    "wide",
    "arrays",
    "attribution_window",
    "channels",
    "sum_over",
    "time_zone",
)


class _Keywords:
    """A call's settings, handed out to the sections that take them."""

    def __init__(
        self, function: str, given: Mapping[str, Any], *takes: type[Section] | tuple[str, ...]
    ) -> None:
        self.place, self.given = f"bsa_spark.{function}", dict(given)
        known = [
            name
            for part in takes
            for name in (part if isinstance(part, tuple) else part.model_fields)
        ]
        for name in given.keys() - set(known):
            hint = did_you_mean(name, known) or f" It takes {', '.join(known)}."
            raise InputError(f"{self.place} has no setting {name!r}.{hint}")
        self.context = Context()

    def section(self, section: Any, names: tuple[str, ...] | None = None) -> Any:
        chosen = {k: v for k, v in self.given.items() if k in (names or section.model_fields)}
        return validated(section, chosen, self.place)

    def unit_inputs(
        self, frame: DataFrame, conversions: DataFrame | None
    ) -> tuple[Input, Input | None]:
        if conversions is None and self.given.get("conversion_id"):
            raise InputError(f"{self.place}: conversion_id can have no effect without conversions.")
        if conversions is None:
            return Input.of(
                frame, "observations", self.section(Observations, _OF_UNITS), self.context
            ), None
        units = Input.of(frame, "units", self.section(Units, _OF_UNITS), self.context)
        named = (
            {"conversion_id": self.given["conversion_id"]} if "conversion_id" in self.given else {}
        )
        log = validated(
            Conversions, {"columns": named, "time_zone": units.spec.time_zone}, self.place
        )
        return units, Input.of(conversions, "conversions", log, self.context)

    def benchmarks(self, frame: DataFrame) -> list[Input]:
        return [
            Input.of(frame, "benchmarks", self.section(Benchmarks, _OF_BENCHMARKS), self.context)
        ]

    def choices(self) -> Choices:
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
        return Choices(self.section(Weighting), self.section(Events), inference, earlier=stored)

    def rules(self) -> Rules:
        return self.section(Judging).rules(self.section(Inference).level)

    def estimates(self, frame: DataFrame) -> DataFrame:
        """Our own table as it is. Estimates made elsewhere are checked and completed."""
        given = Input.of(frame, "estimates", GivenEstimates(), self.context)
        if {column.name for column in ESTIMATES if column.since == 1} <= set(frame.columns):
            return frame
        return prepare(Opened(given), Choices()).frames["estimates"]


def _table(name: str, computed: Computed) -> DataFrame:
    for note in (*computed.notes, *(item.sentence() for item in computed.unmatched)):
        log.warning("%s", note)
    return computed.frames[name]


def _count_once(frame: DataFrame, name: str, keys: list[str]) -> Row:
    """The frame's `rows`, `periods` and `sources`, provided that no key stands twice."""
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


def _given(estimates: DataFrame, pairs: DataFrame) -> Computed:
    """The pipeline as it stands after pairing, from a caller's own tables."""
    if missing := [name for name in (*KEYS, *PAIR_VALUES) if name not in pairs.columns]:
        raise InputError(
            f"pairs lacks the columns {listed(missing)}. Pass what delta_pairs returns."
        )
    ours, theirs = (
        _count_once(estimates, "estimates", KEYS),
        _count_once(pairs, "pairs", [*KEYS, "source"]),
    )
    return Computed(
        {"estimates": estimates, "delta_pairs": pairs},
        {"estimates": ours.rows, "delta_pairs": theirs.rows},
        sorted({*ours.periods, *theirs.periods}),
        dict.fromkeys(theirs.sources, 0),
    )


def ipw_estimates(
    observations: DataFrame, *, conversions: DataFrame | None = None, **settings: Any
) -> DataFrame:
    """The table `estimates`, from one scan that runs now and raises `InputError` for bad rows.

    With a `conversions` log, the first argument is the units. Settings: `estimator`,
    `propensity_of`, `min_propensity`, `columns`, `propensity_model`, `check_duplicates` and
    `time_zone`. Also `conversion_id`, a column of the log, and `windows`, which
    keeps the sketch that `verdicts` needs for a window of several days.
    """
    keywords = _Keywords("ipw_estimates", settings, Weighting, _OF_UNITS, _OF_LOG, ("windows",))
    choices = replace(keywords.choices(), rules=keywords.rules())
    return _table(
        "estimates", prepare(Opened(*keywords.unit_inputs(observations, conversions)), choices)
    )


def delta_pairs(estimates: DataFrame, benchmarks: DataFrame, **settings: Any) -> DataFrame:
    """The table `delta_pairs`.

    Settings: `source`, `noise`, `suppressed_below`, `wide`, `arrays`, `attribution_window`,
    `channels`, `sum_over`, `time_zone`, `aliases` and `prefer`.
    """
    keywords = _Keywords("delta_pairs", settings, Events, _OF_BENCHMARKS)
    estimates, entries = keywords.estimates(estimates), keywords.benchmarks(benchmarks)
    undated = set(_count_once(estimates, "estimates", KEYS).periods) <= {ALL}
    spec = GivenEstimates(columns={"period": None} if undated else {})
    units = Input.of(estimates, "estimates", spec, keywords.context)
    return _table(
        "delta_pairs", prepare(Opened(units, None, entries, estimates), keywords.choices())
    )


def evalues(estimates: DataFrame, pairs: DataFrame, **settings: Any) -> DataFrame:
    """The table `evalues`.

    Settings: `methods`, `level`, `threshold`, `delta_scale`, `inference`, `draws`, `seed` and
    `prior`, which may also be one period of the table `posteriors`.
    """
    keywords = _Keywords("evalues", settings, Inference)
    choices = keywords.choices()
    return _table("evalues", conclude(_given(keywords.estimates(estimates), pairs), choices))


def verdicts(estimates: DataFrame, pairs: DataFrame, **settings: Any) -> DataFrame:
    """The table `verdicts`: which totals are too low, too high, sound, undecided or untested.

    It is computed now. Give it all of a period's advertisers, since it learns from them together.

    Args:
        estimates: What `ipw_estimates` returns, or estimates made elsewhere.
        pairs: What `delta_pairs` returns.
        **settings: `tolerance`, `false_discovery_rate`, `windows` and `level`, as in the
            configuration. And `suppressed_below`, a total, for the pairs that were made without it.
            A window holds those of its days that `estimates` has.

    Example:
        >>> found = verdicts(estimates, pairs, tolerance=0.1)
        >>> found.where("verdict IN ('too_low', 'too_high')").show()
    """
    keywords = _Keywords("verdicts", settings, Judging, ("level", "suppressed_below"))
    choices = Choices(rules=keywords.rules(), once=True)
    if floor := keywords.section(Benchmarks).suppressed_below:
        known = ["suppressed_below"] if "suppressed_below" in pairs.columns else []
        pairs = pairs.withColumn("suppressed_below", F.coalesce(*known, F.lit(floor)))
    given = _given(keywords.estimates(estimates), pairs)
    return _table("verdicts", conclude(given, choices))


def analyze(
    observations: DataFrame,
    benchmarks: DataFrame,
    *,
    conversions: DataFrame | None = None,
    **settings: Any,
) -> DataFrame:
    """The table `evalues`, by all three stages. It takes the settings of each."""
    keywords = _Keywords(
        "analyze", settings, Weighting, Inference, Events, _OF_UNITS, _OF_LOG, _OF_BENCHMARKS
    )
    choices = keywords.choices()
    opened = Opened(
        *keywords.unit_inputs(observations, conversions), keywords.benchmarks(benchmarks)
    )
    return _table("evalues", compute(opened, choices))
