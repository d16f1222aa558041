"""Writes that either finish or leave everything as it was."""

import os
import shutil
import signal
import tempfile
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

PathLike = str | os.PathLike[str]
_ENDINGS = [number for number in signal.Signals if number.name in ("SIGTERM", "SIGHUP")]


@contextmanager
def atomic(path: PathLike, companions: Iterable[str] = ()) -> Iterator[Path]:
    """Yield a scratch path that takes the place of `path` if the block ends without an error.

    The block may make a file or a Zarr directory there. Anything it writes beside the scratch
    path lands beside `path`, all or none. Older files there named in `companions` go.
    """
    target = Path(path).expanduser().resolve()
    check_destination(target)
    # Renaming is atomic only within one file system, so the scratch folder sits by the target.
    with (
        _ending_tidily(),
        tempfile.TemporaryDirectory(prefix=".partial-", dir=target.parent) as folder,
    ):
        fresh = Path(folder, "new")
        fresh.mkdir()
        yield fresh / target.name
        written = sorted(fresh.iterdir(), key=lambda entry: entry.name == target.name)
        for entry in written:
            if entry.is_file():
                with entry.open("rb+") as file:
                    os.fsync(file.fileno())  # Some file systems report a full disk only now.
        stale = [old for name in companions if (old := target.with_name(name)).is_file()]
        _swap(written, stale, target.parent, Path(folder, "old"))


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


@contextmanager
def _ending_tidily() -> Iterator[None]:
    """Let a signal that would end the process at once unwind the block first, and then end it."""
    received: list[int] = []

    def unwind(number: int, _: object) -> None:
        received.append(number)
        if len(received) == 1:
            raise SystemExit(128 + number)

    is_main = threading.current_thread() is threading.main_thread()
    fatal = [
        number for number in _ENDINGS if is_main and signal.getsignal(number) == signal.SIG_DFL
    ]
    try:
        for number in fatal:
            signal.signal(number, unwind)
        yield
    finally:
        for number in fatal:
            signal.signal(number, signal.SIG_DFL)
        if received:
            signal.raise_signal(received[0])


def _swap(written: list[Path], stale: list[Path], folder: Path, aside: Path) -> None:
    """One file is renamed over the old. Otherwise the old step aside, and return on a failure."""
    for new in written:
        if new.is_file() and (folder / new.name).is_file():
            shutil.copymode(folder / new.name, new)
    if len(written) == 1 and written[0].is_file() and not stale:
        written[0].replace(folder / written[0].name)
        return
    aside.mkdir()
    try:
        for old in filter(Path.exists, [*(folder / new.name for new in written), *stale]):
            old.rename(aside / old.name)
        for new in written:
            new.rename(folder / new.name)
    except BaseException:
        for new in (new for new in written if not new.exists()):
            (folder / new.name).rename(new)
        for old in list(aside.iterdir()):
            old.rename(folder / old.name)
        raise
