"""Global kriging on a grid through nested tiles, checked against a tolerance as it runs."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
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
            done: list[float] = []
            limits = self._allowed / (_SAFETY * strictness)
            sweep = _Sweep(self, cells, levels, limits, lambda n, d=done: (d.append(n), advance(n)))
            moments = sweep.run()
            if moments is not None and self._agrees(cells, moments):
                self.name = "tiled"
                return moments
            advance(-sum(done))
            if moments is None:
                break
        return super().on_grid(cells, advance)

    @cached_property
    def _whole(self) -> Form:
        return whole_form(self.system, cast(self.block, self.dtype))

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

    def _agrees(self, cells: Cells, moments: Moments) -> bool:
        """A last check against the plain solver, at cells that no probe chose."""
        wanted = np.flatnonzero(cells.wanted)
        chosen = wanted[np.random.default_rng(0).integers(len(wanted), size=_CHECKED_CELLS)]
        where = np.unravel_index(chosen, cells.wanted.shape)
        exact = self.at(cells.sites[where], cells.drift[where])
        errors = [np.abs(ours[where] - theirs).max() for ours, theirs in zip(moments, exact)]
        return bool(np.all(np.array(errors) <= self._allowed))


@dataclass(frozen=True, eq=False)
class _Parent:
    """A form, its basis, and the rows of the data that are its rough points."""

    form: Form
    basis: Basis
    rows: np.ndarray


class _Sweep:
    """One pass over a piece of a grid. Every tile is checked against the tile around it."""

    def __init__(
        self, path: Tiled, cells: Cells, levels: list[Level], limits: np.ndarray, advance: Any
    ) -> None:
        self.path, self.cells, self.levels, self.limits = path, cells, levels, limits
        self.advance, self.failed = advance, False
        counts, columns = levels[-1].counts, path.sample.values.shape[1]
        self.sides = [-(-size // count) for size, count in zip(cells.wanted.shape, counts)]
        self.mean = np.empty((math.prod(counts), math.prod(self.sides), columns), path.dtype)
        self.variance = np.empty(self.mean.shape[:2], path.dtype)
        self.slots, leaf_of_cell = self._slots()
        self.wanted = np.bincount(leaf_of_cell[cells.wanted], minlength=math.prod(counts))

    def run(self) -> Moments | None:
        """None if rounding alone exceeds the limits."""
        rows, devices = np.arange(len(self.path.sample.points)), jax.local_devices()
        no_orders = (0,) * len(self.sides)
        basis = Basis(Tiles.whole(self.cells), Accuracy(no_orders, no_orders, math.inf))
        wholes = [_Parent(jax.device_put(self.path._whole, d), basis, rows) for d in devices]
        places = self._inside(0, np.zeros(len(self.sides), int))
        jobs = [(wholes[i % len(wholes)], 0, place) for i, place in enumerate(places)]
        in_threads(lambda job: self._descend(*job), jobs)
        if self.failed:
            return None
        mean = self.mean.reshape(self.variance.size, -1)
        return mean.take(self.slots, axis=0), self.variance.take(self.slots)

    def _descend(self, parent: _Parent, depth: int, place: np.ndarray) -> None:
        tile = tiles_of(self.cells, self.levels[-1], self.levels[depth], place[None])
        for accuracy in self._attempts(parent, depth):
            child = self._children(parent, depth, tile, accuracy, leaf=False)
            form, errors = narrow(parent.form, jax.tree.map(lambda array: array[0], child))
            if np.all(np.asarray(errors) <= self.limits / (len(self.levels) - 1)):
                break
        else:
            self.failed = True
            return
        own = _Parent(form, Basis(tile, accuracy), parent.rows[child.keep[0]])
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
            found = fill(parent.form, leaves, len(places))
            mean, variance, errors = (np.asarray(array)[: len(places)] for array in found)
            numbers = np.ravel_multi_index(tuple(places.T), level.counts)
            self.mean[numbers], self.variance[numbers] = mean.swapaxes(1, 2), variance
            passed = (errors <= self.limits).all(axis=1)
            self.advance(self.wanted[numbers[passed]].sum())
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
