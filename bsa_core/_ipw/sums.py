"""The sums that an event's estimates come from. They add up across partitions.

Each is declared here alone. NumPy below, and Spark in its scan, both compute from the declarations.
"""

from dataclasses import dataclass
from functools import cache
from typing import Annotated, Literal, NamedTuple

import numpy as np

from bsa_core._arrays import Array


class Sum(NamedTuple):
    """One aggregate of the product of `factors`, which has a letter for each.

    w is the weight 1/π, u is w² − w and y is the outcome. A product with a y runs over the observed
    units whose outcome is not zero. One of w alone runs over the observed units, and an empty one
    over all units.
    """

    take: Literal["count", "sum", "min", "max"]
    factors: str = ""

    @property
    def merge(self) -> str:
        """The aggregate that combines several partitions' values."""
        return "sum" if self.take == "count" else self.take

    @property
    def operation(self) -> np.ufunc:
        return getattr(np, {"min": "minimum", "max": "maximum"}.get(self.take, "add"))

    @property
    def of_nothing(self) -> float:
        return {"min": np.inf, "max": -np.inf}.get(self.take, 0)

    @property
    def of_outcome(self) -> bool:
        return "y" in self.factors


@dataclass(frozen=True)
class Sums:
    """One element for each event."""

    units: Annotated[Array, Sum("count")]
    observed: Annotated[Array, Sum("count", "w")]
    w: Annotated[Array, Sum("sum", "w")]
    ww: Annotated[Array, Sum("sum", "ww")]
    max_w: Annotated[Array, Sum("max", "w")]
    nonzero: Annotated[Array, Sum("count", "y")]
    y: Annotated[Array, Sum("sum", "y")]
    wy: Annotated[Array, Sum("sum", "yw")]
    wyy: Annotated[Array, Sum("sum", "ywy")]
    wwy: Annotated[Array, Sum("sum", "yww")]
    wwyy: Annotated[Array, Sum("sum", "ywyw")]
    min_y: Annotated[Array, Sum("min", "y")]
    max_y: Annotated[Array, Sum("max", "y")]
    max_uyy: Annotated[Array, Sum("max", "yyu")]

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(
            **{
                name: declared.operation(getattr(self, name), getattr(other, name))
                for name, declared in SUMS.items()
            }
        )

    @property
    def outcome_range(self) -> tuple[Array, Array]:
        """The least and the greatest observed outcome, zeros included."""
        zero = np.where(self.nonzero < self.observed, 0, np.nan)
        return np.fmin(self.min_y, zero), np.fmax(self.max_y, zero)


SUMS: dict[str, Sum] = {name: hint.__metadata__[0] for name, hint in Sums.__annotations__.items()}


def sums_of(y: Array, score: Array, seen: Array) -> Sums:
    """Take the sums along the last axis of checked arrays of one shape."""
    factor = {"y": np.where(seen, y, 0), "w": seen / np.where(seen, score, 1)}
    factor["u"] = factor["w"] * (factor["w"] - 1)

    @cache
    def product(factors: str) -> Array:
        last = factor[factors[-1]]
        return product(factors[:-1]) * last if factors[:-1] else last

    def aggregate(declared: Sum) -> Array:
        (take, factors), empty = declared, declared.of_nothing
        if not factors:
            return np.full(y.shape[:-1], y.shape[-1])
        if take == "sum" and factors[:-1]:
            return np.einsum("...i,...i->...", product(factors[:-1]), factor[factors[-1]])
        values = product(factors)
        if take == "count":
            return np.count_nonzero(values, axis=-1)
        if take == "sum":
            return values.sum(-1)
        return declared.operation.reduce(np.where(values != 0, values, empty), -1, initial=empty)

    with np.errstate(over="ignore"):  # an infinite sum gets a status
        sums = Sums(**{name: aggregate(declared) for name, declared in SUMS.items()})
    product.cache_clear()  # it refers to itself, so its arrays would wait for the collector
    return sums
