"""Traced programs, kept in a folder between runs.

JAX's own cache holds machine code, but finds it by the traced program, and tracing is most of what
a later run would still wait for.
"""

from __future__ import annotations

import hashlib
import inspect
import os
import pickle
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from importlib import metadata
from pathlib import Path
from typing import Any

import jax


class Traces:
    """The `folder` must be private to the user, since what it holds is run."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._loaded: dict[str, tuple[Callable, Any]] = {}

    @staticmethod
    def can_keep(function: Callable) -> bool:
        """A program is found by its place in the source, which says nothing of a closure."""
        plain = inspect.isfunction(function) and not function.__closure__
        return plain and jax.local_device_count() == 1

    def call(self, function: Callable, fixed: dict, traced: dict, jit: Callable) -> Any:
        """`function(**fixed, **traced)`, compiled by `jit`."""
        leaves, structure = jax.tree.flatten(traced)
        code = function.__code__
        statics = {k: sorted(v) if isinstance(v, frozenset) else v for k, v in fixed.items()}
        types = [repr(jax.typeof(leaf)) for leaf in leaves]
        about = code.co_filename, code.co_firstlineno, statics, structure, types
        key = hashlib.sha256(repr((_setting(), jax.enable_x64.value, about)).encode())
        if (name := f"trace-{key.hexdigest()}-cache") not in self._loaded:
            path = self.folder / name
            program, returned = _read(path) or _write(path, partial(function, **fixed), traced)
            self._loaded[name] = jit(program.call), returned
        compiled, returned = self._loaded[name]
        return jax.tree.unflatten(returned, compiled(*leaves))


def _read(path: Path) -> tuple[Any, Any] | None:
    try:
        checksum, data = (content := path.read_bytes())[:32], content[32:]
    except OSError:
        return None
    if hashlib.sha256(data).digest() != checksum:
        return None
    program, returned = pickle.loads(data)
    return jax.export.deserialize(program), returned


def _write(path: Path, function: Callable, traced: dict) -> tuple[Any, Any]:
    """JAX stores only its own containers, so the result's structure is kept beside the program."""
    (leaves, structure), returned = jax.tree.flatten(traced), []

    def flat(*leaves: Any) -> list:
        results, shape = jax.tree.flatten(function(**jax.tree.unflatten(structure, leaves)))
        returned.append(shape)
        return results

    program = jax.export.export(jax.jit(flat))(*leaves)
    data = pickle.dumps((program.serialize(), returned[0]))
    with suppress(OSError):  # Only speed is lost, and a partial file fails its checksum.
        path.write_bytes(hashlib.sha256(data).digest() + data)
    return program, returned[0]


@cache
def _setting() -> tuple:
    """Everything else that a trace depends on."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    code = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
    versions = [metadata.version(name) for name in ("jax", "jaxlib", "optax", "numpy", "scipy")]
    flags = sorted(item for item in os.environ.items() if item[0].startswith("JAX_"))
    return code, versions, flags, jax.default_backend()
