"""The command line. Its help imports nothing heavier than typer."""

import errno
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from jaxkrige._cli import console
from jaxkrige._cli.cache import discard_damaged
from jaxkrige._cli.commands import app


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command. The status is 1 for bad input, 2 for bad usage and 130 if interrupted."""
    console.arguments[:] = map(str, sys.argv[1:] if arguments is None else arguments)
    try:
        with console.notes_once(discard_damaged), _termination_as_interrupt():
            app(arguments, prog_name="jaxkrige")
    except SystemExit as stop:
        return int(stop.code or 0)
    except (ValueError, ImportError, OSError) as error:
        full = getattr(error, "errno", None) == errno.ENOSPC
        text = "The disk is full. Free some space, or write elsewhere." if full else str(error)
        console.say(f"Error: {console.in_options(text)}")
        return 1
    except MemoryError:
        console.say("Error: Out of memory. Use larger cells, fewer draws or fewer neighbours.")
        return 1
    return 0


@contextmanager
def _termination_as_interrupt() -> Iterator[None]:
    """Treat termination as Ctrl-C, so that a job that is ended removes its partial output."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    earlier = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, earlier)
