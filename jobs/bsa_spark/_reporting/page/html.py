"""From the gathered rows to one HTML file."""

import base64
import hashlib
from functools import partial
from importlib import resources

import jinja2

from bsa_core._kernels import METHODS
from bsa_spark._errors import counted
from bsa_spark._reporting import wording as words
from bsa_spark._reporting.findings import windows_of
from bsa_spark._reporting.incidents import describe
from bsa_spark._reporting.names import label, labelled
from bsa_spark._reporting.page import explanations, pools, weights
from bsa_spark._reporting.page.gather import ReportData
from bsa_spark._reporting.page.images import image
from bsa_spark.plots import _fleet


def _met(meanings: dict[str, str], *tallies: dict[str, int]) -> dict[str, str]:
    return {k: v for k, v in meanings.items() if k != "ok" and any(k in t for t in tallies)}


def _pictures(m: ReportData) -> dict[str | int, str]:
    """Draw the pictures. Those of the whole fleet go by their window."""
    tolerance, covariates = m.criteria.tolerance, m.weights.balance[: weights.MOST_COVARIATES]
    pictures: dict[str | int, str] = {
        scatter.window: image(_fleet.bias_by_size(scatter.points, scatter.funnel, tolerance))
        for scatter in m.scatters
    }
    pictures["by_event"] = image(_fleet.verdicts_by_event(m.by_event))
    if covariates:
        pictures["balance"] = image(_fleet.balance(covariates, weights.BALANCED))
    return pictures


def render(material: ReportData) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("bsa_spark._reporting.page", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    found = material.findings
    windows, methods = windows_of(found), found["methods"].values()
    by_length = {window["window"]: window for window in windows}
    # The page's policy lets this script run by its hash, and no other.
    script = resources.files("bsa_spark._reporting.page").joinpath("report.js").read_text("utf-8")
    return environment.get_template("report.html.j2").render(
        m=material,
        v=found,
        windows=windows,
        by_length=by_length,
        level=f"{100 * found['level']:g}%",
        events=[
            (row, explanations.about_event(row, by_length, material.criteria))
            for row in material.listed
        ],
        pictures=_pictures(material),
        pools=[pools.in_detail(material, *pool) for pool in material.pools],
        about={name: method.about for name, method in METHODS.items()},
        verdict_meanings=words.VERDICT_MEANINGS,
        causes=_met(words.CAUSE_MEANINGS, *(w["causes"] for w in windows)),
        statuses=_met(words.STATUS_MEANINGS, found["untested"], *(c["statuses"] for c in methods)),
        flags=_met(words.FLAG_MEANINGS, *(c["flags"] for c in (*windows, *methods))),
        fit_meanings=words.STATUS_MEANINGS,
        most_curves=pools.MOST_CURVES,
        most_covariates=weights.MOST_COVARIATES,
        balanced=weights.BALANCED,
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        words=words,
        explain=explanations,
        incidents=labelled(found["incidents"], material.names),
        describe=describe,
        label=partial(label, names=material.names),
        counted=counted,
    )
