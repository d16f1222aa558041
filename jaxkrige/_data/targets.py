"""Targets, checked and cut into pieces of bounded size."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from jaxkrige._data.coercion import as_coords, require_latitudes
from jaxkrige._data.covariates import Covariates
from jaxkrige._data.coverage import Vicinity
from jaxkrige._data.images import Layers, Raster, as_grid, column_of
from jaxkrige._data.measurements import Data
from jaxkrige._data.plausibility import far_targets, far_times
from jaxkrige._input.alignment import at_times, is_xarray, on_axes, same_rows
from jaxkrige._input.crs import system_name
from jaxkrige._input.grid import Grid, Window, stack_shape, windows
from jaxkrige._input.shapes import holds_polygons, inner_points, is_features, points_of, polygons_of
from jaxkrige._messages import counted, warn
from jaxkrige._numerics import distinct_rows
from jaxkrige._records import Record

# The most cells along each axis of one piece, by the number of axes: about a million in all.
_PIECE_SIDES = {1: (2**18,), 2: (1024, 1024), 3: (100, 100, 100)}
_TILED_POINTS = 2**20  # In a piece. The closer together they are, the less each costs.


class Targets(Record):
    """A `Grid` or points `(m, d)`, with covariates in the shape of the results plus an axis.

    Classes are coded. The covariates may instead be a function of a `Grid` or points, so that they
    are never whole.

    Attributes:
        vicinity: Outside it, nothing is predicted.
        lacking: How many targets `read` left out because a layer has no data there.
        shapes: Polygons, whose means are wanted. `where` is then a point inside each.
        features: The GeoDataFrame or the GeoSeries that was given, if any.
        partly_covered: How many polygons have a layer's data in only a part.
        times: One for each point or polygon. A grid has a layer for each, along a first axis.
    """

    where: Grid | np.ndarray
    covariates: np.ndarray | Callable[[Any], Any] | None = None
    notes: tuple[str, ...] = ()
    vicinity: Vicinity | None = None
    lacking: int = 0
    shapes: np.ndarray | None = None
    features: Any = None
    partly_covered: int = 0
    times: np.ndarray | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return stack_shape(self.where, self.times)

    @property
    def layers(self) -> int:
        """How many times a grid repeats."""
        return len(self.times) if self.times is not None and isinstance(self.where, Grid) else 1

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def coords(self) -> np.ndarray:
        """The flattened targets' coordinates, `(size, d)`."""
        if not isinstance(self.where, Grid):
            return self.where
        return np.tile(self.where.points(), (self.layers, 1))

    def points(self, data: Data) -> np.ndarray:
        """The flattened targets as krigers take them: centred, and with any time last."""
        if self.times is None or data.clock is None:
            return data.space.embed(self.coords())
        places, times = Targets(self.where).points(data), data.clock.numbers(self.times)
        if isinstance(self.where, Grid):
            places, times = np.tile(places, (len(times), 1)), times.repeat(len(places))
        return np.column_stack([places, times])

    def wanted(self) -> np.ndarray:
        """A flat mask, which is False under a grid's mask and at a NaN target."""
        if not isinstance(self.where, Grid):
            return ~np.isnan(self.where).any(axis=1)
        mask = self.where.mask
        return np.ones(self.size, bool) if mask is None else np.tile(mask.ravel(), self.layers)

    def read(self, described: Covariates) -> Targets:
        """The targets that can be predicted, with any function's covariates in hand."""
        found = self
        if self.vicinity is not None:
            found = replace(
                self.only(np.tile(self.vicinity.holds(Targets(self.where).coords()), self.layers)),
                vicinity=None,
            )
        if not callable(self.covariates):
            return found
        coded = found._coded(self.covariates(self.where), described)
        if isinstance(self.covariates, Layers):
            lacking = np.isnan(coded).any(axis=-1).ravel() & found.wanted()
            found = replace(found.only(~lacking), lacking=int(lacking.sum()))
        return replace(found, covariates=coded)

    def only(self, kept: np.ndarray) -> Targets:
        """The targets that a flat mask keeps."""
        if kept.all():
            return self
        if not isinstance(grid := self.where, Grid):
            return replace(self, where=np.where(kept[:, None], grid, np.nan))
        mask = (kept & self.wanted()).reshape(-1, *grid.shape).all(axis=0)
        return replace(self, where=Grid(*grid.axes, mask=mask, crs=grid.crs))

    def covariate_rows(self, described: Covariates) -> np.ndarray | None:
        """Their terms, a row a target, with zeros at targets that are not wanted."""
        if (coded := self.read(described).covariates) is None:
            return None
        rows, wanted = np.reshape(coded, (self.size, len(described))), self.wanted()  # type: ignore[arg-type]
        if missing := int((np.isnan(rows).any(axis=1) & wanted).sum()):
            raise ValueError(
                f"The covariates are missing at {counted(missing, 'target')}. Fill them in, or "
                "leave those targets out; on a grid, with Grid(x, y, mask=...)."
            )
        return np.where(wanted[:, None], described.terms(rows), 0)

    def _coded(self, given: Any, described: Covariates) -> np.ndarray:
        if isinstance(self.where, Grid):
            given = on_axes(given, self.where.axes, "target_covariates")
            if self.times is not None:
                given = at_times(given, self.times, "target_covariates")
                cells = self.where.shape
                if np.shape(given) in (
                    cells,
                    (*cells, len(described)),
                    (self.where.size, len(described)),
                ):
                    lasting = Targets(self.where)._coded(np.asanyarray(given), described)
                    return np.broadcast_to(lasting, (self.layers, *lasting.shape))
        elif is_xarray(given) and not hasattr(given, "ndim"):
            given = given.to_dataframe()[list(given.data_vars)]
        return described.coded(given, self.shape, not any(described.levels) or self.wanted())

    def windows(self, tiled: bool = False) -> Iterator[Window]:
        """Pieces of nearly one size, so that they share compiled code. `tiled` ones are larger."""
        if self.shapes is not None:
            return iter([(slice(0, self.size),)])
        points = tiled and not isinstance(self.where, Grid)
        limits = zip(self.shape, (_TILED_POINTS,) if points else _PIECE_SIDES[len(self.shape)])
        sides = (math.ceil(size / math.ceil(size / most)) if size else 1 for size, most in limits)
        return windows(self.shape, tuple(sides))

    def __getitem__(self, window: Window) -> Targets:
        given = self.covariates
        given = given[window] if isinstance(given, np.ndarray | Layers) else given
        times = None if self.times is None else self.times[window[0]]
        stacked = times is not None and isinstance(self.where, Grid)
        return replace(
            self, where=self.where[window[stacked:]], covariates=given, features=None, times=times
        )


