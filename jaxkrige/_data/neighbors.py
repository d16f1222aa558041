"""The rule by which each target's own neighbours are chosen."""

import math
from dataclasses import KW_ONLY
from numbers import Real

import numpy as np

from jaxkrige._models import Anisotropic, Nugget
from jaxkrige._numerics import require_whole
from jaxkrige._records import Record


class Neighbors(Record, eq=True):
    """A search for each target's neighbours, to pass as `neighbors`.

    The trend is estimated among the neighbours. A target with too few of them is NaN.

    Args:
        count: The most sites to use, nearest first.
        radius: Sites farther than this are not used. It is measured along the major axis of the
            search ellipse, and as a chord in km for geographic data.
        minimum: The fewest sites to predict from.
        sectors: Take the nearest `count / sectors` sites in each of this many equal sectors, the
            first of which starts at `azimuth`. In 3-D half of them lie above the target and half
            below, so 8 are octants. A sector that the nearest `8 * count` sites do not fill is
            filled from ever thinner samples of the data.
        azimuth, ratio, dip, roll, ratio2: The search ellipse, as for `Anisotropic`. It decides
            which sites are nearest, and leaves the variogram alone.
    """

    count: int
    _: KW_ONLY
    radius: float = math.inf
    minimum: int = 1
    sectors: int = 1
    azimuth: float = 0.0
    ratio: float = 1.0
    dip: float = 0.0
    roll: float = 0.0
    ratio2: float = 1.0

    def __post_init__(self) -> None:
        for name in ("count", "minimum", "sectors"):
            require_whole(f"The neighbours' {name}", getattr(self, name), 1)
        if self.minimum > self.count:
            raise ValueError(f"minimum is {self.minimum}, but cannot exceed count, {self.count}.")
        if self.count % self.sectors:
            raise ValueError(
                f"A count of {self.count} does not divide among {self.sectors} sectors. "
                "Use a multiple of the number of sectors."
            )
        if not (isinstance(self.radius, Real) and self.radius > 0):
            raise ValueError(f"The search radius must be a positive number, not {self.radius!r}.")
        try:
            self._metric(3)
        except ValueError as error:
            raise ValueError(str(error).replace("Anisotropic", "The search ellipse")) from None

    def _metric(self, dim: int) -> np.ndarray:
        """The matrix that makes the ellipse a circle, with its major axis first."""
        if dim not in (2, 3):
            return np.eye(dim)
        tilt = (self.dip, self.roll, self.ratio2) if dim == 3 else ()
        return Anisotropic(Nugget(0.0), self.azimuth, self.ratio, *tilt)._matrix

    def _check(self, dim: int, geographic: bool) -> None:
        if dim < 3 and (self.dip, self.roll, self.ratio2) != (0, 0, 1):
            raise ValueError(f"dip, roll and ratio2 are for 3-D data, not {dim}-D. Leave them out.")
        if geographic and (self.sectors, self.ratio) != (1, 1):
            raise ValueError(
                "Sectors and a search ellipse do not go with geographic. Project the coordinates."
            )
        if dim > 3 and (self.sectors, self.ratio, self.ratio2) != (1, 1, 1):
            raise ValueError(
                f"Sectors and a search ellipse are for up to 3 dimensions, not {dim}. Leave them "
                "out, and scale the coordinates that you plan with."
            )
        if dim == 1 and (self.sectors > 2 or self.ratio != 1):
            raise ValueError("A transect has two sides and no ellipse. Use sectors=2 at most.")
        if dim == 3 and self.sectors > 1 and self.sectors % 2:
            raise ValueError(
                "In 3-D half of the sectors lie above the target, so their number must be even."
            )
