"""What a run has found, as plain values that JSON can hold."""

from collections.abc import Mapping, Sequence
from typing import Any

from bsa_spark._chain.analysis import Analysis
from bsa_spark._chain.runner import Summaries
from bsa_spark._config.settings import Gate, Settings
from bsa_spark._reporting import gate
from bsa_spark._reporting.findings import findings
from bsa_spark._reporting.incidents import about_acknowledgements
from bsa_udfs import NEWS


def _gate(analysis: Analysis, found: Mapping[str, Any], summaries: Summaries) -> dict[str, Any]:
    """Apply the run's gate. With none, it trips only if something was due and nothing is tested."""
    is_due = gate.is_due(analysis.fits, analysis.timeline.scanned)
    return gate.apply(analysis.history.gate or Gate(incidents=False), found, summaries, is_due)


def of_results(
    analysis: Analysis, settings: Settings, summaries: Summaries, compared: Sequence[str]
) -> dict[str, Any]:
    """Make the summary's `verdicts` and `gate`. `compared` are the last day and the one before."""
    fits, timeline = analysis.fits, analysis.timeline
    found = findings(summaries, fits, timeline.last_period, settings.rules, compared)
    found["acknowledgements"] = about_acknowledgements(
        settings.acknowledged, summaries["acknowledgements"], str(settings.today)
    )
    gated = _gate(analysis, found, summaries)
    return {"verdicts": found, "gate": gated if settings.gate or gated["tripped"] else None}


def news_record(analysis: Analysis) -> dict[str, dict[str, Any]]:
    """Make a run's `runs.news`: the ids of the incidents in its news, and whether its gate tripped.

    It holds no name and no figure, so that an advertiser that is deleted is not kept in it.
    """
    summaries, timeline = analysis.results.summaries, analysis.timeline
    ids = {
        kind: sorted(r["incident_id"] for r in summaries["incident_news"] if r["group"] == kind)
        for kind in NEWS
    }
    last = timeline.last_period
    found = findings(summaries, analysis.fits, last, timeline.rules[last], timeline.compared)
    return {last: {**ids, "tripped": _gate(analysis, found, summaries)["tripped"]}}
