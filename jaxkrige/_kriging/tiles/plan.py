"""The plan: which sites each tile keeps rough, and where each tile lies."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxkrige._data import Space
from jaxkrige._kriging.support import Block
from jaxkrige._kriging.tiles.costs import cost_of
from jaxkrige._kriging.tiles.geometry import Cut, Level, Levels, Outline, offsets
from jaxkrige._kriging.tiles.kinks import Kinks, list_kinks
from jaxkrige._kriging.tiles.problem import Problem
from jaxkrige._kriging.tiles.rulers import Ruling, layout_of
from jaxkrige._kriging.tiles.sizing import (
    choose_levels,
    group_size,
    kinked_levels,
    with_sizes,
)
from jaxkrige._numerics import Pytree
from jaxkrige._records import static

_PAIRS_AT_ONCE = 2**16
_CHECKED_CELLS = 256


class Tiling(Pytree):
    """What all the branches of a plan share.

    Attributes:
        reach: No site is farther than this from any cell.
        waves: Whether the model oscillates.
    """

    rulers: Ruling
    space: Space
    block: Block | None
    reach: Any
    levels: Levels = static()
    waves: bool = static()

    @property
    def sides(self) -> tuple[int, ...]:
        """The sides of a top tile, in cells."""
        leaves = zip(self.rulers[-1], self.levels[0].counts)
        return tuple(ruler.cells.size // count for ruler, count in leaves)


class Branch(Pytree):
    """A tile and all that lies inside it. Arrays have leading axes for several siblings.

    Attributes:
        size: Its number among the level's sizes, from 1; 0 if none of its cells is wanted.
        rough: Its rough sites, as rows of its parent's; only the first so many count.
        smooth: For each of the parent's rough sites, whether this tile interpolates it.
        children: None for a leaf.
        kinks: Of a leaf that is mapped from them.
    """

    size: Any
    rough: Any
    smooth: Any
    children: Branch | None = None
    kinks: Kinks | None = None


class Plan(NamedTuple):
    """A `tiling`, and a branch for each top tile.

    Attributes:
        leaves: The place of each leaf along each axis, `(top tiles, their leaves, axes)`.
        cost: Of running it, in nanoseconds.
    """

    tiling: Tiling
    branches: Branch
    leaves: np.ndarray
    cost: float


def cheapest_plan(problem: Problem, known: Sequence[Levels] = (), room: float = 1) -> Plan | None:
    """The plan that seems quickest, favouring levels that are `known` to be compiled.

    None if the model waves too fast for any tile. `room` is as for `plan`.
    """
    options = choose_levels(problem, known)
    # What kinks cost depends on how they crowd, so it is known only once they are listed.
    kinked = plan(problem, kinked_levels(problem)) if problem.kinked else None
    for cost, levels in options:
        if kinked and kinked.cost < cost:
            break
        if found := plan(problem, levels, room):
            return found
    return kinked


def plan(problem: Problem, levels: Levels, room: float = 1) -> Plan | None:
    """Plan those levels. None if they have sizes, and those do not suit the sites.

    New sizes have `room` times the rough sites that they need, so that later plans fit them too.
    """
    finest = tuple(count * (levels[-1].strips or 1) for count in levels[-1].counts)
    cuts = [Cut.above(problem.axes, level.counts, finest) for level in levels]
    places = np.zeros((1, len(problem.shape)), int)
    rows, held = np.arange(len(problem.points))[None], np.array([len(problem.points)])
    chosen, tiers, kept, kinks = list(levels), [], [], None
    for depth, cut in enumerate(cuts):
        splits, level, leaves = _splits(levels, depth), levels[depth], depth == len(levels) - 1
        places = places[:, None] * splits + offsets(splits)
        wanted = _wanted(problem.mask, cut)[*np.moveaxis(places, -1, 0)]
        order, needs = _by_urgency(problem, cut, level, places, rows, held)
        called = levels[depth - 1].hosted if depth else problem.hosted  # One tile at a time.
        if not level.sizes or level.hosted:
            if leaves and not (level.strips or called):
                chosen[depth] = replace(level, group=group_size(problem, levels, needs[wanted]))
            group = chosen[depth].group
            together = np.repeat(_largest(needs * wanted, group), group, axis=1)[wanted]
            together = together * (1 if level.hosted else room)
            level = with_sizes(problem, tuple(chosen), depth, together, rows.shape[1])
        elif not needs[wanted].max(initial=0) <= level.sizes[-1] <= len(problem.points):
            return None
        size = np.where(wanted, np.searchsorted(level.sizes, needs) + 1, 0)
        size = np.repeat(_largest(size, level.group), level.group, axis=1)
        kept.append(np.array([0, *level.sizes])[size])
        held = np.minimum(kept[-1], held[:, None])
        smooth = np.empty(order.shape, bool)
        np.put_along_axis(smooth, order, np.arange(order.shape[-1]) >= held[..., None], axis=-1)
        rough = order.take(np.arange(level.sizes[-1]), axis=-1, mode="clip")
        if level.strips:  # Rows in order are quicker to gather.
            kinks = _kinks(problem, cut, level, rough := np.sort(rough), order, needs * wanted)
        chosen[depth] = level
        tiers.append((size.astype(np.int32), rough, smooth))
        if not leaves:
            rows = np.take_along_axis(rows[:, None], rough, axis=-1).reshape(size.size, -1)
            places, held = places.reshape(size.size, -1), held.ravel()

    branch = None
    for depth in reversed(range(len(levels))):
        nest = [math.prod(_splits(levels, above)) for above in range(depth + 1)]
        size, rough, smooth = (a.reshape(*nest, *a.shape[2:]) for a in tiers[depth])
        branch = Branch(size, rough, smooth, branch, kinks)
    assert branch is not None
    about = problem.space, problem.block, problem.reach, tuple(chosen), problem.waves
    way = [(level, own[own > 0]) for level, own in zip(chosen, kept)]
    tiling, cost = Tiling(layout_of(cuts, levels), *about), cost_of(problem, way, kinks)
    return Plan(tiling, branch, places.reshape(len(branch.size), -1, places.shape[-1]), cost)


def checked_cells(problem: Problem) -> tuple[np.ndarray, ...]:
    """Some wanted cells at which to compare the map with the plain solver, as indices."""
    random = np.random.default_rng(0)
    wanted = problem.size if problem.mask is None else np.flatnonzero(problem.mask)
    return np.unravel_index(random.choice(wanted, _CHECKED_CELLS), problem.shape)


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
    """Order the parent's rough sites by clearance for each tile, and count those that have none.

    Args:
        places: `(parents, children, axes)`.
        rows: The parents' rough sites, of which each has the first `held`.
    """
    order = np.empty((*places.shape[:2], rows.shape[1]), np.int32)
    order[:], needs = np.arange(rows.shape[1]), np.zeros(places.shape[:2], int)
    outlines = cut.outlines(problem.space, places)
    for count in np.unique(held[held > 0]):
        alike = np.flatnonzero(held == count)
        step = max(_PAIRS_AT_ONCE // (places.shape[1] * count), 1)
        for part in np.split(alike, range(step, len(alike), step)):
            sites = problem.points.T.take(rows[part, None, :count], axis=1)
            outline = Outline(*(array[:, part] for array in outlines))
            clearance = problem.roughness.clearance(sites, outline, level.margin)
            order[part, :, :count] = np.argsort(clearance)
            needs[part] = (clearance < 0).sum(axis=-1)
    return order, needs


def _kinks(
    problem: Problem,
    cut: Cut,
    level: Level,
    rough: np.ndarray,
    order: np.ndarray,
    needs: np.ndarray,
) -> Kinks:
    """List the kinks of a plan's one level: those of each leaf's first `needs` sites in `order`."""
    rows = np.empty(order.shape, int)
    np.put_along_axis(rows, rough, np.arange(rough.shape[-1]), axis=-1)
    rows[np.argsort(order) >= needs[..., None]] = -1
    centred = replace(cut, axes=[a - b for a, b in zip(cut.axes, problem.space.origin[::-1])])
    sites, rows = problem.points.T[::-1], rows.reshape(*level.counts, -1)
    return list_kinks(problem.model, sites, centred, level.strips, rows, problem.slack(level))
