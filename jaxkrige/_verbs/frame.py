"""The map between a user's coordinates and the centred ones that the core computes in."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxkrige._kriging.support import Block
from jaxkrige._kriging.trend import Trend
from jaxkrige._models.base import Model

EARTH_RADIUS_KM = 6371.0088


@dataclass(frozen=True, eq=False)
class Frame:
    """How one data set was prepared, so that targets and results can be treated alike.

    Attributes:
        origin: Subtracted from the coordinates, after geographic ones are made Earth-centred.
        geographic: Whether coordinates are longitude and latitude.
        power: The Box-Cox power applied to the values, or None.
        offset: Subtracted from each column of transformed values, `(k,)`.
        kind: The `trend` option: a name, or a known mean on the transformed scale.
        trend: Builds the drift from centred points.
    """

    origin: np.ndarray
    geographic: bool
    power: float | None
    offset: np.ndarray
    kind: str | float
    trend: Trend

    @property
    def dim(self) -> int:
        """Of the user's coordinates."""
        return 2 if self.geographic else len(self.origin)

    def embed(self, coords: np.ndarray) -> np.ndarray:
        """From `(..., dim)` to centred points, between which plain distance is the metric."""
        return (earth_centred(coords) if self.geographic else coords) - self.origin

    def drift(self, sites: np.ndarray, covariates: Any, block: Block | None = None) -> np.ndarray:
        """F at embedded `sites`, `(m, p)`, or its mean over a block around each."""
        if block is None or max(map(sum, self.trend.powers), default=0) < 2:
            return self.trend.columns(sites, covariates)
        parts = (self.trend.columns(sites + offset, covariates) for offset in block.offsets)
        return np.asarray(sum(weight * part for weight, part in zip(block.weights, parts)))

    def check(self, model: Model) -> None:
        """Refuse a model that is not valid in this space."""
        if self.geographic and not model._isotropic:
            raise ValueError(
                "With longitude and latitude the model must be isotropic, which rules out "
                "anisotropy and moving averages. Project the coordinates to use those."
            )
        try:
            model._check_dimension(len(self.origin))
        except ValueError as error:
            if not self.geographic:
                raise
            advice = "Geographic distances are chords through a 3-D Earth; or project the data."
            raise ValueError(f"{error} {advice}") from None


def earth_centred(coords: np.ndarray) -> np.ndarray:
    """Longitude and latitude in degrees, `(..., 2)`, as x, y, z in km on a sphere."""
    # One site must give one point exactly, however its longitude is written.
    lon, lat = np.deg2rad(coords[..., 0] % 360), np.deg2rad(coords[..., 1])
    ring = np.where(np.abs(coords[..., 1]) == 90, 0, np.cos(lat))
    return EARTH_RADIUS_KM * np.stack([ring * np.cos(lon), ring * np.sin(lon), np.sin(lat)], -1)
