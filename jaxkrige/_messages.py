"""Warnings, progress and the refusal of work that cannot fit in memory."""

import os
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from pathlib import Path
from sys import _getframe

_PACKAGE = str(Path(__file__).parent)
_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


class KrigingWarning(UserWarning):
    """Input was changed or a result is in doubt. The same text is in the result's `notes`."""


def warn(notes: Iterable[str]) -> None:
    level, frame = 1, _getframe()
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    for note in notes:
        warnings.warn(note, KrigingWarning, stacklevel=level)


def with_notes(lines: Iterable[str], notes: Iterable[str]) -> str:
    return "\n".join([*lines, *(f"Note: {note}" for note in notes)])


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def suggestion(name: str, known: Iterable[str]) -> str:
    """A hint to follow the refusal of a name that may be misspelt."""
    return "".join(f" Did you mean {close!r}?" for close in get_close_matches(name, list(known), 1))


@contextmanager
def progress_bar(label: str, total: float, shown: bool) -> Iterator[Callable[[float], None]]:
    """Yields `advance(amount)`. The bar goes to standard error, and only to a terminal."""
    if shown:
        from rich.console import Console

        shown = (console := Console(stderr=True)).is_terminal
    if not shown:
        yield lambda amount: None
        return
    from rich.progress import Progress

    with Progress(console=console, transient=True) as bar:
        task = bar.add_task(label, total=total)
        yield lambda amount: bar.advance(task, amount)


def require_memory(needed: float, what: str, remedy: str) -> None:
    """Refuse at once what needs more bytes than the machine has."""
    available = _physical_memory()
    if needed > available:
        raise ValueError(
            f"{what} needs about {needed / 2**30:,.1f} GiB, and this machine has "
            f"{available / 2**30:,.1f} GiB. {remedy}"
        )


def _physical_memory() -> float:
    if not hasattr(os, "sysconf"):
        return 64 * 2**30  # Windows has no sysconf; refuse only what is plainly too large.
    installed = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    try:
        return min(installed, int(_CONTAINER_LIMIT.read_text()))
    except (OSError, ValueError):
        return installed
