"""Raster files as targets, covariates and masks. NetCDF and Zarr are read on their real axes."""

import html
import re
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from jaxkrige._data import Image, Raster, is_image
from jaxkrige._data.stacks import from_cf, split_stamp
from jaxkrige._extras import require
from jaxkrige._files.atomic import PathLike
from jaxkrige._files.names import split_name
from jaxkrige._files.tables.columns import listed
from jaxkrige._input.crs import system_text
from jaxkrige._input.grid import Grid
from jaxkrige._numerics import groups_of

_SIDE = 1024
_ENGINES = {b"CDF\x01": "scipy", b"CDF\x02": "scipy", b"\x89HDF": "h5netcdf"}
_SERVICES = "WMS WMTS WCS HTTP DAAS EEDAI NGW OGCAPI PLMOSAIC STACIT STACTA GTI PostGISRaster"
_SOURCES = re.compile(rb"<Source(?:Filename|Dataset)[^>]*>([^<]*)<", re.IGNORECASE)
_SETTINGS = {
    "AAIGRID_DATATYPE": "Float64",  # GDAL would round ESRI ASCII to float32,
    "GDAL_CACHEMAX": 64 * 2**20,  # let its cache grow with the raster,
    "CPL_VSIL_CURL_ALLOWED_FILENAME": "none",  # and follow a file's links to other machines.
}


def open_raster(given: PathLike, *, cells_only: bool = False) -> Raster:
    """`dem.tif`, `stack.tif:2` or `climate.nc:tmax`. For `cells_only`, any variable will do."""
    path, part = split_name(given)
    if not path.exists():
        raise ValueError(f"There is no raster at {given}. Check the name and the folder.")
    if engine := _engine_for(path):
        return _variable(path, engine, part, cells_only)
    with _opened(path) as raster:
        crs = system_text(raster.crs.to_wkt(version="WKT2_2019")) if raster.crs else None
        return RasterFile(Path(given).name, crs, False, path, *_bands(raster, path, part))


def _bands(raster: Any, path: Path, part: str | None) -> tuple[tuple[int, ...], Any]:
    """The band that is named, or else all those of one variable, with their times."""
    named = {name: k for k, name in enumerate(raster.descriptions, 1) if name}
    named |= {str(k): k for k in raster.indexes}
    if part in named:
        return (named[part],), None
    labels = _band_labels(raster, path.name)
    variable = labels[0][0] if part is None else part
    bands = {k: stamp for k, (own, stamp) in enumerate(labels, 1) if own == variable}
    if not bands:
        raise ValueError(f"{path} has no band {part!r}. It has {listed(named)}.")
    if len(bands) > 1:
        return tuple(bands), list(bands.values())
    # Bands whose names hold no time may still be a stack, so a record is not left to the first.
    return tuple(bands), [None] if part is None and raster.count > 1 else None


def _band_labels(raster: Any, name: str) -> list[tuple[str, Any]]:
    """Each band's variable and time: as GDAL carries them over from NetCDF, or from its name."""
    about, tags = raster.tags(), [raster.tags(band) for band in raster.indexes]
    for dim in (key.removesuffix("#units") for key in about if " since " in about[key]):
        if all(f"NETCDF_DIM_{dim}" in own for own in tags):
            counts = [float(own[f"NETCDF_DIM_{dim}"]) for own in tags]
            axis = {k: about[f"{dim}#{k}"] for k in ("units", "calendar") if f"{dim}#{k}" in about}
            with suppress(ValueError):  # Only a record needs the times, and it will ask for them.
                return [("", date) for date in from_cf(counts, axis, name)]
    if all("GRIB_VALID_TIME" in own for own in tags):
        seconds = (int(own["GRIB_VALID_TIME"].split()[0]) for own in tags)
        variables = (own.get("GRIB_ELEMENT", "") for own in tags)
        return [(variable, np.datetime64(s, "s")) for variable, s in zip(variables, seconds)]
    return [split_stamp(description or "") for description in raster.descriptions]


class RasterFile(Raster):
    """The `bands` of one variable in a file that GDAL reads, and if they are several their `times`.

    Only the windows under the targets are read.
    """

    path: Path
    bands: tuple[int, ...]
    times: Any

    def stamps(self) -> Any:
        return self.times

    def grid(self) -> Grid:
        place, (height, width) = self._place
        if place.b or place.d:
            raise ValueError(
                f"{self.name} is rotated, but a grid runs along x and y. Warp it north-up first."
            )
        x, y = place.a * (np.arange(width) + 0.5), place.e * (np.arange(height) + 0.5)
        return Grid(place.c + x, place.f + y, crs=self.crs)

    def bounds(self) -> np.ndarray:
        place, (height, width) = self._place
        corners = np.reshape(place[:6], (2, 3)) @ [[0, 0, width, width], [0, height] * 2, [1] * 4]
        return np.array([corners.min(axis=1), corners.max(axis=1)])

    @cached_property
    def _place(self) -> tuple[Any, tuple[int, int]]:
        with _opened(self.path) as raster:
            return raster.transform, raster.shape

    def _under(self, points: np.ndarray, layers: np.ndarray | None) -> np.ndarray:
        (x, y), (place, (height, width)) = points.T, self._place
        to = ~place
        rows, columns = to.d * x + to.e * y + to.f, to.a * x + to.b * y + to.c
        # A site on the outer edge belongs to the raster, whichever way it was rounded.
        inside = np.flatnonzero(
            (np.abs(rows - height / 2) <= height / 2 + 1e-6)
            & (np.abs(columns - width / 2) <= width / 2 + 1e-6)
        )
        rows = np.minimum(rows[inside].astype(int), height - 1)
        columns = np.minimum(columns[inside].astype(int), width - 1)
        bands = np.array(self.bands)[0 * inside if layers is None else layers[inside]]
        values = np.full(len(points), np.nan)
        with _opened(self.path) as raster:
            for group in _read_together(raster, rows, columns, bands):
                row, column = rows[group], columns[group]
                own, layer = np.unique(bands[group], return_inverse=True)
                window = ((row.min(), row.max() + 1), (column.min(), column.max() + 1))
                cells = raster.read(own.tolist(), window=window, masked=True)
                found = cells[layer, row - row.min(), column - column.min()]
                values[inside[group]] = found.astype(float).filled(np.nan)
            values[inside] *= np.array(raster.scales)[bands - 1]
            values[inside] += np.array(raster.offsets)[bands - 1]
        return values


