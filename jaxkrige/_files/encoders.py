"""Writers of grids, but for GeoTIFF. None holds more than a strip of the grid in memory."""

import csv
import io
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from jaxkrige._data import Targets, targets_at
from jaxkrige._extras import require
from jaxkrige._input.crs import resolve_crs
from jaxkrige._input.grid import Grid, Window
from jaxkrige._records import Record
from jaxkrige._results.labelled import to_xarray

# A window, and its values with the bands along the first axis.
Stacks = Iterable[tuple[Window, np.ndarray]]

_ASCII_NODATA = -9999.0
_ZARR_CHUNKS: dict[tuple[str, ...], tuple[int, ...]] = {
    ("x",): (512,),
    ("y", "x"): (512, 512),
    ("z", "y", "x"): (64, 64, 64),
    ("time", "x"): (20, 100),
    ("time", "y", "x"): (20, 100, 100),
    ("time", "z", "y", "x"): (20, 20, 50, 50),
}


class Layout(Record):
    """All that a file needs to know before the values arrive."""

    grid: Grid
    bands: tuple[str, ...]
    crs: Any
    geographic: bool
    dtype: np.dtype
    times: Any = None  # With any zone.

    @property
    def targets(self) -> Targets:
        return targets_at(self.grid, self.times)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.targets.shape


def cell_sides(grid: Grid, *, square: bool = False) -> tuple[float, float]:
    """Width and height of the cells of a grid that a raster can hold."""
    remedy = "Write .nc, .zarr or .csv instead."
    if len(grid.axes) != 2:
        raise ValueError(f"This format holds 2-D grids, not {len(grid.axes)}-D. {remedy}")
    spanning = sorted((axis for axis in grid.axes if len(axis) > 1), key=len)
    if not spanning or not all(_fits(axis, _side(axis)) for axis in spanning):
        raise ValueError(f"This format needs evenly spaced axes, and two cells or more. {remedy}")
    longest = _side(spanning[-1])
    width, height = (_side(axis) if len(axis) > 1 else longest for axis in grid.axes)
    if square and not _fits(spanning[0], longest):
        raise ValueError(
            f"ESRI ASCII needs square cells, but these are {width:.9g} by {height:.9g}. "
            "Write .tif instead."
        )
    return (longest, longest) if square else (width, height)


def _side(axis: np.ndarray) -> float:
    return float(np.ptp(axis)) / (len(axis) - 1)


def _fits(axis: np.ndarray, side: float) -> bool:
    """Whether cells of that side lie on the axis, which a file may have rounded.

    They may miss by a hundredth of a cell, or by float32's rounding where that is well under one.
    """
    single = axis.astype(np.float32)
    rounding = 2 * float(np.spacing(abs(single).max())) if (single == axis).all() else 0
    drift = np.abs(np.sort(axis) - axis.min() - side * np.arange(len(axis))).max()
    return bool(drift <= max(side / 100, rounding if rounding < side / 2 else 0))


def ascii_paths(path: Path, bands: Sequence[str]) -> list[Path]:
    """`map.asc` for the first band, and `map_std.asc` for a later one called std."""
    return [path, *(path.with_stem(f"{path.stem}_{band}") for band in bands[1:])]


def write_ascii(path: Path, layout: Layout, blocks: Stacks) -> None:
    (x, y), (side, _) = layout.grid.axes, cell_sides(layout.grid, square=True)
    header = (
        f"ncols {len(x)}\nnrows {len(y)}\nxllcorner {x.min() - side / 2}\n"
        f"yllcorner {y.min() - side / 2}\ncellsize {side}\nNODATA_value {_ASCII_NODATA}\n"
    ).encode()
    # Cells of one width have known places in the file, so pieces may arrive south first.
    cell = b"%24.16e " if layout.dtype == np.float64 else b"%15.8e "
    cell_bytes = len(cell % 0)
    paths = ascii_paths(path, layout.bands)
    with ExitStack() as stack:
        files = [stack.enter_context(name.open("wb")) for name in paths]
        for file in files:
            file.write(header)
        for top, left, block, _ in north_up(layout.grid, blocks):
            block = np.where(block == _ASCII_NODATA, np.nextafter(block, 0), block)
            block = np.where(np.isfinite(block), block, _ASCII_NODATA)
            line = cell * block.shape[2]
            if left + block.shape[2] == len(x):
                line = line[:-1] + b"\n"
            for file, band in zip(files, block):
                for row, values in enumerate(band, top):
                    file.seek(len(header) + (row * len(x) + left) * cell_bytes)
                    file.write(line % tuple(values.tolist()))
    if layout.crs is not None or layout.geographic:
        wkt = resolve_crs(layout.crs, layout.geographic).to_wkt(version="WKT1_ESRI")
        for name in paths:
            name.with_suffix(".prj").write_text(wkt, encoding="utf-8")


def netcdf_in_memory(dataset: Any) -> io.BytesIO:
    """HDF5 crashes the process if the disk fills under it, so files are laid out in memory."""
    dataset.to_netcdf(buffer := io.BytesIO(), engine="h5netcdf")
    return buffer


