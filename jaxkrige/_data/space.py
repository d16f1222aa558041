"""The space in which plain distance is the metric, and how a user's coordinates get there."""

from typing import Any

import numpy as np

from jaxkrige._input.globe import TURN, near_meridian
from jaxkrige._models import Components, components
from jaxkrige._numerics import Pytree, namespace
from jaxkrige._records import static

EARTH_RADIUS_KM = 6371.0088
PLANE_RADIUS_KM = 1000  # Within it, a tangent plane shortens no lag by much more than 1%.


class Space(Pytree):
    """`origin` is subtracted from coordinates, after `geographic` ones are made Earth-centred."""

    origin: Any
    geographic: bool = static(default=False)

    def place(self, coords: tuple) -> Components:
        """Embed coordinates given as one array an axis.

        They need only broadcast, as a grid's axes do.
        """
        spatial = earth_centred(*coords) if self.geographic else coords
        return tuple(part - centre for part, centre in zip(spatial, self.origin))

    def embed(self, coords: np.ndarray) -> np.ndarray:
        """Turn coordinates `(..., axes)` into centred points `(..., d)`."""
        return np.stack(self.place(components(coords)), axis=-1)

    def coords(self, points: np.ndarray) -> np.ndarray:
        """The inverse of `embed`, for `(n, d)`."""
        if not self.geographic:
            return points + self.origin
        x, y, z = (points + self.origin).T
        return np.rad2deg([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]).T

    def unwrapped(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The longitudes and latitudes of `points`, with any seam opposite the origin."""
        longitude, latitude = self.coords(points).T
        middle = np.rad2deg(np.arctan2(self.origin[1], self.origin[0]))
        return near_meridian(longitude, middle), latitude


def earth_centred(longitude: Any, latitude: Any) -> Components:
    """Turn degrees into x, y and z in km on a sphere."""
    xp = namespace(longitude, latitude)
    # One site must give one point exactly, however its longitude is written.
    lon, lat = xp.deg2rad(longitude % TURN), xp.deg2rad(latitude)
    ring = xp.where(xp.abs(latitude) == 90, 0, xp.cos(lat))
    return tuple(EARTH_RADIUS_KM * u for u in (ring * xp.cos(lon), ring * xp.sin(lon), xp.sin(lat)))


def tangent_axes(centred: np.ndarray) -> np.ndarray | None:
    """East, north and up amid Earth-centred sites `(n, 3)`, as rows; None if they span too far."""
    middle = centred.mean(axis=0)
    if ((centred - middle) ** 2).sum(axis=1).max() > PLANE_RADIUS_KM**2:
        return None
    longitude, up = np.arctan2(middle[1], middle[0]), middle / np.linalg.norm(middle)
    east = np.array([-np.sin(longitude), np.cos(longitude), 0])
    return np.array([east, np.cross(up, east), up])
