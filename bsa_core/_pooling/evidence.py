"""Each event's likelihood: what its own data says of θ = log(truth / IPW) and of its true total."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy

from bsa_core._arrays import Array, Columns, members
from bsa_core._pooling import grid
from bsa_core._verdicts.sizes import ENOUGH_CONVERSIONS, conversion_size
from bsa_core._verdicts.totals import Totals, may_be_hidden
from bsa_core._verdicts.unseen import reach_of

_NEGLIGIBLE = 1e-5  # a smaller chance of an unseen large unit is left out
# An event informs the priors with `_PLENTY` converting units, or `_LEAST_SEEN` if it looks large.
_LEAST_SEEN, _PLENTY = 5, 30
_SURPRISE = 0.01  # is added to each chance of an unseen unit, where few conversions show no tail


def is_modelled(totals: Totals) -> Array:
    """Tell which events the model covers. It takes logarithms, so no outcome may be negative."""
    return totals.is_non_negative & np.isfinite(totals.ipw + totals.variance)


def can_inform_prior(totals: Totals) -> Array:
    """Tell which events the priors may be fitted to: those with a settled benchmark.

    Those near a floor are left out, since only the benchmarks that noise has raised are published.
    """
    is_near = may_be_hidden(totals.ipw, totals.variance, totals.noise_sd, totals.floor)
    return is_modelled(totals) & totals.is_settled & ~(is_near & (totals.floor > 0))


def _noise_tail(z: Array, gaussian: Array) -> Array:
    """Compute the noise's chance of lying beyond |z| deviations, on one side."""
    tail = np.exp(np.maximum(-np.sqrt(2) * np.abs(z), -200)) / 2
    tail[gaussian] = scipy.special.ndtr(-np.minimum(np.abs(z[gaussian]), 20))
    return tail


def _noise_cdf(z: Array, gaussian: Array) -> Array:
    tail = _noise_tail(z, gaussian)
    return np.where(z < 0, tail, 1 - tail)


