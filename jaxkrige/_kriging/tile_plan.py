"""The choice of tile sizes, from a count of operations. It never depends on a timing."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxkrige._kriging.paths import Cells
from jaxkrige._kriging.support import Block
from jaxkrige._kriging.tile_geometry import CROSSED, ROUGH, Accuracy, Tiles, probe_count
from jaxkrige._models.anisotropic import metric_of
from jaxkrige._models.base import Model, length
from jaxkrige._models.moving_average import Piecewise
from jaxkrige._models.spectral import Spectral
from jaxkrige._numerics.chebyshev import order_for_wave

# Rough costs in microseconds on one CPU core. Only their ratios matter.
_PRODUCT = 5e-5  # One multiplication and addition in a matrix product.
_ENTRY = 1e-3  # Writing and reading one entry of an array.
_TERM = 1.5e-3  # One term of a model at one lag.
_IDLE = 2.0  # For each cell of a job.
_TILE, _BATCH, _COMPILE = 500, 2000, 1.5e5  # Compiling is discounted, since it is done once.

# The interpolation error to plan for beside a cusp, over `tol`. Large tiles have more such points.
_LEAF_ERROR, _INNER_ERROR = 100, 30
_FEWEST_CELLS = 32
_MOST_NODES = 1500
_MOST_LEAF_ENTRIES = 2e6
_MOST_CAPACITIES = 4
_SAMPLED_TILES, _SAMPLED_POINTS = 32, 2000


@dataclass(frozen=True, eq=False)
class Level:
    """Tiles of one size, `counts` along each axis.

    Attributes:
        rough, crossings: How many points of each kind some of the tiles have.
        capacities: Of leaves, the numbers of rough points that code is compiled for.
        crossed: Of leaves, the room for crossed points; 0 if no point is evaluated on lines.
    """

    counts: tuple[int, ...]
    accuracy: Accuracy
    rough: np.ndarray
    crossings: np.ndarray
    capacities: tuple[int, ...] = ()
    crossed: int = 0


Route = tuple[float, list[Level]]  # A cost, and the levels from coarse to fine.


def tiles_of(cells: Cells, leaves: tuple, level: tuple, places: np.ndarray) -> Tiles:
    """The tiles at `places`, `(tiles, axes)`, given the counts of the leaves and of their level.

    Leaves are all one size, so that they share compiled code, and overlap a little to fit.
    """
    spans = np.array(leaves) // level
    shape, counts = np.array(cells.wanted.shape), np.array(leaves)
    first = leaf_starts(shape, counts, places * spans)
    last = leaf_starts(shape, counts, (places + 1) * spans - 1) + -(-shape // counts) - 1
    return Tiles(cells, first, last)


def leaf_starts(cells: np.ndarray | int, count: np.ndarray | int, places: np.ndarray) -> np.ndarray:
    return places * (cells - -(-cells // count)) // np.maximum(count - 1, 1)


def plan_levels(
    model: Model, block: Block | None, points: np.ndarray, cells: Cells, tol: float
) -> list[Level]:
    """The cheapest nest of levels, from coarse to leaves; empty if exact kriging is cheaper."""
    n, axes = len(points), cells.wanted.ndim
    terms = sum(map(_terms, model._walk()))
    entry = _TERM * terms * (1 if block is None else len(block.weights)) + _ENTRY
    exact = _exact_cost(int(cells.wanted.sum()), n, entry)
    setup = 1.5 * _PRODUCT * n**3
    if exact < setup + 4 * _COMPILE:
        return []
    share, trend = cells.wanted.mean(), cells.drift.shape[-1]

    def narrowing(parent: Level | None, level: Level) -> float:
        before = np.array([n]) if parent is None else parent.rough
        width = before + (0 if parent is None else math.prod(parent.accuracy.variance))
        columns = math.prod(level.accuracy.variance) + probe_count(axes)
        each = (entry + _ENTRY) * (before + 64) * (columns + math.prod(level.accuracy.mean))
        each += _PRODUCT * width * (columns + 2) * (width * (1 + (parent is None)) + columns)
        total = each.mean() + _ENTRY * np.mean(level.rough * (width.mean() + level.rough)) + _TILE
        batches = 1 if parent is None else math.prod(parent.counts)
        return share * (math.prod(level.counts) * total + batches * _BATCH)

    def filling(level: Level) -> float:
        sides, orders = -(-np.array(cells.wanted.shape) // level.counts), level.accuracy.variance
        room = np.array(level.capacities)[np.searchsorted(level.capacities, level.rough)] + trend

        def cell(rough: Any) -> Any:
            return rough * (entry + 8 * _ENTRY + _PRODUCT * (rough + 2 * max(orders)))

        each = sides.prod() * cell(room)
        if level.crossed:
            lines = 2 * sides.sum()
            each = lines * (cell(room) + _PRODUCT * lines * room)
            each += sides.prod() * (cell(level.crossed) + 4 * _ENTRY * (level.crossed + 16))
        if sides.prod() * (level.crossed or room.max()) > _MOST_LEAF_ENTRIES:
            return math.inf
        return share * math.prod(level.counts) * each.mean() + _COMPILE * len(level.capacities)

    # The cheapest way to reach each depth, as an inner level, from the whole system.
    routes: list[Route] = []
    options: list[Route] = [(exact - setup - 2 * _COMPILE, [])]
    lines = model._multilinear and axes == 2
    for counts in _halvings(model, cells):
        if share * math.prod(counts) * _TILE > min(cost for cost, _ in options) / 2:
            break
        inner, last = _levels(model, block, points, cells, tol, counts)
        for level in last if routes else ():
            leaves = min(_as_leaves(level, n, trend, lines), key=filling)
            cost, way = _cheapest(routes, leaves, narrowing)
            options.append((cost + filling(leaves), way))
        # The first level's tiles are the jobs, and with few of them cores stand idle at the end.
        idle = _IDLE * share * cells.wanted.size / math.prod(counts)
        routes += [_cheapest([(idle, []), *routes], level, narrowing) for level in inner]
    return min(options, key=lambda option: option[0])[1]


def _cheapest(routes: list[Route], level: Level, narrowing: Callable[..., float]) -> Route:
    onward = [(cost + narrowing(way[-1] if way else None, level), way) for cost, way in routes]
    cost, way = min(onward, key=lambda route: route[0])
    return cost, [*way, level]


def _as_leaves(level: Level, points: int, trend: int, lines: bool) -> Iterator[Level]:
    """With each choice of capacities. Points and trend terms together fill whole vectors."""

    def room(count: float) -> int:
        return min(max(8 * math.ceil((count + trend + 2) / 8), 16) - trend, points)

    ordered = np.sort(level.rough)
    for classes in range(1, _MOST_CAPACITIES + 1):
        largest = ordered[np.arange(1, classes + 1) * (len(ordered) - 1) // classes]
        leaves = replace(level, capacities=tuple(sorted(set(map(room, largest)))))
        yield leaves
        if lines:
            yield replace(leaves, crossed=room(np.sort(level.crossings)[-3]))


def _terms(part: Model) -> float:
    """What a model costs at one lag, beside the models inside it, in exponentials."""
    return (
        part.nodes.size if isinstance(part, Spectral) else 4 if isinstance(part, Piecewise) else 0.5
    )


def _exact_cost(cells: int, points: int, entry: float) -> float:
    return cells * points * (entry + 4 * _ENTRY + _PRODUCT * points / 2)


def _halvings(model: Model, cells: Cells) -> list[tuple[int, ...]]:
    """Tile counts that double one axis at a time: the longest, as the model measures length."""
    shape = np.array(cells.wanted.shape)
    # Measured over the middle tenth, since the ends of a circle of latitude can meet.
    lengths = length(
        _axis_chords(Tiles.whole(cells), 0.1)[0] @ metric_of(model, cells.sites.shape[-1]).T
    )
    counts, found, aspects = np.ones(len(shape), int), [], []
    while (shape / counts).prod() >= 2 * _FEWEST_CELLS:
        counts[np.argmax(np.where(counts < shape, lengths / counts, -1))] *= 2
        sides = (lengths / counts)[counts < shape]
        found.append(tuple(counts.tolist()))
        aspects.append(sides.max() / max(sides.min(), 1e-300))
    # Long tiles have less clearance at their ends, so only the roundest of each run are offered.
    padded = [math.inf, *aspects, math.inf]
    roundest = [c for i, c in enumerate(found) if padded[i + 1] <= min(padded[i : i + 3])]
    roundest = roundest if len(roundest) > 2 else found
    return [counts for counts in roundest if math.prod(counts) >= 4]  # To occupy the cores.


def _axis_chords(tiles: Tiles, fraction: float) -> np.ndarray:
    """Through each tile's centre, across that fraction of each axis: `(tiles, axes, d)`."""
    steps = fraction * np.eye(tiles.first.shape[1])
    ends = [[tiles.embedded(tiles.positions(list(u))) for u in sign * steps] for sign in (1, -1)]
    return np.hstack(ends[0]) - np.hstack(ends[1])


