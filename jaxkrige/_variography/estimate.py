"""An empirical variogram of checked data, by the fastest exact route."""

from collections import defaultdict
from itertools import combinations_with_replacement

import numpy as np

from jaxkrige._data import find_lattice
from jaxkrige._variography.bins import Bins, MapBins, unit_vectors
from jaxkrige._variography.empirical import EmpiricalVariogram
from jaxkrige._variography.estimators import (
    Tally,
    cressie_hawkins,
    genton,
    matheron,
    matheron_by_fft,
)
from jaxkrige._variography.pairs import subsample

# With each, its default max_pairs: a few seconds of work. Genton's holds every pair in memory.
ESTIMATORS = {
    "matheron": (matheron, 5e8),
    "cressie-hawkins": (cressie_hawkins, 5e8),
    "genton": (genton, 4e6),
}
EMPTY_BINS = "Empty bins were dropped"
_FEW_PAIRS = 30
# A node of the padded lattice costs about as much time as this many pairs.
_PAIRS_PER_NODE = 30
# A sparse lattice of more nodes than this would take far more memory than its data.
_SPARSE_NODES = 1e7


def estimate_variogram(
    points: np.ndarray,
    values: np.ndarray,
    bins: Bins,
    estimator: str = "matheron",
    *,
    max_pairs: float | None = None,
    seed: int = 0,
) -> EmpiricalVariogram:
    """Bin the pairs of `points`, `(n, d)`. `values` is `(n,)`, or `(n, k)` with NaN for gaps."""
    if estimator not in ESTIMATORS:
        raise ValueError(f"Unknown estimator {estimator!r}. Choose from {', '.join(ESTIMATORS)}.")
    columns = values.reshape(len(values), -1).T
    shape = (bins.size, len(columns), len(columns))
    counts, distances, gamma = np.zeros(shape, dtype=int), np.zeros(shape), np.zeros(shape)
    notes: list[str] = []
    for sites, entries in _shared_sites(columns):
        if len(sites) < 2:
            continue
        series, mixing = _polarise(columns[:, sites], entries)
        tally, sampled = _tally(points[sites], series, bins, estimator, max_pairs, seed)
        notes += sampled
        for (i, j), weights in zip(entries, mixing):
            counts[:, i, j] = counts[:, j, i] = tally.counts
            distances[:, i, j] = distances[:, j, i] = tally.distances
            gamma[:, i, j] = gamma[:, j, i] = weights @ tally.gamma

    kept = counts.any(axis=(1, 2))
    if not kept.any():
        raise ValueError(
            f"Too few pairs: all {bins.size} bins, which reach to a lag of {bins.reach:.4g}, are "
            "empty. Raise max_lag, widen the bins or directions, or add data."
        )
    counts, distances, gamma = counts[kept], distances[kept], gamma[kept]
    lags = np.einsum("bii->b", distances) / np.einsum("bii->b", counts)
    pairs = np.where(counts > 0, counts, np.nan)
    gamma[counts == 0] = np.nan
    notes += _remarks(columns, counts, gamma, bins.size, estimator)
    azimuths, dips = (angles[kept] for angles in bins.angles())
    several = values.ndim == 2
    return EmpiricalVariogram(
        lags=lags,
        gamma=gamma if several else gamma[:, 0, 0],
        counts=counts if several else counts[:, 0, 0],
        vectors=lags[:, None] * unit_vectors(bins, points.shape[1])[kept],
        edges=bins.edges,
        azimuths=azimuths if isinstance(bins, MapBins) or bins.azimuths is not None else None,
        estimator=estimator,
        notes=tuple(dict.fromkeys(notes)),
        dips=None if isinstance(bins, MapBins) or bins.dips is None else dips,
        cells=bins.cells[kept] if isinstance(bins, MapBins) else None,
        variable_lags=distances / pairs if several else None,
    )


