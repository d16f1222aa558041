"""The one treatment of longitude, which repeats every 360° and has no meaning at a pole.

A polygon in degrees has edges that are straight in longitude and latitude. It is kept in one piece
across a seam, as from 170 to 190, and one that holds a pole has an edge along it.
"""

from typing import Any

import numpy as np

from jaxkrige._extras import require

TURN = 360.0
_ROUNDING = 1e-10  # Degrees. A longitude that has been moved by a turn must meet its twin.
_WORTH_MOVING = 60  # Degrees saved. Anything that nearly circles the globe stays as it was written.
_SURELY_SEAM = 240  # An edge as long as this is a short one that jumps.
_TALL = 4  # A box that would be so much taller than wide across a seam is a band round the world.


def near_meridian(longitudes: Any, meridian: Any) -> Any:
    """Move longitudes by whole turns to within 180° of a meridian."""
    return longitudes - TURN * np.round((longitudes - meridian) / TURN)


def near_span(longitudes: Any, west: float, east: float) -> Any:
    """Write longitudes in the convention of something that runs from `west` to `east`."""
    return near_meridian(longitudes, (west + east) / 2)


def turns_onto(longitudes: Any, others: Any) -> np.ndarray:
    """Every whole turn, in degrees, that brings the span of some longitudes onto that of others."""
    least, most = np.min(others) - np.max(longitudes), np.max(others) - np.min(longitudes)
    return TURN * np.arange(np.ceil(least / TURN), np.floor(most / TURN) + 1)


def within_one_turn(edges: np.ndarray) -> np.ndarray:
    """Clip the edges of cells along a parallel, so that no ground is counted twice."""
    middle = (edges[0] + edges[-1]) / 2
    return np.clip(edges, middle - TURN / 2, middle + TURN / 2)


def unwrapped(longitudes: np.ndarray) -> np.ndarray:
    """Make a run of longitudes continuous, so that 179, -179 becomes 179, 181."""
    turns = np.round(np.diff(longitudes, prepend=longitudes[:1]) / TURN)
    return longitudes - TURN * np.cumsum(turns)


def gathered(longitudes: np.ndarray) -> np.ndarray:
    """Move scattered longitudes by whole turns, so that the seam falls in their widest gap."""
    return longitudes + _gathering(longitudes, longitudes)


def side_by_side(shapes: np.ndarray) -> np.ndarray:
    """Move polygons by whole turns, so that the seam falls in the widest gap between them."""
    west, _, east, _ = require("shapely", "geo").bounds(shapes).T
    return _shifted(shapes, _gathering(west, east))


def rejoined(shape: Any) -> Any:
    """Join the parts of a polygon that a seam has parted. The result spans a turn at most."""
    shapely = require("shapely", "geo")
    parts = shapely.get_parts(shape)
    west, _, east, _ = shapely.bounds(parts).T
    if (shifts := _gathering(west, east)).any():
        shape = shapely.union_all(_shifted(parts, shifts), grid_size=_ROUNDING)
    return cut_at_seam(shape) if shape.bounds[2] - shape.bounds[0] > TURN else shape


def within_180(shapes: np.ndarray) -> np.ndarray:
    """Cut at 180° the polygons that pass it, as files want them."""
    beyond = (abs(require("shapely", "geo").bounds(shapes)[:, ::2]) > TURN / 2).any(axis=1)
    return np.array([cut_at_seam(s) if cut else s for s, cut in zip(shapes, beyond)], object)


def cut_at_seam(shape: Any, meridian: float = 0) -> Any:
    """Cut a polygon opposite a meridian, and bring every piece to within 180° of that."""
    shapely = require("shapely", "geo")
    shifts = turns_onto(shape.bounds[::2], _world(meridian).bounds[::2])
    pieces = shapely.intersection(_shifted(np.full(len(shifts), shape), shifts), _world(meridian))
    pieces = shapely.get_parts(pieces)
    return shapely.union_all(pieces[shapely.area(pieces) > 0], grid_size=_ROUNDING)


