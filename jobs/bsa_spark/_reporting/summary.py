"""What a run has found, as plain values that JSON can hold."""

from collections.abc import Sequence
from typing import Any

from bsa_spark._chain.analysis import Analysis
from bsa_spark._chain.runner import Summaries
from bsa_spark._config.settings import Settings
from bsa_spark._reporting import gate
from bsa_spark._reporting.findings import findings
from bsa_spark._reporting.incidents import about_acknowledgements


def of_results(
    analysis: Analysis, settings: Settings, summaries: Summaries, compared: Sequence[str]
) -> dict[str, Any]:
    """Make the summary's `verdicts` and `gate`. `compared` are the last day and the one before."""
    fits, timeline = analysis.fits, analysis.timeline
    found = findings(summaries, fits, timeline.last_period, settings.rules, compared)
    found["acknowledgements"] = about_acknowledgements(
        settings.acknowledged, summaries["acknowledgements"], str(settings.today)
    )
    is_due = any(not fits[period].is_waiting for period in timeline.changed)
    gated = settings.gate and gate.apply(settings.gate, found, summaries, is_due)
    return {"verdicts": found, "gate": gated}
