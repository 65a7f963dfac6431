"""The choices that shape an inference, and their bounds."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from difflib import get_close_matches

from bsa_core._arrays import require, require_level
from bsa_core._paper.methods import METHODS
from bsa_core._paper.routes import ROUTES
from bsa_core._paper.scales import SCALES

_DRAWS_PER_TAIL, _MOST_DRAWS = 10, 10_000_000


def require_choice(name: str, value: str, choices: Collection[str]) -> None:
    if value not in choices:
        near = get_close_matches(str(value), choices, 1)
        hint = f". Did you mean {near[0]!r}?" if near else ""
        raise ValueError(f"{name} must be one of {', '.join(choices)}, not {value!r}{hint}")


@dataclass(frozen=True)
class Options:
    methods: tuple[str, ...] = tuple(METHODS)
    level: float = 0.95
    threshold: float = 1.25
    delta_scale: str = "raw"
    inference: str = "exact"
    draws: int = 10_000
    seed: int = 0

    def __post_init__(self) -> None:
        for method in self.methods:
            require_choice("a method", method, METHODS)
        if not self.methods or len(set(self.methods)) < len(self.methods):
            raise ValueError(f"methods must name one or more, each once, not {list(self.methods)}")
        require_level(self.level)
        require("threshold", self.threshold, 1 < self.threshold < math.inf, "an E-value above 1")
        require_choice("delta_scale", self.delta_scale, SCALES)
        require_choice("inference", self.inference, ROUTES)
        require("seed", self.seed, 0 <= self.seed < 2**128, "at least 0, and under 2¹²⁸")
        require("draws", self.draws, self.draws <= _MOST_DRAWS, f"at most {_MOST_DRAWS:,}")
        if self.inference == "simulation":
            least = math.ceil(round(2 * _DRAWS_PER_TAIL / (1 - self.level), 6))
            bound = f"at least {least} at level {self.level}, for {_DRAWS_PER_TAIL} in each tail"
            require("draws", self.draws, self.draws >= least, bound)
