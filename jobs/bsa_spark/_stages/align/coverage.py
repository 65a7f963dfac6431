"""Whether every input covers the periods and segments of the unit data."""

from collections.abc import Collection, Iterator, Sequence
from itertools import combinations
from typing import cast

from bsa_spark._config.inputs import Benchmarks
from bsa_spark._config.periods import is_date, period_length
from bsa_spark._errors import Caution, InputError, did_you_mean, listed
from bsa_spark._inputs import Input
from bsa_spark._stages.align.census import Census
from bsa_spark._stages.scan.sums import Scanned
from bsa_spark._text import dates
from bsa_spark._text.names import fold
from bsa_spark._text.zones import differ

IF_RANGES = " If its rows are of weeks or months, set `covers: week` or `covers: month` on it."


def require_one(entry: Input, key: str, name: str, of_units: Sequence[str]) -> None:
    """Refuse an entry that lacks a key of which the unit data, called `name`, has several."""
    if not entry.has(key) and len(of_units) > 1:
        raise InputError(
            f"{entry.place} has no {key}, and {name} has several: "
            f"{listed(of_units)}. Name its column with `columns: {{{key}: THEIRS}}`, or its one "
            f"value with `constants: {{{key}: VALUE}}`.{IF_RANGES * (key == 'period')}"
        )


def _require_comparable(scanned: Scanned, entry: Input, census: Census, key: str) -> None:
    names = [scanned.period_input.name] if key == "period" else scanned.names
    of_units = sorted(census.rows_by(key, *names).keys() - scanned.opened.context.reread_days)
    require_one(entry, key, scanned.opened.name, of_units)
    of_entry = sorted(census.rows_by(key, entry.name))
    is_named = key == "period" and scanned.opened.context.periods.wanted
    if (
        of_entry
        and of_units
        and key not in scanned.keys
        and of_units[0] not in of_entry
        and not is_named
    ):
        how = "--period" if key == "period" else "`constants: {segment: VALUE}`"
        raise InputError(
            f"{entry.place} has the {key} {listed(of_entry)}, and {scanned.opened.name} has none, "
            f"so they have no key in common. Say which it is with {how}, or name its column under "
            "`columns`."
        )


def _may_lack(entry: Input, period: str) -> bool:
    spec = entry.spec
    return isinstance(spec, Benchmarks) and (
        spec.optional or entry.context.is_waiting(period, entry.name)
    )


def require_rows(entry: Input, census: Census, periods: Sequence[str]) -> None:
    found = census.rows_by("period", entry.name)
    absent = [period for period in periods if period not in found] if entry.has("period") else []
    absent = [period for period in absent if not _may_lack(entry, period)]
    is_excused = all(_may_lack(entry, period) for period in periods or [""])
    if partial := [day for day in absent if day in entry.partial_days]:
        raise InputError(
            f"{entry.place} has only some hours of {listed(partial)}, once its times are cut into "
            f"days in {entry.tables[0].zone or 'UTC'}, so their sum is not that day's total. "
            "Export the days before and after too, or export it in that zone."
        )
    if absent or not (census.rows_by("input", entry.name) or is_excused):
        wanted = absent or entry.context.periods.wanted
        which = f" for the period {listed(wanted)}" if wanted else ""
        has = f" It has {listed(sorted(found))}." if found else ""
        late = " If it may come late, or not at all, set `settles_after` or `optional` on it."
        if (length := period_length(found)) != "day":
            late += f" If each row is of a whole {length}, set `covers: {length}` on it."
        if (
            found
            and entry.has("period")
            and not {"period", *entry.spec.columns.values()}
            & {heading := entry.tables[0].heading("period")}
        ):
            has = (
                f" By {heading!r} it has {listed(sorted(found))}. If that is not the day of its "
                "figures, set `columns: {period: null}` on it."
            )
        raise InputError(
            f"{entry.place} has no rows{which}.{has} Check that the data has arrived, or choose "
            f"periods with --period.{late if isinstance(entry.spec, Benchmarks) else ''}"
        )


