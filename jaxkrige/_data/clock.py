"""The map from a user's times to the last coordinate of a point."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxkrige._input.dates import as_times, is_dated
from jaxkrige._records import Record


class Clock(Record):
    """Dates become days from the `origin`, and numbers keep their unit.

    Attributes:
        tick: Times are rounded to it, so that arithmetic cannot part equal ones.
        zone: Of the data's dates, in which targets' dates that state none are read.
    """

    origin: Any
    tick: float
    zone: Any

    @classmethod
    def of(cls, times: np.ndarray, zone: Any) -> Clock:
        plain = cls(times.min(), 0.0, zone)
        span = max(plain._elapsed(times).max(), 0 if plain.dated else 1e-3 * abs(times).max())
        return cls(plain.origin, float(2 ** np.floor(np.log2(span or 1.0) - 36)), zone)

    @property
    def dated(self) -> bool:
        return is_dated(self.origin)

    def read(self, given: Any) -> np.ndarray:
        """The targets' times, of the same kind as the data's."""
        times, zone = as_times(given, "target_times")
        if len(times) and is_dated(times) != self.dated:
            kinds = ("numbers", "dates") if self.dated else ("dates", "numbers")
            raise ValueError(
                "The target_times are {}, but the times are {}. Give both alike.".format(*kinds)
            )
        if zone is not None and self.zone is None:
            raise ValueError(
                "The target_times state a time zone, but the times do not. Give both one, or "
                "neither."
            )
        if zone is None and self.zone is not None:
            import pandas as pd

            local = pd.DatetimeIndex(times).tz_localize(
                self.zone, np.ones(len(times), bool), "shift_forward"
            )
            return as_times(local, "target_times")[0]
        return times.astype(self.origin.dtype)

    def numbers(self, times: np.ndarray) -> np.ndarray:
        return np.round(self._elapsed(times) / self.tick) * self.tick

    def _elapsed(self, times: np.ndarray) -> np.ndarray:
        return (times - self.origin) / (np.timedelta64(1, "D") if self.dated else 1)
