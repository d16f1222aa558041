"""Results with their coordinates attached, for xarray and pandas."""

from __future__ import annotations

import re
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxkrige._data import Targets
from jaxkrige._extras import require
from jaxkrige._input.crs import has_rotated_pole, resolve_crs
from jaxkrige._input.dates import in_zone, is_dated
from jaxkrige._input.shapes import is_features

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_GLOBAL_ATTRIBUTES = {"Conventions": "CF-1.8", "source": "jaxkrige", "title": "Kriged values"}
_GLOBAL_ATTRIBUTES["history"] = "Made by jaxkrige."
_LONG_NAMES = {
    "mean": "kriging mean",
    "std": "kriging standard deviation",
    "variance": "kriging variance",
}


def to_xarray(
    targets: Targets, bands: Mapping[str, Any], *, geographic: bool = False, crs: Any = None
) -> xr.Dataset:
    """A CF dataset with one variable for each band.

    Dimensions are `(y, x)` or `(z, y, x)` on a grid and `(point,)` otherwise. A band may be a NumPy
    or Dask array, and may have one more axis at the end, called `variable`.
    """
    xarray = require("xarray", "geo")
    coords: dict[str, Any] = {}
    unit = None
    if (system := resolve_crs(crs, geographic and crs is not None)) is not None:
        geographic, unit = system.is_geographic, system.axis_info[0].unit_conversion_factor
        coords["spatial_ref"] = ((), np.int32(0), _grid_mapping(system))
    described, dims = _axis_attributes(geographic, unit, has_rotated_pole(system)), targets.dims
    for name, labels in targets.labels().items():
        coords[name] = _coordinate(name, labels, targets, described.get(name, {}))
    mapping = {} if system is None else {"grid_mapping": "spatial_ref"}
    variables = {
        name: (
            dims if band.ndim == len(dims) else (*dims, "variable"),
            band,
            {"long_name": _long_name(name, targets), **mapping},
        )
        for name, band in bands.items()
    }
    return xarray.Dataset(variables, coords, _GLOBAL_ATTRIBUTES)


def _coordinate(name: str, labels: np.ndarray, targets: Targets, about: dict) -> tuple:
    """A coordinate as xarray takes it: its dimension, values, attributes and encoding."""
    is_axis = name in targets.dims
    # CF forbids missing values on an axis, and has no 64-bit integers.
    encoding: dict[str, Any] = {"_FillValue": None} if is_axis else {}
    if is_dated(labels):
        unit = "days" if (labels.astype("M8[D]") == labels).all() else "seconds"
        epoch = "1970-01-01" if targets.zone is None else "1970-01-01T00:00:00+00:00"
        encoding |= {"units": f"{unit} since {epoch}", "calendar": "proleptic_gregorian"}
        encoding["dtype"] = "float64"
        about = {"standard_name": "time", "axis": "T"}
        # Nanoseconds are what xarray's users expect, but they reach only from 1678 to 2262.
        if not ((labels < np.datetime64("1678")) | (labels > np.datetime64("2262"))).any():
            labels = labels.astype("M8[ns]")
    elif name == "time":
        about = {"long_name": "time"}
    elif is_axis:
        about = about | {"axis": name.upper()}
    return name if is_axis else targets.dims[0], labels, about, encoding


def to_dataframe(targets: Targets, bands: Mapping[str, Any]) -> pd.DataFrame:
    """One row for each target: its coordinates, then the bands.

    A band with one more axis at the end gives the columns `mean_0`, `mean_1`, ...
    """
    import pandas as pd

    shape, columns = targets.shape, targets.columns()
    if "time" in columns:
        columns["time"] = in_zone(columns["time"], targets.zone)
    for name, values in bands.items():
        band = np.asarray(values)
        if name in columns:
            raise ValueError(f"A result cannot be called {name!r}, like a coordinate. Rename it.")
        if shape not in (band.shape, band.shape[:-1]):
            raise ValueError(f"{name!r} has shape {band.shape}, but the targets have {shape}.")
        columns |= {k: part.ravel() for k, part in split_columns({name: band}, len(shape)).items()}
    return pd.DataFrame(columns)


