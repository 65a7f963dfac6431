"""The summary of a run or a check, as plain values that JSON can hold."""

import math
import sys
from collections.abc import Mapping
from dataclasses import asdict
from statistics import median
from typing import TYPE_CHECKING, Any

from bsa_spark._config.secrets import redact_settings

if TYPE_CHECKING:
    from bsa_spark._pipeline import Computed


def finite(value: Any) -> Any:
    """JSON has no infinity, so an E-value that overflowed becomes the largest number."""
    if isinstance(value, Mapping):
        return {key: finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [finite(item) for item in value]
    return math.copysign(sys.float_info.max, value) if value in (math.inf, -math.inf) else value


def _learned(lessons: Mapping[Any, tuple[float | None, ...]]) -> list[dict[str, Any]]:
    """For each source, the median and the range over its events of what the run has shown."""
    found = []
    for source in sorted({source for _, _, source in lessons}):
        values = zip(*(pair for key, pair in lessons.items() if key[2] == source), strict=True)
        noise, floors = ([value for value in each if value is not None] for each in values)
        found.append(
            {
                "source": source,
                "noise_sd": median(noise) if noise else None,
                "noise_sd_range": [min(noise), max(noise)] if noise else None,
                "suppressed_below": median(floors) if floors else None,
            }
        )
    return found


def of_check(computed: "Computed", output: str, factors: list[dict[str, Any]]) -> dict[str, Any]:
    return redact_settings(
        {
            "status": "succeeded",
            "periods": list(computed.periods),
            "events": computed.rows["estimates"],
            "input_rows": dict(sorted(computed.input_rows.items())),
            "rejected_rows": dict(computed.rejected_rows),
            "sources": dict(computed.sources),
            "common_factors": factors,
            "unmatched": [asdict(item) for item in computed.unmatched],
            "notes": list(dict.fromkeys(computed.notes)),
            "learned": _learned(computed.learned),
            "output": output,
            "run_id": None,
            "revised_periods": [],
            "verdicts": None,
            "gate": None,
        }
    )


def of_run(computed: "Computed", output: str, **results: Any) -> dict[str, Any]:
    """`results` are `run_id`, `revised_periods`, `verdicts` and `gate`."""
    factors = results["verdicts"]["common_factors"]
    return of_check(computed, output, factors) | finite(redact_settings(results))
