"""Settings of the analysis and of the run."""

import json
from collections.abc import Callable, Mapping
from dataclasses import fields
from datetime import date
from functools import cached_property
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import BeforeValidator, Field, field_validator, model_validator

from bsa_core import Prior
from bsa_core._kernels import METHODS, Criteria, Options, Rules, require_choice
from bsa_spark._config.base import LOWER, SEVERAL, Day, Name, Names, Number, Section, Word
from bsa_spark._config.inputs import Benchmarks, Days, Inputs, Zone
from bsa_spark._config.periods import today_in
from bsa_spark._errors import listed
from bsa_spark._text.names import fold, require_distinct

_MOST_WINDOWS, _LONGEST_WINDOW = 8, 366
_MOST_SOURCES = 100
_Row = Annotated[list[Number], Field(max_length=_MOST_SOURCES)]


class PriorSettings(Section):
    """ν alone, a whole prior, or the priors that an earlier run stored."""

    nu: Annotated[Number, Field(gt=0)] | None = None
    location: Number | None = None
    psi: Annotated[list[_Row], Field(max_length=_MOST_SOURCES)] | None = None
    sources: Names = ()
    period: Name | None = None

    @model_validator(mode="after")
    def _one_kind(self) -> "PriorSettings":
        given = self.changed("nu", "location", "psi", "period")
        if given not in (["nu"], ["nu", "location", "psi"], ["period"]):
            raise ValueError("give nu alone; or location, psi and nu; or period alone")
        if self.whole is None:
            self.refuse("sources", "without psi")
        elif self.sources and not len(set(self.sources)) == len(self.sources) == len(
            self.whole.psi
        ):
            raise ValueError(f"sources must name each of psi's {len(self.whole.psi)} rows once")
        return self

    @property
    def whole(self) -> Prior | None:
        if self.location is None or self.psi is None or self.nu is None:
            return None
        return Prior(self.location, self.psi, self.nu)


class Weighting(Section):
    estimator: Annotated[Literal["ht", "hajek"], LOWER] = "ht"
    propensity_of: Annotated[Literal["observed", "missing"], LOWER] = "observed"
    min_propensity: Annotated[Number, Field(gt=0, lt=1)] | None = None


class Weights(NamedTuple):
    """The settings that move IPW's totals. Days that differ in them are not compared."""

    estimator: str
    scores: str  # which only a scan of the unit rows can apply

    @classmethod
    def of(cls, settings: Mapping[str, Any]) -> "Weights":
        """Pick them from the settings as `runs` has them."""
        inputs, analysis = settings["inputs"], settings["analysis"]
        model = (inputs["observations"] or inputs["units"] or {}).get("propensity_model")
        return cls(analysis["estimator"], json.dumps([analysis["min_propensity"], model]))


class Inference(Section):
    methods: Annotated[tuple[Word, ...], SEVERAL] = Options.methods
    level: Number = Options.level
    threshold: Number = Options.threshold
    delta_scale: Word = Options.delta_scale
    inference: Word = Options.inference
    draws: int = Options.draws
    seed: int = Options.seed
    prior: PriorSettings | None = None

    @model_validator(mode="after")
    def _coherent_inference(self) -> "Inference":
        methods = self.options.methods
        if self.inference != "simulation":
            self.refuse("draws seed", "unless inference is simulation")
        if not any(METHODS[method].bayesian for method in methods):
            self.refuse("inference", f"on {' and '.join(methods)}")
        if "subjective" not in methods:
            self.refuse("prior", "without the method subjective")
        return self

    @property
    def options(self) -> Options:
        return Options(**{field.name: getattr(self, field.name) for field in fields(Options)})


class Analysis(Weighting, Inference):
    pass


def _as_list(value: object) -> object:
    return [value] if isinstance(value, int | dict) else value


class Judging(Section):
    """The section `verdicts`."""

    tolerance: Number = Criteria.tolerance
    false_discovery_rate: Number = Criteria.false_discovery_rate
    windows: Annotated[tuple[int, ...], BeforeValidator(_as_list), SEVERAL] = Rules.windows
    pooling: bool = Criteria.pooling

    @model_validator(mode="after")
    def _in_bounds(self) -> "Judging":
        self.rules(Criteria.level)
        days = self.windows
        if not (0 < len(days) <= _MOST_WINDOWS and min(days) > 0 and max(days) <= _LONGEST_WINDOW):
            raise ValueError(
                f"windows must list up to {_MOST_WINDOWS} numbers of days, each from 1 to "
                f"{_LONGEST_WINDOW}, such as [1, 28], not {listed(map(str, days)) or 'none'}"
            )
        return self

    def rules(self, level: float) -> Rules:
        criteria = Criteria(self.tolerance, self.false_discovery_rate, level, self.pooling)
        return Rules(criteria, tuple(sorted(set(self.windows))))


