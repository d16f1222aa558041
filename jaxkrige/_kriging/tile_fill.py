"""From a tile's form to the mean and variance of its cells, in JAX or in NumPy."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxkrige._kriging.support import Block
from jaxkrige._kriging.tile_forms import Form, covariances
from jaxkrige._models.base import Model
from jaxkrige._numerics.arrays import matmul, namespace, row_of, with_row
from jaxkrige._numerics.chebyshev import interpolate, products, quadratic_form
from jaxkrige._numerics.compiling import serial_jit
from jaxkrige._numerics.pytree import Pytree, static

_LEAVES_A_CALL, _ENTRIES_A_CALL = 16, 400_000


class Stencil(Pytree):
    """A product of positions along each axis: `sites`, `(m, d)`, and `drift`, `(m, p)`.

    Attributes:
        variance_bases, mean_bases: One `(positions, order)` for each axis.
        lines: In 2-D, the sites of the rows through the variance nodes, and then of the columns.
        lined: How many of the form's first points are evaluated on those lines alone.
    """

    sites: Any
    drift: Any
    variance_bases: tuple
    mean_bases: tuple
    lines: Any = None
    lined: int = static(default=0)


def fill(form: Form, at: Stencil) -> tuple[Any, Any]:
    """The mean, `(m, columns)`, and the variance that the data explain, `(m,)`."""
    count, terms, dtype = len(form.points) - at.lined, at.drift.shape[1], at.sites.dtype
    # Joining the drift's columns on would stop XLA from vectorising, so they overwrite spare ones.
    columns = np.arange(count + terms)
    rows = np.minimum(at.lined + columns, len(form.points) - 1)
    exact = covariances(form, at.sites, form.points[rows]) + form.shift[rows]
    exact *= (columns < count).astype(dtype)
    return moments(form, at, exact + matmul(at.drift, np.eye(terms, len(columns), count, dtype)))


def fill_alike(leaves: Sequence[tuple[Form, Stencil]]) -> list[tuple[np.ndarray, np.ndarray]]:
    """`fill`, compiled, for leaves of one shape. Several share a call, which is slow to start."""
    first = leaves[0][0]
    size = int(np.clip(_ENTRIES_A_CALL // first.quadratic.size, 1, _LEAVES_A_CALL))
    bare = [(form._replace(model=None, block=None), at) for form, at in leaves]

    def stacked(*arrays: np.ndarray) -> np.ndarray:
        batch = np.zeros((size, *arrays[0].shape), arrays[0].dtype)
        np.stack(arrays, out=batch[: len(arrays)])
        return batch

    calls = [
        _fill_first(len(part), first.model, first.block, jax.tree.map(stacked, *part))
        for part in (bare[start : start + size] for start in range(0, len(bare), size))
    ]
    return [found for call in calls for found in zip(*map(np.asarray, call))][: len(leaves)]


@serial_jit
def _fill_first(count: Any, model: Model, block: Block | None, batch: tuple[Form, Stencil]) -> Any:
    def step(index: Any, done: tuple) -> tuple:
        form, at = row_of(batch, index)
        return with_row(done, index, fill(form._replace(model=model, block=block), at))

    linear, cells = batch[0].linear, batch[1].sites.shape[:2]
    empty = jnp.zeros((*cells, linear.shape[-1]), linear.dtype), jnp.zeros(cells, linear.dtype)
    return lax.fori_loop(0, count, step, empty)


def moments(form: Form, at: Stencil, exact: Any) -> tuple[Any, Any]:
    """`fill`, given the `exact` covariances of the points that are not lined, and the drift."""
    own, smooth, bases = slice(at.lined, len(form.linear)), len(form.linear), at.variance_bases
    mean = matmul(exact, form.linear[own]) + interpolate(form.smooth_mean, at.mean_bases)
    rest = exact - interpolate(form.table[:, own], bases)
    weighted = matmul(rest, form.quadratic[own, own])
    weighted += interpolate(2 * form.quadratic[smooth:, own], bases)
    explained = (rest * weighted).sum(axis=1)
    explained += quadratic_form(form.quadratic[smooth:, smooth:], bases)
    if not at.lined:
        return mean, explained
    more_mean, more_explained = _from_lines(form, at, rest)
    return mean + more_mean, explained + more_explained


def _from_lines(form: Form, at: Stencil, others: Any) -> tuple[Any, Any]:
    """What the lined points add, given the remainders of the `others`.

    Most rough points of a moving average have a kink across one axis only, and are linear along
    the other. Such a remainder is zero at the nodes, so it is exactly the sum of its interpolants
    from the rows and from the columns through them.
    """
    xp, count, size = namespace(at.sites), at.lined, len(form.linear)
    down, across = at.variance_bases
    table, linear = form.table[:, :count], form.linear[:count]
    unit = [np.eye(basis.shape[1], dtype=basis.dtype) for basis in (down, across)]
    smooth = xp.vstack([interpolate(table, (unit[0], across)), interpolate(table, (down, unit[1]))])
    rest = covariances(form, at.lines, form.points[:count]) + form.shift[:count] - smooth
    # Zeros cost less than the copy that a slice of Q would be.
    weighted = matmul(xp.pad(rest, ((0, 0), (0, len(form.quadratic) - count))), form.quadratic)

    split, shape = len(unit[0]) * len(across), (len(down), len(across))

    def spread(values: Any) -> Any:
        """From the lines, `(lines, r)`, to the cells, `(y, x, r)`."""
        rows = values[:split].reshape(len(unit[0]), shape[1], -1)
        columns = values[split:].reshape(shape[0], len(unit[1]), -1)
        parts = [down[:, i, None, None] * rows[i] for i in range(len(unit[0]))]
        return sum(parts + [across[:, i, None] * columns[:, i, None] for i in range(len(unit[1]))])

    mean = spread(matmul(rest, linear)).reshape(len(others), -1)
    mean += interpolate(matmul(table, linear), (down, across))
    basis = (down[:, None, :, None] * across[:, None]).reshape(*shape, -1)
    mixed = (spread(weighted[:, count:size]) * others.reshape(*shape, -1)).sum(axis=2)
    mixed += (spread(weighted[:, size:]) * basis).sum(axis=2)

    rows, weighted_rows = (a[:split, :count].reshape(-1, shape[1], count) for a in (rest, weighted))
    columns, weighted_columns = (
        a[split:, :count].reshape(shape[0], -1, count) for a in (rest, weighted)
    )
    both = matmul(weighted[:split, :count], rest[split:].T).reshape(
        -1, shape[1], *columns.shape[:2]
    )
    along_rows = (rows[:, None] * weighted_rows).sum(axis=-1)
    along_columns = (columns[:, :, None] * weighted_columns[:, None]).sum(axis=-1)
    own = 2 * (both.transpose(2, 1, 0, 3).reshape(*shape, -1) * basis).sum(axis=2)
    own += matmul(products(down), along_rows.reshape(-1, shape[1]))
    own += matmul(along_columns.reshape(shape[0], -1), products(across).T)
    return mean, (2 * mixed + own).ravel()
