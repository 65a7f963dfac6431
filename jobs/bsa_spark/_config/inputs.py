"""Settings of the inputs."""

import codecs
import re
from typing import Annotated, Any, ClassVar, Literal

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainValidator,
    TypeAdapter,
    ValidationError,
    field_validator,
    model_validator,
)

from bsa_core._kernels import laplace_sd, require_choice
from bsa_spark._config.base import LARGEST, LOWER, SEVERAL, Name, Names, Number, Section, Word
from bsa_spark._errors import did_you_mean
from bsa_spark._text.names import fold, require_distinct
from bsa_spark._text.zones import places

Format = Literal["parquet", "delta", "orc", "csv", "tsv", "xlsx", "json", "jsonl"]
Arrays = Literal["actions", "conversions", "action_values", "conversion_values"]
_UNIT_ROLES = ("unit", "observed", "propensity", "weight", "count")
MOST_ENTRIES = 200  # of benchmarks
MOST_BREAKDOWNS = 20
LONGEST_SETTLING = 120  # days


def _zone(name: str) -> str:
    """Check a time zone, and spell it as Java does."""
    if re.fullmatch(r"UTC|[+-](0\d|1[0-4]):[0-5]\d", name := name.strip()):
        return name
    # Java and Python disagree on short names such as EST, so only those of places will do.
    known = dict(places())
    if not (found := (known | {"utc": "UTC", "gmt": "UTC"}).get(name.lower().replace(" ", "_"))):
        raise ValueError(
            f"{name!r} is no time zone. Write one such as America/Los_Angeles, UTC or +05:30."
            f"{did_you_mean(name, known.values())}".removesuffix(".")
        )
    return found


Zone = Annotated[str, Field(max_length=100), AfterValidator(_zone)]


class InputSpec(Section):
    """Where an input is and how it is spelled. In a PySpark session it has no location.

    A role is the name by which we know a column, such as `advertiser`. `columns` maps roles to the
    user's headings.
    """

    roles: ClassVar[tuple[str, ...]] = ("period", "advertiser", "segment")
    named_roles: ClassVar[tuple[str, ...]] = ()  # which a column takes only under `columns`

    path: Name | None = None
    table: Name | None = None
    format: Annotated[Format, LOWER] | None = None
    columns: dict[str, Name | None] = Field(default_factory=dict)
    constants: dict[str, Name] = Field(default_factory=dict)
    sheet: Name | None = None
    encoding: Name | None = None
    delimiter: Annotated[str, Field(min_length=1, max_length=1)] | None = None
    escape: Annotated[Literal["backslash", "quote"], LOWER] | None = None
    decimal: Literal[".", ","] | None = None
    date_order: Annotated[Literal["dmy", "mdy"], LOWER] | None = None
    time_zone: Zone | None = None

    @field_validator("delimiter", mode="before")
    @classmethod
    def _tab(cls, value: Any) -> Any:
        return "\t" if value in ("tab", "\\t") else value

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, value: str | None) -> str | None:
        try:
            return value and codecs.lookup(value).name
        except LookupError:
            raise ValueError(f"{value!r} is no encoding. Try utf-8, utf-16 or cp1252") from None

    @model_validator(mode="after")
    def _coherent_input(self) -> "InputSpec":
        if self.path and self.table:
            raise ValueError("give path or table, not both")
        if self.table:
            self.refuse("format sheet encoding delimiter escape", "on a table")
        for role in self.columns:
            require_choice("a key of columns (ours: theirs)", role, self.roles + self.named_roles)
        keys = [key for key in ("period", "advertiser", "segment", "event") if key in self.roles]
        for role in self.constants:
            require_choice("a key of constants", role, keys)
            if self.columns.get(role):
                raise ValueError(f"{role} is in both columns and constants. Remove one")
        return self

    @property
    def covariates(self) -> tuple[str, ...]:
        return ()


class PropensityModel(Section):
    numeric: Names = ()
    categorical: Names = ()
    penalty: Annotated[Number, Field(ge=0)] = 0

    @model_validator(mode="after")
    def _has_covariates(self) -> "PropensityModel":
        names = self.numeric + self.categorical
        if not names or len(set(names)) < len(names):
            raise ValueError("name one or more covariates under numeric or categorical, each once")
        return self


