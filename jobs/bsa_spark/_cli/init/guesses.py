"""Which file is which input, and which column is which. Names decide first, and then values."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import PurePosixPath
from typing import Any

from bsa_spark._config.inputs import (
    Benchmarks,
    Conversions,
    GivenEstimates,
    InputSpec,
    Observations,
    Units,
)
from bsa_spark._config.periods import Length
from bsa_spark._errors import listed
from bsa_spark._inputs import Export, is_breakdown
from bsa_spark._text.dates import readings
from bsa_spark._text.names import SHOP_NAMES, fold_header, is_conversion_id
from bsa_spark._text.titles import dates_in

# For each role, patterns over folded headings. An earlier one wins.
_NAMES = {
    "unit": [
        r"(user|unit|person|respondent|visitor|member|device|client|userpseudo|case)id",
        r"user|uid|id",
    ],
    "advertiser": [r"(advertiser|(ad)?account)id", r"(advertiser|account|brand)(name)?|customerid"],
    "event": [r"event(name|type)", r"(conversion|action)(action|name|type)?|goal|activity"],
    "observed": [r"(is|has)?(observed|opted?in|consent(ed)?|tracked|visible|seen|responded)"],
    "propensity": [
        r"(propensity|p)score|score|prob(ability)?|p|.*propensity.*|(p|prob)(obs|opt|consent).*"
    ],
    "weight": [r"weights?|ipw(weight)?|w"],
    "conversions": [
        r"(n|num)?(conversions?|convs?)(count)?|outcome|y",
        r"count|quantity",
        r"value|amount|revenue",
    ],
    "total": [r"total(conversions|count)?|conversions|benchmark|count|n", r"value|sum"],
    "period": [
        r"day|date|dt|ds",
        r"(event|report|conversion)(date|day)",
        r"(event)?time(stamp)?|ts|createdat|wave",
        r"(week|month)(of|start(ing)?|end(ing)?)?|daterange|firstday|(period|week)?start(date)?",
    ],
    "count": [r"(n|num)?(visitors|users|units|people)"],
    "source": [r"sourcename|vendor|provider"],
    "noise_sd": [r"(noise)?(sd|std|stddev|sigma)|noise"],
}
_SPECS: dict[str, type[InputSpec]] = {
    "observations": Observations,
    "units": Units,
    "conversions": Conversions,
    "estimates": GivenEstimates,
    "benchmarks": Benchmarks,
}
_NEEDED = {
    "observations": ("event", "conversions"),
    "units": ("unit", "observed"),
    "conversions": ("unit", "event"),
    "estimates": ("event", "units", "missing_rate", "mean", "se", "outcome_sd"),
    "benchmarks": ("event", "total"),
}
_MONEY = r"(order|purchase|event|total)?(value|amount|revenue|price|total)"
_MOST_LEVELS = 50


@dataclass(frozen=True)
class Profile:
    """Facts on a column's cells that are not empty. They are None if it has no such cell."""

    filled: int
    distinct: int
    is_number: bool | None
    is_truth: bool | None
    is_share: bool | None
    is_instant: bool
    least: str | None
    spacing: Length = "day"  # how far apart its dates lie, if it has any


@dataclass(frozen=True)
class FileProfile:
    path: str
    rows: int
    columns: Mapping[str, Profile]
    export: Export | None
    delay: int | None = None  # the days for which that export's figures may move

    def named(self, role: str, taken: Sequence[str] = ()) -> list[str]:
        """Find the columns whose names fit the role best."""
        unassigned = [name for name in self.columns if name not in taken]
        for pattern in (fold_header(role), *_NAMES.get(role, ())):
            if found := [name for name in unassigned if re.fullmatch(pattern, fold_header(name))]:
                return found
        return []


@dataclass
class Guess:
    """What one file is taken for: the kind of input, its columns by role, and its settings."""

    file: FileProfile
    input: str
    columns: dict[str, str] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)
    to_check: list[str] = field(default_factory=list)
    unknown: list[str] = field(default_factory=list)  # roles that are needed, and were not found

    @property
    def unassigned(self) -> dict[str, Profile]:
        return {k: v for k, v in self.file.columns.items() if k not in self.columns.values()}

    @property
    def is_dated(self) -> bool:
        """Whether it has periods, and they are dates and not labels such as "wave 1"."""
        periods = self.file.columns.get(self.columns.get("period", ""))
        return bool(periods and periods.least and readings(periods.least))


def _kind_of_input(file: FileProfile) -> str:
    """Tell from its columns which of a run's inputs a file is."""
    has = {role for role in (*_NAMES, "missing_rate", "outcome_sd") if file.named(role)}
    profiles = file.columns.values()
    has_unit_columns = has & {"observed", "propensity", "weight"} or (
        "unit" in has
        and any(p.is_truth and p.distinct == 2 for p in profiles)
        and "event" not in has
    )
    has_scores = any(p.is_share and p.distinct > 2 for p in profiles) and any(
        p.is_truth for p in profiles
    )
    if has & {"missing_rate", "outcome_sd"}:
        return "estimates"
    if has_unit_columns or (has_scores and "unit" in has):
        return "observations" if "event" in has or "unit" not in has else "units"
    is_log = "unit" in has and "event" in has and not file.export
    return "conversions" if is_log else "benchmarks"


