"""Sums of draws over zones and above limits, and the table that describes them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxkrige._data import as_floats
from jaxkrige._messages import counted, require_memory
from jaxkrige._workflow.zones import Zones

if TYPE_CHECKING:
    import pandas as pd

QUANTITIES = "size", "total", "average"
FEWEST_DRAWS = 40  # Of fewer, the least and the most do not span 95%.
_ENDS = 0.025, 0.975


def as_limits(above: Any) -> np.ndarray:
    """The distinct limits in ascending order. None becomes one that every value passes."""
    if above is None or not np.size(above):
        return np.array([-np.inf])
    if np.isnan(limits := np.unique(as_floats(above, "limits"))).any():
        raise ValueError(f"The limits must be numbers, not {above!r}.")
    return limits


@dataclass
class Sums:
    """The size and the total above each of the ascending `limits`, in each zone of each draw.

    Attributes:
        times: One for each layer of cells in a draw; None if the data are no record.
    """

    zones: Zones
    limits: np.ndarray
    times: np.ndarray | None
    draws: int

    def __post_init__(self) -> None:
        layers = 1 if self.times is None else len(self.times)
        shape = self.draws, layers, len(self.zones.names), len(self.limits)
        what = f"Summing {counted(shape[2], 'zone')} above {counted(shape[3], 'limit')}"
        require_memory(48 * np.prod(shape, dtype=float), what, "Use fewer of either.")
        self.sizes, self.totals = np.zeros((2, *shape))
        self.mapped = np.zeros(shape[1:3], bool)

    def add(self, numbers: np.ndarray, batch: np.ndarray) -> None:
        """Sum the draws with those numbers, `(count, cells)`. A cell that is NaN counts nowhere."""
        zones, classes = self.zones, len(self.limits) + 1

        def above(grades: np.ndarray, weights: np.ndarray) -> np.ndarray:
            each = np.bincount(grades, weights, len(zones.names) * classes).reshape(-1, classes)
            return each[:, :0:-1].cumsum(axis=1)[:, ::-1]

        for number, stack in zip(numbers, batch):
            for layer, field in enumerate(stack.reshape(len(self.mapped), -1)):
                values = field[zones.cells]
                known = ~np.isnan(values)
                # Each part is summed once, among those that pass the same limits.
                grades = zones.numbers * classes + np.searchsorted(self.limits, values) * known
                self.sizes[number, layer] = above(grades, zones.sizes)
                self.totals[number, layer] = above(grades, zones.sizes * values)
                self.mapped[layer, zones.numbers[known]] = True

    def table(self) -> pd.DataFrame:
        """A row for each time, zone, limit and quantity."""
        import pandas as pd

        size, total = self.sizes.mean(axis=0), self.totals.mean(axis=0)
        with np.errstate(invalid="ignore"):
            figures = np.stack(
                [
                    [size, *_interval(self.sizes)],
                    [total, *_interval(self.totals)],
                    [total / size, *_interval(self.totals / self.sizes)],
                ],
                axis=-1,
            )
        figures[:, ~self.mapped] = np.nan
        keys: dict[str, Any] = {} if self.times is None else {"time": self.times}
        keys |= {"zone": self.zones.names, "quantity": np.array(QUANTITIES)}
        keys["above"] = np.where(np.isfinite(self.limits), self.limits, np.nan)
        rows = dict(zip(("time", "zone", "above", "quantity"), np.indices(figures.shape[1:])))
        columns = {name: keys[name][row.ravel()] for name, row in rows.items() if name in keys}
        return pd.DataFrame(columns | dict(zip(("mean", "low", "high"), figures.reshape(3, -1))))


def _interval(draws: np.ndarray) -> np.ndarray:
    """The central 95% of the draws that are not NaN, along the first axis."""
    ends, some = np.full((2, *draws.shape[1:]), np.nan), ~np.isnan(draws).all(axis=0)
    # The k-th of n draws has, on average, k / (n + 1) of all possible ones below it.
    ends[:, some] = np.nanquantile(draws[:, some], _ENDS, axis=0, method="weibull")
    return ends
