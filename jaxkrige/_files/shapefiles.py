"""Fitting columns into a shapefile, whose names have ten letters and whose cells are text."""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import count, product
from string import ascii_lowercase

import numpy as np
import pandas as pd

from jaxkrige._messages import warn

SHAPEFILE_PARTS = (".shx", ".dbf", ".prj", ".cpg", ".qix", ".sbn", ".sbx")
_NAME_BYTES, _TEXT_BYTES = 10, 254
# GDAL gives a number 24 characters, with 15 decimals.
_SMALLEST, _LARGEST = 1e-9, 1e22


def for_shapefile(fields: pd.DataFrame) -> pd.DataFrame:
    """The columns under names that fit. Each change is told, and a loss of numbers is refused."""
    names = short_names([str(name) for name in fields])
    if changes := [f"{old!r} is {new!r}" for old, new in zip(fields, names) if old != new]:
        warn([f"A shapefile's names have 10 letters: {', '.join(changes)}. A .gpkg keeps them."])
    for name, column in fields.items():
        if column.dtype.kind == "f":
            sizes = np.abs(column.to_numpy(float, na_value=np.nan))
            largest = sizes[np.isfinite(sizes)].max(initial=0)
            lost = 0 < largest < _SMALLEST and name == "mean"
            if lost or largest >= _LARGEST:
                raise ValueError(
                    f"A shapefile cannot hold numbers near {largest:.0e}, as in {name!r}. "
                    "Write .gpkg instead."
                )
        elif column.dtype.kind == "O" and any(
            len(str(cell).encode()) > _TEXT_BYTES for cell in column.dropna()
        ):
            warn([f"A shapefile cuts text to {_TEXT_BYTES} bytes, as in {name!r}. Write .gpkg."])
    return fields.set_axis(names, axis=1)


def short_names(names: list[str]) -> list[str]:
    """Distinct names of ten bytes. None shows a part of a number, or could be another's."""
    wanted = [n if _cut(n) == n else re.sub("^exceed_", "ex_", n) for n in names]
    claims = Counter(_cut(name).casefold() for name in wanted)
    taken, chosen = set(claims), []
    for name, full in zip(names, wanted):
        short = _cut(full)
        cuts_a_number = re.search(r"\d", short) and re.search(r"\d", full[len(short) :])
        if short != name and (cuts_a_number or claims[short.casefold()] > 1):
            stem = re.split(r"_?[pm]?\d", name)[0]
            short = next(n for n in _lettered(stem) if n.casefold() not in taken)
            taken.add(short.casefold())
        chosen.append(short)
    return chosen


def _cut(name: str, size: int = _NAME_BYTES) -> str:
    return name.encode()[:size].decode(errors="ignore")


def _lettered(stem: str) -> Iterator[str]:
    for length in count(1):
        for letters in product(ascii_lowercase, repeat=length):
            yield f"{_cut(stem, _NAME_BYTES - 1 - length)}_{''.join(letters)}"
