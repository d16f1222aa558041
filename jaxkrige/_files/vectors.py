"""Shapefiles, GeoPackages, FlatGeobuf, GeoParquet and KML, as GeoDataFrames."""

import json
import re
import tempfile
import warnings
import zipfile
import zlib
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import pandas as pd

from jaxkrige._extras import require
from jaxkrige._files.atomic import PathLike
from jaxkrige._files.kml import KML_FORMATS, read_kml
from jaxkrige._files.names import split_name
from jaxkrige._files.tables.columns import listed
from jaxkrige._files.tables.packing import MAX_BYTES, members_of
from jaxkrige._input.crs import system_text
from jaxkrige._messages import counted, warn

# GDAL is given only files that begin so. Other formats can send it to the network.
_MARKS = {
    b"\x00\x00\x27\x0a": ".shp",
    b"SQLite format 3": ".gpkg",
    b"fgb\x03": ".fgb",
    b"PAR1": ".parquet",
}
DRIVERS = {".shp": "ESRI Shapefile", ".gpkg": "GPKG", ".fgb": "FlatGeobuf"}
VECTOR_FORMATS = (*DRIVERS, ".parquet", ".geoparquet")
_WHOLE = re.compile(r"u?int\d+|bool")


def is_vector(given: PathLike) -> bool:
    """Other than GeoJSON."""
    path = split_name(given)[0]
    if path.is_file() and path.suffix.lower() == ".zip" and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            return any(
                PurePosixPath(name).suffix.lower() in VECTOR_FORMATS for name in members_of(archive)
            )
    return _format_of(path) is not None or (path.is_file() and path.suffix.lower() in KML_FORMATS)


def read_features(given: PathLike, *, polygons: bool = False) -> Any:
    """A GeoDataFrame, or a DataFrame for a plain table. `fields.gpkg:north` names a layer.

    A key becomes the first column, which `attrs["key"]` lists. KML mixes points with polygons, so
    it gives its points alone; or with `polygons`, those if it has any.
    """
    path, layer = split_name(given)
    try:
        if path.suffix.lower() in KML_FORMATS:
            return _of_one_kind(read_kml(path, layer), path.name, polygons)
        with warnings.catch_warnings(action="ignore"):  # GDAL's, of measures and the like.
            return _read(path, layer, given) if _format_of(path) else _unzipped(path, layer, given)
    except (RuntimeError, OSError, zipfile.BadZipFile, zlib.error, EOFError) as error:
        raise ValueError(
            f"Cannot read {given}: it is damaged ({error}). Export it again."
        ) from error
    except ValueError as error:
        raise ValueError(f"Cannot read {given}: {error}") from error


def _of_one_kind(features: Any, name: str, polygons: bool) -> Any:
    for kind in ("Polygon", "Point") if polygons else ("Point",):
        if (kept := features.geom_type.astype(str).str.endswith(kind, na=False)).any():
            if others := int((~kept).sum()):
                warn([f"Took the {kind.lower()}s of {name}, and left {counted(others, 'other')}."])
            return features[kept].reset_index(drop=True)
    return features


def _format_of(path: Path) -> str | None:
    if not path.is_file():
        return None
    with path.open("rb") as file:
        start = file.read(16)
    return next((suffix for mark, suffix in _MARKS.items() if start.startswith(mark)), None)


def _read(path: Path, layer: str | None, given: PathLike) -> Any:
    kind = _format_of(path)
    if kind == ".parquet":
        return _read_parquet(path)
    for part in (".shx", ".dbf") if kind == ".shp" else ():
        if not any(path.with_suffix(ending).exists() for ending in (part, part.upper())):
            raise ValueError(
                f"its {part} file is missing. Copy {path.stem}{part} into the same folder."
            )
    layers = _layers(path)
    if layer is None and len(layers) > 1:
        layers = {name: shape for name, shape in layers.items() if shape} or layers
    # A shapefile's widest whole numbers would otherwise be read as floats.
    options = {"ADJUST_TYPE": "YES"} if kind == ".shp" else {}
    return _read_layer(path.resolve(), layer=_only_layer(list(layers), layer, given), **options)


