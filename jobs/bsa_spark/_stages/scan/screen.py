"""A cheap search for the units that may repeat, so that only their rows need be compared.

Each event of each period and segment gets a bit. An observed unit that has more rows than bits is
a suspect, and so is one with a bad key. Hashes that collide only add suspects. What is shuffled is
a few numbers for each unit, and not its rows.
"""

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from bsa_spark._inputs import Input, is_good, values
from bsa_spark._runtime.frames import small_frame
from bsa_spark._runtime.materialization import materialize
from bsa_spark._stages.scan.repeats import spelling_of

MOST_SUSPECTS = 500_000  # as many hashes as are sent to every task
ONE_IN = 64  # a sample screens one unit in this many
_BITS = 63  # in a word, which is a signed 64-bit integer


class Screen:
    """The screen of `rows`, given their `sums`. `clean` says whether their keys are cleaned.

    A *spelling* is a period, a segment and an event as they are written, before cleaning.
    """

    def __init__(self, opened: Input, rows: DataFrame, sums: DataFrame, clean: bool) -> None:
        self._opened, self._rows, self._clean = opened, rows, clean
        self._keys = opened.present("period", "segment", "event")
        self._bits, self._expected = self._bits_of(sums)

    def _cleaned(self, frame: DataFrame, keys: list[str]) -> DataFrame:
        """Clean these keys, and mark only their faults."""
        frame = frame.withColumn("fault", F.lit(""))
        return frame if self._clean else self._opened.cleaned(frame, keys)

    def _bits_of(self, sums: DataFrame) -> tuple[DataFrame, int]:
        """Give each wanted spelling a `bit` in a `word`, and count all their rows.

        A bad spelling has no bit.
        """
        spellings = sums.groupBy(*self._keys).agg(F.sum("rows").alias("rows"))
        spellings = spellings.withColumn("spelling", spelling_of(self._keys))
        cleaned = self._cleaned(spellings, self._keys)
        slices = self._keys[:-1]
        clean_hash = F.xxhash64(*slices, values.folded(F.col("event")))
        found = cleaned.select(*slices, clean_hash, is_good(), "spelling", "rows").collect()
        numbers: dict[int, int] = {}
        table = []
        for *_, hashed, good, spelling, _ in sorted(found, key=str):  # a period's bits lie together
            word, bit = divmod(numbers.setdefault(hashed, len(numbers)), _BITS)
            table.append((spelling, word, good << bit))
        types = dict.fromkeys(("spelling", "word", "bit"), "bigint")
        bits = small_frame(self._opened.spark, table, types)
        return F.broadcast(bits), sum(row.rows for row in found)

    def _units(self, sample: bool) -> DataFrame:
        """Give each unit the hash of its id as `suspect`, its count of `rows`, and `is_suspect`."""
        spelling = spelling_of(self._keys).alias("spelling")
        rows = self._rows.select("advertiser", "unit", "observed", spelling)
        if sample:
            rows = rows.where(F.xxhash64("unit").bitwiseAND(ONE_IN - 1) == 0)
        rows = self._cleaned(rows.join(self._bits, "spelling"), ["advertiser", "unit"])
        by = F.xxhash64("unit").alias("suspect"), F.xxhash64("advertiser", "word")
        bit = F.when(is_good(), F.col("bit")).otherwise(0)
        bits = F.bit_count(F.bit_or(bit))
        count, needs_look = F.count("*"), F.bool_or(F.col("observed") | (bit == 0))
        is_suspect = (count > bits) & F.coalesce(needs_look, F.lit(True))
        return rows.groupBy(*by).agg(count.alias("rows"), is_suspect.alias("is_suspect"))

    def sample_is_clear(self) -> bool:
        return not self._units(sample=True).where("is_suspect").count()

    def suspects(self) -> tuple[DataFrame | None, int]:
        """Find the suspects' hashes and their number. With no hashes, all must be compared."""
        units = materialize(self._units(sample=False))
        [(count, seen)] = units.agg(F.count_if("is_suspect"), F.sum("rows")).collect()
        # The screen vouches for nothing unless it has met the rows that were summed.
        usable = count <= MOST_SUSPECTS and (seen or 0) == self._expected
        return units.where("is_suspect").select("suspect") if usable else None, count

    def split(self, suspects: DataFrame) -> tuple[DataFrame, DataFrame]:
        """Split the rows into those of the other units, and those of the suspects."""
        unit, kind = F.col("unit"), self._rows.schema["unit"].dataType
        same = F.xxhash64(unit if self._clean else values.key(unit, kind)) == F.col("suspect")
        suspects = F.broadcast(suspects)
        return self._rows.join(suspects, same, "anti"), self._rows.join(suspects, same, "semi")
