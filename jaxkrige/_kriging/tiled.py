"""Global kriging on a grid through nested tiles, checked against a tolerance as it runs."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import cycle
from typing import Any

import jax
import numpy as np

from jaxkrige._kriging.exact import Exact
from jaxkrige._kriging.paths import Advance, Cells, Moments, ignore
from jaxkrige._kriging.tile_forms import Child, Form, fill, narrow, whole_form
from jaxkrige._kriging.tile_geometry import Accuracy, Basis, Tiles, children
from jaxkrige._kriging.tile_plan import Level, capacity_for, leaf_starts, plan_levels, tiles_of
from jaxkrige._numerics.arrays import cast, pad_rows
from jaxkrige._numerics.devices import in_threads

# Leaves get half of the tolerance and inner levels share the rest. Each is halved again, since
# the error between probes can be larger than at them.
_SAFETY = 4
_REFINEMENTS = 2
_CHECKED_CELLS = 256


class Tiled(Exact):
    """Within `tol` of exact kriging on grids, and exact at scattered targets."""

    def __init__(self, *args: Any, tol: float) -> None:
        super().__init__(*args)
        self.tol = tol and max(tol, 1000 * float(np.finfo(self.dtype).eps))

    def on_grid(self, cells: Cells, advance: Advance = ignore) -> Moments:
        setting = self.model, self.block, self.sample.points, cells
        levels = plan_levels(*setting, self.tol) if self.tol else []
        for strictness in (1, 30) if levels else ():
            sweep = _Sweep(self, cells, levels, self._allowed / (_SAFETY * strictness), advance)
            if moments := sweep.run():
                self.name = "tiled"
                return moments
            advance(-sum(sweep.done))
            if sweep.failed:
                break
        self.name = "exact"
        return super().on_grid(cells, advance)

    @cached_property
    def _whole(self) -> Form:
        return jax.tree.map(np.asarray, whole_form(self.system, cast(self.block, self.dtype)))

    @cached_property
    def _allowed(self) -> np.ndarray:
        """The errors that `tol` permits in the mean and the variance.

        Where the data reach only part of the sill, or there is none, that part is the scale.
        """
        root = np.asarray(self.system.cholesky)[: len(self.sample.points)]
        variances = np.einsum("ij,ij->i", root, root)
        reached = ((variances + variances[0]) / 2 - root[:, 0] * root[0, 0]).max()
        scale = min(float(self.model.sill), float(reached))
        return self.tol * np.array([math.sqrt(max(scale, 0)), scale])


@dataclass(frozen=True, eq=False)
class _Parent:
    """A form, its basis, the rows of the data that are its rough points, and where leaves run."""

    form: Form
    basis: Basis
    rows: np.ndarray
    device: Any


class _Sweep:
    """One pass over a piece of a grid. Every tile is checked against the tile around it."""

    def __init__(
        self, path: Tiled, cells: Cells, levels: list[Level], limits: np.ndarray, advance: Any
    ) -> None:
        self.path, self.cells, self.levels, self.limits = path, cells, levels, limits
        self.advance, self.failed = advance, False
        self.done: list[int] = []
        counts, columns = levels[-1].counts, path.sample.values.shape[1]
        self.sides = [-(-size // count) for size, count in zip(cells.wanted.shape, counts)]
        self.mean = np.empty((math.prod(counts), math.prod(self.sides), columns), path.dtype)
        self.variance = np.empty(self.mean.shape[:2], path.dtype)
        self.slots, leaf_of_cell = self._slots()
        self.wanted = np.bincount(leaf_of_cell[cells.wanted], minlength=math.prod(counts))

    def run(self) -> Moments | None:
        """None if the map disagrees with the plain solver, or if a tile `failed` at every try."""
        path, cells, devices = self.path, self.cells, jax.local_devices()
        no_orders, rows = (0,) * len(self.sides), np.arange(len(path.sample.points))
        basis = Basis(Tiles.whole(cells), Accuracy(no_orders, no_orders, math.inf))
        wholes = [_Parent(path._whole, basis, rows, device) for device in devices]
        places = self._inside(0, np.zeros(len(self.sides), int))

        wanted = np.flatnonzero(cells.wanted)
        chosen = wanted[np.random.default_rng(0).integers(len(wanted), size=_CHECKED_CELLS)]
        checked = np.unravel_index(chosen, cells.wanted.shape)
        jobs: list[Callable] = [partial(path.at, cells.sites[checked], cells.drift[checked])]
        jobs += [partial(self._descend, w, 0, place) for w, place in zip(cycle(wholes), places)]
        exact, *_ = in_threads(lambda job: job(), jobs)
        if self.failed:
            return None
        mean = self.mean.reshape(self.variance.size, -1)
        moments = mean.take(self.slots, axis=0), self.variance.take(self.slots)
        errors = [np.abs(ours[checked] - theirs).max() for ours, theirs in zip(moments, exact)]
        return moments if np.all(np.array(errors) <= path._allowed) else None

    def _descend(self, parent: _Parent, depth: int, place: np.ndarray) -> None:
        tile = tiles_of(self.cells, self.levels[-1], self.levels[depth], place[None])
        for accuracy in self._attempts(parent, depth):
            child = self._children(parent, depth, tile, accuracy, leaf=False)
            form, errors = narrow(parent.form, jax.tree.map(lambda array: array[0], child))
            if np.all(errors <= self.limits / (len(self.levels) - 1)):
                break
        else:
            self.failed = True
            return
        own = _Parent(form, Basis(tile, accuracy), parent.rows[child.keep[0]], parent.device)
        places = self._inside(depth + 1, place)
        if depth + 2 == len(self.levels):
            self._fill(own, places)
        else:
            for inner in places:
                self._descend(own, depth + 1, inner)

    def _fill(self, parent: _Parent, places: np.ndarray) -> None:
        level, depth = self.levels[-1], len(self.levels) - 1
        batch = math.prod(level.counts) // math.prod(self.levels[-2].counts)
        for accuracy in self._attempts(parent, depth):
            tiles = tiles_of(self.cells, level, level, pad_rows(places, batch))
            leaves = self._children(parent, depth, tiles, accuracy, leaf=True)
            with jax.default_device(parent.device):
                found = fill(parent.form, leaves, len(places))
            mean, variance, errors = (np.asarray(array)[: len(places)] for array in found)
            numbers = np.ravel_multi_index(tuple(places.T), level.counts)
            self.mean[numbers], self.variance[numbers] = mean.swapaxes(1, 2), variance
            passed = (errors <= self.limits).all(axis=1)
            self.done.append(count := self.wanted[numbers[passed]].sum())
            self.advance(count)
            if not len(places := places[~passed]):
                return
        self.failed = True

    def _attempts(self, parent: _Parent, depth: int) -> Iterator[Accuracy]:
        """Ever finer. The last keeps every point and the parent's orders, so it loses nothing."""
        first = accuracy = self.levels[depth].accuracy
        for _ in range(1 + _REFINEMENTS):
            if self.failed:
                return
            yield accuracy
            accuracy = accuracy.raised()
        lossless = first.at_least(parent.basis.accuracy)
        yield Accuracy(lossless.variance, lossless.mean, math.inf)

    def _children(
        self, parent: _Parent, depth: int, tiles: Tiles, accuracy: Accuracy, leaf: bool
    ) -> Child:
        path, count = self.path, len(parent.rows)
        if accuracy.margin == math.inf:
            keep = np.tile(np.arange(count), (len(tiles.first), 1))
        else:
            points = path.sample.points[parent.rows]
            urgency = tiles.urgency(path.model, path.block, points, accuracy.margin)
            needed = (urgency < 0).sum(axis=1).max()
            # Room that is left over goes to the nearest of the smooth points.
            capacity = min(capacity_for(self.levels[depth].capacity, needed), count)
            keep = np.sort(np.argpartition(urgency, capacity - 1, axis=1)[:, :capacity], axis=1)
        child = children(parent.basis, Basis(tiles, accuracy), keep, leaf)
        return jax.tree.map(
            lambda a: a.astype(path.dtype, copy=False) if a.dtype.kind == "f" else a, child
        )

    def _inside(self, depth: int, place: np.ndarray) -> np.ndarray:
        """The places at `depth` that lie in a tile of the level above and hold wanted cells."""
        counts = np.array(self.levels[depth].counts)
        splits = counts // (self.levels[depth - 1].counts if depth else 1)
        spans = np.array(self.levels[-1].counts) // counts
        window = tuple(slice(p * s, (p + 1) * s) for p, s in zip(place, splits * spans))
        leaves = self.wanted.reshape(self.levels[-1].counts)[window]
        grouped = leaves.reshape(np.column_stack([splits, spans]).ravel())
        return place * splits + np.argwhere(grouped.any(axis=tuple(range(1, grouped.ndim, 2))))

    def _slots(self) -> tuple[np.ndarray, np.ndarray]:
        """For each cell, where its result is stored, and which leaf that is in."""
        counts, leaf, within = self.levels[-1].counts, np.zeros((), int), np.zeros((), int)
        for size, count, side in zip(self.cells.wanted.shape, counts, self.sides):
            starts = leaf_starts(size, count, np.arange(count))
            owner = np.searchsorted(starts, np.arange(size), side="right") - 1
            leaf = leaf[..., None] * count + owner
            within = within[..., None] * side + np.arange(size) - starts[owner]
        return leaf * math.prod(self.sides) + within, leaf