def _read_layer(path: Path, **options: Any) -> Any:
    pyogrio = require("pyogrio", "geo")
    about = pyogrio.read_info(path, **options)
    fields = pyogrio.read_dataframe(path, read_geometry=False, fid_as_index=True, **options)
    _, rows, shapes, _ = pyogrio.raw.read(path, columns=[], return_fids=True, **options)
    fields = fields.iloc[_in_order(fields.index, rows)].copy()
    whole = [name for name, kind in zip(about["fields"], about["dtypes"]) if _WHOLE.fullmatch(kind)]
    if rounded := [name for name in whole if fields[name].dtype.kind == "f"]:
        exact = {"columns": rounded, "read_geometry": False, "return_fids": True}
        # Arrow takes the names for UTF-8, which a shapefile's need not be.
        table = pyogrio.read_arrow(path, **exact, **options)[1].rename_columns(["", *rounded])
        table = table.take(_in_order(table[0].to_numpy(), rows))
        _restore_whole_numbers(fields, table.remove_column(0))
    for name, kind in zip(about["fields"], about["dtypes"]):
        if kind == "datetime64[D]" and fields[name].dtype == object:  # pandas 2 stops at 1677.
            fields[name] = fields[name].fillna("NaT").str.replace("/", "-").to_numpy("M8[ms]")
    key = about["fid_column"]
    is_row_number = key == "fid" and np.array_equal(fields.index, np.arange(len(fields)) + 1)
    fields = _with_key(_flattened(fields).rename_axis(None if is_row_number else key or None))
    if about["geometry_type"] is None:
        return fields
    shapes = require("shapely", "geo").from_wkb(shapes, on_invalid="fix")
    # pyogrio gives only the code of a system that states one, though it may be stale or private.
    with pyogrio.open_arrow(path, columns=[], use_pyarrow=True, **options) as (_, reader):
        described = (reader.schema.field(-1).metadata or {}).get(b"ARROW:extension:metadata")
    crs = system_text(json.loads(described or "{}").get("crs") or about["crs"])
    features = require("geopandas", "geo").GeoDataFrame(fields, geometry=shapes, crs=crs)
    features.attrs = fields.attrs
    return features


def _in_order(fids: Any, wanted: np.ndarray) -> np.ndarray:
    """The rows that match two readings. SQLite gives a few columns in the order of their index."""
    return np.argsort(fids, kind="stable")[np.argsort(np.argsort(wanted, kind="stable"))]


def _read_parquet(path: Path) -> Any:
    parquet = require("pyarrow.parquet", "geo")
    schema = parquet.read_schema(path)
    reader = require("geopandas", "geo") if b"geo" in (schema.metadata or {}) else pd
    with path.open("rb") as file:
        frame = reader.read_parquet(file)
        whole = [field.name for field in schema if _WHOLE.fullmatch(str(field.type))]
        rounded = [name for name in whole if name in frame and frame[name].dtype.kind in "fO"]
        _restore_whole_numbers(frame, parquet.read_table(file, columns=rounded))
    return _with_key(_flattened(frame))


def _restore_whole_numbers(frame: pd.DataFrame, table: Any) -> None:
    """NumPy has no null for integers and booleans, so they came as floats. Arrow's are exact."""
    for name, cells in zip(table.column_names, table.columns):
        zero = require("pyarrow", "geo").scalar(0).cast(cells.type)
        column = pd.array(cells.fill_null(zero).to_numpy())
        column[cells.is_null().to_numpy()] = pd.NA
        frame[name] = column


def _flattened(frame: pd.DataFrame) -> pd.DataFrame:
    """Cells that hold lists or records become JSON, and bytes hex, which any format can hold."""

    def plain(part: Any) -> Any:
        return part.tolist() if isinstance(part, np.ndarray | np.generic) else str(part)

    for name, column in frame.items():
        if column.dtype == object and column.map(pd.api.types.is_list_like).any():
            frame[name] = column.map(partial(json.dumps, default=plain), na_action="ignore")
        elif pd.api.types.infer_dtype(column) == "bytes":
            frame[name] = column.map(bytes.hex, na_action="ignore")
    return frame


def _with_key(frame: pd.DataFrame) -> pd.DataFrame:
    key = [name for name in frame.index.names if name is not None and name not in frame]
    frame = (frame.reset_index(key) if key else frame).reset_index(drop=True)
    frame.attrs["key"] = tuple(key)
    return frame


def _layers(path: Path) -> dict[str, str | None]:
    try:
        return dict(require("pyogrio", "geo").list_layers(path.resolve()).tolist())
    except RuntimeError as error:
        raise ValueError(f"{path.name} holds no layer that can be read ({error}).") from error


def _only_layer(names: list[str], wanted: str | None, given: PathLike) -> str:
    if wanted in names or (wanted is None and len(names) == 1):
        return wanted or names[0]
    example = f"{split_name(given)[0]}:{min(names, default='NAME')}"
    raise ValueError(f"it has the layers {listed(names)}. Name one, as in {example}.")


def _unzipped(path: Path, layer: str | None, given: PathLike) -> Any:
    with zipfile.ZipFile(path) as archive, tempfile.TemporaryDirectory() as folder:
        members = [PurePosixPath(name) for name in members_of(archive)]
        files = [member for member in members if member.suffix.lower() in VECTOR_FORMATS]
        stems = [file.stem for file in files]
        named = {(f.stem if stems.count(f.stem) == 1 else str(f)): f for f in files}
        inner = layer if len(files) == 1 and layer not in named else None
        chosen = files[0] if inner else named[_only_layer(list(named), layer, given)]
        own = [m for m in members if m.with_suffix("") == chosen.with_suffix("")]
        if sum(archive.getinfo(str(member)).file_size for member in own) > MAX_BYTES:
            raise ValueError(
                f"it unpacks to over {MAX_BYTES >> 20} MiB, the limit. Unpack it first."
            )
        for member in own:
            Path(folder, "layer" + member.suffix.lower()).write_bytes(archive.read(str(member)))
        if not _format_of(file := Path(folder, "layer" + chosen.suffix.lower())):
            raise ValueError(f"{chosen} is damaged. Export it again.")
        return _read(file, inner, given)
