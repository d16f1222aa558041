"""Points and polygons from GeoPandas, checked. shapely does all the geometry."""

from itertools import product
from typing import Any

import numpy as np

from jaxkrige._extras import require
from jaxkrige._input.crs import in_degrees, needs_moving, reprojected, system_text
from jaxkrige._input.globe import TURN, across_seam, near_span, rejoined
from jaxkrige._input.reprojection import moved_polygons
from jaxkrige._messages import counted, warn

_POINTS, _POLYGONS = {"Point", "MultiPoint"}, {"Polygon", "MultiPolygon", "GeometryCollection"}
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


def polygons_of(features: Any, name: str, crs: Any, geographic: bool | None = None) -> np.ndarray:
    """Valid and flat polygons in `crs`, with None for one that has no area.

    In degrees, each is in one piece across 180°. `geographic` says so where no system does.
    """
    shapely, source = require("shapely", "geo"), system_text(features.crs)
    shapes = shapely.force_2d(_of_kind(features, name, _POLYGONS, "polygons"))
    geographic = in_degrees(crs or source) if geographic is None else geographic
    if in_degrees(source) if needs_moving(source, crs) else geographic:
        _read_across_seams(shapes, name)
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
    if needs_moving(source, crs):
        shapes = moved_polygons(shapes, name, source, crs)
    for row in _wide(shapes) if geographic else ():
        shapes[row] = rejoined(shapes[row])
    return shapes


def region_of(features: Any, name: str, crs: Any = None, geographic: bool = False) -> Any:
    """Join all the polygons into one."""
    shapely = require("shapely", "geo")
    region = shapely.union_all(polygons_of(features, name, crs, geographic))
    if region.is_empty:
        raise ValueError(f"{name.capitalize()} has no polygon with any area. Check the layer.")
    return rejoined(region) if geographic else region


def points_inside(region: Any, x: np.ndarray, y: np.ndarray, geographic: bool) -> np.ndarray:
    """Whether each point is in the region or on its edge."""
    x = near_span(x, *region.bounds[::2]) if geographic else x
    return require("shapely", "geo").intersects_xy(region, x, y)


def cells_inside(region: Any, x: np.ndarray, y: np.ndarray, geographic: bool) -> np.ndarray:
    """Whether each centre is in the region or on its edge, `(len(y), len(x))`."""
    shapely, inside = require("shapely", "geo"), np.zeros((len(y), len(x)), bool)
    x = near_span(x, *region.bounds[::2]) if geographic else x
    shapely.prepare(region)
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


def _wide(shapes: np.ndarray) -> np.ndarray:
    """The rows of the shapes that span over 180°, as any that a seam has cut does."""
    west, _, east, _ = require("shapely", "geo").bounds(shapes).T
    return np.flatnonzero(east - west > TURN / 2)


def _read_across_seams(shapes: np.ndarray, name: str) -> None:
    """Mend, in place, the polygons in degrees whose longitudes jump."""
    shapely, doubts = require("shapely", "geo"), []
    for row in _wide(shapes):
        parts = shapely.get_parts(shapely.get_parts(shapes[row]))
        parts = parts[shapely.get_dimensions(parts) == 2]
        read = [across_seam(part) for part in parts]
        for part, (mended, in_doubt) in zip(parts, read):
            doubts += [(row, *part.bounds[::2], mended is part)] * in_doubt
        if any(mended is not part for part, (mended, _) in zip(parts, read)):
            shapes[row] = shapely.union_all(shapely.make_valid([mended for mended, _ in read]))
    for row, west, east, as_drawn in doubts[:1]:
        ways = f"from {east:g} east to {west + TURN:g}", f"from {west:g} east to {east:g}"
        warn(
            [
                f"Row {row + 1} of {name} has an edge of over 180° of longitude, and was taken to "
                f"run {ways[as_drawn]}. If it runs {ways[not as_drawn]}, write it so, with a "
                "corner at least every 180°."
            ]
        )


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
