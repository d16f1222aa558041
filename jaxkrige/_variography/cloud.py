"""The variogram cloud: one point for each pair of sites."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from jaxkrige._messages import with_notes
from jaxkrige._records import Record
from jaxkrige._variography.bins import SLACK
from jaxkrige._variography.pairs import PairBlock, scan_pairs, subsample

if TYPE_CHECKING:
    import pandas as pd

CLOUD_PAIRS = 2e6


class VariogramCloud(Record):
    """Every one of `m` pairs of sites, with the difference Δ of its two values.

    Attributes:
        pairs: Row numbers of the two sites, `(m, 2)`, the lower first.
        vectors: From the first site to the second, `(m, d)`.
        lags: Their lengths, `(m,)`.
        gamma: Δ² / 2, `(m,)`.
        notes: What was dropped or sampled on the way.
    """

    pairs: np.ndarray
    vectors: np.ndarray
    lags: np.ndarray
    gamma: np.ndarray
    notes: tuple[str, ...] = ()

    @property
    def root_differences(self) -> np.ndarray:
        """The square-root cloud, √|Δ|. It is nearly symmetric, so outliers stand out."""
        return (2 * self.gamma) ** 0.25

    def to_dataframe(self) -> pd.DataFrame:
        """One row for each pair."""
        import pandas as pd

        sites = {"first": self.pairs[:, 0], "second": self.pairs[:, 1], "lag": self.lags}
        return pd.DataFrame(sites | {"gamma": self.gamma, "root_difference": self.root_differences})

    def __repr__(self) -> str:
        title = f"VariogramCloud: {len(self.lags):,} pairs, lags up to {self.lags.max():.5g}"
        return with_notes([title], self.notes)


def pair_cloud(
    points: np.ndarray,
    values: np.ndarray,
    max_lag: float,
    *,
    max_pairs: float | None = None,
    seed: int = 0,
) -> VariogramCloud:
    """The cloud of `values`, `(n,)`, over pairs of `points`, `(n, d)`, up to `max_lag` apart."""
    reach = max_lag * (1 + SLACK)
    sites, notes = subsample(points, reach, CLOUD_PAIRS if max_pairs is None else max_pairs, seed)

    def collect(blocks: Iterator[PairBlock]) -> np.ndarray:
        found = []
        for rows, others, distance in blocks:
            row, other = np.nonzero(distance <= reach)
            found.append(np.stack([rows[row], others[other]], axis=-1))
        return np.concatenate(found)

    pairs = np.sort(sites[np.concatenate(list(scan_pairs(points[sites], reach, collect)))], axis=1)
    if not len(pairs):
        raise ValueError(f"Too few pairs: no two sites are within {max_lag:.4g}. Raise max_lag.")
    first, second = pairs.T
    vectors = points[second] - points[first]
    gamma = (values[second] - values[first]) ** 2 / 2
    return VariogramCloud(pairs, vectors, np.linalg.norm(vectors, axis=1), gamma, notes)
