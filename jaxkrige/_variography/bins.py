"""Partitions of lag space: distance classes, directions, and the cells of a map."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from jaxkrige._records import Record

# Regular data puts pairs exactly on limits. This margin keeps rounding from choosing their side.
SLACK = 1e-10


class PolarBins(Record):
    """Distance classes `(edges[i], edges[i + 1]]`, repeated for each azimuth and dip.

    A first edge of zero includes repeated sites. Angles are in degrees; tolerances are
    half-widths, so directions may overlap.
    """

    edges: np.ndarray
    azimuths: np.ndarray | None = None
    tolerance: float = 90.0
    dips: np.ndarray | None = None
    dip_tolerance: float = 90.0

    @cached_property
    def directions(self) -> np.ndarray:
        """Rows of azimuth and dip; east and level stand in where none is asked for."""
        azimuths = [90.0] if self.azimuths is None else self.azimuths
        dips = [0.0] if self.dips is None else self.dips
        return np.array([(azimuth, dip) for azimuth in azimuths for dip in dips])

    @property
    def size(self) -> int:
        return (len(self.edges) - 1) * len(self.directions)

    @property
    def reach(self) -> float:
        return float(self.edges[-1]) * (1 + SLACK)

    def angles(self) -> tuple[np.ndarray, np.ndarray]:
        """The azimuth and dip of every bin."""
        azimuths, dips = np.repeat(self.directions, len(self.edges) - 1, axis=0).T
        return azimuths, dips

    def locate(
        self, heads: np.ndarray, tails: np.ndarray, distance: np.ndarray
    ) -> Iterator[np.ndarray]:
        """The bin of every lag `heads[i] - tails[j]`, for each direction; `size` if it has none."""
        classes = len(self.edges) - 1
        index = self._distance_class(distance)
        if self.azimuths is None and self.dips is None:
            yield index
            return
        lag = direction_components(heads, tails)
        near, margin = index < classes, SLACK * distance
        for number, (azimuth, dip) in enumerate(np.radians(self.directions)):
            inside = near & self._aligned(lag, margin, azimuth, dip)
            yield self.size + inside * (index + (number * classes - self.size))

    @cached_property
    def _even(self) -> bool:
        even = np.linspace(0, self.edges[-1], len(self.edges))
        return np.allclose(self.edges, even, rtol=SLACK / 100, atol=0)

    def _distance_class(self, distance: np.ndarray) -> np.ndarray:
        classes = len(self.edges) - 1
        if self._even:  # Scaling is several times faster than searching.
            scaled = distance * (classes / self.reach)
            return scaled.clip(0, classes, out=scaled).astype(np.intp)
        index = np.searchsorted(self.edges[1:] * (1 + SLACK), distance)
        if self.edges[0] > 0:
            index[distance <= self.edges[0] * (1 + SLACK)] = classes
        return index

    def _aligned(
        self, lag: list[np.ndarray], margin: np.ndarray, azimuth: float, dip: float
    ) -> np.ndarray:
        along, across = _turn(lag[1], lag[0], azimuth)
        inside = np.ones(along.shape, dtype=bool)
        if self.azimuths is not None:
            inside &= _within(along, across, self.tolerance, margin)
        if self.dips is not None:
            level = np.sqrt(along**2 + across**2)
            # A lag rises or falls as seen looking along the azimuth. With no side to look from,
            # it is taken to slope as the dip does.
            sided = (np.abs(along) > margin) & (self.azimuths is not None)
            rise = np.copysign(lag[2], np.where(sided, along * lag[2], dip))
            inside &= _within(*_turn(level, rise, dip), self.dip_tolerance, margin)
        return inside


class MapBins(Record):
    """Cells of sides `widths`, `rings` deep around one centred on the zero lag.

    Opposite cells hold the same pairs, so only the centre and the cells after it, in row-major
    order, are bins.
    """

    widths: np.ndarray
    rings: int

    @property
    def side(self) -> int:
        return 2 * self.rings + 1

    @property
    def size(self) -> int:
        return self.side**2 // 2 + 1

    @property
    def edges(self) -> np.ndarray:
        return np.outer(self.widths, np.arange(self.side + 1) - self.side / 2)

    @property
    def reach(self) -> float:
        return float(np.hypot(*self.edges[:, -1])) * (1 + SLACK)

    @property
    def cells(self) -> np.ndarray:
        y, x = np.divmod(np.arange(self.size) + self.rings, self.side)
        return np.stack([x - self.rings, y], axis=-1)

    def angles(self) -> tuple[np.ndarray, np.ndarray]:
        """The azimuth and dip of every bin; the central cell points east."""
        x, y = (self.cells * self.widths).T
        return (90 - np.degrees(np.arctan2(y, x))) % 180, np.zeros(self.size)

    def locate(
        self, heads: np.ndarray, tails: np.ndarray, distance: np.ndarray
    ) -> Iterator[np.ndarray]:
        """The bin of every lag `heads[i] - tails[j]`; `size` if it has none."""
        lag = direction_components(heads, tails)
        x, y = (np.rint(part * ((1 - SLACK) / width)) for part, width in zip(lag, self.widths))
        inside = (np.maximum(np.abs(x), np.abs(y)) <= self.rings) & (distance <= self.reach)
        yield np.where(inside, np.abs(y * self.side + x), self.size).astype(np.intp)


Bins = PolarBins | MapBins


def unit_vectors(bins: Bins, dim: int) -> np.ndarray:
    """The direction of every bin, `(size, dim)`."""
    azimuth, dip = np.radians(bins.angles())
    axes = [np.sin(azimuth) * np.cos(dip), np.cos(azimuth) * np.cos(dip), np.sin(dip)]
    return np.stack(axes[:dim], axis=-1).round(15)


def direction_components(heads: np.ndarray, tails: np.ndarray) -> list[np.ndarray]:
    """The matrix of `heads[i] - tails[j]` for each axis."""
    return [np.subtract.outer(head, tail) for head, tail in zip(heads.T, tails.T.copy())]


def _turn(first: np.ndarray, second: np.ndarray, angle: float) -> tuple[np.ndarray, np.ndarray]:
    """Components along and across the line at `angle` from the first axis toward the second."""
    cos, sin = np.cos(angle), np.sin(angle)
    return first * cos + second * sin, second * cos - first * sin


def _within(
    along: np.ndarray, across: np.ndarray, degrees: float, margin: np.ndarray
) -> np.ndarray:
    limit = np.radians(degrees)
    return np.abs(across) * np.cos(limit) <= np.abs(along) * np.sin(limit) + margin
