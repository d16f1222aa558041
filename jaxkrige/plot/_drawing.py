"""One band of values, drawn on a grid, at points or along a transect."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps, rc_context
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.colors import ListedColormap, LogNorm, Normalize, PowerNorm
from matplotlib.path import Path as DrawnPath

from jaxkrige._data import targets_at
from jaxkrige._extras import require
from jaxkrige._input.cells import cell_edges
from jaxkrige._input.globe import gathered, near_span, side_by_side, turns_onto
from jaxkrige._input.grid import Grid
from jaxkrige._results.contours import trace
from jaxkrige.plot import _style
from jaxkrige.plot._contours import draw_contours
from jaxkrige.plot._frame import footnote, frame_map
from jaxkrige.plot._style import COLOURS, INK

_MOST_SITES = 5000  # More markers than this would hide the map.
_SLIVER = 1e-5  # Of an outline's area. Neighbouring polygons seldom meet exactly.
_SKEWED = 0.2  # Where the median lies between the limits, for colours that are no longer even.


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
    median: float | None = None,
    veil: np.ndarray | None = None,
    shapes: np.ndarray | None = None,
    levels: np.ndarray | None = None,
    below: np.ndarray | None = None,
) -> Axes:
    """`band` on a grid or at points. The colour scale spans it, unless `limits` are given.

    Args:
        median: Of the values. If it is near the lower limit, the colours are spread to suit.
        veil: True where the band is extrapolated.
        shapes: Polygons, to fill in place of the points `where`.
        levels: Of contours, on a grid.
        below: True at the sites that are non-detects, whose colour would be only that of a limit.
    """
    if geographic and shapes is not None:
        shapes = side_by_side(shapes)
    elif geographic and isinstance(where, np.ndarray):
        where = np.column_stack([gathered(where[:, 0]), where[:, 1]])
    veil = np.zeros(band.shape, bool) if veil is None else veil
    if gridded := targets_at(where, shapes=shapes).gridded():
        cells, spread = gridded
        where, band, veil = cells.where, spread(band), spread(veil) == 1
    shown = np.ones(0 if sites is None else len(sites), bool)
    if isinstance(where, Grid) and where.z is not None:
        layer = len(where.z) // 2 if layer is None else layer
        if not -len(where.z) <= layer < len(where.z):
            raise ValueError(f"layer must be from 0 to {len(where.z) - 1}, not {layer}.")
        band, veil, label = band[layer], veil[layer], f"{label} at z = {where.z[layer]:g}"
        if sites is not None and len(where.z) > 1:
            shown = np.abs(sites[:, 2] - where.z[layer]) <= np.abs(np.gradient(where.z)[layer]) / 2
    if not np.isfinite(band).any():
        raise ValueError("There is nothing to draw: every target is masked or NaN.")
    low, high = (np.nanmin(band), np.nanmax(band)) if limits is None else limits
    scale: dict[str, Any] = {"cmap": colours, "norm": _colour_scale(low, high, log, median)}
    if levels is not None:  # Black lines would be lost on the darkest colours.
        scale["cmap"] = ListedColormap(colormaps[colours](np.linspace(0.22, 1, 256)))
    if isinstance(where, Grid):
        x, y = where.axes[:2]
        drawn: Any = ax.pcolormesh(x, y, band, shading="nearest", rasterized=True, **scale)
        ax.set_autoscale_on(False)
        ax.set(xlim=sorted(ax.dataLim.intervalx), ylim=sorted(ax.dataLim.intervaly))
    elif shapes is not None:
        x, y = require("shapely", "geo").get_coordinates(shapes).T
        edges = {"edgecolors": "white", "linewidths": 0.8 if len(shapes) < 300 else 0}
        paths = [_path_of(_rings_of(shape)) for shape in shapes]
        drawn = ax.add_collection(PathCollection(paths, array=band, **edges, **scale))
        ax.autoscale_view()
    else:
        x, y = where.T[:2]
        drawn = ax.scatter(x, y, marker_area(len(x) / 3), band, lw=0, **scale)

    if (veil := veil & np.isfinite(band)).any():
        _draw_veil(ax, where, veil)
    beyond = [np.nanmin(band) < low, np.nanmax(band) > high]
    east = north = np.empty(0)
    if sites is not None and 0 < shown.sum() <= _MOST_SITES:
        east, north = sites[shown].T[:2]
        if geographic:
            east = near_span(east, np.nanmin(x), np.nanmax(x))
        area = marker_area(len(east))
        unseen = np.zeros(len(east), bool) if below is None else below[shown]
        found = np.array([east, north])[:, ~unseen]
        if measured is None:
            ax.scatter(found[0], found[1], area / 4, "white", edgecolors=INK, lw=0.2, zorder=2)
        else:
            dots = measured[shown][~unseen]
            rim: dict[str, Any] = {"edgecolors": "white", "lw": area**0.5 / 8, "zorder": 2}
            ax.scatter(found[0], found[1], area, dots, **rim, **scale)
            beyond = [beyond[0] or (dots < low).any(), beyond[1] or (dots > high).any()]
        draw_non_detects(ax, east[unseen], north[unseen], area)

    frame_map(ax, geographic)
    if levels is not None:
        rows, columns = np.nonzero(veil)
        dotted = np.c_[east, north][np.isfinite(east + north)]
        draw_contours(ax, [*trace(x, y, band, levels)], dotted, np.c_[x[columns], y[rows]])
    ends = ("neither", "min", "max", "both")[int(beyond[0]) + 2 * int(beyond[1])]
    _style.colour_bar(ax, drawn, label, ends)
    return ax


def draw_non_detects(ax: Axes, x: np.ndarray, y: np.ndarray, area: float) -> None:
    if len(x):
        ax.scatter(x, y, area, "white", marker="v", edgecolors=INK, lw=0.4, zorder=2)
        footnote(ax, "▽ not detected")


def draw_outline(ax: Axes, region: Any, geographic: bool = False) -> None:
    shapely, rings = require("shapely", "geo"), _rings_of(region)
    wide = shapely.area(shapely.polygons(rings)) >= _SLIVER * region.area
    path = _path_of(rings[shapely.is_ccw(rings) | wide])
    turns = turns_onto(region.bounds[::2], ax.get_xlim()) if geographic else [0]
    paths = [DrawnPath(path.vertices + np.array([turn, 0]), path.codes) for turn in turns]
    edge = PathCollection(paths, facecolors="none", edgecolors=INK, linewidths=0.7, zorder=1.3)
    ax.add_collection(edge, autolim=False)


def _rings_of(shape: Any) -> np.ndarray:
    """Holes run clockwise, against the outer rings, so that they are left empty."""
    shapely = require("shapely", "geo")
    return shapely.get_rings(shapely.get_parts(shapely.orient_polygons(shape)))


def _path_of(rings: np.ndarray) -> DrawnPath:
    shapely = require("shapely", "geo")
    return DrawnPath.make_compound_path(
        *(DrawnPath(shapely.get_coordinates(r), closed=True) for r in rings)
    )


def _colour_scale(low: float, high: float, log: bool, median: float | None) -> Normalize:
    if high - low <= 1e-9 * abs(high):  # Rounding would be stretched over the whole scale.
        slack = 0.05 * (abs(high) or 1)
        return Normalize(low - slack, high + slack, clip=True)
    skewed = median is not None and median - low < _SKEWED * (high - low)
    if 0 < 4 * low < high and (log or (skewed and high < 100 * low)):
        return LogNorm(low, high, clip=True)
    return PowerNorm(0.5, low, high, clip=True) if skewed else Normalize(low, high, clip=True)


def _draw_veil(ax: Axes, where: Grid | np.ndarray, veil: np.ndarray) -> None:
    if not isinstance(where, Grid):
        x, y = where[veil].T[:2]
        ax.scatter(x, y, marker_area(len(where) / 3), "white", alpha=0.7, lw=0)
    elif min(veil.shape) > 1:
        # Each cell is given by its corners, so that the veil covers it whole.
        x, y = (edges.repeat(2)[1:-1] for edges in cell_edges(Grid(*where.axes[:2]), False))
        style: dict[str, Any] = {"colors": [(1, 1, 1, 0.72)], "hatches": ["////"], "zorder": 1.2}
        with rc_context({"hatch.color": _style.FAINT, "hatch.linewidth": 0.3}):
            ax.contourf(x, y, np.kron(veil, np.ones((2, 2))), [0.5, 1.5], **style)
    footnote(ax, "pale: extrapolated")


def marker_area(count: float) -> float:
    """The area of a marker, in square points."""
    return float(np.clip(4000 / count, 2, 24))
