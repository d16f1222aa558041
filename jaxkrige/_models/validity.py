"""Cherry's eigenvalue test of a matrix of semivariogram values."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxkrige._numerics.arrays import namespace


def is_valid_variogram(matrix: ArrayLike, *, tol: float | None = None) -> Array:
    """Whether `matrix[i, j]` = γ(site i - site j), of shape `(n, n)`, could come from a variogram.

    It must be finite and symmetric, with a zero diagonal, and give no contrast of the sites a
    negative variance: with P = I - 11'/n, no eigenvalue of P matrix P may be positive. Passing
    on one set of sites does not prove a model valid on all. Returns a boolean scalar.

    Args:
        matrix: Semivariogram values. NumPy input keeps its precision whatever JAX's flag says.
        tol: The error allowed, as a fraction of n times the largest entry, which bounds the
            eigenvalues. The default is 100 roundings in float64, and 4 in float32.
    """
    xp = namespace(matrix)
    values = xp.asarray(matrix)
    if values.ndim != 2 or values.shape[0] != values.shape[1] or values.size == 0:
        raise ValueError(
            f"The matrix has shape {values.shape}, but must be (n, n). For a model and sites of "
            "shape (n, d), pass model(sites[:, None] - sites)."
        )
    if not jnp.issubdtype(values.dtype, jnp.floating):
        values = values.astype(float)
    if tol is None:
        tol = (100 if values.dtype == "float64" else 4) * float(jnp.finfo(values.dtype).eps)
    finite = xp.isfinite(values)
    values = xp.where(finite, values, 0)
    largest = xp.abs(values).max()
    values = values / xp.where(largest > 0, largest, 1)

    centred = values - values.mean(axis=0)
    centred = centred - centred.mean(axis=1, keepdims=True)
    errors = [
        xp.linalg.eigvalsh(centred)[-1],
        xp.abs(values - values.T).max(),
        xp.abs(xp.diagonal(values)).max(),
    ]
    return finite.all() & (xp.stack(errors).max() <= tol * len(values))
