"""Points and polygons from GeoPandas, checked. shapely does all the geometry."""

from itertools import product
from typing import Any

import numpy as np

from jaxkrige._extras import require
from jaxkrige._input.crs import needs_moving, reprojected, resolve_crs, system_name, system_text
from jaxkrige._messages import counted, warn

_POINTS, _POLYGONS = {"Point", "MultiPoint"}, {"Polygon", "MultiPolygon", "GeometryCollection"}
_SEGMENTS = 64  # Across a shape. A straight edge bends in another system.
_WINDOW = 128


def is_features(given: Any) -> bool:
    """A GeoDataFrame or a GeoSeries."""
    return hasattr(type(given), "to_crs") and hasattr(given, "iloc")


def holds_polygons(features: Any) -> bool:
    return bool(set(features.geom_type[~features.is_empty].dropna()) & _POLYGONS)


def points_of(features: Any, name: str, crs: Any = None, height: bool = False) -> np.ndarray:
    """The features' points `(n, 2)` in `crs`, with NaN for an empty one; with `height`, also z."""
    shapely = require("shapely", "geo")
    shapes = _of_kind(features, name, _POINTS, "points")
    if (several := shapely.get_num_geometries(shapes) > 1).any():
        raise ValueError(
            f"Row {several.argmax() + 1} of {name} holds several points. Give each a row of its "
            "own, as with .explode()."
        )
    found, rows = shapely.get_coordinates(shapes, include_z=height, return_index=True)
    points = np.full((len(shapes), 2 + height), np.nan)
    points[rows] = found
    return reprojected(points, system_text(features.crs), crs)


def polygons_of(features: Any, name: str, crs: Any = None) -> np.ndarray:
    """Valid and flat, in `crs`, with None for one that has no area."""
    shapely = require("shapely", "geo")
    shapes = shapely.force_2d(_of_kind(features, name, _POLYGONS, "polygons"))
    if (invalid := ~shapely.is_valid(shapes) & ~shapely.is_missing(shapes)).any():
        reason = shapely.is_valid_reason(shapes[invalid][0])
        warn([f"Repaired {counted(int(invalid.sum()), 'invalid polygon')} of {name}: {reason}."])
        shapes[invalid] = shapely.make_valid(
            shapes[invalid], method="structure", keep_collapsed=False
        )
    for row in np.flatnonzero(
        shapely.get_type_id(shapes) == shapely.GeometryType.GEOMETRYCOLLECTION
    ):
        parts = shapely.get_parts(shapes[row])
        shapes[row] = shapely.union_all(parts[shapely.area(parts) > 0])
    shapes[~(shapely.area(shapes) > 0)] = None
    if needs_moving(source := system_text(features.crs), crs):
        sides = np.nan_to_num(np.ptp(shapely.bounds(shapes).reshape(-1, 2, 2), axis=1), nan=1)
        shapes = shapely.segmentize(shapes, sides.max(axis=1) / _SEGMENTS)
        moved = reprojected(shapely.get_coordinates(shapes), source, crs)
        if np.isnan(moved).any():
            raise ValueError(
                f"Part of {name} has no place in {system_name(crs)}. Use another system."
            )
        shapes = shapely.set_coordinates(shapes, moved)
    return shapes


def areas_of(shapes: np.ndarray, crs: Any, geographic: bool) -> np.ndarray:
    """The shapes' areas, in the coordinates' unit squared, or for degrees the ellipsoid's km²."""
    shapely = require("shapely", "geo")
    if not geographic:
        return shapely.area(shapes)
    ellipsoid = resolve_crs(crs, True).get_geod()
    rings = shapely.orient_polygons(shapely.segmentize(shapes, 0.1))
    return np.array([ellipsoid.geometry_area_perimeter(s)[0] / 1e6 if s else np.nan for s in rings])


def region_of(features: Any, name: str, crs: Any = None) -> Any:
    """Join all the polygons into one."""
    shapely = require("shapely", "geo")
    region = shapely.union_all(shapely.make_valid(polygons_of(features, name, crs)))
    if region.is_empty:
        raise ValueError(f"{name.capitalize()} has no polygon with any area. Check the layer.")
    shapely.prepare(region)
    return region


def cells_inside(region: Any, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Whether each centre is in the region or on its edge, `(len(y), len(x))`."""
    shapely, inside = require("shapely", "geo"), np.zeros((len(y), len(x)), bool)
    for row, column in product(range(0, len(y), _WINDOW), range(0, len(x), _WINDOW)):
        rows, columns = slice(row, row + _WINDOW), slice(column, column + _WINDOW)
        box = shapely.envelope(
            shapely.multipoints([[f(x[columns]), f(y[rows])] for f in (min, max)])
        )
        if region.covers(box):
            inside[rows, columns] = True
        elif region.intersects(box):
            inside[rows, columns] = shapely.intersects_xy(region, x[columns], y[rows, None])
    return inside


def _of_kind(features: Any, name: str, kinds: set[str], wanted: str) -> np.ndarray:
    shapes = np.array(features.geometry, object)
    shapes[np.asarray(features.is_empty)] = None
    for row, kind in enumerate(features.geom_type):
        if shapes[row] is not None and kind not in kinds:
            remedy = "Take their centroids, or leave them out."
            if "Line" in kind:
                remedy = "Take points along the lines, or buffer them into polygons."
            elif wanted == "polygons":
                remedy = "Buffer the points into polygons, or leave them out."
            raise ValueError(
                f"Row {row + 1} of {name} is a {kind}, but {wanted} are needed. {remedy}"
            )
    return shapes


def inner_points(shapes: np.ndarray) -> np.ndarray:
    """A point inside each polygon, `(n, 2)`."""
    shapely = require("shapely", "geo")
    points = shapely.point_on_surface(shapes)
    return np.column_stack([shapely.get_x(points), shapely.get_y(points)])
