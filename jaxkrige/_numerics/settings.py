"""Keeping the verbs apart from the caller's JAX settings and process."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import wraps
from typing import ParamSpec, TypeVar

import jax

_Arguments = ParamSpec("_Arguments")
_Returned = TypeVar("_Returned")
_users: list[int] = []  # The first process that computed anything.


@contextmanager
def own_settings() -> Iterator[None]:
    """Float64, NumPy's promotion rules and no mesh. Settings belong to a thread."""
    require_own_process()
    with (
        jax.enable_x64(),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.debug_nans(False),  # A trial factorisation may fail, and an absent row is infinite.
        jax.debug_infs(False),
        jax.transfer_guard("allow"),
        nullcontext() if jax.sharding.get_abstract_mesh().empty else jax.set_mesh(None),
    ):
        yield


def require_own_process() -> None:
    """JAX's threads do not survive a fork, so the child would wait for them for ever."""
    if not _users:
        _users.append(os.getpid())
    if _users[0] != os.getpid():
        raise ValueError(
            "This process was forked from one that had already used jaxkrige, and JAX cannot run "
            "in it. Start workers with spawn: multiprocessing.get_context('spawn').Pool()."
        )


def broadcasting(function: Callable[_Arguments, _Returned]) -> Callable[_Arguments, _Returned]:
    """Allow broadcasting in an entry point or a rule of differentiation, whatever the caller
    forbids.
    """

    @wraps(function)
    def allowed(*args: _Arguments.args, **keywords: _Arguments.kwargs) -> _Returned:
        with jax.numpy_rank_promotion("allow"):
            return function(*args, **keywords)

    return allowed
