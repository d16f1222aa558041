"""Results with their coordinates attached, for xarray and pandas."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from jaxkrige._extras import require
from jaxkrige._grid import Grid

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_LONG_NAMES = {
    "mean": "kriging mean",
    "std": "kriging standard deviation",
    "variance": "kriging variance",
}


def resolve_crs(crs: Any, geographic: bool = False) -> Any:
    """A rasterio CRS from a code, WKT or PROJ text; WGS 84 for geographic data without one."""
    if crs is None and not geographic:
        return None
    rasterio = require("rasterio", "geo")
    code = 4326 if crs is None else int(crs) if str(crs).isdecimal() else crs
    try:
        with rasterio.Env():  # Keeps GDAL's own complaint off standard error.
            resolved = rasterio.crs.CRS.from_user_input(code)
    except ValueError as error:
        raise ValueError(
            f"{crs!r} is not a known coordinate system. Give a code such as EPSG:32631, or WKT."
        ) from error
    if geographic and not resolved.is_geographic:
        raise ValueError(
            f"The coordinates are longitudes and latitudes, but {crs} is a projected system. "
            "Nothing is reprojected: leave the CRS out, or project the data first."
        )
    return resolved


def to_xarray(
    targets: Grid | ArrayLike,
    bands: Mapping[str, Any],
    *,
    geographic: bool = False,
    crs: Any = None,
) -> xr.Dataset:
    """A CF dataset with one variable for each band.

    Dimensions are `(y, x)` or `(z, y, x)` on a grid and `(point,)` otherwise. A band may be a NumPy
    or Dask array, and may have one more axis at the end, called `variable`.
    """
    xarray = require("xarray", "geo")
    coords: dict[str, Any] = {}
    if crs is not None:
        system = resolve_crs(crs, geographic)
        wkt, geographic = system.to_wkt(), system.is_geographic
        # GDAL reads `spatial_ref`; CF names the same text `crs_wkt`.
        coords["spatial_ref"] = ((), 0, {"crs_wkt": wkt, "spatial_ref": wkt})
    described = _axis_attributes(geographic, None if crs is None else system.linear_units)
    if isinstance(targets, Grid):
        dims = tuple("xyz"[: len(targets.axes)][::-1])
        for name, axis in zip("xyz", targets.axes):
            coords[name] = (name, axis, described[name] | {"axis": name.upper()})
    else:
        dims = ("point",)
        for name, column in _coordinate_columns(targets).items():
            coords[name] = ("point", column, described.get(name, {}))
    mapping = {} if crs is None else {"grid_mapping": "spatial_ref"}
    variables = {
        name: (
            dims if band.ndim == len(dims) else (*dims, "variable"),
            band,
            {"long_name": _long_name(name), **mapping},
        )
        for name, band in bands.items()
    }
    dataset = xarray.Dataset(variables, coords, {"Conventions": "CF-1.8", "source": "jaxkrige"})
    if isinstance(targets, Grid):
        for name in dims:  # CF forbids missing values on an axis.
            dataset[name].encoding["_FillValue"] = None
    return dataset


def to_dataframe(targets: Grid | ArrayLike, bands: Mapping[str, Any]) -> pd.DataFrame:
    """One row for each target: its coordinates, then the bands.

    A band with one more axis at the end gives the columns `mean_0`, `mean_1`, ...
    """
    import pandas as pd

    shape = targets.shape if isinstance(targets, Grid) else np.shape(targets)[:1]
    columns = _coordinate_columns(targets.points() if isinstance(targets, Grid) else targets)
    for name, values in bands.items():
        band = np.asarray(values)
        if name in columns:
            raise ValueError(f"A result cannot be called {name!r}, like a coordinate. Rename it.")
        if shape not in (band.shape, band.shape[:-1]):
            raise ValueError(f"{name!r} has shape {band.shape}, but the targets have {shape}.")
        columns |= {k: part.ravel() for k, part in split_columns({name: band}, len(shape)).items()}
    return pd.DataFrame(columns)


def split_columns(bands: Mapping[str, np.ndarray], ndim: int) -> dict[str, np.ndarray]:
    """Bands of `ndim` axes: one with an axis more becomes `mean_0`, `mean_1`, ..."""
    parts: dict[str, np.ndarray] = {}
    for name, band in bands.items():
        if band.ndim == ndim:
            parts[name] = band
        else:
            parts |= {f"{name}_{k}": band[..., k] for k in range(band.shape[-1])}
    return parts


def _long_name(band: str) -> str:
    if found := re.fullmatch(r"(q|exceed_)([\dpme]+)", band):
        number = found[2].translate(str.maketrans("pm", ".-"))
        return (
            f"{float(number):g}% quantile" if found[1] == "q" else f"chance of exceeding {number}"
        )
    return _LONG_NAMES.get(band, band)


def _coordinate_columns(targets: ArrayLike) -> dict[str, np.ndarray]:
    points = np.asarray(targets, dtype=float)
    columns = points[None] if points.ndim == 1 else points.T
    names = "xyz" if len(columns) <= 3 else [f"x{k}" for k in range(len(columns))]
    return dict(zip(names, columns))


def _axis_attributes(geographic: bool, unit: str | None) -> dict[str, dict[str, str]]:
    if geographic:
        return {
            "x": {"standard_name": "longitude", "units": "degrees_east"},
            "y": {"standard_name": "latitude", "units": "degrees_north"},
            "z": {},
        }
    symbols = {"metre": "m", "kilometre": "km", "foot": "ft", "US survey foot": "US_survey_foot"}
    units = {"units": symbols[unit]} if unit in symbols else {}
    return {
        "x": {"standard_name": "projection_x_coordinate", **units},
        "y": {"standard_name": "projection_y_coordinate", **units},
        "z": {},
    }
