"""Small array helpers that every layer of the core needs."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def floating(values: Any) -> Array:
    """A JAX array that keeps a floating dtype; integers take the default one."""
    array = jnp.asarray(values)
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def namespace(*trees: Any) -> Any:
    """NumPy unless JAX is tracing: it compiles nothing and keeps float64 whatever the flag."""
    return jnp if is_traced(trees) else np


def on_host(array: Any) -> bool:
    """Whether an array is NumPy's. Code that takes either kind then compiles nothing."""
    return isinstance(array, np.ndarray)


def module_of(array: Any) -> Any:
    """NumPy or `jax.numpy`, whichever the array belongs to."""
    return np if on_host(array) else jnp


def constant(tree: Any) -> Any:
    """The same values, through which no derivative passes."""
    return jax.lax.stop_gradient(tree) if is_traced(tree) else tree


def cast(tree: Any, dtype: Any) -> Any:
    def one(leaf: Any) -> Array:
        # NumPy converts without compiling anything.
        return (
            jnp.asarray(leaf, dtype)
            if isinstance(leaf, Array)
            else jax.device_put(np.asarray(leaf, dtype))
        )

    return jax.tree.map(one, tree)


def to_host(tree: Any) -> Any:
    """The same tree with Python scalars and NumPy arrays for leaves, and floats in float64."""

    def one(leaf: Any) -> Any:
        array = np.asarray(leaf)
        array = array.astype(float, copy=False) if array.dtype.kind == "f" else array
        return array if array.ndim else array.item()

    return jax.tree.map(one, tree)


def row_of(tree: Any, row: Any) -> Any:
    """One row of every array, for a traced `row` that is known to be in range."""
    return jax.tree.map(lambda array: jax.lax.dynamic_index_in_dim(array, row, 0, False), tree)


def matmul(a: Any, b: Any) -> Any:
    """GPUs round float32 products to about three digits unless told not to."""
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        return np.dot(a, b) if a.ndim == b.ndim == 2 and len(b) == 1 else a @ b
    return jnp.matmul(a, b, precision="highest")


def einsum(subscripts: str, *operands: Any) -> Any:
    if all(map(on_host, operands)):
        return np.einsum(subscripts, *operands)
    return jnp.einsum(subscripts, *operands, precision="highest")


def summed(terms: Any) -> Any:
    """The sum along the first axis. XLA vectorises that only as a product."""
    if on_host(terms):
        return terms.sum(axis=0)
    total = matmul(jnp.ones((1, len(terms)), terms.dtype), terms.reshape(len(terms), -1))
    return total.reshape(terms.shape[1:])


def column_squares(matrix: Any) -> Any:
    """The sum of the squares down each column. XLA is several times quicker at it as a product."""
    if on_host(matrix):
        return np.einsum("ij,ij->j", matrix, matrix)
    return matmul(matrix.T**2, jnp.ones(len(matrix), matrix.dtype))


def norm(vectors: np.ndarray) -> np.ndarray:
    """The lengths of vectors whose components come first."""
    return np.sqrt(np.einsum("d...,d...->...", vectors, vectors))


def safe_sqrt(square: Array) -> Array:
    """The square root, with a derivative of zero rather than infinity at zero."""
    positive = square > 0
    return jnp.where(positive, jnp.sqrt(jnp.where(positive, square, 1)), square)


def padded_size(count: int, smallest: int = 32) -> int:
    """Round up to four sizes an octave, so that similar inputs share compiled code."""
    if count <= smallest:
        return smallest
    step = max(smallest // 2, 2 ** (math.ceil(math.log2(count)) - 3))
    return -(-count // step) * step


def pad_rows(array: np.ndarray, rows: int, fill: float | None = None) -> np.ndarray:
    """Lengthen the first axis with `fill`, or else with copies of the last row."""
    widths = [(0, rows - len(array))] + [(0, 0)] * (array.ndim - 1)
    if fill is None:
        return np.pad(array, widths, mode="edge")
    return np.pad(array, widths, constant_values=fill)


def in_batches(function: Callable[[np.ndarray], Any], rows: np.ndarray, size: int) -> Any:
    """`function` of any number of `rows`, through code that is compiled for one `size`."""
    found = [function(pad_rows(rows[i : i + size], size)) for i in range(0, len(rows), size)]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(rows)], *found)
