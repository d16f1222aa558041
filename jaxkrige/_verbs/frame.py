"""The map between a user's coordinates and the centred ones that the core computes in."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from jaxkrige._kriging.space import Space
from jaxkrige._kriging.trend import Trend
from jaxkrige._models.base import Model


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

    @property
    def space(self) -> Space:
        return Space(self.origin, self.geographic)

    def embed(self, coords: np.ndarray) -> np.ndarray:
        """From `(..., dim)` to centred points, between which plain distance is the metric."""
        return self.space.embed(coords)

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
