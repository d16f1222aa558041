"""Rectilinear grids of targets."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxkrige._input.alignment import column_names, on_axes
from jaxkrige._input.covering import bounding_box, covering_axes
from jaxkrige._input.crs import in_degrees, system_text
from jaxkrige._input.globe import rejoined, unwrapped
from jaxkrige._input.headers import role
from jaxkrige._input.shapes import cells_inside, holds_polygons, is_features, region_of
from jaxkrige._records import Record

Window = tuple[slice, ...]


class Grid(Record, init=False):
    """Cell centres along each axis, in the units of the data's coordinates.

    Results on a grid have shape `(len(y), len(x))`, or `(len(z), len(y), len(x))`. An axis may
    ascend or descend, and need not be evenly spaced.

    Args:
        x, y, z: One-dimensional axes; longitude and latitude for geographic data.
        mask: Booleans in the shape of the results. Cells that are True are predicted and the
            others are NaN. A DataArray is matched to the axes by its coordinates. Polygons, as a
            GeoDataFrame or a GeoSeries, keep the cells whose centres they hold.
        crs: The axes' coordinate system, such as "EPSG:28992"; by default that of such polygons.
            Data in another are converted to it.
    """

    axes: tuple[np.ndarray, ...]
    mask: np.ndarray | None
    crs: str | None = None
    _outline: Any = None  # The polygons of the mask, as one.

    def __init__(
        self,
        x: ArrayLike,
        y: ArrayLike | None = None,
        z: ArrayLike | None = None,
        *,
        mask: Any = None,
        crs: Any = None,
    ) -> None:
        if y is None and z is not None:
            raise ValueError("A grid with a z axis needs a y axis too: Grid(x, y, z).")
        crs = mask.crs if crs is None and is_features(mask) else crs
        if np.ndim(x) == 1 and not _is_ordered(np.asarray(x, float)) and in_degrees(crs):
            x = unwrapped(np.asarray(x, float))
        axes = tuple(_axis(name, axis) for name, axis in zip("xyz", (x, y, z)) if axis is not None)
        object.__setattr__(self, "axes", axes)
        vars(self).update(mask=None, crs=crs if isinstance(crs, str) else system_text(crs))
        if is_features(mask):
            if y is None:
                raise ValueError("Polygons mask a grid with x and y axes, not a transect.")
            geographic = in_degrees(crs)
            vars(self).update(
                vars(self._clipped(region_of(mask, "the mask", crs, geographic), geographic))
            )
        elif mask is not None:
            vars(self)["mask"] = _mask(on_axes(mask, axes, "mask's values"), self.shape)

    @classmethod
    def covering(cls, coords: Any, cell: Any = None, *, geographic: bool | None = None) -> Grid:
        """Cells over the bounding box of `coords`, shape `(n, d)`.

        A GeoDataFrame or a GeoSeries gives the grid its system; if it holds polygons, they mask it.

        Args:
            cell: The side of a cell, or a size for each axis, as in `(20, 20, 0.25)`. By default a
                round size gives about 400 cells along the longest side. In 3-D it gives 60, and
                about 20 layers or more however thin the data are.
            geographic: Whether these are longitude and latitude, so that the box may cross 180°.
                By default their system says, or the names of their columns.
        """
        crs = coords.crs if is_features(coords) else None
        if geographic is None:
            named = [role(name) for name in column_names(coords) or ()] == ["lon", "lat"]
            geographic = named or in_degrees(crs)
        if is_features(coords) and holds_polygons(coords):
            region = region_of(coords, "the mask", crs, geographic)
            axes = covering_axes(np.reshape(region.bounds, (2, 2)), cell, geographic)
            return cls(*axes, crs=crs)._clipped(region, geographic)
        if is_features(coords):
            coords = coords.get_coordinates(include_z=np.size(cell) == 3 and coords.has_z.any())
        points = np.asarray(coords, dtype=float)
        box = bounding_box(points.reshape(len(points), -1), geographic)
        return cls(*covering_axes(box, cell, geographic), crs=crs)

    def _clipped(self, region: Any, geographic: bool) -> Grid:
        """The same cells, masked by one polygon."""
        if not (inside := cells_inside(region, self.x, self.axes[1], geographic)).any():
            raise ValueError(
                "The mask holds no cell's centre. Check the grid's crs, or use smaller cells."
            )
        grid = Grid(*self.axes, mask=np.broadcast_to(inside, self.shape), crs=self.crs)
        vars(grid)["_outline"] = region
        return grid

    def _on_globe(self) -> Grid:
        """The same cells, now known to be in degrees, though their polygons did not say so."""
        unlabelled = self._outline is not None and self.crs is None
        return self._clipped(rejoined(self._outline), True) if unlabelled else self

    @property
    def x(self) -> np.ndarray:
        return self.axes[0]

    @property
    def y(self) -> np.ndarray | None:
        return self.axes[1] if len(self.axes) > 1 else None

    @property
    def z(self) -> np.ndarray | None:
        return self.axes[2] if len(self.axes) > 2 else None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis) for axis in reversed(self.axes))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def points(self) -> np.ndarray:
        """Every cell centre, shape `(size, d)`, in the order of `result.mean.ravel()`."""
        mesh = np.meshgrid(*reversed(self.axes), indexing="ij")
        return np.stack([component.ravel() for component in reversed(mesh)], axis=-1)

    def __getitem__(self, window: Window | slice) -> Grid:
        """The cells that `result.mean[window]` holds, for slices of its first axes."""
        window = window if isinstance(window, tuple) else (window,)
        if len(window) > len(self.axes) or not all(isinstance(part, slice) for part in window):
            raise ValueError("A Grid takes at most one slice an axis, as in grid[:100, ::2].")
        window += (slice(None),) * (len(self.axes) - len(window))
        axes = (axis[part] for axis, part in zip(self.axes, reversed(window), strict=True))
        return Grid(*axes, mask=None if self.mask is None else self.mask[window], crs=self.crs)

    def __repr__(self) -> str:
        spans = (
            f"{name}: {len(axis)} from {axis[0]:g} to {axis[-1]:g}" if len(axis) else f"{name}: 0"
            for name, axis in zip("xyz", self.axes)
        )
        return f"Grid({', '.join(spans)}{'' if self.mask is None else ', masked'})"


def windows(shape: tuple[int, ...], sides: tuple[int, ...]) -> Iterator[Window]:
    """Cut an array of `shape` into windows of at most `sides`, in row-major order."""
    cuts = [
        [slice(start, min(start + side, length)) for start in range(0, length, side)]
        for length, side in zip(shape, sides)
    ]
    return product(*cuts)


def even_step(axis: np.ndarray) -> float | None:
    """The signed step of an evenly spaced axis; None if it is uneven or has one cell."""
    if len(axis) < 2:
        return None
    step = float(axis[-1] - axis[0]) / (len(axis) - 1)
    drift = np.abs(axis - axis[0] - step * np.arange(len(axis))).max()
    return step if drift <= 1e-6 * abs(step) else None


def _axis(name: str, values: ArrayLike) -> np.ndarray:
    axis = np.atleast_1d(np.array(values, dtype=float))
    if axis.ndim != 1:
        raise ValueError(
            f"Grid axis {name} has shape {axis.shape}, but axes are one-dimensional. "
            "For arrays from meshgrid, call Grid(X[0, :], Y[:, 0])."
        )
    if not (np.isfinite(axis).all() and _is_ordered(axis)):
        raise ValueError(
            f"Grid axis {name} must be finite and strictly ascending or descending. "
            "For scattered targets, pass an array of shape (m, d) in place of a Grid."
        )
    axis.flags.writeable = False
    return axis


def _is_ordered(axis: np.ndarray) -> bool:
    steps = np.diff(axis)
    return bool((steps > 0).all() or (steps < 0).all())


def _mask(values: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    mask = np.asarray(values)
    if mask.shape != shape:
        remedy = "Pass mask.T." if mask.shape == shape[::-1] else "Its last axis runs along x."
        raise ValueError(f"The mask has shape {mask.shape}, but the grid has {shape}. {remedy}")
    if mask.dtype != bool and not np.isin(mask, (0, 1)).all():
        raise ValueError("The mask must hold booleans: True for the cells to predict.")
    return mask.astype(bool, copy=False)
