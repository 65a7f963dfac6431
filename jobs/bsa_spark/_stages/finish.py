"""The table `verdicts`: the rows of the run's periods, and the stored rows that they change."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

import bsa_udfs as udfs
from bsa_spark._fleet import fleet_rows
from bsa_spark._fleet_incidents import FleetIncidents
from bsa_spark._history import History, least_missed
from bsa_spark._runtime.frames import TableRows, small_frame, union
from bsa_spark._runtime.queries import Row
from bsa_spark._stages import passes
from bsa_spark._stages.learn import Learned
from bsa_udfs import tables


@dataclass(frozen=True)
class Finished:
    tables: Mapping[str, TableRows]
    revised: list[str]  # the stored periods that the revisable tables replace too
    summaries: Mapping[str, list[Row]]
    compared: Sequence[str]  # the last day, and the one that its changes are from
    fleet: Sequence[Row]


def finish(judged: DataFrame, buckets: int, history: History, learned: Learned) -> Finished:
    """Control the false discovery rate over all buckets, and run the pass `finish`.

    Stored verdicts that an unfinished run has overwritten are put back, changed or not.
    """
    timeline, stored, displaced = history.timeline, history.verdicts, history.displaced
    fits, shared = learned.fits, FleetIncidents(learned.fits, history, learned.fleet_changes)
    q_values, inputs = {}, [passes.only(judged, "lead")]
    if history.rules:
        counts = passes.only(judged, "p_values", "doubts")
        found = passes.by_period(udfs.fit_q_values, counts, len(history.rules))
        q_values = udfs.to_q_values(found["q_values"].to_pandas()) if found else {}
        inputs = [passes.only(judged, "lead", "tests"), *learned.changes]
    if stored is not None:
        inputs.append(passes.pack("stored", stored, buckets))
    if history.incidents is not None:
        inputs.append(passes.pack("stored_incidents", history.incidents, buckets))
    function = partial(
        udfs.finish_bucket,
        q_values=q_values,
        timeline=timeline,
        least_missed=least_missed(timeline, fits),
        fleet=shared.states,
        telling=shared.telling if history.rules or timeline.carried else None,
    )
    packed = passes.by_bucket(function, inputs, buckets)
    summaries = passes.summarise(judged, packed)
    shared.add_to(summaries)
    moved = (row["period"] for row in summaries["moved"])
    changed = {*timeline.rejudged, *moved, *displaced.intersection(timeline.carried)}
    revised = sorted(changed - set(timeline.refreshed))
    written = packed.where(F.col("period").isin([*timeline.replaced, *revised]))
    counted = timeline.replaced or revised
    made = passes.tables_in(judged, summaries, counted, tables.EVALUES, tables.POSTERIORS)
    made |= passes.tables_in(written, summaries, counted, tables.VERDICTS)
    periods = {*timeline.replaced, *revised}
    fleet = [*fleet_rows(summaries["fleet_sums"], fits, history.rules), *history.fleet]

    def of_driver(table: udfs.Table, rows: Sequence[Row]) -> TableRows:
        types = {column.name: column.type for column in table.columns}
        values = [[row[name] for name in types] for row in rows if row["period"] in periods]
        frame = small_frame(judged.sparkSession, values, types)
        return TableRows(frame.coalesce(1), len(values))  # so that a period has one file

    made[tables.FLEET.name] = of_driver(tables.FLEET, fleet)
    [own] = passes.tables_in(written, summaries, periods, tables.INCIDENTS).values()
    ours = of_driver(tables.INCIDENTS, shared.rows)
    made[tables.INCIDENTS.name] = TableRows(union([own.frame, ours.frame]), own.count + ours.count)
    return Finished(made, revised, summaries, timeline.compared, fleet)
