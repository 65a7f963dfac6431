"""The fit on the driver, for categories whose cells are few. Only their counts come here."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import xlog1py, xlogy

from bsa_core._kernels import Array, fit_logistic
from bsa_spark._config.inputs import PropensityModel
from bsa_spark._inputs import Input
from bsa_spark._stages.scan.propensity.fit import Level, PropensityFit, Tally, Term


class DriverFit(PropensityFit):
    def __init__(
        self, opened: Input, model: PropensityModel, least_score: float, spellings: pd.DataFrame
    ) -> None:
        """Merge the `spellings` of each cell, whose levels are clean."""
        super().__init__(opened, model, least_score)
        groups = spellings.groupby(
            ["period", *(f"level{i}" for i in range(len(model.categorical)))]
        )
        self.cells = groups[["n", "r"]].sum().reset_index()
        self.spellings, self.cell_of = spellings["spelling"].to_numpy(), groups.ngroup().to_numpy()
        self.scores = np.ones(len(self.cells))

    def _levels(self, column: str) -> Sequence[Level]:
        counts = self.cells.groupby(column)[["n", "r"]].sum()
        levels = (Level(name, int(n), int(r)) for name, n, r in counts.itertuples())
        return sorted(levels, key=lambda level: (-level.n, level.name))

    def _is_uncertain(self) -> pd.Series:
        return ~self.cells.isin(self.certain).any(axis="columns")

    def _uncertain(self) -> tuple[int, int]:
        n, r = self.cells.loc[self._is_uncertain(), ["n", "r"]].sum()
        return int(n), int(r)

    def _marks(self, terms: Sequence[Term]) -> Array:
        """Number the term that each uncertain cell has of each category."""
        cells = self.cells[self._is_uncertain()]
        numbers: dict[str, dict[str | None, int]] = {}
        for number, term in enumerate(terms, 1):
            numbers.setdefault(term.column, {})[term.level] = number
        marks = np.zeros((len(cells), len(numbers)), int)
        for at, (column, of_levels) in enumerate(numbers.items()):
            marks[:, at] = cells[column].map(of_levels).fillna(0)
        return marks

    def _regress(self) -> Sequence[float]:
        fitted, marks = self._is_uncertain(), self._marks(self.terms)
        n, r = self.cells.loc[fitted, ["n", "r"]].to_numpy(float).T
        beta, self.scores[fitted] = fit_logistic(marks, len(self.terms), n, r, self.model.penalty)
        return list(map(float, beta))

    def _measure(self) -> dict[str, Any]:
        (n, r), p = self.cells[["n", "r"]].to_numpy().T, self.scores
        return {
            "rows": int(n.sum()),
            "observed": int(r.sum()),
            "min_score": float(p.min()),
            "max_score": float(p.max()),
            "log_loss": float(-(xlogy(r, p) + xlog1py(n - r, -p)).sum() / n.sum()),
            "weight_ratio": float((r[p > 0] / p[p > 0]).sum() / n.sum()),
            "residual": float(n @ p - r.sum()),
        }

    def _weights(self) -> pd.Series:
        """Sum the weights of each cell."""
        return self.cells["r"] / np.maximum(self.scores, self.least_score)

    def _tallies(self) -> Sequence[Tally]:
        cells = self.cells.assign(w=self._weights())
        sums = cells[["n", "n", "r", "w"]].astype(float)
        columns = (f"level{i}" for i in range(len(self.model.categorical)))
        return [Tally("", None, *sums.sum())] + [
            Tally(column, *row)
            for column in columns
            for row in sums.groupby(cells[column]).sum().itertuples()
        ]
