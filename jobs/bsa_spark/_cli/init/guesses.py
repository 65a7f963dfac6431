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
from bsa_spark._errors import listed
from bsa_spark._inputs import Export, is_breakdown
from bsa_spark._text.names import fold_header, is_conversion_id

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
    ],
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
    "observations": ("advertiser", "event", "conversions"),
    "units": ("unit", "advertiser", "observed"),
    "conversions": ("unit", "advertiser", "event"),
    "estimates": ("advertiser", "event", "units", "missing_rate", "mean", "se", "outcome_sd"),
    "benchmarks": ("advertiser", "event", "total"),
}
_MOST_LEVELS = 50


@dataclass(frozen=True)
class Profile:
    """Facts on a column's cells that are not empty. What holds of no cell is None."""

    filled: int
    distinct: int
    is_number: bool | None
    is_truth: bool | None
    is_share: bool | None
    is_instant: bool
    least: str | None


@dataclass(frozen=True)
class FileProfile:
    path: str
    rows: int
    columns: Mapping[str, Profile]
    export: Export | None

    def named(self, role: str, taken: Sequence[str] = ()) -> list[str]:
        """Find the columns whose names fit the role best."""
        free = [name for name in self.columns if name not in taken]
        for pattern in (fold_header(role), *_NAMES.get(role, ())):
            if found := [name for name in free if re.fullmatch(pattern, fold_header(name))]:
                return found
        return []


@dataclass
class Guess:
    look: FileProfile
    input: str
    columns: dict[str, str] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)
    doubts: list[str] = field(default_factory=list)  # what the user should check
    unknown: list[str] = field(default_factory=list)  # roles that are needed, and were not found

    @property
    def free(self) -> dict[str, Profile]:
        return {k: v for k, v in self.look.columns.items() if k not in self.columns.values()}


def _input_of(look: FileProfile) -> str:
    has = {role for role in (*_NAMES, "missing_rate", "outcome_sd") if look.named(role)}
    profiles = look.columns.values()
    of_units = has & {"observed", "propensity", "weight"} or (
        "unit" in has
        and any(p.is_truth and p.distinct == 2 for p in profiles)
        and "event" not in has
    )
    scored = any(p.is_share and p.distinct > 2 for p in profiles) and any(
        p.is_truth for p in profiles
    )
    if has & {"missing_rate", "outcome_sd"}:
        return "estimates"
    if of_units or (scored and "unit" in has):
        return "observations" if "event" in has or "unit" not in has else "units"
    is_log = "unit" in has and "event" in has and not look.export
    return "conversions" if is_log else "benchmarks"


def _by_names(guess: Guess) -> None:
    for role in _SPECS[guess.input].roles:
        found = guess.look.named(role, list(guess.columns.values()))
        if found and not (role == "weight" and "propensity" in guess.columns):
            guess.columns[role] = found[0]
        if len(found) > 1:
            guess.doubts.append(f"{role} could also be {listed(found[1:])}.")


def _by_values(guess: Guess, role: str, fits: Callable[[Profile], object], reason: str) -> None:
    found = [name for name, profile in guess.free.items() if fits(profile)]
    if role not in guess.columns and len(found) == 1:
        guess.columns[role] = found[0]
        guess.doubts.append(f"{found[0]!r} is taken for {role} only because {reason}.")