def _read_together(raster: Any, rows: Any, columns: Any, bands: Any) -> list[np.ndarray]:
    """Groups of cells, for a window each. Bands that share their blocks are unpacked only once."""
    if len(bands) and np.ptp(bands) and raster.profile.get("interleave") == "pixel":
        (tall, wide), bands = np.minimum(raster.block_shapes[0], _SIDE), 0
    else:
        tall = wide = _SIDE
    return groups_of((rows // tall * raster.width + columns // wide) * (raster.count + 1) + bands)


def _engine_for(path: Path) -> str | None:
    if path.is_dir():
        return "zarr" if any((path / name).exists() for name in (".zgroup", "zarr.json")) else None
    with path.open("rb") as file:
        return _ENGINES.get(file.read(4)) if path.suffix.lower() not in (".kea", ".bag") else None


def _variable(path: Path, engine: str, name: str | None, cells_only: bool) -> Image:
    options: dict[str, Any] = {"decode_coords": "all", "decode_times": False, "cache": False}
    options |= {"scipy": {"mmap": False}}.get(engine, {})
    try:
        with warnings.catch_warnings(action="ignore"):  # Of metadata that a map does not need.
            dataset = require("xarray", "geo").open_dataset(
                path.resolve(), engine=engine, **options
            )
    except (OSError, ValueError, KeyError, IndexError, TypeError) as error:
        raise ValueError(
            f"{path} cannot be read as a raster ({error}). Export it again."
        ) from error
    maps = {str(key): array for key, array in dataset.data_vars.items() if is_image(array)}
    if not maps:
        raise ValueError(
            f"{path} does not say where its cells are: no variable has axes x and y, or longitude "
            "and latitude. Use a georeferenced raster."
        )
    if name is None and dataset.attrs.get("source") == "jaxkrige" and "mean" in maps:
        name = "mean"
    images = [
        Image.of(array, f"{path.name}:{key}") for key, array in maps.items() if name in (None, key)
    ]
    if len(images) == 1 or (cells_only and len({image.array.dims[-2:] for image in images}) == 1):
        return images[0]
    raise ValueError(
        f"{path} has the variables {listed(sorted(maps))}. Name one, as in {path}:{min(maps)}."
    )


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    rasterio = require("rasterio", "geo")
    _require_local(path, set())
    with ExitStack() as stack:
        drivers = stack.enter_context(rasterio.Env(**_SETTINGS)).drivers()
        try:
            with warnings.catch_warnings(
                action="ignore", category=rasterio.errors.NotGeoreferencedWarning
            ):
                local = [name for name in drivers if name not in _SERVICES.split()]
                raster = stack.enter_context(
                    rasterio.io.DatasetReader(path.resolve(), driver=local)
                )
            if not raster.count or raster.transform.is_identity or raster.transform.is_degenerate:
                raise ValueError(
                    f"{path} does not say where its cells are. Use a georeferenced raster."
                )
            yield raster
        except rasterio.errors.RasterioError as error:
            raise ValueError(
                f"{path} cannot be read as a raster ({error}). Export it again as a GeoTIFF."
            ) from error


def _require_local(path: Path, seen: set[Path]) -> None:
    """A virtual raster names its sources, and a description of a service names its server."""
    if path.resolve() in seen or not path.is_file():
        return
    seen.add(path.resolve())
    with path.open("rb") as file:
        text = file.read(4096)
        text = (
            text + file.read()
            if re.search(rb"<(VRTDataset|GDAL_WM|WCS_GDAL|GDALTile)", text)
            else b""
        )
    sources = [html.unescape(found.decode(errors="replace")) for found in _SOURCES.findall(text)]
    remote = (
        re.search(r"://|/vsi(?!zip|gzip|tar)|<|^(PG|WMS|WMTS|WCS|EEDAI):", name, re.I)
        for name in sources
    )
    if any(remote) or (text and b"<VRTDataset" not in text):
        raise ValueError(
            f"{path} points to data on a network, which is never read. Download it first."
        )
    for name in sources:
        _require_local(path.parent / name, seen)
        _require_local(Path(name), seen)
