"""Where a job's time goes, from the stages that it logs."""

import logging
import statistics
import time
from collections import Counter
from itertools import pairwise

from work import Work

from bsa_spark._runtime.progress import log

# By a stage's first word. Every later stage is part of writing.
PARTS = {
    "Opening": "opening",
    "Scanning": "scanning",
    "Checking": "checking benchmarks and keys",
    "Comparing": "comparing",
    "Reading": "reading earlier runs",
    "Pairing": "pairing",
    "Learning": "learning",
    "Judging": "judging",
    "Finishing": "finishing",
}


class Profiled(logging.Handler):
    """A job that notes the seconds of each part, each time that it runs."""

    def __init__(self, job: Work) -> None:
        super().__init__()
        self._job = job
        self._starts: list[tuple[str, float]] = []
        self._runs: list[Counter[str]] = []

    def emit(self, record: logging.LogRecord) -> None:
        self._starts.append((PARTS.get(record.getMessage().split()[0], "writing"), record.created))

    def __call__(self) -> None:
        self._starts = [("opening", time.time())]
        log.setLevel(logging.INFO)
        log.addHandler(self)
        try:
            self._job()
        finally:
            log.removeHandler(self)
        self._runs.append(seconds := Counter())
        for (part, start), (_, end) in pairwise([*self._starts, ("", time.time())]):
            seconds[part] += end - start

    def parts(self, last: int) -> str:
        """Medians of the last runs."""
        runs = self._runs[-last:]
        return ", ".join(
            f"{part} {statistics.median(run[part] for run in runs):.1f} s" for part in runs[0]
        )
