"""The map between a user's coordinates and the centred ones that the core computes in."""

from typing import Any

import numpy as np

from jaxkrige._data.axes import AxisNames
from jaxkrige._data.clock import Clock
from jaxkrige._data.covariates import Covariates
from jaxkrige._data.space import PLANE_RADIUS_KM, Space
from jaxkrige._data.transforms import Transform
from jaxkrige._data.trend import Trend
from jaxkrige._models import (
    Coregionalization,
    Model,
    on_sphere,
    require_covariates,
    require_time_if,
)
from jaxkrige._records import Record


class Preprocessing(Record):
    """How one data set was prepared, so that targets and results can be treated alike.

    Attributes:
        space: Takes coordinates to centred points.
        transform: Applied to the values.
        offset: Subtracted from each column of transformed values, `(k,)`.
        kind: The `trend` option: a name, or a known mean on the transformed scale.
        trend: Builds the drift from centred points.
        axes, covariates: What the labels of targets are matched to.
        crs, sources: As in `RawInput`.
        clock: Takes times to a last coordinate, if the data have any.
        plane: East, north and up, for geographic sites that a tangent plane suits.
        binary: Whether the values are False and True, or 0 and 1.
    """

    space: Space
    transform: Transform
    offset: np.ndarray
    kind: str | float
    trend: Trend
    axes: AxisNames
    covariates: Covariates
    crs: str | None
    sources: tuple[Any, ...]
    clock: Clock | None
    plane: np.ndarray | None
    binary: bool

    @property
    def geographic(self) -> bool:
        return self.space.geographic

    @property
    def dated(self) -> bool:
        """Whether there are times, and they are dates."""
        return bool(self.clock and self.clock.dated)

    @property
    def dim(self) -> int:
        """The number of the user's coordinates."""
        return 2 if self.geographic else len(self.space.origin)

    @property
    def terms(self) -> tuple[str, ...]:
        """The names of the trend's columns."""
        return self.trend.names(self.covariates.term_names())

    def raw_coefficients(self, coefficients: np.ndarray) -> np.ndarray:
        """Turn coefficients of the drift, `(..., p, k)`, into those of the user's own axes."""
        raw = self.trend.to_raw(self.space.origin) @ coefficients
        raw[..., :1, :] += self.offset
        return raw

    def placed(self, model: Model) -> Model:
        """`model` for lags between points. On the globe, its anisotropy is laid on the `plane`."""
        return on_sphere(model, self.plane) if self.geographic else model

    def require_suitable(self, model: Model) -> None:
        """Refuse a model that is not valid in this space."""
        require_time_if(bool(self.clock), model)
        require_covariates(model, self.covariates.levels, self.covariates.names)
        if self.geographic and not model._isotropic:
            planar = on_sphere(model, None)._isotropic and not isinstance(model, Coregionalization)
            if self.plane is None or self.clock or not planar:
                raise ValueError(
                    "With longitude and latitude the model must be isotropic, or else be a 2-D "
                    f"Anisotropic for sites within {PLANE_RADIUS_KM:,} km of their centre and "
                    "without times or cokriging. Project the coordinates to use any other."
                )
            model = self.placed(model)
        try:
            model._check_dimension(len(self.space.origin) + model._timed)
        except ValueError as error:
            if not self.geographic:
                raise
            advice = "Geographic distances are chords through a 3-D Earth; or project the data."
            raise ValueError(f"{error} {advice}") from None
