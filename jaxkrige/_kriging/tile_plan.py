"""The choice of tile sizes, from a count of operations. It never depends on a timing."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from jaxkrige._kriging.paths import Cells
from jaxkrige._kriging.support import Block
from jaxkrige._kriging.tile_geometry import Accuracy, Tiles, probe_count
from jaxkrige._models.anisotropic import metric_of
from jaxkrige._models.base import Model, length
from jaxkrige._models.moving_average import Piecewise
from jaxkrige._models.spectral import Spectral
from jaxkrige._numerics.arrays import padded_size
from jaxkrige._numerics.chebyshev import order_for_wave

# Rough costs in microseconds on one CPU core. Only their ratios matter.
_PRODUCT = 8e-5  # One multiplication and addition in a matrix product.
_ENTRY = 2e-3  # Writing and reading one entry of an array.
_TERM = 3e-3  # One term of a model at one lag.
_LEAF, _CALL, _COMPILE = 100, 2500, 1e5  # Compiling is discounted, since it is done once.

_MARGIN = 1.7
_FEWEST_CELLS = 32
_MOST_NODES = 1500
_MOST_ENTRIES = 4e6  # In the description of one batch of leaves.
_SAMPLED_TILES, _SAMPLED_POINTS = 32, 2000


@dataclass(frozen=True)
class Level:
    """Tiles of one size: `counts` along each axis, with room for `capacity` rough points."""

    counts: tuple[int, ...]
    accuracy: Accuracy
    capacity: int
    typical: float  # Rough points, on average over the capacities in use.

    def as_inner(self) -> Level:
        """The mean's error adds up over the smooth points, of which large tiles have many."""
        mean = tuple(order + 4 * (order > 2) for order in self.accuracy.mean)
        return replace(self, accuracy=replace(self.accuracy, mean=mean))


def tiles_of(cells: Cells, leaves: Level, level: Level, places: np.ndarray) -> Tiles:
    """The tiles of `level` at `places`, `(tiles, axes)`.

    Leaves are all one size, so that they share compiled code, and overlap a little to fit.
    """
    spans = np.array(leaves.counts) // level.counts
    shape, counts = np.array(cells.wanted.shape), np.array(leaves.counts)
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
    if exact < setup + 8 * _COMPILE:
        return []
    share = cells.wanted.mean()

    def narrowing(parent: Level | None, level: Level) -> float:
        before = n if parent is None else parent.typical
        width = n if parent is None else before + math.prod(parent.accuracy.variance)
        columns = math.prod(level.accuracy.variance) + probe_count(axes)
        each = entry * before * (columns + math.prod(level.accuracy.mean))
        # A thin product still has to read the whole matrix, which costs about 20 columns.
        each += (
            _PRODUCT * width * (columns + 20) * (width + columns) + _ENTRY * level.typical * width
        )
        return share * math.prod(level.counts) * each

    def filling(parent: Level, level: Level) -> float:
        order, rough = max(level.accuracy.variance), level.typical + 1
        cell = rough * (entry + 3 * _ENTRY + _PRODUCT * (rough + 4 * order))
        sides = -(-np.array(cells.wanted.shape) // level.counts)
        each = _LEAF + sides.prod() * (cell + _PRODUCT * order**2)
        return share * (math.prod(level.counts) * each + math.prod(parent.counts) * _CALL)

    # The cheapest way to reach each depth, as an inner level, from the whole system.
    levels = [_level(model, block, points, cells, tol, c) for c in _halvings(model, cells)]
    routes: list[tuple[float, list[Level]]] = []
    options: list[tuple[float, list[Level]]] = [(exact - setup - 5 * _COMPILE, [])]
    for leaves in levels:
        if math.prod(leaves.accuracy.variance) > _MOST_NODES:
            continue  # The model waves too fast for tiles this large.
        for cost, way in routes:
            if _batch_entries(way[-1], leaves) > _MOST_ENTRIES:
                continue
            total = cost + narrowing(way[-1], leaves) + filling(way[-1], leaves)
            options.append((total, [*way, leaves]))
        level = leaves.as_inner()
        onward = [(cost + narrowing(way[-1], level), [*way, level]) for cost, way in routes]
        cost, way = min([(narrowing(None, level), [level]), *onward], key=lambda route: route[0])
        routes.append((cost + _COMPILE / 4 + share * math.prod(level.counts) * _CALL, way))
    return min(options, key=lambda option: option[0])[1]


def capacity_for(level_capacity: int, count: int) -> int:
    """Each size is compiled anew, so only a much emptier or a fuller tile gets its own."""
    capacity = level_capacity
    while capacity < count:
        capacity *= 2
    while capacity // 4 >= max(count, 16):
        capacity //= 4
    return capacity


def _terms(part: Model) -> float:
    """What a model costs at one lag, beside the models inside it, in exponentials."""
    return (
        part.nodes.size if isinstance(part, Spectral) else 5 if isinstance(part, Piecewise) else 0.5
    )


def _batch_entries(parent: Level, leaves: Level) -> float:
    nodes = math.prod(parent.accuracy.variance) * math.prod(leaves.accuracy.variance)
    each = nodes + 16 * parent.capacity + 2e4
    return each * math.prod(leaves.counts) / math.prod(parent.counts)


def _exact_cost(cells: int, points: int, entry: float) -> float:
    return cells * points * (entry + _PRODUCT * points / 2)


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


def _level(
    model: Model, block: Block | None, points: np.ndarray, cells: Cells, tol: float, counts: tuple
) -> Level:
    random = np.random.default_rng(0)
    bare = Level(counts, Accuracy((), (), _MARGIN), 0, 0)
    tiles = tiles_of(cells, bare, bare, random.integers(counts, size=(_SAMPLED_TILES, len(counts))))
    stride = -(-len(points) // _SAMPLED_POINTS)
    rough = stride * (tiles.urgency(model, block, points[::stride], _MARGIN) < 0).sum(axis=1)
    # A count's spread is about its square root, and most tiles were not sampled.
    capacity = min(padded_size(round(rough.max() + 1.5 * math.sqrt(rough.max())), 16), len(points))
    typical = float(np.mean([capacity_for(capacity, count) for count in 2 * rough + 4]))

    digits = max(math.ceil(-math.log10(tol) - 1e-9), 2)
    # In 3-D a tile's radius is longer beside its sides, so the same margin clears more.
    variance, mean = [], []
    halves = length(_axis_chords(tiles, 1)).max(axis=0) / 2
    for side, half in zip(tiles.last[0] - tiles.first[0] + 1, halves):
        wave = order_for_wave(model._frequency * half, tol / 100)
        fixed = 1 if side == 1 else 2 if model._multilinear else None
        variance.append(fixed or max(digits + (len(counts) < 3), wave))
        mean.append(fixed or max(digits + 4, wave + 2))
    accuracy = Accuracy(tuple(variance), tuple(mean), _MARGIN)
    return Level(counts, accuracy, capacity, min(typical, capacity))