def as_targets(
    targets: Any, data: Data, covariates: Any = None, within: Any = None, times: Any = None
) -> Targets:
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
        shapes = polygons_of(features, "the targets", data.crs)
        targets = inner_points(shapes)
    elif features is not None:
        targets = points_of(
            features, "the targets", data.crs, data.dim == 3 and features.has_z.any()
        )
    where = targets if isinstance(targets, Grid) else _points(targets, data)
    dim = len(where.axes) if isinstance(where, Grid) else where.shape[1]
    if dim != data.dim:
        single = not isinstance(where, Grid) and where.shape == (data.dim, 1)
        remedy = "For one target, pass [[x, y]]." if single else "Give the same axes for both."
        raise ValueError(
            f"The targets have {counted(dim, 'coordinate')}, but the data have {data.dim}. {remedy}"
        )
    if data.geographic and isinstance(where, Grid):
        require_latitudes(where.axes[1])
    if (covariates is None) == bool(data.covariates):
        raise ValueError(
            "Covariates are needed at the data and at the targets alike. "
            "Give both covariates and target_covariates, or neither."
        )
    vicinity = (
        None if within is None else Vicinity.of(within, distinct_rows(data.places)[0], data.space)
    )
    notes = *_on_features(features, where, data), *far_targets(data.places, data.space, where)
    times = _target_times(times, where, data)
    if times is not None:
        notes += tuple(far_times(data.points[:, -1], data.clock, times))
    found = Targets(where, covariates, notes, vicinity, 0, shapes, features, times=times)
    if times is not None and not isinstance(where, Grid):
        found = found.only(~np.isnan(times))
    warn(found.notes)
    if covariates is None or callable(covariates):
        return found
    return replace(found, covariates=found._coded(covariates, data.covariates))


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
    if given is None and data.sources:
        if table is None and not all(isinstance(source, Raster) for source in data.sources):
            return None
        given = list(data.sources)
        return (
            None if None in given else Layers(tuple(column_of(table, s) for s in given), data.crs)
        )
    if isinstance(targets, Grid) and is_xarray(given) and not data.sources:
        return given
    return Layers.of(given, table, data.crs) or given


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
