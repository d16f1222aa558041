"""The plan: which sites each tile keeps rough, and each tile's polynomials along each axis."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxkrige._data import Space
from jaxkrige._kriging.support import Block
from jaxkrige._kriging.tiles.geometry import Cut, Level, offsets, spots_of
from jaxkrige._kriging.tiles.sizing import Levels, Problem, group_size, with_sizes
from jaxkrige._numerics import Pytree, chebyshev
from jaxkrige._records import static

_PAIRS_AT_ONCE = 2**16
_CHECKED_CELLS = 256


class Rulers(Pytree):
    """A level's tiles along one axis. Each array has a row for each of them.

    Attributes:
        spots: The coordinates of the tile's `Spots`.
        inherited: The parent's p polynomials at its q nodes, `(q, p)`; None at the top.
        mean_basis: Its own polynomials for the mean, at its cells.
        basis, cells: Of leaves, the same for the variance, and the cells' coordinates.
    """

    spots: Any
    inherited: Any
    mean_basis: Any
    basis: Any = None
    cells: Any = None


class Tiling(Pytree):
    """What all the branches of a plan share.

    Attributes:
        rulers: For each level, one for each axis.
        reach: No site is farther than this from any cell.
        waves: Whether the model oscillates.
    """

    rulers: tuple[tuple[Rulers, ...], ...]
    space: Space
    block: Block | None
    reach: Any
    levels: Levels = static()
    waves: bool = static()

    @property
    def sides(self) -> tuple[int, ...]:
        """Of a branch, in cells."""
        return tuple(ruler.mean_basis.shape[-1] for ruler in self.rulers[0])

    def splits(self, depth: int) -> tuple[int, ...]:
        """How many tiles of that level lie along each axis of one tile of the level above."""
        return _splits(self.levels, depth)


class Branch(Pytree):
    """A tile and all that lies inside it. Arrays have leading axes for several siblings.

    Attributes:
        place: Along each axis, among the tiles of its level.
        size: Its number among the level's sizes, from 1; 0 if none of its cells is wanted.
        rough: Its rough sites, as rows of its parent's; only the first so many count.
        smooth: For each of the parent's rough sites, whether this tile interpolates it.
        children: None for a leaf.
    """

    place: Any
    size: Any
    rough: Any
    smooth: Any
    children: Branch | None = None


def plan(problem: Problem, levels: Levels, room: float = 1) -> tuple[Tiling, Branch] | None:
    """With a branch for each top tile. None if `levels` have sizes, and they are too small.

    New sizes have `room` times the rough sites that they need, so that later plans fit them too.
    """
    cuts = [Cut.above(problem.axes, level.counts, levels[-1].counts) for level in levels]
    places = np.zeros((1, len(problem.axes)), int)
    rows, held = np.arange(len(problem.points))[None], np.array([len(problem.points)])
    chosen, tiers = list(levels), []
    for depth, cut in enumerate(cuts):
        splits, level = _splits(levels, depth), levels[depth]
        places = places[:, None] * splits + offsets(splits)
        wanted = _wanted(problem.mask, cut)[*np.moveaxis(places, -1, 0)]
        order, needs = _by_urgency(problem, cut, level, places, rows, held)
        if not level.sizes:
            if depth == len(levels) - 1:
                chosen[depth] = replace(level, group=group_size(problem, levels, needs[wanted]))
            group = chosen[depth].group
            together = np.repeat(_largest(needs * wanted, group), group, axis=1)[wanted]
            level = with_sizes(problem, tuple(chosen), depth, room * together, rows.shape[1])
        elif needs[wanted].max(initial=0) > level.sizes[-1]:
            return None
        size = np.where(wanted, np.searchsorted(level.sizes, needs) + 1, 0)
        size = np.repeat(_largest(size, level.group), level.group, axis=1)
        held = np.minimum(np.array([0, *level.sizes])[size], held[:, None])
        smooth = np.empty(order.shape, bool)
        np.put_along_axis(smooth, order, np.arange(order.shape[-1]) >= held[..., None], axis=-1)
        rough = order[..., : level.sizes[-1]]
        chosen[depth] = level
        tiers.append((places.astype(np.int32), size.astype(np.int32), rough, smooth))
        if depth < len(levels) - 1:
            rows = np.take_along_axis(rows[:, None], rough, axis=-1).reshape(size.size, -1)
            places, held = places.reshape(size.size, -1), held.ravel()

    branch = None
    for depth in reversed(range(len(levels))):
        nest = [math.prod(_splits(levels, above)) for above in range(depth + 1)]
        place, size, rough, smooth = (a.reshape(*nest, *a.shape[2:]) for a in tiers[depth])
        branch = Branch(place, size, rough, smooth, branch)
    assert branch is not None
    rulers = tuple(tuple(_rulers(cuts, levels, depth)) for depth in range(len(levels)))
    about = problem.space, problem.block, problem.reach, tuple(chosen), problem.waves
    return Tiling(rulers, *about), branch


def _splits(levels: Levels, depth: int) -> tuple[int, ...]:
    counts = levels[depth].counts
    return tuple(a // b for a, b in zip(counts, levels[depth - 1].counts)) if depth else counts


def _largest(array: np.ndarray, group: int) -> np.ndarray:
    return array.reshape(len(array), -1, group).max(axis=-1)


def _wanted(mask: np.ndarray | None, cut: Cut) -> np.ndarray:
    """Whether each tile of a cut holds a wanted cell."""
    starts = [np.arange(0, len(axis), side) for axis, side in zip(cut.axes, cut.sides)]
    found = np.zeros(cut.counts, bool)
    if mask is not None:
        for axis, firsts in reversed(list(enumerate(starts))):
            mask = np.logical_or.reduceat(mask, firsts, axis)
    found[tuple(slice(len(firsts)) for firsts in starts)] = True if mask is None else mask
    return found


def _by_urgency(
    problem: Problem, cut: Cut, level: Level, places: np.ndarray, rows: np.ndarray, held: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each tile, its parent's rough sites in order of clearance, and how many have none.

    Args:
        places: `(parents, children, axes)`.
        rows: The parents' rough sites, of which each has the first `held`.
    """
    order = np.empty((*places.shape[:2], rows.shape[1]), np.int32)
    order[:], needs = np.arange(rows.shape[1]), np.zeros(places.shape[:2], int)
    centres, hulls = cut.outlines(problem.space, places)
    for count in np.unique(held[held > 0]):
        alike = np.flatnonzero(held == count)
        step = max(_PAIRS_AT_ONCE // (places.shape[1] * count), 1)
        for part in np.split(alike, range(step, len(alike), step)):
            lag = centres[:, part] - problem.points.T.take(rows[part, None, :count], axis=1)
            clearance = problem.roughness.clearance(lag, hulls[:, part], level.margin)
            order[part, :, :count] = np.argsort(clearance)
            needs[part] = (clearance < 0).sum(axis=-1)
    return order, needs


def _rulers(cuts: Sequence[Cut], levels: Levels, depth: int) -> Iterator[Rulers]:
    cut, level = cuts[depth], levels[depth]
    spots = spots_of(level.orders, level.mean_orders)
    for axis, count in enumerate(cut.counts):
        positions, cells, inherited = cut.positions(axis, spots.unit[axis]), cut.cells(axis), None
        if depth:
            above, order = cuts[depth - 1], levels[depth - 1].orders[axis]
            nodes = cut.positions(axis, chebyshev.nodes(level.orders[axis]))
            inherited = above.basis(axis, nodes.reshape(above.counts[axis], -1), order)
            inherited = inherited.swapaxes(1, 2).reshape(count, -1, order)
        ruler = Rulers(positions, inherited, cut.basis(axis, cells, level.mean_orders[axis]))
        if depth == len(levels) - 1:
            ruler = ruler._replace(basis=cut.basis(axis, cells, level.orders[axis]), cells=cells)
        yield ruler


def checked_cells(problem: Problem) -> tuple[np.ndarray, ...]:
    """Some wanted cells at which to compare the map with the plain solver, as indices."""
    random = np.random.default_rng(0)
    wanted = math.prod(problem.shape) if problem.mask is None else np.flatnonzero(problem.mask)
    return np.unravel_index(random.choice(wanted, _CHECKED_CELLS), problem.shape)