def _assign_by_names(guess: Guess) -> None:
    # An observation's "count" is its conversions, unless it has another column of those.
    for role in sorted(_SPECS[guess.input].roles, key=lambda role: role == "count"):
        found = guess.file.named(role, list(guess.columns.values()))
        if found and not (role == "weight" and "propensity" in guess.columns):
            guess.columns[role] = found[0]
        if len(found) > 1:
            guess.to_check.append(f"{role} could also be {listed(found[1:])}.")


def _assign_by_values(
    guess: Guess, role: str, fits: Callable[[Profile], object], reason: str
) -> None:
    """Give a role to the one unassigned column whose values fit it, if there is just one."""
    found = [name for name, profile in guess.unassigned.items() if fits(profile)]
    if role not in guess.columns and len(found) == 1:
        guess.columns[role] = found[0]
        guess.to_check.append(f"{found[0]!r} is taken for {role} only because {reason}.")


def _find_scores(guess: Guess) -> None:
    """Find the column of scores, or else propose the covariates to fit them from."""
    if "weight" not in guess.columns:
        _assign_by_values(
            guess, "propensity", lambda p: p.is_share and p.distinct > 2, "it lies in 0 to 1"
        )
    if guess.columns.get("propensity", "propensity") != "propensity":
        guess.to_check.append(
            f"{guess.columns['propensity']!r} must be the probability of being observed. If it is "
            "that of being missing, set analysis.propensity_of to missing."
        )
    if guess.columns.keys() & {"propensity", "weight"}:
        return
    # A trait of all units has few empty cells, and an outcome has many.
    usable = {
        k: p
        for k, p in guess.unassigned.items()
        if p.distinct > 1 and p.filled > 0.9 * guess.file.rows
    }
    usable = {k: p for k, p in usable.items() if not fold_header(k).endswith("id")}
    model = {
        "numeric": [k for k, p in usable.items() if p.is_number],
        "categorical": [
            k for k, p in usable.items() if not p.is_number and p.distinct <= _MOST_LEVELS
        ],
    }
    if model := {kind: names for kind, names in model.items() if names}:
        guess.settings["propensity_model"] = model
        guess.to_check.append(
            "It has no scores, so they will be fitted from the covariates under propensity_model. "
            "Remove any that is not known for unobserved units, or that your own IPW does not use."
        )
    else:
        guess.unknown.append("propensity")


def _complete_units(guess: Guess) -> None:
    if guess.input == "units" or "conversions" in guess.columns:
        _assign_by_values(
            guess, "observed", lambda p: p.is_truth and p.distinct == 2, "it has two values"
        )
    _find_scores(guess)
    if guess.input == "observations":
        _assign_by_values(guess, "conversions", lambda p: p.is_number, "it is the one other number")


def _complete_log(guess: Guess) -> None:
    """Choose a log's conversion id, and take an amount of money for each conversion's value."""
    amount = guess.columns.get("conversions", "")
    if re.fullmatch(_NAMES["conversions"][-1], fold_header(amount)):
        del guess.columns["conversions"]
    money = (
        x
        for x, p in guess.unassigned.items()
        if p.is_number and re.fullmatch(_MONEY, fold_header(x))
    )
    for name in list(money)[:1]:
        guess.columns["value"] = name
        guess.to_check.append(
            f"Each row counts as one conversion. The sums of {name!r} are events of their own, "
            "such as 'purchase value'."
        )
    for name in list(filter(is_conversion_id, guess.unassigned))[:1]:
        if guess.file.columns[name].distinct > guess.file.columns[name].filled / 2:
            guess.columns["conversion_id"] = name
            guess.to_check.append(f"Rows that share a {name!r} will count once.")


def _complete_benchmarks(guess: Guess) -> None:
    """Find the column of totals or a wide layout, and name the source after the file."""
    if "event" in guess.columns and "mean" not in guess.columns:
        _assign_by_values(guess, "total", lambda p: p.is_number, "it is the one other number")
    numbers = [
        name for name, p in guess.unassigned.items() if p.is_number and not is_breakdown(name)
    ]
    if "event" not in guess.columns and len(numbers) > ("total" in guess.columns):
        numbers += [guess.columns.pop("total")] if "total" in guess.columns else []
        guess.settings["wide"] = {"by": "event", "columns": numbers}
        guess.to_check.append(
            "Each column under wide is taken for an event. Remove any that is not."
        )
        guess.to_check += [
            f"{name!r} is taken for the event {event!r}, unless the unit data has that very name."
            for name in numbers
            if (event := SHOP_NAMES.get(fold_header(name)))
        ]
    elif "event" in guess.columns and not guess.columns.keys() & {"total", "mean"} and numbers:
        guess.settings["wide"] = {"by": "source", "columns": numbers}
        guess.to_check.append(
            "Each column under wide is taken for a source. Remove any that is not."
        )
    if "source" not in guess.columns and guess.settings.get("wide", {}).get("by") != "source":
        guess.settings["source"] = PurePosixPath(guess.file.path).name.split(".")[0] or "benchmarks"