Checking = bool | Literal["sample"]


def _word_or(word: str, kind: Any, expected: str) -> PlainValidator:
    """Accept one word or a value of a type, with a single error where a union would give two."""

    def validate(value: object) -> Any:
        if isinstance(value, str) and value.strip().lower() == word:
            return word
        try:
            return TypeAdapter(kind).validate_python(value)
        except ValidationError:
            raise ValueError(f"must be {expected}, not {value!r:.200}") from None

    return PlainValidator(validate)


class Units(InputSpec):
    roles = InputSpec.roles + _UNIT_ROLES

    propensity_model: PropensityModel | None = None
    check_duplicates: Annotated[Checking, _word_or("sample", bool, "true, false or sample")] = True
    breakdowns: Annotated[tuple[Name, ...], Field(max_length=MOST_BREAKDOWNS), SEVERAL] | None = (
        None
    )

    @model_validator(mode="after")
    def _one_kind_of_score(self) -> "Units":
        given = [role for role in ("propensity", "weight") if self.columns.get(role)]
        if len(given := given + self.changed("propensity_model")) > 1:
            raise ValueError(
                f"{' and '.join(given)} both give the scores. Name only the one that IPW uses"
            )
        return self

    @property
    def covariates(self) -> tuple[str, ...]:
        model = self.propensity_model
        return model.numeric + model.categorical if model else ()

    @property
    def breakdown_names(self) -> tuple[str, ...]:
        """The columns by whose values the sums are kept: by default, the model's categories."""
        default = self.propensity_model.categorical if self.propensity_model else ()
        names = default[:MOST_BREAKDOWNS] if self.breakdowns is None else self.breakdowns
        return tuple(dict.fromkeys(names))


class Observations(Units):
    roles = (*Units.roles, "event", "conversions")
    named_roles = ("currency",)


class Conversions(InputSpec):
    roles = (*InputSpec.roles, "unit", "event", "conversions")
    # Some platforms' "conversion id" is that of the event, and the same on all its rows. A column
    # called "value" need not be money.
    named_roles = ("conversion_id", "value", "currency")

    check_duplicates: bool = True


class GivenEstimates(InputSpec):
    roles = (*InputSpec.roles, "event", "units", "missing_rate", "mean", "se", "outcome_sd")


class Laplace(Section):
    epsilon: Annotated[Number, Field(gt=0)]
    sensitivity: Annotated[Number, Field(gt=0)]


class SourceNoise(Section):
    sd: Annotated[Number, Field(ge=0)] | None = None
    laplace: Laplace | None = None
    distribution: Annotated[Literal["laplace", "gaussian"], LOWER] | None = None

    @model_validator(mode="after")
    def _one_kind(self) -> "SourceNoise":
        kinds = [name for name in type(self).model_fields if name != "distribution"]
        if len(self.changed(*kinds)) not in ((0, 1) if self.distribution else (1,)):
            raise ValueError(f"give exactly one of {', '.join(kinds)}")
        if self.laplace and self.distribution == "gaussian":
            raise ValueError("the noise cannot be both laplace and gaussian. Give a Gaussian's sd")
        if (self.deviation or 0) > LARGEST:
            raise ValueError(f"the deviation is beyond the limit of {LARGEST:g}. Check epsilon")
        return self

    @property
    def deviation(self) -> float | None:
        """The noise's standard deviation, where it is declared."""
        mechanism = self.laplace
        return laplace_sd(mechanism.epsilon, mechanism.sensitivity) if mechanism else self.sd


class Noise(SourceNoise):
    sources: dict[str, SourceNoise] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _distinct_sources(self) -> "Noise":
        require_distinct(self.sources, "sources")
        return self


class Wide(Section):
    by: Annotated[Literal["source", "event"], LOWER]
    columns: Names = ()
    values: Annotated[Literal["total", "mean"], LOWER] = "total"


_Factor = Annotated[Number, Field(ge=1 / LARGEST)]


def _without_unit(value: object) -> object:
    return re.sub(r"(?i)\s*d(ays?)?\s*$", "", value) if isinstance(value, str) else value


Days = Annotated[int, BeforeValidator(_without_unit), Field(ge=0, le=LONGEST_SETTLING)]


class Copies(Section):
    """Which of several copies of a figure is taken. With no column, it is the latest file's."""

    largest: Name | None = None


