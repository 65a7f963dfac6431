"""The Delta tables, as the chain of passes reads them."""

from collections.abc import Collection, Sequence

from bsa_spark._config.periods import is_date
from bsa_spark._runtime import sql
from bsa_spark._runtime.frames import TableRows, conform, selected
from bsa_spark._runtime.materialization import materialize_by_period
from bsa_spark._runtime.queries import Row
from bsa_spark._store.snapshot import Snapshot
from bsa_spark._store.spark import Store
from bsa_udfs import Table, tables

# Before format 4 there were no facts. A pair then kept its benchmark as a mean and its floor as a
# total, and said whether it was provisional, but not when it was exported.
_FIGURES_OF_PAIRS = {
    "value": "benchmark",
    "is_total": "false",
    "noise_sd": "benchmark_se",
    "floor_is_total": "true",
    "settles_after": "CASE WHEN provisional THEN 0 END",
    "scale": "CASE WHEN learns_scale THEN NULL ELSE scale END",
    "superseded": "false",
}


class DeltaArchive(Snapshot[Store]):
    def rows(self, table: Table, periods: Sequence[str], required: bool = True) -> TableRows | None:
        periods = [period for period in periods if period in self.runs]
        if not (parts := self.locate(table, periods, required)):
            return None
        frame = selected(self.store.read_parts(table, parts), table.names)
        return TableRows(frame, self.estimate_rows(table, periods))

    def with_facts(self, days: Sequence[str]) -> list[str]:
        """Leave out the days whose facts are lost, so that a night can go on without them."""
        lost = {day for table in tables.FACTS for day in self.locate_surviving(table, days)[1]}
        return [day for day in days if day not in lost]

    def facts(
        self, days: Sequence[str], without_sums: Collection[str] = ()
    ) -> list[tuple[Table, TableRows | None]]:
        """Read the days' facts, and migrate those of an older format from their results.

        Estimates stand in for sums where a day has none: in an older format, and where they were
        made elsewhere.
        """
        figures = tables.BENCHMARK_FIGURES
        old = [day for day in days if figures.name not in self.runs[day].row_counts]
        if migrated := self.rows(tables.DELTA_PAIRS, old):
            kept = [name for name in migrated.frame.columns if name not in _FIGURES_OF_PAIRS]
            made = (f"{value} AS {name}" for name, value in _FIGURES_OF_PAIRS.items())
            frame = conform(migrated.frame.selectExpr(*kept, *made), figures)
            migrated = TableRows(frame, migrated.count)
        summed = [day for day in days if day not in without_sums]
        unsummed = [day for day in summed if not self.summed_by(day).has_sums]
        return [
            (tables.UNIT_SUMS, self.rows(tables.UNIT_SUMS, summed)),
            (figures, self.rows(figures, days)),
            (figures, migrated),
            (tables.ESTIMATES, self.rows(tables.ESTIMATES, unsummed)),
        ]

    def incidents(self, since: str) -> tuple[TableRows | None, list[Row]]:
        stored = self.rows(tables.INCIDENTS, sorted(filter(is_date, self.runs)), required=False)
        if stored is None:
            return None, []
        needed = f"state != 'ongoing' OR period >= {sql.text(since)}"
        rows = materialize_by_period(stored.frame.where(needed))
        of_fleet = [row.asDict() for row in rows.where("advertiser IS NULL").collect()]
        of_advertisers = rows.where("advertiser IS NOT NULL")
        return TableRows(of_advertisers, of_advertisers.count()), of_fleet
