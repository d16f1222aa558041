"""The axes of the grid that covers some sites or a region."""

import math
from typing import Any

import numpy as np

from jaxkrige._input.globe import TURN, gathered
from jaxkrige._messages import warn

_CELLS, _CELLS_IN_3D = 400, 60  # Along the longest side.
_LAYERS = 20  # Through a thin body, or across a narrow one.
_FEW = 4  # Cells along the longest side, which suggest a size that was meant in km.
_KM_A_DEGREE = 111


def bounding_box(points: np.ndarray, geographic: bool) -> np.ndarray:
    """The least and the most of each coordinate, `(2, d)`. Longitudes may run past 180."""
    if geographic:
        points = np.column_stack([gathered(points[:, 0]), points[:, 1:]])
    return np.array([np.nanmin(points, axis=0), np.nanmax(points, axis=0)])


def covering_axes(box: np.ndarray, cell: Any, geographic: bool) -> list[np.ndarray]:
    """The centres of cells over a `bounding_box`. Their edges are multiples of their size."""
    (low, high), sides = box, np.ptp(box, axis=0)
    sizes = _default_sizes(sides) if cell is None else _given_sizes(cell, sides)
    if geographic and cell is not None:
        _check_degrees(sizes[:2].max(), sides[:2].max())
    first, last = np.floor(low / sizes), np.floor(high / sizes)
    if (steps := last - first).max() > 1e8:
        raise ValueError(
            f"Cells of {sizes[steps.argmax()]:g} would need {steps.max():.3g} steps along one "
            "axis. Use larger cells, in the units of the coordinates."
        )
    axes = [(np.arange(a, b + 1) + 0.5) * size for a, b, size in zip(first, last, sizes)]
    if len(axes) == 3 and sides[2] < sizes[2]:
        axes[2] = box[:, 2].mean(keepdims=True)  # A round height could miss the data altogether.
    elif len(axes) == 3 and sizes[2] != sizes[0]:
        # No layer that only touches the data.
        axes[2] = axes[2][abs(axes[2] - box[:, 2].mean()) < sides[2] / 2 + 0.499 * sizes[2]]
    if geographic and len(axes) == 2 and abs(box[:, 1]).max() <= 90:
        axes = [axes[0][: math.ceil(TURN / sizes[0] - 1e-6)], axes[1][abs(axes[1]) <= 90]]
    return axes


def _default_sizes(sides: np.ndarray) -> np.ndarray:
    if len(sides) != 3:
        return np.full(len(sides), _round_size((sides.max() or 1) / _CELLS))
    cube = _round_size((sides.max() or 1) / _CELLS_IN_3D)
    across, up = (
        min(cube, _round_size(side / _LAYERS)) if side else cube
        for side in (sides[:2].max(), sides[2])
    )
    return np.array([across, across, up])


def _given_sizes(cell: Any, sides: np.ndarray) -> np.ndarray:
    try:
        sizes = np.array(cell, float)
    except (TypeError, ValueError):
        sizes = np.array(np.nan)
    if not ((sizes > 0) & (sizes < math.inf)).all():
        raise ValueError(f"The cell size must be a positive number, not {cell}.")
    if sizes.shape not in ((), sides.shape):
        raise ValueError(
            f"There are {sizes.size} cell sizes for {len(sides)} coordinates. Give one size, or "
            "one for each. On the command line, --z names a third coordinate."
        )
    if not sizes.ndim and len(sides) == 3 and 0 < sides[2] < sizes:
        return np.array([sizes, sizes, _default_sizes(sides)[2]])  # Cubes would hold no layers.
    return np.broadcast_to(sizes, sides.shape)


def _round_size(rough: float) -> float:
    decade = 10.0 ** math.floor(math.log10(rough))
    return decade * min((1, 2, 2.5, 5, 10), key=lambda step: abs(math.log(step * decade / rough)))


def _check_degrees(size: float, side: float) -> None:
    """A size in metres or km would give a map of one cell, or of very few."""
    text = (
        f"Cells are in degrees, as the coordinates are, and {size:g}° is too large for an extent "
        f"of {side:.3g}°. For {size:g} km, give {size / _KM_A_DEGREE:.2g}, and for {size:g} m, "
        f"{size / _KM_A_DEGREE / 1000:.2g}; or project the data, as --to-crs does."
    )
    if size > 90 or 0 < side < size:
        raise ValueError(text)
    if size > 1 and side < _FEW * size:
        warn([text])
