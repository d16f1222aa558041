"""Rasters as targets, covariates and masks."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxkrige._extras import require
from jaxkrige._files.atomic import PathLike
from jaxkrige._grid import Grid, windows
from jaxkrige._systems import resolve_crs

_SIDE = 1024


def read_grid(path: PathLike) -> tuple[Grid, str | None]:
    """The cell centres of a raster, in its own order, and its coordinate system if it has one."""
    with _open(path) as raster:
        place = raster.transform
        if place.b or place.d:
            raise ValueError(
                f"{path} is rotated, but a grid runs along x and y. Warp it north-up first."
            )
        x = place.c + place.a * (np.arange(raster.width) + 0.5)
        y = place.f + place.e * (np.arange(raster.height) + 0.5)
        return Grid(x, y), raster.crs.to_string() if raster.crs else None


def sample_raster(path: PathLike, targets: Grid | ArrayLike, *, crs: Any = None) -> np.ndarray:
    """The first band's value in the cell under each target; NaN for no data, or off the raster.

    Only the windows under the targets are read. The result has the shape of the grid, or `(m,)`
    for points of shape `(m, d)`. If the targets' `crs` is given, a raster in another is refused.
    """
    dim = (len(targets.axes),) if isinstance(targets, Grid) else np.shape(targets)[1:]
    if dim not in ((2,), (3,)):
        raise ValueError(f"To sample {path}, the targets need x and y: a Grid, or shape (m, 2).")
    with _open(path) as raster:
        if crs is not None and raster.crs and not same_system(raster.crs, resolve_crs(crs)):
            raise ValueError(
                f"{path} is in {raster.crs.to_string()}, but the targets are in {crs}. "
                "Nothing is reprojected: warp the raster first."
            )
        if not isinstance(targets, Grid):
            return _sample(raster, np.asarray(targets, dtype=float)[:, :2])
        plane = Grid(*targets.axes[:2])
        values = np.empty(targets.shape)
        for window in windows(plane.shape, (_SIDE, _SIDE)):
            part = plane[window]
            values[..., window[0], window[1]] = _sample(raster, part.points()).reshape(part.shape)
        return values


def same_system(first: Any, second: Any) -> bool:
    # ESRI's files name a system and order its axes in their own way; PROJ text has neither.
    return first == second or first.to_proj4() == second.to_proj4()


@contextmanager
def _open(path: PathLike) -> Iterator[Any]:
    rasterio = require("rasterio", "geo")
    source = Path(path).expanduser()
    if not source.exists():
        raise ValueError(f"There is no raster at {path}. Check the name and the folder.")
    with ExitStack() as stack:
        # GDAL would round ESRI ASCII to float32, and let its cache grow with the raster.
        stack.enter_context(rasterio.Env(AAIGRID_DATATYPE="Float64", GDAL_CACHEMAX=64 * 2**20))
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
                raster = stack.enter_context(rasterio.open(source.resolve()))
                # NetCDF and Zarr list their variables; Zarr's axes and scalars are no rasters.
                for name in () if raster.count else raster.subdatasets:
                    with suppress(rasterio.errors.RasterioIOError):
                        raster = stack.enter_context(rasterio.open(name))
                    if raster.count and raster.height > 1:
                        break
            if not raster.count or raster.transform.is_identity or raster.transform.is_degenerate:
                raise ValueError(
                    f"{path} does not say where its cells are. Use a georeferenced raster."
                )
            yield raster
        except rasterio.errors.RasterioError as error:
            raise ValueError(
                f"{path} cannot be read as a raster ({error}). Export it again as a GeoTIFF."
            ) from error


def _sample(raster: Any, points: np.ndarray) -> np.ndarray:
    x, y = points.T
    if raster.crs and raster.crs.is_geographic:
        middle = (raster.bounds.left + raster.bounds.right) / 2
        x = x - 360 * np.round((x - middle) / 360)
    to = ~raster.transform
    rows, columns = to.d * x + to.e * y + to.f, to.a * x + to.b * y + to.c
    # A site on the outer edge belongs to the raster, whichever way it was rounded.
    inside = np.flatnonzero(
        (np.abs(rows - raster.height / 2) <= raster.height / 2 + 1e-6)
        & (np.abs(columns - raster.width / 2) <= raster.width / 2 + 1e-6)
    )
    rows = np.minimum(rows[inside].astype(int), raster.height - 1)
    columns = np.minimum(columns[inside].astype(int), raster.width - 1)
    tiles = rows // _SIDE * raster.width + columns // _SIDE
    order = np.argsort(tiles, kind="stable")
    values = np.full(len(points), np.nan)
    for group in np.split(order, np.flatnonzero(np.diff(tiles[order])) + 1) if len(order) else ():
        row, column = rows[group], columns[group]
        window = ((row.min(), row.max() + 1), (column.min(), column.max() + 1))
        cells = raster.read(1, window=window, masked=True).astype(float).filled(np.nan)
        values[inside[group]] = cells[row - row.min(), column - column.min()]
    return values * raster.scales[0] + raster.offsets[0]
