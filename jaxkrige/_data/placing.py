"""The targets that a caller gives, checked against the data."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from jaxkrige._data.coercion import as_coords, require_latitudes
from jaxkrige._data.coverage import Vicinity
from jaxkrige._data.images import Layers, Raster, as_grid, column_of
from jaxkrige._data.measurements import Data
from jaxkrige._data.plausibility import far_targets, far_times, long_way_round
from jaxkrige._data.targets import Targets, targets_at
from jaxkrige._input.alignment import is_xarray, same_rows
from jaxkrige._input.crs import WGS84, system_name
from jaxkrige._input.grid import Grid
from jaxkrige._input.shapes import holds_polygons, inner_points, is_features, points_of, polygons_of
from jaxkrige._messages import counted, warn
from jaxkrige._numerics import distinct_rows


def as_targets(
    targets: Any, data: Data, covariates: Any = None, within: Any = None, times: Any = None
) -> Targets:
    """Targets of the right kind, in the data's system, with any covariates coded."""
    shapes = None
    features = targets if is_features(targets) else None
    targets = as_grid(targets)
    if not isinstance(targets, Grid):
        times = (
            column_of(features, times)
            if isinstance(times, str) and times in getattr(features, "columns", ())
            else times
        )
        targets, covariates, times = same_rows(
            targets=targets, target_covariates=covariates, target_times=times
        )
    covariates = _as_layers(covariates, targets, data)
    if features is not None and holds_polygons(features):
        shapes = polygons_of(features, "the targets", data.crs, data.geographic)
        targets = inner_points(shapes)
    elif features is not None:
        targets = points_of(
            features, "the targets", data.crs, data.dim == 3 and features.has_z.any()
        )
    where = targets if isinstance(targets, Grid) else _points(targets, data)
    if (dim := len(targets_at(where).axes)) != data.dim:
        single = not isinstance(where, Grid) and where.shape == (data.dim, 1)
        remedy = "For one target, pass [[x, y]]." if single else "Give the same axes for both."
        raise ValueError(
            f"The targets have {counted(dim, 'coordinate')}, but the data have {data.dim}. {remedy}"
        )
    if data.geographic and isinstance(where, Grid):
        require_latitudes(where.axes[1])
        where = where._on_globe()
    if (covariates is None) == bool(data.covariates):
        raise ValueError(
            "Covariates are needed at the data and at the targets alike. "
            "Give both covariates and target_covariates, or neither."
        )
    vicinity = (
        None if within is None else Vicinity.of(within, distinct_rows(data.places)[0], data.space)
    )
    found = targets_at(where, _target_times(times, where, data), shapes)
    found = replace(found, clock=data.clock, zone=data.clock and data.clock.zone)
    if data.clock and isinstance(covariates, Layers):
        covariates = covariates.at_times(found.times, data.clock)
    notes = (
        *_on_features(features, where, data),
        *far_targets(data.places, data.space, found.probes()),
        *long_way_round(data.places, data.space, found.even_axes()),
    )
    if found.times is not None:
        notes += tuple(far_times(data.points[:, -1], data.clock, found.times))
        found = found.only(~np.isnan(found.times)) if "time" not in found.dims else found
    warn(notes)
    if not (covariates is None or callable(covariates)):
        covariates = found.coded(covariates, data.covariates)
    return replace(found, covariates=covariates, notes=notes, vicinity=vicinity, features=features)


def dimension_of(targets: Any, geographic: bool | None) -> int:
    """How many coordinates the targets have, where there are no data to say."""
    if isinstance(targets := as_grid(targets), Grid):
        return len(targets.axes)
    return 2 if is_features(targets) else as_coords(targets, "targets", geographic).shape[1]


def _target_times(given: Any, where: Grid | np.ndarray, data: Data) -> np.ndarray | None:
    if (given is None) != (data.clock is None):
        raise ValueError(
            "Times are needed at the data and at the targets alike. Give both times and "
            "target_times, or neither."
        )
    if data.clock is None:
        return None
    times = data.clock.read(given)
    if isinstance(where, Grid) and np.isnan(times).any():
        raise ValueError("A grid's target_times hold a missing one. Leave it out.")
    if not isinstance(where, Grid) and len(times) not in (1, len(where)):
        raise ValueError(
            f"There are {counted(len(times), 'target time')} for {counted(len(where), 'target')}. "
            "Give one for each, or one for all. For every pair, repeat the targets, as with "
            ".merge(dates, how='cross')."
        )
    return times if isinstance(where, Grid) else np.broadcast_to(times, len(where))


def _as_layers(given: Any, targets: Any, data: Data) -> Any:
    """The targets' covariates, by default from the data's sources.

    A grid takes a DataArray as it is.
    """
    table = targets if is_features(targets) else None
    crs = data.crs or (WGS84 if data.geographic else None)
    if given is None and data.sources:
        if table is None and not all(isinstance(source, Raster) for source in data.sources):
            return None
        given = list(data.sources)
        return None if None in given else Layers(tuple(column_of(table, s) for s in given), crs)
    if isinstance(targets, Grid) and is_xarray(given) and not data.sources:
        return given
    return Layers.of(given, table, crs) or given


def _on_features(features: Any, where: Any, data: Data) -> Iterator[str]:
    if features is None:
        return
    if features.crs is None and data.crs:
        yield f"The targets state no system, and were taken to be in {system_name(data.crs)}."
    if empty := int(np.isnan(where).any(axis=1).sum()):
        yield f"The result is NaN at {counted(empty, 'target')} with no geometry."


def _points(targets: Any, data: Data) -> np.ndarray:
    if isinstance(targets, list | tuple | np.ndarray) and len(targets) == 0:
        return np.empty((0, data.dim))
    return as_coords(data.axes.arranged(targets), "targets", data.geographic)