def _shared_sites(columns: np.ndarray) -> list[tuple[np.ndarray, list[tuple[int, int]]]]:
    """Group the pairs of variables by the sites that have both, so that they share one scan."""
    measured, groups = ~np.isnan(columns), defaultdict(list)
    for i, j in combinations_with_replacement(range(len(columns)), 2):
        groups[(measured[i] & measured[j]).tobytes()].append((i, j))
    return [(np.flatnonzero(np.frombuffer(key, dtype=bool)), groups[key]) for key in groups]


def _polarise(columns: np.ndarray, entries: list[tuple[int, int]]) -> tuple[np.ndarray, np.ndarray]:
    """Series whose variograms, mixed by the matrix returned, are those of `entries`.

    The cross-variogram of u and v is (γ(u + v) - γ(u - v)) / 4: an identity for Matheron's
    estimator, and a robust estimate for the others. Both are scaled alike first, so that the
    larger does not swamp the smaller.
    """
    spreads = np.abs(columns - np.median(columns, axis=1, keepdims=True))
    scales = [np.median(spread) or spread.mean() for spread in spreads]
    series: list[np.ndarray] = []
    mixing = np.zeros((len(entries), 2 * len(entries)))
    for weights, (i, j) in zip(mixing, entries):
        if i == j:
            weights[len(series)] = 1
            series.append(columns[i])
        else:
            weights[len(series) : len(series) + 2] = scales[i] * scales[j] / np.array([4, -4])
            u, v = columns[i] / (scales[i] or 1), columns[j] / (scales[j] or 1)
            series += [u + v, u - v]
    return np.array(series), mixing[:, : len(series)]


def _tally(
    points: np.ndarray,
    series: np.ndarray,
    bins: Bins,
    estimator: str,
    max_pairs: float | None,
    seed: int,
) -> tuple[Tally, tuple[str, ...]]:
    if estimator == "matheron" and (lattice := find_lattice(points)) is not None:
        nodes = np.prod(lattice.shape + lattice.span(bins.reach), dtype=float)
        cheap = nodes * _PAIRS_PER_NODE < len(points) ** 2 / 2
        if cheap and nodes < max(_SPARSE_NODES, 16 * len(points)):
            return matheron_by_fft(lattice, series, bins), ()
    by_pairs, default_pairs = ESTIMATORS[estimator]
    sites, notes = subsample(
        points, bins.reach, default_pairs if max_pairs is None else max_pairs, seed
    )
    return by_pairs(points[sites], series.take(sites, axis=1), bins), notes


def _remarks(
    columns: np.ndarray, counts: np.ndarray, gamma: np.ndarray, asked: int, estimator: str
) -> list[str]:
    notes = []
    if dropped := asked - len(counts):
        held = "fewer than two pairs" if estimator == "genton" else "no pair"
        notes.append(f"{EMPTY_BINS}: {dropped} of {asked} held {held}.")
    if np.median(counts[counts > 0]) < _FEW_PAIRS:
        notes.append(
            f"Most bins hold fewer than {_FEW_PAIRS} pairs, so the semivariances are noisy. "
            "Use fewer or wider bins."
        )
    for i, j in np.argwhere(np.triu(~counts.any(axis=0))):
        subject = f"column {i}" if i == j else f"both columns {i} and {j}"
        notes.append(f"No bin has a pair of sites with {subject}, so gamma[:, {i}, {j}] is NaN.")
    for i, column in enumerate(columns):
        subject = "The values" if len(columns) == 1 else f"The values of column {i}"
        if counts[:, i, i].any() and np.nanmin(column) == np.nanmax(column):
            notes.append(f"{subject} are constant, or follow the trend exactly: gamma is zero.")
        elif estimator == "genton" and (gamma[:, i, i] == 0).any():
            notes.append(
                f"{subject} have so many ties that Genton's estimate is zero in some bins. "
                'Use estimator="cressie-hawkins".'
            )
    return notes
