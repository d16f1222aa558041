"""The kinds of target: points, polygons, a grid, and a grid at several times.

Each answers for its own shape, coordinates and pieces, so that others need not ask which it is.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np

from jaxkrige._data.covariates import Covariates
from jaxkrige._data.coverage import Vicinity
from jaxkrige._data.images import Layers
from jaxkrige._data.lattice import find_grid
from jaxkrige._data.measurements import Data
from jaxkrige._data.stacks import at_times
from jaxkrige._input.alignment import is_xarray, on_axes
from jaxkrige._input.dates import as_times, in_zone, time_labels
from jaxkrige._input.grid import Grid, Window, even_step, windows
from jaxkrige._messages import counted
from jaxkrige._records import Record

# The most cells along each axis of one piece, by the number of axes: about a million in all.
_PIECE_SIDES = {1: (2**18,), 2: (1024, 1024), 3: (100, 100, 100)}
_TILED_POINTS = 2**20  # In a piece. The closer together they are, the less each costs.
_PROBES = 40  # Along each axis.

# Targets on a grid, and the function that puts an array of results in their shape.
Gridded = tuple["GridTargets", Callable[[np.ndarray], np.ndarray]]


class Targets(Record):
    """Points `where`, `(m, d)`, with covariates in the shape of the results plus an axis.

    Classes are coded. The covariates may instead be a function of `where`, so that they are never
    whole.

    Attributes:
        times: One for each target, if the data are a record.
        vicinity: Outside it, nothing is predicted.
        lacking: How many targets `read` left out because a layer has no data there.
        partly_covered: How many have a layer's data in only a part.
        shapes: The polygons, if their means are wanted.
        features: The GeoDataFrame or the GeoSeries that was given, if any.
        zone: In which the `times`, which are then in UTC, are written.
        clock: The data's, by which a stack of covariates is matched to the `times`.
    """

    where: Any
    covariates: np.ndarray | Callable[[Any], Any] | None = None
    times: Any = None
    notes: tuple[str, ...] = ()
    vicinity: Vicinity | None = None
    lacking: int = 0
    partly_covered: int = 0
    shapes: Any = None
    features: Any = None
    zone: Any = None
    clock: Any = None

    noun: ClassVar[str] = "point"

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the results."""
        return (len(self.where),)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def dims(self) -> tuple[str, ...]:
        """The names of the results' axes."""
        return ("point",)

    @property
    def axes(self) -> dict[str, np.ndarray]:
        """The coordinates in space, by name: each point's, or a grid's axes."""
        return _named(self.where.T)

    def labels(self) -> dict[str, np.ndarray]:
        """The `axes`, and any times as "time"."""
        return self.axes if self.times is None else self.axes | {"time": self.times}

    @property
    def zoned_times(self) -> Any:
        """The `times` with their `zone`, as `targets_at` and the writers take them."""
        return in_zone(self.times, self.zone)

    def time_labels(self) -> list[str]:
        return time_labels(self.times, self.zone)

    def in_words(self) -> str:
        """How many there are, such as "280 × 391 cells at 12 times"."""
        lengths = dict(zip(self.dims, self.shape))
        when = f" at {counted(lengths.pop('time'), 'time')}" if "time" in lengths else ""
        if len(lengths) == 1:
            return counted(self.shape[-1], self.noun) + when
        return " × ".join(f"{length:,}" for length in reversed(lengths.values())) + f" cells{when}"

    def chance_of(self, limit: str) -> str:
        """What the chance of exceeding a limit is called."""
        return f"chance of exceeding {limit}"

    def columns(self) -> dict[str, np.ndarray]:
        """The `labels`, with a value for each of the flattened targets."""
        return self.labels()

    def coords(self) -> np.ndarray:
        """The flattened targets' coordinates, `(size, d)`."""
        return self.where

    def probes(self) -> np.ndarray:
        """The coordinates of a few targets, spread through them all."""
        return self.where[:: self.size // _PROBES**2 + 1]

    def even_axes(self) -> tuple[np.ndarray, ...] | None:
        """The axes of an evenly spaced grid; None for any other targets."""
        return None

    def gridded(self) -> Gridded | None:
        """The targets as the cells of a grid, if they form one. Cells with no target hold NaN."""
        rows = self.wanted() & (True if self.times is None else ~np.isnan(self.times))
        if self.shapes is not None or (found := find_grid(self.where[rows])) is None:
            return None
        cells, index = GridTargets(found[0]), found[1]
        if self.times is not None:
            cells = StackTargets(cells.where, times=self.dates(), zone=self.zone)
            index = np.searchsorted(cells.times, self.times[rows]), *index
        if np.bincount(np.ravel_multi_index(index, cells.shape)).max() > 1:
            return None

        def spread(band: np.ndarray) -> np.ndarray:
            filled = np.full(cells.shape + band.shape[1:], np.nan)
            filled[index] = band[rows]
            return filled

        return cells, spread

    def points(self, data: Data) -> np.ndarray:
        """The flattened targets as krigers take them: centred, and with any time last."""
        places = data.space.embed(self.coords())
        if data.clock is None:
            return places
        return np.column_stack([places, data.clock.numbers(self.times)])

    def wanted(self) -> np.ndarray:
        """A flat mask, which is False under a grid's mask and at a NaN target."""
        return ~np.isnan(self.where).any(axis=1)

    def only(self, kept: np.ndarray) -> Self:
        """The same targets, of which only those that a flat mask keeps are wanted."""
        if kept.all():
            return self
        return replace(self, where=np.where(kept[:, None], self.where, np.nan))

    def read(self, described: Covariates) -> Self:
        """The targets that can be predicted, with any function's covariates in hand."""
        near = self
        if self.vicinity is not None:
            near = replace(self.only(self._inside(self.vicinity)), vicinity=None)
        if not callable(self.covariates):
            return near
        coded = near.coded(self.covariates(self.where), described)
        if isinstance(self.covariates, Layers):
            lacking = np.isnan(coded).any(axis=-1).ravel() & near.wanted()
            near = replace(near.only(~lacking), lacking=int(lacking.sum()))
        return replace(near, covariates=coded)

    def coded(self, given: Any, described: Covariates) -> np.ndarray:
        """The covariates that were `given` for these targets, in their shape plus an axis."""
        given = self._aligned(given)
        return described.coded(given, self.shape, not any(described.levels) or self.wanted())

    def covariate_rows(self, described: Covariates) -> np.ndarray | None:
        """The covariates' terms, a row a target, with zeros at targets that are not wanted."""
        if (coded := self.read(described).covariates) is None:
            return None
        rows, wanted = np.reshape(coded, (self.size, len(described))), self.wanted()  # type: ignore[arg-type]
        if missing := int((np.isnan(rows).any(axis=1) & wanted).sum()):
            raise ValueError(
                f"The covariates are missing at {counted(missing, 'target')}. Fill them in, or "
                "leave those targets out; on a grid, with Grid(x, y, mask=...)."
            )
        return np.where(wanted[:, None], described.terms(rows), 0)

    def windows(self, tiled: bool = False) -> Iterator[Window]:
        """Pieces of nearly one size, so that they share compiled code. `tiled` ones are larger."""
        limits = zip(self.shape, self._piece_sides(tiled))
        sides = (math.ceil(size / math.ceil(size / most)) if size else 1 for size, most in limits)
        return windows(self.shape, tuple(sides))

    def __getitem__(self, window: Window) -> Self:
        given = self.covariates
        given = given[window] if isinstance(given, np.ndarray | Layers) else given
        times = None if self.times is None else self.times[window[0]]
        cut = {"where": self._cut(window), "covariates": given, "times": times}
        return replace(self, **cut, features=None, lacking=0)

    def dates(self) -> np.ndarray:
        """The distinct times."""
        return np.unique(self.times[~np.isnan(self.times)])

    def at_date(self, number: int) -> tuple[Any, Targets]:
        """The index into the results of one of the `dates`, and the targets that it leaves."""
        rows = self.times == self.dates()[number]
        shapes = None if self.shapes is None else self.shapes[rows]
        return rows, targets_at(self.where[rows], shapes=shapes)

    def in_space(self) -> tuple[Targets, Any]:
        """The places that a field is drawn at, and which flattened targets they then fill."""
        return Targets(self.where[self.wanted()]), self.wanted()

    def _inside(self, vicinity: Vicinity) -> np.ndarray:
        return vicinity.holds(self.coords())

    def _aligned(self, given: Any) -> Any:
        is_dataset = is_xarray(given) and not hasattr(given, "ndim")
        return given.to_dataframe()[list(given.data_vars)] if is_dataset else given

    def _piece_sides(self, tiled: bool) -> tuple[int, ...]:
        return (_TILED_POINTS,) if tiled else _PIECE_SIDES[1]

    def _cut(self, window: Window) -> Any:
        return self.where[window]


class PolygonTargets(Targets):
    """Polygons `shapes`, whose means are wanted. `where` is a point inside each."""

    noun = "polygon"

    def chance_of(self, limit: str) -> str:
        return f"chance that the polygon's mean exceeds {limit}"

    def read(self, described: Covariates) -> Self:
        return self  # Their covariates are read at their nodes.

    def _piece_sides(self, tiled: bool) -> tuple[int, ...]:
        return self.shape  # They are cut into batches by their nodes.


class GridTargets(Targets):
    """The cells of a `Grid`."""

    noun = "cell"

    @property
    def shape(self) -> tuple[int, ...]:
        return self.where.shape

    @property
    def dims(self) -> tuple[str, ...]:
        return tuple(self.axes)[::-1]

    @property
    def axes(self) -> dict[str, np.ndarray]:
        return _named(self.where.axes)

    def columns(self) -> dict[str, np.ndarray]:
        mesh = np.meshgrid(*reversed(self.labels().values()), indexing="ij")
        return {name: along.ravel() for name, along in zip(self.labels(), reversed(mesh))}

    def coords(self) -> np.ndarray:
        return self.where.points()

    def probes(self) -> np.ndarray:
        window = tuple(slice(None, None, size // _PROBES + 1) for size in self.where.shape)
        return Targets(self.where[window].points()).probes()

    def even_axes(self) -> tuple[np.ndarray, ...] | None:
        axes = self.where.axes
        return axes if all(len(axis) == 1 or even_step(axis) for axis in axes) else None

    def gridded(self) -> Gridded:
        return self, np.asarray

    def wanted(self) -> np.ndarray:
        mask = self.where.mask
        return np.ones(self.size, bool) if mask is None else np.resize(mask, self.size)

    def only(self, kept: np.ndarray) -> Self:
        if kept.all():
            return self
        mask = (kept & self.wanted()).reshape(self.shape)
        return replace(self, where=Grid(*self.where.axes, mask=mask, crs=self.where.crs))

    def _inside(self, vicinity: Vicinity) -> np.ndarray:
        return np.resize(vicinity.holds(self.where.points()), self.size)

    def _aligned(self, given: Any) -> Any:
        return on_axes(given, self.where.axes, "target_covariates")

    def _piece_sides(self, tiled: bool) -> tuple[int, ...]:
        return _PIECE_SIDES[len(self.shape)]


class StackTargets(GridTargets):
    """The cells of a `Grid` at each of the `times`, which run along a first axis.

    Attributes:
        kept: In the results' shape, if some cells are wanted at only some of the times.
    """

    kept: np.ndarray | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.times), *self.where.shape

    @property
    def dims(self) -> tuple[str, ...]:
        return "time", *super().dims

    def coords(self) -> np.ndarray:
        return np.tile(self.where.points(), (len(self.times), 1))

    def points(self, data: Data) -> np.ndarray:
        assert data.clock is not None
        places, times = data.space.embed(self.where.points()), data.clock.numbers(self.times)
        return np.column_stack([np.tile(places, (len(times), 1)), times.repeat(len(places))])

    def wanted(self) -> np.ndarray:
        return super().wanted() if self.kept is None else super().wanted() & self.kept.ravel()

    def only(self, kept: np.ndarray) -> Self:
        return (
            self if kept.all() else replace(self, kept=(kept & self.wanted()).reshape(self.shape))
        )

    def __getitem__(self, window: Window) -> Self:
        piece = super().__getitem__(window)
        return piece if self.kept is None else replace(piece, kept=self.kept[window])

    def coded(self, given: Any, described: Covariates) -> np.ndarray:
        given, cells = self._aligned(given), self.where.shape
        given = at_times(given, self.times, self.clock, "target_covariates")
        if np.shape(given) in (cells, (*cells, len(described)), (self.where.size, len(described))):
            ever: Any = self.wanted().reshape(len(self.times), self.where.size).any(axis=0)
            lasting = GridTargets(self.where).only(ever).coded(np.asanyarray(given), described)
            return np.broadcast_to(lasting, (len(self.times), *lasting.shape))
        return described.coded(given, self.shape, not any(described.levels) or self.wanted())

    def dates(self) -> np.ndarray:
        return self.times

    def at_date(self, number: int) -> tuple[Any, Targets]:
        return number, GridTargets(self.where)

    def in_space(self) -> tuple[Targets, Any]:
        # Every term of a field must draw the same cells, so the grid goes whole.
        return GridTargets(Grid(*self.where.axes)), slice(None)

    def _cut(self, window: Window) -> Any:
        return self.where[window[1:]]


def targets_at(where: Any, times: Any = None, shapes: Any = None) -> Targets:
    """The kind of target for a `Grid`, or for points `(m, d)` that may stand for `shapes`."""
    times, zone = as_times(times, "times") if hasattr(times, "isna") else (times, None)
    if isinstance(where, Grid):
        return GridTargets(where) if times is None else StackTargets(where, times=times, zone=zone)
    points = np.asarray(where, float)
    kind = Targets if shapes is None else PolygonTargets
    return kind(
        points[:, None] if points.ndim == 1 else points, times=times, shapes=shapes, zone=zone
    )


def _named(coordinates: Any) -> dict[str, np.ndarray]:
    names = "xyz" if len(coordinates) <= 3 else [f"x{k}" for k in range(len(coordinates))]
    return dict(zip(names, coordinates))
