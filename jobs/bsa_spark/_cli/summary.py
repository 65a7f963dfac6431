"""A run's summary, and stored results, for a person to read."""

from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import Any

from bsa_core._kernels import in_order
from bsa_spark import _wording as words
from bsa_spark._cli.terminal import print_table, say
from bsa_spark._config.secrets import redact
from bsa_spark._errors import counted, listed
from bsa_spark._pipeline import Unmatched
from bsa_udfs import KEYS, POOL

_MOST_UNMATCHED = 12


def _tally(counts: Mapping[str, int]) -> str:
    return ", ".join(f"{name} {count:,}" for name, count in counts.items())


def print_findings(found: Mapping[str, Any], several_periods: bool) -> None:
    say(words.headline(found))
    if caveat := words.lead_caveat(found):
        say(caveat)
    lead, events = found["methods"][found["lead"]], found["flagged"]
    if events:
        shown = {"period": several_periods, "segment": any(e["segment"] != "all" for e in events)}
        keys = [key for key in KEYS if shown.get(key, True)]
        rows = [
            [
                *(event[key] for key in keys),
                words.direction(event),
                f"{words.evalue(event['evalue'])} {words.interval(event)}",
                " ".join(
                    m[0].upper() if agrees else "·"
                    for m, agrees in event["excludes_one"].items()
                    if m != found["lead"]
                ),
                ", ".join(event["flags"]),
            ]
            for event in events
        ]
        headings = [*keys, "IPW is", "E-value", "also by", "flags"]
        used = [at for at in range(len(headings)) if any(row[at] for row in rows)]
        say()
        print_table(
            [headings[at] for at in used], ([row[at] for at in used] for row in rows), len(keys)
        )
        if lead["flagged"] > len(events):
            say(
                f"… and {lead['flagged'] - len(events):,} more. `bsa show --format csv` gives them "
                "all."
            )
    say()
    print_table(
        ["method", "tested", "flagged", "not tested"],
        (
            [
                f"{name} ({name[0].upper()})",
                f"{c['tested']:,}",
                f"{c['flagged']:,}",
                _tally({s: n for s, n in c["statuses"].items() if s != "ok"}),
            ]
            for name, c in found["methods"].items()
        ),
    )
    say()
    say(words.LARGER_IS_WORSE)
    flags: dict[str, int] = {}
    for counts in found["methods"].values():
        flags |= {name: max(count, flags.get(name, 0)) for name, count in counts["flags"].items()}
    if flags:
        say(f"Events with warnings: {_tally(flags)}.")


def print_summary(summary: Mapping[str, Any]) -> None:
    if summary["verdicts"]:
        print_findings(summary["verdicts"], len(summary["periods"]) > 1)
    else:
        say(
            f"The configuration and inputs are sound: {counted(summary['events'], 'event')} in "
            f"{listed(summary['periods'])}."
        )
    say(f"Rows read: {_tally(summary['input_rows'])}.")
    if summary["rejected_rows"]:
        say(f"Bad rows set aside in rejected_rows: {_tally(summary['rejected_rows'])}.")
    for item in summary["unmatched"][:_MOST_UNMATCHED]:
        say(Unmatched(**item).sentence())
    if len(summary["unmatched"]) > _MOST_UNMATCHED:
        say("More keys have no partner. --json lists them.")
    for note in summary["notes"][:_MOST_UNMATCHED]:
        say(redact(note))
    if summary["run_id"]:
        say(
            f"Run {summary['run_id']} wrote the period{'s' * (len(summary['periods']) > 1)} "
            f"{listed(summary['periods'], 4)}."
        )
        say(f"The Delta tables are in {redact(summary['output'])}")
    else:
        say("Nothing was written.")


def print_events_by_methods(rows: Sequence[Mapping[str, Any]]) -> None:
    """One table for each pool, of E-value intervals."""
    for (period, advertiser, segment), group in groupby(
        sorted(rows, key=lambda row: [row[key] for key in KEYS]),
        lambda row: [row[key] for key in POOL],
    ):
        cells = {(row["event"], row["method"]): row for row in group}
        methods = in_order({method for _, method in cells})
        say()
        say(", ".join([advertiser, *(name for name in (segment, period) if name != "all")]))
        print_table(
            ["event", *methods],
            (
                [event, *(words.interval(cells[event, method]) for method in methods)]
                for event in dict.fromkeys(event for event, _ in cells)
            ),
        )
