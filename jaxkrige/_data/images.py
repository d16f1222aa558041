"""Rasters, which are read cell by cell at any sites or targets."""

from __future__ import annotations

from dataclasses import field, replace
from typing import Any

import numpy as np

from jaxkrige._data.clock import Clock
from jaxkrige._data.stacks import layers_at, time_axis
from jaxkrige._extras import require
from jaxkrige._input.alignment import axis_dims, is_longitude, is_pandas, is_xarray
from jaxkrige._input.cf import axis_scale, decoded, mapped_system
from jaxkrige._input.crs import WGS84, in_degrees, reprojected, system_text
from jaxkrige._input.globe import gathered, near_span
from jaxkrige._input.grid import Grid
from jaxkrige._input.headers import is_time
from jaxkrige._messages import suggestion
from jaxkrige._numerics import groups_of
from jaxkrige._records import Record


class Raster(Record):
    """A raster with a `name` for messages, and perhaps a `crs`. Its numbers may label `classes`."""

    name: str
    crs: str | None
    classes: bool

    def grid(self) -> Grid:
        """The raster's cell centres, in its own order."""
        raise NotImplementedError

    def bounds(self) -> np.ndarray:
        """The least and the most x and y, `(2, 2)`."""
        return np.array([[axis.min(), axis.max()] for axis in self.grid().axes[:2]]).T

    def stamps(self) -> Any:
        """The times of its layers, as they are written; None if it holds for all times."""
        raise NotImplementedError

    def at(self, where: Grid | np.ndarray, crs: Any = None, layers: Any = None) -> np.ndarray:
        """The value in the cell under each target, which is in `crs`; NaN if there is none.

        `layers` numbers a stack's layer for each point, or for each map along a grid's first axis.
        """
        dim = (len(where.axes),) if isinstance(where, Grid) else np.shape(where)[1:]
        if dim not in ((2,), (3,)):
            raise ValueError(
                f"To sample {self.name}, the targets need x and y: a Grid, or shape (m, 2)."
            )
        plane = Grid(*where.axes[:2]) if isinstance(where, Grid) else None
        points = np.array(where, float)[:, :2] if plane is None else plane.points()
        points = reprojected(points, crs, self.crs)
        if in_degrees(self.crs or crs):
            points[:, 0] = near_span(points[:, 0], *self.bounds()[:, 0])
        if plane is None:
            return self._under(points, layers)
        if layers is None:
            return np.broadcast_to(self._under(points, None).reshape(plane.shape), where.shape)
        found = self._under(np.tile(points, (len(layers), 1)), layers.repeat(len(points)))
        return found.reshape(-1, *plane.shape)

    def _under(self, points: np.ndarray, layers: np.ndarray | None) -> np.ndarray:
        raise NotImplementedError


