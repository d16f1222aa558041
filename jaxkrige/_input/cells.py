"""The extent of a grid's cells: their sizes, and the share of each that a polygon covers."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxkrige._extras import require
from jaxkrige._input.globe import turns_onto, within_one_turn
from jaxkrige._input.grid import Grid
from jaxkrige._input.ground import cell_areas

_CUT_AT_ONCE = 64  # Cells. A larger window is halved, so that most are settled whole.


def cell_edges(grid: Grid, geographic: bool) -> list[np.ndarray]:
    """The edges along each axis: halfway between the centres, and as far beyond the outer ones."""
    edges = []
    for name, axis in zip("xyz", grid.axes):
        if len(axis) < 2:
            raise ValueError(
                f"The grid has {'one cell' if len(axis) else 'no cells'} along {name}, so the "
                "cells' size is unknown. Use smaller cells."
            )
        padded = np.pad(axis, 1, "reflect", reflect_type="odd")
        edges.append((padded[:-1] + padded[1:]) / 2)
    if not geographic:
        return edges
    return [within_one_turn(edges[0]), np.clip(edges[1], -90, 90)]


def cell_sizes(grid: Grid, crs: Any, geographic: bool) -> np.ndarray:
    """Each cell's length, area or volume, in the grid's shape. Areas are the ground's."""
    edges = cell_edges(grid, geographic)
    sides = [abs(np.diff(along)) for along in edges]
    if len(edges) == 1:
        return sides[0]
    areas = cell_areas(edges[0], edges[1], crs, geographic)
    return np.multiply.outer(sides[2], areas) if sides[2:] else areas


def shares_inside(
    shape: Any, edges: list[np.ndarray], geographic: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The flat numbers of the cells in plan that a polygon reaches, and its share of each."""
    x, y = edges[:2]
    numbers, shares = [np.empty(0, int)], [np.empty(0)]
    west, south, east, north = shape.bounds
    turning = geographic and not shape.is_empty
    for turned in x + turns_onto(x, [west, east])[:, None] if turning else (x,):
        window = _between(y, south, north), _between(turned, west, east)
        for rows, columns, share in _covered(shape, turned, y, *window):
            numbers.append((rows[:, None] * (len(x) - 1) + columns)[share > 0])
            shares.append(share[share > 0])
    return np.concatenate(numbers), np.concatenate(shares)


def _between(edges: np.ndarray, low: float, high: float) -> np.ndarray:
    ends = np.sort([edges[:-1], edges[1:]], axis=0)
    return np.flatnonzero((ends[1] > low) & (ends[0] < high) & (ends[1] > ends[0]))


def _covered(
    shape: Any, x: np.ndarray, y: np.ndarray, rows: np.ndarray, columns: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Windows among those rows and columns, each with the share of its cells that is covered."""
    if not (len(rows) and len(columns)):
        return
    shapely = require("shapely", "geo")
    window = shapely.box(x[columns[0]], y[rows[0]], x[columns[-1] + 1], y[rows[-1] + 1])
    parts = shapely.get_parts(shape.intersection(window))
    inside = shapely.multipolygons(parts[shapely.area(parts) > 0])
    if inside is None or inside.is_empty:
        return
    if inside.area >= (1 - 1e-12) * window.area:
        yield rows, columns, np.ones((len(rows), len(columns)))
    elif len(rows) * len(columns) <= _CUT_AT_ONCE:
        cells = shapely.box(x[columns], y[rows, None], x[columns + 1], y[rows[:, None] + 1])
        yield rows, columns, shapely.area(shapely.intersection(inside, cells)) / shapely.area(cells)
    elif len(rows) > len(columns):
        for half in np.array_split(rows, 2):
            yield from _covered(inside, x, y, half, columns)
    else:
        for half in np.array_split(columns, 2):
            yield from _covered(inside, x, y, rows, half)
