"""The times that are asked for on the command line, which may be written as the data's are."""

import re
from typing import Any

import numpy as np

from jaxkrige._data import Clock
from jaxkrige._input.dates import Times, in_zone

_MOST_TIMES = 5000  # That are mapped unasked.
_FLAG = "--target-times"


def wanted_times(text: str | None, known: np.ndarray, clock: Clock, order: str | None) -> Any:
    """A list's times, or those of the `known` that lie within FIRST..LAST; by default all."""
    times = np.unique(known[~np.isnan(known)])
    if text is None and len(times) > _MOST_TIMES:
        raise ValueError(f"The data have {len(times):,} different times. Choose some with {_FLAG}.")
    if text is not None:
        ends = re.split(r"\.\.(?!\.)", text, maxsplit=1)
        times = _within(ends, times, clock, order) if ends[1:] else _listed(text, clock, order)
    return in_zone(times, clock.zone)


def _within(ends: list[str], times: np.ndarray, clock: Clock, order: str | None) -> np.ndarray:
    read = clock.as_written(ends, _FLAG, order)
    first, last = clock.placed(read, _FLAG)
    outside = (times < first) | (times > last)  # An end that is left empty is open.
    if read.length is not None:  # The last day, or month, counts whole.
        unit = np.datetime_data(read.length)[0]
        after = (read.values.astype(f"M8[{unit}]") + read.length).astype(read.values.dtype)
        outside = (times < first) | (times >= clock.placed(Times(after), _FLAG)[1])
    if outside.all():
        raise ValueError(
            f"No time of the data is within {'..'.join(ends)}: they run from {clock.span}."
        )
    return times[~outside]


def _listed(text: str, clock: Clock, order: str | None) -> np.ndarray:
    """Dates such as "Mon, Feb 1, 2021" hold commas of their own, but each as many."""
    parts, refusals = text.strip(", ").split(","), []
    for size in (size for size in range(1, 5) if len(parts) % size == 0):
        cells = [",".join(parts[start : start + size]) for start in range(0, len(parts), size)]
        try:
            return clock.read(cells, _FLAG, order)
        except ValueError as refusal:
            refusals.append(refusal)
    raise refusals[0]
