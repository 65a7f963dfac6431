"""From the gathered rows to one HTML file."""

import base64
import hashlib
from functools import partial
from importlib import resources
from statistics import NormalDist
from urllib.parse import urlencode

import jinja2

from bsa_core._kernels import METHODS
from bsa_spark._errors import counted
from bsa_spark._reporting import amounts
from bsa_spark._reporting import wording as words
from bsa_spark._reporting.findings import windows_of
from bsa_spark._reporting.incidents import describe
from bsa_spark._reporting.names import label
from bsa_spark._reporting.page import advertisers, explanations, payload, pools, weights
from bsa_spark._reporting.page.gather import ReportData
from bsa_spark._reporting.page.images import image
from bsa_spark._reporting.page.sizes import days_in_words, days_sized
from bsa_spark.plots._balance import balance

MOST_BYTES = 4_900_000  # in the page, which leaves out advertisers in order to fit
_LEAST_ROOM = 1_000_000  # for the advertisers, however many figures the user has asked for
_SCRIPTS = ("parts.js", "search.js", "download.js", "pictures.js", "rows.js", "report.js")


def _link(advertiser: str) -> str:
    return f"#{urlencode({'advertiser': advertiser})}"


def _about(report: ReportData) -> dict[str, object]:
    """Gather what the script needs beside the advertisers."""
    return {
        "periods": [report.totalled[0], report.totalled[-1]],
        "span": days_in_words(report.totalled),
        "totalled": len(report.totalled),
        "z": round(NormalDist().inv_cdf((1 + report.findings["level"]) / 2), 3),
        "days": report.days,
        "hasFleet": report.findings["has_fleet"],
        "drawsAmounts": report.draws_amounts,
        "funnel": [[round(value, 4) for value in row.values()] for row in report.funnel],
    }


def render(report: ReportData) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("bsa_spark._reporting.page", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    findings, folder = report.findings, resources.files("bsa_spark._reporting.page")
    details, covariates = report.details, report.weights.balance[: weights.MOST_COVARIATES]
    # The page's policy lets this script run by its hash, and no other.
    script = "".join(folder.joinpath(name).read_text("utf-8") for name in _SCRIPTS)
    rows, shared_warnings = advertisers.describe(report)
    page = partial(
        environment.get_template("report.html.j2").render,
        report=report,
        findings=findings,
        windows=windows_of(findings),
        level=f"{100 * findings['level']:g}%",
        rows=[each.row for each in rows],
        # One shop's events do not add up to a whole, so its worst one stands for them.
        worst=None if findings["has_fleet"] else advertisers.worst_event(rows[0]),
        totalled=days_in_words(report.totalled),
        of_paper=findings | {"methods": report.methods, "scope": {"periods": 1}},
        shared_warnings=shared_warnings,
        balance=covariates and image(balance(covariates, weights.BALANCED)),
        pools=[pools.in_detail(details, findings["lead"], *pool) for pool in details.pools],
        about={name: method.about for name, method in METHODS.items()},
        most_curves=pools.MOST_CURVES,
        most_covariates=weights.MOST_COVARIATES,
        balanced=weights.BALANCED,
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        has_fleet=findings["has_fleet"],
        amounts=amounts,
        words=words,
        explain=explanations,
        describe=describe,
        days_sized=partial(
            days_sized, settled=report.paper_period, look_back=report.rules.look_back
        ),
        label=partial(label, names=report.names),
        link=_link,
        counted=counted,
    )
    room = max(MOST_BYTES - len(page(data="", fitting=0).encode()), _LEAST_ROOM)
    data, fitting = payload.pack(rows, report.incidents, _about(report), room)
    return page(data=data, fitting=fitting)
