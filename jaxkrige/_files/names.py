"""File names as users give them: `wells.gpkg:deep` is the part `deep` of `wells.gpkg`."""

from pathlib import Path

from jaxkrige._files.atomic import PathLike


def split_name(given: PathLike) -> tuple[Path, str | None]:
    """The file, and any layer, variable, band, sheet or member that is named after a colon."""
    path = Path(given).expanduser()
    file, colon, part = str(path).rpartition(":")
    if colon and part and not path.exists() and Path(file).suffix and Path(file).exists():
        return Path(file), part
    return path, None
