"""GeoJSON points as a table."""

import re
from typing import Any

import pandas as pd

from jaxkrige._files.documents import parse_json
from jaxkrige._files.tables import layout
from jaxkrige._files.tables.numerals import convert_numbers, readings
from jaxkrige._systems import resolve_crs, system_text


def read_geojson(data: bytes, decimal: str | None, notes: list[str]) -> pd.DataFrame:
    """The coordinates of each feature, then its properties."""
    document = parse_json(data, parse_int=float)
    kind = _member(document, "type")
    features = [document] if kind == "Feature" else _member(document, "features")
    if not isinstance(features, list) or not features:
        raise ValueError("it holds no GeoJSON features. Export a FeatureCollection of points.")
    sites = pd.DataFrame([_site(feature, k) for k, feature in enumerate(features, 1)], dtype=float)
    records = [_properties(feature) for feature in features]
    layout.check_width(len(set().union(*records)))
    properties = convert_numbers(pd.DataFrame(records), {decimal} if decimal else set())

    crs = _member(document, "crs", "properties", "name")
    if crs is not None and re.search(r"(CRS84|EPSG:.*\b4326)$", str(crs)):
        crs, geographic = None, True
    elif crs is not None:
        system = resolve_crs(str(crs))
        crs, geographic = system_text(system), system.is_geographic
    else:
        geographic = "crs" not in document and not (sites.iloc[:, :2].abs() > [720, 90]).any(
            axis=None
        )
        if not geographic and "crs" not in document:
            notes.append("The coordinates are too large for degrees, and were read as planar.")
    names = ["lon", "lat", "z"] if geographic else ["x", "y", "z"]
    sites.columns = names[: sites.shape[1]]
    properties.columns = [f"{name} property" if name in sites else name for name in properties]
    frame = pd.concat([sites, properties], axis=1)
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


def _properties(feature: Any) -> dict[str, Any]:
    properties = _member(feature, "properties")
    items = properties.items() if isinstance(properties, dict) else ()
    return {name: str(cell) if isinstance(cell, list | dict) else cell for name, cell in items}
