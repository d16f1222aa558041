"""The map from a user's times to the last coordinate of a point."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from jaxkrige._input.dates import NUMBERS, Times, is_dated, read_times, span_of
from jaxkrige._input.headers import is_date
from jaxkrige._messages import counted
from jaxkrige._records import Record


class Clock(Record):
    """Dates become days from the `origin`, and numbers keep their unit.

    Attributes:
        tick: Times are rounded to it, so that arithmetic cannot part equal ones.
        zone: Of the data's dates, in which targets' dates that state none are read.
        form: How the data's times were written, which settles any doubt in the targets'.
        span: The first and the last time, in words.
        daily: Whether the data's times are whole days apart.
    """

    origin: Any
    tick: float
    zone: Any
    form: str | None = None
    span: str | None = None
    daily: bool = False

    @classmethod
    def of(cls, times: np.ndarray, zone: Any, form: str | None = None) -> Clock:
        clock = cls(times.min(), 0.0, zone, form, span_of(times, zone))
        elapsed = clock._elapsed(times)
        length = max(elapsed.max(), 0 if clock.dated else 1e-3 * abs(times).max())
        tick = float(2 ** np.floor(np.log2(length or 1.0) - 36))
        return replace(clock, tick=tick, daily=clock.dated and not (elapsed % 1).any())

    @classmethod
    def of_column(cls, read: Times, name: str = "times") -> Clock:
        """The clock of a whole column, in which times may be missing."""
        if not len(known := read.values[~np.isnan(read.values)]):
            raise ValueError(f"The {name} are all missing. Check the column.")
        return cls.of(known, read.zone, read.form)

    @property
    def dated(self) -> bool:
        return is_dated(self.origin)

    def read(self, given: Any, name: str = "target_times", order: str | None = None) -> np.ndarray:
        """The targets' times, of the same kind as the data's."""
        return self.placed(self.as_written(given, name, order), name)

    def as_written(self, given: Any, name: str, order: str | None = None) -> Times:
        """Other times, read as the data's were where they leave a doubt."""
        if self.dated:
            excel = is_date(getattr(given, "name", None))
            return read_times(given, name, order, form=self.form, near=self.origin, excel=excel)
        return read_times(given, name, order, form=NUMBERS)

    def placed(self, read: Times, name: str) -> np.ndarray:
        """Times that were read, on the data's own scale: in UTC, if the data state a zone."""
        times = read.values
        if np.isnan(times).all():
            return np.full(len(times), None, self.origin.dtype)
        if is_dated(times) != self.dated:
            kinds = ("numbers", "dates") if self.dated else ("dates", "numbers")
            raise ValueError(
                f"The {name} are {kinds[0]}, but the times are {kinds[1]}, from {self.span}. Give "
                "both alike."
            )
        if read.zone is not None and self.zone is None:
            raise ValueError(
                f"The {name} state a time zone, but the times do not. Give both one, or neither."
            )
        if read.zone is not None or self.zone is None:
            return times.astype(self.origin.dtype)
        import pandas as pd

        local = pd.DatetimeIndex(times).tz_localize(
            self.zone, np.ones(len(times), bool), "shift_forward"
        )
        return read_times(local, name).values

    def numbers(self, times: np.ndarray) -> np.ndarray:
        return np.round(self._elapsed(times) / self.tick) * self.tick

    def _elapsed(self, times: np.ndarray) -> np.ndarray:
        return (times - self.origin) / (np.timedelta64(1, "D") if self.dated else 1)


def one_time_a_row(given: Any, shape: tuple[int, ...]) -> Times:
    """The times of measurements whose sites have that `shape`."""
    times = read_times(given, "times")
    if (count := len(times.values)) != shape[0]:
        raise ValueError(
            f"There are {counted(count, 'time')} for {counted(shape[0], 'row')}. Give one row "
            "a measurement, with its site, its time and its value, as pandas.melt does."
        )
    if shape[1] > 2:
        raise ValueError("times go with one or two coordinates. Make the third a covariate.")
    return times