def to_geodataframe(targets: Targets, bands: Mapping[str, Any], own: Any, crs: Any) -> Any:
    """`own` is a table with a row for each target. Without a geometry, they are points in `crs`."""
    geopandas, frame = require("geopandas", "geo"), to_dataframe(targets, bands)
    axes = [name for name in "xyz" if name in frame]
    if len(axes) < 2:
        raise ValueError("A transect has no geometry. Use to_dataframe.")
    if is_features(own):
        geometry = own.geometry.array
    else:
        geometry = geopandas.points_from_xy(*(frame[name] for name in axes), crs=crs)
        geometry[frame[axes].isna().any(axis=1).to_numpy()] = None
    frame = with_own_columns(frame.drop(columns=axes), own)
    return geopandas.GeoDataFrame(frame, geometry=geometry)


def with_own_columns(frame: pd.DataFrame, own: Any) -> pd.DataFrame:
    """Add the user's columns after ours.

    One that has the name of ours, in any case, gains `_in`.
    """
    if own is None:
        return frame
    frame = frame.set_axis(own.index)
    for name, column in own.items() if own.ndim == 2 else ():
        if not (is_features(own) and name == own.geometry.name):
            while str(name).casefold() in {"geometry", *(str(c).casefold() for c in frame)}:
                name = f"{name}_in"
            frame[name] = column.array
    return frame


def split_columns(bands: Mapping[str, np.ndarray], ndim: int) -> dict[str, np.ndarray]:
    """Bands of `ndim` axes: one with an axis more becomes `mean_0`, `mean_1`, ..."""
    parts: dict[str, np.ndarray] = {}
    for name, band in bands.items():
        if band.ndim == ndim:
            parts[name] = band
        else:
            parts |= {f"{name}_{k}": band[..., k] for k in range(band.shape[-1])}
    return parts


def _long_name(band: str, targets: Targets) -> str:
    if found := re.fullmatch(r"(q|exceed_)([\dpme]+)", band):
        number = found[2].translate(str.maketrans("pm", ".-"))
        return f"{float(number):g}% quantile" if found[1] == "q" else targets.chance_of(number)
    return _LONG_NAMES.get(band, band)


def _grid_mapping(system: Any) -> dict[str, Any]:
    with warnings.catch_warnings(action="ignore"):  # Of parameters that only the WKT can hold.
        described = system.to_cf()
    plan = system.sub_crs_list[0] if system.is_compound else system
    if "grid_mapping_name" not in described and plan.is_projected:
        # CF lacks some projections. GDAL writes their own names, and readers then use the WKT.
        method = plan.coordinate_operation.method_name
        described["grid_mapping_name"] = "_".join(method.lower().split())
    # GDAL reads `spatial_ref`; CF names the same text `crs_wkt`.
    return described | {"spatial_ref": described["crs_wkt"], "long_name": "coordinate system"}


def _axis_attributes(
    geographic: bool, metres: float | None, rotated: bool
) -> dict[str, dict[str, str]]:
    """The axes' CF attributes.

    With no system their unit is unknown, so they claim no standard name.
    """
    described = {axis: {"long_name": f"{axis} coordinate"} for axis in "xyz"}
    for axis, angle, side in ("x", "longitude", "east"), ("y", "latitude", "north"):
        if rotated:
            described[axis] = {"standard_name": f"grid_{angle}", "units": "degrees"}
        elif geographic:
            described[axis] = {"standard_name": angle, "units": f"degrees_{side}"}
        elif metres:
            unit = {1.0: "m", 1000.0: "km", 0.3048: "ft"}.get(metres, f"{metres:.15g} m")
            described[axis] |= {"standard_name": f"projection_{axis}_coordinate", "units": unit}
    return described
