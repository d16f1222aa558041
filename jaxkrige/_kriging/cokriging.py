"""Global cokriging: the exact path, on stacked variables."""

from typing import Any

import numpy as np

from jaxkrige._data import Sample
from jaxkrige._kriging.exact import Exact
from jaxkrige._kriging.paths import Advance, Moments, Path, ignore
from jaxkrige._kriging.stacking import stacked, stacked_sites
from jaxkrige._kriging.support import Block
from jaxkrige._models import Model


class Cokriging(Path):
    """Values have NaN for gaps. Unlike other paths, it gives each variable its own variance."""

    name = "exact"

    def __init__(self, model: Model, sample: Sample, block: Block | None, dtype: Any) -> None:
        self.values, rows = sample.values, stacked(sample)
        self.exact = Exact(model, rows.take(np.flatnonzero(rows.present)), block, dtype)
        self.notes = self.exact.notes

    def at(self, sites: np.ndarray, drift: np.ndarray, advance: Advance = ignore) -> Moments:
        k = self.values.shape[1]
        sites, drift = stacked_sites(sites, drift, k)
        # One variable at a time, because a batch of blocks shares one prior variance.
        each = [self.exact.at(sites[i::k], drift[i::k], lambda n: advance(n / k)) for i in range(k)]
        means, variances = zip(*each)
        return np.hstack(means), np.column_stack(variances)

    def leave_each_out(self, rows: np.ndarray) -> Moments:
        """A site's values are left out together; NaN where a variable was not measured.

        With P the data's block of the inverse kriging matrix, the errors at a site are P_ss⁻¹ α_s,
        and their covariance is P_ss⁻¹.
        """
        (whole, alpha), measured = self.exact.inverse, ~np.isnan(self.values)
        own, measured = (np.cumsum(measured) - 1).reshape(measured.shape)[rows], measured[rows]
        both = measured[:, None] & measured[..., None]
        covariance = np.linalg.inv(
            np.where(both, whole[own[:, None], own[..., None]], np.eye(own.shape[1]))
        )
        errors = covariance @ (alpha[own] * measured[..., None])
        variance = np.diagonal(covariance, axis1=1, axis2=2)
        return self.values[rows] - errors[..., 0], np.where(measured, variance, np.nan)

    def trend(self) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients, `(p, k)`, and each variable's covariance of them, `(k, p, p)`."""
        (coefficients, covariance), k = self.exact.trend(), self.values.shape[1]
        return coefficients.reshape(-1, k), np.stack([covariance[i::k, i::k] for i in range(k)])
