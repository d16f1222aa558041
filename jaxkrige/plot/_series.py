"""One place through time."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from jaxkrige._data import AxisNames, RawInput, as_coords, as_floats, as_non_detects, targets_at
from jaxkrige._input.dates import as_times, is_dated, on_the_clock
from jaxkrige._results import Result
from jaxkrige.plot import _style
from jaxkrige.plot._drawing import draw_non_detects, marker_area
from jaxkrige.plot._style import COLOURS, INK


def record(
    result: Result,
    coords: Any = None,
    values: Any = None,
    times: Any = None,
    *,
    ax: Axes | None = None,
    label: str = "Value",
    level: float = 0.95,
    below_limit: Any = None,
) -> Axes:
    """A station's record with its gaps filled, and their central interval of probability `level`.

    Args:
        result: Kriged at one place, and at every time of interest.
        coords, values, times: The data. Those at that place are drawn as dots.
        below_limit: As for `krige`. Non-detects are drawn as triangles, at their limits.
    """
    _style.require_type(result, Result, "the result of krige")
    places = targets_at(result.targets).coords()
    if (
        result.times is None
        or result.mean.ndim > 1
        or len(np.unique(places[~np.isnan(places[:, 0])], axis=0)) != 1
    ):
        raise ValueError(
            "A record is of one value at one place. Krige with that site as every target, and the "
            "dates as target_times."
        )
    order, ax = np.argsort(result.times), _style.axes_or_new(ax)
    when = on_the_clock(result.times[order], result._zone)
    low, high = (end[order] for end in result.interval(level))
    ax.fill_between(
        when, low, high, color=COLOURS[1], alpha=0.25, lw=0, label=f"{100 * level:g}% interval"
    )
    ax.plot(when, result.mean[order], color=COLOURS[1], linewidth=1, label="kriged")
    if coords is not None:
        given = RawInput.of(coords, values, times=times, below_limit=below_limit)
        sites = as_coords(AxisNames.of(given.coords).arranged(given.coords), "coords", None)
        dates = on_the_clock(*as_times(given.times, "times"))
        measured = as_floats(given.values, "values")
        here = abs(sites - np.nanmax(places, axis=0)).max(axis=1) <= 1e-9 * np.nanmax(abs(sites))
        here &= (np.nanmin(when) <= dates) & (dates <= np.nanmax(when))
        area = marker_area(3 * max(here.sum(), 1))
        if unseen := as_non_detects(given.below_limit, measured):
            draw_non_detects(ax, dates[here & unseen.below], measured[here & unseen.below], area)
            here &= ~unseen.below
        if here.any():
            ax.scatter(dates[here], measured[here], area, INK, lw=0, zorder=3, label="measured")
    if is_dated(when):
        ax.xaxis.set_major_formatter(ConciseDateFormatter(AutoDateLocator()))
    _style.legend(ax, "best")
    return _style.chart(ax, _time_title(when, result._zone), label)


def _time_title(when: np.ndarray, zone: Any) -> str:
    return f"Time, {zone}" if zone else "" if is_dated(when) else "Time"
