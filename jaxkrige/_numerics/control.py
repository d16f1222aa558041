"""JAX's loops and branches, in forms that also work inside `shard_map`.

There a value's type says over which devices it varies. A loop's first state and its later ones
must agree in that, and so must all the branches of a choice. Each form here runs its step once to
find out; the compiler drops that run, since no value of it is used.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax


def scan(step: Callable, first: Any, items: Any, reverse: bool = False) -> Any:
    if _in_shard_map():
        first = varying_like(step(first, jax.tree.map(lambda array: array[0], items))[0], first)
        step = partial(_with_state_like, first, step)
    return lax.scan(step, first, items, reverse=reverse)


def while_loop(goes_on: Callable, step: Callable, first: Any) -> Any:
    if not _in_shard_map():
        return lax.while_loop(goes_on, step, first)
    first = varying_like((first, step(first), goes_on(first)), first)
    return lax.while_loop(goes_on, lambda state: varying_like(first, step(state)), first)


def switch(index: Any, branches: Sequence[Callable[[], Any]]) -> Any:
    """The result of one of the `branches`, for an `index` that is a whole number or a flag."""
    index = jnp.asarray(index, jnp.int32)
    if not _in_shard_map():
        return lax.switch(index, branches)
    results = [branch() for branch in branches]
    if len(branches) == 2:  # JAX cannot vmap a branch on a flag that varies over devices.
        return jax.tree.map(partial(jnp.where, index < 1), *results)
    marked = (lambda own=own: varying_like((index, results), own()) for own in branches)
    return lax.switch(index, list(marked))


def varying_like(others: Any, tree: Any) -> Any:
    """The same values, marked as varying over all the devices that any of the `others` do."""
    if not _in_shard_map():
        return tree
    marks = (jnp.zeros_like(leaf, bool, ()) for leaf in jax.tree.leaves((others, tree)))
    mark = reduce(jnp.logical_or, marks)
    return jax.tree.map(lambda leaf: jnp.where(mark, leaf, leaf), tree)


def _in_shard_map() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def _with_state_like(first: Any, step: Callable, state: Any, item: Any) -> tuple:
    state, output = step(state, item)
    return varying_like(first, state), output
