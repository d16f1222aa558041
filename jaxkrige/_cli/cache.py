"""Compiled code, kept between runs.

The folder is under `$XDG_CACHE_HOME`, or else the system's own place for caches. It is private to
its user, and is not used if others can write to it. A damaged entry is replaced.
"""

import atexit
import gc
import os
import re
import sys
from contextlib import suppress
from pathlib import Path

from jaxkrige._cli import console

_MOST_BYTES = 2**28


def use_cache() -> None:
    """Turn on JAX's persistent cache. A program that has imported JAX keeps its own settings."""
    if "jax" in sys.modules:
        return
    # Importing and tracing make many objects and little garbage, so collecting only costs time.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ and (folder := private_folder()):
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)


def private_folder() -> Path | None:
    """The cache holds machine code that will be run, so nobody else may be able to write to it."""
    try:
        folder = _base() / "jaxkrige"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):  # No home, or a read-only one: only speed is lost.
        return None
    if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
        console.note([f"Compiled code is not cached: others can write to {folder}. Delete it."])
        return None
    with suppress(OSError):  # Another run may be trimming too.
        _trim(folder)
    return folder if os.access(folder, os.W_OK) else None


def _base() -> Path:
    given = Path(os.environ.get("XDG_CACHE_HOME", ""))
    if given.is_absolute():
        return given
    usual = {"darwin": "Library/Caches", "win32": "AppData/Local"}
    return Path.home() / usual.get(sys.platform, ".cache")


def _trim(folder: Path) -> None:
    entries = [(entry.stat(), entry) for entry in folder.glob("*-cache")]
    total = 0
    for status, entry in sorted(entries, key=lambda item: -item[0].st_mtime):
        total += status.st_size
        if total > _MOST_BYTES:
            entry.unlink()


def discard_damaged(warning: str) -> bool:
    """Whether it is JAX's complaint of a cache entry. If so, it goes, and JAX writes it anew."""
    found = re.match(r"Error reading persistent compilation cache entry for '([\w<>-]+)'", warning)
    if found:
        with suppress(OSError):
            for entry in Path(os.environ.get("JAX_COMPILATION_CACHE_DIR", os.devnull)).glob(
                f"{found[1]}-*-cache"
            ):
                entry.unlink()
    return bool(found)
