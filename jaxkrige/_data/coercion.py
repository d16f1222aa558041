"""From whatever a user passes to checked float64 arrays."""

from typing import Any

import numpy as np


def as_floats(given: Any, name: str) -> np.ndarray:
    """A float64 array with NaN for whatever is missing or masked. It may be the caller's own."""
    try:
        if hasattr(given, "to_numpy") and hasattr(given, "isna"):
            given = given.to_numpy(dtype=float, na_value=np.nan)
        if np.asarray(given).dtype.kind in "cmM":
            raise TypeError("they are complex numbers, dates or durations")
        masked = np.ma.isMaskedArray(given)
        array = given.astype(float).filled(np.nan) if masked else np.asarray(given, dtype=float)
    except (TypeError, ValueError) as error:
        hint = " Give a non-detect's limit as its value, and mark it in below_limit."
        raise ValueError(
            f"The {name} must be an array of real numbers: {error}.{hint * ('<' in str(error))}"
        ) from None
    if (infinite := np.isinf(array)).any():
        raise ValueError(
            f"The {name} hold infinity, first in row {np.argwhere(np.atleast_1d(infinite))[0, 0]}. "
            "Remove such rows, or mark them as missing with NaN."
        )
    return array


def require_quantities(values: Any) -> None:
    """Refuse pandas categories, whose numbers only label classes."""
    kinds = values.dtypes if hasattr(values, "columns") else [getattr(values, "dtype", None)]
    if any(getattr(kind, "name", None) == "category" for kind in kinds):
        raise ValueError(
            "The values are categories, and a mean of their labels is no class. Krige "
            "pandas.get_dummies(values) for the chance of each class, and take the likeliest. If "
            "they are amounts, convert them with .astype(float)."
        )


def as_coords(given: Any, name: str, geographic: bool | None) -> np.ndarray:
    """Sites as `(n, d)`, perhaps with NaN."""
    array = as_floats(given, name)
    if array.ndim == 1:
        array = array[:, None]
    if array.ndim != 2 or not 1 <= array.shape[1] <= 3:
        remedy = "Pass np.column_stack([x, y])."
        if array.ndim == 2 and len(array) <= 3:
            remedy = f"Pass {name}.T, or np.column_stack([x, y])."
        elif array.ndim > 2 and name == "targets":
            remedy = "For a map, pass Grid(x, y) with one-dimensional axes."
        raise ValueError(
            f"The {name} have shape {array.shape}, but must be (n, d), one row a site, with d "
            f"from 1 to 3. {remedy}"
        )
    if geographic:
        if array.shape[1] != 2:
            raise ValueError(
                f"Geographic {name} are longitude and latitude, shape (n, 2), not {array.shape}. "
                "For 3-D work, project the coordinates."
            )
        require_latitudes(array[:, 1])
    return array


def require_latitudes(latitudes: np.ndarray) -> None:
    if (beyond := np.abs(latitudes) > 90).any():
        raise ValueError(
            f"A latitude of {latitudes[beyond][0]:g} is past 90 degrees. Give longitude first and "
            "latitude second, or leave geographic off for projected coordinates."
        )
