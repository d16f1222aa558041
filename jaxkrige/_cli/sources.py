"""From files and options to the measurements, as the verbs take them."""

import re
import shlex
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxkrige._cli import console
from jaxkrige._cli.options import Modelling, Table, Where, limits, number_or_text
from jaxkrige._cli.places import Extent, settle
from jaxkrige._cli.targeting import open_targets
from jaxkrige._data import Layers, Raster
from jaxkrige._extras import require
from jaxkrige._files.names import split_name
from jaxkrige._files.rasters import open_raster
from jaxkrige._files.store import load
from jaxkrige._files.tables.points import Points, read_points
from jaxkrige._input.crs import (
    in_degrees,
    needs_moving,
    one_label,
    reprojected,
    resolve_crs,
    system_text,
)
from jaxkrige._input.globe import within_180
from jaxkrige._input.grid import Grid, even_step
from jaxkrige._input.headers import is_time, words
from jaxkrige._input.shapes import polygons_of
from jaxkrige._records import Record
from jaxkrige._results import Fit

_DEVIATIONS = re.compile(r"\b(sd|std|stdev|stddev|se|sem|stderr|sigma|deviation|error|err|rmse)\b")
_HEIGHTS = re.compile(r"\b(depth|elev|elevation|height|altitude|rl|level|tiefe|profundidad)\b")


class Source(Record):
    """The measurements, the `model`, the verbs' other `options`, and the `files` that were read.

    Attributes:
        others: What each file of `Where` holds, by the option's name, in a known system if any is.
    """

    points: Points
    values: Any  # With a column for each variable, if there are several.
    model: Any
    options: dict[str, Any]
    files: tuple[Path, ...]
    others: dict[Any, Any]

    @property
    def data(self) -> tuple[np.ndarray, Any]:
        return self.points.coords, self.values

    @property
    def place(self) -> dict[str, Any]:
        """What the writers need to know of the coordinates."""
        return {"crs": self.points.crs, "geographic": self.points.geographic}

    @property
    def unit(self) -> str | None:
        """The unit of length, where the system or the header states one."""
        if self.points.geographic or not self.points.crs:
            return "km" if self.points.geographic else self.points.unit
        name = resolve_crs(self.points.crs).axis_info[0].unit_name
        return {"metre": "m", "meter": "m", "kilometre": "km", "foot": "ft"}.get(name.lower(), name)

    def sides(self, grid: Grid) -> str:
        """The size of a grid's cells, in words."""
        steps = [even_step(axis) for axis in grid.axes if len(axis) > 1]
        sides = " × ".join("uneven" if step is None else f"{abs(step):.6g}" for step in steps)
        return f"{sides} {'degrees' if self.points.geographic else self.unit or ''}".strip()


def read_source(
    table: Table, modelling: Modelling | None, where: Where | None = None, zones: Any = None
) -> Source:
    terms = [*dict.fromkeys([*(table.covariates or ()), *(table.classes or ())])]
    rasters = [name for name in terms if Path(name).suffix and split_name(name)[0].exists()]
    noise, squared = _noise(modelling)
    helpers = [] if modelling is None else modelling.cokriging or []
    points = read_points(
        table.file,
        x=table.x,
        y=table.y,
        z=table.z,
        value=table.value,
        covariates=[name for name in terms if name not in rasters],
        classes=[name for name in table.classes or () if name not in rasters],
        time=table.time,
        date_order=table.date_order,
        secondary=helpers,
        noise=noise if isinstance(noise, str) else None,
        missing=table.missing,
        below_limit=table.below_limit,
        limit=number_or_text(table.detection_limit),
        decimal=table.decimal,
    )
    console.say(points.notes[0])
    console.note([*points.notes[1:], *_on_repeats(points, table)])
    model = None if modelling is None else _model(modelling.model)
    others = {
        name: replace(open_raster(name), classes=name in (table.classes or ())) for name in rasters
    }
    others |= {} if where is None else open_targets(table, where, points)
    others |= {} if zones is None else {"zones": zones}
    points, others = _in_one_system(table, points, others)
    geographic = table.geographic
    if geographic is None and points.geographic:
        geographic = True
    covariates = points.covariates
    if rasters:
        columns = (
            []
            if covariates is None
            else [c for _, c in pd.DataFrame(covariates, columns=points.covariate_names).items()]
        )
        covariates = Layers((*columns, *(others[name] for name in rasters)), points.crs)
    options = {
        "trend": number_or_text(table.trend),
        "transform": number_or_text(table.transform),
        "covariates": covariates,
        "times": points.times,
        "below_limit": points.below_limit,
        "geographic": geographic,
    }
    files = [table.file, *map(Path, rasters)]
    if modelling is not None:
        noise = points.noise if isinstance(noise, str) else noise
        if squared and noise is not None:
            noise = noise * abs(noise)  # A negative one is then refused.
        options |= {"method": modelling.method, "anisotropy": modelling.anisotropy}
        options |= {"noise": noise, "progress": True}
        options |= {"calibrate": modelling.calibrate, "bounds": limits(modelling.bounds)}
        options |= {"cokriging": True} if helpers else {}
        files += [] if isinstance(model, str) else [Path(modelling.model)]
    if geographic is None:
        geographic = isinstance(model, Fit) and model.geographic
    values: Any = points.values
    if helpers:
        values = np.column_stack([values, *points.secondary])
    return Source(
        replace(points, geographic=geographic), values, model, options, tuple(files), others
    )


