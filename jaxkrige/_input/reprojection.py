"""Polygons taken to another system, where edges bend and a seam or a pole may cut them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxkrige._extras import require
from jaxkrige._input.crs import central_meridian, converter, in_degrees, system_name, true_degrees
from jaxkrige._input.globe import cut_at_seam, enclosed, near_meridian, unwrapped

_SEGMENTS = 64  # Across a shape.
_STEP = 0.25  # Degrees. The longest edge of a large shape.
_LARGE = 30  # Degrees of longitude. A shape that a seam or a pole cuts seems at least so wide.
_HALVINGS = 30  # Of an edge. One that passes through a pole never gets shorter in longitude.


def moved_polygons(shapes: np.ndarray, name: str, source: Any, target: Any) -> np.ndarray:
    """The same ground in the `target` system, as valid polygons. None stays None."""
    shapely, convert = require("shapely", "geo"), converter(source, target)

    def move(points: np.ndarray) -> np.ndarray:
        if np.isnan(points := convert(points)).any():
            raise ValueError(
                f"Part of {name} has no place in {system_name(target)}. Use another system."
            )
        return points

    steps = _sides(shapes).max(axis=1) / _SEGMENTS
    shapes = shapely.segmentize(shapes, np.minimum(steps, _STEP) if in_degrees(source) else steps)
    moved = shapely.transform(shapes, move)
    if in_degrees(target):
        for row in np.flatnonzero(_sides(moved)[:, 0] > _LARGE):
            parts = [_on_globe(part, move) for part in shapely.get_parts(shapes[row])]
            moved[row] = shapely.union_all(parts)
    elif (torn := _has_long_edge(moved)).any() and (base := true_degrees(target)):
        middle = central_meridian(target)
        for row, whole in zip(
            np.flatnonzero(torn), moved_polygons(shapes[torn], name, source, base)
        ):
            # A point on the seam itself could go to either side.
            cut = shapely.clip_by_rect(
                cut_at_seam(whole, middle), middle - 180 + 1e-8, -91, middle + 180 - 1e-8, 91
            )
            moved[row] = shapely.transform(shapely.segmentize(cut, _STEP), converter(base, target))
    # Parts that a seam had parted now touch, and an edge along a pole has shrunk to a point.
    invalid = ~shapely.is_valid(moved)
    moved[invalid] = shapely.make_valid(moved[invalid], method="structure", keep_collapsed=False)
    return moved


def _on_globe(polygon: Any, move: Callable) -> Any:
    shapely = require("shapely", "geo")
    outer, *holes = (_inside_ring(ring, move) for ring in shapely.get_rings(polygon))
    return outer.difference(shapely.union_all(holes))


def _inside_ring(ring: Any, move: Callable) -> Any:
    """The polygon in degrees. Near a pole, a short edge spans many of longitude and is halved."""
    shapely = require("shapely", "geo")
    corners = shapely.get_coordinates(ring)
    for _ in range(_HALVINGS):
        degrees = move(corners)
        wide = np.flatnonzero(abs(near_meridian(np.diff(degrees[:, 0]), 0)) > _STEP)
        if not len(wide):
            break
        corners = np.insert(corners, wide + 1, (corners[wide] + corners[wide + 1]) / 2, axis=0)
    degrees[:, 0] = unwrapped(degrees[:, 0])
    # The middle of a shape is often a pole, which in degrees lies on its edge.
    (west, south), (east, north) = corners.min(axis=0), corners.max(axis=0)
    half = shapely.Polygon(ring) & shapely.box(west, south, east, 0.63 * south + 0.37 * north)
    return enclosed(degrees, move(shapely.get_coordinates(half.point_on_surface()))[0])


def _has_long_edge(shapes: np.ndarray) -> np.ndarray:
    """Whether an edge, which was a small part of its shape, now spans much of it."""
    shapely = require("shapely", "geo")
    parts, owners = shapely.get_parts(shapes, return_index=True)
    corners, part = shapely.get_coordinates(shapely.get_exterior_ring(parts), return_index=True)
    edges, rows = np.hypot(*np.diff(corners, axis=0).T) * (np.diff(part) == 0), owners[part[1:]]
    return np.isin(np.arange(len(shapes)), rows[edges > _sides(shapes).max(axis=1)[rows] / 4])


def _sides(shapes: np.ndarray) -> np.ndarray:
    bounds = require("shapely", "geo").bounds(shapes).reshape(-1, 2, 2)
    return np.nan_to_num(np.ptp(bounds, axis=1), nan=1)
