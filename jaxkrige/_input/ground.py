"""Areas on the ground: in km² for longitude and latitude, else in the coordinates' unit squared.

A projection's own areas stand where they are within 1% of the ground's, as a national grid's are.
"""

from typing import Any

import numpy as np

from jaxkrige._extras import require
from jaxkrige._input.crs import converter, has_rotated_pole, resolve_crs, true_degrees
from jaxkrige._input.reprojection import moved_polygons
from jaxkrige._messages import warn

_WGS84 = 6378.137, 6356.752314245179  # The semi-axes in km.
_TRUE_ENOUGH = 0.01
_PROBES = 20  # Along each axis.


def areas_of(shapes: np.ndarray, crs: Any, geographic: bool) -> np.ndarray:
    """The area of each polygon, or NaN for None."""
    shapely = require("shapely", "geo")
    if geographic and has_rotated_pole(crs):
        shapes = moved_polygons(shapes, "the polygons", crs, true_degrees(crs))
    if geographic:
        return _on_ellipsoid(shapes, crs)
    corners = shapely.get_coordinates(shapes)
    if not _distorts(crs, corners[:: len(corners) // _PROBES**2 + 1]):
        return shapely.area(shapes)
    try:
        degrees = moved_polygons(shapes, "the polygons", crs, true_degrees(crs))
    except ValueError:
        warn(["The polygons reach off the Earth, so their areas are the map's, not the ground's."])
        return shapely.area(shapes)
    return _on_ellipsoid(degrees, crs) / _unit_in_km(crs) ** 2


def cell_areas(x: np.ndarray, y: np.ndarray, crs: Any, geographic: bool) -> np.ndarray:
    """The area of each cell between those edges, `(len(y) - 1, len(x) - 1)`."""
    if geographic:
        areas = abs(np.outer(np.diff(_zone_area(y, crs)), np.diff(np.radians(x))))
        return areas * _true_over_rotated(x, y, crs) if has_rotated_pole(crs) else areas
    areas = abs(np.outer(np.diff(y), np.diff(x)))
    if not _distorts(crs, _lattice(*(np.linspace(axis[0], axis[-1], _PROBES) for axis in (x, y)))):
        return areas
    return areas * np.nan_to_num(_ground_over_map(crs, _centres(x, y))).reshape(areas.shape)


def _true_over_rotated(x: np.ndarray, y: np.ndarray, crs: Any) -> np.ndarray:
    """What a cell gains from lying at its true latitude, since the Earth is no sphere."""
    (major, minor), centres = _semi_axes(crs), _centres(x, y)
    latitudes = np.radians([centres[:, 1], converter(crs, true_degrees(crs))(centres)[:, 1]])
    rotated, true = 1 - (1 - (minor / major) ** 2) * np.sin(latitudes) ** 2
    return ((rotated / true) ** 2).reshape(len(y) - 1, -1)


def _centres(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return _lattice((x[1:] + x[:-1]) / 2, (y[1:] + y[:-1]) / 2)


def _lattice(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)


def _on_ellipsoid(shapes: np.ndarray, crs: Any) -> np.ndarray:
    """The areas of polygons in degrees, which a cylindrical equal-area map keeps."""
    shapely = require("shapely", "geo")

    def equal_area(corners: np.ndarray) -> np.ndarray:
        return np.column_stack([np.radians(corners[:, 0]), _zone_area(corners[:, 1], crs)])

    return shapely.area(shapely.transform(shapely.segmentize(shapes, 0.05), equal_area))


def _zone_area(latitudes: np.ndarray, crs: Any) -> np.ndarray:
    """The km² between the equator and each latitude, for a radian of longitude."""
    major, minor = _semi_axes(crs)
    eccentricity, sine = max(np.sqrt(1 - (minor / major) ** 2), 1e-9), np.sin(np.radians(latitudes))
    scaled = eccentricity * sine
    return minor**2 / 2 * (sine / (1 - scaled**2) + np.arctanh(scaled) / eccentricity)


def _distorts(crs: Any, points: np.ndarray) -> bool:
    if crs is None or not resolve_crs(crs).is_projected:
        return False
    return bool((abs(_ground_over_map(crs, points) - 1) > _TRUE_ENOUGH).any())


def _ground_over_map(crs: Any, points: np.ndarray) -> np.ndarray:
    """The ground's area under a unit square of the map at each point; NaN off the Earth."""
    (major, minor), to_degrees = _semi_axes(crs), converter(crs, true_degrees(crs))
    step = 0.01  # km

    def in_space(east: float, north: float) -> np.ndarray:
        lon, lat = np.radians(to_degrees(points + np.array([east, north]) / _unit_in_km(crs))).T
        reduced = np.arctan2(minor * np.sin(lat), major * np.cos(lat))
        ring = major * np.cos(reduced)
        return np.column_stack([ring * np.cos(lon), ring * np.sin(lon), minor * np.sin(reduced)])

    here = in_space(0, 0)
    spanned = np.cross(in_space(step, 0) - here, in_space(0, step) - here)
    return np.linalg.norm(spanned, axis=1) / step**2


def _semi_axes(crs: Any) -> tuple[float, float]:
    if crs is None:
        return _WGS84
    ellipsoid = resolve_crs(crs).ellipsoid
    return ellipsoid.semi_major_metre / 1000, ellipsoid.semi_minor_metre / 1000


def _unit_in_km(crs: Any) -> float:
    return resolve_crs(crs).axis_info[0].unit_conversion_factor / 1000
