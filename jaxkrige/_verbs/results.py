"""What `krige` returns."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from jaxkrige import _labelled
from jaxkrige._grid import Grid
from jaxkrige._numerics.checks import require_probability
from jaxkrige._verbs import transforms
from jaxkrige._verbs.scores import Scores, gaussian_crps, standardized

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from jaxkrige._verbs.fitted import Fit


@dataclass(frozen=True, eq=False)
class TrendEstimate:
    """Generalised least squares `coefficients` of the trend's `terms`, with `standard_errors`.

    Terms are in the original coordinates (Earth-centred km for geographic data), and values on the
    transformed scale. Coefficients are `(p,)`, or `(p, k)` for several columns of values.
    """

    terms: tuple[str, ...]
    coefficients: np.ndarray
    standard_errors: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class Distribution:
    """Predictions that are Gaussian on the transformed scale, reported in the original units."""

    _latent_mean: np.ndarray
    _latent_variance: np.ndarray
    _power: float | None

    @cached_property
    def _moments(self) -> tuple[np.ndarray, np.ndarray]:
        return transforms.moments(self._latent_mean, self._latent_variance, self._power)

    @property
    def mean(self) -> np.ndarray:
        """The expected value; under a log transform that is exp(m + s² / 2), not exp(m)."""
        return self._moments[0]

    @property
    def variance(self) -> np.ndarray:
        return self._moments[1]

    @property
    def std(self) -> np.ndarray:
        return np.sqrt(self.variance)

    def quantile(self, probability: float) -> np.ndarray:
        """The value that the truth falls below with this probability."""
        require_probability("probability", probability)
        spread = special.ndtri(probability) * np.sqrt(self._latent_variance)
        return transforms.backward(self._latent_mean + spread, self._power)

    def interval(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper ends of the central interval with probability `level`."""
        require_probability("level", level)
        return self.quantile((1 - level) / 2), self.quantile((1 + level) / 2)

    def exceedance(self, threshold: Any) -> np.ndarray:
        """The probability that the truth is above `threshold`, in the original units."""
        margin = self._latent_mean - transforms.forward(threshold, self._power)
        with np.errstate(divide="ignore", invalid="ignore"):
            z = margin / np.sqrt(self._latent_variance)
        return special.ndtr(np.where((margin == 0) & (self._latent_variance == 0), -np.inf, z))

    def _standardized(self, observed: np.ndarray) -> np.ndarray:
        residuals = transforms.forward(observed, self._power) - self._latent_mean
        return standardized(residuals, np.sqrt(self._latent_variance))

    def _scores(self, observed: np.ndarray) -> Scores:
        """Over the entries that were predicted."""
        errors = np.abs(observed - self.mean)
        scored = ~np.isnan(errors)
        if not scored.any():
            raise ValueError("No site has enough neighbours to be predicted. Widen the search.")
        inside = np.abs(self._standardized(observed)) <= special.ndtri(0.975)
        means = [float(a[scored].mean()) for a in (errors**2, errors, self._crps(observed), inside)]
        return Scores(means[0] ** 0.5, *means[1:])

    def _crps(self, observed: np.ndarray) -> np.ndarray:
        if self._power is None:
            return gaussian_crps(observed - self.mean, self.std)
        # The score is twice the mean quantile loss; integrate over the normal score.
        scores = np.linspace(-6, 6, 241)
        weights = np.exp(-(scores**2) / 2)
        total = np.zeros_like(self._latent_mean)
        for level, weight in zip(special.ndtr(scores), weights / weights.sum()):
            excess = self.quantile(level) - observed
            total += 2 * weight * excess * ((excess > 0) - level)
        return total


@dataclass(frozen=True, eq=False, repr=False)
class Result(Distribution):
    """A kriged map or set of points. Arrays have the targets' shape, plus an axis for k columns.

    Attributes:
        mean, variance, std: In the original units; NaN at masked or NaN targets.
        fit: The variogram that was used, with its trend, transform and metric.
        targets: The `Grid`, or the points as `(m, d)`.
        path: How it was computed: "exact", "tiled", "nearest" or "local".
        trend: The trend's estimate; None if the mean was known or was estimated locally.
        notes: Plain remarks on the data, the fit and the map.
        weights: If asked for, `(m, n)` by flattened target and by row of the data, such that the
            mean on the transformed scale is `weights @ values`, for an unknown mean.
        covariance: If asked for, of the errors at the flattened targets, `(m, m)`, on the
            transformed scale.
    """

    fit: Fit
    targets: Grid | np.ndarray
    path: str
    trend: TrendEstimate | None
    notes: tuple[str, ...]
    weights: np.ndarray | None = None
    covariance: np.ndarray | None = None

    def to_xarray(self, crs: Any = None) -> xr.Dataset:
        """`mean` and `std` with their coordinates and CF attributes. Needs the `geo` extra."""
        bands = {"mean": self.mean, "std": self.std}
        return _labelled.to_xarray(self.targets, bands, geographic=self.fit.geographic, crs=crs)

    def to_dataframe(self) -> pd.DataFrame:
        """One row a target, with columns x, y, mean and std."""
        return _labelled.to_dataframe(self.targets, {"mean": self.mean, "std": self.std})

    def __repr__(self) -> str:
        lines = [f"Result of shape {self._latent_mean.shape}, by the {self.path} path"]
        if np.isfinite(self.mean).any():
            for name, band in (("mean", self.mean), ("std", self.std)):
                lines.append(f"  {name:5} {np.nanmin(band):.5g} to {np.nanmax(band):.5g}")
        lines.append(f"  model {self.fit.model!r}")
        return "\n".join([*lines, *(f"Note: {note}" for note in self.notes)])
