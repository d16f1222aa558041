"""Every pair of sites within reach, a cache-sized block at a time."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

PairBlock = tuple[np.ndarray, np.ndarray, np.ndarray]
Summary = TypeVar("Summary")

_LEAF = 96
_BLOCK = 2**16
_THREADED_FROM = 2000
_MOST_THREADS = 8  # Beyond this the interpreter lock leaves nothing to gain.
_PROBES = 256


def scan_pairs(
    points: np.ndarray, reach: float, reduce: Callable[[Iterator[PairBlock]], Summary]
) -> Iterator[Summary]:
    """Yield `reduce(blocks)` for each compact group of sites, in an order that never varies.

    A block is `(rows, columns, distance)`: two arrays of site numbers and the matrix of distances
    between them. Each pair within `reach` is in exactly one block. Blocks also hold entries
    beyond `reach`, which `reduce` must ignore.
    """
    leaves = _split(points, np.arange(len(points)))
    low = np.array([points[leaf].min(axis=0) for leaf in leaves])
    high = np.array([points[leaf].max(axis=0) for leaf in leaves])

    def blocks(number: int) -> Iterator[PairBlock]:
        def near(lows: np.ndarray, highs: np.ndarray) -> np.ndarray:
            gap = np.maximum(np.maximum(lows - high[number], low[number] - highs), 0)
            return np.einsum("ij,ij->i", gap, gap) <= reach**2

        rows = leaves[number]
        heads = points[rows]
        neighbors = number + np.flatnonzero(near(low[number:], high[number:]))
        others = np.concatenate([leaves[neighbor] for neighbor in neighbors])
        sites = points.take(others, axis=0)
        others = others[near(sites, sites)]
        width = _BLOCK // len(rows)
        for start in range(0, len(others), width):
            columns = others[start : start + width]
            distance = cdist(heads, points.take(columns, axis=0))
            if start == 0:  # The leaf's own sites come first: keep one order of each pair.
                distance[:, : len(rows)][np.tri(len(rows), dtype=bool)] = 2 * reach
            yield rows, columns, distance

    work = map(blocks, range(len(leaves)))
    if len(points) < _THREADED_FROM:
        yield from map(reduce, work)
        return
    # glibc hands freed pages back to the system after every block, which costs a quarter of the
    # time, unless it has seen a much larger array come and go.
    np.empty(32 * _BLOCK)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with ThreadPoolExecutor(min(cores or 1, _MOST_THREADS)) as pool:
        yield from pool.map(reduce, work)


def subsample(
    points: np.ndarray, reach: float, max_pairs: float, seed: int
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Numbers of random sites that form about `max_pairs` pairs within `reach`, and a note.

    All sites are kept if they form fewer. The choice does not depend on the order of the rows.
    """
    if not max_pairs >= 1:
        raise ValueError(f"max_pairs must be at least 1, not {max_pairs}. Use inf for no limit.")
    count = len(points)
    if count * (count - 1) / 2 <= max_pairs:
        return np.arange(count), ()
    shuffled = np.random.default_rng(seed).permutation(np.lexsort(points.T))
    probes = points[shuffled[:_PROBES]]
    neighbors = KDTree(points).query_ball_point(probes, reach, return_length=True) - 1
    pairs = count * neighbors.mean() / 2
    if pairs <= max_pairs:
        return np.arange(count), ()
    kept = max(int(count * np.sqrt(max_pairs / pairs)), 2)
    return np.sort(shuffled[:kept]), (
        f"The {count:,} sites form about {pairs:.2g} pairs, so a random subsample of {kept:,} "
        f"sites was used (seed {seed}). Raise max_pairs or lower max_lag to use more.",
    )


def _split(points: np.ndarray, sites: np.ndarray) -> list[np.ndarray]:
    """Halve `sites` across their longest side until the groups are small."""
    if len(sites) <= _LEAF:
        return [sites]
    along = max(points.take(sites, axis=0).T, key=np.ptp)
    halves = np.array_split(sites[np.argpartition(along, len(sites) // 2)], 2)
    return [leaf for half in halves for leaf in _split(points, half)]
