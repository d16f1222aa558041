"""Writing a layer of features, with its columns' types and its system as they are given.

Only a code in the system's WKT that is private, or names another system, is left out.
"""

import errno
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxkrige._extras import require
from jaxkrige._files.shapefiles import for_shapefile
from jaxkrige._files.vectors import DRIVERS
from jaxkrige._input.crs import system_text

_UTC = 100  # GDAL's code for that zone.


def write_features(path: Path, features: Any) -> None:
    """`path` is a scratch path, with the name of the final file."""
    suffix = path.suffix.lower()
    mixed = [n for n, c in features.items() if pd.api.types.infer_dtype(c) == "mixed-integer"]
    features = features.astype(dict.fromkeys(mixed, "string"))
    if suffix not in DRIVERS:
        features.to_parquet(path, index=False)
        return
    shapes, fields = features.geometry, pd.DataFrame(features.drop(columns=features.geometry.name))
    if suffix == ".fgb" and (shapes.isna() | shapes.is_empty).any():
        raise ValueError("FlatGeobuf cannot hold a row that has no geometry. Write .gpkg instead.")
    fields = for_shapefile(fields) if suffix == ".shp" else fields
    cells = {str(name): _cells(column, suffix) for name, column in fields.items()}
    zoned = [str(name) for name in fields.select_dtypes("datetimetz")]
    # A spatial index would reorder the rows, and a column called fid would become the key.
    options = {
        ".fgb": {"SPATIAL_INDEX": "NO"},
        ".gpkg": {"FID": _unused("fid", fields), "GEOMETRY_NAME": _unused("geom", fields)},
    }
    pyogrio = require("pyogrio", "geo")
    try:
        # Not `write_dataframe`, which puts the nearest EPSG code in the place of a system.
        with warnings.catch_warnings(action="ignore"):
            pyogrio.raw.write(
                str(path),
                shapes.to_wkb().to_numpy(),
                list(cells.values()),
                list(cells),
                field_mask=[column.isna().to_numpy() for _, column in fields.items()],
                driver=DRIVERS[suffix],
                geometry_type=_geometry_type(shapes),
                crs=system_text(features.crs),
                promote_to_multi=shapes.geom_type.nunique() > 1,
                layer_options=options.get(suffix),
                gdal_tz_offsets={name: np.full(len(fields), _UTC) for name in zoned},
            )
            if suffix == ".shp":  # GDAL spells the extension in lower case.
                path.with_suffix(".shp").rename(path)
            whole = _is_whole(pyogrio.read_dataframe(path), features, cells)
            if suffix == ".gpkg" and len(features):  # Its index is written last.
                whole &= pyogrio.read_info(path)["capabilities"]["fast_spatial_filter"]
    except IndexError:  # The file has no layer.
        whole = False
    except RuntimeError as error:
        raise OSError(f"{path.name} could not be written: {error}") from error
    if not whole:
        raise OSError(errno.ENOSPC, f"{path.name} was cut short: is the disk full?")


def _cells(column: pd.Series, suffix: str) -> np.ndarray:
    """A column in a type that GDAL has. What stands at a null is arbitrary."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object).convert_dtypes()
    too_wide = column.dtype.kind == "u" and (column >= 2**63).any()
    if column.dtype.kind in "iufb" and not too_wide:
        # Without a copy, pandas may fill the nulls of the column itself.
        dtype = getattr(column.dtype, "numpy_dtype", column.dtype)
        return column.to_numpy(dtype, copy=True, na_value=np.nan if dtype.kind == "f" else False)
    if column.dtype.kind == "M" or pd.api.types.infer_dtype(column) == "date":
        zoned = getattr(column.dtype, "tz", None) is not None
        times = (column.dt.tz_convert(None) if zoned else column.astype("M8[ms]")).to_numpy(
            "M8[ms]"
        )
        if not zoned and np.array_equal(days := times.astype("M8[D]"), times, equal_nan=True):
            return days
        if suffix != ".shp":  # It has no times of day.
            return times
    return column.astype(str).to_numpy(object)


def _geometry_type(shapes: Any) -> str:
    kinds = set(shapes.geom_type.dropna())
    if len(kinds) > 1:
        kinds = {"Multi" + kind.removeprefix("Multi") for kind in kinds}
    return kinds.pop() + " Z" * bool(shapes.has_z.any()) if len(kinds) == 1 else "Unknown"


def _is_whole(found: Any, features: Any, cells: dict[str, np.ndarray]) -> bool:
    """GDAL only logs much of what it cannot write, so the file is read back."""
    if found.shape != features.shape or (found.crs is None and system_text(features.crs)):
        return False
    shapes = features.geometry
    if (found.geometry.isna().to_numpy() & ~(shapes.isna() | shapes.is_empty).to_numpy()).any():
        return False
    for given, (_, column) in zip(cells.values(), found.items()):
        if given.dtype.kind == "f":
            judged, read = ~np.isinf(given), column.to_numpy(float)
            if not np.allclose(read[judged], given[judged], 1e-6, 1e-14, equal_nan=True):
                return False
    return True


def _unused(name: str, fields: pd.DataFrame) -> str:
    return _unused(f"{name}_", fields) if name in fields.columns.str.lower() else name
