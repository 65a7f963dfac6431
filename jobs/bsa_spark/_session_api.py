"""The functions for PySpark sessions. Each takes DataFrames, and settings as keywords."""

from collections.abc import Mapping
from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from bsa_spark._config.base import Section, validated
from bsa_spark._config.inputs import Benchmarks, Conversions, GivenEstimates, Observations, Units
from bsa_spark._config.settings import Events, Inference, Weighting
from bsa_spark._errors import InputError, did_you_mean, listed
from bsa_spark._inputs.source import ALL, Context, Input
from bsa_spark._runtime.progress import log
from bsa_spark._stages import inference
from bsa_spark._stages.alignment import align, read_benchmarks
from bsa_spark._stages.estimates import estimate
from bsa_spark._stages.pairs import pair
from bsa_spark._stages.pipeline import prepare
from bsa_spark._stages.scan import scan
from bsa_spark._stages.sums import Scanned
from bsa_udfs import _estimates
from bsa_udfs._batches import PAIR_VALUES
from bsa_udfs._columns import KEYS

_OF_UNITS = ("columns", "propensity_model", "check_duplicates")
_OF_BENCHMARKS = ("source", "noise", "wide", "arrays")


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
        if conversions is None:
            return Input.of(
                frame, "observations", self.section(Observations, _OF_UNITS), self.context
            ), None
        units = Input.of(frame, "units", self.section(Units, _OF_UNITS), self.context)
        return units, Input.of(conversions, "conversions", Conversions(), self.context)

    def benchmarks(self, frame: DataFrame) -> list[Input]:
        return [
            Input.of(frame, "benchmarks", self.section(Benchmarks, _OF_BENCHMARKS), self.context)
        ]

    def inference(self) -> tuple[Inference, DataFrame | None]:
        stored = self.given.pop("prior") if isinstance(self.given.get("prior"), DataFrame) else None
        settings: Inference = self.section(Inference)
        if settings.prior and settings.prior.period:
            raise InputError(
                f"{self.place}: for stored priors, pass one period of posteriors as prior."
            )
        if stored is not None and "subjective" not in settings.methods:
            raise InputError(
                f"{self.place}: prior can have no effect without the method subjective."
            )
        return settings, None if stored is None else inference.stored_priors(
            stored, settings.delta_scale
        )

    def warn(self, *more: str) -> None:
        for note in (*self.context.notes, *more):
            log.warning("%s", note)


def _as_estimates(frame: DataFrame, context: Context) -> DataFrame:
    """Our own table as it is. Estimates made elsewhere are checked and completed."""
    source = Input.of(frame, "estimates", GivenEstimates(), context)
    if {column.name for column in _estimates.COLUMNS} <= set(frame.columns):
        return frame
    scanned = scan(source, None, Weighting(), {})
    return estimate(scanned, align(scanned, [], None, Events(), strict=False), "ht")


def _count_once(frame: DataFrame, name: str, keys: list[str]) -> int:
    copies = frame.groupBy(*keys).count()
    [(rows, most)] = copies.agg(F.sum("count"), F.max("count")).collect()
    if (most or 0) > 1:
        example = copies.where("count > 1").drop("count").collect()[0].asDict()
        raise InputError(f"{name} has several rows for {example}. Keep one for each.")
    return rows or 0


def ipw_estimates(
    observations: DataFrame, *, conversions: DataFrame | None = None, **settings: Any
) -> DataFrame:
    """The table `estimates`, from one scan that runs now and raises `InputError` for bad rows.

    With a `conversions` log, the first argument is the units. Settings: `estimator`,
    `propensity_of`, `min_propensity`, `columns`, `propensity_model` and `check_duplicates`.
    """
    keywords = _Keywords("ipw_estimates", settings, Weighting, _OF_UNITS)
    weighting = keywords.section(Weighting)
    scanned = scan(*keywords.unit_inputs(observations, conversions), weighting, {})
    result = estimate(
        scanned, align(scanned, [], None, Events(), strict=False), weighting.estimator
    )
    keywords.warn()
    return result


def delta_pairs(estimates: DataFrame, benchmarks: DataFrame, **settings: Any) -> DataFrame:
    """The table `delta_pairs`.

    Settings: `source`, `noise`, `wide`, `arrays`, `aliases` and `prefer`.
    """
    keywords = _Keywords("delta_pairs", settings, Events, _OF_BENCHMARKS)
    estimates, sources = _as_estimates(estimates, keywords.context), keywords.benchmarks(benchmarks)
    _count_once(estimates, "estimates", KEYS)
    source = Input.of(estimates, "estimates", GivenEstimates(), keywords.context)
    keys = estimates.select(
        *KEYS, F.lit("").alias("fault"), F.lit(1).alias("rows"), F.lit(source.name).alias("input")
    )
    dated = not estimates.where(F.col("period") != ALL).isEmpty()
    aligned = align(
        Scanned(keys, source, ["period", "segment"]),
        sources,
        read_benchmarks(sources, dated),
        keywords.section(Events),
        strict=False,
        rename=False,
    )
    paired = pair(estimates, aligned, sources)
    keywords.warn(*(item.sentence() for item in paired.unmatched))
    return paired.pairs


def evalues(estimates: DataFrame, pairs: DataFrame, **settings: Any) -> DataFrame:
    """The table `evalues`.

    Settings: `methods`, `level`, `threshold`, `delta_scale`, `inference`, `draws`, `seed` and
    `prior`, which may also be one period of the table `posteriors`.
    """
    keywords = _Keywords("evalues", settings, Inference)
    chosen, priors = keywords.inference()
    estimates = _as_estimates(estimates, keywords.context)
    if missing := [name for name in (*KEYS, *PAIR_VALUES) if name not in pairs.columns]:
        raise InputError(
            f"pairs lacks the columns {listed(missing)}. Pass what delta_pairs returns."
        )
    rows = _count_once(estimates, "estimates", KEYS) + _count_once(
        pairs, "pairs", [*KEYS, "source"]
    )
    sources = (
        [row.source for row in pairs.select("source").distinct().collect()] if chosen.prior else []
    )
    plan = inference.make_plan(chosen, sources)
    return inference.evalues_of(inference.infer(estimates, pairs, plan, rows, priors), plan)


def analyze(
    observations: DataFrame,
    benchmarks: DataFrame,
    *,
    conversions: DataFrame | None = None,
    **settings: Any,
) -> DataFrame:
    """The table `evalues`, by all three stages. It takes the settings of each."""
    keywords = _Keywords(
        "analyze", settings, Weighting, Inference, Events, _OF_UNITS, _OF_BENCHMARKS
    )
    chosen, priors = keywords.inference()
    prepared = prepare(
        *keywords.unit_inputs(observations, conversions),
        keywords.benchmarks(benchmarks),
        keywords.section(Weighting),
        keywords.section(Events),
        strict=False,
    )
    keywords.warn(*(item.sentence() for item in prepared.paired.unmatched))
    plan = inference.make_plan(chosen, prepared.sources)
    inferred = inference.infer(
        prepared.estimates, prepared.paired.pairs, plan, prepared.rows, priors
    )
    return inference.evalues_of(inferred, plan)