def _guess(file: FileProfile) -> Guess:
    guess = Guess(file, _kind_of_input(file))
    if guess.input == "benchmarks" and file.export:
        return guess  # the reader knows its columns
    _assign_by_names(guess)
    if guess.input in ("units", "observations"):
        _complete_units(guess)
    elif guess.input == "conversions":
        _complete_log(guess)
    elif guess.input == "benchmarks":
        _complete_benchmarks(guess)
    given = ["event", "total"] if "wide" in guess.settings else []
    given += ["total"] if "mean" in guess.columns else []
    guess.unknown += [r for r in _NEEDED[guess.input] if r not in {*guess.columns, *given}]
    if (period := guess.columns.get("period")) and file.columns[period].is_instant:
        guess.to_check.append(
            f"{period!r} is cut into days in UTC. Set time_zone to the account's."
        )
    return guess


def _advertisers(guess: Guess) -> Profile | None:
    """Find the profile of a file's column of advertisers, if it has one."""
    own = guess.file.export.columns["advertiser"] if guess.file.export else ()
    wanted = {*map(fold_header, (*own, guess.columns.get("advertiser", "advertiser")))}
    return next((p for name, p in guess.file.columns.items() if fold_header(name) in wanted), None)


def _settle_advertiser(guesses: Sequence[Guess]) -> None:
    """Ask for an advertiser's column only where a file has several. One shop needs none."""
    named = [(guess, found) for guess in guesses if (found := _advertisers(guess))]
    of_units = [found.least for guess, found in named if guess.input != "benchmarks"]
    for guess in (guess for guess in guesses if not _advertisers(guess)):
        if any(found.distinct > 1 for _, found in named):
            guess.unknown += ["advertiser"] * (not guess.file.export)
        elif of_units and guess.input != "benchmarks":
            guess.settings["constants"] = {"advertiser": of_units[0]}
            guess.to_check.append(
                f"It names no advertiser, so its rows are given to {of_units[0]!r}."
            )


def _settle_ranges(guesses: Sequence[Guess]) -> None:
    """Say what a row of benchmarks covers, where its dates lie further apart than the units'."""
    dated = [(g, g.file.columns[g.columns["period"]]) for g in guesses if "period" in g.columns]
    if not any(g.input != "benchmarks" and p.spacing == "day" and g.is_dated for g, p in dated):
        return
    for guess, periods in (each for each in dated if each[0].input == "benchmarks"):
        heading = fold_header(guess.columns["period"])
        length = next((x for x in ("week", "month") if heading.startswith(x)), periods.spacing)
        if (
            guess.columns.keys() & {"last_day", "period_end"}
            or len(dates_in(periods.least or "")) == 2
        ):
            guess.to_check.append(
                "Each row gives both ends of its days, and is set against their sum."
            )
        elif length != "day":
            guess.settings["covers"] = length
            guess.to_check.append(f"Each row is taken for a whole {length}, as `covers` says.")


def guess_all(files: Sequence[FileProfile]) -> list[Guess]:
    """Guess each file, and then settle the advertiser and the periods between them."""
    guesses = list(map(_guess, files))
    _settle_advertiser(guesses)
    _settle_ranges(guesses)
    if not any("period" in g.columns for g in guesses if g.input != "benchmarks"):
        for guess in guesses:
            if (day := guess.columns.get("period")) and guess.file.columns[day].distinct == 1:
                guess.columns.pop("period")
                guess.settings["columns"] = {"period": None}
                guess.to_check.append(
                    f"The unit data has no dates. It must be of the day in {day!r}."
                )
            elif day:
                guess.to_check.append("The unit data has no dates, so give its day with --period.")
    return guesses


def lacking(guesses: Sequence[Guess]) -> list[str]:
    """Say what keeps the files from making a whole run, in a sentence for each thing."""
    kinds = sorted(guess.input for guess in guesses if guess.input != "benchmarks")
    problems = []
    if kinds not in (["observations"], ["conversions", "units"], ["estimates"]):
        problems.append(
            "A run needs one file of observations, or of units with one of conversions, or of "
            f"estimates. These files gave {' and '.join(kinds) or 'none of them'}. Files of one "
            "kind go in one folder, which is then the path."
        )
    if len(kinds) == len(guesses):
        problems.append("No file looks like benchmarks, which have a total for each event.")
    return problems
