"""From files and options to the arguments of the verbs."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxkrige._cli import console
from jaxkrige._cli.options import Modelling, Table, Where, limits, number_or_text
from jaxkrige._data import require_latitudes
from jaxkrige._files.rasters import read_grid, same_system, sample_raster
from jaxkrige._files.store import load
from jaxkrige._files.tables.points import Points, read_points
from jaxkrige._grid import Grid, windows
from jaxkrige._messages import counted, require_memory
from jaxkrige._records import Record
from jaxkrige._results import Fit
from jaxkrige._systems import resolve_crs


class Source(Record):
    """The measurements, the `model`, the verbs' other `options`, and the `files` that were read."""

    points: Points
    values: Any  # With a column for each variable, if there are several.
    model: Any
    options: dict[str, Any]
    files: tuple[Path, ...]

    @property
    def data(self) -> tuple[np.ndarray, Any]:
        return self.points.coords, self.values

    @property
    def place(self) -> dict[str, Any]:
        """What the writers need to know of the coordinates."""
        return {"crs": self.points.crs, "geographic": self.points.geographic}


class Rasters(Record):
    """Covariates as a function of the targets, so that they are read a piece at a time."""

    paths: list[Path]
    crs: str | None

    def __call__(self, targets: Any) -> np.ndarray:
        return np.stack([sample_raster(path, targets, crs=self.crs) for path in self.paths], -1)


class Sites(Record):
    """A `Grid` or points: `where` as given, and `wanted` with masked cells or NaN points."""

    where: Any
    wanted: Any
    covariates: Any


def read_source(table: Table, modelling: Modelling | None, like: Path | None = None) -> Source:
    noise = None if modelling is None else number_or_text(modelling.noise)
    helpers = [] if modelling is None else modelling.cokriging or []
    points = read_points(
        table.file,
        x=table.x,
        y=table.y,
        z=table.z,
        value=table.value,
        covariates=table.covariates or (),
        secondary=helpers,
        noise=noise if isinstance(noise, str) else None,
        missing=table.missing,
        decimal=table.decimal,
    )
    console.say(points.notes[0])
    console.note(points.notes[1:])
    model = None if modelling is None else _model(modelling.model)
    crs = _one_system(table.crs, points.crs, None if like is None else read_grid(like)[1])
    geographic = table.geographic
    if geographic is None and (points.geographic or (crs and resolve_crs(crs).is_geographic)):
        geographic = True
    options = {
        "trend": number_or_text(table.trend),
        "transform": number_or_text(table.transform),
        "covariates": points.covariates,
        "geographic": geographic,
    }
    files = [table.file]
    if modelling is not None:
        options |= {"method": modelling.method, "anisotropy": modelling.anisotropy}
        options |= {"noise": points.noise if isinstance(noise, str) else noise, "progress": True}
        options |= {"calibrate": modelling.calibrate, "bounds": limits(modelling.bounds)}
        options |= {"cokriging": True} if helpers else {}
        files += [] if isinstance(model, str) else [Path(modelling.model)]
    if geographic is None:
        geographic = isinstance(model, Fit) and model.geographic
    values: Any = points.values
    if helpers:
        values = np.column_stack([values, *points.secondary])
    points = replace(points, crs=crs, geographic=geographic)
    return Source(points, values, model, options, tuple(files))