class Image(Raster):
    """A DataArray with dimensions y and x, which may be unevenly spaced."""

    array: Any

    @classmethod
    def of(cls, array: Any, name: str | None = None, crs: Any = None) -> Image:
        name, dims = name or str(array.name or "the raster"), axis_dims(array)
        crs = crs or _system_of(array, dims)
        array = array.squeeze(
            [d for d in array.dims if d not in (dims["x"], dims["y"]) and array.sizes[d] == 1]
        )
        if lacking := [dims[axis] for axis in "xy" if dims[axis] not in array.coords]:
            raise ValueError(
                f"{name} does not say where its cells are: {lacking[0]} has no values."
            )
        unit = axis_scale(array[dims["x"]], crs)
        array = array.assign_coords(
            {dims[a]: array[dims[a]].to_numpy().astype(float) * unit for a in "xy"}
        )
        return cls(name, crs, False, array.transpose(..., dims["y"], dims["x"]))

    def grid(self) -> Grid:
        height = axis_dims(self.array).get("z")
        dims = *self.array.dims[:-3:-1], *([height] if height else [])
        return Grid(*(self.array[dim].to_numpy() for dim in dims), crs=self.crs)

    def stamps(self) -> Any:
        found = time_axis(self.array, self.name) if self.array.ndim == 3 else None
        return found[1] if found and found[0] == self.array.dims[0] else None

    def _under(self, points: np.ndarray, layers: np.ndarray | None) -> np.ndarray:
        if self.array.ndim > 2 and layers is None:
            dim = max(self.array.dims[:-2], key=lambda dim: not is_time(dim))
            raise ValueError(
                f"{self.name} has {self.array.sizes[dim]} layers along {dim}, but one is needed. "
                "Select it first, as with .sel or .isel. Layers that are labelled with times go "
                "with data that have times."
            )
        (across, up), (east, north) = (
            (self.array[d].to_numpy() for d in self.array.dims[:-3:-1]),
            points.T,
        )
        if in_degrees(self.crs):  # A window across 180° may keep the longitudes of its two ends.
            across = gathered(across)
            east = near_span(east, across.min(), across.max())
        x, y = _cells_along(across, east), _cells_along(-up, -north)
        within, text = np.flatnonzero((x >= 0) & (y >= 0)), self.array.dtype.kind in "OUST"
        found = np.full(len(points), np.nan, object if text else float)
        for group in groups_of(0 * within if layers is None else layers[within]):
            inside = within[group]
            (rows, row), (columns, column) = (
                np.unique(a[inside], return_inverse=True) for a in (y, x)
            )
            layer = self.array.variable[... if layers is None else layers[inside[0]]]
            window = layer[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
            found[inside] = window[rows - rows[0]].to_numpy()[row, columns[column] - columns[0]]
        return decoded(found, self.array)


def is_image(given: Any) -> bool:
    """A DataArray or a Dataset whose dimensions say that it is a map."""
    return is_xarray(given) and {"x", "y"} <= axis_dims(given).keys()


def images_in(given: Any) -> list[Image]:
    if hasattr(given, "ndim"):
        return [Image.of(given)]
    mapped = require("xarray", "geo").decode_cf(given, decode_coords="all", decode_times=False)
    for name in mapped.data_vars:
        if "dtype" not in given[name].encoding:  # It is not as a file held it.
            mapped[name].encoding.pop("dtype", None)
    return [Image.of(array) for array in mapped.data_vars.values() if is_image(array)]


def as_grid(given: Any) -> Any:
    """A DataArray's cells, and anything else as it is."""
    return images_in(given)[0].grid() if is_image(given) else given


def require_grid(given: Any, caller: str) -> Grid:
    """The grid of a map that is made piece by piece, by the function called `caller`."""
    if not isinstance(grid := as_grid(given), Grid) or not grid.size:
        raise ValueError(f"{caller} takes a Grid with cells. For points, use jaxkrige.krige.")
    return grid


class Layers(Record):
    """Covariates, each a `Raster` or a column with a row for each target. Targets are in `crs`.

    Attributes:
        chosen: By the place of each item that is a stack, its layer for each of the targets' times.
    """

    items: tuple[Any, ...]
    crs: str | None
    chosen: dict[int, np.ndarray] = field(default_factory=dict)

    @classmethod
    def of(cls, given: Any, table: Any, crs: str | None) -> Layers | None:
        """The layers that were given, or None for a plain array. Text names a column of `table`."""
        if isinstance(given, Layers):
            return replace(given, crs=given.crs or crs)
        parts = given if isinstance(given, list | tuple) else [given]
        named = table is not None and (isinstance(given, str) or len(parts) != len(table))
        if not any(
            isinstance(p, Raster)
            or is_image(p)
            or (isinstance(p, str) and (named or p in getattr(table, "columns", ())))
            for p in parts[:100]
        ):
            return None
        items: list[Any] = []
        for part in parts:
            items += images_in(part) if is_image(part) else [column_of(table, part)]
        return cls(tuple(items), crs)

    def __call__(self, where: Grid | np.ndarray) -> np.ndarray:
        """Read the layers, in the targets' shape plus an axis."""
        each = [self._values(k, where) for k in range(len(self.items))]
        return np.stack(np.broadcast_arrays(*each) if self.chosen else each, axis=-1)

    def at_times(self, times: np.ndarray, clock: Clock) -> Layers:
        """Choose each stack's layer for those times, so that a gap is refused at once."""
        chosen = {
            k: layers_at(stamps, times, clock, item.name)
            for k, item in enumerate(self.items)
            if isinstance(item, Raster) and (stamps := item.stamps()) is not None
        }
        return replace(self, chosen=chosen)

    def table(self, sites: np.ndarray) -> Any:
        import pandas as pd

        columns = []
        for k, item in enumerate(self.items):
            own = pd.Series(self._values(k, sites) if isinstance(item, Raster) else item)
            own = own.astype("category") if isinstance(item, Raster) and item.classes else own
            columns.append(own.reset_index(drop=True).rename(getattr(item, "name", None)))
        return pd.concat(columns, axis=1)

    def __getitem__(self, rows: Any) -> Layers:
        items = (item if isinstance(item, Raster) else _plain(item)[rows] for item in self.items)
        along = rows[0] if isinstance(rows, tuple) else rows
        chosen = {k: layers[along] for k, layers in self.chosen.items()}
        return replace(self, items=tuple(items), chosen=chosen)

    def _values(self, k: int, where: Grid | np.ndarray) -> np.ndarray:
        item = self.items[k]
        if not isinstance(item, Raster):
            return _plain(item)
        return item.at(where, self.crs, self.chosen.get(k))


def column_of(table: Any, given: Any) -> Any:
    """The column that `given` names, if it is text."""
    if not isinstance(given, str):
        return given
    names = [str(name) for name in getattr(table, "columns", ()) if name != table.geometry.name]
    if given not in names:
        raise ValueError(
            f"There is no column {given!r}.{suggestion(given, names)} "
            + (f"The columns are {', '.join(names)}." if names else "Names go with a GeoDataFrame.")
        )
    return table[given]


def _plain(column: Any) -> np.ndarray:
    if not is_pandas(column):
        return np.asarray(column)
    return column.to_numpy(float if column.dtype.kind in "iufb" else object, na_value=np.nan)


def _cells_along(axis: np.ndarray, places: np.ndarray) -> np.ndarray:
    """-1 beyond the outer edges. A place on an edge takes the cell that is higher on the axis."""
    order = np.argsort(axis)
    centres = axis[order]
    cells = order[np.searchsorted((centres[1:] + centres[:-1]) / 2, places, "right")]
    margins = 0.500001 * np.diff(centres)[[0, -1]] if len(axis) > 1 else (0, 0)
    return np.where(
        (places >= centres[0] - margins[0]) & (places <= centres[-1] + margins[1]), cells, -1
    )


def _system_of(array: Any, dims: dict[str, Any]) -> str | None:
    if system := mapped_system(array):
        return system
    if stated := array.attrs.get("crs") or array.attrs.get("_CRS", {}).get("wkt"):
        return system_text(stated)
    if array[dims["x"]].attrs.get("standard_name") == "grid_longitude" or dims["x"] == "rlon":
        raise ValueError(
            f"The axes of {array.name or 'the raster'} are about a rotated pole, but it does not "
            "say where. Keep its grid mapping, as open_dataset(decode_coords='all') does."
        )
    return WGS84 if is_longitude(array[dims["x"]]) else None