@dataclass(frozen=True)
class Evidence(Columns):
    """One element, or one row, for each event."""

    totals: Totals
    size: Array  # of a conversion
    centre: Array  # the true total that θ = 0 would give, without sampling error
    shape_index: Array  # the shape of its sampling error, as `grid.shape_index` rounds it
    unseen: Array  # the chance of an unseen unit in each group of reaches
    informs_prior: Array  # whether the fleet's priors are fitted to it
    informs_advertiser: Array  # whether it is evidence of its advertiser's u

    @classmethod
    def of(cls, totals: Totals, typical: Array, shift: Array, unseen: Array) -> "Evidence":
        ipw, missing, nonzero = totals.ipw, totals.missing, totals.nonzero
        largest, share = totals.largest, totals.largest_share
        size, is_empty = conversion_size(totals, typical), ~(ipw > 0)
        with np.errstate(divide="ignore", invalid="ignore"):
            # The unseen units stand for the large ones, so a large observed unit stands for itself.
            is_outlier = (reach_of(totals) > 1) & unseen.any(1)
            weight = (1 + np.sqrt(1 + 4 * share * totals.variance / largest**2)) / 2
            mean = ipw - np.where(is_outlier, np.minimum((weight - 1) * largest, missing), 0)
            variance = size * missing * np.where(is_outlier, 1 - share, 1)
            shape = np.where(is_empty, 1, mean**2 / variance)
        shape_index = np.where(is_empty, grid.NOTHING_SEEN, grid.shape_index(shape))
        centre = np.where(is_empty, size, mean) * np.exp(shift)
        # Choosing by the conversions alone would choose the IPW totals that are high by chance.
        unit = np.where(np.isnan(typical), size, typical)
        benchmark = totals.benchmark * np.exp(-shift)
        ipw_variance = unit * np.fmax((ipw + benchmark) / 4, unit)
        blend = ipw + (benchmark - ipw) * ipw_variance / (ipw_variance + totals.noise_sd**2)
        is_large, usable = blend >= ENOUGH_CONVERSIONS * unit, can_inform_prior(totals)
        informs_advertiser = usable & ((is_large & (nonzero >= _LEAST_SEEN)) | (nonzero >= _PLENTY))
        informs_prior = informs_advertiser | (usable & is_large & is_empty)
        grouped = unseen.reshape(len(size), grid.GROUPS, -1).sum(2)
        grouped += _SURPRISE * (~is_empty & (nonzero < ENOUGH_CONVERSIONS))[:, None]
        return cls(totals, size, centre, shape_index, grouped, informs_prior, informs_advertiser)

    def total_likelihood(self, least_noise: Array) -> Array:
        """Compute the likelihood of each cell of the grid of true totals, up to a factor.

        A provisional benchmark keeps the total within its range, and a hidden one under its floor.
        """
        totals, likelihood = self.totals, np.ones((len(self.size), len(grid.TOTALS) - 1))
        middles, gaussian = (grid.TOTALS[1:] + grid.TOTALS[:-1]) / 2, totals.gaussian > 0

        def deviations(at: Array, factors: Array, value: Array, sd: Array) -> Array:
            sd = np.maximum(sd, least_noise)[at]
            return np.outer(self.centre[at] / sd, factors) - (value[at] / sd)[:, None]

        at = totals.is_settled
        benchmark = np.maximum(totals.benchmark, -10 * totals.noise_sd)
        z = deviations(at, grid.TOTALS, benchmark, totals.noise_sd)
        mass = np.diff(np.signbit(z)) - np.diff(np.copysign(_noise_tail(z, gaussian[at]), z))
        likelihood[at] = np.maximum(mass, 0) / np.diff(grid.TOTALS)
        at = totals.provisional & ~np.isnan(totals.benchmark)
        least, most = totals.final_range
        above = deviations(at, grid.TOTALS[1:], least, totals.noise_sd)
        below = -deviations(at, grid.TOTALS[:-1], most, totals.noise_sd)
        likelihood[at] = _noise_cdf(np.minimum(above, below), gaussian[at])
        # A large event that lacks a value was not delivered, rather than hidden.
        at = may_be_hidden(totals.ipw, totals.variance, totals.hidden_sd, totals.hidden_below)
        z = deviations(at, middles, totals.hidden_below, totals.hidden_sd)
        likelihood[at] = _noise_cdf(-z, gaussian[at])
        return likelihood / np.maximum(likelihood.max(1, keepdims=True), 1e-300) + 1e-100

    def _kernels(self) -> Iterator[tuple[Array, Array, Array]]:
        """Yield each sampling distribution's events, its matrix, and its weight for each event."""
        for at in members(self.shape_index):
            shape_index, unseen = int(self.shape_index[at[0]]), self.unseen[at]
            yield at, grid.kernel(shape_index), 1 - unseen.sum(1, keepdims=True)
            for group, chance in enumerate(unseen.T):
                if (some := chance > _NEGLIGIBLE).any():
                    yield at[some], grid.kernel(shape_index, group), chance[some, None]

    def theta_likelihood(self) -> Array:
        """Compute the likelihood of each θ. A total is known to half a conversion at best."""
        by_total = self.total_likelihood(np.minimum(self.size, self.centre) / 2)
        likelihood = np.zeros((len(self.size), len(grid.THETA)))
        for at, kernel, weight in self._kernels():
            likelihood[at] += weight * (by_total[at] @ kernel.T)
        is_empty = self.shape_index == grid.NOTHING_SEEN  # a total of 0 cannot be too high
        likelihood[is_empty, : grid.ZERO] = likelihood[is_empty, grid.ZERO, None]
        return likelihood / likelihood.max(1, keepdims=True) + 1e-30

    def true_totals(self, prior: Array, chances: Array) -> Array:
        """Find these quantiles of each true total, from a prior of θ without its own data."""
        totals, cells = self.totals, np.zeros((len(self.size), len(grid.TOTALS) - 1))
        for at, kernel, weight in self._kernels():
            cells[at] += weight * (prior[at] @ kernel)
        least = 1e-9 * self.centre
        cell, fraction = grid.quantiles(cells * self.total_likelihood(least), chances)
        low, high = (self.centre[:, None] * grid.TOTALS[cell + end] for end in (0, 1))
        # Within a cell the prior is flat, so the total follows the noise, however narrow that is.
        benchmark = totals.benchmark[:, None]
        sd = np.fmax(totals.noise_sd, least)[:, None]
        gaussian = totals.gaussian > 0
        start, end = (_noise_cdf((edge - benchmark) / sd, gaussian) for edge in (low, high))
        chance = np.clip(start + fraction * (end - start), 1e-15, 1 - 1e-15)
        laplace = np.sign(0.5 - chance) * np.log(2 * np.minimum(chance, 1 - chance)) / np.sqrt(2)
        z = np.where(gaussian[:, None], scipy.special.ndtri(chance), laplace)
        follows_noise = totals.is_settled[:, None] & (end - start > 1e-6)
        by_noise = np.clip(benchmark + z * sd, low, high)
        quantiles = np.where(follows_noise, by_noise, low + fraction * (high - low))
        is_exact = (totals.is_settled & (totals.noise_sd == 0) & (totals.benchmark >= 0))[:, None]
        return np.where(is_exact, benchmark, np.where(cell == 0, 0, quantiles))
