"""Maps of a result."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.ticker import MaxNLocator

from jaxkrige._data import as_coords, as_floats
from jaxkrige._grid import Grid
from jaxkrige._results import Result
from jaxkrige.plot import _style
from jaxkrige.plot._style import COLOURS, INK

_MOST_SITES = 5000  # More markers than this would hide the map.


def mean(
    result: Result,
    coords: Any = None,
    values: Any = None,
    *,
    ax: Axes | None = None,
    label: str = "Mean",
    layer: int | None = None,
    column: int = 0,
) -> Axes:
    """The kriged mean; on a transect, a curve with its 95% interval.

    Colours stop at the range of `values`, and are on a log scale after a log transform.

    Args:
        coords, values: The data, drawn as dots on the same colour scale. Beyond 5,000 sites they
            are left out.
        label: Of the colour bar.
        layer: Which z of a 3-D grid to draw, with the sites nearest to it. By default the middle.
        column: Which of several columns of values.
    """
    _style.require_type(result, Result, "the result of krige")
    ax, band = _style.axes_or_new(ax), _column(result, result.mean, column)
    sites = None if coords is None else as_coords(coords, "coords", None)
    measured = None
    if sites is not None and values is not None:
        measured = as_floats(values, "values").reshape(len(sites), -1)[:, column]
    if result.fit.dim > 1:
        # Far from the data a map can swing wide, and would take the whole colour scale.
        span = None if measured is None else (np.nanmin(measured), np.nanmax(measured))
        limits = span and _within(band, *span)
        return _draw(ax, result, band, label, sites, measured, layer=layer, limits=limits)
    interval = [_column(result, end, column) for end in result.interval()]
    draw_transect(ax, result.targets, band, label, interval)
    if sites is not None and measured is not None:
        ax.scatter(sites[:, 0], measured, _area(len(sites)), INK, lw=0, zorder=3, label="data")
    _style.legend(ax, "best")
    return ax


def std(
    result: Result,
    coords: Any = None,
    *,
    ax: Axes | None = None,
    label: str = "Standard deviation",
    layer: int | None = None,
    column: int = 0,
) -> Axes:
    """The standard deviation of the map's error, with the data sites. See `mean`."""
    _style.require_type(result, Result, "the result of krige")
    ax, band = _style.axes_or_new(ax), _column(result, result.std, column)
    sites = None if coords is None else as_coords(coords, "coords", None)
    if result.fit.dim > 1:
        # Cells that fall on a site have no error, and would flatten the contrast of the rest.
        least = np.nanquantile(band[band > 0], 0.005) if (band > 0).any() else 0
        limits = _within(band, least, np.inf)
        return _draw(ax, result, band, label, sites, layer=layer, limits=limits, colours="magma")
    draw_transect(ax, result.targets, band, label)
    if sites is not None:
        ax.plot(sites[:, 0], np.zeros(len(sites)), "|", color=INK)
    ax.set_ylim(bottom=0)
    return ax


def _draw(ax: Axes, result: Result, band: np.ndarray, *args: Any, **style: Any) -> Axes:
    log = result.fit._transform.logarithmic
    return draw_map(ax, result.targets, band, result.fit.geographic, *args, log=log, **style)


def draw_transect(
    ax: Axes, where: Any, band: np.ndarray, label: str, interval: Sequence[np.ndarray] = ()
) -> Axes:
    x = where.x if isinstance(where, Grid) else where[:, 0]
    order = np.argsort(x)
    ax.plot(x[order], band[order], color=COLOURS[0], label="mean")
    if interval:
        lower, upper = (end[order] for end in interval)
        style: dict[str, Any] = {"color": COLOURS[0], "alpha": 0.2, "lw": 0}
        ax.fill_between(x[order], lower, upper, label="95% interval", **style)
    return _style.chart(ax, "x", label)


