"""The kriging equations, compressed to what one tile of a grid needs.

Over a small tile the covariance with most data points is smooth, so a Chebyshev interpolant holds
it. Only a few rough points need exact values. With b the basis at a target, and r what the
interpolant misses for the rough points and the trend, the mean is linear in these features and
the variance is c - [r; b]ᵀ Q [r; b]. A tile's Q follows from that of any tile around it, and the
first one from the factorised system.

Taking r as a remainder keeps it small wherever Q is large, so smooth models lose no digits.
Kriging weights fade with distance but α does not, so the mean has its own, higher order.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkrige._kriging.support import Block, cross_covariance
from jaxkrige._kriging.system import System, prior_variance, whiten
from jaxkrige._models.base import Model
from jaxkrige._numerics import chebyshev
from jaxkrige._numerics.arrays import matmul, namespace
from jaxkrige._numerics.compiling import quick_jit, serial_jit
from jaxkrige._numerics.pytree import Pytree


class Form(Pytree):
    """For k rough points, p trend terms, s nodes for the variance and h for the mean.

    Attributes:
        points, shift: Of the rough points, as in `System`.
        table: Their covariances at the s nodes, and zeros for the trend, `(k + p, s)`.
        quadratic: Q, `(k + p + s, k + p + s)`.
        linear: α and β, `(k + p, columns)`.
        smooth_mean: What all other points add to the mean at the h nodes, `(columns, h)`.
        factor: For the whole system only, W with Q = W diag(1, ..., -1) Wᵀ. There the features are
            not small, and products with Q would lose twice the digits.
    """

    model: Model
    block: Block | None
    points: Array
    shift: Array
    table: Array
    quadratic: Array
    linear: Array
    smooth_mean: Array
    factor: Array | None = None


class Stencil(Pytree):
    """A product of positions along each axis: `sites`, `(m, d)`, and `drift`, `(m, p)`.

    The bases are one `(positions, order)` for each axis.
    """

    sites: Any
    drift: Any
    variance_bases: tuple
    mean_bases: tuple


class Child(Pytree):
    """A tile inside a form's own, with q probe cells at which the two are compared.

    Attributes:
        keep: Which of the parent's rough points stay rough.
        sites, drift: At the child's s variance nodes, then its probes, then its h mean nodes.
        variance_basis: The parent's, at the variance nodes and probes, `(s + q, parent's s)`.
        probe_basis: The parent's for the mean, at the probes, `(q, parent's h)`.
        mean_bases: The parent's for the mean, at the mean nodes, by axis.
        cells: In the child's own bases: the probes again, or for a leaf every cell.
        probed: Where the probes are among `cells`.
    """

    keep: Any
    sites: Any
    drift: Any
    variance_basis: Any
    probe_basis: Any
    mean_bases: tuple
    cells: Stencil
    probed: Any


@quick_jit
def whole_form(system: System, block: Block | None) -> Form:
    n, terms = system.drift_q.shape
    unit = jnp.eye(n + terms, dtype=system.alpha.dtype)
    whitened = whiten(system, jnp.where(system.present[:, None], unit[:n], 0), unit[n:].T)
    factor, linear = jnp.vstack(whitened).T, jnp.vstack([system.alpha, system.coefficients])
    quadratic = matmul(factor, _signed(factor, n).T)
    parts = (unit[:, :0], quadratic, linear, linear.T[:, :0], factor)
    return Form(system.model, block, system.points, system.shift, *parts)


def narrow(parent: Form, child: Child) -> tuple[Form, np.ndarray]:
    """The child's form, and its largest errors in mean and variance at the probes.

    This runs in NumPy: inner tiles are few and of many shapes, so compiling would cost more than
    their arithmetic.
    """
    form, *expected = _narrow(parent, child)
    return form, _errors(child, _evaluate(form, child.cells), expected)


@serial_jit
def fill(parent: Form, leaves: Child, count: Any) -> tuple[Array, Array, Array]:
    """The mean, variance and errors of the first `count` of a batch of leaves."""

    def step(index: Array, done: tuple) -> tuple:
        leaf = jax.tree.map(lambda array: array[index], leaves)
        form, *expected = _narrow(parent, leaf)
        mean, explained = _evaluate(form, leaf.cells)
        variance = prior_variance(form.model, leaf.sites[:1], form.block) - explained
        found = mean, jnp.maximum(variance, 0), _errors(leaf, (mean, explained), expected)
        return tuple(lax.dynamic_update_index_in_dim(a, b, index, 0) for a, b in zip(done, found))

    batch, cells = leaves.cells.sites.shape[:2]
    shapes = (batch, parent.linear.shape[1], cells), (batch, cells), (batch, 2)
    empty = tuple(jnp.zeros(shape, parent.linear.dtype) for shape in shapes)
    return lax.fori_loop(0, count, step, empty)


def _narrow(parent: Form, child: Child) -> tuple[Form, Array, Array]:
    """The child's form, and what `_evaluate` should give at the probes.

    Sites run down the rows here: on a CPU, XLA multiplies a transposed left factor at a third of
    the speed.
    """
    xp = namespace(parent)
    count, width = len(parent.points), len(child.variance_basis)
    nodes = width - len(child.probed)
    rows = xp.concatenate([child.keep, np.arange(count, len(parent.linear), dtype=np.int32)])
    between = _covariance(parent.model, child.sites, parent.points, parent.block)
    exact = xp.hstack([between + parent.shift, child.drift])
    if parent.factor is None:
        rest = exact[:width] - matmul(child.variance_basis, parent.table.T)
        features = xp.hstack([rest, child.variance_basis])
        weighted = matmul(features, parent.quadratic)
        mixed = weighted[:nodes, rows].T
    else:
        features = matmul(exact[:width], parent.factor)
        weighted = _signed(features, count)
        mixed = matmul(parent.factor[rows], weighted[:nodes].T)
    gram = matmul(features, weighted.T)
    quadratic = xp.block(
        [[parent.quadratic[rows][:, rows], mixed], [mixed.T, gram[:nodes, :nodes]]]
    )

    smooth = (np.arange(len(parent.linear))[:, None] != rows).all(axis=1, keepdims=True)
    smooth_mean = matmul(exact[width:], parent.linear * smooth).T
    probe_mean = matmul(exact[nodes:width], parent.linear).T
    if parent.factor is None:
        smooth_mean += chebyshev.interpolate(parent.smooth_mean, child.mean_bases)
        probe_mean += matmul(parent.smooth_mean, child.probe_basis.T)
    rough = (parent.points[child.keep], parent.shift[child.keep], exact[:nodes, rows].T)
    form = Form(parent.model, parent.block, *rough, quadratic, parent.linear[rows], smooth_mean)
    return form, probe_mean, gram.diagonal()[nodes:]


def _evaluate(form: Form, at: Stencil) -> tuple[Array, Array]:
    """The mean, `(columns, m)`, and the variance that the data explain, `(m,)`."""
    between = _covariance(form.model, form.points, at.sites, form.block)
    exact, bases = (
        namespace(form).vstack([between + form.shift[:, None], at.drift.T]),
        at.variance_bases,
    )
    mean = matmul(form.linear.T, exact) + chebyshev.interpolate(form.smooth_mean, at.mean_bases)
    size, rest = len(exact), exact - chebyshev.interpolate(form.table, bases)
    weighted = matmul(form.quadratic[:size, :size], rest)
    weighted += chebyshev.interpolate(2 * form.quadratic[:size, size:], bases)
    smooth = chebyshev.quadratic_form(form.quadratic[size:, size:], bases)
    return mean, (rest * weighted).sum(axis=0) + smooth


def _errors(child: Child, found: Sequence[Array], expected: Sequence[Array]) -> Any:
    largest = [abs(a[..., child.probed] - b).max() for a, b in zip(found, expected)]
    return namespace(found).stack(largest)


def _covariance(model: Model, points: Array, sites: Array, block: Block | None) -> Any:
    return namespace(points).asarray(_compiled_covariance(model, points, sites, block))


_compiled_covariance = serial_jit(cross_covariance)


def _signed(columns: Array, points: int) -> Array:
    """The trend's columns add variance, where the points' columns remove it."""
    return columns * np.where(np.arange(columns.shape[1]) < points, 1, -1).astype(columns.dtype)
