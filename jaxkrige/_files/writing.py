"""Writing results. The extension of the path picks the format."""

import csv
import json
import math
import os
import pickle
import re
import tempfile
from collections.abc import Generator, Iterable, Mapping, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from jaxkrige._data import targets_at
from jaxkrige._extras import require
from jaxkrige._files import encoders
from jaxkrige._files.atomic import PathLike, atomic, check_destination
from jaxkrige._files.containers import companions, require_nothing_lost
from jaxkrige._files.geotiff import write_geotiff
from jaxkrige._files.layer_writing import write_features
from jaxkrige._files.names import split_name
from jaxkrige._files.shapefiles import SHAPEFILE_PARTS
from jaxkrige._files.sizes import require_room
from jaxkrige._files.tables.numerals import readings
from jaxkrige._files.vectors import VECTOR_FORMATS
from jaxkrige._files.vtk import write_vtk
from jaxkrige._input.crs import resolve_crs, system_text
from jaxkrige._input.dates import is_dated
from jaxkrige._input.globe import near_meridian
from jaxkrige._input.grid import Grid, Window
from jaxkrige._input.shapes import is_features
from jaxkrige._results.labelled import to_dataframe, to_geodataframe, to_xarray, with_own_columns

Pieces = Iterable[tuple[Window, Mapping[str, ArrayLike]]]

_GRID_WRITERS = {
    ".tif": write_geotiff,
    ".tiff": write_geotiff,
    ".nc": encoders.write_netcdf,
    ".zarr": encoders.write_zarr,
    ".asc": encoders.write_ascii,
    ".csv": encoders.write_csv,
    ".vtk": write_vtk,
}
GRID_FORMATS = tuple(_GRID_WRITERS)
POINT_FORMATS = (".csv", ".geojson", ".nc", *VECTOR_FORMATS)
PICTURE_FORMATS = (".png", ".pdf", ".svg")
_MODULES = {
    ".tif": ("rasterio",),
    ".tiff": ("rasterio",),
    ".nc": ("xarray", "h5netcdf", "h5py"),
    ".zarr": ("xarray", "zarr"),
    **dict.fromkeys(VECTOR_FORMATS, ("geopandas", "pyogrio")),
}


def check_output(
    path: PathLike,
    inputs: Iterable[PathLike | None] = (),
    grid: Grid | np.ndarray | None = None,
    *,
    bands: Sequence[str] = ("mean", "std"),
    crs: Any = None,
    geographic: bool = False,
    formats: Sequence[str] | None = None,
    timed: bool = False,
    layers: int = 1,
    dtype: DTypeLike = "float64",
) -> None:
    """Refuse, before any work is done, an output that could not or should not be written.

    Args:
        inputs: Files that must not be replaced.
        grid: The targets, if known: a Grid, or scattered points of shape `(m, d)`.
        formats: The extensions allowed, where they are not those of a map: `(".json",)`.
        layers: How many times a grid is mapped at.
    """
    path = Path(path).expanduser()
    suffix = path.suffix.lower()
    if formats is None:
        on_grid = (*GRID_FORMATS, *PICTURE_FORMATS)
        formats = on_grid if isinstance(grid, Grid) else POINT_FORMATS
        if grid is None:
            formats = (*on_grid, ".geojson")
    if suffix not in formats:
        held = "" if grid is None else " a grid" if isinstance(grid, Grid) else " scattered points"
        raise ValueError(
            f"Cannot write{held} to {path.name}: the extension picks the format, "
            f"and must be one of {', '.join(formats)}."
        )
    if timed and suffix == ".asc":
        raise ValueError("ESRI ASCII holds no times. Write .nc, .zarr, .tif or .csv instead.")
    sources = [split_name(name)[0].resolve() for name in inputs if name is not None]
    sources += [
        s.with_suffix(part)
        for s in sources
        if s.suffix.lower() == ".shp"
        for part in SHAPEFILE_PARTS
    ]
    for output in _outputs(path, bands) + [path.with_suffix(".prj")] * (suffix == ".asc"):
        check_destination(output.resolve())
        for source in filter(Path.exists, sources):
            if output.exists() and any(map(output.samefile, (source, *source.parents))):
                raise ValueError(
                    f"Writing {output} would replace the input {source.name}. Choose another name."
                )
    for module in _MODULES.get(suffix, ()):
        require(module, "geo")
    if crs is not None or suffix in (".tif", ".tiff", ".asc", ".nc", ".zarr"):
        resolve_crs(crs, geographic)
    for output in _outputs(path, bands):
        require_nothing_lost(output.resolve(), bands, crs, geographic)
    require_room(path, grid, len(bands), layers, dtype)
    if isinstance(grid, Grid):
        _check_grid(suffix, grid)
    elif (
        suffix in (".geojson", *VECTOR_FORMATS)
        and grid is not None
        and np.shape(grid)[1:] not in ((2,), (3,))
    ):
        raise ValueError(
            f"{suffix} holds points with two or three coordinates. Write .csv instead."
        )


