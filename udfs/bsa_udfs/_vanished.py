"""Days on which an event has a benchmark and has lost its unit rows. On those IPW is 0."""

from dataclasses import fields, replace

import numpy as np

from bsa_core._kernels import Array, Batch, BatchEvents, group_sum
from bsa_udfs._batches import Bucket
from bsa_udfs._incidents.ledger import Ledger, is_change
from bsa_udfs._timeline import Span
from bsa_udfs.tables import KEYS

# What an estimate says of its units and their weights. Its other numbers are of the outcomes.
_OF_UNITS = ("units", "observed", "missing_rate", "effective_units", "weight_ratio")


def lacks_units(bucket: Bucket) -> Array:
    """Tell which of a bucket's rows have a benchmark with a value, and no units."""
    batch, given = bucket.batch, bucket.batch.benchmarks
    has_value = group_sum(given.event, ~np.isnan(given.mean), batch.size) > 0
    return has_value & ~(batch.events.units > 0)


def _in_change(bucket: Bucket, rows: Array, column: Array, span: Span, ledger: Ledger) -> Array:
    """Tell which rows lie in the days of one of their event's outages, drops or surges."""
    keys = zip(*(bucket.keys[key].take(rows).to_pylist() for key in KEYS[1:]), strict=True)
    found = [
        any(
            is_change(row)
            and event in row["events"]
            and row["began"] <= span.day(at) <= (row["ended"] or span.period)
            for row in ledger.latest.get((advertiser, segment), {}).values()
        )
        for (advertiser, segment, event), at in zip(keys, column, strict=True)
    ]
    return np.array(found, bool)


def find_vanished(
    bucket: Bucket, rows: Array, series: Array, column: Array, span: Span, ledger: Ledger
) -> tuple[Array, Array]:
    """Find those of a span's `rows` whose series has lost its unit rows.

    Such a series had unit rows on an earlier day of the span, or is in an incident, which may be
    older than the span. Returns their places among the `rows`, and for each the last row of its
    series that has units, or −1.
    """
    has_units = (bucket.batch.events.units[rows] > 0) & (bucket.length[rows] == 1)
    count = series.max(initial=-1) + 1
    first_day, last_row = np.full(count, span.length), np.full(count, -1)
    np.minimum.at(first_day, series[has_units], column[has_units])
    np.maximum.at(last_row, series[has_units], rows[has_units])
    at = np.flatnonzero(lacks_units(bucket)[rows])
    had_units = first_day[series[at]] < column[at]
    others = at[~had_units]
    had_units[~had_units] = _in_change(bucket, rows[others], column[others], span, ledger)
    return at[had_units], last_row[series[at[had_units]]]


def with_no_conversion(bucket: Bucket, rows: Array, like: Array) -> Bucket:
    """Select some rows that lack units, and give them those of the rows `like`, with no conversion.

    Where `like` is −1 one unit stands in. A benchmark that is a mean then has no total.
    """
    events, given = bucket.batch.events, bucket.batch.benchmarks
    numbers = {field.name: np.zeros(len(rows)) for field in fields(BatchEvents)}
    numbers |= {name: np.where(like >= 0, getattr(events, name)[like], 1) for name in _OF_UNITS}
    numbers |= {name: getattr(events, name)[rows] for name in ("pool", "name", "keys", "flags")}
    is_kept = np.isin(given.event, rows)
    given, is_total = given[is_kept], bucket.is_total[is_kept]
    event = np.searchsorted(rows, given.event)
    divisor = np.where(is_total, numbers["units"][event], np.where(like[event] >= 0, 1, np.nan))
    given = replace(given.divided_by(divisor), event=event, floor=given.floor)
    return replace(
        bucket,
        batch=Batch(BatchEvents(**numbers), given),
        keys={key: text.take(rows) for key, text in bucket.keys.items()},
        codes={key: codes[rows] for key, codes in bucket.codes.items()},
        sketch=np.zeros_like(bucket.sketch[rows]),
        scale=bucket.scale[is_kept],
        learns_scale=bucket.learns_scale[is_kept],
        is_total=is_total,
        length=bucket.length[rows],
    )
