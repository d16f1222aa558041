"""Where tiles lie. Everything here is NumPy, and axes run as a result's do: z, y, x."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from jaxkrige._data import Space
from jaxkrige._numerics import chebyshev
from jaxkrige._records import Record


class Level(Record, eq=True):
    """Tiles of one size.

    Attributes:
        counts: Of tiles along each axis.
        orders, mean_orders: Of the Chebyshev interpolants, for the variance and for the mean.
        margin: The distance to keep from a cusp, in tile radii.
        sizes: The numbers of rough sites that code is compiled for, ascending.
        group: How many tiles run at once.
    """

    counts: tuple[int, ...]
    orders: tuple[int, ...]
    mean_orders: tuple[int, ...]
    margin: float
    sizes: tuple[int, ...] = ()
    group: int = 1


class Spots(Record):
    """The positions in a tile at which its parent is evaluated, on [-1, 1] along each axis.

    First come the variance's nodes, then probes, then the mean's nodes. Probes are where an
    interpolant errs most: at the corners, and at the middles of the edges.

    Attributes:
        unit: `(axes, spots)`.
        nodes, mean_nodes: How many there are of the first kind, and where the third kind is.
        misses: From a function's values at the spots to what the mean's interpolant misses at
            the probes, and what the variance's does: `(2, probes, spots)`.
        beside_probes: The node nearest to each probe.
    """

    unit: np.ndarray
    nodes: int
    mean_nodes: slice
    misses: np.ndarray
    beside_probes: np.ndarray


@cache
def spots_of(orders: tuple[int, ...], mean_orders: tuple[int, ...]) -> Spots:
    nodes, mean_nodes = (_product([*map(chebyshev.nodes, kind)]) for kind in (orders, mean_orders))
    probes = _product([np.linspace(-1, 1, min(order, 3)) for order in orders])
    first, count = nodes.shape[1], probes.shape[1]
    unit = np.hstack([nodes, probes] if orders == mean_orders else [nodes, probes, mean_nodes])
    for_mean = slice(first) if orders == mean_orders else slice(first + count, None)
    misses = np.stack([np.eye(count, unit.shape[1], first)] * 2)
    for miss, own, kind in zip(misses, (for_mean, slice(first)), (mean_orders, orders)):
        miss[:, own] = -chebyshev.tensor_basis([*map(chebyshev.basis, probes, kind)]).T
    gaps = ((nodes[:, None] - probes[..., None]) ** 2).sum(axis=0)
    return Spots(unit, first, for_mean, misses, gaps.argmin(axis=1))


class Cut(Record):
    """A grid's `axes` cut into tiles of `sides` cells, `counts` along each.

    Tiles that reach past the grid repeat its last cell.
    """

    axes: Sequence[np.ndarray]
    counts: tuple[int, ...]
    sides: tuple[int, ...]

    @classmethod
    def above(cls, axes: Sequence[np.ndarray], counts: tuple, leaves: tuple) -> Cut:
        """Into whole numbers of leaves, of which there are `leaves` along each axis."""
        sides = (math.ceil(len(a) / n) * (n // count) for a, count, n in zip(axes, counts, leaves))
        return cls(axes, counts, tuple(sides))

    def cells(self, axis: int) -> np.ndarray:
        """The coordinates of each tile's cells, `(count, side)`."""
        count, side = self.counts[axis], self.sides[axis]
        return self.axes[axis].take(np.arange(count * side), mode="clip").reshape(count, side)

    def positions(self, axis: int, unit: np.ndarray) -> np.ndarray:
        """The coordinates of `unit`, `(m,)`, in each tile: `(count, m)`."""
        first, last = self.cells(axis)[:, [0, -1]].T[..., None]
        return (first + last) / 2 + (last - first) / 2 * unit

    def basis(self, axis: int, positions: np.ndarray, order: int) -> np.ndarray:
        """Each tile's polynomials at its row of `positions`: `(count, order, m)`."""
        first, last = self.cells(axis)[:, [0, -1]].T[..., None]
        unit = (2 * positions - first - last) / np.where(last == first, 1, last - first)
        return chebyshev.basis(unit, order).swapaxes(0, 1)

    def sites(self, space: Space, places: np.ndarray, unit: np.ndarray) -> np.ndarray:
        """Of `unit`, `(axes, m)`, in the tiles at `places`, `(..., axes)`: `(d, ..., m)`."""
        coords = [self.positions(axis, u)[places[..., axis]] for axis, u in enumerate(unit)]
        return np.array(space.place(tuple(coords[::-1])))

    def outlines(self, space: Space, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The centres of tiles, `(d, ..., 1)`, and the lags from those to points around them."""
        sites = self.sites(space, places, _product([np.array([0.0, -1, 1])] * len(self.axes)))
        return sites[..., :1], sites[..., 1:] - sites[..., :1]


def offsets(splits: Sequence[int]) -> np.ndarray:
    """The places of a tile's children within it, `(children, axes)`."""
    return np.indices(splits).reshape(len(splits), -1).T


def split(array: Any, splits: Sequence[int]) -> Any:
    """From `(columns, *cells)` to `(children, columns, *their cells)`."""
    sides = [length // count for length, count in zip(array.shape[1:], splits)]
    parts = array.reshape(len(array), *(n for pair in zip(splits, sides) for n in pair))
    order = (*range(1, parts.ndim, 2), 0, *range(2, parts.ndim, 2))
    return parts.transpose(order).reshape(math.prod(splits), len(array), *sides)


def join(parts: Any, splits: Sequence[int]) -> Any:
    """The inverse of `split`."""
    axes, (columns, *sides) = len(splits), parts.shape[1:]
    order = (axes, *(i for axis in range(axes) for i in (axis, axes + 1 + axis)))
    whole = parts.reshape(*splits, columns, *sides).transpose(order)
    return whole.reshape(columns, *(count * side for count, side in zip(splits, sides)))


def _product(positions: Sequence[np.ndarray]) -> np.ndarray:
    return np.array(np.meshgrid(*positions, indexing="ij")).reshape(len(positions), -1)
