"""What a run needs to know of where tiles lie, one axis at a time."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import jax

from jaxkrige._kriging.tiles.forms import take
from jaxkrige._kriging.tiles.geometry import Cut, Level, basis_over, offsets, spots_of
from jaxkrige._numerics import Pytree, chebyshev, module_of


class Rulers(Pytree):
    """A level's tiles along one axis. Each array has a row for each of them.

    Attributes:
        spots: The coordinates of the tile's `Spots`.
        inherited: The parent's p polynomials at its q nodes, `(q, p)`; None at the top.
        mean_basis: Its own polynomials for the mean, at its cells.
        basis, cells: Of leaves, the same for the variance, and the cells' coordinates.
        span: The tile's middle and half width. Scattered targets have this in place of the two
            bases, which would be too large to keep.
    """

    spots: Any
    inherited: Any
    mean_basis: Any = None
    basis: Any = None
    cells: Any = None
    span: Any = None


# For a level and each below it, the rulers of each axis.
Ruling = tuple[tuple[Rulers, ...], ...]


def layout_of(cuts: Sequence[Cut], levels: Sequence[Level]) -> Ruling:
    return tuple(tuple(_rulers(cuts, levels, depth)) for depth in range(len(levels)))


def splits_of(layout: Ruling, dims: int) -> tuple[int, ...]:
    """How many tiles of a layout's first level lie along each of its `dims` axes of cells."""
    return tuple(len(ruler.spots) for ruler in layout[0][:dims])


def dealt(layout: Ruling, dims: int) -> Ruling:
    """The layout of each tile of the first level, along a new first axis."""
    splits = splits_of(layout, dims)
    places = offsets(splits)

    def share(axis: int, array: Any) -> Any:
        parts = array.reshape(splits[axis], len(array) // splits[axis], *array.shape[1:])
        return parts if splits[axis] == len(places) else take(parts, places[:, axis])

    return tuple(
        tuple(jax.tree.map(partial(share, axis % dims), ruler) for axis, ruler in enumerate(level))
        for level in layout
    )


def coords_of(layout: Ruling, dims: int) -> list[Any]:
    """The coordinates of one tile's cells, which broadcast to its shape."""
    return crossed([ruler.cells.ravel() for ruler in layout[-1]], dims)


def crossed(parts: Sequence[Any], dims: int) -> list[Any]:
    """Put each of some vectors along its own axis of `dims`."""
    return [
        part.reshape([-1 if axis == number % dims else 1 for axis in range(dims)])
        for number, part in enumerate(parts)
    ]


def bases_of(layout: Ruling, kind: str, orders: Sequence[int], dtype: Any) -> list[Any]:
    """One tile's polynomials at its cells, `(p, m)` an axis: its `"basis"` or `"mean_basis"`."""
    bases = (
        getattr(own, kind)[0]
        if own.span is None
        else basis_over(own.span[0], leaves.cells.ravel(), order)
        for own, leaves, order in zip(layout[0], layout[-1], orders)
    )
    return [module_of(basis).asarray(basis, dtype) for basis in bases]


def _rulers(cuts: Sequence[Cut], levels: Sequence[Level], depth: int) -> Iterator[Rulers]:
    cut, level, leaves = cuts[depth], levels[depth], depth == len(levels) - 1
    spots = spots_of(level.orders, level.mean_orders)
    for axis, (order, mean_order) in enumerate(zip(level.orders, level.mean_orders)):
        cells, inherited = cut.cells(axis), None
        if depth:
            above, theirs = cuts[depth - 1], levels[depth - 1].orders[axis]
            nodes = cut.positions(axis, chebyshev.nodes(order)).reshape(len(above.spans[axis]), -1)
            inherited = above.basis(axis, nodes, theirs).swapaxes(1, 2).reshape(-1, order, theirs)
        ruler = Rulers(
            cut.positions(axis, spots.unit[axis]), inherited, cells=cells if leaves else None
        )
        if len(cut.counts) < len(cut.axes):
            yield ruler._replace(span=cut.spans[axis])
        else:
            basis = cut.basis(axis, cells, order) if leaves else None
            yield ruler._replace(mean_basis=cut.basis(axis, cells, mean_order), basis=basis)
