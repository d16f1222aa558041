"""Where two labelled things meet, the labels decide. Plain arrays are left to go by position."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxkrige._input.globe import near_span
from jaxkrige._input.headers import axis_of, role

_STANDARD_NAMES = {"longitude": "x", "projection_x_coordinate": "x"}
_STANDARD_NAMES |= {"latitude": "y", "projection_y_coordinate": "y"}
_STANDARD_NAMES |= {"grid_longitude": "x", "grid_latitude": "y"}
_ROTATED = {"rlon": "x", "rlat": "y"}


def is_pandas(given: Any) -> bool:
    return hasattr(given, "iloc")


def is_xarray(given: Any) -> bool:
    return hasattr(given, "isel")


def same_rows(**given: Any) -> list[Any]:
    """Each with its rows in the order of the first that has row labels."""
    found, reference = [], None
    for name, array in given.items():
        if (index := _row_labels(array)) is not None:
            reference = reference or (name, index)
            array = _reordered(array, index, name, *reference)
        found.append(array)
    return found


def column_names(given: Any) -> tuple[str, ...] | None:
    """The columns' names, or None unless they are distinct text."""
    names: Any = getattr(given, "columns", ())
    if is_xarray(given) and getattr(given, "ndim", 0) > 1:
        names = given.indexes.get(given.dims[-1], ())
    text = len(names) and all(isinstance(name, str) for name in names)
    return tuple(names) if text and len(set(names)) == len(names) else None


def take_columns(given: Any, order: Sequence[int]) -> Any:
    return given.iloc[:, list(order)] if is_pandas(given) else given[..., list(order)]


def axis_dims(image: Any) -> dict[str, Any]:
    """The dimensions of a DataArray that say they are x, y or z, by their attributes or names."""
    found: dict[str, Any] = {}
    for dim in image.dims:
        about = image[dim].attrs
        stated = _STANDARD_NAMES.get(about.get("standard_name")) or str(about.get("axis")).lower()
        if axis := stated if stated in ("x", "y", "z") else axis_of(dim) or _ROTATED.get(dim):
            found.setdefault(axis, dim)
    return found


def is_longitude(axis: Any) -> bool:
    """Whether the x axis of a DataArray says that it is in degrees, by its attributes or name."""
    about = axis.attrs
    named = about.get("standard_name") == "longitude" or role(str(axis.name)) == "lon"
    return named or "degree" in str(about.get("units"))


def on_axes(image: Any, axes: Sequence[np.ndarray], name: str) -> Any:
    """A DataArray or Dataset at the cells of these x, y, z axes, with dimensions z, y, x first."""
    if not is_xarray(image):
        return image
    if not hasattr(image, "ndim"):
        image = image.drop_vars("spatial_ref", errors="ignore").to_dataarray("covariate")
    named = axis_dims(image)
    spare = [
        dim for dim in image.dims if dim not in named.values() and image[dim].dtype.kind != "U"
    ]
    if image.ndim < len(axes) or len(spare) < len(set("xyz"[: len(axes)]) - set(named)):
        return image
    dims = [named[a] if a in named else spare.pop(0) for a in reversed("xyz"[: len(axes)])]
    for dim, axis in zip(dims, reversed(axes)):
        if dim not in image.indexes or image[dim].dtype.kind not in "iuf":
            continue
        own = np.asarray(image[dim], float)
        if is_longitude(image[dim]) and len(axis):
            axis = near_span(axis, own.min(), own.max())
        if (cells := _matching_cells(own, axis)) is not None:
            image = image.isel({dim: cells})
        elif dim in named.values():
            raise ValueError(
                f"The {name} have {len(own)} cells along {dim}, from {own[0]:g} to {own[-1]:g}, "
                f"which are not the grid's {len(axis)} from {axis[0]:g} to {axis[-1]:g}. Resample "
                "them first, as with .interp or .sel(method='nearest')."
            )
    return image.transpose(*dims, ...)


def _matching_cells(own: np.ndarray, axis: np.ndarray) -> np.ndarray | None:
    order = np.argsort(own)
    ordered = own[order]
    nearest = order[np.searchsorted((ordered[1:] + ordered[:-1]) / 2, axis)]
    # Axes are often stored in float32.
    slack = 0.02 * np.diff(ordered).min() if len(own) > 1 else 1e-6 * abs(own[0])
    return nearest if (abs(own[nearest] - axis) <= slack).all() else None


def _row_labels(array: Any) -> Any:
    if is_xarray(array) and hasattr(array, "ndim") and array.ndim:
        return array.indexes.get(array.dims[0])
    return array.index if is_pandas(array) else None


def _reordered(array: Any, index: Any, name: str, first: str, wanted: Any) -> Any:
    if len(index) != len(wanted) or index.equals(wanted):
        return array  # Lengths are checked with the shapes.
    if index.is_unique and wanted.is_unique and (rows := index.get_indexer(wanted)).min() >= 0:
        return array.iloc[rows] if is_pandas(array) else array[rows]
    if any(list(labels) == list(range(len(labels))) for labels in (index, wanted)):
        return array  # Those are the numbers that pandas gives to rows with no labels.
    raise ValueError(
        f"The rows of the {name} have labels that cannot be matched one to one with those of the "
        f"{first}. Join the tables first, or pass .to_numpy() if the rows are in the same order."
    )
