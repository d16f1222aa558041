"""Results go to standard output; notes and errors go to standard error."""

import json
import math
import re
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TextIO

_CONTROLS = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")
_KEYWORDS = re.compile(r"\b(model|method|trend|transform|neighbors|folds)=('[\w+-]+'|\d+)")

said: list[str] = []  # The notes of this run.
arguments: list[str] = []  # Its command line.


@contextmanager
def notes_once(mended: Callable[[str], bool]) -> Iterator[None]:
    """Print warnings as notes, once however many verbs repeat them, unless they are `mended`."""
    said.clear()
    with warnings.catch_warnings():
        warnings.filterwarnings("always", category=UserWarning)
        warnings.showwarning = lambda message, *_, **__: note(
            [] if mended(str(message)) else [str(message)]
        )
        yield


def note(notes: Iterable[str]) -> None:
    for text in map(in_options, notes):
        if text not in said:
            said.append(text)
            say(f"Note: {text}")


def in_options(text: str) -> str:
    """Advice such as transform='log', as it is typed here."""
    text = _KEYWORDS.sub(lambda found: f"--{found[1]} " + found[2].strip("'"), text)
    text = re.sub(r"row (\d+) \(counting from 0\)", lambda row: f"data row {int(row[1]) + 1}", text)
    return re.sub(r"\b(spatial|anisotropy)=True", r"--\1", text)


def say(text: str) -> None:
    _write(text, sys.stderr)


def answer(as_json: bool, text: str, facts: dict[str, Any], files: Iterable[Any] = ()) -> None:
    """The command's result: `text` for people, or `facts` for scripts."""
    names = [str(file) for file in files]
    if as_json:
        _write(json.dumps(_plain(facts | {"files": names, "notes": said}), indent=2), sys.stdout)
    else:
        _write("\n".join([text, *(f"Wrote {name}" for name in names)]), sys.stdout)


def _plain(node: Any) -> Any:
    """JSON has no infinity or NaN, so they become null."""
    node = node.tolist() if hasattr(node, "tolist") else node
    if isinstance(node, dict):
        return {key: _plain(child) for key, child in node.items()}
    if isinstance(node, list | tuple):
        return [_plain(child) for child in node]
    return None if isinstance(node, float) and not math.isfinite(node) else node


def _write(text: str, stream: TextIO) -> None:
    # Text from a file must not steer the terminal, nor fail on one without Unicode.
    text = _CONTROLS.sub(lambda found: repr(found[0])[1:-1], text)
    encoding = stream.encoding or "utf-8"
    print(text.encode(encoding, "replace").decode(encoding), file=stream, flush=True)
