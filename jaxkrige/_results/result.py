"""What `krige` returns."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxkrige._data import Data, Space, Targets, extrapolated, targets_at
from jaxkrige._input.crs import one_label, resolve_crs
from jaxkrige._input.dates import in_zone, time_labels
from jaxkrige._input.grid import Grid
from jaxkrige._input.ground import areas_of
from jaxkrige._messages import with_notes
from jaxkrige._models import in_words
from jaxkrige._numerics import distinct_rows
from jaxkrige._records import Record
from jaxkrige._results import labelled
from jaxkrige._results.contours import contour_features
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
        targets: The `Grid`, or the points as `(m, d)`; for polygons, a point inside each.
        path: How it was computed: "exact", "tiled", "nearest" or "local".
        trend: The trend's estimate; None if the mean was known or was estimated locally.
        notes: Plain remarks on the data, the fit and the map.
        weights: If asked for, `(m, n)` by flattened target and by row of the data, such that the
            mean on the transformed scale is `weights @ values`, for an unknown mean.
        covariance: If asked for, of the errors at the flattened targets, `(m, m)`, on the
            transformed scale.
        area: Of each polygon, in the square of the coordinates' unit, or in km² for longitude and
            latitude. Times `mean`, it gives a total.
        times: Of each target, or of each layer of a grid: numbers, or dates. Zoned ones are in
            UTC here, and in their zone in tables and files.
    """

    fit: Fit
    targets: Grid | np.ndarray
    path: str
    trend: TrendEstimate | None
    notes: tuple[str, ...]
    weights: np.ndarray | None = None
    covariance: np.ndarray | None = None
    area: np.ndarray | None = None
    times: np.ndarray | None = None
    _sites: np.ndarray | None = None  # Of the data, so that a picture can veil what is far away.
    _crs: str | None = None
    _shapes: np.ndarray | None = None  # Polygons, in that system.
    _features: Any = None  # The targets as they were given, with their own columns.
    _zone: Any = None  # Of the data's times.

    @staticmethod
    def _placed(data: Data, targets: Targets) -> dict[str, Any]:
        shapes = targets.shapes
        area = None if shapes is None else areas_of(shapes, data.crs, data.geographic)
        where = {
            "_sites": data.space.coords(distinct_rows(data.places)[0]),
            "_crs": data.crs,
            "_shapes": shapes,
            "_zone": targets.zone,
        }
        return where | {"area": area, "times": targets.times, "_features": targets.features}

    @cached_property
    def _targets(self) -> Targets:
        return targets_at(self.targets, in_zone(self.times, self._zone), self._shapes)

    def _columns(self, quantiles: Any = (), exceed: Any = ()) -> dict[str, np.ndarray]:
        area = {} if self.area is None else {"area": self.area}
        return self._predictive.bands(quantiles, exceed) | area

    def to_xarray(self, crs: Any = None, *, quantiles: Any = (), exceed: Any = ()) -> xr.Dataset:
        """`mean` and `std` with their coordinates and CF attributes. Needs the `geo` extra.

        Args:
            quantiles: Probabilities. Each adds a band, such as `q05` for 0.05.
            exceed: Limits. Each adds the chance of exceeding it, such as `exceed_500`. For a
                polygon that is the chance that its mean does.
        """
        bands, crs = self._columns(quantiles, exceed), one_label(self._crs, crs)
        return labelled.to_xarray(self._targets, bands, geographic=self.fit.geographic, crs=crs)

    def to_dataframe(self, *, quantiles: Any = (), exceed: Any = ()) -> pd.DataFrame:
        """One row a target, with columns x, y and the bands of `to_xarray`."""
        return labelled.to_dataframe(self._targets, self._columns(quantiles, exceed))

    def to_geodataframe(self, *, quantiles: Any = (), exceed: Any = ()) -> Any:
        """The bands of `to_xarray`, any `area`, and then the targets' own columns and geometry.

        A grid gives the centres of its cells. Needs the `geo` extra.
        """
        crs = resolve_crs(self._crs, self.fit.geographic)
        bands = self._columns(quantiles, exceed)
        return labelled.to_geodataframe(self._targets, bands, self._features, crs)

    def contours(self, levels: Any = None, *, column: int = 0) -> Any:
        """The lines along which `mean` equals each level, as a GeoDataFrame in the map's system.

        Each row is one line, with its `level`, and the `z` or `time` of its layer if the grid has
        several. Lines are linear between the cells' centres, and stop at a mask. Points must form
        a grid. Needs the `geo` extra.

        Args:
            levels: One or several, in the original units. By default about ten round ones.
            column: Which of several columns of values.
        """
        crs = resolve_crs(self._crs, self.fit.geographic)
        return contour_features(self._targets, self._of_column(self.mean, column), levels, crs)

    def _of_column(self, band: np.ndarray, column: int) -> np.ndarray:
        columns = band.reshape(*self._targets.shape, -1)
        if not -columns.shape[-1] <= column < columns.shape[-1]:
            raise ValueError(f"column must be from 0 to {columns.shape[-1] - 1}, not {column}.")
        return columns[..., column]

    def _at_one_time(self, layer: int | None) -> tuple[Result, Any, str]:
        """The result at one time, that time and its label.

        `layer` counts the times; by default the middle.
        """
        times = self._targets.dates()
        layer = len(times) // 2 if layer is None else layer
        if not -len(times) <= layer < len(times):
            raise ValueError(f"layer must be from 0 to {len(times) - 1}, not {layer}.")
        rows, left = self._targets.at_date(layer)
        predictive = self._predictive.map(lambda array: array[rows])
        then = replace(
            self, _predictive=predictive, targets=left.where, _shapes=left.shapes, times=None
        )
        return then, times[layer], time_labels(times, self._zone)[layer]

    @cached_property
    def _extrapolated(self) -> np.ndarray:
        """Whether each target is far from the data, in the targets' shape."""
        targets = targets_at(self.targets)
        if (
            self._sites is None
            or self._shapes is not None
            or self._sites.shape[1] != len(targets.axes)
        ):
            return np.zeros(targets.shape, bool)
        space = Space(np.zeros(3 if self.fit.geographic else self.fit.dim), self.fit.geographic)
        points, sites = space.embed(self._sites), space.embed(targets.coords())
        stretch = self.fit._stretch
        return extrapolated(points * stretch, sites * stretch, space).reshape(targets.shape)

    def __repr__(self) -> str:
        lines = [f"Result of shape {self.mean.shape}, by the {self.path} path"]
        if np.isfinite(self.mean).any():
            for name, band in self._predictive.bands().items():
                lines.append(f"  {name:5} {np.nanmin(band):.5g} to {np.nanmax(band):.5g}")
        lines.append(f"  model {in_words(self.fit.model)}")
        return with_notes(lines, self.notes)