def check_outputs(
    paths: Sequence[PathLike], inputs: Iterable[PathLike | None] = (), *more: Any, **options: Any
) -> None:
    """`check_output` for each path, and refuse two that would write the same file."""
    inputs = tuple(inputs)
    writers: dict[str, Path] = {}
    for path in (Path(path).expanduser() for path in paths):
        check_output(path, inputs, *more, **options)
        for file in _outputs(path, options.get("bands", ("mean", "std"))):
            # Some file systems ignore case.
            if (key := str(file.resolve()).casefold()) in writers:
                raise ValueError(
                    f"The outputs {writers[key]} and {path} would both write {file.name}. "
                    "Give them different names."
                )
            writers[key] = path


def write_grid(
    paths: PathLike | Sequence[PathLike],
    grid: Grid,
    pieces: Pieces,
    *,
    bands: Sequence[str] = ("mean", "std"),
    crs: Any = None,
    geographic: bool = False,
    dtype: DTypeLike = "float64",
    times: Any = None,
) -> list[Path]:
    """Write a grid piece by piece, atomically, to one path or several, and return the files.

    Args:
        pieces: Pairs `(window, {band: array})` that cover the grid in row-major order. A window
            has one slice for each axis of the result: `(y, x)`, `(z, y, x)` or `(time, y, x)`.
    """
    given = [paths] if isinstance(paths, str | os.PathLike) else paths
    named = [Path(path).expanduser() for path in given]
    layout = encoders.Layout(grid, tuple(bands), crs, geographic, np.dtype(dtype), times)
    if layout.dtype not in (np.float32, np.float64):
        raise ValueError(f"Grids are written as float32 or float64, not {layout.dtype}.")
    about = {"crs": crs, "geographic": geographic, "bands": bands, "dtype": dtype}
    about |= {} if times is None else {"timed": True, "layers": len(times)}
    check_outputs(named, (), grid, formats=GRID_FORMATS, **about)
    with ExitStack() as stack:
        passes = stack.enter_context(closing(_repeated(_blocks(layout, pieces), named)))
        for path, blocks in zip(named, passes):
            stale = [name for file in _outputs(path.resolve(), bands) for name in companions(file)]
            scratch = stack.enter_context(atomic(path, stale))
            _GRID_WRITERS[path.suffix.lower()](scratch, layout, blocks)
    return [file for path in named for file in _outputs(path, bands)]


def write_points(
    path: PathLike,
    coords: ArrayLike,
    columns: Mapping[str, ArrayLike],
    *,
    own: Any = None,
    times: Any = None,
    crs: Any = None,
    geographic: bool = False,
) -> list[Path]:
    """Write numbers at scattered `coords`, shape `(m, d)`, atomically, and return the path.

    Args:
        own: The targets' own columns, which follow. If it has a geometry, that is written too.
    """
    path, points = Path(path).expanduser(), np.asarray(coords, dtype=float)
    check_output(path, (), points, bands=list(columns), crs=crs, geographic=geographic)
    bands = {name: np.asarray(column) for name, column in columns.items()}
    targets, suffix = targets_at(points, times), path.suffix.lower()
    frame = with_own_columns(to_dataframe(targets, bands), own)
    if times is not None and is_dated(targets.times):
        frame["time"] = targets.time_labels()
    with atomic(path, companions(path.resolve())) as scratch:
        if suffix in VECTOR_FORMATS:
            write_features(
                scratch, to_geodataframe(targets, bands, own, resolve_crs(crs, geographic))
            )
        elif suffix == ".nc":
            dataset = to_xarray(targets, bands, crs=resolve_crs(crs, geographic))
            for name in frame.columns[len(to_dataframe(targets, bands).columns) :]:
                variable = re.sub(r"\W", "_", str(name))
                while variable in dataset.variables or variable in dataset.dims:
                    variable += "_in"
                dataset[variable] = _netcdf_variable(frame[name])
            dataset.attrs["featureType"] = "point"
            scratch.write_bytes(encoders.netcdf_in_memory(dataset).getvalue())
        elif suffix == ".geojson":
            collection = _features(frame, points.shape[1], crs, geographic)
            for feature, shape in zip(
                collection["features"], own.geometry if is_features(own) else ()
            ):
                feature["geometry"] = shape.__geo_interface__ if shape else None
            scratch.write_text(
                json.dumps(collection, allow_nan=False, default=str), encoding="utf-8"
            )
        else:
            write_rows(scratch, frame)
    return [path]


