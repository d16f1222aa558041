"""Semivariances of binned pairs: Matheron's, Cressie and Hawkins's, and Genton's."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxkrige._data import Lattice
from jaxkrige._variography.bins import SLACK, Bins, unit_vectors
from jaxkrige._variography.lattice import lattice_sums
from jaxkrige._variography.pairs import PairBlock, scan_pairs

# 1 / (√2 Φ⁻¹(5/8)), which makes Qn the standard deviation of Gaussian data.
_QN_FACTOR = 2.2191


class Tally(NamedTuple):
    counts: np.ndarray  # (b,)
    distances: np.ndarray  # (b,) summed over the pairs
    gamma: np.ndarray  # (c, b) for c columns of values; meaningless where there is no pair


def matheron(points: np.ndarray, columns: np.ndarray, bins: Bins) -> Tally:
    """γ = Σ Δ² / 2N over the N differences Δ of a bin. `columns` is `(c, n)`, with no NaN."""
    counts, distances, sums = _pair_sums(points, columns, bins, lambda d: np.square(d, out=d))
    return Tally(counts, distances, sums / (2 * np.maximum(counts, 1)))


def matheron_by_fft(lattice: Lattice, columns: np.ndarray, bins: Bins) -> Tally:
    """`matheron` for sites on a lattice, in time that grows with the nodes and not the pairs."""
    counts, sums = lattice_sums(lattice, columns, bins.reach)
    lags = lattice.offsets(bins.reach) * lattice.steps
    distance = np.linalg.norm(lags, axis=1)
    totals = np.zeros((2 + len(columns), bins.size + 1))
    for index in bins.locate(lags, np.zeros_like(lags[:1]), distance[:, None]):
        for total, weights in zip(totals, (counts, counts * distance, *sums)):
            total += np.bincount(index.ravel(), weights, len(total))
    counts, distances, sums = totals[0, :-1], totals[1, :-1], totals[2:, :-1]
    return Tally(counts, distances, sums / (2 * np.maximum(counts, 1)))


def cressie_hawkins(points: np.ndarray, columns: np.ndarray, bins: Bins) -> Tally:
    """γ = (Σ √|Δ| / N)⁴ / (0.914 + 0.988 / N)."""
    counts, distances, sums = _pair_sums(points, columns, bins, lambda d: np.sqrt(np.abs(d)))
    pairs = np.maximum(counts, 1)
    return Tally(counts, distances, (sums / pairs) ** 4 / (0.914 + 0.988 / pairs))


def genton(points: np.ndarray, columns: np.ndarray, bins: Bins) -> Tally:
    """γ = Qn(Δ)² / 2. A bin with one pair has no spread, and counts as empty.

    Qn depends on the signs of the differences, so each is taken along its bin's direction.
    """
    forward = unit_vectors(bins, points.shape[1])

    def collect(blocks: Iterator[PairBlock]) -> Iterator[tuple[np.ndarray, ...]]:
        for rows, others, distance in blocks:
            for index in bins.locate(points[rows], points[others], distance):
                row, other = inside = np.nonzero(index < bins.size)
                heads, tails, length = rows[row], others[other], distance[inside]
                sign = _orientation(points[heads] - points[tails], forward[index[inside]], length)
                yield index[inside], length, sign * (columns[:, heads] - columns[:, tails])

    groups = scan_pairs(points, bins.reach, lambda blocks: list(collect(blocks)))
    parts = zip(*(part for group in groups for part in group))
    index, distance, differences = (np.concatenate(part, axis=-1) for part in parts)
    counts = np.bincount(index, minlength=bins.size)
    members = np.split(np.argsort(index, kind="stable"), np.cumsum(counts)[:-1])
    scales = np.array([[qn_scale(row[pairs]) for pairs in members] for row in differences])
    usable = counts > 1
    return Tally(counts * usable, np.bincount(index, distance, bins.size) * usable, scales**2 / 2)


def qn_scale(sample: np.ndarray) -> float:
    """Rousseeuw and Croux's Qn: 2.2191 times the k-th smallest |xᵢ - xⱼ|, k = C(⌊N/2⌋ + 1, 2).

    The gaps below any threshold can be counted in the sorted sample without forming them, so the
    k-th is found as the root of that count.
    """
    ordered, size = np.sort(sample), len(sample)
    half = size // 2 + 1

    def excess(threshold: float) -> float:
        reached = np.searchsorted(ordered, ordered + threshold, side="right").sum()
        return int(reached) - math.comb(size + 1, 2) - math.comb(half, 2) + 0.5

    if size < 2 or excess(0.0) > 0:
        return 0.0
    # Any run of `half` values holds k gaps, so the shortest run bounds the answer.
    bound = 2 * np.min(ordered[half - 1 :] - ordered[: size - half + 1])
    from scipy.optimize import brentq  # Slow to import, and seldom needed.

    return _QN_FACTOR * brentq(excess, 0.0, bound, xtol=1e-13 * bound, maxiter=500)


def _orientation(lags: np.ndarray, forward: np.ndarray, length: np.ndarray) -> np.ndarray:
    """+1 for lags that point forward and -1 for the rest; x, y and z in turn settle ties."""
    sign = np.ones(len(lags))
    for key in (*lags.T[::-1], np.einsum("ij,ij->i", lags, forward)):
        sign = np.where(np.abs(key) > SLACK * length, np.sign(key), sign)
    return sign


def _pair_sums(
    points: np.ndarray, columns: np.ndarray, bins: Bins, term: Callable[[np.ndarray], np.ndarray]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each bin's count, sum of distances, and sum of `term(Δ)` for every column."""
    slots = bins.size + 1

    def add_up(blocks: Iterator[PairBlock]) -> np.ndarray:
        totals = np.zeros((2 + len(columns), slots))
        for rows, others, distance in blocks:
            tails = points.take(others, axis=0)
            layers = [index.ravel() for index in bins.locate(points[rows], tails, distance)]
            for index in layers:
                totals[0] += np.bincount(index, minlength=slots)
                np.add.at(totals[1], index, distance.ravel())
            for total, column in zip(totals[2:], columns):
                terms = term(np.subtract.outer(column[rows], column[others])).ravel()
                for index in layers:
                    np.add.at(total, index, terms)
        return totals

    totals = sum(scan_pairs(points, bins.reach, add_up), np.zeros((2 + len(columns), slots)))
    return totals[0, :-1], totals[1, :-1], totals[2:, :-1]
