"""Writes that either finish or leave everything as it was."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

PathLike = str | os.PathLike[str]


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path that takes the place of `path` if the block ends without an error.

    The block may make a file or a Zarr directory there. Anything it writes beside the scratch
    path lands beside `path`.
    """
    target = Path(path).expanduser().resolve()
    check_destination(target)
    # Renaming is atomic only within one file system, so the scratch folder sits by the target.
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=target.parent) as folder:
        fresh = Path(folder, "new")
        fresh.mkdir()
        yield fresh / target.name
        written = sorted(fresh.iterdir(), key=lambda entry: entry.name == target.name)
        for entry in written:
            if entry.is_file():
                with entry.open("rb+") as file:
                    os.fsync(file.fileno())  # Some file systems report a full disk only now.
        for entry in written:
            _replace(entry, target.with_name(entry.name), Path(folder, "old"))


def check_destination(path: Path) -> None:
    """Refuse a path that cannot be written, or whose replacement would destroy a folder."""
    if not path.parent.is_dir():
        raise ValueError(f"The folder {path.parent} does not exist. Create it, or choose another.")
    if not os.access(path.parent, os.W_OK):
        raise ValueError(f"The folder {path.parent} is not writable. Choose another.")
    if path.is_dir():
        marked = any((path / name).exists() for name in (".zgroup", "zarr.json"))
        if path.suffix.lower() != ".zarr" or (not marked and any(path.iterdir())):
            raise ValueError(f"{path} is a folder, and will not be replaced. Choose another name.")
    elif path.exists() and not path.is_file():
        raise ValueError(f"{path} is not an ordinary file. Choose another name.")


def _replace(new: Path, target: Path, aside: Path) -> None:
    if not (new.is_dir() and target.exists()):
        if target.exists():
            shutil.copymode(target, new)
        new.replace(target)
        return
    # A directory cannot be renamed over another, so the old one steps aside first.
    try:
        target.rename(aside)
        new.rename(target)
    finally:
        if not target.exists():
            aside.rename(target)
