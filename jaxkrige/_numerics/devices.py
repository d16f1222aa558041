"""Spreading independent work over the devices and cores that exist."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, nullcontext
from functools import cache, cached_property
from typing import Any, TypeVar

import jax
import numpy as np
from threadpoolctl import ThreadpoolController

from jaxkrige._numerics.arrays import cast
from jaxkrige._numerics.compiling import CORES
from jaxkrige._numerics.settings import own_settings

Item = TypeVar("Item")
_THREADS = "jaxkrige-worker"
_ROWS_FOR_THREADS = 1500


def in_threads(
    work: Callable[[Item], Any], items: Sequence[Item], stop: Callable[[], None] | None = None
) -> list:
    """`work` on each item, in threads and in float64.

    A compiled loop over small matrices runs on one core, so this is what fills the others.
    After an interrupt or an error, `stop` tells long work to end.
    """
    with _SERIAL_BLAS:
        if _in_worker():
            return [work(item) for item in items]
        if len(items) == 1 and not stop:
            with own_settings():
                return [work(items[0])]
        futures = [in_background(work, item) for item in items]
        try:
            return [future.result() for future in futures]
        finally:
            if stop:
                stop()
            wait([future for future in futures if not future.cancel()])


def side_by_side(first: Callable[[], Any], second: Callable[[], Any]) -> tuple[Any, Any]:
    """The results of two calls, of which the `first` is made in another thread."""
    if _in_worker():
        return first(), second()
    future = in_background(first)
    other = second()
    return future.result(), other


def in_background(work: Callable[..., Any], *args: Any) -> Future:
    def run() -> Any:
        with own_settings():
            return work(*args)

    return _pool().submit(run)


def blas_for(rows: int) -> AbstractContextManager:
    """Keep BLAS to one thread for a small matrix. Its threads spin for long after they end."""
    return _SERIAL_BLAS if rows < _ROWS_FOR_THREADS else nullcontext()


def uses_host() -> bool:
    """Whether the only device is a CPU, so that NumPy loses nothing beside it."""
    return jax.default_backend() == "cpu" and jax.local_device_count() == 1


def for_solver(tree: Any, dtype: Any) -> Any:
    """Arrays of that dtype, for a `hosted` function: NumPy's on a CPU, and else the device's."""
    if not uses_host():
        return cast(tree, dtype)
    return jax.tree.map(lambda leaf: np.asarray(leaf, dtype), tree)


def on_each_device(tree: Any) -> list:
    devices = jax.local_devices()
    return [jax.device_put(tree, device if len(devices) > 1 else None) for device in devices]


def workers() -> int:
    """More than there are cores, since each spends time waiting for XLA or for Python's lock."""
    return max(CORES, jax.local_device_count()) + 2


def _in_worker() -> bool:
    """Whether this thread is one of the pool's, which must never wait for that pool."""
    return threading.current_thread().name.startswith(_THREADS)


@cache
def _pool() -> ThreadPoolExecutor:
    """One for the process, since the allocator keeps memory back for each new thread."""
    return ThreadPoolExecutor(workers(), _THREADS)


class _SerialBlas(AbstractContextManager):
    """While any caller is inside, BLAS keeps to one thread: its own would fight ours for cores."""

    def __init__(self) -> None:
        self._lock, self._callers = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._callers:
                self._limit = self._controller.limit(limits=1, user_api="blas")
            self._callers += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._callers -= 1
            if not self._callers:
                self._limit.restore_original_limits()

    @cached_property
    def _controller(self) -> ThreadpoolController:
        import scipy.linalg  # noqa: F401  JAX calls its BLAS, which must be loaded to be found.

        return ThreadpoolController()


_SERIAL_BLAS = _SerialBlas()