def _require_noise_sources(entry: Input, census: Census, periods: Sequence[str]) -> None:
    noise, found = cast(Benchmarks, entry.spec).noise, census.rows_by("source", entry.name)
    for name in noise.sources if noise and found else ():
        if fold(name) not in map(fold, found) and not _may_lack(entry, max(periods, default="")):
            raise InputError(
                f"{entry.place} has no source {name!r}, which noise.sources names. It has "
                f"{listed(found)}.{did_you_mean(name, found)}"
            )


def _require_one_scale(entries: Sequence[Input], census: Census) -> None:
    """Refuse a source whose scale changes with the day, since its latest holds for all its days."""
    for one, other in combinations((entry for entry in entries if entry.has("period")), 2):
        if cast(Benchmarks, one.spec).scale == cast(Benchmarks, other.spec).scale:
            continue
        sources, periods = (
            census.rows_by(key, one.name).keys() & census.rows_by(key, other.name).keys()
            for key in ("source", "period")
        )
        if sources and not periods:
            raise InputError(
                f"{one.place} and {other.name} give different days of {listed(sorted(sources))} "
                "with different scales, and a source has one scale for all its days. Give each "
                "entry a `source` of its own."
            )


def require_sources(entries: Sequence[Input], census: Census, periods: Sequence[str]) -> None:
    """Check what the settings say of the sources against those that the rows have."""
    for entry in entries:
        _require_noise_sources(entry, census, periods)
    _require_one_scale(entries, census)


def _notes_on_times(units: Input, inputs: Sequence[Input], periods: Sequence[str]) -> Iterator[str]:
    """Say how times are cut into days, and warn where a file's days are those of another zone."""
    zone = next((x.days_zone for x in units.period_columns), None) or units.context.time_zone
    for each in inputs:
        if partial := [day for day in each.partial_days if day in periods]:
            yield Caution(
                f"{each.name}: left out {listed(partial)}, of which it has only some hours."
            )
        for column in each.period_columns:
            yield from column.notes(each.name)
            own, days = column.written_in, filter(is_date, periods)
            is_moved = column.has_times and column.zone
            if own and zone and not is_moved and any(differ(own, zone, day) for day in days):
                yield Caution(
                    f"{each.name}: its days are those of {own}, and the run's are those of {zone}, "
                    "so single days will differ. Export it in that zone, or set `time_zone`."
                )


def _warnings_on_days(entry: Input, periods: Sequence[str]) -> list[str]:
    """Warn where a file's own word on its days is not used, and may differ from the run's."""
    days, found = set(filter(is_date, periods)), []
    for words, named in entry.unused_days if days else ():
        readings = (map(str, dates.readings(day, entry.date_order)) for day in named)
        if not (named and all(map(days.intersection, readings))):
            cause = "names other days" if named else "could not be read as the rows' day"
            found.append(f"{words} {cause}")
    said = (
        f"{entry.name}: {', and '.join(list(dict.fromkeys(found))[:3])}. Its figures were taken to "
        f"be of {listed(sorted(days), 3)}. If they are not, export it again with a column of days. "
        "If they are, say so with `columns: {period: null}` on it."
    )
    return [Caution(said)] * bool(found)


def require_coverage(
    scanned: Scanned,
    entries: Sequence[Input],
    census: Census,
    periods: list[str],
    strict: bool,
    split: Collection[str],
    between: Collection[str],
) -> list[str]:
    """Check all inputs, and return notes. The channels of `split` entries choose their segments.

    The entries named in `between` have only ranges, and so need no row for a day.
    """
    context, inputs = (
        scanned.opened.context,
        [scanned.opened, *filter(None, [scanned.log]), *entries],
    )
    notes = list(_notes_on_times(scanned.period_input, inputs, periods))
    for entry in entries:
        notes += _warnings_on_days(entry, periods)
        for key in ["period"] if entry.name in split else ["period", "segment"]:
            _require_comparable(scanned, entry, census, key)
    needed = sorted({*periods, *context.periods.named})
    for entry in inputs:
        # Where nothing is stored, a period with no benchmarks can simply get that status.
        if entry.name not in between:
            require_rows(entry, census, needed if strict or entry not in entries else [])
        extra = sorted(
            census.rows_by("period", entry.name).keys() - {*periods, *context.compared_days}
        )
        if extra and strict:
            notes.append(
                f"{entry.name}: left out the periods that the unit data lacks: {listed(extra, 4)}."
            )
    require_sources(entries, census, periods)
    return notes