def enclosed(ring: np.ndarray, inner: np.ndarray | None = None) -> Any:
    """The side of a ring that holds the point `inner`; without one, of a pole, the smaller side.

    The ring is `(n, 2)`, with continuous longitudes, so one round a pole ends a turn away.
    """
    shapely = require("shapely", "geo")
    if winding := TURN * np.round((ring[-1, 0] - ring[0, 0]) / TURN):
        pole = np.copysign(90, np.sin(np.radians(ring[1:, 1])) @ np.diff(ring[:, 0]) / winding)
        start = np.argmax(ring[:-1, 1] * pole)  # From here, a meridian to the pole crosses no edge.
        ring = np.vstack([ring[start:-1], ring[: start + 1] + np.array([winding, 0])])
        ring = np.vstack([ring, [ring[-1, 0], pole], [ring[0, 0], pole]])
    side = shapely.make_valid(shapely.Polygon(ring), method="structure", keep_collapsed=False)
    side = side if side.is_empty else cut_at_seam(side)
    if inner is None or shapely.intersects_xy(side, near_meridian(inner[0], 0), inner[1]):
        return side
    return _world(0).difference(side)


def across_seam(polygon: Any) -> tuple[Any, bool]:
    """Read a polygon whose longitudes may jump, as from 179 to -179, and say if that is in doubt.

    The corners of a box do not say which way round the world it runs.
    """
    shapely = require("shapely", "geo")
    rings = [shapely.get_coordinates(ring) for ring in shapely.get_rings(polygon)]
    jumps = np.concatenate([steps[steps != 0] for steps in map(_jumps, rings)])
    if not len(jumps):
        return polygon, False
    west, south, east, north = polygon.bounds
    is_box = len(rings[0]) == 5 and np.isclose(polygon.area, (east - west) * (north - south))
    is_band = is_box and north - south > _TALL * (TURN - (east - west))
    if is_band or (abs(jumps) < _SURELY_SEAM).any():
        return polygon, east - west < TURN - 2  # The outer centres of a global grid leave no doubt.
    for ring in rings:
        ring[1:, 0] -= TURN * np.cumsum(np.sign(_jumps(ring)))
    outer, *holes = map(enclosed, rings)
    return outer.difference(shapely.union_all(holes)), bool(is_box)


def _jumps(ring: np.ndarray) -> np.ndarray:
    """Each edge's step in longitude, or 0 unless the other way round would be shorter."""
    steps, polar = np.diff(ring[:, 0]), abs(ring[:, 1]) > 90 - 1e-6
    long = (abs(steps) > TURN / 2 + 1e-6) & (abs(steps) < TURN - 1e-6)
    return np.where(long & ~(polar[1:] & polar[:-1]), steps, 0)


def _gathering(west: np.ndarray, east: np.ndarray) -> np.ndarray:
    """The whole turns, in degrees, that bring spans of longitude into the narrowest arc."""
    shifts, known = np.zeros(len(west)), np.isfinite(west)
    west, east = west[known], east[known]
    if not known.any() or (written := east.max() - west.min()) <= TURN / 2:
        return shifts
    order = np.argsort(west % TURN)
    starts = west[order] % TURN
    ends = starts + (east - west)[order]
    reached = np.maximum(np.maximum.accumulate(ends), ends.max() - TURN)
    gaps = starts - np.append(reached[-1] - TURN, reached[:-1])
    width = TURN - gaps.max()
    if written > TURN or written - width >= _WORTH_MOVING:
        first, middles = near_meridian(starts[gaps.argmax()], 0), (west + east) / 2
        shifts[known] = TURN * np.round((first + width / 2 - middles) / TURN)
    return shifts


def _shifted(shapes: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    shapely = require("shapely", "geo")
    coords, owners = shapely.get_coordinates(shapes, return_index=True)
    coords[:, 0] += shifts[owners]
    return shapely.set_coordinates(shapes.copy(), coords)


def _world(meridian: float) -> Any:
    return require("shapely", "geo").box(meridian - TURN / 2, -90, meridian + TURN / 2, 90)
