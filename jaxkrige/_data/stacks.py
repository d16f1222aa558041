"""Which layer of a raster stack holds at each time."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxkrige._data.clock import Clock
from jaxkrige._extras import require
from jaxkrige._input.alignment import is_xarray
from jaxkrige._input.dates import is_dated, on_the_clock, span_of, time_labels
from jaxkrige._input.headers import is_time
from jaxkrige._messages import counted

_DAY = r"\d+[-_./ ]\d\d?[-_./ ]\d+|\d\d?[- ][a-z]{3,9}[- ]\d+|\d{4}[-_./]\d{2,3}|\d{6,14}"
_CLOCK = r"[T _]\d\d(?:[:.]?\d\d){0,2}(?:\.\d+)?(?:Z|[+-]\d\d:\d\d)?"
_STAMPS = (
    re.compile(rf"(?:{_DAY})(?:{_CLOCK})?(?!\d)", re.IGNORECASE),
    re.compile(r"(?<![^ _=])-?\d+(?:\.\d+)?$"),
)


def split_stamp(name: str) -> tuple[str, str | None]:
    """The variable and the time in the name of a band, such as `rain_2021-01-31` or `mean 3`."""
    for pattern in _STAMPS:
        # The digits of a name such as pm10 or t2m are no part of the date.
        starts = (m.start() for m in re.finditer(r"(?<!\d)-?\d", name))
        found = [m for start in starts if (m := pattern.match(name, start))]
        if best := max(
            found, key=lambda m: (bool(re.search(r"\d{4}", m[0])), m.end()), default=None
        ):
            return (name[: best.start()] + name[best.end() :]).strip(" _.-="), best[0]
    return name, None


def from_cf(numbers: Any, about: dict[str, Any], name: str) -> np.ndarray:
    """The dates of an axis whose CF attributes say what it counts, such as days since 1970."""
    xarray = require("xarray", "geo")
    about = {key: about[key] for key in ("units", "calendar") if key in about}
    try:
        coder = xarray.coders.CFDatetimeCoder(time_unit="s")
        dates = coder.decode(xarray.Variable("time", numbers, about)).to_numpy()
    except (ValueError, OverflowError, ImportError) as error:
        raise ValueError(
            f"The times of {name}, in {' and the calendar '.join(map(repr, about.values()))}, "
            "cannot be made into dates. Install cftime, or save it with the standard calendar."
        ) from error
    # Fractions of a day are rounded, and may fall just short of the hour.
    return (dates + np.timedelta64(500, "ms")).astype("M8[s]") if is_dated(dates) else dates


def time_axis(array: Any, name: str) -> tuple[Any, Any] | None:
    """The dimension of a DataArray that runs over time, and its labels."""
    labels = [along for along in array.coords.values() if along.ndim == 1]
    for along in labels:
        if along.dtype.kind == "M":
            return along.dims[0], along.to_index()
        if " since " in str(along.attrs.get("units")):
            return along.dims[0], from_cf(along.to_numpy(), along.attrs, name)
    for along in sorted(labels, key=lambda along: along.name not in array.dims):
        cells = along.to_numpy()
        if along.dtype.kind in "OU" and along.size > 1 and _STAMPS[0].search(str(cells[0])):
            return along.dims[0], [split_stamp(str(cell))[1] for cell in cells]
        if is_time(along.name) or along.attrs.get("axis") == "T":
            return along.dims[0], cells
    return None


def at_times(image: Any, times: np.ndarray, clock: Clock, name: str) -> Any:
    """A DataArray at those times, along its first axis, if it has an axis of time."""
    if not is_xarray(image) or (axis := time_axis(image, name)) is None:
        return image
    dim, stamps = axis
    return image.isel({dim: layers_at(stamps, times, clock, name)}).transpose(dim, ...)


def layers_at(stamps: Sequence, times: np.ndarray, clock: Clock, name: str) -> np.ndarray:
    """The number of the layer for each time; the first for a time that is missing.

    `stamps` are the layers' times, in any form. A time that has no layer is refused.
    """
    read = clock.as_written(stamps, f"times of {name}")
    if is_dated(read.values) != clock.dated or np.isnan(read.values).any():
        raise ValueError(
            f"The layers of {name} are not labelled with times like the data's, which run from "
            f"{clock.span}. Name each by its time, or choose one for all times, as in stack.tif:1."
        )
    known, lacking = ~np.isnan(times), None
    for own, wanted in _ways_to_match(read.values, read.zone, times[known], clock, name):
        distinct, first, counts = np.unique(own, return_index=True, return_counts=True)
        places = np.minimum(np.searchsorted(distinct, wanted), len(distinct) - 1)
        lacking = np.unique(times[known][distinct[places] != wanted])
        if (counts > 1).any():
            twice = time_labels(read.values[first[counts > 1]], read.zone)[0]
            raise ValueError(f"{name} has several layers for {twice}. Keep one for each time.")
        if not len(lacking):
            layers = np.zeros(len(times), int)
            layers[known] = first[places]
            return layers
    assert lacking is not None
    raise ValueError(
        f"{name} has no layer for {counted(len(lacking), 'time')}: "
        f"{', '.join(time_labels(lacking[:5], clock.zone))}{', ...' * (len(lacking) > 5)}. Its "
        f"{len(stamps):,} layers run from {span_of(read.values, read.zone)}. Add the missing "
        "layers, or leave those times out."
    )


def _ways_to_match(
    own: np.ndarray, zone: Any, wanted: np.ndarray, clock: Clock, name: str
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The layers' times and the wanted ones: exactly, then by day or by month if that is all that
    the layers tell apart.
    """
    if not clock.dated:
        yield own, wanted
        yield own.astype(np.float32), wanted.astype(np.float32)  # As axes are often stored.
        return
    local, theirs = on_the_clock(own, zone), on_the_clock(wanted, clock.zone)
    days = np.unique(local.astype("M8[D]"))
    daily = len(days) == len(own)
    if clock.daily and len(np.unique(own)) > len(days) and (theirs.astype("M8[D]") == theirs).all():
        raise ValueError(
            f"{name} has several layers a day, but the data have only dates. Make one layer of "
            "each day, as with .resample(time='D').mean(), or keep those of one hour."
        )
    # One hour of an hourly record must not take another day's layer for sharing its instant.
    if clock.daily or not daily:
        yield local if clock.zone is None else own, wanted
    if daily:
        yield local.astype("M8[D]"), theirs.astype("M8[D]")
    months = theirs.astype("M8[M]")
    monthly = daily and len(own) > 1 and 28 <= np.median(np.diff(days).astype(int)) <= 31
    if monthly and len(np.unique(months)) == len(np.unique(theirs)):
        yield local.astype("M8[M]"), months
