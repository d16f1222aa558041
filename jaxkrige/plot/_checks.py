"""Plots that show whether a fit can be trusted."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from jaxkrige._fitting.shapiro_botha import PenaltyPath
from jaxkrige._results import Validation
from jaxkrige.plot import _style
from jaxkrige.plot._style import COLOURS, FAINT, INK


def calibration(validation: Validation, *, ax: Axes | None = None) -> Axes:
    """The share of held-out values inside each central interval, against its probability.

    Below the diagonal the intervals are too narrow. The band is where honest intervals would fall
    95% of the time, were the errors independent. Thin lines are for calm and rough ground: the
    thirds of the sites whose neighbours differ the least, and the most. Values on a bound, such as
    zeros, are inside even narrow intervals.
    """
    _style.require_type(validation, Validation, "the result of cross_validate")
    levels, known = np.linspace(0, 1, 101), ~np.isnan(validation.residuals)
    inside = np.array([validation._inside(level) for level in levels.clip(0, 1 - 1e-12)])
    chance = 1.96 * np.sqrt(levels * (1 - levels) / known.sum())

    ax = _style.axes_or_new(ax)
    style: dict[str, Any] = {"color": COLOURS[0], "linewidth": 1.8, "zorder": 3}
    ax.plot(levels, inside[:, known].mean(axis=1), label="held-out values", **style)
    for (name, rows), colour in zip(validation._grounds().items(), COLOURS[2:0:-1]):
        ax.plot(levels, inside[:, rows].mean(axis=1), color=colour, lw=1, label=f"on {name} ground")
    ax.plot([0, 1], [0, 1], color=INK, linewidth=0.8, linestyle="--", label="ideal")
    ax.fill_between(
        levels, levels - chance, levels + chance, color=FAINT, alpha=0.25, lw=0, label="by chance"
    )
    ax.set(xlim=(0, 1), ylim=(0, 1), aspect="equal")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter(PercentFormatter(1))
    _style.legend(ax, "lower right")
    return _style.chart(ax, "Probability of the interval", "Share of values inside")


def predictions(validation: Validation, *, ax: Axes | None = None) -> Axes:
    """Each value against its prediction from the other folds."""
    _style.require_type(validation, Validation, "the result of cross_validate")
    predicted, observed = validation.mean.ravel(), validation.observed.ravel()
    missed, flags = validation._inside().ravel() == 0, validation._below_limit
    below = np.zeros(len(observed), bool) if flags is None else flags
    ax, area = _style.axes_or_new(ax), np.clip(4000 / len(observed), 2, 18)
    for rows, word, colour in zip(
        (~missed & ~below, missed & ~below), ("inside", "outside"), COLOURS
    ):
        label = f"{word} its 95% interval"
        ax.scatter(predicted[rows], observed[rows], area, colour, alpha=0.75, lw=0, label=label)
    if below.any():
        style: dict[str, Any] = {"marker": "v", "lw": 0, "label": "not detected, at its limit"}
        ax.scatter(predicted[below], observed[below], area, FAINT, zorder=0.9, **style)
    ends = [*ax.get_xlim(), *ax.get_ylim()]
    span = (min(ends), max(ends))
    ax.plot(span, span, color=INK, linewidth=0.8, linestyle="--")
    ax.set(xlim=span, ylim=span, aspect="equal")
    _style.legend(ax, "lower right")
    return _style.chart(ax, "Predicted", "Observed")


def penalty_path(path: PenaltyPath, *, ax: Axes | None = None) -> Axes:
    """The sill and the residual norm of a spectral fit as the penalty on its sill rises.

    Args:
        path: From `jaxkrige.penalty_path`. The chosen penalty is marked.
    """
    _style.require_type(path, PenaltyPath, "the result of jaxkrige.penalty_path")
    penalties, chosen = np.asarray(path.penalties), int(path.chosen)
    ax = _style.chart(_style.axes_or_new(ax), "Penalty on the sill", "Sill")
    twin = ax.twinx()
    curves = {"Sill": path.sills, "Residual norm": path.residual_norms}
    for side, (name, curve), colour in zip((ax, twin), curves.items(), COLOURS):
        side.semilogx(penalties, np.asarray(curve), "-o", color=colour, markevery=[chosen])
        side.set_ylabel(name, color=colour)
        side.set_ylim(bottom=0)
    twin.spines["top"].set_visible(False)
    label = f"chosen: {penalties[chosen]:.2g}"
    ax.axvline(penalties[chosen], color=INK, linewidth=0.8, linestyle="--", label=label)
    _style.legend(ax, "center left")
    return ax
