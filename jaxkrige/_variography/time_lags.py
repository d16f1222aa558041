"""The empirical variogram of records: classes of distance, within classes of the lag in time."""

from typing import Any

import numpy as np

from jaxkrige._data import Schedule, as_floats
from jaxkrige._models import PLACE, TIME
from jaxkrige._numerics import norm
from jaxkrige._variography.empirical import EmpiricalVariogram

_TIME_CLASSES = 6  # Of one step each, after that of no lag at all.
_USUAL_PAIRS = 8e6


def variogram_over_time(
    points: np.ndarray,
    values: np.ndarray,
    edges: np.ndarray,
    time_edges: Any = None,
    max_pairs: float | None = None,
    seed: int = 0,
) -> EmpiricalVariogram:
    """Matheron's variogram of a record, pooled over any columns.

    Pairs at one site have their own bins.
    """
    order = np.argsort(points[:, TIME], kind="stable")
    places, times = points[order, PLACE], points[order, TIME]
    values = values.reshape(len(order), -1)[order]
    limits = _limits(points, time_edges)
    most = (_USUAL_PAIRS if max_pairs is None else max_pairs) / len(limits)
    random, starts = np.random.default_rng(seed), np.arange(1, len(times) + 1)
    totals, thinned = [], False
    for limit in limits:
        # In order of time, the partners of a row are one run of later rows.
        stops = np.searchsorted(times, times + limit * (1 + 1e-9), "right")
        ends, total = np.cumsum(stops - starts), np.zeros((4, len(edges) + 2))
        count, thinned = int(min(ends[-1], most)), thinned or ends[-1] > most
        for start in range(0, count, 2**20):
            pairs = np.arange(start, min(start + 2**20, count))
            pairs = (
                pairs if count == ends[-1] else np.sort(random.integers(ends[-1], size=len(pairs)))
            )
            first = np.searchsorted(ends, pairs, "right")
            second = stops[first] - (ends[first] - pairs)
            apart = norm((places[first] - places[second]).T)
            halves = ((values[first] - values[second]) ** 2).mean(axis=1) / 2
            bins = np.where(apart == 0, 0, 1 + np.searchsorted(edges, apart))
            for row, terms in zip(total, (None, apart, times[second] - times[first], halves)):
                row += np.bincount(bins, terms, len(row))
        totals.append(np.delete(total, [1, -1], axis=1))
        starts = stops
    counts, *sums = np.hstack(totals)
    if not (used := counts > 0).any():
        raise ValueError("Too few pairs: every bin is empty. Raise max_lag, or widen time_edges.")
    lags, time_lags, gamma = (own[used] / counts[used] for own in sums)
    # One lag for a whole class, so that its bins make one curve.
    classes = np.repeat(np.arange(len(limits)), len(edges))[used]
    time_lags = (
        np.bincount(classes, time_lags * counts[used])
        / np.maximum(np.bincount(classes, counts[used]), 1)
    )[classes]
    vectors = np.column_stack([lags, np.zeros((len(lags), places.shape[1] - 1)), time_lags])
    notes = ("There are many pairs, so a random sample of them was used.",) * bool(thinned)
    return EmpiricalVariogram(
        lags, gamma, counts[used].astype(int), vectors, edges, notes=notes, time_lags=time_lags
    )


def _limits(points: np.ndarray, given: Any) -> np.ndarray:
    if given is None:
        step = Schedule.of(points).interval or np.ptp(points[:, TIME]) or 1.0
        together = len(points) >= 2 * len(np.unique(points[:, TIME]))
        return np.r_[0 if together else 0.5, np.arange(_TIME_CLASSES) + 1.5] * step
    limits = as_floats(given, "time_edges")
    if limits.ndim != 1 or not len(limits) or not (limits[0] >= 0 and (np.diff(limits) > 0).all()):
        raise ValueError(
            "time_edges are the longest lag of each class: rising, from 0 or more, in days for "
            "dates."
        )
    return limits
