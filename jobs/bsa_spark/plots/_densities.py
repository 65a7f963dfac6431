"""Plots of curves: δ's priors and posteriors, the E-value's density, and confounder strengths."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bsa_core import Posterior, Prior, StudentEValue, confounder_curve, evalue_of_risk_ratio
from bsa_core._kernels import (
    LOG_RR_PER_SD,
    METHODS,
    in_order,
    normal,
    prior_of_delta,
    scale_factors,
)
from bsa_spark._errors import InputError
from bsa_spark.plots._canvas import (
    GREY,
    canvas,
    event_rows,
    label,
    legend,
    method_style,
    nth_style,
    one_pool,
    styled,
)

_LARGEST_EVALUE = 1e6  # no curve is drawn for a larger one


def _line(style: dict[str, Any]) -> dict[str, Any]:
    return style | {"marker": "", "linewidth": 1.5}


def _deltas(estimates: pd.DataFrame, pairs: pd.DataFrame, fit: pd.Series) -> pd.DataFrame:
    """Gather the δ that went into the fit, as events by sources."""
    usable = estimates[estimates["status"] == "ok"].set_index("event")
    gaps = pairs.pivot(index="event", columns="source", values="delta")
    gaps = gaps.reindex(index=usable.index, columns=list(fit["source_names"]))
    c, _ = scale_factors(
        fit["delta_scale"], usable["missing_rate"].to_numpy(), usable["outcome_sd"].to_numpy()
    )
    return gaps.div(c, axis=0).dropna()


@styled
def posteriors(estimates: Any, pairs: Any, posteriors: Any) -> Figure:
    """Draw the gaps δ with each source's likelihood, the priors, and the pooled posteriors.

    Args:
        estimates: Rows of the table `estimates`.
        pairs: Rows of the table `delta_pairs`.
        posteriors: Rows of the table `posteriors`.

    Returns:
        A matplotlib figure.

    Example:
        >>> tables = rows["estimates"], rows["delta_pairs"], rows["posteriors"]
        >>> plots.posteriors(*tables).savefig("posteriors.png")
    """
    fits = one_pool(posteriors)
    if (fits := fits[fits["status"] == "ok"]).empty:
        raise InputError("These rows of posteriors hold no fit. Their status says why.")
    deltas = _deltas(one_pool(estimates), one_pool(pairs), fits.iloc[0])
    figure = canvas(3.6 + 0.2 * deltas.shape[1])
    axes, strip = figure.subplots(2, sharex=True, height_ratios=[2, 0.22 * deltas.shape[1]])
    curves: list[tuple[str, Posterior, dict[str, Any]]] = []
    event_rows(strip, [label(source, 12) for source in deltas])
    for at, (source, values) in enumerate(deltas.items()):
        style = nth_style(at + 1) | {"color": GREY}
        points = style | {"linestyle": "none", "markersize": 4, "fillstyle": "none"}
        strip.plot(values, np.full(len(values), at), **points)
        if values.std() > 0:
            curve, thin = normal(values.mean(), values.std()), _line(style) | {"linewidth": 0.9}
            curves.append((f"likelihood, {label(source, 12)}", curve, thin))
    for fit in fits.itertuples():
        style = _line(method_style(fit.method))
        if fit.method == "subjective":
            prior = prior_of_delta(Prior(fit.prior_location, np.stack(fit.prior_psi), fit.prior_nu))
            curves.append(("subjective prior", prior, style | {"linestyle": ":"}))
        style["linestyle"] = "-" if fit.method == "subjective" else "--"
        posterior = Posterior(fit.location, fit.scale, fit.df)
        curves.append((f"{fit.method} posterior", posterior, style))
    spans = [curve.location + curve.scale * np.linspace(-3.5, 3.5, 80) for _, curve, _ in curves]
    x = np.sort(np.concatenate([*spans, [0, deltas.min().min(), deltas.max().max()]]))
    entries = [(axes.plot(x, curve.pdf(x), **style)[0], name) for name, curve, style in curves]
    if "objective" in set(fits["method"]):
        dotted = _line(method_style("objective")) | {"linestyle": (0, (1, 3))}
        entries.append((axes.axhline(1 / np.ptp(x), **dotted), "objective prior (flat)"))
    axes.axvline(0, color=GREY, linewidth=0.8)
    axes.set(yticks=[], ylabel="Density", ylim=(0, None))
    strip.xaxis.set_major_locator(MaxNLocator(5))
    strip.set_xlabel(f"δ ({fits['delta_scale'].iloc[0]})")
    legend(figure, entries, 2)
    return figure


def _of_event(evalues: Any, event: str) -> pd.DataFrame:
    rows = one_pool(evalues)
    if (rows := rows[(rows["event"] == event) & (rows["status"] == "ok")]).empty:
        raise InputError(f"These rows of evalues hold no result for the event {event!r}.")
    return rows.set_index("method").loc[in_order(set(rows["method"]))]


@styled
def evalue_density(evalues: Any, event: str, posteriors: Any = None) -> Figure:
    """Draw one event's E-value density by method, from the t or normal that has the stored limits.

    Args:
        evalues: Rows of the table `evalues`.
        event: The name of the event.
        posteriors: Rows of the table `posteriors`. Without them the pooled methods are left out.

    Returns:
        A matplotlib figure.

    Example:
        >>> plots.evalue_density(rows["evalues"], "Purchase").savefig("evalue_density.png")
    """
    rows = _of_event(evalues, event)
    df = {} if posteriors is None else one_pool(posteriors).set_index("method")["df"].to_dict()
    figure = canvas(3.0)
    axes = figure.subplots()
    entries = []
    for method, row in rows.iterrows():
        is_pooled = METHODS[method].pooled
        has_density = row.rr_upper > row.rr_lower and row.evalue_upper < _LARGEST_EVALUE
        if not has_density or (is_pooled and method not in df):
            continue
        freedom = df[method] if is_pooled and not row.inference.startswith("theorem") else np.inf
        lower, upper = np.log([row.rr_lower, row.rr_upper]) / LOG_RR_PER_SD
        quantile = Posterior(np.array(0.0), np.array(1.0), np.array(freedom)).interval(row.level)[1]
        density = StudentEValue((lower + upper) / 2, (upper - lower) / 2 / quantile, freedom, 1, 1)
        v = np.linspace(density.ppf(1e-4), density.ppf(0.998), 150)
        entries.append((axes.plot(v, density.pdf(v), **_line(method_style(method)))[0], method))
    axes.axvline(1, color=GREY, linewidth=0.8)
    axes.set(yticks=[], ylabel="Density", ylim=(0, None), xlabel=f"E-value of {label(event)}")
    legend(figure, entries)
    return figure


def _ratio_to_explain(rows: pd.DataFrame, event: str) -> float:
    """Find the ratio that a hidden trait has to account for, or NaN."""
    if "missing_ratio" not in rows:
        row = _of_event(rows, event).iloc[0]
        return 1 - row.gap / row.estimate if row.estimate > 0 else np.nan
    if (rows := rows[rows["event"] == event]).empty:
        raise InputError(f"These rows of verdicts do not hold the event {event!r}.")
    return rows.sort_values("window")["missing_ratio"].iloc[0]


@styled
def confounders(evalues: Any, events: list[str]) -> Figure:
    """Draw the pairs of strengths below which a hidden trait cannot explain an event's gap.

    No curve is drawn from the paper's E-value, which is no such strength.

    Args:
        evalues: Rows of `verdicts`, which give the curve of `missing_ratio` with `ratio_evalue`
            marked. Or rows of `evalues`, whose curve is for the whole mean, and so lies lower.
        events: The names of the events to draw.

    Returns:
        A matplotlib figure.

    Example:
        >>> plots.confounders(rows["verdicts"], ["Purchase"]).savefig("confounders.png")
    """
    figure = canvas(3.4 + 0.2 * ((len(events) + 1) // 2))
    axes = figure.subplots()
    rows = one_pool(evalues)
    ratios = {event: ratio for event in events if (ratio := _ratio_to_explain(rows, event)) > 0}
    strengths = {event: float(evalue_of_risk_ratio(x).evalue) for event, x in ratios.items()}
    top = 1 + 3 * max(min(max(strengths.values(), default=2), _LARGEST_EVALUE) - 1, 0.01)
    entries = []
    for at, (event, ratio) in enumerate(ratios.items()):
        if 1 < (strength := strengths[event]) < _LARGEST_EVALUE:
            bias = max(ratio, 1 / ratio)
            x = np.sort(np.r_[strength, bias + np.geomspace(1e-4, 1, 200) * (top - bias)])
            y, marked = confounder_curve(ratio, x), [int(np.searchsorted(x, strength))]
            [line] = axes.plot(x, y, **nth_style(at), markevery=marked, markersize=5, linewidth=1.2)
            entries.append((line, label(event, 20)))
    axes.set(xlim=(1, top), xlabel="Risk ratio with being missing")
    axes.set(ylim=(1, top), ylabel="Risk ratio with converting")
    legend(figure, entries, 2)
    return figure
