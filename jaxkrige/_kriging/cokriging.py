"""Global cokriging: the exact kriger, on stacked variables."""

from typing import Any

import numpy as np

from jaxkrige._data import Sample
from jaxkrige._kriging.exact import Exact
from jaxkrige._kriging.kriger import Advance, Kriger, Moments, ignore
from jaxkrige._kriging.stacking import stacked
from jaxkrige._kriging.support import Block
from jaxkrige._kriging.supports import Support
from jaxkrige._models import Model


class Cokriging(Kriger):
    """Kriges variables together, and gives each its own variance. Values have NaN for gaps."""

    name, rebuilds = "exact", False

    def __init__(self, model: Model, sample: Sample, block: Block | None, dtype: Any) -> None:
        self.values, rows = sample.values, stacked(sample)
        self.exact = Exact(model, rows.take(np.flatnonzero(rows.present)), block, dtype)
        self.notes = self.exact.notes

    def predict(self, support: Support, advance: Advance = ignore) -> Moments:
        k = self.values.shape[1]
        # One variable at a time, because a batch of blocks shares one prior variance.
        each = (support.of_variable(number, k) for number in range(k))
        means, variances = zip(*(self.exact.predict(own, lambda n: advance(n / k)) for own in each))
        return np.concatenate(means, axis=-1), np.stack(variances, axis=-1)

    def hold_out(self, rows: np.ndarray, groups: np.ndarray | None = None) -> Moments:
        """A site's values are left out together. A variable that was not measured there is NaN."""
        measured = ~np.isnan(self.values)
        sites = np.nonzero(measured)[0]
        labels = sites if groups is None else groups[..., sites]
        found = np.full((2, *labels.shape[:-1], *measured.shape), np.nan)
        mean, variance = self.exact.hold_out(np.arange(len(sites)), labels)
        found[..., measured] = mean[..., 0], variance
        return found[0][..., rows, :], found[1][..., rows, :]

    def trend(self) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients, `(p, k)`, and each variable's covariance of them, `(k, p, p)`."""
        (coefficients, covariance), k = self.exact.trend(), self.values.shape[1]
        return coefficients.reshape(-1, k), np.stack([covariance[i::k, i::k] for i in range(k)])