def _scores(guess: Guess) -> None:
    if "weight" not in guess.columns:
        _by_values(
            guess, "propensity", lambda p: p.is_share and p.distinct > 2, "it lies in 0 to 1"
        )
    if guess.columns.get("propensity", "propensity") != "propensity":
        guess.doubts.append(
            f"{guess.columns['propensity']!r} must be the probability of being observed. If it is "
            "that of being missing, set analysis.propensity_of to missing."
        )
    if guess.columns.keys() & {"propensity", "weight"}:
        return
    # A trait of all units has few empty cells, and an outcome has many.
    usable = {
        k: p for k, p in guess.free.items() if p.distinct > 1 and p.filled > 0.9 * guess.look.rows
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
        guess.doubts.append(
            "It has no scores, so they will be fitted from the covariates under propensity_model. "
            "Remove any that is not known for unobserved units, or that your own IPW does not use."
        )
    else:
        guess.unknown.append("propensity")


def _of_units(guess: Guess) -> None:
    if guess.input == "units" or "conversions" in guess.columns:
        _by_values(guess, "observed", lambda p: p.is_truth and p.distinct == 2, "it has two values")
    _scores(guess)
    if guess.input == "observations":
        _by_values(guess, "conversions", lambda p: p.is_number, "it is the one other number")


def _of_log(guess: Guess) -> None:
    amount = guess.columns.get("conversions", "")
    if re.fullmatch(_NAMES["conversions"][-1], fold_header(amount)):
        del guess.columns["conversions"]
        guess.doubts.append(
            f"Each row counts as one conversion. If the benchmarks are sums of {amount!r}, add "
            "it under columns as conversions."
        )
    for name in list(filter(is_conversion_id, guess.free))[:1]:
        if guess.look.columns[name].distinct > guess.look.columns[name].filled / 2:
            guess.columns["conversion_id"] = name
            guess.doubts.append(f"Rows that share a {name!r} will count once.")


def _of_benchmarks(guess: Guess) -> None:
    if "event" in guess.columns and "mean" not in guess.columns:
        _by_values(guess, "total", lambda p: p.is_number, "it is the one other number")
    numbers = [name for name, p in guess.free.items() if p.is_number and not is_breakdown(name)]
    if "event" not in guess.columns and len(numbers) > 1:
        numbers += [guess.columns.pop("total")] if "total" in guess.columns else []
        guess.settings["wide"] = {"by": "event", "columns": numbers}
        guess.doubts.append("Each column under wide is taken for an event. Remove any that is not.")
    elif "event" in guess.columns and not guess.columns.keys() & {"total", "mean"} and numbers:
        guess.settings["wide"] = {"by": "source", "columns": numbers}
        guess.doubts.append("Each column under wide is taken for a source. Remove any that is not.")
    if "source" not in guess.columns and guess.settings.get("wide", {}).get("by") != "source":
        guess.settings["source"] = PurePosixPath(guess.look.path).name.split(".")[0] or "benchmarks"


def _guess(look: FileProfile) -> Guess:
    guess = Guess(look, _input_of(look))
    if guess.input == "benchmarks" and look.export:
        return guess  # the reader knows its columns
    _by_names(guess)
    further = {"units": _of_units, "observations": _of_units, "conversions": _of_log}
    if finish := (further | {"benchmarks": _of_benchmarks}).get(guess.input):
        finish(guess)
    given = (
        ["event", "total"] if "wide" in guess.settings else ["total"] * ("mean" in guess.columns)
    )
    guess.unknown += [r for r in _NEEDED[guess.input] if r not in {*guess.columns, *given}]
    if (period := guess.columns.get("period")) and look.columns[period].is_instant:
        guess.doubts.append(f"{period!r} is cut into days in UTC. Set time_zone to the account's.")
    return guess


def _only_advertiser(guesses: Sequence[Guess]) -> str | None:
    """Choose the name for files that have none, provided that the others have at most one."""
    names = set()
    for guess in guesses:
        own = guess.look.export.columns["advertiser"] if guess.look.export else ()
        wanted = {*map(fold_header, (*own, guess.columns.get("advertiser", "advertiser")))}
        for name, profile in guess.look.columns.items():
            if fold_header(name) in wanted:
                names |= {profile.least} if profile.distinct == 1 else {None, ""}
    return None if len(names) > 1 else next(iter(names), "all")


def guess_all(looks: Sequence[FileProfile]) -> list[Guess]:
    guesses = list(map(_guess, looks))
    for guess in guesses:
        if "advertiser" in guess.unknown and (name := _only_advertiser(guesses)):
            guess.unknown.remove("advertiser")
            guess.settings["constants"] = {"advertiser": name}
            guess.doubts.append(f"It names no advertiser, so all its rows are given to {name!r}.")
    if not any("period" in g.columns for g in guesses if g.input != "benchmarks"):
        for guess in guesses:
            if (day := guess.columns.get("period")) and guess.look.columns[day].distinct == 1:
                guess.columns.pop("period")
                guess.settings["columns"] = {"period": None}
                guess.doubts.append(
                    f"The unit data has no dates. It must be of the day in {day!r}."
                )
            elif day:
                guess.doubts.append("The unit data has no dates, so give its day with --period.")
    return guesses


def lacking(guesses: Sequence[Guess]) -> list[str]:
    """Say what keeps the files from making a whole run, in a sentence for each thing."""
    kinds = sorted(guess.input for guess in guesses if guess.input != "benchmarks")
    said = []
    if kinds not in (["observations"], ["conversions", "units"], ["estimates"]):
        said.append(
            "A run needs one file of observations, or of units with one of conversions, or of "
            f"estimates. These files gave {' and '.join(kinds) or 'none of them'}. Files of one "
            "kind go in one folder, which is then the path."
        )
    if len(kinds) == len(guesses):
        said.append(
            "No file looks like benchmarks, which have a total for each advertiser and event."
        )
    return said