class Events(Section):
    aliases: dict[Name, Name] = Field(default_factory=dict, max_length=10_000)
    prefer: Names = ()

    @model_validator(mode="after")
    def _distinct_aliases(self) -> "Events":
        require_distinct({theirs: fold(ours) for theirs, ours in self.aliases.items()}, "aliases")
        return self


class Output(Section):
    # `schema` is taken on pydantic's own class, so the attribute has another name.
    path: Name | None = None
    catalog_schema: Name | None = Field(None, alias="schema")

    @model_validator(mode="after")
    def _one_place(self) -> "Output":
        if (self.path is None) == (self.catalog_schema is None):
            raise ValueError("give exactly one of path and schema")
        if "${" in (self.path or self.catalog_schema or ""):
            raise ValueError("Spark's SQL would take ${…} for a variable. Choose another name")
        return self


class Gate(Section):
    evalue_lower: Annotated[Number, Field(ge=1)] | None = None
    method: Word | None = None
    verdicts: bool | Literal["new"] = False
    incidents: bool = False

    @field_validator("verdicts", mode="wrap")
    @classmethod
    def _one_message(cls, value: object, read: Callable[[object], object]) -> object:
        try:
            return read(value.strip().lower() if isinstance(value, str) else value)
        except ValueError:
            raise ValueError(f"must be true, false or new, not {value!r}") from None

    @model_validator(mode="after")
    def _has_a_bound(self) -> "Gate":
        if self.evalue_lower is None:
            self.refuse("method", "without evalue_lower")
            if not {"incidents", "verdicts"} & self.model_fields_set:
                raise ValueError("give incidents, verdicts or evalue_lower")
        return self


class Acknowledged(Section):
    """A known fault, which is not to trip the gate until a day."""

    advertiser: Name | None = None
    segment: Name | None = None
    event: Name | None = None
    source: Name | None = None
    incident_id: Name | None = None
    until: Day
    reason: Annotated[str, Field(max_length=1_000)] = ""

    @model_validator(mode="after")
    def _names_something(self) -> "Acknowledged":
        if not self.changed("advertiser", "event", "source", "incident_id"):
            raise ValueError("give its advertiser, event, source or incident_id")
        return self

    @property
    def keys(self) -> dict[str, str]:
        given = self.model_dump(exclude={"until", "reason"}, exclude_none=True)
        return {key: value.strip() for key, value in given.items()}


class Clock(Section):
    """The settings that say which day it is."""

    time_zone: Zone | None = None
    as_of: Day | None = None

    @cached_property
    def today(self) -> date:
        """Read the clock once, so that a run which passes midnight has one day."""
        return self.as_of or today_in(self.time_zone)

    def settling(self, specs: Mapping[str, Benchmarks]) -> dict[str, int]:
        """Give the days for which each input may lack a day, unless it is due at once."""
        late = (item for item in specs.items() if item[1].settles_after is not None or self.as_of)
        return {name: spec.settles_after or 0 for name, spec in late}


class Settings(Clock):
    inputs: Inputs
    output: Output
    analysis: Analysis = Field(default_factory=Analysis)
    verdicts: Judging = Field(default_factory=Judging)
    events: Events = Field(default_factory=Events)
    reread_days: Days = 0
    on_bad_rows: Annotated[Literal["fail", "quarantine"], LOWER] = "fail"
    max_bad_share: Annotated[Number, Field(gt=0, le=1)] = 0.01
    gate: Gate | None = None
    acknowledged: Annotated[
        list[Acknowledged], BeforeValidator(_as_list), Field(max_length=10_000)
    ] = Field(default_factory=list)
    spark: dict[str, str] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _coherent(self) -> "Settings":
        if self.on_bad_rows == "fail":
            self.refuse("max_bad_share", "unless on_bad_rows is quarantine")
        if self.inputs.estimates:
            self.analysis.refuse(" ".join(Weighting.model_fields), "on estimates made elsewhere")
        if self.gate and self.gate.method:
            require_choice("gate.method", self.gate.method, self.analysis.methods)
        for key in self.spark:
            if not key.startswith("spark."):
                raise ValueError(f"keys under spark are whole names: write spark.{key}")
        return self

    @property
    def rules(self) -> Rules:
        return self.verdicts.rules(self.analysis.level)

    @cached_property
    def weights(self) -> Weights:
        return Weights.of(self.model_dump(mode="json", include={"inputs", "analysis"}))

    @property
    def benchmarks(self) -> dict[str, Benchmarks]:
        """The inputs of benchmarks, by name."""
        return {k: spec for k, spec in self.inputs.named().items() if isinstance(spec, Benchmarks)}

    @property
    def uses_catalog(self) -> bool:
        tables = any(spec.table for spec in self.inputs.named().values())
        return tables or self.output.catalog_schema is not None
