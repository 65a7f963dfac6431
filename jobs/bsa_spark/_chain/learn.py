"""What each period's advertisers show together: their sources' noise, and each event's baselines.

A sample of each event's pools is enough. What comes to the driver has no row for an advertiser.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import bsa_udfs as udfs
from bsa_core._kernels import Rules
from bsa_spark._chain.fleet_incidents import FleetChanges, follow_changes
from bsa_spark._chain.history import History
from bsa_spark._chain.pair import Paired
from bsa_spark._chain.runner import Packed, Runner
from bsa_spark._config.periods import days_up_to, is_date
from bsa_udfs import Delivery, Fits, PeriodFit, Timeline, tables


@dataclass(frozen=True)
class Learned:
    fits: Fits
    windows: Sequence[Packed] = ()  # what that pass has made, if it was needed
    fleet_changes: FleetChanges = field(default_factory=FleetChanges)


def _sample(runner: Runner, inputs: Sequence[Packed], rows: int, buckets: int) -> Sequence[Packed]:
    """Sample the pools of the events that have more than a fit needs."""
    if rows <= udfs.MOST_POOLS:
        return inputs
    counted = [runner.select(each, tables.ESTIMATES.name, udfs.TOTALS.name) for each in inputs]
    counts = runner.summarise(runner.by_bucket(udfs.count_pools, counted, buckets))["pool_counts"]
    pools = {(row["period"], row["event"]): row["count"] for row in counts}
    if shares := udfs.sample_shares(pools):
        sampled = runner.by_bucket(partial(udfs.sample_pools, shares=shares), inputs, buckets)
        return [runner.select(sampled, *(t.name for t in (*tables.PAIRED, udfs.TOTALS)))]
    return inputs


def _fit(
    runner: Runner,
    sample: Sequence[Packed],
    periods: Sequence[str],
    fits: Fits,
    rules: Mapping[str, Rules],
) -> Fits:
    known = {period: fits[period] for period in periods if period in fits}
    function = partial(udfs.learn_period, fits=known, rules=rules)
    found = runner.by_period(function, sample, len(periods))
    return udfs.to_fits(found["fits"].to_pandas(), fits) if found else fits


def _with_deliveries(fit: PeriodFit, period: str, paired: Paired) -> PeriodFit:
    """Take what the sources have delivered from the pairing, since a sample may miss a source."""
    if not paired.summaries["pairing"]:  # a caller has given the pairs
        return replace(fit, is_waiting=fit.is_provisional)
    rows = (row for row in paired.summaries["deliveries"] if row["period"] == period)
    counted = {row["source"]: Delivery._make(map(row.get, Delivery._fields)) for row in rows}
    factors = {s: counted[s].values / max(each.values, 1) for s, each in fit.deliveries.items()}
    volumes = {key: total * factors[key[1]] for key, total in fit.volumes.items()}
    return replace(fit, deliveries=counted, volumes=volumes, is_waiting=period in paired.waiting)


def _with_earlier_days(fits: Fits, timeline: Timeline) -> Fits:
    """Complete each judged day's fit with what it takes from the days before it."""
    fits, days = dict(fits), sorted(filter(is_date, fits))
    for at, day in enumerate(days):
        if day in timeline.rules or day in timeline.scanned:
            window = max(timeline.rules[day].windows) if day in timeline.rules else 1
            in_window = len(days_up_to(days, day, window)) - 1
            fits[day] = fits[day].after([fits[earlier] for earlier in days[:at]], in_window)
    return fits


def learn(paired: Paired, history: History) -> Learned:
    """Fit each period alone, so that a backfill equals single runs, and sum the windows."""
    runner, timeline, days = paired.runner, history.timeline, paired.packed
    rows = paired.rows + sum(each.count for each in history.paired.values())
    buckets = paired.buckets * runner.bucket_count(rows // paired.buckets)
    stored = [runner.pack(t.name, each.frame, buckets) for t, each in history.paired.items()]
    # Days of format 1 or 2 were stored without their fits.
    unfitted = [day for day in history.paired_days if day not in history.fits]
    names = [table.name for table in tables.PAIRED]
    new = [*days, *(runner.select(each, *names, periods=unfitted) for each in stored if unfitted)]
    fits = history.fits
    if new:
        sample = _sample(runner, new, rows if unfitted else paired.rows, paired.buckets)
        rules = {} if timeline.needs_windows else timeline.rules
        fits = _fit(runner, sample, [*timeline.changed, *unfitted], fits, rules)
    changed = {p: _with_deliveries(fits.get(p, PeriodFit()), p, paired) for p in timeline.changed}
    fits = _with_earlier_days({**fits, **changed}, timeline)
    if not timeline.needs_windows:
        return Learned(fits)

    if buckets > paired.buckets and days:  # an advertiser's days must meet in the finer buckets
        days = [runner.pack(name, paired.tables[name].frame, buckets) for name in names]
    inputs, shared = [*days, *stored], follow_changes(fits, timeline, history.fleet_incidents)
    if incidents := history.results.get(tables.INCIDENTS):
        inputs.append(runner.pack("stored_incidents", incidents.frame, buckets))
    function = partial(udfs.sum_windows, fits=fits, timeline=timeline, fleet=shared.in_window)
    windows = runner.by_bucket(function, inputs, buckets)
    sample = _sample(runner, [runner.select(windows, udfs.TOTALS.name)], rows, paired.buckets)
    fits = _fit(runner, sample, list(timeline.rules), fits, timeline.rules)
    return Learned(fits, [windows], shared)
