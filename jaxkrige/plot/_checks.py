"""Plots that show whether a fit can be trusted."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter
from scipy import special

from jaxkrige._fitting.shapiro_botha import PenaltyPath
from jaxkrige._results import Validation
from jaxkrige.plot import _style
from jaxkrige.plot._style import COLOURS, FAINT, INK


def calibration(validation: Validation, *, ax: Axes | None = None) -> Axes:
    """The share of held-out values inside each central interval, against its probability.

    Below the diagonal the intervals are too narrow. The band is where honest intervals would fall
    95% of the time, were the errors independent.
    """
    _style.require_type(validation, Validation, "the result of cross_validate")
    errors = np.abs(validation.standardized)
    errors, levels = np.sort(errors[~np.isnan(errors)]), np.linspace(0, 1, 101)
    inside = np.searchsorted(errors, special.ndtri((1 + levels) / 2), "right") / len(errors)
    chance = 1.96 * np.sqrt(levels * (1 - levels) / len(errors))
    ax = _style.axes_or_new(ax)
    ax.plot(levels, inside, color=COLOURS[0], linewidth=1.8, zorder=3, label="held-out values")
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
    missed = np.abs(validation.standardized.ravel()) > special.ndtri(0.975)
    ax, area = _style.axes_or_new(ax), np.clip(4000 / len(observed), 2, 18)
    for rows, word, colour in zip((~missed, missed), ("inside", "outside"), COLOURS):
        label = f"{word} its 95% interval"
        ax.scatter(predicted[rows], observed[rows], area, colour, alpha=0.75, lw=0, label=label)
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
