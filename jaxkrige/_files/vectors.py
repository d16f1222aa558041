"""Shapefiles, GeoPackages, FlatGeobuf, GeoParquet and GeoJSON, as GeoDataFrames."""

import tempfile
import warnings
import zipfile
import zlib
from pathlib import Path, PurePosixPath
from typing import Any

from jaxkrige._extras import require
from jaxkrige._files.atomic import PathLike
from jaxkrige._files.names import split_name
from jaxkrige._files.tables.columns import listed
from jaxkrige._files.tables.packing import MAX_BYTES, members_of
from jaxkrige._messages import warn

# GDAL is given only files that begin so. Other formats can send it to the network.
_MARKS = {
    b"\x00\x00\x27\x0a": ".shp",
    b"SQLite format 3": ".gpkg",
    b"fgb\x03": ".fgb",
    b"PAR1": ".parquet",
}
_DRIVERS = {".shp": "ESRI Shapefile", ".gpkg": "GPKG", ".fgb": "FlatGeobuf"}
VECTOR_FORMATS = (*_DRIVERS, ".parquet", ".geoparquet")
SHAPEFILE_PARTS = (".shx", ".dbf", ".prj", ".cpg", ".qix", ".sbn", ".sbx")


def is_vector(given: PathLike) -> bool:
    """Other than GeoJSON."""
    path = split_name(given)[0]
    if path.is_file() and path.suffix.lower() == ".zip" and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            return any(
                PurePosixPath(name).suffix.lower() in VECTOR_FORMATS for name in members_of(archive)
            )
    return _format_of(path) is not None


def read_features(given: PathLike) -> Any:
    """A GeoDataFrame, or a DataFrame for a plain table. `fields.gpkg:north` names a layer."""
    path, layer = split_name(given)
    try:
        with warnings.catch_warnings(action="ignore"):  # GDAL's, of measures and the like.
            return _read(path, layer, given) if _format_of(path) else _unzipped(path, layer, given)
    except (RuntimeError, OSError, zipfile.BadZipFile, zlib.error, EOFError) as error:
        raise ValueError(
            f"Cannot read {given}: it is damaged ({error}). Export it again."
        ) from error
    except ValueError as error:
        raise ValueError(f"Cannot read {given}: {error}") from error


def write_features(path: Path, features: Any) -> None:
    """`path` is a scratch path, with the name of the final file."""
    suffix = path.suffix.lower()
    if suffix not in _DRIVERS:
        features.to_parquet(path, index=False)
        return
    if suffix == ".shp" and (long := [name for name in features if len(str(name).encode()) > 10]):
        warn(
            [
                f"A shapefile cuts names to 10 letters, as with {listed(long)}. Write .gpkg to "
                "keep them."
            ]
        )
    for name in features.select_dtypes(["datetime", "datetimetz"]) if suffix == ".shp" else ():
        features[name] = (
            features[name].astype(str).where(features[name].notna())
        )  # It has no times.
    pyogrio = require("pyogrio", "geo")
    # A spatial index would reorder the rows, and a column called fid would become the key.
    options = {
        ".fgb": {"SPATIAL_INDEX": "NO"},
        ".gpkg": {"FID": _unused("fid", features), "GEOMETRY_NAME": _unused("geom", features)},
    }
    try:
        with warnings.catch_warnings(action="ignore"):
            pyogrio.write_dataframe(
                features, path, driver=_DRIVERS[suffix], layer_options=options.get(suffix)
            )
            whole = len(pyogrio.read_dataframe(path, columns=[])) == len(features)
    except RuntimeError as error:
        raise OSError(f"{path.name} could not be written: {error}") from error
    if not whole:  # GDAL skips, or only logs, what it cannot write.
        raise ValueError(
            f"{path.name} did not take every row. If some have no geometry, write .gpkg; otherwise "
            "check the space on the disk."
        )


def require_no_other_layers(path: Path) -> None:
    if _format_of(path) == ".gpkg" and (others := set(_layers(path)) - {path.stem}):
        raise ValueError(
            f"Writing {path} would replace its layers {listed(sorted(others))}. Choose another "
            "name."
        )


def _format_of(path: Path) -> str | None:
    if not path.is_file():
        return None
    with path.open("rb") as file:
        start = file.read(16)
    return next((suffix for mark, suffix in _MARKS.items() if start.startswith(mark)), None)


def _read(path: Path, layer: str | None, given: PathLike) -> Any:
    geopandas, kind = require("geopandas", "geo"), _format_of(path)
    if kind == ".parquet":
        described = require("pyarrow.parquet", "geo").read_schema(path).metadata or {}
        with path.open("rb") as file:
            return (geopandas if b"geo" in described else require("pandas", "geo")).read_parquet(
                file
            )
    for part in (".shx", ".dbf") if kind == ".shp" else ():
        if not any(path.with_suffix(ending).exists() for ending in (part, part.upper())):
            raise ValueError(
                f"its {part} file is missing. Copy {path.stem}{part} into the same folder."
            )
    layers = _layers(path)
    if layer is None and len(layers) > 1:
        layers = {name: shape for name, shape in layers.items() if shape} or layers
    layer = _only_layer(list(layers), layer, given)
    return require("pyogrio", "geo").read_dataframe(path.resolve(), layer=layer, on_invalid="fix")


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


def _unused(name: str, features: Any) -> str:
    return _unused(f"{name}_", features) if name in features.columns.str.lower() else name