def write_netcdf(path: Path, layout: Layout, blocks: Stacks) -> None:
    h5netcdf, template = require("h5netcdf", "geo"), _template(layout)
    buffer = netcdf_in_memory(template.drop_vars(layout.bands).reset_coords())
    with h5netcdf.File(buffer, "a") as file:
        for name in layout.bands:
            band = template[name]
            variable = file.create_variable(name, band.dims, layout.dtype, fillvalue=np.nan)
            # GDAL and the classic tools read only fixed-length text attributes.
            variable.attrs.update({k: np.bytes_(v.encode()) for k, v in band.attrs.items()})
    with path.open("wb") as out:
        size = out.write(buffer.getvalue()) + template[list(layout.bands)].nbytes
        if hasattr(os, "posix_fallocate"):  # Room for the cells, so that HDF5 never runs out.
            os.posix_fallocate(out.fileno(), 0, size + 2**14)
    try:
        with require("h5py", "geo").File(path, "r+") as file:
            _fill([file[name] for name in layout.bands], blocks)
    except RuntimeError as error:  # HDF5 fails again as it closes, which hides the first failure.
        if code := re.search(r"errno = (\d+)", str(error)):
            raise OSError(int(code[1]), os.strerror(int(code[1]))) from error
        raise


@contextmanager
def zarr_at_rest() -> Iterator[None]:
    """If the block fails, wait for Zarr's thread, which would go on making folders and files."""

    import asyncio  # Slow to import, and Zarr needs it anyway.

    async def rest() -> None:
        while tasks := asyncio.all_tasks() - {asyncio.current_task()}:
            await asyncio.wait(tasks)

    synchronous = require("zarr.core.sync", "geo")
    try:
        yield
    except BaseException:
        with suppress(TimeoutError):  # The caller may keep it busy with work of its own.
            synchronous.sync(rest(), timeout=30)
        raise


@zarr_at_rest()
def write_zarr(path: Path, layout: Layout, blocks: Stacks) -> None:
    zarr = require("zarr", "geo")
    template = _template(layout)
    # Version 2 of the format is the one that GDAL and older installations read too.
    template.drop_vars(layout.bands).reset_coords().to_zarr(path, zarr_format=2, consolidated=False)
    group = zarr.open_group(path, mode="a")
    located = {}
    if "spatial_ref" in template.coords:
        located["_CRS"] = {"wkt": template["spatial_ref"].attrs["crs_wkt"]}
    arrays = [
        group.create_array(
            name,
            shape=layout.shape,
            chunks=tuple(map(min, _ZARR_CHUNKS[layout.targets.dims], layout.shape)),
            dtype=layout.dtype,
            fill_value=np.nan,
            attributes={
                "_ARRAY_DIMENSIONS": template[name].dims,
                **template[name].attrs,
                **located,
            },
        )
        for name in layout.bands
    ]
    _fill(arrays, blocks)
    zarr.consolidate_metadata(path)


def write_csv(path: Path, layout: Layout, blocks: Stacks) -> None:
    # Formatting numbers is the whole cost, so each coordinate is formatted once.
    labels = layout.targets.labels()
    axes = [csv_cells(axis) for axis in layout.targets.axes.values()]
    axes += [] if layout.times is None else [layout.targets.time_labels()]
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerow(map(as_text, (*labels, *layout.bands)))
        for start, strip in _strips(layout, blocks):
            for index in np.ndindex(strip.shape[1:-1]):
                if index:
                    places = zip(axes[1:], (index[0] + start, *index[1:])[::-1])
                    rest = "".join(f",{axis[place]}" for axis, place in places)
                    sites = [x + rest for x in axes[0]]
                else:
                    sites = axes[0][start : start + strip.shape[1]]
                rows = zip(sites, *(csv_cells(band[index]) for band in strip))
                file.write("\n".join(map(",".join, rows)) + "\n")


def csv_cells(values: np.ndarray) -> list[str]:
    """The shortest text that reads back as each number, and nothing for NaN."""
    cells = list(map(str, values if values.dtype == np.float32 else values.tolist()))
    for gap in np.flatnonzero(np.isnan(values)):
        cells[gap] = ""
    return cells


def as_text(name: str) -> str:
    """Mark a name that a spreadsheet would otherwise run as a formula."""
    return f"'{name}" if name.startswith(("=", "+", "-", "@", "\t", "\r")) else name


def _template(layout: Layout) -> Any:
    blank = np.broadcast_to(layout.dtype.type(np.nan), layout.shape)
    crs = resolve_crs(layout.crs, layout.geographic)
    template = to_xarray(layout.targets, dict.fromkeys(layout.bands, blank), crs=crs)
    if crs is not None:
        for name in layout.bands:
            template[name].attrs["coordinates"] = "spatial_ref"
    return template


def _fill(arrays: Sequence[Any], blocks: Stacks) -> None:
    for window, block in blocks:
        for array, band in zip(arrays, block):
            array[window] = band


def north_up(grid: Grid, blocks: Stacks) -> Iterator[tuple[int, int, np.ndarray, slice]]:
    """Each block with north at the top and west at the left, after its first row and column.

    Last comes the stretch of times that it holds, if there are any.
    """
    x, y = grid.axes
    for (*times, rows, columns), block in blocks:
        top, left = rows.start, columns.start
        if y[0] < y[-1]:
            top, block = len(y) - rows.stop, block[..., ::-1, :]
        if x[0] > x[-1]:
            left, block = len(x) - columns.stop, block[..., ::-1]
        yield top, left, block, (*times, slice(0, 1))[0]


def _strips(layout: Layout, blocks: Stacks) -> Iterator[tuple[int, np.ndarray]]:
    """Join the blocks that share a stretch of the slowest axis."""
    for part, group in groupby(blocks, key=lambda item: item[0][0]):
        shape = (len(layout.bands), part.stop - part.start, *layout.shape[1:])
        strip = np.full(shape, np.nan, layout.dtype)
        for window, block in group:
            strip[(slice(None), slice(None), *window[1:])] = block
        yield part.start, strip
