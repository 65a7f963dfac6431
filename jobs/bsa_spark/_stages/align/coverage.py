"""Whether every input covers the periods and segments of the unit data."""

from collections.abc import Sequence
from typing import cast

from bsa_spark._config.inputs import Benchmarks
from bsa_spark._errors import InputError, did_you_mean, listed
from bsa_spark._inputs import Input
from bsa_spark._stages.align.census import Census
from bsa_spark._stages.scan.sums import Scanned
from bsa_spark._text.names import fold


def _require_comparable(scanned: Scanned, entry: Input, census: Census, key: str) -> None:
    ours = sorted(
        census.rows_by(key, *([scanned.dating.name] if key == "period" else scanned.names))
    )
    if not entry.has(key) and len(ours) > 1:
        raise InputError(
            f"{entry.place} has no {key}, and {scanned.opened.name} has several: {listed(ours)}. "
            f"Name its column with `columns: {{{key}: THEIRS}}`, or its one value with "
            f"`constants: {{{key}: VALUE}}`."
        )
    theirs = sorted(census.rows_by(key, entry.name))
    if theirs and ours and key not in scanned.keys and ours[0] not in theirs:
        how = "--period" if key == "period" else "`constants: {segment: VALUE}`"
        raise InputError(
            f"{entry.place} has the {key} {listed(theirs)}, and {scanned.opened.name} has none, "
            f"so they have no key in common. Say which it is with {how}, or name its column under "
            "`columns`."
        )


def _require_rows(entry: Input, census: Census, periods: Sequence[str]) -> None:
    found = census.rows_by("period", entry.name)
    absent = [period for period in periods if period not in found] if entry.has("period") else []
    if absent or not census.rows_by("input", entry.name):
        wanted = absent or entry.context.periods.wanted
        which = f" for the period {listed(wanted)}" if wanted else ""
        has = f" It has {listed(sorted(found))}." if found else ""
        raise InputError(
            f"{entry.place} has no rows{which}.{has} Check that the data has arrived, or choose "
            "periods with --period."
        )


def _require_noise_sources(entry: Input, census: Census) -> None:
    noise, found = cast(Benchmarks, entry.spec).noise, census.rows_by("source", entry.name)
    for name in noise.sources if noise else ():
        if fold(name) not in map(fold, found):
            raise InputError(
                f"{entry.place} has no source {name!r}, which noise.sources names. It has "
                f"{listed(found)}.{did_you_mean(name, found)}"
            )


def require_coverage(
    scanned: Scanned, entries: Sequence[Input], census: Census, periods: list[str], strict: bool
) -> None:
    context = scanned.opened.context
    for entry in entries:
        for key in ("period", "segment"):
            _require_comparable(scanned, entry, census, key)
    needed = sorted({*periods, *context.periods.named})
    for entry in (scanned.opened, *filter(None, [scanned.log]), *entries):
        # Where nothing is stored, a period with no benchmarks can simply get that status.
        _require_rows(entry, census, needed if strict or entry not in entries else [])
        extra = sorted(census.rows_by("period", entry.name).keys() - set(periods))
        if extra and strict:
            context.notes.append(
                f"{entry.name}: left out the periods that the unit data lacks: {listed(extra, 4)}."
            )
    for entry in entries:
        _require_noise_sources(entry, census)
