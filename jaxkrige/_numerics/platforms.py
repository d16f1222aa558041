"""Many small problems: in turn on a CPU, and as one batch on any other device.

On a CPU a small matrix stays in the cache, a batch in lockstep waits for its slowest member, and
batched LAPACK calls deadlock when as many run at once as there are cores, as they can in one
program. A GPU is idle without a batch.
"""

from collections.abc import Callable
from contextvars import ContextVar
from functools import partial, wraps
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.sharding import AxisType, NamedSharding, PartitionSpec

BATCHED_ENTRIES = 2**24  # Of all the matrices in one batch: 128 MiB in float64.

_cpu_alone = ContextVar("cpu_alone", default=False)


def by_platform(on_cpu: Callable, elsewhere: Callable, *args: Any) -> Any:
    """One of two forms of a function. The choice is made when the program is lowered."""
    if is_for_cpu_alone():
        return on_cpu(*args)
    return lax.platform_dependent(*args, cpu=on_cpu, default=elsewhere)


def for_cpu_alone(function: Callable) -> Callable:
    """The same function, for a program that only a CPU will run. It traces no other form."""

    @wraps(function)
    def traced(*args: Any, **keywords: Any) -> Any:
        token = _cpu_alone.set(True)
        try:
            return function(*args, **keywords)
        finally:
            _cpu_alone.reset(token)

    return traced


def is_for_cpu_alone() -> bool:
    """Whether the program being traced is one of the verbs' own, for a CPU."""
    return _cpu_alone.get()


def in_turn_on_cpu(function: Callable, with_first_shared: Callable | None = None) -> Callable:
    """A function of arrays, whose `vmap` is a loop on a CPU. It has no derivative of its own.

    `with_first_shared` takes a batch in which only the later arguments vary.
    """
    single = custom_vmap(function)

    @single.def_vmap
    def of_batch(size: int, batched: list[bool], *args: Any) -> tuple:
        def in_turn(*args: Any) -> Any:
            def one(rows: list) -> Any:
                return single(*(arg if row is None else row for arg, row in zip(args, rows)))

            return lax.map(one, [arg if own else None for arg, own in zip(args, batched)])

        if not any(batched):  # Only its tangents are batched.
            found = function(*args)
            return found, jax.tree.map(lambda _: False, found)
        if with_first_shared and not batched[0]:
            found = with_first_shared(*args)
        else:
            at_once = jax.vmap(function, [0 if own else None for own in batched])
            found = by_platform(in_turn, at_once, *args)
        return found, jax.tree.map(lambda _: True, found)

    return single


def map_systems(solve: Callable, systems: Any, size: int | None = None) -> Any:
    """`solve` for each row of the arrays in `systems`. A batch has at most `size` of them."""
    batched = jax.vmap(solve) if size is None else partial(map_in_batches, solve, size=size)
    return by_platform(partial(lax.map, solve), batched, systems)


def map_in_batches(function: Callable, rows: Any, size: int) -> Any:
    """`vmap(function)` over equal batches of at most `size` rows, compiled once."""
    count = len(jax.tree.leaves(rows)[0])
    if count <= size:
        return jax.vmap(function)(rows)
    batches = -(-count // size)
    shape, rows = (batches, -(-count // batches)), _to_multiple(rows, batches)
    split = jax.tree.map(lambda array: array.reshape(shape + array.shape[1:]), rows)
    found = lax.map(jax.vmap(function), split)
    return jax.tree.map(lambda array: lax.collapse(array, 0, 2)[:count], found)


def across_devices(function: Callable, shared: Any, rows: Any) -> Any:
    """`function(shared, rows)`, with each device given its share if the rows lie on a mesh.

    Left to itself, XLA gathers the rows of a loop or of a factorisation onto every device.
    """
    first = jax.tree.leaves(rows)[0]
    sharding = jax.typeof(first).sharding
    mesh = sharding.mesh
    if mesh.size < 2 or mesh.manual_axes:
        return function(shared, rows)
    if AxisType.Explicit not in mesh.axis_types:
        split, rows = PartitionSpec(mesh.axis_names), _to_multiple(rows, mesh.size)
    else:
        split = PartitionSpec(sharding.spec[0])
        shared = jax.sharding.reshard(shared, NamedSharding(mesh, PartitionSpec()))
        rows = jax.sharding.reshard(rows, NamedSharding(mesh, split))
    divided = jax.shard_map(function, mesh=mesh, in_specs=(PartitionSpec(), split), out_specs=split)
    found = divided(shared, rows)
    return jax.tree.map(lambda array: array[: len(first)], found)


def _to_multiple(rows: Any, factor: int) -> Any:
    """Repeat the last row of each array, until their number divides by `factor`."""

    def padded(array: Any) -> Any:
        return jnp.concatenate([array, jnp.repeat(array[-1:], -len(array) % factor, axis=0)])

    return jax.tree.map(padded, rows)
