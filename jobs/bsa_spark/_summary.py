"""The summary of a run or a check, as plain values that JSON can hold."""

import math
import sys
from collections.abc import Mapping
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from bsa_spark._config.secrets import redact_settings

if TYPE_CHECKING:
    from bsa_spark._config.settings import Gate
    from bsa_spark._findings import Findings
    from bsa_spark._pipeline import Computed


def finite(value: Any) -> Any:
    """JSON has no infinity, so an E-value that overflowed becomes the largest number."""
    if isinstance(value, Mapping):
        return {key: finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [finite(item) for item in value]
    return math.copysign(sys.float_info.max, value) if value in (math.inf, -math.inf) else value


def of_check(computed: "Computed", output: str) -> dict[str, Any]:
    return redact_settings(
        {
            "status": "succeeded",
            "periods": list(computed.periods),
            "events": computed.rows["estimates"],
            "input_rows": dict(sorted(computed.input_rows.items())),
            "rejected_rows": dict(computed.rejected_rows),
            "unmatched": [asdict(item) for item in computed.unmatched],
            "notes": list(dict.fromkeys(computed.notes)),
            "output": output,
            "run_id": None,
            "verdicts": None,
            "gate": None,
        }
    )


def _gate(gate: "Gate", found: "Findings") -> dict[str, Any]:
    method = gate.method or found.lead
    largest = found.methods[method].largest_lower
    return {
        "method": method,
        "bound": gate.evalue_lower,
        "largest_lower": largest,
        "tripped": largest is not None and largest > gate.evalue_lower,
    }


def of_run(
    computed: "Computed", output: str, run_id: str, found: "Findings", gate: "Gate | None"
) -> dict[str, Any]:
    results = {"run_id": run_id, "verdicts": asdict(found), "gate": gate and _gate(gate, found)}
    return of_check(computed, output) | finite(redact_settings(results))
