"""What the attributes of a NetCDF or Zarr variable say of its values and its axes.

xarray leaves the default fill, `valid_range` and the axes' units to its user. GDAL applies them.

Unlike GDAL, this also honours a lone `valid_min` or `valid_max`, limits in unpacked units, and the
axes' unit beside WKT.
"""

import re
from typing import Any

import numpy as np

from jaxkrige._extras import require
from jaxkrige._input.crs import resolve_crs, system_text
from jaxkrige._input.headers import METRES, unit

# What a cell holds that was never written. Bytes have no such value.
_FLOAT_FILL = 15 * 2.0**119
_DEFAULT_FILLS = {"i2": 1 - 2**15, "u2": 2**16 - 1, "i4": 1 - 2**31, "u4": 2**32 - 1}
_DEFAULT_FILLS |= {"i8": 2 - 2**63, "u8": 2**64 - 2}
_CODES = ("_FillValue", "missing_value", "nodata")
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_SURVEY_FOOT = 1200 / 3937


def decoded(cells: np.ndarray, array: Any) -> np.ndarray:
    """Cells of a DataArray, given as float64, in its own unit and with NaN where it has no data.

    Arithmetic keeps an array's attributes and drops its encoding. Without one, a range or a scale
    may describe other numbers, and is not applied.
    """
    about = array.encoding | array.attrs
    if cells.dtype.kind != "f":  # Text, for classes.
        gaps = [about[key] for key in _CODES if key in about]
        return np.where(np.isin(cells, gaps), np.nan, cells)
    stored = np.dtype(array.encoding.get("dtype", array.dtype))
    codes = [_numbers(about.get(key)) for key in _CODES]
    if "dtype" not in array.encoding or stored.kind not in "iuf":
        return np.where(_is_among(cells, np.concatenate(codes), stored), np.nan, cells)

    scale, offset = _first(about, "scale_factor", 1), _first(about, "add_offset", 0)
    raw, rounding = cells, 0.0
    if array.encoding.keys() & {"scale_factor", "add_offset"}:  # xarray has unpacked them.
        raw = (cells - offset) / scale
        if stored.kind == "f":
            rounding = 2 * np.finfo(array.dtype).eps * (abs(cells) + abs(offset)) / abs(scale)
        else:
            raw = np.round(raw)
    if not (codes[0].size or codes[1].size or "rasterio_dtype" in about):
        codes.append(_numbers(_DEFAULT_FILLS.get(stored.str[1:])))
    absent = np.concatenate(codes)

    limits = _numbers(about.get("valid_range"))
    if len(limits) != 2:
        limits = np.array([_first(about, "valid_min", -np.inf), _first(about, "valid_max", np.inf)])
    unsigned = str(about.get("_Unsigned")).lower() == "true" or (
        stored == np.int8 and limits.tolist() == [0, 255]
    )
    if unsigned and stored.kind == "i":
        span = 2.0 ** (8 * stored.itemsize)
        raw, absent, limits = (np.where(a < 0, a + span, a) for a in (raw, absent, limits))

    values = raw * scale + offset
    # Limits are on the stored numbers, unless those are whole and the limits are floats.
    stated = (about[key] for key in ("valid_range", "valid_min", "valid_max") if key in about)
    unpacked = stored.kind != "f" and any(np.asarray(limit).dtype.kind == "f" for limit in stated)
    judged, (low, high) = values if unpacked else raw, _as_stored(limits, stored)
    invalid = ((judged < low - rounding) | (judged > high + rounding)) & (low <= high)
    return np.where(invalid | _is_among(raw, absent, stored), np.nan, values)


def mapped_system(array: Any) -> str | None:
    """The system in a DataArray's grid mapping: the one that it names, or else any that it has."""
    named = (array.encoding | array.attrs).get("grid_mapping")
    scalars = [own for own in array.coords.values() if not own.ndim]
    for about in (own.attrs for own in sorted(scalars, key=lambda own: own.name != named)):
        if text := about.get("crs_wkt") or about.get("spatial_ref"):
            return system_text(text)
        if "grid_mapping_name" in about:
            return require("pyproj", "geo").CRS.from_cf(about).to_wkt()
    return None


def axis_scale(axis: Any, crs: str | None) -> float:
    """An axis's unit over its system's. CF lets a projection in metres have axes in kilometres."""
    if not (crs and (system := resolve_crs(crs)).is_projected):
        return 1.0
    metres = _metres(axis)
    if angle := re.fullmatch("(micro)?rad(ians?)?", str(axis.attrs.get("units"))):
        height = system.to_cf().get("perspective_point_height")  # Of the satellite that scans.
        metres = height and height * (1e-6 if angle[1] else 1)
    ratio = metres / system.axis_info[0].unit_conversion_factor if metres else 1.0
    # "ft" is written for any of the feet, which differ by some millionths.
    return ratio if abs(ratio - 1) > (1e-4 if metres in METRES.values() else 1e-12) else 1.0


def _metres(axis: Any) -> float | None:
    """The length of a unit such as `km`, `US_survey_foot` or `0.3048006 m`."""
    text = str(axis.attrs.get("units")).strip()
    factor = re.match(_NUMBER, text)
    name = text[factor.end() if factor else 0 :].strip(" *").lower()
    if re.fullmatch(r"us.?(survey.?)?(foot|feet|ft)|(foot|ft).?us", name):
        return _SURVEY_FOOT
    metres = METRES.get(unit(f"x {name}") or "")
    return metres and metres * float(factor[0] if factor else 1)


def _numbers(attribute: Any) -> np.ndarray:
    """An attribute's numbers, which some programs write as text."""
    cells = np.ravel(() if attribute is None else attribute)
    if cells.dtype.kind not in "iufb":
        cells = np.array(re.findall(_NUMBER, " ".join(map(str, cells))))
    return cells.astype(float)


def _first(about: dict, key: str, default: float) -> float:
    return float(next(iter(_numbers(about.get(key))), default))


def _as_stored(numbers: np.ndarray, stored: np.dtype) -> np.ndarray:
    """An attribute in double precision, such as 1e20, differs from its float32 in the cells."""
    with np.errstate(over="ignore"):
        return numbers.astype(stored).astype(float) if stored.kind == "f" else numbers


def _is_among(cells: np.ndarray, codes: np.ndarray, stored: np.dtype) -> np.ndarray:
    is_fill = np.isclose(cells, _FLOAT_FILL, rtol=1e-6, atol=0)
    return is_fill | np.isin(_as_stored(cells, stored), _as_stored(codes, stored))
