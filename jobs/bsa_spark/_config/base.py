"""What all settings share: strict keys, lenient spellings, and every error at once."""

import re
from collections.abc import Iterator, Mapping
from datetime import date
from typing import Annotated, Any, TypeVar, get_args, get_origin

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from bsa_spark._errors import InputError, did_you_mean
from bsa_spark._text import dates, numbers


def _number(value: Any) -> Any:
    """Read a number as one in a data file is read. What is none is left for pydantic to refuse."""
    if not isinstance(value, str):
        return value
    if re.match(numbers.AMBIGUOUS % ",", value):
        raise ValueError(f"{value} can be read two ways. Write it with no comma")
    number = numbers.parse(value, ".", ",")
    return value if number is None else number


def _split_at_commas(value: Any) -> Any:
    return [part.strip() for part in value.split(",")] if isinstance(value, str) else value


LOWER = BeforeValidator(lambda value: value.strip().lower() if isinstance(value, str) else value)
SEVERAL = BeforeValidator(_split_at_commas)
LARGEST = 1e15


def _bounded(value: float) -> float:
    if abs(value) > LARGEST:
        raise ValueError(f"{value:g} is beyond the limit of {LARGEST:g}. Check its unit")
    return value


Number = Annotated[
    float, BeforeValidator(_number), Field(allow_inf_nan=False), AfterValidator(_bounded)
]


def _day(value: Any) -> Any:
    if isinstance(value, date):
        return value
    if len(found := dates.readings(str(value))) != 1:
        raise ValueError(f"must be a date such as 2026-01-31, not {value!r:.200}")
    return found.pop()


Day = Annotated[date, BeforeValidator(_day)]
Name = Annotated[str, Field(min_length=1)]
Names = Annotated[tuple[Name, ...], Field(max_length=1_000), SEVERAL]
Word = Annotated[str, LOWER]


class Section(BaseModel):
    """A group of settings. It is frozen, and refuses a key that it does not know."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, coerce_numbers_to_str=True, defer_build=True
    )

    def changed(self, *names: str) -> list[str]:
        """List those of the settings that are not at their defaults."""
        fields = type(self).model_fields
        return [
            n for n in names if getattr(self, n) != fields[n].get_default(call_default_factory=True)
        ]

    def refuse(self, names: str, reason: str) -> None:
        """Raise if any of these settings is given, since it can have no effect for this reason."""
        if useless := self.changed(*names.split()):
            raise ValueError(f"{' and '.join(useless)} can have no effect {reason}. Remove it")


S = TypeVar("S", bound=Section)


def validated(section: type[S], values: Mapping[str, Any], place: str) -> S:
    """Check settings, and raise one InputError that has a line for each problem."""
    try:
        return section.model_validate(values)
    except ValidationError as error:
        lines = dict.fromkeys(_describe(section, problem) for problem in error.errors()[:50])
        raise InputError("\n  ".join([f"{place}:", *lines])) from None


def _sections(annotation: Any) -> Iterator[type[Section]]:
    """Yield the sections that a field's type may hold."""
    is_class = get_origin(annotation) is None and isinstance(annotation, type)
    if is_class and issubclass(annotation, Section):
        yield annotation
    for argument in get_args(annotation):
        yield from _sections(argument)


def _describe(section: type[Section], problem: Mapping[str, Any]) -> str:
    """Put one of pydantic's errors in plain words."""
    path, kind = problem["loc"], problem["type"]
    where = ".".join(map(str, path))
    if kind == "extra_forbidden":
        for step in path[:-1]:
            if step in section.model_fields:
                section = next(_sections(section.model_fields[step].annotation))
        keys = [field.alias or name for name, field in section.model_fields.items()]
        hint = did_you_mean(str(path[-1]), keys) or f" The keys here are {', '.join(keys)}."
        return f"{where} is not a setting.{hint}"
    if kind == "missing":
        return f"{where} is missing. Add it."
    if kind == "value_error":
        text = str(problem["ctx"]["error"])
    elif kind == "too_long":
        text = "has {actual_length:,} entries, and the limit is {max_length:,}".format(
            **{**problem["ctx"], "actual_length": len(problem["input"])}
        )
    elif kind in ("model_type", "dict_type"):
        text = f"must hold `key: value` lines, not {problem['input']!r:.200}"
    else:
        text = f"{problem['msg'].replace('Input should', 'must')}, not {problem['input']!r:.200}"
    return f"{where}{': ' if where else ''}{text}{'' if text.endswith('?') else '.'}"
