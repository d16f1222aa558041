"""What tiles cost, from a count of operations. It never depends on a timing."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxkrige._kriging.tiles.geometry import Level, Levels, spots_of
from jaxkrige._kriging.tiles.kinks import Kinks
from jaxkrige._kriging.tiles.problem import Problem
from jaxkrige._models import Spectral

# Rough costs in nanoseconds on one CPU core. Only their ratios matter.
_PRODUCT, _BLAS = 0.1, 0.08  # A multiplication and an addition in XLA's products, and in NumPy's.
_PASS = 1.0  # Writing and reading one entry of an array.
_PAIR = 100.0  # Of a site and a tile, in the plan.
_TERM = 5.0  # One exponential, or one value from a table.
# For each tile of that kind, whatever it holds.
_LEAF, _INNER, _HOSTED, _TOP = 4e4, 2e5, 3e6, 2e6
_CALL = 1e6  # Handing one tile from NumPy to compiled code.
COMPILE = 4e8  # Of one level's code for one number of rough sites.
MOST_ENTRIES = 6e6  # In one temporary array.

Sampled = tuple[Level, np.ndarray]  # With the number of rough sites of some of its tiles.


def worth_tiling(problem: Problem, cost: float = 0.0, levels: Levels = ()) -> bool:
    """Whether a plan of that `cost` beats exact kriging by enough to be worth compiling."""
    n, compiled = len(problem.points), [len(own.sizes) for own in levels if not own.hosted]
    codes = math.prod(compiled) + 2 * math.prod(compiled[:-1])
    terms = sum(term.nodes.size for term in problem.model._walk() if isinstance(term, Spectral))
    each = _TERM * problem.terms * max(terms / 2.5, 1) + 4 * _PASS + _BLAS * n / 2
    # Grids are often mapped again, in code that is then compiled. Points must repay it at once.
    compiling = COMPILE * (codes + 1 if problem.scattered else 1.5)
    sorting = 400 * _PASS * problem.scattered
    return problem.size * (n * each - sorting) > cost + _BLAS * n**3 / 2 + compiling


def cost_of(problem: Problem, way: Sequence[Sampled], kinks: Kinks | None = None) -> float:
    """The cost of running levels whose tiles have those numbers of rough sites."""
    steps = sum(map(narrowing, [problem] * len(way), [None, *way], way))
    return steps + (
        filling(problem, way[-1]) if kinks is None else _kinked(problem, way[-1], kinks)
    )


def least_cost(problem: Problem, counts: tuple[int, ...]) -> float:
    """What so many leaves would cost if they were empty."""
    return problem.share * math.prod(counts) * _LEAF


def narrowing(problem: Problem, parent: Sampled | None, child: Sampled) -> float:
    """The cost of making every form of a level."""
    level, rough = child
    tiles = math.prod(level.counts)
    if parent is None:
        each = child_work(problem, len(problem.points), 0, level, problem.hosted) + _TOP
        # These tiles are the threads' jobs, and with few of them a core stands idle at the end.
        each += 1000 * _PASS * math.prod(problem.shape) / tiles**2
    else:
        above, held = parent
        nodes, siblings = math.prod(above.orders), tiles / math.prod(above.counts)
        typical = math.sqrt(held @ held / len(held))
        spots = spots_of(level.orders, level.mean_orders).unit.shape[1]
        if siblings * (typical + nodes) * spots > MOST_ENTRIES:
            return math.inf
        each = child_work(problem, typical, nodes, level, above.hosted)
        each += (_HOSTED if above.hosted else _INNER) / siblings
    if problem.hosted if parent is None else parent[0].hosted:  # NumPy then copies its cells.
        each += _CALL + 15 * _PASS * _cells(problem, level)
    if problem.scattered:  # Each level adds its part of the mean at each target.
        each += _cells(problem, level) * 6 * _PASS * sum(level.mean_orders)
    return problem.share * tiles * (each + 2.5 * _PASS * (rough @ rough) / len(rough))


def child_work(problem: Problem, rough: Any, nodes: int, level: Level, hosted: bool = False) -> Any:
    """The cost of one tile of `level`, under a parent with that many `rough` sites and `nodes`."""
    spots = spots_of(level.orders, level.mean_orders)
    passes = (2 + 3 * hosted) * spots.unit.shape[1] + (8 + 4 * hosted) * spots.nodes
    entries = rough * (_TERM * problem.terms * spots.unit.shape[1] + _PASS * passes + _PAIR)
    products = spots.nodes * rough * (rough + (1 if hosted else 2) * spots.nodes)
    return entries + (_BLAS if hosted else _PRODUCT) * products + 4 * _PASS * spots.nodes * nodes


def filling(problem: Problem, leaves: Sampled) -> float:
    """The cost of the cells of every leaf."""
    level, rough = leaves
    cells, nodes = _cells(problem, level), math.prod(level.orders)
    if cells * rough.max(initial=0) > 4 * MOST_ENTRIES:
        return math.inf
    each = leaf_work(problem, level, rough).mean() + _LEAF + 4 * _PASS * nodes**2
    return problem.share * math.prod(level.counts) * each


def leaf_work(problem: Problem, level: Level, rough: np.ndarray) -> np.ndarray:
    """The cost of one leaf with that many `rough` sites."""
    cells, nodes = _cells(problem, level), math.prod(level.orders)
    passes = np.where(cells * rough > 2**14, 8, 6)  # Larger arrays fall out of the cache.
    each = rough * (_TERM * problem.terms + passes * _PASS + _PRODUCT * rough)
    if problem.scattered:
        each = each + nodes * (3 * _PASS + _PRODUCT * (nodes + 2 * rough))
    return cells * each


def _kinked(problem: Problem, leaves: Sampled, kinks: Kinks) -> float:
    """The cost of the cells of leaves that are mapped from their kinks."""
    level, rough = leaves
    north, east, crossings = (own.shape[-2] for own in (*kinks.lines, kinks.crossings))
    cells = _cells(problem, level) / level.strips**2
    side = math.sqrt(cells)
    products = 2 * side * (north**2 + east**2 + north * east) + cells * crossings**2
    entries = north * east + 16 * side * (north + east) + 6 * cells * crossings
    corners = (level.strips + 1) ** 2 * rough * (_PRODUCT * rough + _TERM * problem.terms)
    return (corners + level.strips**2 * (_PRODUCT * products + _PASS * entries)).sum()


def _cells(problem: Problem, level: Level) -> float:
    return math.prod(
        math.ceil(length / count) for length, count in zip(problem.shape, level.counts)
    )
