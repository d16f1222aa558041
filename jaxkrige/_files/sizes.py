"""Refusing, before any work is done, an output that is too large for its disk or its format."""

import shutil
from pathlib import Path
from typing import Any

import numpy as np

from jaxkrige._input.grid import Grid
from jaxkrige._messages import counted

_MOST_EXTRA_BANDS = 1000
_MOST_PANELS = 64
_MOST_BANDS = {".gpkg": 1998, ".shp": 2046, ".tif": 65535, ".tiff": 65535}
# The least room that a number takes, over its size in memory. A GeoTIFF is written twice.
_ROOM = {".tif": 2, ".tiff": 2, ".nc": 1, ".vtk": 1, ".asc": 3, ".csv": 2, ".zarr": 0.5}
_SPARSE = (".csv", ".zarr")  # Cells outside a mask take next to nothing.


def require_few_bands(quantiles: Any = (), exceed: Any = (), *, pictured: bool = False) -> None:
    """Each quantile and each limit is one more map, to compute and to hold a piece of."""
    most = _MOST_PANELS if pictured else _MOST_EXTRA_BANDS
    if (count := np.size(quantiles) + np.size(exceed)) > most:
        raise ValueError(
            f"{count:,} quantiles and limits would each add a map, and "
            f"{'a picture' if pictured else 'a file'} takes at most {most:,}. Ask for fewer."
        )


def require_room(path: Path, targets: Any, bands: int, layers: int, dtype: Any) -> None:
    """Refuse a file too large for the disk: `bands` at the `targets`, in `layers` of time."""
    suffix = path.suffix.lower()
    if bands * layers > _MOST_BANDS.get(suffix, np.inf):
        raise ValueError(
            f"{path.name} would have {bands * layers:,} bands or columns, and that format holds "
            f"{_MOST_BANDS[suffix]:,}. Write .nc or .csv instead."
        )
    if isinstance(targets, Grid) and suffix in _ROOM:
        mask = targets.mask if suffix in _SPARSE else None
        cells = layers * (targets.size if mask is None else int(np.count_nonzero(mask)))
        needed = _ROOM[suffix] * cells * bands * (4 if "32" in str(dtype) else 8)
        require_disk(path, needed, f"{counted(bands, 'band')} of {counted(cells, 'cell')}")


def require_disk(path: Path, needed: float, what: str) -> None:
    if needed > (free := shutil.disk_usage(path.resolve().parent).free):
        raise ValueError(
            f"{path.name} needs about {needed / 2**30:,.1f} GiB for {what}, but the disk has "
            f"{free / 2**30:,.1f} GiB free. Use larger cells, or another disk."
        )