def _levels(
    model: Model, block: Block | None, points: np.ndarray, cells: Cells, tol: float, counts: tuple
) -> tuple[list[Level], list[Level]]:
    """The ways to use tiles of one size, as an inner level and as leaves.

    A lower order needs a wider margin, so it trades nodes for rough points.
    """
    places = np.random.default_rng(0).integers(counts, size=(_SAMPLED_TILES, len(counts)))
    tiles = tiles_of(cells, counts, counts, places)
    stride, sides = -(-len(points) // _SAMPLED_POINTS), tiles.last[0] - tiles.first[0] + 1
    halves = length(_axis_chords(tiles, 1)).max(axis=0) / 2
    waves = [order_for_wave(model._frequency * half, tol / 100) for half in halves]
    urgency_at = tiles.urgency(model, block, points[::stride])

    def orders(least: int, spare: int) -> tuple[int, ...]:
        """Even, since an odd order has a node in the middle, where a probe would see no error."""
        wanted = [max(least, wave + wave % 2) + spare for wave in waves]
        return tuple(1 if s == 1 else 2 if model._multilinear else p for s, p in zip(sides, wanted))

    def level(order: int, error: float, spare: int) -> Level:
        margin = _margin(order, error * tol, len(counts))
        urgency = urgency_at(margin)
        found = [stride * (urgency <= kind).sum(axis=1) for kind in (ROUGH, CROSSED)]
        accuracy = Accuracy(orders(order, 0), orders(order, spare), margin)
        return Level(counts, accuracy, *np.minimum(found, len(points)))

    lowest = max(2 * math.ceil(-math.log10(tol) / 2 - 1e-9), 2)
    offered = [lowest] if model._multilinear else [lowest, lowest + 2]
    choices = [order for order in offered if math.prod(orders(order, 0)) <= _MOST_NODES]
    # The mean's error adds up over the smooth points, of which large tiles have many.
    return [level(p, _INNER_ERROR, 4) for p in choices], [level(p, _LEAF_ERROR, 2) for p in choices]


def _margin(order: int, error: float, axes: int) -> float:
    """In radii of a cube. A cusp c half sides off a face leaves (c + √(1 + c²))^-order."""
    error = min(error, 0.03) / (20 if axes == 3 else 1)  # In 3-D, far more points are that close.
    return (1 + math.sinh(-math.log(error) / order)) / math.sqrt(axes)
