"""Lines of equal value on a grid. contourpy traces them."""

import math
from collections.abc import Iterator
from numbers import Real
from typing import Any

import numpy as np

from jaxkrige._data import Targets, as_floats
from jaxkrige._extras import require
from jaxkrige._input.globe import turns_onto
from jaxkrige._messages import warn

_MOST_LEVELS = 2000
_FLAT = 1e-9  # Of the values. Lines on a map that varies less would trace its rounding.


def round_levels(band: np.ndarray, step: Any = None) -> np.ndarray:
    """The multiples of `step` within the band's values. By default there are about ten."""
    if step is not None and not (isinstance(step, Real) and 0 < float(step) < math.inf):
        raise ValueError(f"The step between contours must be a positive number, not {step!r}.")
    low, high = _span(band)
    if low == high:
        return np.empty(0)
    if step is None:
        from matplotlib.ticker import MaxNLocator

        step = np.diff(MaxNLocator(14, steps=[1, 2, 2.5, 5, 10]).tick_values(low, high))[0]
        step = f"{step:.3g}"
    step = float(step)
    if (high - low) / step > _MOST_LEVELS:
        raise ValueError(
            f"A step of {step:g} gives {(high - low) / step:,.0f} contours between {low:.6g} and "
            f"{high:.6g}, and the limit is {_MOST_LEVELS:,}. Use a larger step, in those units."
        )
    multiples = range(math.ceil(low / step), math.floor(high / step) + 1)
    return np.array([float(f"{multiple * step:.14g}") for multiple in multiples])


def as_levels(levels: Any) -> np.ndarray:
    numbers = as_floats(levels, "levels of the contours")
    if not np.isfinite(numbers).all():
        raise ValueError(f"The levels of the contours must be numbers, not {levels!r:.60}.")
    return np.unique(numbers)


def trace(
    x: np.ndarray, y: np.ndarray, band: np.ndarray, levels: np.ndarray
) -> Iterator[tuple[float, np.ndarray]]:
    """Each line's level and its vertices `(n, 2)`, on a band `(len(y), len(x))` with NaN gaps."""
    from contourpy import contour_generator

    low, high = _span(band)
    if low == high or min(band.shape) < 2:
        return
    tracer = contour_generator(x, y, np.ma.masked_invalid(band), line_type="Separate")
    for level in levels:
        lines: Any = tracer.lines(level)
        # A level that only touches a peak gives a line of no length.
        yield from ((level, line) for line in lines if np.ptp(line, axis=0).any())


def require_cells(targets: Targets) -> Any:
    """The targets' `gridded` form, if contours can be traced on it."""
    gridded = targets.gridded()
    if gridded is None or len(targets.axes) < 2:
        given = "a transect" if len(targets.axes) < 2 else f"scattered {targets.noun}s"
        raise ValueError(
            f"Contours need a grid with x and y axes, but the targets are {given}. Krige onto a "
            "grid, with any polygons as its mask."
        )
    return gridded


def contour_features(
    targets: Targets, band: np.ndarray, levels: Any, crs: Any, outline: Any = None
) -> Any:
    """The contours of every layer as a GeoDataFrame, cut at the `outline` or the grid's own."""
    geopandas, shapely = require("geopandas", "geo"), require("shapely", "geo")
    cells, spread = require_cells(targets)
    levels = round_levels(band) if levels is None else as_levels(levels)
    layers, labels, stacked = spread(band), cells.labels(), cells.dims[:-2]
    labels = labels | {"time": cells.zoned_times}
    traced = [
        (index, level, shapely.linestrings(line))
        for index in np.ndindex(layers.shape[:-2])
        for level, line in trace(labels["x"], labels["y"], layers[index], levels)
    ]
    columns = {"level": np.array([level for _, level, _ in traced], float)}
    for axis, name in enumerate(stacked):
        columns[name] = labels[name][[index[axis] for index, _, _ in traced]]
    lines = geopandas.GeoDataFrame(columns, geometry=[line for *_, line in traced], crs=crs)
    if (outline := cells.where._outline if outline is None else outline) is not None:
        if crs is not None and crs.is_geographic:  # It may count longitudes from elsewhere.
            turns = turns_onto(outline.bounds[::2], labels["x"])
            outline = shapely.union_all([shapely.affinity.translate(outline, t) for t in turns])
        lines = _inside(lines, outline)
    if "z" in stacked:
        lines.geometry = lines.force_3d(lines["z"].to_numpy())
    if lines.empty:
        low, high = _span(band)
        warn([f"There are no contours at these levels: the map runs from {low:.6g} to {high:.6g}."])
    return lines


def _inside(lines: Any, outline: Any) -> Any:
    """The lines' parts within a polygon, whose edge may pass between two of its cells."""
    shapely, shapes = require("shapely", "geo"), np.array(lines.geometry, object)
    crossing = ~shapely.covers(outline, shapes)
    shapes[crossing] = shapely.intersection(shapes[crossing], outline)
    parts = lines.set_geometry(shapes, crs=lines.crs).explode()
    return parts[shapely.length(np.array(parts.geometry, object)) > 0].reset_index(drop=True)


def _span(band: np.ndarray) -> tuple[float, float]:
    """The least and the greatest value, which are equal on a flat map."""
    if not len(known := band[np.isfinite(band)]):
        return 0.0, 0.0
    low, high = float(known.min()), float(known.max())
    return low, high if high - low > _FLAT * abs(high) else low
