"""`jax.jit` for the verbs, whose users wait mostly for the compiler."""

import os
from collections.abc import Callable
from functools import cache, cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxkrige._numerics.arrays import is_traced
from jaxkrige._numerics.control import switch
from jaxkrige._numerics.platforms import for_cpu_alone

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1

# XLA's older CPU code generator, at its lowest level that still vectorises, compiles these
# programs in a third of the time. Where a CPU has 512-bit vectors, they speed up exponentials.
_QUICK = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_cpu_parallel_codegen_split_count": min(CORES, 32),
    "xla_cpu_prefer_vector_width": 512,
}
# Handing a small array to other threads costs more than it saves.
_SERIAL = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
}


class Program:
    """A jitted function with options for the compiler.

    JAX allows those only at the top level, so traced calls go without them.
    """

    def __init__(self, function: Callable[..., Any], wishes: dict, **options: Any) -> None:
        self._nested = jax.jit(function, **options)
        self._setting = function, wishes, options

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        jitted = self._nested if is_traced((args, keywords)) else self._top_level
        return jitted(*args, **keywords)

    def prepare(self, *args: Any) -> None:
        """Compile now, for arguments of these shapes."""
        self._top_level.lower(*args).compile()

    @cached_property
    def _top_level(self) -> Any:
        function, wishes, options = self._setting
        if jax.default_backend() != "cpu":
            return self._nested
        tuned = dict(_existing(tuple(wishes.items())))
        return jax.jit(for_cpu_alone(function), compiler_options=tuned or None, **options)


def quick_jit(function: Callable[..., Any], static_argnames: Any = ()) -> Program:
    return Program(function, _QUICK, static_argnames=static_argnames)


def serial_jit(function: Callable[..., Any], static_argnames: Any = ()) -> Program:
    """Compile long loops over small matrices, which `in_threads` spreads over the cores."""
    return Program(function, _QUICK | _SERIAL, static_argnames=static_argnames)


def hosted(function: Callable[..., Any], static_argnames: Any = ()) -> Callable[..., Any]:
    """Compile a function of large matrices for JAX's arrays, and run it as it is on NumPy's.

    On a CPU, BLAS does such work as quickly as XLA would, with no wait for the compiler.
    """
    compiled = quick_jit(function, static_argnames)

    def either(*args: Any) -> Any:
        if isinstance(jax.tree.leaves(args[0])[0], jax.Array):
            return compiled(*args)
        with np.errstate(all="ignore"):  # As in JAX, a NaN speaks for itself.
            return function(*args)

    return either


def stored(compute: Callable[[], Any], sound: Any) -> Any:
    """`compute()`, in a branch of its own; NaN unless the traced flag `sound` is True.

    If a sum has several readers, XLA's CPU compiler stores each of its terms as a whole array. It
    ignores barriers, but never looks into a branch.
    """

    def nothing() -> Any:
        return jax.tree.map(lambda like: jnp.full(like.shape, jnp.nan, like.dtype), shapes)

    traced_once = jax.jit(compute, inline=True)
    shapes = traced_once.eval_shape()
    return switch(sound, [nothing, traced_once])


@cache
def _existing(options: tuple[tuple[str, Any], ...]) -> tuple[tuple[str, Any], ...]:
    """The options that this XLA knows. They come and go between releases."""
    return options if _accepted(options) else tuple(pair for pair in options if _accepted((pair,)))


@cache
def _accepted(options: tuple[tuple[str, Any], ...]) -> bool:
    try:
        jax.jit(lambda: (), compiler_options=dict(options)).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
