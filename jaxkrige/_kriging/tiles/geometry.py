"""Where tiles lie. Everything here is NumPy, and axes run as a result's do: z, y, x."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxkrige._data import Space
from jaxkrige._numerics import chebyshev, module_of, pad_rows, padded_size
from jaxkrige._records import Record


class Level(Record, eq=True):
    """Tiles of one size.

    Attributes:
        counts: Of tiles along each axis of a grid, or one count for scattered targets.
        orders, mean_orders: Of the Chebyshev interpolants, for the variance and for the mean.
        margin: The distance to keep from a cusp, in tile radii.
        sizes: The numbers of rough sites that code is compiled for, ascending.
        group: How many tiles run at once.
        strips: For leaves that are mapped from their kinks, how many lie along each axis.
        hosted: Whether NumPy makes its children's forms, so that its sizes need no code.
    """

    counts: tuple[int, ...]
    orders: tuple[int, ...]
    mean_orders: tuple[int, ...]
    margin: float
    sizes: tuple[int, ...] = ()
    group: int = 1
    strips: int = 0
    hosted: bool = False


Levels = tuple[Level, ...]  # From the top tiles to the leaves.


class Spots(Record):
    """The positions in a tile at which its parent is evaluated, on [-1, 1] along each axis.

    First come the variance's nodes, then probes, then the mean's nodes. Probes are where an
    interpolant errs most: at the corners, and at the middles of the edges.

    Attributes:
        unit: `(axes, spots)`.
        nodes, mean_nodes: How many there are of the first kind, and where the third kind is.
        misses: From a function's values at the spots to what the mean's interpolant misses at
            the probes, `(probes, spots)`; and what the variance's does, which needs no more spots
            than its nodes and the probes.
        beside_probes: The node nearest to each probe.
    """

    unit: np.ndarray
    nodes: int
    mean_nodes: slice
    misses: tuple[np.ndarray, np.ndarray]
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
    return Spots(
        unit, first, for_mean, (misses[0], misses[1, :, : first + count]), gaps.argmin(axis=1)
    )


class Cut(Record):
    """Targets cut into tiles of `sides` cells, `counts` along each axis.

    For a grid the `axes` are its own, and tiles that reach past it repeat its last cell. For
    scattered targets they are the coordinates of each, and the tiles are runs of them.
    """

    axes: Sequence[np.ndarray]
    counts: tuple[int, ...]
    sides: tuple[int, ...]

    @classmethod
    def above(cls, axes: Sequence[np.ndarray], counts: tuple, leaves: tuple) -> Cut:
        """Cut the axes into whole numbers of leaves, with `leaves` along each axis."""
        sides = [math.ceil(len(axis) / count) for axis, count in zip(axes, leaves)]
        if len(sides) == len(axes) == 2:  # So that other grids share the leaves' compiled code.
            sides = [side if side < 16 else padded_size(side, 8) for side in sides]
        return cls(
            axes, counts, tuple(s * n // count for s, n, count in zip(sides, leaves, counts))
        )

    def along(self, axis: int) -> int:
        """The axis of the tiles that a coordinate varies along."""
        return axis % len(self.counts)

    def cells(self, axis: int) -> np.ndarray:
        """The coordinates of each tile's cells, `(count, side)`."""
        count, side = self.counts[self.along(axis)], self.sides[self.along(axis)]
        whole = self.axes[axis]
        return (whole if len(whole) == count * side else pad_rows(whole, count * side)).reshape(
            count, side
        )

    @cached_property
    def spans(self) -> list[np.ndarray]:
        """The middle of each tile and half its width, `(count, 2)` for each axis."""
        ends = (
            (own.min(axis=1), own.max(axis=1)) for own in map(self.cells, range(len(self.axes)))
        )
        return [np.column_stack([low + high, high - low]) / 2 for low, high in ends]

    def positions(self, axis: int, unit: np.ndarray) -> np.ndarray:
        """The coordinates of `unit`, `(m,)`, in each tile: `(count, m)`."""
        middle, half = self.spans[axis].T[..., None]
        return middle + half * unit

    def basis(self, axis: int, positions: np.ndarray, order: int) -> np.ndarray:
        """Each tile's polynomials at its row of `positions`: `(count, order, m)`."""
        return basis_over(self.spans[axis].T[..., None], positions, order).swapaxes(0, 1)

    def sites(self, space: Space, places: np.ndarray, unit: np.ndarray) -> np.ndarray:
        """The sites `(d, ..., m)` at `unit`, `(axes, m)`, in tiles at `places`, `(..., axes)`."""
        coords = [self.positions(a, u)[places[..., self.along(a)]] for a, u in enumerate(unit)]
        return np.array(space.place(tuple(coords[::-1])))

    def outlines(self, space: Space, places: np.ndarray) -> Outline:
        """The shapes of the tiles at `places`."""
        unit = _product([np.array([0.0, -1, 1])] * len(self.axes))
        sites = self.sites(space, places, unit)
        hull = sites[..., 1:] - sites[..., :1]
        return Outline(sites[..., :1], hull, hull[..., 3 ** np.arange(len(unit))[::-1] - 1])


class Outline(NamedTuple):
    """The shapes of some tiles. Each array is `(d, ..., points)`.

    Attributes:
        hull: The lags from the `centre` to points around the tile.
        spokes: Those to the middle of a face, one along each axis.
    """

    centre: np.ndarray
    hull: np.ndarray
    spokes: np.ndarray


def basis_over(span: Any, positions: Any, order: int) -> Any:
    """The polynomials `(order, ...)` at `positions`, of a tile with that middle and half width."""
    middle, half = span
    unit = (positions - middle) / module_of(positions).where(half > 0, half, 1)
    return chebyshev.basis(unit.clip(-1, 1), order)


@cache
def offsets(splits: tuple[int, ...]) -> np.ndarray:
    """The places of a tile's children within it, `(children, axes)`."""
    return np.indices(splits).reshape(len(splits), -1).T


def split(array: Any, splits: Sequence[int]) -> Any:
    """Split `(columns, *cells)` into `(children, columns, *their cells)`."""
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
