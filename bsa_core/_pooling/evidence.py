"""What each event's own data says of its θ and of its true total."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy

from bsa_core._arrays import Array, members
from bsa_core._pooling import grid
from bsa_core._verdicts.sizes import ENOUGH_CONVERSIONS, conversion_size
from bsa_core._verdicts.totals import Totals
from bsa_core._verdicts.unseen import reach_of

_NEGLIGIBLE = 1e-5  # as the chance of an unseen unit
_LEAST_SEEN, _PLENTY = 5, 30  # converting units
_SURPRISE = 0.01  # the further chance in each group, where few conversions show little of the tail
_COULD_HIDE = 4  # deviations between IPW's total and a floor


def is_modelled(t: Totals) -> Array:
    """Tell which events have a logarithm of their total: those whose outcomes are not negative."""
    return (t.signed == 0) & (t.missing >= 0) & np.isfinite(t.ipw + t.variance)


def can_teach(t: Totals) -> Array:
    """Tell which events have a settled benchmark that no floor has selected."""
    clear = ~(t.ipw - _COULD_HIDE * np.sqrt(t.variance + t.noise_sd**2) < t.floor) | ~(t.floor > 0)
    return is_modelled(t) & ~np.isnan(t.benchmark) & ~t.provisional & clear


def _tail(z: Array, gaussian: Array) -> Array:
    """Compute the noise's chance of lying beyond |z| deviations, on one side."""
    found = np.exp(np.maximum(-np.sqrt(2) * np.abs(z), -200)) / 2
    found[gaussian] = scipy.special.ndtr(-np.minimum(np.abs(z[gaussian]), 20))
    return found


def _below(z: Array, gaussian: Array) -> Array:
    tail = _tail(z, gaussian)
    return np.where(z < 0, tail, 1 - tail)