def _model(text: str) -> Any:
    path = Path(text).expanduser()
    return load(path) if path.suffix or len(path.parts) > 1 else text


def _noise(modelling: Modelling | None) -> tuple[Any, bool]:
    """A number or a column's name, and whether it must be squared."""
    if modelling is None:
        return None, False
    if modelling.noise is not None and modelling.noise_std is not None:
        raise ValueError("--noise and --noise-std say the same thing. Give only one.")
    name = " ".join(words(modelling.noise or ""))
    if _DEVIATIONS.search(name) and not re.search(r"var|squared|2", name):
        console.note(
            [
                f"--noise takes variances, but {modelling.noise!r} sounds like a standard "
                f"deviation. If it is one, pass --noise-std {modelling.noise} instead."
            ]
        )
    return number_or_text(modelling.noise_std or modelling.noise), modelling.noise_std is not None


def _on_repeats(points: Points, table: Table) -> Iterator[str]:
    """A remark, if rows share sites and a column that was not used tells them apart."""
    used = (*points.coord_names, points.value_name)
    options = {
        name: _option_for(points.table[name], points) for name in points.table if name not in used
    }
    if points.times is not None or not any(options.values()):
        return
    sites = pd.DataFrame(points.coords)
    repeats = sites.duplicated().sum()
    for name, option in options.items():
        if (
            option
            and sites.assign(other=points.table[name].to_numpy()).duplicated().sum() < repeats / 2
        ):
            yield (
                f"Rows at one site differ in {name!r}, which was not used, so they are averaged. "
                f"To keep them apart, pass {option} {shlex.quote(name)}."
            )
            return


def _option_for(column: Any, points: Points) -> str | None:
    if is_time(column.name) or column.dtype.kind == "M":
        return "--time"
    flat = points.coords.shape[1] == 2 and not points.geographic
    return "--z" if flat and _HEIGHTS.search(" ".join(words(column.name))) else None


def _in_one_system(
    table: Table, points: Points, others: dict[Any, Any]
) -> tuple[Points, dict[Any, Any]]:
    points = replace(points, crs=system_text(one_label(points.crs, table.crs)))
    if np.isnan(points.coords).any(axis=1).all():
        raise ValueError(f"No row of {table.file} has all its coordinates. Check the columns.")
    if points.coords.shape[1] < 2:
        return points, others
    degrees = points.geographic if table.geographic is None else table.geographic
    points = replace(points, geographic=degrees)
    if degrees and points.crs:
        resolve_crs(points.crs, True)
    inputs = {None: points} | others
    extents = {key: _extent(thing) for key, thing in inputs.items()}
    work, systems = settle(list(extents.values()), table.to_crs, extents.get("like"))
    inputs = {key: _placed(thing, systems[extents[key]], work) for key, thing in inputs.items()}
    return inputs.pop(None), inputs


def _extent(thing: Any) -> Extent:
    if isinstance(thing, Raster):
        return Extent(thing.name, thing.bounds(), thing.crs)
    if isinstance(thing, Points):
        plane = thing.coords[:, :2]
        bounds = np.array([np.nanmin(plane, axis=0), np.nanmax(plane, axis=0)])
        return Extent(thing.name, bounds, thing.crs, thing.geographic)
    return Extent(thing.attrs["name"], thing.total_bounds.reshape(2, 2), system_text(thing.crs))


def _placed(thing: Any, own: str | None, work: str | None) -> Any:
    """Points and polygons are converted. A raster is read in its own system."""
    if isinstance(thing, Raster):
        return replace(thing, crs=own)
    if not isinstance(thing, Points):
        thing = thing.set_crs(own, allow_override=True)
        if not needs_moving(own, work):
            return thing
        shapes = polygons_of(thing, thing.attrs["name"], work)
        shapes = within_180(shapes) if in_degrees(work) else shapes
        return thing.set_geometry(
            require("geopandas", "geo").array.from_shapely(shapes, work), crs=work
        )
    if work is None:
        return thing
    if needs_moving(own, work):
        thing = replace(thing, coords=reprojected(thing.coords, own, work), unit=None, moved=True)
    return replace(thing, crs=work, geographic=in_degrees(work))