def read_targets(table: Table, where: Where, source: Source) -> Sites:
    points = source.points
    if sum(given is not None for given in (where.cell, where.like, where.at)) > 1:
        raise ValueError("--cell, --like and --at each choose the targets. Give only one.")
    if np.isnan(points.coords).any(axis=1).all():
        raise ValueError(f"No row of {table.file} has all its coordinates. Check the columns.")
    wanted, paths = len(points.covariate_names), where.target_covariates or []
    if len(paths) != wanted and (paths or where.at is None):
        raise ValueError(
            f"There are {wanted} of --covariates and {len(paths)} of --target-covariates. Give a "
            "raster for each covariate, or a table with the same columns to --at."
        )
    rasters = Rasters(paths, points.crs) if paths else None
    if where.at is not None:
        listed = _listed(table, where.at, points, () if rasters else points.covariate_names)
        covariates = rasters(listed.coords) if rasters else listed.covariates
        usable, lacking = _usable(listed.coords, where.mask, covariates, points.crs)
        _note_lacking(lacking)
        _check_overlap(listed.coords.T, points)
        return Sites(listed.coords, np.where(usable[:, None], listed.coords, np.nan), covariates)
    grid = _covering(points, where.cell) if where.like is None else read_grid(where.like)[0]
    _check_overlap(grid.axes, points)
    if where.mask is None and rasters is None:
        return Sites(grid, grid, None)
    require_memory(grid.size, f"A mask of {counted(grid.size, 'cell')}", "Use larger cells.")
    mask, lacking = np.empty(grid.shape, bool), 0
    for window in windows(grid.shape, (1,) * (len(grid.shape) - 2) + (1024, 1024)):
        part = grid[window]
        mask[window], count = _usable(part, where.mask, rasters and rasters(part), points.crs)
        lacking += count
    _note_lacking(lacking)
    if not mask.any():
        raise ValueError("The rasters leave no cell to predict. Check that they cover the data.")
    return Sites(grid, Grid(*grid.axes, mask=mask), rasters)


def _model(text: str) -> Any:
    path = Path(text).expanduser()
    return load(path) if path.suffix or len(path.parts) > 1 else text


def _one_system(*stated: str | None) -> str | None:
    known = [crs for crs in stated if crs is not None]
    for other in known[1:]:
        if not same_system(resolve_crs(known[0]), resolve_crs(other)):
            raise ValueError(
                f"The inputs are in different coordinate systems, {known[0][:60]} and "
                f"{other[:60]}. Nothing is reprojected: convert one of them first."
            )
    return known[0] if known else None


def _covering(points: Points, cell: float | None) -> Grid:
    grid = Grid.covering(points.coords, cell)
    if not points.geographic or len(grid.axes) != 2:
        return grid
    require_latitudes(points.coords[:, 1])
    return Grid(grid.x, grid.axes[1][np.abs(grid.axes[1]) <= 90])


def _listed(table: Table, path: Path, points: Points, covariates: tuple[str, ...]) -> Points:
    """Targets from the columns that the data use if it has them, or else found from its header."""
    dim = points.coords.shape[1]
    shared: dict[str, Any] = {"need_value": False, "covariates": covariates, "unit": points.unit}
    shared |= {"missing": table.missing, "decimal": table.decimal}
    flat: dict[str, Any] = {"z": "none"} if dim < 3 else {}
    named: dict[str, Any] = flat | dict(zip("xyz", points.coord_names))
    try:
        listed = read_points(path, **named, **shared)
    except ValueError:
        listed = read_points(path, **flat, **shared)
    console.say(f"Targets. {listed.notes[0]}")
    console.note(listed.notes[1:])
    _one_system(points.crs, listed.crs)
    if listed.geographic and not points.geographic and table.geographic is None:
        raise ValueError(
            f"{path} has longitudes and latitudes, but the data are planar. Nothing is "
            "reprojected: convert one of them, or pass --geographic if both are in degrees."
        )
    return listed


def _usable(targets: Any, mask: Path | None, covariates: Any, crs: Any) -> tuple[np.ndarray, int]:
    """Which targets to predict, and how many inside the mask lack a covariate."""
    inside = np.ones(targets.shape if isinstance(targets, Grid) else len(targets), bool)
    if mask is not None:
        inside = np.nan_to_num(sample_raster(mask, targets, crs=crs)) != 0
    lacking = inside & (covariates is not None and np.isnan(covariates).any(axis=-1))
    return inside & ~lacking, int(lacking.sum())


def _note_lacking(count: int) -> None:
    if count:
        console.note([f"Left empty {counted(count, 'target')} where a covariate is missing."])


def _check_overlap(axes: Any, points: Points) -> None:
    """Targets in another system or unit would get a flat map, with nothing else to show it."""
    low, high = np.nanmin(points.coords, axis=0), np.nanmax(points.coords, axis=0)
    span = np.max(high - low)
    far = [
        not ((axis >= a - span) & (axis <= b + span)).any() for axis, a, b in zip(axes, low, high)
    ]
    if any(far[points.geographic :]):
        console.note(
            ["The targets are far from all the data. Check that both use the same coordinates."]
        )
