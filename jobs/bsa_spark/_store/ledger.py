"""What the table `runs` says of the runs whose rows stand."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache

from bsa_core._kernels import Rules
from bsa_spark._config.settings import Judging
from bsa_spark._store.backend import Backend, Part
from bsa_spark._store.tables import RUNS


@dataclass(frozen=True)
class Entry:
    run_id: str
    periods: Sequence[str]
    revised_periods: Sequence[str]
    row_counts: Mapping[str, int]
    table_versions: Mapping[str, int]
    rules: Rules | None = None  # a run of format 1 made no verdicts


@cache
def _rules(judging: str, level: float) -> Rules:
    return Judging.model_validate_json(judging).rules(level)


def _rules_in(settings: str) -> Rules | None:
    resolved = json.loads(settings)
    judging = resolved.get("verdicts")
    return judging and _rules(json.dumps(judging), resolved["analysis"]["level"])


def entries(store: Backend) -> list[Entry]:
    """The successful runs, in the order of their ends."""
    if store.properties(RUNS) is None:
        return []
    good = store.query(RUNS, [Part()]).select(
        "settings, revised_periods, run_id, periods, row_counts, table_versions",
        "WHERE status = 'succeeded' ORDER BY finished_at",
    )
    return [
        Entry(
            rules=_rules_in(row.pop("settings")),
            revised_periods=row.pop("revised_periods") or (),
            **row,
        )
        for row in good.rows()
    ]
