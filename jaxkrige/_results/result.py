"""What `krige` returns."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxkrige import _labelled
from jaxkrige._grid import Grid
from jaxkrige._messages import with_notes
from jaxkrige._records import Record
from jaxkrige._results.fitted import Fit
from jaxkrige._results.predictive import Predictions

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


class TrendEstimate(Record):
    """Generalised least squares `coefficients` of the trend's `terms`, with `standard_errors`.

    Terms are in the original coordinates (Earth-centred km for geographic data), and values on the
    transformed scale. Coefficients are `(p,)`, or `(p, k)` for several columns of values.
    """

    terms: tuple[str, ...]
    coefficients: np.ndarray
    standard_errors: np.ndarray


class Result(Predictions):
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
        bands = self._predictive.bands()
        return _labelled.to_xarray(self.targets, bands, geographic=self.fit.geographic, crs=crs)

    def to_dataframe(self) -> pd.DataFrame:
        """One row a target, with columns x, y, mean and std."""
        return _labelled.to_dataframe(self.targets, self._predictive.bands())

    def __repr__(self) -> str:
        lines = [f"Result of shape {self.mean.shape}, by the {self.path} path"]
        if np.isfinite(self.mean).any():
            for name, band in self._predictive.bands().items():
                lines.append(f"  {name:5} {np.nanmin(band):.5g} to {np.nanmax(band):.5g}")
        lines.append(f"  model {self.fit.model!r}")
        return with_notes(lines, self.notes)
