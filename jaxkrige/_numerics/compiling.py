"""`jax.jit` for the verbs, whose users wait mostly for the compiler."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import cache, partial, wraps
from pathlib import Path
from typing import Any

import jax

from jaxkrige._numerics.arrays import is_traced
from jaxkrige._numerics.traces import Traces

# XLA's older CPU code generator compiles these programs in half the time.
# Where a CPU has 512-bit vectors, they take a third off each exponential.
_QUICK = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_prefer_vector_width": 512}
# Handing a small array to other threads costs more than it saves.
_SERIAL = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
}
_traces: Traces | None = None


def keep_traces(folder: Path) -> None:
    """From now on, `quick_jit` shares its traced programs with later processes."""
    global _traces
    _traces = Traces(folder)


def quick_jit(function: Callable[..., Any], static_argnames: Any = ()) -> Callable[..., Any]:
    plain = _jit(function, _QUICK, static_argnames=static_argnames)
    static = [static_argnames] if isinstance(static_argnames, str) else static_argnames

    @wraps(function)
    def call(*args: Any, **keywords: Any) -> Any:
        if _traces is None or is_traced((args, keywords)) or not Traces.can_keep(function):
            return plain(*args, **keywords)
        traced = dict(inspect.signature(function).bind(*args, **keywords).arguments)
        fixed = {name: traced.pop(name) for name in static if name in traced}
        return _traces.call(function, fixed, traced, partial(_jit, wishes=_QUICK))

    return call


def serial_jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """For long loops over small matrices, which `in_threads` spreads over the cores."""
    return _jit(function, _QUICK | _SERIAL)


def _jit(function: Callable[..., Any], wishes: dict, **options: Any) -> Callable[..., Any]:
    """JAX allows compiler options only at the top level, so traced calls go without them."""
    nested = jax.jit(function, **options)
    top_level = cache(lambda: jax.jit(function, compiler_options=_accepted(**wishes), **options))

    @wraps(function)
    def call(*args: Any, **keywords: Any) -> Any:
        return (nested if is_traced((args, keywords)) else top_level())(*args, **keywords)

    return call


@cache
def _accepted(**wishes: Any) -> dict[str, Any] | None:
    """XLA's options come and go between releases."""
    try:
        jax.jit(lambda: (), compiler_options=wishes).lower().compile()
    except jax.errors.JaxRuntimeError:
        return None
    return wishes
