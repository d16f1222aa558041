"""From the options that say where, to the targets as the verbs take them."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxkrige._cli import console
from jaxkrige._cli.options import Table, Where, number_or_text, numbers
from jaxkrige._cli.target_times import wanted_times
from jaxkrige._data import Layers, Raster, require_latitudes
from jaxkrige._files.rasters import open_raster
from jaxkrige._files.tables.columns import find
from jaxkrige._files.tables.geojson import read_shapes
from jaxkrige._files.tables.points import Points, own_columns, read_points
from jaxkrige._files.vectors import is_vector
from jaxkrige._input.alignment import is_pandas
from jaxkrige._input.covering import bounding_box, covering_axes
from jaxkrige._input.dates import as_times, in_zone
from jaxkrige._input.grid import Grid, windows
from jaxkrige._input.shapes import (
    cells_inside,
    holds_polygons,
    is_features,
    points_inside,
    region_of,
)
from jaxkrige._messages import counted, require_memory
from jaxkrige._records import Record


class Sites(Record):
    """The targets.

    Attributes:
        where: A `Grid`, points or polygons, as given.
        wanted: The same with masked cells, NaN points or no geometry where the mask says so.
        options: For the verbs.
        own: Their own columns, which are written after the results.
        outline: Of the mask, for pictures.
    """

    where: Any
    wanted: Any
    options: dict[str, Any]
    own: Any = None
    outline: Any = None


def open_targets(table: Table, where: Where, points: Points) -> dict[Any, Any]:
    """Rasters, points and polygons, by their option's name or their covariate's number."""
    if sum(given is not None for given in (where.cell, where.like, where.at)) > 1:
        raise ValueError("--cell, --like and --at each choose the targets. Give only one.")
    wanted, paths = points.covariate_names, where.target_covariates or []
    if len(paths) != len(wanted) and (paths or where.at is None):
        raise ValueError(
            f"There are {len(wanted)} of --covariates and {len(paths)} of --target-covariates. "
            "Give a raster for each covariate, or a table with the same columns to --at."
        )
    found: dict[Any, Any] = dict(enumerate(map(open_raster, paths)))
    if where.like is not None:
        found["like"] = open_raster(where.like, cells_only=True)
    if where.mask is not None:
        shapes = polygons_in(where.mask, True)
        found["mask"] = open_raster(where.mask) if shapes is None else shapes
    if where.at is not None:
        shapes = polygons_in(where.at, False)
        found["at"] = (
            _listed(table, where.at, points, () if paths else wanted) if shapes is None else shapes
        )
    return found


def choose_targets(
    table: Table, where: Where, points: Points, others: dict[Any, Any], sources: Any
) -> Sites:
    """`sources` are the data's covariates."""
    at: Any = others.get("at")
    mask: Any = others.get("mask")
    outline = None
    if is_features(mask):
        outline = region_of(mask, mask.attrs["name"], points.crs, points.geographic)
    options = {"within": number_or_text(where.within)}
    if sources is not None:
        items = [others[k] for k in range(len(points.covariate_names)) if k in others]
        if points.covariate_names and not items:
            names = points.covariate_names
            columns = (
                pd.DataFrame(at.covariates)
                if isinstance(at, Points)
                else at[[find(list(at), n) for n in names]]
            )
            items = [column for _, column in columns.items()]
        if isinstance(sources, Layers):
            items += [item for item in sources.items if isinstance(item, Raster)]
        options["target_covariates"] = Layers(tuple(items), points.crs)
    sites = _in_space(table, where, points, others, options, outline)
    if points.times is None and where.target_times is not None:
        raise ValueError("--target-times needs --time, the data's column of times.")
    return sites if points.times is None else _in_time(sites, table, where, points)


def _in_time(sites: Sites, table: Table, where: Where, points: Points) -> Sites:
    """Targets with a column of times keep them. Any others are predicted at every wanted time."""
    names = (
        []
        if sites.own is None
        else [n for n in sites.own if str(n).casefold() == str(points.time_name).casefold()]
    )
    clock, order = points.clock, table.date_order
    assert clock is not None
    if names and where.target_times is None:
        times = clock.read(sites.own[names[0]], f"targets' times in {names[0]!r}", order)
        return replace(sites, options=sites.options | {"target_times": in_zone(times, clock.zone)})
    times = wanted_times(where.target_times, as_times(points.times, "times")[0], clock, order)
    if isinstance(sites.where, Grid):
        return replace(sites, options=sites.options | {"target_times": times})
    rows = np.tile(np.arange(len(sites.where)), len(times))
    options = sites.options | {"target_times": times.repeat(len(sites.where))}
    options |= {name: given[rows] for name, given in options.items() if isinstance(given, Layers)}
    repeated = (
        a.iloc[rows].reset_index(drop=True) if is_pandas(a) else a[rows]
        for a in (sites.where, sites.wanted, sites.own)
    )
    places, wanted, own = repeated
    return Sites(places, wanted, options, own, sites.outline)


