"""The placemarks of KML and KMZ files.

GDAL's drivers differ from build to build in the fields they give, and make a layer of each folder.
"""

import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import pandas as pd

from jaxkrige._extras import require
from jaxkrige._files.tables.columns import listed
from jaxkrige._files.tables.packing import members_of, unpacked

KML_FORMATS = (".kml", ".kmz")
_DTYPES = dict.fromkeys(("int", "uint", "short", "ushort"), "Int64")
_DTYPES |= dict.fromkeys(("float", "double"), "float64")


def read_kml(path: Path, folder: str | None) -> Any:
    """A GeoDataFrame of all the placemarks, or of those in the `folder` of that name."""
    root = _document(path)
    parts = [root]
    if folder is not None:
        folders = [*root.iterfind(".//{*}Folder"), *root.iterfind(".//{*}Document")]
        if not (parts := [node for node in folders if _text(node, "name") == folder]):
            names = listed(name for node in folders if (name := _text(node, "name")))
            raise ValueError(f"it has no folder {folder!r}. Its folders are {names or 'unnamed'}.")
    marks = dict.fromkeys(mark for part in parts for mark in part.iterfind(".//{*}Placemark"))
    if not marks:
        raise ValueError(
            "it holds no placemarks. Links and pictures are not read: save the places themselves."
        )
    fields = pd.DataFrame([dict(_fields(mark)) for mark in marks]).dropna(axis=1, how="all")
    for field in root.iterfind(".//{*}SimpleField"):
        if (name := field.get("name")) in fields and field.get("type") in _DTYPES:
            fields[name] = fields[name].astype("string").astype(_DTYPES[field.attrib["type"]])
    shapes = [_shape(mark) for mark in marks]
    return require("geopandas", "geo").GeoDataFrame(fields, geometry=shapes, crs="EPSG:4326")


def _document(path: Path) -> Element:
    member = None
    if zipfile.is_zipfile(path):  # By the standard, the first is the main one.
        with zipfile.ZipFile(path) as archive:
            member = next((n for n in members_of(archive) if n.lower().endswith(".kml")), None)
    try:
        return ElementTree.fromstring(unpacked(path, member).lstrip())
    except ElementTree.ParseError as error:
        raise ValueError(f"it is not valid KML ({error}). Export it again.") from error


def _text(node: Element, tag: str) -> str | None:
    return (node.findtext("{*}" + tag) or "").strip() or None


def _fields(mark: Element) -> Iterator[tuple[Any, str | None]]:
    yield "Name", _text(mark, "name")
    yield "description", _text(mark, "description")
    for data in mark.iterfind(".//{*}Data"):
        yield data.get("name"), _text(data, "value")
    for data in mark.iterfind(".//{*}SimpleData"):
        yield data.get("name"), data.text


def _shape(mark: Element) -> Any:
    """A placemark's polygons; or without any, its lines or points. Beside polygons they label."""
    shapely = require("shapely", "geo")
    polygons = []
    for polygon in mark.iterfind(".//{*}Polygon"):
        for shell in _paths(polygon, "outerBoundaryIs"):
            polygons.append(shapely.Polygon(shell, _paths(polygon, "innerBoundaryIs")))
    lines = [shapely.LineString(path) for path in _paths(mark, "LineString")]
    points = [shapely.Point(path[0]) for path in _paths(mark, "Point")]
    for parts, join in (
        (polygons, shapely.MultiPolygon),
        (lines, shapely.MultiLineString),
        (points, shapely.MultiPoint),
    ):
        if parts:
            return parts[0] if len(parts) == 1 else join(parts)
    return None


def _paths(node: Element, tag: str) -> list[list[list[float]]]:
    """The longitudes, latitudes and heights of each list of coordinates under such a tag."""
    texts = (found.text or "" for found in node.iterfind(f".//{{*}}{tag}//{{*}}coordinates"))
    tuples = [re.sub(r"\s*,\s*", ",", text).split() for text in texts]
    return [[[*map(float, t.split(",")), 0.0][:3] for t in path] for path in tuples if path]
