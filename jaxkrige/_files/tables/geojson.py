"""GeoJSON, and the points of any vector layer, as a table."""

import re
from typing import Any

import numpy as np
import pandas as pd

from jaxkrige._extras import require
from jaxkrige._files.atomic import PathLike
from jaxkrige._files.documents import parse_json
from jaxkrige._files.names import split_name
from jaxkrige._files.tables import layout
from jaxkrige._files.tables.delimited import as_utf8
from jaxkrige._files.tables.numerals import VERBATIM, convert_numbers, readings, typed
from jaxkrige._files.tables.packing import unpacked
from jaxkrige._files.vectors import is_vector, read_features
from jaxkrige._input.crs import in_degrees, resolve_crs, system_text
from jaxkrige._input.shapes import is_features, points_of


def read_geojson(data: bytes, decimal: str | None, notes: list[str]) -> pd.DataFrame:
    """The coordinates of each feature, then its properties."""
    document, features = _collection(data, parse_int=float)
    sites = pd.DataFrame([_site(feature, k) for k, feature in enumerate(features, 1)], dtype=float)
    fields = _fields(_collection(data)[1] if decimal == VERBATIM else features)
    place = _system_of(document, sites.iloc[:, :2].to_numpy(), notes)
    return _joined(sites, fields, *place, decimal)


def read_shapes(given: PathLike) -> Any:
    """A GeoDataFrame from a file of polygons or any vector format; None for other files."""
    if is_vector(given):
        return found if is_features(found := read_features(given, polygons=True)) else None
    path, part = split_name(given)
    if not re.search(r"json(\.\w+)?$", path.name, re.IGNORECASE):
        return None
    try:
        document, features = _collection(as_utf8(unpacked(path, part), []))
        if not any(
            re.search("Polygon|Line|Collection", str(_member(f, "geometry", "type")))
            for f in features
        ):
            return None
        geopandas, shapely = require("geopandas", "geo"), require("shapely", "geo")
        shapes = [f["geometry"] and shapely.geometry.shape(f["geometry"]) for f in features]
        crs, geographic = _system_of(document, shapely.get_coordinates(shapes), [])
        system = resolve_crs(crs, geographic)
        return geopandas.GeoDataFrame(_fields(features), geometry=shapes, crs=system)
    except ImportError:
        raise
    except Exception as error:  # shapely fails in many ways on coordinates of the wrong shape.
        raise ValueError(f"Cannot read {given}: {error}") from error


def features_as_table(features: Any, name: str, decimal: str | None) -> pd.DataFrame:
    """The coordinates of each point, then its fields."""
    if not is_features(features):
        return convert_numbers(features.reset_index(drop=True), {decimal} if decimal else set())
    sites = points_of(features, name, height=True)
    flat = np.isnan(sites[:, 2]).all() or np.nanmin(sites[:, 2]) == np.nanmax(sites[:, 2])
    fields = pd.DataFrame(features.drop(columns=features.geometry.name)).reset_index(drop=True)
    place = system_text(features.crs), in_degrees(features.crs)
    frame = _joined(pd.DataFrame(sites[:, : 3 - flat]), fields, *place, decimal)
    frame.attrs["key"] = features.attrs.get("key", ())
    return frame


def _collection(data: bytes, **options: Any) -> tuple[Any, list]:
    document = parse_json(data, **options)
    kind = _member(document, "type")
    features = [document] if kind == "Feature" else _member(document, "features")
    if kind in ("Polygon", "MultiPolygon"):
        features = [{"geometry": document}]
    if not isinstance(features, list) or not features:
        raise ValueError("it holds no GeoJSON features. Export a FeatureCollection of points.")
    return document, features


def _system_of(document: Any, coords: np.ndarray, notes: list[str]) -> tuple[str | None, bool]:
    """The document's system, and whether it is geographic.

    WGS 84 goes unnamed, to need no extra.
    """
    crs = _member(document, "crs", "properties", "name")
    if crs is not None and re.search(r"(CRS84|EPSG:.*\b4326)$", str(crs)):
        return None, True
    if crs is not None:
        return system_text(str(crs)), resolve_crs(str(crs)).is_geographic
    geographic = "crs" not in document and not (abs(coords) > [720, 90]).any()
    if not geographic and "crs" not in document:
        notes.append("The coordinates are too large for degrees, and were read as planar.")
    return None, geographic


def _joined(
    sites: pd.DataFrame,
    fields: pd.DataFrame,
    crs: str | None,
    geographic: bool,
    decimal: str | None,
) -> pd.DataFrame:
    fields = convert_numbers(fields, {decimal} if decimal else set())
    sites.columns = (["lon", "lat", "z"] if geographic else ["x", "y", "z"])[: sites.shape[1]]
    fields.columns = [f"{name} property" if name in sites else str(name) for name in fields]
    frame = pd.concat([sites, fields], axis=1)
    frame.columns = layout.distinct_names(frame.columns)
    frame.attrs = {"crs": crs, "geometry": tuple(frame.columns[:2])}
    return frame


def _member(node: Any, *keys: str) -> Any:
    for key in keys:
        node = node.get(key) if isinstance(node, dict) else None
    return node


def _site(feature: Any, number: int) -> dict[int, float | None]:
    if isinstance(feature, dict) and feature.get("geometry", ...) is None:
        return {0: None, 1: None}
    kind, site = _member(feature, "geometry", "type"), _member(feature, "geometry", "coordinates")
    if kind == "MultiPoint" and isinstance(site, list) and len(site) == 1:
        kind, site = "Point", site[0]
    if kind != "Point":
        raise ValueError(
            f"feature {number} is {str(kind)[:40]!r}, not a Point. Export points or centroids."
        )
    cells = site[:3] if isinstance(site, list) else []
    numbers = [c if type(c) is float else readings(str(c)).get(".") for c in cells]
    if len(numbers) < 2 or None in numbers:
        raise ValueError(f"the coordinates of feature {number} are not two or three numbers.")
    return dict(enumerate(numbers))


def _fields(features: list) -> pd.DataFrame:
    records = [_properties(feature) for feature in features]
    layout.check_width(len(set().union(*records)))
    return typed(pd.DataFrame(records, dtype=object))


def _properties(feature: Any) -> dict[str, Any]:
    properties = _member(feature, "properties")
    items = properties.items() if isinstance(properties, dict) else ()
    key = {} if _member(feature, "id") is None else {"id": feature["id"]}
    return key | {
        name: str(cell) if isinstance(cell, list | dict) else cell for name, cell in items
    }