def draw_map(
    ax: Axes,
    where: Grid | np.ndarray,
    band: np.ndarray,
    geographic: bool,
    label: str,
    sites: np.ndarray | None = None,
    measured: np.ndarray | None = None,
    *,
    layer: int | None = None,
    colours: str = "viridis",
    limits: Any = None,
    log: bool = False,
) -> Axes:
    """`band` on a grid or at points. The colour scale spans it, unless `limits` are given."""
    shown = np.ones(0 if sites is None else len(sites), bool)
    if isinstance(where, Grid) and where.z is not None:
        layer = len(where.z) // 2 if layer is None else layer
        if not -len(where.z) <= layer < len(where.z):
            raise ValueError(f"layer must be from 0 to {len(where.z) - 1}, not {layer}.")
        band, label = band[layer], f"{label} at z = {where.z[layer]:g}"
        if sites is not None and len(where.z) > 1:
            shown = np.abs(sites[:, 2] - where.z[layer]) <= np.abs(np.gradient(where.z)[layer]) / 2
    if not np.isfinite(band).any():
        raise ValueError("There is nothing to draw: every target is masked or NaN.")
    low, high = (np.nanmin(band), np.nanmax(band)) if limits is None else limits
    # Rounding error on a constant map would otherwise be stretched over the whole scale.
    slack = 0 if high - low > 1e-9 * abs(high) else 0.05 * (abs(high) or 1)
    norm = LogNorm if log and 0 < 4 * low < high else Normalize
    scale: dict[str, Any] = {"cmap": colours, "norm": norm(low - slack, high + slack, clip=True)}
    if isinstance(where, Grid):
        x, y = where.axes[:2]
        drawn: Any = ax.pcolormesh(x, y, band, shading="nearest", rasterized=True, **scale)
        ax.set_autoscale_on(False)
        ax.set(xlim=sorted(ax.dataLim.intervalx), ylim=sorted(ax.dataLim.intervaly))
    else:
        x, y = where.T[:2]
        drawn = ax.scatter(x, y, _area(len(x) / 3), band, lw=0, **scale)

    beyond = [np.nanmin(band) < low, np.nanmax(band) > high]
    if sites is not None and 0 < shown.sum() <= _MOST_SITES:
        east, north = sites[shown].T[:2]
        if geographic:
            east = east - 360 * np.round((east - (np.nanmin(x) + np.nanmax(x)) / 2) / 360)
        area = _area(len(east))
        if measured is None:
            ax.scatter(east, north, area / 4, "white", edgecolors=INK, lw=0.2)
        else:
            dots = measured[shown]
            ax.scatter(east, north, area, dots, edgecolors="white", lw=area**0.5 / 8, **scale)
            beyond = [beyond[0] or (dots < low).any(), beyond[1] or (dots > high).any()]

    latitude = min(abs(np.nanmin(y) + np.nanmax(y)) / 2, 80) if geographic else 0
    ax.set_aspect(1 / np.cos(np.radians(latitude)))
    ax.set(xlabel="Longitude" if geographic else "x", ylabel="Latitude" if geographic else "y")
    ax.ticklabel_format(useOffset=False, scilimits=(-5, 9))
    # Projected coordinates have long labels.
    ax.xaxis.set_major_locator(MaxNLocator(3 if np.nanmax(np.abs(x)) > 1e4 else "auto"))
    ax.locator_params(steps=[1, 2, 5, 10])
    ends = ("neither", "min", "max", "both")[int(beyond[0]) + 2 * int(beyond[1])]
    _style.colour_bar(ax, drawn, label, ends)
    return ax


def _within(band: np.ndarray, low: float, high: float) -> tuple[float, float] | None:
    """The part of the band's span that lies between two limits, if any does."""
    finite = band[np.isfinite(band)]
    low, high = max(low, finite.min(initial=np.inf)), min(high, finite.max(initial=-np.inf))
    return (low, high) if low < high else None


def _column(result: Result, band: np.ndarray, column: int) -> np.ndarray:
    axes = len(result.targets.shape) if isinstance(result.targets, Grid) else 1
    columns = band if band.ndim > axes else band[..., None]
    if not -columns.shape[-1] <= column < columns.shape[-1]:
        raise ValueError(f"column must be from 0 to {columns.shape[-1] - 1}, not {column}.")
    return columns[..., column]


def _area(count: float) -> float:
    """Of a marker, in square points."""
    return float(np.clip(4000 / count, 2, 24))