def write_rows(path: Path, frame: Any) -> None:
    def cells(column: Any) -> list[str]:
        if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iuf":
            return encoders.csv_cells(column.to_numpy())
        return [cell if readings(cell) else encoders.as_text(cell) for cell in _text_cells(column)]

    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(encoders.as_text(str(name)) for name in frame)
        for start in range(0, len(frame), 2**16):
            writer.writerows(
                zip(*(cells(column) for _, column in frame.iloc[start : start + 2**16].items()))
            )


def _netcdf_variable(column: Any) -> tuple[str, np.ndarray, dict[str, Any]]:
    about: dict[str, Any] = {"long_name": str(column.name)}
    if column.dtype.kind not in "iuf":
        return "point", np.array(_text_cells(column)), about
    dtype = getattr(column.dtype, "numpy_dtype", column.dtype)
    if dtype.kind != "f" and column.hasnans:
        about["_FillValue"] = dtype.type(np.iinfo(dtype).min or np.iinfo(dtype).max)
    gap = about.get("_FillValue", np.nan if dtype.kind == "f" else 0)
    return "point", column.to_numpy(dtype, na_value=gap), about


def _text_cells(column: Any) -> list[str]:
    return ["" if gap else str(cell) for cell, gap in zip(column.astype(str), column.isna())]


def _outputs(path: Path, bands: Sequence[str]) -> list[Path]:
    return encoders.ascii_paths(path, bands) if path.suffix.lower() == ".asc" else [path]


def _check_grid(suffix: str, grid: Grid) -> None:
    if grid.size == 0:
        raise ValueError("The grid has no cells, so there is nothing to write. Check its axes.")
    if suffix in (".tif", ".tiff", ".asc"):
        encoders.cell_sides(grid, square=suffix == ".asc")


def _blocks(layout: encoders.Layout, pieces: Pieces) -> encoders.Stacks:
    """Stack the bands of each piece, and make sure that no part of the grid is left out."""
    cells = 0
    for window, arrays in pieces:
        spans = zip(window, layout.shape, strict=True)
        window = tuple(slice(*part.indices(length)[:2]) for part, length in spans)
        shape = tuple(part.stop - part.start for part in window)
        block = np.stack([np.asarray(arrays[band], layout.dtype) for band in layout.bands])
        if block.shape[1:] != shape:
            raise ValueError(f"A piece has shape {block.shape[1:]}, but its window has {shape}.")
        cells += math.prod(shape)
        yield window, block
    if cells != math.prod(layout.shape):
        raise ValueError(
            f"The pieces hold {cells} cells, but the grid has {math.prod(layout.shape)}."
        )


def _repeated(
    blocks: encoders.Stacks, paths: Sequence[Path]
) -> Generator[encoders.Stacks, None, None]:
    """The blocks once for each path. They are computed for the first, and then kept on disk."""
    if len(paths) == 1:
        yield blocks
        return
    places: list[Window] = []
    with tempfile.TemporaryFile(dir=paths[0].resolve().parent) as spool:

        def first() -> encoders.Stacks:
            for window, block in blocks:
                places.append(window)
                pickle.dump(block, spool)
                yield window, block

        yield first()
        for _ in paths[1:]:
            spool.seek(0)
            yield ((window, pickle.load(spool)) for window in places)


def _features(frame: Any, dim: int, crs: Any, geographic: bool) -> dict[str, Any]:
    names = list(frame.columns[dim:])
    features = []
    for row in frame.astype(object).where(frame.notna(), None).itertuples(index=False, name=None):
        cells = [None if cell in (math.inf, -math.inf) else cell for cell in row]
        site, geometry = cells[:dim], None
        if None not in site:
            if geographic and abs(row[0]) > 180:
                site[0] = float(near_meridian(row[0], 0))
            geometry = {"type": "Point", "coordinates": site}
        properties = dict(zip(names, cells[dim:]))
        features.append({"type": "Feature", "geometry": geometry, "properties": properties})
    # Without a `crs` member readers assume WGS 84; null says that the system is unknown.
    member: dict[str, Any] = {} if geographic else {"crs": None}
    if crs is not None:
        name = system_text(resolve_crs(crs, geographic))
        member = (
            {} if name == "EPSG:4326" else {"crs": {"type": "name", "properties": {"name": name}}}
        )
    return {"type": "FeatureCollection", **member, "features": features}
