"""The choice of the tiles' sizes and orders, and of how many rough sites to compile for."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial

import jax
import numpy as np

from jaxkrige._kriging.tiles import costs
from jaxkrige._kriging.tiles.costs import Sampled
from jaxkrige._kriging.tiles.geometry import Cut, Level, Levels
from jaxkrige._kriging.tiles.kinks import knots_of
from jaxkrige._kriging.tiles.problem import Problem
from jaxkrige._kriging.tiles.scattered import halvings_of
from jaxkrige._numerics import norm, order_for_wave

_REUSE = 6  # Runs over which compiling is reckoned to pay.
# The interpolation error to plan for beside a cusp, over `tol`. Compiled tiles are padded
# with more sites than they need, which leaves them room that hosted ones lack.
_LEAF_ERROR, _INNER_ERROR, _HOSTED_ERROR = 15, 45, 15
# What one more size takes to compile, over `COMPILE`. In the core a gradient may follow.
_LEAF_CODE, _TRACED_LEAF_CODE, _PARENT_CODE = 0.35, 3, 5
_FEWEST_CELLS = 32
_MOST_NODES = 1500
_MOST_CHILDREN = 64
_GROUP_ENTRIES = {"cpu": 2**15}  # Other devices want all the work that they can get at once.
_SAMPLED_TILES, _SAMPLED_SITES = 48, 1000  # The later pieces of a map sample fewer tiles.
_STRIPS = 10  # Along each axis of a leaf that is mapped from kinks.
_STRIP_WIDTHS = (8, 12, 16, 20, 24, 32)  # Cells.
_EDGES = 12  # The products along a square's edges, for each pair of lines and cell of its side.

Route = tuple[float, list[Sampled]]  # A cost, and the levels from coarse to fine.


def choose_levels(problem: Problem, known: Sequence[Levels] = ()) -> list[tuple[float, Levels]]:
    """Nests of levels from coarse to leaves, each with its cost, the cheapest first.

    One is new, and has no sizes yet. The others are those of `known`, which are compiled, that
    seem to fit. There are none if the model waves too fast for any tile.
    """
    routes: list[Route] = []  # The cheapest way to reach each inner level.
    best: Route = math.inf, []
    surveys = {}
    for counts in _halvings(problem):
        if costs.least_cost(problem, counts) > best[0] / 2:
            break
        surveys[counts] = survey = _Survey(problem, counts, _SAMPLED_TILES // (3 if known else 1))
        for leaves in survey.choices(leaves=True):
            cost, way = _cheapest(problem, routes, leaves)
            best = min(best, (cost + costs.filling(problem, leaves), way), key=lambda r: r[0])
        routes += [_cheapest(problem, routes, level) for level in survey.choices(leaves=False)]

    found = [(best[0], tuple(level for level, _ in best[1]))]
    for levels in known:
        if all(level.counts in surveys for level in levels):
            way = [surveys[level.counts].sampled(level, level is levels[-1]) for level in levels]
            found.append((costs.cost_of(problem, way), levels))
    found.sort(key=lambda pair: pair[0] + costs.COMPILE * sum(map(_needs_code, pair[1])))
    return [option for option in found if option[0] < math.inf]


def kinked_levels(problem: Problem) -> Levels:
    """The one level of a plan whose leaves are mapped from their kinks.

    Narrow strips hold fewer lines, whose products cost their square; but they have more corners,
    each of which costs the square of the number of sites.
    """
    cells, knots = problem.space.place(problem.axes[::-1]), knots_of(problem.model)[::-1]
    lines = [own[:, None] + lags for own, lags in zip(problem.points.T, knots)]
    inside = [((at >= axis.min()) & (at <= axis.max())).sum() for at, axis in zip(lines, cells)]
    crowding = math.prod(inside) / math.prod(problem.shape)
    width = min(_STRIP_WIDTHS, key=lambda w: (len(problem.points) / w) ** 2 + _EDGES * crowding * w)
    counts = tuple(math.ceil(length / (_STRIPS * width)) for length in problem.shape)
    return (Level(counts, (2, 2), (2, 2), 1.0, strips=_STRIPS),)


def with_sizes(problem: Problem, levels: Levels, depth: int, needs: np.ndarray, most: int) -> Level:
    """The level at `depth`, with sizes for tiles that `needs` that many rough sites.

    Clustered sites make tiles differ, and a size is added for as long as it repays its compiling.
    Each size of an inner level has its own copy of the levels below, so those get few.
    """
    level, below = levels[depth], len(levels) - 1 - depth
    rounded = np.minimum(_rounded(needs, 8 if level.hosted or level.strips else 4), most)
    if level.hosted:
        return replace(level, sizes=tuple(np.unique(rounded).tolist()))

    def cost(sizes: Sequence[int]) -> float:
        held = np.array(sizes)[np.searchsorted(sizes, rounded)]
        if not below:
            return costs.leaf_work(problem, level, held).sum()
        inner = levels[depth + 1]
        each = costs.child_work(problem, held, math.prod(level.orders), inner)
        return each.sum() * math.prod(inner.counts) / math.prod(level.counts)

    sizes = [int(rounded.max(initial=1))]
    copies = math.prod(len(above.sizes) for above in levels[:depth] if not above.hosted)
    more_sizes = {0: 2, 1: 1 + problem.hosted}.get(below, 0)
    code = _PARENT_CODE if below else _LEAF_CODE if problem.hosted else _TRACED_LEAF_CODE
    for _ in range(more_sizes if (depth or problem.hosted) and not level.strips else 0):
        each = (sorted({*sizes, int(size)}) for size in np.unique(rounded))
        more = min(each, key=cost, default=sizes)
        if cost(sizes) - cost(more) > copies * code * costs.COMPILE / _REUSE:
            sizes = more
    return replace(level, sizes=tuple(sizes))


def group_size(problem: Problem, levels: Levels, needs: np.ndarray) -> int:
    """How many sibling leaves to run at once."""
    counts = [math.prod(level.counts) for level in levels]
    cells = math.prod(Cut.above(problem.axes, levels[-1].counts, levels[-1].counts).sides)
    entries = cells * int(_rounded(needs).max(initial=1))
    fitting = _GROUP_ENTRIES.get(jax.default_backend(), costs.MOST_ENTRIES) / entries
    siblings = counts[-1] // counts[-2] if len(counts) > 1 else 1
    return min(2 ** int(math.log2(max(fitting, 1))), siblings) if fitting >= 4 else 1


class _Survey:
    """Some tiles of one size, taken at random."""

    def __init__(self, problem: Problem, counts: tuple[int, ...], tiles: int) -> None:
        self.problem, self.cut = problem, Cut.above(problem.axes, counts, counts)
        used = [math.ceil(length / side) for length, side in zip(problem.shape, self.cut.sides)]
        total = math.prod(used)
        chosen = np.random.default_rng(0).choice(total, min(tiles, total), replace=False)
        places = np.column_stack(np.unravel_index(chosen, used))
        outline = self.cut.outlines(problem.space, places)
        self.stride = math.ceil(len(problem.points) / _SAMPLED_SITES)
        sites = problem.points[:: self.stride].T[:, None].copy()
        self._clearance = cache(partial(problem.roughness.clearance, sites, outline))
        phases = problem.roughness.frequency * norm(outline.spokes).max(axis=0)
        self._waves = [order_for_wave(phase, problem.tol / 100) for phase in phases]

    def sampled(self, level: Level, leaves: bool) -> Sampled:
        sites = len(self.problem.points)
        needs = np.minimum(self.stride * (self._clearance(level.margin) < 0).sum(axis=1), sites)
        if level.hosted:
            return level, needs + 4
        if level.sizes:
            return level, np.array([*level.sizes, np.inf])[np.searchsorted(level.sizes, needs)]
        # Tiles are padded toward the most crowded of their kind, which the sample may not hold.
        spare = (1 if leaves else 2.5) * np.sqrt(needs + 1)  # Leaves have more sizes.
        return level, np.clip(needs + spare, min(8, sites), sites)

    def choices(self, leaves: bool) -> list[Sampled]:
        """A lower order needs a wider margin, so it trades nodes for rough sites.

        The mean gets some spare nodes: kriging weights fade with distance, but α does not.
        """
        problem, axes = self.problem, len(self.problem.axes)
        errors, spare = ({False: _LEAF_ERROR}, 2) if leaves else ({False: _INNER_ERROR}, 4)
        if problem.hosted and not leaves:
            errors[True] = _HOSTED_ERROR
        sides = [self.cut.sides[self.cut.along(axis)] for axis in range(axes)]
        multilinear = problem.roughness.multilinear

        def orders(least: int, more: int) -> tuple[int, ...]:
            """Even, since an odd order has a node in the middle, where a probe sees no error."""
            wanted = [2 if multilinear else max(least, w + w % 2) + more for w in self._waves]
            return tuple(1 if side == 1 else order for side, order in zip(sides, wanted))

        lowest = max(2 * math.ceil(-math.log10(problem.tol) / 2 - 0.45), 4)
        levels = [
            Level(self.cut.counts, orders(p, 0), orders(p, spare), margin, hosted=hosted)
            for p in ([lowest] if multilinear else [lowest, lowest + 2])
            for hosted, error in errors.items()
            for margin in [_margin(p, error * problem.tol, axes)]
        ]
        return [
            self.sampled(level, leaves)
            for level in levels
            if math.prod(level.orders) <= _MOST_NODES
        ]


def _cheapest(problem: Problem, routes: list[Route], sampled: Sampled) -> Route:
    """The cheapest way to reach a level: from the system, or onward from one of `routes`."""
    level, options = sampled[0], []
    for cost, way in [(0.0, []), *routes]:
        above = way[-1][0] if way else None
        if above and math.prod(level.counts) > _MOST_CHILDREN * math.prod(above.counts):
            continue
        if above and level.hosted and not above.hosted:
            continue
        # Each further level within one program takes longer to compile than the last.
        depth = sum(not own.hosted for own, _ in way) * problem.hosted
        code = 0 if level.hosted else math.factorial(depth + 1)
        cost += costs.narrowing(problem, way[-1] if way else None, sampled)
        options.append((cost + code * costs.COMPILE / _REUSE, way))
    cost, way = min(options, key=lambda route: route[0])
    return cost, [*way, sampled]


def _needs_code(level: Level) -> bool:
    return not (level.sizes or level.hosted)


def _rounded(needs: np.ndarray, sizes: int = 8) -> np.ndarray:
    """Round up to a few `sizes` an octave, so that similar plans share compiled code."""
    step = np.maximum(2 ** np.floor(np.log2(np.maximum(needs, 1))) // sizes, 4)
    return (np.ceil(np.maximum(needs, 1) / step) * step).astype(int)


def _halvings(problem: Problem) -> list[tuple[int, ...]]:
    """Tile counts that double one axis at a time: the longest, as the model measures length."""
    shape, ones, lengths = np.array(problem.shape), (1,) * len(problem.shape), problem.lengths
    if problem.scattered:
        return [(2**depth,) for depth in range(halvings_of(problem.shape[0]) + 1)]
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
    """The margin, in radii of a cube.

    A cusp c half sides off a face leaves (c + √(1 + c²))^-order.
    """
    error = min(error, 0.03) / (2 if axes == 3 else 1)  # In 3-D, far more sites are that close.
    return (1 + math.sinh(-math.log(error) / order)) / math.sqrt(axes)
