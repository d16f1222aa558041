"""What the verbs ask of each way to krige. Arrays in and out are NumPy."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

Advance = Callable[[float], None]  # Told how many more targets are done.
Moments = tuple[np.ndarray, np.ndarray]  # The mean, `(..., k)`, and the variance, `(...)`.


def ignore(amount: float) -> None:
    """An `Advance` for when nobody is watching."""


@dataclass(frozen=True, eq=False)
class Cells:
    """A piece of a grid. Arrays run in the order of the results: z, y, x.

    Attributes:
        axes: Cell centres in the user's coordinates, ordered x, y, z.
        embed: From such coordinates, `(..., len(axes))`, to the space of the data's points.
        sites: Every cell, embedded, `(..., d)`.
        drift: `(..., p)`.
        wanted: False for masked cells, whose results are never read.
    """

    axes: tuple[np.ndarray, ...]
    embed: Callable[[np.ndarray], np.ndarray]
    sites: np.ndarray
    drift: np.ndarray
    wanted: np.ndarray


class Path:
    """Predicts centred values. A target that cannot be predicted is NaN, and the verbs count it.

    Attributes:
        name: What `Result.path` reports; a path may change it to say what it last did.
        notes: For the user, such as jitter that had to be added.
    """

    name: str
    notes: tuple[str, ...] = ()

    def at(self, sites: np.ndarray, drift: np.ndarray, advance: Advance = ignore) -> Moments:
        """At one or more `sites`, `(m, d)`, with `drift`, `(m, p)`."""
        raise NotImplementedError

    def on_grid(self, cells: Cells, advance: Advance = ignore) -> Moments:
        wanted = cells.wanted
        return scatter(wanted, self.at(cells.sites[wanted], cells.drift[wanted], advance))

    def leave_one_out(self) -> Moments:
        """Each datum predicted from the others; the variance includes the datum's own noise."""
        raise NotImplementedError

    def leave_each_out(self, rows: np.ndarray) -> Moments:
        """The same for some of the data, which a path may be able to do for less."""
        mean, variance = self.leave_one_out()
        return mean[rows], variance[rows]

    def trend(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The global trend's coefficients, `(p, k)`, and their covariance, if there is one."""
        return None


def scatter(wanted: np.ndarray, moments: Moments) -> Any:
    """Flat results put where `wanted` is True, with NaN elsewhere."""
    whole = tuple(np.full((*wanted.shape, *part.shape[1:]), np.nan, part.dtype) for part in moments)
    for array, part in zip(whole, moments):
        array[wanted] = part
    return whole
