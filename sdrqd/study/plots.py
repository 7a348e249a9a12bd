"""The studies' results as figures. Error bars are 95% confidence intervals."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import betaincinv

from sdrqd.study.experiments import Panel
from sdrqd.study.results import Result
from sdrqd.study.risk import RiskGap
from sdrqd.study.setting import PROCEDURES
from sdrqd.study.slope import Slope
from sdrqd.study.tables import AXIS_NAMES

_Z95 = 1.96
_COLOURS = ("#56B4E9", "#009E73", "#0072B2", "#CC79A7", "#000000", "#E69F00", "#D55E00")  # safe for colour blindness
_STYLES: dict[str, dict[str, Any]] = {
    name: {"color": colour, "marker": marker, "markersize": 4, "linewidth": 1.2, "capsize": 2, "label": name}
    for name, colour, marker in zip(PROCEDURES, _COLOURS, "os^vDP<", strict=True)
}


def experiment_figure(panels: Sequence[Panel], results: Sequence[Result]) -> Figure:
    """Delay for each panel that has a numeric axis, and false alarms beside the paper's or against brute force."""
    drawings = [(_draw_delay, panel) for panel in panels if panel.axis != "method"]
    drawings += [(_draw_rate, panel) for panel in panels if panel.axis in ("alpha", "method")]
    columns = min(len(drawings), 3 if len(drawings) > 4 else 2)
    rows = math.ceil(len(drawings) / columns)
    figure = Figure(figsize=(5.5 * columns, 4 * rows), layout="constrained")
    for number, (draw, panel) in enumerate(drawings, 1):
        axes = figure.add_subplot(rows, columns, number)
        draw(axes, panel, [result for result in results if panel.name in result.panels])
        _finish(axes, panel.title)
    figure.suptitle(f"{results[0].study.capitalize()} experiment: {results[0].runs:,} runs, 95% confidence intervals")
    return figure


def slope_figure(slopes: Sequence[Slope]) -> Figure:
    figure = Figure(figsize=(6.5, 4.5), layout="constrained")
    axes = figure.add_subplot(xlabel="|log alpha|", ylabel="measured slope / formula", xscale="log")
    for scene in dict.fromkeys(row.scene for row in slopes):
        rows = [row for row in slopes if row.scene == scene]
        ratio, error = np.array([(row.slope, row.slope_se) for row in rows], dtype=float).T / rows[0].formula
        axes.errorbar([-math.log(row.alpha) for row in rows], ratio, _Z95 * error, marker="o", capsize=2, label=scene)
    axes.axhline(1, color="grey", linestyle="--")
    _finish(axes, "Slope of delay against |log alpha|, 95% confidence intervals")
    return figure


def risk_figure(gaps: Sequence[RiskGap]) -> Figure:
    figure = Figure(figsize=(6.5, 4.5), layout="constrained")
    axes = figure.add_subplot(xlabel="rho", ylabel="excess risk (%)", xscale="log")
    for model in dict.fromkeys(row.model for row in gaps):
        rows = [row for row in gaps if row.model == model]
        axes.plot([row.rho for row in rows], [100 * row.gap for row in rows], marker="o", label=model)
    _finish(axes, "The best threshold rule against the optimal rule")
    return figure


def _draw_delay(axes: Axes, panel: Panel, results: list[Result]) -> None:
    for name in panel.procedures:
        rows = sorted((row for row in results if row.procedure == name), key=lambda row: getattr(row, panel.axis))
        delay, error = np.array([row.shown_delay for row in rows], dtype=float).T
        axes.errorbar([getattr(row, panel.axis) for row in rows], delay, _Z95 * error, **_STYLES[name])
    axes.set(xlabel=AXIS_NAMES[panel.axis], ylabel=f"mean delay ({'µs' if results[0].slot_rate else 'slots'})")
    if panel.axis == "slot_rate":
        axes.set(xscale="log", yscale="log", xlabel="f_s")
        axes.xaxis.set_major_formatter(ticker.EngFormatter("Hz"))
        axes.yaxis.set_major_formatter("{x:g}")
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        axes.minorticks_off()
    else:
        axes.set_ylim(bottom=0)
    if panel.axis == "alpha":
        _mark_alphas(axes, panel)


def _draw_rate(axes: Axes, panel: Panel, results: list[Result]) -> None:
    """Procedures stand side by side at each value of the axis."""
    values = list(dict.fromkeys(getattr(row, panel.axis) for row in results))
    for number, name in enumerate(panel.procedures):
        rows = [row for row in results if row.procedure == name]
        x = np.arange(len(rows)) + 0.6 * ((number + 0.5) / len(panel.procedures) - 0.5)
        rate, low, high = np.array([np.divide(_rate_interval(row), row.alpha) for row in rows]).T
        axes.errorbar(x, rate, [rate - low, high - rate], linestyle="", **_STYLES[name])
        printed = [np.nan if row.paper is None else row.paper / row.alpha for row in rows]
        label = f"paper, Table {panel.table}" if panel.table and number == 0 else None
        axes.plot(x, printed, "x", color="grey", label=label)
    axes.axhline(1, color="grey", linestyle="--", label="the bound")
    axes.set_xticks(range(len(values)), [str(value) for value in values])
    axes.set(xlabel=AXIS_NAMES[panel.axis], ylabel=f"{'FDR' if results[0].clusters > 1 else 'PFA'} / alpha")
    axes.set_ylim(-0.03, max(1.5, axes.get_ylim()[1]))


def _rate_interval(result: Result) -> tuple[float, float, float]:
    """A count of false alarms is small, so it takes the exact binomial interval."""
    rate = math.nan if result.fdr is None else result.fdr
    if result.clusters > 1:
        spread = _Z95 * (result.fdr_se or 0)
        return rate, max(rate - spread, 0), rate + spread
    false = round(rate * result.runs)
    low = betaincinv(false, result.runs - false + 1, 0.025) if false else 0
    high = betaincinv(false + 1, result.runs - false, 0.975) if false < result.runs else 1
    return rate, float(low), float(high)


def _mark_alphas(axes: Axes, panel: Panel) -> None:
    axes.set_xscale("log")
    axes.set_xticks(panel.alphas, [f"{alpha:g}" for alpha in panel.alphas])
    axes.minorticks_off()


def _finish(axes: Axes, title: str) -> None:
    axes.set_title(title, fontsize=10)
    axes.grid(alpha=0.3)
    axes.legend(fontsize=8, ncols=2)
