"""Which of a platform's names count, and in which segment.

An export also lists clicks, spend and revenue. Those are benchmarks only where the unit data has
them. The app's and the website's conversions are different ones, and each has its own segment.
"""

from collections.abc import Collection, Mapping
from typing import NamedTuple, cast

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from bsa_spark._config.inputs import Benchmarks
from bsa_spark._errors import InputError, listed
from bsa_spark._inputs import Input, export_of, meta
from bsa_spark._runtime.frames import small_frame
from bsa_spark._stages.align.events import EventNames, Match


class Route(NamedTuple):
    is_kept: bool
    channel: str | None = None
    to: str | None = None  # the segment that its channel chooses
    is_added: bool = False  # to the other channel, which has the same segment


def _segments(entry: Input, segments: Collection[str]) -> Mapping[str, str]:
    given = cast(Mapping[str, str], cast(Benchmarks, entry.spec).channels)
    if given and entry.has("segment"):
        raise InputError(f"{entry.place} has its own segment, so channels can have no effect.")
    for name in set(given.values()) - set(segments):
        raise InputError(
            f"{entry.place}: channels names the segment {name!r}, and the unit data has "
            f"{listed(sorted(segments))}. Give each channel one of those."
        )
    return {} if entry.has("segment") else given or meta.channel_segments(segments)


def _extra(entry: Input, names: Collection[str]) -> set[str]:
    """Find an export's names that are left out unless the unit data has such an event."""
    table, spec = entry.tables[0], cast(Benchmarks, entry.spec)
    export = export_of(table, spec)
    return {name for name in names if export and export.is_extra(name, table, spec)}


def may_be_left_out(entry: Input, names: Collection[str]) -> set[str]:
    """Find the names that `routes` keeps or leaves out by the unit data's events and segments."""
    return set(names) if any(map(meta.channel_of, names)) else _extra(entry, names)


def routes(
    entry: Input,
    matches: Mapping[str, Match],
    names: EventNames,
    segments: Collection[str],
    preferences: int,
) -> tuple[dict[str, Route], list[str]]:
    """Route each of the entry's names, and note what is left out. `segments` are the units'."""
    aside = {name for name in _extra(entry, matches) if not names.is_wanted(name, matches[name])}
    channels = {name: meta.channel_of(name) for name in matches.keys() - aside}
    to = _segments(entry, segments) if any(channels.values()) else {}
    split = {matches[name].event for name, channel in channels.items() if channel}
    found = dict.fromkeys(aside, Route(False))
    for name, channel in channels.items():
        if not to:
            found[name] = Route(True, channel)
        elif channel:
            found[name] = Route(
                channel in to, channel, to.get(channel), len(set(to.values())) < len(to)
            )
        else:  # it counts all channels together
            is_best = matches[name].event not in split or matches[name].rank < preferences
            found[name] = Route(len(segments) == 1 and is_best)
    notes = []
    if aside:
        shown = listed(sorted(aside), 6)
        notes.append(f"{entry.name}: left out what the unit data has no event for: {shown}.")
    if to:
        chosen = " and ".join(f"{key} conversions go to {to[key]!r}" for key in sorted(to))
        left = listed(sorted(name for name in channels if not found[name].is_kept), 6)
        notes.append(f"{entry.name}: {chosen}." + f" No segment takes {left}." * bool(left))
    return found, notes


def routed(benchmarks: DataFrame, found: Mapping[tuple[str, str], Route]) -> DataFrame:
    """Apply the routes, which go by input and name, and add `channel`."""
    rows = [(*key, *route) for key, route in found.items() if route != Route(True)]
    if not rows:
        return benchmarks.withColumn("channel", F.lit(None).cast("string"))
    kinds = ("string", "string", "boolean", "string", "string", "boolean")
    types = dict(zip(("input", "name", *Route._fields), kinds, strict=True))
    lookup = F.broadcast(small_frame(benchmarks.sparkSession, rows, types))
    kept = benchmarks.join(lookup, ["input", "name"], "left").where("coalesce(is_kept, true)")

    def if_added(name: str, value: object) -> Column:
        return F.when(F.col("is_added"), value).otherwise(F.col(name))

    changes = {
        "segment": F.coalesce("to", "segment"),
        "part": if_added("part", F.concat_ws(" ", "channel", "part")),
        "spelling": if_added("spelling", "both channels"),
        "channel": if_added("channel", None),
    }
    return kept.withColumns(changes).drop("is_kept", "to", "is_added")
