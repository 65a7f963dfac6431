"""Sums for each event from observations, which have a row for each unit and event."""

from collections.abc import Sequence
from dataclasses import dataclass

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from bsa_spark._config.inputs import Checking
from bsa_spark._config.settings import Weighting
from bsa_spark._inputs import Input, values, with_default_keys
from bsa_spark._runtime.materialization import materialize
from bsa_spark._stages.scan.repeats import mark_repeats, with_digest
from bsa_spark._stages.scan.screen import Screen
from bsa_spark._stages.scan.sums import Scanned, summed
from bsa_udfs import KEYS

SMALL_BYTES = 10**6  # an input this small is compared whole, which spares the screen's queries
_REPEATS = (
    "If a row was loaded twice, remove the copy. If each row is a conversion, add up each unit's "
    "rows, or give them as a log under `conversions`. If they are of different days, name that "
    "column with `columns: {period: THEIRS}`."
)


@dataclass(frozen=True)
class ObservationScan:
    """The scan of observations. `clean` says whether their keys have been cleaned already."""

    opened: Input
    weighting: Weighting
    clean: bool
    sketched: bool
    traits: Sequence[str]  # the columns of the breakdowns

    def _summed(self, rows: DataFrame, clean: bool) -> DataFrame:
        ids = None
        if self.sketched and self.opened.has("unit"):
            unit = F.col("unit")
            ids = unit if clean else values.key(unit, rows.schema["unit"].dataType)
        keys = [*self.opened.present(*KEYS), *self.traits]
        return summed(rows, keys, self.weighting, F.count("*"), ids)

    def _cleaned(self, frame: DataFrame, *more: str) -> DataFrame:
        keys = self.opened.present(*KEYS, *more)
        return frame if self.clean else self.opened.cleaned(frame, keys)

    def _compared(self, rows: DataFrame) -> DataFrame:
        """Sum the rows after every one has been cleaned, shuffled and compared."""
        by = ["unit", *self.opened.present(*KEYS)]
        rows = with_digest(self._cleaned(rows, "unit"), by)
        return self._summed(mark_repeats(self.opened, rows, by, _REPEATS), clean=True)

    def _screened(self, rows: DataFrame, sample: bool) -> DataFrame:
        """Sum the rows, and compare only those of the units that the screen suspects."""
        sums = materialize(self._summed(rows, self.clean))
        screen = Screen(self.opened, rows, sums, self.clean)
        if sample and screen.sample_is_clear():
            return self._cleaned(sums)
        suspects, count = screen.suspects()
        if suspects is None:
            return self._compared(rows)
        if not count:
            return self._cleaned(sums)
        others, suspect_rows = screen.split(suspects)
        other_sums = self._cleaned(self._summed(others, self.clean))
        return self._compared(suspect_rows).unionByName(other_sums)

    def scan(self, rows: DataFrame, check: Checking) -> Scanned:
        opened = self.opened
        if not (check and opened.has("unit")):
            sums = self._cleaned(self._summed(rows, self.clean))
        elif opened.size is not None and opened.size < SMALL_BYTES:
            sums = self._compared(rows)
        else:
            sums = self._screened(rows, check == "sample")
        frame = with_default_keys(sums, opened.context).withColumn("input", F.lit(opened.name))
        return Scanned(frame, opened, opened.present("period", "segment"))