@dataclass(frozen=True)
class Evidence:
    """One element, or one row, for each event."""

    totals: Totals
    size: Array  # of a conversion
    centre: Array  # the total at x = 0
    level: Array  # of the kernel
    unseen: Array  # the chance of an unseen unit in each group of reaches
    teaches: Array  # whether the priors are fitted to it
    speaks: Array  # whether it is evidence of its advertiser's u

    @classmethod
    def of(cls, t: Totals, typical: Array, shift: Array, unseen: Array) -> "Evidence":
        size, is_empty = conversion_size(t, typical), ~(t.ipw > 0)
        with np.errstate(divide="ignore", invalid="ignore"):
            # The unseen units stand for the large ones, so a large observed unit stands for itself.
            is_apart = (reach_of(t) > 1) & unseen.any(1)
            weight = (1 + np.sqrt(1 + 4 * t.largest_share * t.variance / t.largest**2)) / 2
            mean = t.ipw - np.where(is_apart, np.minimum((weight - 1) * t.largest, t.missing), 0)
            variance = size * t.missing * np.where(is_apart, 1 - t.largest_share, 1)
            shape = np.where(is_empty, 1, mean**2 / variance)
        level = np.where(is_empty, grid.NOTHING_SEEN, grid.level_of(shape))
        centre = np.where(is_empty, size, mean) * np.exp(shift)
        # Choosing by k alone would choose the events whose IPW total is high by chance.
        unit, value = np.where(np.isnan(typical), size, typical), t.benchmark * np.exp(-shift)
        ours = unit * np.fmax((t.ipw + value) / 4, unit)
        is_large = (
            t.ipw + (value - t.ipw) * ours / (ours + t.noise_sd**2) >= ENOUGH_CONVERSIONS * unit
        )
        speaks = can_teach(t) & ((is_large & (t.nonzero >= _LEAST_SEEN)) | (t.nonzero >= _PLENTY))
        teaches = speaks | (can_teach(t) & is_large & is_empty)
        grouped = unseen.reshape(len(size), grid.GROUPS, -1).sum(2)
        grouped += _SURPRISE * (~is_empty & (t.nonzero < ENOUGH_CONVERSIONS))[:, None]
        return cls(t, size, centre, level, grouped, teaches, speaks)

    def __getitem__(self, kept: Array) -> "Evidence":
        return Evidence(*(value[kept] for value in vars(self).values()))

    @property
    def is_settled(self) -> Array:
        return ~np.isnan(self.totals.benchmark) & ~self.totals.provisional

    def of_totals(self, least_noise: Array) -> Array:
        """Compute the likelihood of each of x's cells, up to a factor.

        A provisional benchmark bounds the total from below, and a hidden one from above.
        """
        t, found = self.totals, np.ones((len(self.size), len(grid.TOTALS) - 1))
        middles, gaussian = (grid.TOTALS[1:] + grid.TOTALS[:-1]) / 2, t.gaussian > 0

        def deviations(at: Array, factors: Array, value: Array, sd: Array) -> Array:
            sd = np.maximum(sd, least_noise)[at]
            return np.outer(self.centre[at] / sd, factors) - (value[at] / sd)[:, None]

        at = self.is_settled
        z = deviations(at, grid.TOTALS, np.maximum(t.benchmark, -10 * t.noise_sd), t.noise_sd)
        mass = np.diff(np.signbit(z)) - np.diff(np.copysign(_tail(z, gaussian[at]), z))
        found[at] = np.maximum(mass, 0) / np.diff(grid.TOTALS)
        at = t.provisional & ~np.isnan(t.benchmark)
        found[at] = _below(deviations(at, middles, t.benchmark, t.noise_sd), gaussian[at])
        # A large event that lacks a value was not delivered, rather than hidden.
        at = t.ipw - _COULD_HIDE * np.sqrt(t.variance + t.hidden_sd**2) < t.hidden_below
        found[at] = _below(-deviations(at, middles, t.hidden_below, t.hidden_sd), gaussian[at])
        return found / np.maximum(found.max(1, keepdims=True), 1e-300) + 1e-100

    def _kernels(self) -> Iterator[tuple[Array, Array, Array]]:
        """Yield some events, a kernel of theirs, and its weight for each."""
        for at in members(self.level):
            level, unseen = int(self.level[at[0]]), self.unseen[at]
            yield at, grid.kernel(level), 1 - unseen.sum(1, keepdims=True)
            for group, chance in enumerate(unseen.T):
                if (some := chance > _NEGLIGIBLE).any():
                    yield at[some], grid.kernel(level, group), chance[some, None]

    def of_theta(self) -> Array:
        """Compute the likelihood of each θ. A total is known to half a conversion at best."""
        of_totals = self.of_totals(np.minimum(self.size, self.centre) / 2)
        found = np.zeros((len(self.size), len(grid.THETA)))
        for at, kernel, weight in self._kernels():
            found[at] += weight * (of_totals[at] @ kernel.T)
        is_empty = self.level == grid.NOTHING_SEEN  # a total of 0 cannot be too high
        found[is_empty, : grid.ZERO] = found[is_empty, grid.ZERO, None]
        return found / found.max(1, keepdims=True) + 1e-30

    def true_totals(self, prior: Array, chances: Array) -> Array:
        """Find these quantiles of each true total, from a prior of θ without its own data."""
        t, cells = self.totals, np.zeros((len(self.size), len(grid.TOTALS) - 1))
        for at, kernel, weight in self._kernels():
            cells[at] += weight * (prior[at] @ kernel)
        least = 1e-9 * self.centre
        cell, into = grid.quantiles(cells * self.of_totals(least), chances)
        low, high = (self.centre[:, None] * grid.TOTALS[cell + end] for end in (0, 1))
        # Within a cell the prior is flat, so the total follows the noise, however narrow that is.
        value = t.benchmark[:, None]
        sd = np.fmax(t.noise_sd, least)[:, None]
        gaussian = t.gaussian > 0
        start, end = (_below((edge - value) / sd, gaussian) for edge in (low, high))
        chance = np.clip(start + into * (end - start), 1e-15, 1 - 1e-15)
        laplace = np.sign(0.5 - chance) * np.log(2 * np.minimum(chance, 1 - chance)) / np.sqrt(2)
        z = np.where(gaussian[:, None], scipy.special.ndtri(chance), laplace)
        follows = self.is_settled[:, None] & (end - start > 1e-6)
        found = np.where(follows, np.clip(value + z * sd, low, high), low + into * (high - low))
        is_exact = (self.is_settled & (t.noise_sd == 0) & (t.benchmark >= 0))[:, None]
        return np.where(is_exact, value, np.where(cell == 0, 0, found))
