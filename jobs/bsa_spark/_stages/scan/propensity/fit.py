"""One period's model: its terms, what is refused, and what is reported of it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from bsa_spark._config.inputs import PropensityModel
from bsa_spark._errors import InputError, counted, listed
from bsa_spark._inputs import Input

MOST_LEVELS = 200
MOST_TERMS = 4_096  # as many as Spark ML fits
_LEAST_SCORE = 1e-8


@dataclass(frozen=True)
class Term:
    """A model's term: an indicator of a `level` (None for an empty number), or a scaled number."""

    name: str
    column: str
    level: str | None = None
    is_number: bool = False
    centre: float = 0  # the covariate is (term · spread + centre)
    spread: float = 1


class Level(NamedTuple):
    name: str
    n: int  # units
    r: int  # observed units


class Tally(NamedTuple):
    """Sums of a term's value x: Σx and Σx² over all units, and Σx and Σwx over the observed."""

    column: str
    level: str | None  # None for the scaled number, and empty for an empty value
    x: float
    xx: float
    observed: float
    weighted: float


class PropensityFit(ABC):
    """One period's propensity model, fitted on cells of `n` units, of which `r` are observed.

    Weights are those that IPW will use, so no score counts as less than `least_score`.
    """

    def __init__(self, opened: Input, model: PropensityModel, least_score: float) -> None:
        self.opened, self.model, self.least_score = opened, model, least_score
        self.notes: list[str] = []
        self.terms: list[Term] = []
        self.empty: dict[str, int] = {}
        self.certain: dict[str, list[str]] = {}  # by column, the levels that are always observed

    @abstractmethod
    def _levels(self, column: str) -> Sequence[Level]:
        """List a column's levels, commonest first, then by name, up to one past the limit."""

    @abstractmethod
    def _uncertain(self) -> tuple[int, int]:
        """Count the units and the observed units outside the `certain` levels."""

    @abstractmethod
    def _regress(self) -> Sequence[float]:
        """Set the scores, and return the intercept and the slopes."""

    @abstractmethod
    def _measure(self) -> dict[str, Any]:
        """Measure the counts, the scores' quality, and `residual`: units expected less seen."""

    @abstractmethod
    def _tallies(self) -> Sequence[Tally]:
        """Tally every level and number. One more, with an empty column, has x = 1 throughout."""

    def _error(self, cause: str) -> InputError:
        return InputError(f"{self.opened.place}, propensity_model: {cause}")

    def _note_unused(self, name: str, reason: str) -> None:
        self.notes.append(
            f"{self.opened.name}: the covariate {name!r} {reason} on every row of a period, so "
            "the fit cannot use it."
        )

    def _categorical(self, column: str, name: str) -> list[Term]:
        """Make a covariate's terms. Empty is a level, and the commonest is the reference."""
        rows = self._levels(column)
        if len(rows) > MOST_LEVELS:
            raise self._error(
                f"{name!r} has over {MOST_LEVELS} levels. Merge some, or list it under numeric."
            )
        if len(rows) == 1:
            self._note_unused(name, "has the same value" if rows[0].name else "is empty")
        if empty := sum(row.n for row in rows if row.name == ""):
            self.empty[name] = empty
        if not self.model.penalty:
            if unseen := [row for row in rows if not row.r]:
                raise self._error(
                    f"no unit is observed where {name!r} is {listed(row.name for row in unseen)} "
                    f"({counted(sum(row.n for row in unseen), 'row')}), so no weight can stand for "
                    "them. Merge these levels with others, or set `penalty`, such as 0.001."
                )
            if always := [row.name for row in rows if row.r == row.n]:
                self.certain[column] = always
                self.notes.append(
                    f"Every unit is observed where {name!r} is {listed(always)}: their score is 1."
                )
                rows = [row for row in rows if row.r < row.n]
        return [Term(f"{name}={row.name}", column, row.name) for row in rows[1:]]

    def _add_number(
        self, column: str, name: str, mean: float | None, least: float, most: float, empty: int
    ) -> None:
        """Add a number's terms. An empty value takes the mean, and a term of its own."""
        if mean is None or (least == most and not empty):
            self._note_unused(name, "is empty" if mean is None else "has the same value")
        if mean is not None and least < most:
            self.terms.append(Term(name, column, is_number=True, centre=mean, spread=most - least))
        if empty:
            self.empty[name] = empty
            self.terms += [Term(f"{name} is empty", column)] * (mean is not None)

    def choose_terms(self) -> None:
        """Add the categories' terms to the numbers'."""
        for i, name in enumerate(self.model.categorical):
            self.terms += self._categorical(f"level{i}", name)
        if len(self.terms) > MOST_TERMS:
            raise self._error(
                f"the covariates and their levels make {len(self.terms):,} terms, and the limit is "
                f"{MOST_TERMS:,}. Merge levels, or use fewer covariates."
            )

    def solve(self) -> dict[str, Any]:
        """Fit the terms, and describe the model. If all or none are observed, scores stay 1."""
        units, observed = self._uncertain()
        if observed in (0, units):
            return {"rows": units, "observed": observed}
        intercept, *slopes = self._regress()
        quality = self._quality()
        coefficients = {t.name: b / t.spread for t, b in zip(self.terms, slopes, strict=True)}
        offset = sum(coefficients[term.name] * term.centre for term in self.terms)
        return quality | {
            "empty": self.empty,
            "intercept": intercept - offset,
            "coefficients": coefficients,
            "balance": self._balance(),
        }

    def _balance(self) -> list[dict[str, Any]]:
        """Measure the standardized differences between the observed units and all units."""
        names = {f"x{i}": name for i, name in enumerate(self.model.numeric)}
        names |= {f"level{i}": name for i, name in enumerate(self.model.categorical)}
        whole, *terms = sorted(self._tallies(), key=lambda t: (t.column, t.level or ""))
        return [
            {
                "covariate": names[term.column],
                "level": term.level,
                "before": (term.observed / whole.observed - mean) / math.sqrt(variance),
                "after": (term.weighted / whole.weighted - mean) / math.sqrt(variance),
            }
            for term in terms
            if (variance := term.xx / whole.x - (mean := term.x / whole.x) ** 2) > 0
        ]

    def _quality(self) -> dict[str, Any]:
        quality = self._measure()
        residual = quality.pop("residual")
        if not (quality["min_score"] >= _LEAST_SCORE and abs(residual) < 1e-4 * quality["rows"]):
            raise self._error(
                "the covariates separate the missing units from the observed (the smallest score "
                f"is {quality['min_score']:.1g}), so no weight can stand for them. Remove the "
                "covariate that gives it away, or set `penalty`, such as 0.001."
            )
        share = quality["observed"] / quality["rows"]
        null_log_loss = -share * math.log(share) - (1 - share) * math.log1p(-share)
        return quality | {"mcfadden_r2": 1 - quality["log_loss"] / null_log_loss}
