"""Signs of a wrong map, gathered as its pieces are made."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxkrige._data import Data, Targets
from jaxkrige._messages import counted
from jaxkrige._results import Predictive

_RUNAWAY = 2  # Times the largest datum. A sound map can pass it a little, beside a peak.


@dataclass
class MapWarnings:
    unpredicted: int = 0
    lacking: int = 0
    partly_covered: int = 0
    spans: Any = None  # The least and the most of each covariate.
    highest: float = 0.0  # Of the means that were transformed back.

    def see(self, targets: Targets, piece: Predictive) -> None:
        wanted = targets.wanted()
        self.lacking += targets.lacking
        self.partly_covered += targets.partly_covered
        if not wanted.any():
            return
        upper = piece.latent_mean + piece.latent_variance / 2
        self.unpredicted += int(
            (np.isnan(upper).reshape(len(wanted), -1).any(axis=1) & wanted).sum()
        )
        if isinstance(targets.covariates, np.ndarray):
            rows = targets.covariates.reshape(len(wanted), -1)[wanted]
            rows = rows if self.spans is None else np.vstack([rows, self.spans])
            self.spans = np.array([rows.min(axis=0), rows.max(axis=0)])
        if piece.transform and not np.isnan(upper).all():
            top = piece.map(lambda array: array.flat[[np.nanargmax(upper)]])
            with np.errstate(over="ignore", invalid="ignore"):
                largest = top.mean[0] if np.isfinite(top.variance[0]) else np.inf
            self.highest = max(self.highest, float(largest))

    def remarks(self, data: Data) -> Iterator[str]:
        if self.unpredicted:
            yield (
                f"The result is NaN at {counted(self.unpredicted, 'target')} with too few "
                "neighbours to predict from or to estimate the trend. Widen the search, or "
                "simplify the trend."
            )
        yield from left_empty(self.lacking)
        if self.partly_covered:
            yield (
                f"A covariate is missing in part of {counted(self.partly_covered, 'polygon')}, and "
                "was taken to be like the rest there."
            )
        if self.spans is not None:
            yield from data.covariates.out_of_reach(self.spans)
        yield from runaway(self.highest, data)


def runaway(highest: float, data: Data) -> Iterator[str]:
    if highest and highest > _RUNAWAY * (largest := np.nanmax(data.observed)):
        yield (
            f"Transformed back, the result reaches {highest:.3g}, but the largest value is "
            f"{largest:.3g}. The variogram and any noise must be those of the transformed values. "
            "If they are, the transform does not suit the data this far from the sites: use no "
            "transform, and the default will allow for skew."
        )


def left_empty(count: int) -> Iterator[str]:
    if count:
        yield f"Left empty {counted(count, 'target')} where a covariate is missing."
