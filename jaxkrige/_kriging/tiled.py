"""Global kriging on a grid through nested tiles, checked against a tolerance as it runs."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import cycle
from operator import itemgetter
from typing import Any

import jax
import numpy as np

from jaxkrige._kriging.exact import Exact
from jaxkrige._kriging.paths import Advance, Cells, Moments, ignore
from jaxkrige._kriging.system import prior_variance
from jaxkrige._kriging.tile_fill import Stencil, fill, fill_alike, moments
from jaxkrige._kriging.tile_forms import Form, Probes, narrow, whole_form
from jaxkrige._kriging.tile_geometry import (
    CROSSED,
    Accuracy,
    Basis,
    Tiles,
    children,
    probes_among,
    stencils,
)
from jaxkrige._kriging.tile_plan import Level, leaf_starts, plan_levels, tiles_of
from jaxkrige._numerics.arrays import cast
from jaxkrige._numerics.compiling import quick_jit
from jaxkrige._numerics.devices import in_threads

# Leaves get half of the tolerance and inner levels share the rest. Each is halved again, since
# the error between probes can be larger than at them.
_SAFETY = 4
_REFINEMENTS = 2
_CHECKED_CELLS = 256
_JOBS = 32
_BATCH_ENTRIES = 1.5e6

_prior_variance = quick_jit(prior_variance)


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
            if found := sweep.run():
                self.name = "tiled"
                return found
            advance(-sum(sweep.done))
            if sweep.failed:
                break
        self.name = "exact"
        return super().on_grid(cells, advance)

    @cached_property
    def _whole(self) -> Form:
        return whole_form(self.system, cast(self.block, self.dtype), len(self.sample.points))

    @cached_property
    def _prior(self) -> np.ndarray:
        whole = self._whole
        return np.asarray(_prior_variance(whole.model, whole.points[:1], whole.block))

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
        shape, counts = cells.wanted.shape, levels[-1].counts
        self.mean = np.empty((*shape, path.sample.values.shape[1]), path.dtype)
        self.variance = np.empty(shape, path.dtype)
        self.sides = -(-np.array(shape) // counts)
        self.probes = probes_among(self.sides)
        # Leaves overlap a little. Each writes only up to the start of the next.
        self.edges = [np.r_[leaf_starts(n, c, np.arange(c)), n] for n, c in zip(shape, counts)]
        self.wanted = cells.wanted
        for axis, edges in reversed(list(enumerate(self.edges))):
            sums = np.add.reduceat(self.wanted, edges[:-1], axis, int)
            self.wanted = np.moveaxis(np.moveaxis(sums, axis, -1) * (np.diff(edges) > 0), -1, axis)

    def run(self) -> Moments | None:
        """None if the map disagrees with the plain solver, or if a tile `failed` at every try."""
        path, cells, devices = self.path, self.cells, jax.local_devices()
        no_orders, rows = (0,) * len(self.sides), np.arange(len(path.sample.points))
        basis = Basis(Tiles.whole(cells), Accuracy(no_orders, no_orders, math.inf))
        wholes = [_Parent(path._whole, basis, rows, device) for device in devices]
        places = self._inside(0, np.zeros(len(self.sides), int))
        shares = np.array_split(places, min(len(places), max(_JOBS, len(devices))))

        wanted = np.flatnonzero(cells.wanted)
        chosen = wanted[np.random.default_rng(0).integers(len(wanted), size=_CHECKED_CELLS)]
        checked = np.unravel_index(chosen, cells.wanted.shape)
        jobs: list[Callable] = [partial(path.at, cells.sites[checked], cells.drift[checked])]
        jobs += [partial(self._descend, w, 0, share) for w, share in zip(cycle(wholes), shares)]
        exact, *_ = in_threads(lambda job: job(), jobs)
        if self.failed:
            return None
        found = self.mean, self.variance
        errors = _errors((self.mean[checked], self.variance[checked]), exact)
        return found if np.all(errors <= path._allowed) else None

    def _descend(self, parent: _Parent, depth: int, places: np.ndarray) -> None:
        """Do the tiles at `places`, each at the first accuracy that it passes."""
        for accuracy in self._attempts(parent, depth):
            sites = math.prod(accuracy.variance) + math.prod(accuracy.mean)
            batches = math.ceil(len(places) * sites * len(parent.form.quadratic) / _BATCH_ENTRIES)
            passed = [
                outcome
                for batch in np.array_split(places, min(batches, len(places)))
                for outcome in self._visit(parent, depth, batch, accuracy)
            ]
            if not len(places := places[~np.array(passed)]):
                return
        self.failed = True

    def _visit(
        self, parent: _Parent, depth: int, places: np.ndarray, accuracy: Accuracy
    ) -> list[bool]:
        """Whether each tile of one batch passed. Those that did are then complete."""
        path, level, leaf = self.path, self.levels[depth], depth == len(self.levels) - 1
        tiles = tiles_of(self.cells, self.levels[-1].counts, level.counts, places)
        if accuracy.margin == math.inf:
            urgency = np.full((len(places), len(parent.rows)), CROSSED)
        else:
            points = path.sample.points[parent.rows]
            urgency = tiles.urgency(path.model, path.block, points)(accuracy.margin)
        own, keeps = Basis(tiles, accuracy), [self._keep(depth, row) for row in urgency]
        inside, cells = jax.tree.map(
            lambda array: array.astype(path.dtype, copy=False),
            (children(parent.basis, own), stencils(own, leaf, leaf and level.crossed > 0)),
        )
        forms, probes = zip(*narrow(parent.form, inside, keeps))
        pairs = [(form, jax.tree.map(itemgetter(i), cells)) for i, form in enumerate(forms)]
        if leaf:
            with jax.default_device(parent.device):
                found = self._fill(pairs, (urgency == CROSSED).sum(axis=1), accuracy)
            return list(map(self._store, places, found, probes))

        errors = [_errors(moments(*pair, at.exact), at[1:]) for pair, at in zip(pairs, probes)]
        passed = np.all(errors <= self.limits / (len(self.levels) - 1), axis=1)
        for i in np.flatnonzero(passed):
            basis = Basis(Tiles(self.cells, tiles.first[[i]], tiles.last[[i]]), accuracy)
            inner = _Parent(forms[i], basis, parent.rows[keeps[i]], parent.device)
            self._descend(inner, depth + 1, self._inside(depth + 1, places[i]))
        return passed.tolist()

    def _keep(self, depth: int, urgency: np.ndarray) -> np.ndarray:
        """The points to keep rough, the most urgent last. Spare room goes to the nearest others."""
        needed, capacities = int((urgency < 0).sum()), self.levels[-1].capacities
        if depth < len(self.levels) - 1:
            count = max(needed, capacities[-1])
        else:
            count = next((size for size in capacities if size >= needed), needed)
        return np.argsort(urgency, kind="stable")[:count][::-1]

    def _fill(
        self, leaves: list[tuple[Form, Stencil]], crossings: np.ndarray, accuracy: Accuracy
    ) -> list[Moments]:
        """The planned shapes are compiled. Others are too rare to repay that, and run in NumPy."""
        level, found = self.levels[-1], {}
        alike = defaultdict(list)
        for i, (form, at) in enumerate(leaves):
            count, crossed = len(form.points), max(level.crossed, int(crossings[i]))
            leaves[i] = form, at._replace(lined=max(count - crossed, 0) if level.crossed else 0)
            fits = count in level.capacities and level.crossed in (0, crossed)
            if fits and accuracy == level.accuracy:
                alike[count].append(i)
            else:
                found[i] = fill(*leaves[i])
        for group in alike.values():
            found.update(zip(group, fill_alike([leaves[i] for i in group])))
        return [found[i] for i in range(len(leaves))]

    def _store(self, place: np.ndarray, found: Moments, probes: Probes) -> bool:
        """Write a leaf to the map, if it passes."""
        mean, explained = found
        errors = _errors((mean[self.probes], explained[self.probes]), probes[1:])
        if not np.all(errors <= self.limits):
            return False
        window = tuple(slice(edges[i], edges[i + 1]) for edges, i in zip(self.edges, place))
        owned = tuple(slice(part.stop - part.start) for part in window)
        self.mean[window] = mean.reshape(*self.sides, -1)[owned]
        variance = self.path._prior - explained.reshape(self.sides)[owned]
        np.maximum(variance, 0, out=self.variance[window])
        self.done.append(count := self.wanted[tuple(place)])
        self.advance(count)
        return True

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

    def _inside(self, depth: int, place: np.ndarray) -> np.ndarray:
        """The places at `depth` that lie in a tile of the level above and hold wanted cells."""
        counts = np.array(self.levels[depth].counts)
        splits = counts // (self.levels[depth - 1].counts if depth else 1)
        spans = np.array(self.levels[-1].counts) // counts
        window = tuple(slice(p * s, (p + 1) * s) for p, s in zip(place, splits * spans))
        grouped = self.wanted[window].reshape(np.column_stack([splits, spans]).ravel())
        return place * splits + np.argwhere(grouped.any(axis=tuple(range(1, grouped.ndim, 2))))


def _errors(found: tuple, expected: tuple) -> np.ndarray:
    """The largest in the mean and in the variance."""
    return np.array([np.abs(ours - theirs).max() for ours, theirs in zip(found, expected)])
