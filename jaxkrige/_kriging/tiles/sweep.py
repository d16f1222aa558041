"""One pass over a plan for the verbs: its top tiles are dealt among threads and devices."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import cycle
from typing import Any

import jax
import numpy as np

from jaxkrige._data import Trend
from jaxkrige._input.grid import Window
from jaxkrige._kriging.kriger import Advance, Moments
from jaxkrige._kriging.tiles.descent import Tile, rows_of
from jaxkrige._kriging.tiles.geometry import offsets
from jaxkrige._kriging.tiles.plan import Plan
from jaxkrige._kriging.tiles.problem import Problem
from jaxkrige._kriging.tiles.rulers import dealt
from jaxkrige._kriging.tiles.run import run_tops, solved_together
from jaxkrige._numerics import hosted, pad_rows, workers

_run_tops = hosted(run_tops, static_argnames="levels")


@dataclass(eq=False)
class Places:
    """What is known at the targets of a `Problem`.

    Attributes:
        located: From a mask or indices to those targets' sites and drift.
        given: The `trend`'s covariates, or with no trend its terms that vary: `(*shape, c)`.
    """

    located: Callable[[Any], tuple[np.ndarray, np.ndarray]]
    trend: Trend | None
    given: np.ndarray | None


@dataclass(eq=False)
class Sweep:
    """The wanted top tiles of a plan, which are written to `out`.

    Attributes:
        errors: The estimated error of each leaf, once the `jobs` have run.
    """

    places: Places
    problem: Problem
    plan: Plan
    out: Moments
    advance: Advance

    def __post_init__(self) -> None:
        tiling = self.plan.tiling
        self.errors = np.zeros(tiling.levels[-1].counts)
        self._layouts = dealt(tiling.rulers, len(self.problem.shape))
        # A device is best given few calls, and NumPy's threads many, so that they end together.
        self._share = -(-len(self.plan.branches.size) // workers())
        if self.problem.hosted:
            self._share = min(self._share, solved_together(tiling.levels[0]))

    def jobs(self, shared: list[tuple]) -> list[Callable[[], Any]]:
        """The calls to make, given the first arguments of `run_tops` on each device."""
        used = np.flatnonzero(self.plan.branches.size)
        shares = np.array_split(used, -(-len(used) // self._share))
        return [partial(self._krige, *job) for job in zip(shares, cycle(shared))]

    def cells_above(self, error: float) -> np.ndarray | None:
        """The mask of the wanted cells in leaves whose errors are larger, or None if none is."""
        cells = self.errors > error
        if not cells.any():
            return None
        for axis, ruler in enumerate(self.plan.tiling.rulers[-1][: cells.ndim]):
            cells = cells.take(np.arange(self.problem.shape[axis]) // ruler.cells.shape[1], axis)
        cells &= self._wanted(...)
        return cells if cells.any() else None

    def _krige(self, indices: np.ndarray, shared: tuple) -> None:
        rows = pad_rows(indices, self._share)
        tops = Tile(
            rows_of(self._layouts, rows), rows_of(self.plan.branches, rows), self._given(rows)
        )
        tops.branch.size[len(indices) :] = 0
        pieces, errors = jax.device_get(_run_tops(*shared, tops, self.plan.tiling.levels))
        for index, values, own in zip(indices, pieces, errors):
            self.errors[*self.plan.leaves[index].T] = np.nan_to_num(own, nan=np.inf)
            window = self._window(index)
            mean, variance = (part[window] for part in self.out)
            values, wanted = values[:, *map(slice, variance.shape)], self._wanted(window)
            np.copyto(np.moveaxis(mean, -1, 0), values[:-1], where=wanted)
            np.copyto(variance, values[-1], where=wanted)
            self.advance(variance.size if wanted is True else wanted.sum())

    def _window(self, index: int) -> Window:
        ends = zip(offsets(self.plan.tiling.levels[0].counts)[index], self.plan.tiling.sides)
        return tuple(slice(place * side, (place + 1) * side) for place, side in ends)

    def _wanted(self, window: Any) -> Any:
        return True if self.problem.mask is None else self.problem.mask[window]

    def _given(self, indices: np.ndarray) -> np.ndarray:
        """What is given at the cells of some top tiles, `(tiles, c, *sides)`."""
        whole = (
            np.empty((*self.problem.shape, 0)) if self.places.given is None else self.places.given
        )
        found = np.zeros(
            (len(indices), whole.shape[-1], *self.plan.tiling.sides), self.out[1].dtype
        )
        for tile, window in zip(found, map(self._window, indices)):
            tile[:, *map(slice, whole[window].shape[:-1])] = np.moveaxis(whole[window], -1, 0)
        return found
