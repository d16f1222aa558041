"""A command's outputs: any number of files, all from one result."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from jaxkrige._files.writing import PICTURE_FORMATS

REPORT_FORMATS = ".html", ".htm"


def is_picture(path: Path) -> bool:
    return path.suffix.lower() in PICTURE_FORMATS


def write_each(
    paths: Sequence[Path], write: Callable[[Path], Any], draw: Callable[[Any], Any]
) -> list[Path]:
    """Call `write` with each path that is no picture, then save the figure that `draw` makes.

    `draw` is given the module `figures`, which is slow to import.
    """
    for path in paths:
        if not is_picture(path):
            write(path)
    save_pictures(paths, draw)
    return list(paths)


def save_pictures(paths: Sequence[Path], draw: Callable[[Any], Any]) -> list[Path]:
    """Save one figure at those of the `paths` that are pictures, and return them."""
    if pictures := [path for path in paths if is_picture(path)]:
        from jaxkrige._cli import figures

        figure = draw(figures)
        for path in pictures:
            figures.save(figure, path)
    return pictures
