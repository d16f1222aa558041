"""Where tiles lie: their cells, nodes, probes and rough points. All of it is NumPy."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from jaxkrige._kriging.paths import Cells
from jaxkrige._kriging.support import Block
from jaxkrige._kriging.tile_fill import Stencil
from jaxkrige._kriging.tile_forms import Children
from jaxkrige._models.base import Model, length
from jaxkrige._numerics import chebyshev

# An interpolant's error peaks at the ends, and a point beside an edge is nearest to its middle.
_PROBES = np.array([0, 0.5, 1])
ROUGH, CROSSED = -1, -2


@dataclass(frozen=True)
class Accuracy:
    """Chebyshev orders along each axis, and the clearance from cusps in tile radii."""

    variance: tuple[int, ...]
    mean: tuple[int, ...]
    margin: float

    def raised(self) -> Accuracy:
        variance, mean = (tuple(p + 2 * (p > 1) for p in a) for a in (self.variance, self.mean))
        return Accuracy(variance, mean, 1.2 * self.margin)

    def at_least(self, other: Accuracy) -> Accuracy:
        variance, mean = map(max, self.variance, other.variance), map(max, self.mean, other.mean)
        return Accuracy(tuple(variance), tuple(mean), self.margin)


@dataclass(frozen=True, eq=False)
class Tiles:
    """A batch of boxes of `cells`, from `first` to `last` inclusive, `(tiles, axes)` as z, y, x."""

    cells: Cells
    first: np.ndarray
    last: np.ndarray

    @classmethod
    def whole(cls, cells: Cells) -> Tiles:
        last = np.array([cells.wanted.shape]) - 1
        return cls(cells, 0 * last, last)

    def indices(self, fractions: np.ndarray | None = None) -> list[np.ndarray]:
        """Along each axis, `(tiles, m)`: of the cells at `fractions` of the way, or of all."""
        spans = (self.last - self.first).T
        if fractions is None:
            return [first[:, None] + np.arange(s[0] + 1) for first, s in zip(self.first.T, spans)]
        steps = np.rint(spans[..., None] * fractions).astype(int)
        return list(self.first.T[..., None] + steps)

    def gathered(
        self, indices: list[np.ndarray]
    ) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
        """The positions along each axis, the sites and the drift of a product of cells."""
        cells, size = self.cells, self.cells.wanted.size
        flat = np.ravel_multi_index(_spread(indices), cells.wanted.shape).reshape(
            len(self.last), -1
        )
        sites, drift = (
            a.reshape(size, a.shape[-1]).take(flat, 0) for a in (cells.sites, cells.drift)
        )
        return [axis[index] for axis, index in zip(cells.axes[::-1], indices)], sites, drift

    @cached_property
    def bounds(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The middle and the half width along each axis, each `(tiles, 1)`."""
        ends = zip(self.cells.axes[::-1], self.first.T[..., None], self.last.T[..., None])
        return [((axis[a] + axis[b]) / 2, (axis[b] - axis[a]) / 2) for axis, a, b in ends]

    def positions(self, unit: list[np.ndarray]) -> list[np.ndarray]:
        """Coordinates along each axis, `(tiles, m)`, for positions on [-1, 1]."""
        return [middle + half * u for (middle, half), u in zip(self.bounds, unit)]

    def embedded(self, positions: list[np.ndarray]) -> np.ndarray:
        """The sites of a product of positions, `(tiles, Πm, d)`."""
        coords = np.stack(np.broadcast_arrays(*_spread(positions)[::-1]), axis=-1)
        return self.cells.embed(coords.reshape(len(coords), -1, len(positions)))

    def urgency(
        self, model: Model, block: Block | None, points: np.ndarray
    ) -> Callable[[float], np.ndarray]:
        """From a margin to `(tiles, n)`: ROUGH, CROSSED, or a smooth point's distance."""
        outline = self.embedded(self.positions([2 * _PROBES - 1] * self.first.shape[1]))
        centre = outline[:, outline.shape[1] // 2, None]
        hull, lag = outline - centre, centre - points
        if block is not None:
            corners = np.array(list(product(*((-a, a) for a in np.abs(block.offsets).max(axis=0)))))
            hull = (hull[:, :, None] + corners).reshape(len(hull), -1, hull.shape[-1])
        distance = length(lag)
        crossed = model._crossed(lag, hull) if model._multilinear else False

        def at(margin: float) -> np.ndarray:
            rough = np.where(model._rough(lag, hull, margin), ROUGH, distance)
            return np.where(crossed, CROSSED, rough)

        return at


@dataclass(frozen=True, eq=False)
class Basis:
    """The polynomials of one tile, or of each of a batch."""

    tiles: Tiles
    accuracy: Accuracy

    def at(self, positions: list[np.ndarray], orders: tuple[int, ...]) -> tuple[np.ndarray, ...]:
        """For each axis, `(tiles, m, order)`."""
        bounds = zip(positions, self.tiles.bounds)
        unit = [(x - middle) / np.where(half == 0, 1, half) for x, (middle, half) in bounds]
        return tuple(map(chebyshev.basis, unit, orders))

    def nodes(self, orders: tuple[int, ...]) -> list[np.ndarray]:
        return self.tiles.positions([chebyshev.nodes(order) for order in orders])


def children(parent: Basis, own: Basis) -> Children:
    """What `narrow` needs to know of each of a batch of tiles."""
    tiles, theirs = own.tiles, parent.accuracy
    at_probes, probe_sites, drift = tiles.gathered(tiles.indices(_PROBES))
    at_variance, at_mean = own.nodes(own.accuracy.variance), own.nodes(own.accuracy.mean)
    dense = [
        chebyshev.tensor_basis(parent.at(x, theirs.variance)) for x in (at_variance, at_probes)
    ]
    return Children(
        np.hstack([tiles.embedded(at_variance), probe_sites, tiles.embedded(at_mean)]),
        drift,
        np.hstack(dense),
        chebyshev.tensor_basis(parent.at(at_probes, theirs.mean)),
        parent.at(at_mean, theirs.mean),
    )


def stencils(own: Basis, leaf: bool, lines: bool) -> Stencil:
    """For each of a batch of tiles: every cell of a leaf, and the probes of any other."""
    tiles, orders = own.tiles, own.accuracy
    positions, sites, drift = tiles.gathered(tiles.indices(None if leaf else _PROBES))
    found = Stencil(
        sites, drift, own.at(positions, orders.variance), own.at(positions, orders.mean)
    )
    if not lines:
        return found
    (y, x), (at_y, at_x) = positions, own.nodes(orders.variance)
    return found._replace(lines=np.hstack([tiles.embedded([at_y, x]), tiles.embedded([y, at_x])]))


def probes_among(sides: np.ndarray) -> np.ndarray:
    """Where the probes are among the cells of a tile."""
    steps = np.rint((sides[:, None] - 1) * _PROBES).astype(int)
    return np.ravel_multi_index(np.ix_(*steps), tuple(sides)).ravel()


def probe_count(axes: int) -> int:
    return math.prod([len(_PROBES)] * axes)


def _spread(parts: list[np.ndarray]) -> list[np.ndarray]:
    """Each `(tiles, m)` on an axis of its own, so that together they broadcast to a product."""
    others = [tuple(1 + j for j in range(len(parts)) if j != i) for i in range(len(parts))]
    return [np.expand_dims(part, axes) for part, axes in zip(parts, others)]