def _latest_file_or_column(value: object) -> object:
    if isinstance(value, str) and fold(value) == "latestfile":
        return {}
    if isinstance(value, Copies) or (isinstance(value, dict) and value):
        return value
    raise ValueError(f"must be latest_file, or {{largest: COLUMN}}, not {value!r:.200}")


class Benchmarks(InputSpec):
    roles = (
        *InputSpec.roles,
        "event",
        "source",
        "total",
        "mean",
        "noise_sd",
        "last_day",
        "period_end",  # the same, but it may be the start of the next day, week or month
        "advertiser_name",
    )
    named_roles = ("currency",)

    source: Name | None = None
    covers: Annotated[Literal["day", "week", "month"], LOWER] | None = None
    noise: Noise | None = None
    suppressed_below: Annotated[Number, Field(gt=0)] | None = None
    wide: Wide | None = None
    arrays: Annotated[tuple[Arrays, ...], SEVERAL] = ()
    attribution_window: Annotated[tuple[Word, ...], Field(max_length=3), SEVERAL] = ()
    channels: dict[Literal["app", "website"], Name] = Field(default_factory=dict)
    sum_over: Names = ()
    settles_after: Days | None = None
    scale: Annotated[Any, _word_or("learn", _Factor, "learn, or a number above 0 such as 1.12")] = (
        None
    )
    optional: bool = False
    copies: Annotated[Copies, BeforeValidator(_latest_file_or_column)] | None = None
    omits_zeros: bool | None = None

    @property
    def covers_ranges(self) -> bool:
        return self.covers in ("week", "month")

    @model_validator(mode="after")
    def _coherent_layout(self) -> "Benchmarks":
        kinds = [window.partition("_")[2] for window in self.attribution_window]
        if len(kinds) > 1 and len({"click", "ev", "view"}.intersection(kinds)) < len(kinds):
            raise ValueError(
                "attribution_window may add up one window each of clicks, engaged views and views, "
                "as in [7d_click, 1d_ev, 1d_view]. Other windows overlap"
            )
        if self.columns.get("last_day") and self.columns.get("period_end"):
            raise ValueError("columns names both last_day and period_end. Remove one")
        if self.omits_zeros and self.suppressed_below:
            raise ValueError("omits_zeros and suppressed_below contradict each other. Remove one")
        if self.table and self.copies and not self.copies.largest:
            raise ValueError("a table has no latest file. Write `copies: {largest: COLUMN}`")
        if self.wide:
            self.refuse("arrays attribution_window", "with wide")
            if self.wide.by == "source":
                self.refuse("source", "where each column is a source")
            for role in ("total", "mean", self.wide.by):
                if self.columns.get(role):
                    raise ValueError(f"columns.{role} can have no effect with wide. Remove it")
        if self.columns.get("total") and self.columns.get("mean"):
            raise ValueError("columns names both total and mean. Name the one that the source gave")
        return self


def _as_list(value: Any) -> Any:
    return [value] if isinstance(value, dict) else value


class Inputs(Section):
    observations: Observations | None = None
    units: Units | None = None
    conversions: Conversions | None = None
    estimates: GivenEstimates | None = None
    benchmarks: Annotated[
        list[Benchmarks], BeforeValidator(_as_list), Field(min_length=1, max_length=MOST_ENTRIES)
    ]

    @model_validator(mode="after")
    def _one_shape(self) -> "Inputs":
        shape = self.changed("observations", "units", "conversions", "estimates")
        if shape not in (["observations"], ["units", "conversions"], ["estimates"]):
            raise ValueError(
                "give observations, or units with conversions, or estimates. "
                f"This has {' and '.join(shape) or 'none of them'}"
            )
        for name, spec in self.named().items():
            if not (spec.path or spec.table):
                raise ValueError(f"{name} needs a path or a table")
        return self

    def named(self) -> dict[str, InputSpec]:
        """Give each input by the name that messages use for it."""
        single = {name: value for name, value in self if isinstance(value, InputSpec)}
        return single | dict(
            zip(benchmark_names(len(self.benchmarks)), self.benchmarks, strict=True)
        )


def benchmark_names(count: int) -> list[str]:
    return ["benchmarks"] if count == 1 else [f"benchmarks.{i}" for i in range(count)]
