"""Spreading independent work over the devices and cores that exist."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import cache, cached_property
from typing import Any, TypeVar

import jax
from threadpoolctl import ThreadpoolController

from jaxkrige._numerics.compiling import CORES
from jaxkrige._numerics.settings import own_settings

Item = TypeVar("Item")
_THREADS = "jaxkrige-worker"


def in_threads(
    work: Callable[[Item], Any], items: Sequence[Item], stop: Callable[[], None] | None = None
) -> list:
    """`work` on each item, in threads and in float64.

    A compiled loop over small matrices runs on one core, so this is what fills the others.
    After an interrupt or an error, `stop` tells long work to end.
    """
    if threading.current_thread().name.startswith(_THREADS):  # It would wait for its own pool.
        return [work(item) for item in items]
    with _SERIAL_BLAS:
        futures = [in_background(work, item) for item in items]
        try:
            return [future.result() for future in futures]
        finally:
            if stop:
                stop()
            wait([future for future in futures if not future.cancel()])


def in_background(work: Callable[..., Any], *args: Any) -> Future:
    def run() -> Any:
        with own_settings():
            return work(*args)

    return _pool().submit(run)


def on_each_device(tree: Any) -> list:
    devices = jax.local_devices()
    return [jax.device_put(tree, device if len(devices) > 1 else None) for device in devices]


def workers() -> int:
    """More than there are cores, since each spends time waiting for XLA or for Python's lock."""
    return max(CORES, jax.local_device_count()) + 2


@cache
def _pool() -> ThreadPoolExecutor:
    """One for the process, since the allocator keeps memory back for each new thread."""
    return ThreadPoolExecutor(workers(), _THREADS)


class _SerialBlas:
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
