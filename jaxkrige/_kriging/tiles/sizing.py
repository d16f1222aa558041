"""The choice of tile sizes, from a count of operations. It never depends on a timing."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import jax
import numpy as np

from jaxkrige._data import Space
from jaxkrige._kriging.support import Block
from jaxkrige._kriging.tiles.geometry import Cut, Level, spots_of
from jaxkrige._kriging.tiles.radial import is_costly
from jaxkrige._kriging.tiles.roughness import Roughness
from jaxkrige._models import Model, Nugget, Piecewise, Spectral, is_compact, metric_of
from jaxkrige._numerics import norm, order_for_wave
from jaxkrige._records import Record

# Rough costs in nanoseconds on one CPU core. Only their ratios matter.
_PRODUCT = 0.07  # One multiplication and addition in a matrix product.
_PASS = 1.0  # Writing and reading one entry of an array.
_PAIR = 100.0  # Of a site and a tile, in the plan.
_TERM = 3.0  # One exponential, or one value from a table.
_LEAF, _INNER, _BRANCH = 1e4, 1e5, 1e6  # For each tile of that kind, whatever it holds.
_COMPILE = 4e8  # Of one level's code for one number of rough sites.
_REUSE = 6  # Runs over which compiling is reckoned to pay.

# The interpolation error to plan for beside a cusp, over `tol`. Large tiles have more such sites.
_LEAF_ERROR, _INNER_ERROR = 35, 60
_FEWEST_CELLS = 32
_MOST_NODES = 1500
_MOST_ENTRIES = 6e6  # In one temporary array.
_GROUP_ENTRIES = {"cpu": 2**15}  # Other devices want all the work that they can get at once.
_SAMPLED_TILES, _SAMPLED_SITES = 16, 1000

Levels = tuple[Level, ...]
Sampled = tuple[Level, np.ndarray]  # With the number of rough sites of some of its tiles.
Route = tuple[float, list[Sampled]]  # A cost, and the levels from coarse to fine.


class Problem(Record):
    """What a plan depends on.

    Attributes:
        points: The sites, `(n, d)`, in `space`.
        axes: The grid's, ordered z, y, x, in the user's coordinates.
        mask: True for the cells that are wanted; None for all.
    """

    model: Model
    block: Block | None
    points: np.ndarray
    axes: tuple[np.ndarray, ...]
    mask: np.ndarray | None
    space: Space
    tol: float

    @cached_property
    def roughness(self) -> Roughness:
        return Roughness.of(self.model, self.block)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes))

    @cached_property
    def share(self) -> float:
        """Of the cells that are wanted."""
        return 1.0 if self.mask is None else np.count_nonzero(self.mask) / self.mask.size

    @property
    def waves(self) -> bool:
        return self.roughness.frequency > 0

    @cached_property
    def reach(self) -> float:
        """Well beyond the longest lag from a site to a cell."""
        whole = Cut.above(self.axes, *[(1,) * len(self.axes)] * 2)
        centre, hull = whole.outlines(self.space, np.zeros(len(self.axes), int))
        block = 0 if self.block is None else norm(self.block.offsets.T).max()
        return 4 * float(norm(self.points.T - centre).max() + norm(hull).max() + block) or 1.0

    @cached_property
    def entry(self) -> float:
        """The cost of one covariance in a tile."""
        terms = [_relative_cost(term) for term, _ in self.roughness.terms[:4]]
        return _TERM * sum(terms) * (1 if self.block is None else len(self.block.weights))


def _relative_cost(term: Model) -> float:
    if isinstance(term, Piecewise) or is_costly(term):
        return 1.5
    return 0.4 if isinstance(term, Nugget) or is_compact(term) else 1


def worth_tiling(problem: Problem, cost: float = 0.0) -> bool:
    """Whether a plan of that `cost` beats exact kriging by enough to be worth compiling."""
    n = len(problem.points)
    terms = sum(term.nodes.size for term in problem.model._walk() if isinstance(term, Spectral))
    each = problem.entry * max(terms / 2.5, 1) + 4 * _PASS + _PRODUCT * n / 2
    exact = problem.share * math.prod(problem.shape) * n * each
    return exact > cost + _PRODUCT * n**3 / 2 + 1.5 * _COMPILE


def choose_levels(problem: Problem, known: Sequence[Levels] = ()) -> list[tuple[float, Levels]]:
    """Nests of levels from coarse to leaves, each with its cost, the cheapest first.

    One is new, and has no sizes yet. The others are those of `known`, which are compiled, that
    seem to fit. There are none if the model waves too fast for any tile.
    """
    routes: list[Route] = []  # The cheapest way to reach each inner level.
    best: Route = math.inf, []
    surveys = {}
    for counts in _halvings(problem):
        if problem.share * math.prod(counts) * _LEAF > best[0] / 2:
            break
        surveys[counts] = survey = _Survey(problem, counts)
        for leaves in survey.choices(_LEAF_ERROR, 2):
            cost, way = _cheapest(problem, routes, leaves)
            best = min(best, (cost + _filling(problem, leaves), way), key=lambda route: route[0])
        inner = survey.choices(_INNER_ERROR, 4)
        routes += [_cheapest(problem, routes, level) for level in inner]

    found = [(best[0], tuple(level for level, _ in best[1]))]
    for levels in known:
        if all(level.counts in surveys for level in levels):
            way = [surveys[level.counts].sampled(level) for level in levels]
            steps = map(_narrowing, [problem] * len(way), [None, *way], way)
            found.append((sum(steps) + _filling(problem, way[-1]), levels))
    found.sort(key=lambda pair: pair[0] + _COMPILE * sum(not level.sizes for level in pair[1]))
    return [option for option in found if option[0] < math.inf]


def with_sizes(problem: Problem, levels: Levels, depth: int, needs: np.ndarray, most: int) -> Level:
    """The level at `depth`, with sizes for tiles that `needs` that many rough sites.

    Clustered sites make tiles differ, and a size is added for as long as it repays its compiling.
    Each size of an inner level has its own copy of the levels below, so those get few.
    """
    level, below = levels[depth], len(levels) - 1 - depth
    cells = math.prod(Cut.above(problem.axes, level.counts, level.counts).sides)
    rounded = np.minimum(_rounded(needs), most)

    def cost(sizes: Sequence[int]) -> float:
        held = np.array(sizes)[np.searchsorted(sizes, rounded)]
        if not below:
            return _leaf_work(problem, cells, held).sum()
        children = math.prod(levels[depth + 1].counts) / math.prod(level.counts)
        return (
            children * _child_work(problem, held, math.prod(level.orders), levels[depth + 1]).sum()
        )

    sizes = [int(rounded.max(initial=1))]
    copies = (below + 1) * math.prod(len(above.sizes) for above in levels[:depth])
    for _ in range({0: 3, 1: 1}.get(below, 0) if depth else 0):
        more = min(
            (sorted({*sizes, int(size)}) for size in np.unique(rounded)), key=cost, default=sizes
        )
        if cost(sizes) - cost(more) > copies * _COMPILE / 2:
            sizes = more
    return replace(level, sizes=tuple(sizes))


def group_size(problem: Problem, levels: Levels, needs: np.ndarray) -> int:
    """How many sibling leaves to run at once."""
    counts = [math.prod(level.counts) for level in levels]
    cells = math.prod(Cut.above(problem.axes, levels[-1].counts, levels[-1].counts).sides)
    entries = cells * int(_rounded(needs).max(initial=1))
    fitting = _GROUP_ENTRIES.get(jax.default_backend(), _MOST_ENTRIES) / entries
    siblings = counts[-1] // counts[-2] if len(counts) > 1 else 1
    return min(2 ** int(math.log2(max(fitting, 1))), siblings) if fitting >= 4 else 1


class _Survey:
    """Some tiles of one size: at random, and around sites, so that clusters are seen."""

    def __init__(self, problem: Problem, counts: tuple[int, ...]) -> None:
        self.problem, self.cut = problem, Cut.above(problem.axes, counts, counts)
        used = [math.ceil(length / side) for length, side in zip(problem.shape, self.cut.sides)]
        places = np.random.default_rng(0).integers(used, size=(_SAMPLED_TILES, len(counts)))
        centres, self.hull = self.cut.outlines(problem.space, places)
        self.stride = math.ceil(len(problem.points) / _SAMPLED_SITES)
        self.lag = centres - problem.points[:: self.stride].T[:, None].copy()

    def sampled(self, level: Level) -> Sampled:
        rough = self.problem.roughness.clearance(self.lag, self.hull, level.margin) < 0
        needs = np.minimum(self.stride * rough.sum(axis=1), len(self.problem.points))
        if level.sizes:
            return level, np.array([*level.sizes, np.inf])[np.searchsorted(level.sizes, needs)]
        # Tiles are padded toward the most crowded of their kind, which the sample may not hold.
        padded = needs + 2.5 * np.sqrt(needs + 1)
        return level, np.clip(padded, 8, len(self.problem.points))

    def choices(self, error: float, spare: int) -> list[Sampled]:
        """A lower order needs a wider margin, so it trades nodes for rough sites.

        The mean gets `spare` more nodes: kriging weights fade with distance, but α does not.
        """
        problem, sides, tol = self.problem, self.cut.sides, self.problem.tol
        multilinear = problem.roughness.multilinear
        ends = self.hull[..., [3 ** (len(sides) - 1 - axis) - 1 for axis in range(len(sides))]]
        phases = problem.roughness.frequency * norm(ends).max(axis=0)
        waves = [order_for_wave(phase, tol / 100) for phase in phases]

        def orders(least: int, more: int) -> tuple[int, ...]:
            """Even, since an odd order has a node in the middle, where a probe sees no error."""
            wanted = [2 if multilinear else max(least, wave + wave % 2) + more for wave in waves]
            return tuple(1 if side == 1 else order for side, order in zip(sides, wanted))

        lowest = max(2 * math.ceil(-math.log10(tol) / 2 - 0.45), 4)
        levels = [
            Level(
                self.cut.counts, orders(p, 0), orders(p, spare), _margin(p, error * tol, len(sides))
            )
            for p in ([lowest] if multilinear else [lowest, lowest + 2])
        ]
        return [self.sampled(level) for level in levels if math.prod(level.orders) <= _MOST_NODES]


def _cheapest(problem: Problem, routes: list[Route], level: Sampled) -> Route:
    onward = [
        (cost + _narrowing(problem, way[-1] if way else None, level) + _COMPILE / _REUSE, way)
        for cost, way in [(0.0, []), *routes]
    ]
    cost, way = min(onward, key=lambda route: route[0])
    return cost, [*way, level]


def _narrowing(problem: Problem, parent: Sampled | None, child: Sampled) -> float:
    """The cost of making every form of a level."""
    level, rough = child
    tiles, spots = math.prod(level.counts), spots_of(level.orders, level.mean_orders)
    if parent is None:
        n = len(problem.points)
        each = 1.5 * _child_work(problem, np.array(n), 0, level) + _BRANCH
        # These tiles are the threads' jobs, and with few of them a core stands idle at the end.
        idle = 100 * _PASS * math.prod(problem.shape) / tiles**2
    else:
        nodes, siblings = math.prod(parent[0].orders), tiles / math.prod(parent[0].counts)
        if siblings * (parent[1].max() + nodes) * spots.unit.shape[1] > _MOST_ENTRIES:
            return math.inf
        each, idle = _child_work(problem, parent[1], nodes, level).mean(), _INNER / siblings
    return problem.share * tiles * (each + idle + 2.5 * _PASS * np.mean(rough**2))


def _child_work(problem: Problem, rough: np.ndarray, nodes: int, level: Level) -> np.ndarray:
    """For one tile of `level`, under a parent with that many `rough` sites and `nodes`."""
    spots = spots_of(level.orders, level.mean_orders)
    products = spots.nodes * (rough * (rough + 2 * spots.nodes) + 2 * nodes * (nodes + spots.nodes))
    entries = (problem.entry + 2 * _PASS) * spots.unit.shape[1] + 6 * _PASS * spots.nodes + _PAIR
    return rough * entries + _PRODUCT * products


def _filling(problem: Problem, leaves: Sampled) -> float:
    level, rough = leaves
    cells = math.prod(Cut.above(problem.axes, level.counts, level.counts).sides)
    if cells * rough.max() > _MOST_ENTRIES:
        return math.inf
    each = (
        _leaf_work(problem, cells, rough).mean() + _LEAF + 4 * _PASS * math.prod(level.orders) ** 2
    )
    return problem.share * math.prod(level.counts) * each


def _leaf_work(problem: Problem, cells: int, rough: np.ndarray) -> np.ndarray:
    passes = np.where(cells * rough > 2**15, 5, 2.5)  # Larger arrays fall out of the cache.
    return cells * rough * (problem.entry + passes * _PASS + _PRODUCT * rough)


def _rounded(needs: np.ndarray) -> np.ndarray:
    """Up to eight sizes an octave, so that similar plans share compiled code."""
    step = np.maximum(2 ** np.floor(np.log2(np.maximum(needs, 1)) - 3), 4)
    return (np.ceil(np.maximum(needs, 1) / step) * step).astype(int)


def _halvings(problem: Problem) -> list[tuple[int, ...]]:
    """Tile counts that double one axis at a time: the longest, as the model measures length."""
    shape, ones = np.array(problem.shape), (1,) * len(problem.shape)
    # Measured over the middle tenth, since the ends of a circle of latitude can meet.
    steps = 0.1 * np.hstack([np.eye(len(shape)), -np.eye(len(shape))])
    ends = Cut.above(problem.axes, ones, ones).sites(
        problem.space, np.zeros(len(shape), int), steps
    )
    lengths = norm(metric_of(problem.model, len(ends)) @ np.subtract(*np.hsplit(ends, 2)))
    counts, found, aspects = np.array(ones), [ones], [math.inf]
    while (shape / counts).prod() >= 2 * _FEWEST_CELLS:
        counts[np.argmax(np.where(counts < shape, lengths / counts, -1))] *= 2
        sides = (lengths / counts)[counts < shape]
        found.append(tuple(counts.tolist()))
        aspects.append(sides.max() / max(sides.min(), 1e-300))
    # Long tiles have less clearance at their ends, so only the roundest of each run are offered.
    padded = [math.inf, *aspects, math.inf]
    roundest = [c for i, c in enumerate(found) if padded[i + 1] <= min(padded[i : i + 3])]
    return roundest if len(roundest) > 2 else found


def _margin(order: int, error: float, axes: int) -> float:
    """In radii of a cube. A cusp c half sides off a face leaves (c + √(1 + c²))^-order."""
    error = min(error, 0.03) / (5 if axes == 3 else 1)  # In 3-D, far more sites are that close.
    return (1 + math.sinh(-math.log(error) / order)) / math.sqrt(axes)