def _in_space(
    table: Table,
    where: Where,
    points: Points,
    others: dict[Any, Any],
    options: dict[str, Any],
    outline: Any,
) -> Sites:
    at: Any = others.get("at")
    mask: Any = others.get("mask")
    if is_features(at):
        if mask is not None:
            raise ValueError("--mask does not go with polygons in --at. Clip them in a GIS first.")
        return Sites(at, at, options, at)
    if at is not None:
        if at.geographic and not points.geographic and table.geographic is None:
            raise ValueError(
                f"{at.name} has longitudes and latitudes, but the data are planar. Give the data's "
                "system with --crs, or pass --geographic if both are in degrees."
            )
        inside = _inside(at.coords, mask, outline, points)
        own = own_columns(where.at or "", at)
        return Sites(at.coords, np.where(inside[:, None], at.coords, np.nan), options, own, outline)
    region, zones = outline, others.get("zones")
    if zones is not None:
        region = region_of(zones, zones.attrs["name"], points.crs, points.geographic)
    grid = others["like"].grid() if "like" in others else _covering(points, where.cell, region)
    grid = Grid(*grid.axes, crs=points.crs)
    if mask is None:
        return Sites(grid, grid, options)
    require_memory(grid.size, f"A mask of {counted(grid.size, 'cell')}", "Use larger cells.")
    inside = np.empty(grid.shape, bool)
    for window in windows(grid.shape, (1,) * (len(grid.shape) - 2) + (1024, 1024)):
        inside[window] = _inside(grid[window], mask, outline, points)
    if not inside.any():
        raise ValueError(
            "The mask leaves no cell to predict. Check that it covers the data, or use smaller "
            "cells."
        )
    return Sites(grid, Grid(*grid.axes, mask=inside, crs=points.crs), options, None, outline)


def polygons_in(path: Path, required: bool) -> Any:
    """The file's polygons; None if it is no vector layer, or holds points and they are not
    `required`.
    """
    shapes = read_shapes(path)
    if shapes is None or not (required or holds_polygons(shapes)):
        return None
    if not holds_polygons(shapes):
        region_of(shapes, path.name)  # It says what the file holds instead.
    shapes.attrs["name"] = path.name
    return shapes


def _covering(points: Points, cell: str | None, outline: Any) -> Grid:
    if points.geographic and points.coords.shape[1] == 2:
        require_latitudes(points.coords[:, 1])
    box = bounding_box(points.coords, points.geographic)
    if outline is not None:
        box[:, :2] = np.reshape(outline.bounds, (2, 2))
    return Grid(*covering_axes(box, numbers(cell, "cell"), points.geographic))


def _listed(table: Table, path: Path, points: Points, covariates: tuple[str, ...]) -> Points:
    """Targets from the columns that the data use if it has them, or else found from its header."""
    dim = points.coords.shape[1]
    shared: dict[str, Any] = {"need_value": False, "covariates": covariates, "unit": points.unit}
    shared |= {"missing": table.missing, "decimal": table.decimal}
    flat: dict[str, Any] = {"z": "none"} if dim < 3 else {}
    named: dict[str, Any] = flat | dict(zip("xyz", points.coord_names))
    try:
        listed = read_points(path, **(flat if is_vector(path) else named), **shared)
    except ValueError:
        listed = read_points(path, **flat, **shared)
    console.say(f"Targets. {listed.notes[0]}")
    console.note(listed.notes[1:])
    return listed if table.geographic is not False else replace(listed, geographic=False)


def _inside(targets: Any, mask: Any, outline: Any, points: Points) -> np.ndarray:
    if mask is None:
        return np.ones(len(targets), bool)
    if outline is None:
        return np.nan_to_num(mask.at(targets, points.crs)) != 0
    if isinstance(targets, Grid):
        return cells_inside(outline, targets.x, targets.axes[1], points.geographic)
    return points_inside(outline, targets[:, 0], targets[:, 1], points.geographic)
