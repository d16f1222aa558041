"""Tiles for the verbs: top tiles are dealt among threads and devices, and `tol` is enforced."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import cycle
from operator import itemgetter
from typing import Any

import jax
import numpy as np

from jaxkrige._grid import Grid, Window
from jaxkrige._kriging.exact import Exact
from jaxkrige._kriging.paths import Advance, Cells, Moments, ignore
from jaxkrige._kriging.tiles import sizing
from jaxkrige._kriging.tiles.plan import Branch, Tiling, checked_cells, plan
from jaxkrige._kriging.tiles.run import Root, misses, root_of, run_branches, top_tiles
from jaxkrige._kriging.tiles.sizing import Levels, Problem
from jaxkrige._models import is_compact
from jaxkrige._numerics import (
    in_background,
    in_threads,
    on_each_device,
    pad_rows,
    quick_jit,
    serial_jit,
    workers,
)

_ATTEMPTS = 3
_ROOM_TO_SHARE = 1.3  # A second plan suggests that more will follow.
_TO_SPARE = 4  # A plan that failed is made again this much stricter than it had to be.

_root_of = quick_jit(root_of, static_argnames="waves")
_top_tiles = quick_jit(top_tiles)
_run_branches = serial_jit(run_branches)


@dataclass(eq=False)
class Plans:
    """What the pieces of a map, and the models in a mixture, use again.

    Attributes:
        compiled: The levels that have been run, each with the tolerance it was planned for.
        last: A grid, the sites, and their plan.
    """

    compiled: dict[Levels, float] = field(default_factory=dict)
    last: tuple = (None, None, None)


class Tiled(Exact):
    """Within `tol` of exact kriging on grids, and exact at scattered targets."""

    def __init__(self, *args: Any, tol: float, plans: Plans) -> None:
        super().__init__(*args)
        self.tol, self.plans = tol and max(tol, 1000 * float(np.finfo(self.dtype).eps)), plans
        self._root: tuple[float, Root | None] = 0.0, None

    def on_grid(self, cells: Cells, advance: Advance = ignore) -> Moments:
        """Top tiles that miss `tol` are planned again more strictly, and at last done exactly."""
        grid = cells.grid
        mean, variance = self.blank(*grid.shape)
        setting = self.model, self.block, self.sample.points, grid.axes[::-1]
        problem, name = Problem(*setting, grid.mask, cells.space, self.tol), "exact"
        for _ in range(_ATTEMPTS):
            if problem.tol < np.finfo(self.dtype).eps or not sizing.worth_tiling(problem):
                break
            first = problem.tol == self.tol
            if (
                planned := self._shared_plan(problem, grid) if first else self._plan(problem)
            ) is None:
                break
            sweep = _Sweep(cells, problem, *planned, (mean, variance), advance)
            excess = self._run(sweep) / self.tol
            name = "tiled" if (excess <= 1).any() else name
            if (excess <= 1).all():
                self.name = name
                return mean, variance
            stricter = problem.tol / (_TO_SPARE * excess.max())
            problem = replace(problem, mask=sweep.undo(excess > 1), tol=stricter)
        left = np.ones(grid.shape, bool) if problem.mask is None else problem.mask
        mean[left], variance[left] = self.at(*cells.located(left), advance)
        self.name = name
        return mean, variance

    def _shared_plan(self, problem: Problem, grid: Grid) -> tuple[Tiling, Branch] | None:
        """One plan serves every draw of a model, unless its kinks move with the range."""
        earlier, points, planned = self.plans.last
        if (
            earlier is not grid
            or points is not problem.points
            or any(map(is_compact, self.model._walk()))
        ):
            planned = self._plan(problem)
            self.plans.last = grid, problem.points, planned
        return planned

    def _plan(self, problem: Problem) -> tuple[Tiling, Branch] | None:
        """None if exact kriging is cheaper."""
        known = [levels for levels, tol in self.plans.compiled.copy().items() if tol <= problem.tol]
        room = _ROOM_TO_SHARE if known else 1
        for cost, levels in sizing.choose_levels(problem, known):
            if sizing.worth_tiling(problem, cost) and (found := plan(problem, levels, room)):
                self.plans.compiled.setdefault(found[0].levels, problem.tol)
                return found
        return None

    def _run(self, sweep: _Sweep) -> np.ndarray:
        """Krige the sweep's tiles, and return the error of each."""
        problem, tiling, cells = sweep.problem, sweep.tiling, sweep.cells
        setting = self.system, cells.trend, self.block, problem.reach, problem.waves
        tops = sweep.branches._replace(children=None)
        # The largest program compiles while the others compile and run.
        root = _root_of.shapes(*setting)
        shapes = root, tiling, _top_tiles.shapes(root, tiling, tops), *sweep.share(sweep.used[:1])
        prepared = in_background(_run_branches.prepare, *shapes)

        reach, root = self._root  # It serves every piece whose lags its tables reach.
        if root is None or reach < problem.reach / 2:
            self._root = _, root = problem.reach, _root_of(*setting)
        shared = on_each_device((root, tiling, _top_tiles(root, tiling, tops)))
        checked = checked_cells(problem)
        exact = self.at(*cells.located(checked))
        prepared.result()
        # Each call takes fresh memory, which is slow to touch, so there are few of them.
        shares = np.array_split(sweep.used, min(workers(), len(sweep.used)))
        jobs = list(zip(shares, cycle(shared)))
        estimates = np.concatenate(in_threads(lambda job: sweep.krige(*job), jobs))

        # The plain solver also sees what the estimates cannot: rounding, and the model's table.
        missed = misses(tuple(part[checked] for part in sweep.out), exact, np.asarray(root.units))
        if not missed <= max(self.tol, estimates.max()):
            estimates = np.maximum(estimates, missed)
        return np.nan_to_num(estimates, nan=np.inf)


@dataclass(eq=False)
class _Sweep:
    """One pass over the wanted top tiles of a plan, which are written to `out`."""

    cells: Cells
    problem: Problem
    tiling: Tiling
    branches: Branch
    out: Moments
    advance: Advance

    def undo(self, failed: np.ndarray) -> np.ndarray:
        """The mask of the wanted cells in the tiles that `failed`."""
        left = np.zeros(self.problem.shape, bool)
        for window in map(self._window, self.used[failed]):
            left[window] = self._wanted(window)
        self.advance(-int(left.sum()))
        return left

    @cached_property
    def used(self) -> np.ndarray:
        return np.flatnonzero(self.branches.size)

    def _window(self, index: int) -> Window:
        ends = zip(self.branches.place[index], self.tiling.sides)
        return tuple(slice(place * side, (place + 1) * side) for place, side in ends)

    def _wanted(self, window: Window) -> Any:
        return True if self.problem.mask is None else self.problem.mask[window]

    def share(self, indices: np.ndarray) -> tuple[Branch, np.ndarray | None]:
        """The branches and covariates of some top tiles, padded with tiles that are not wanted."""
        rows = pad_rows(indices, -(-len(self.branches.size) // workers()))
        own = jax.tree.map(itemgetter(rows), self.branches)
        own.size[len(indices) :] = 0
        return own, self._covariates(rows)

    def krige(self, indices: np.ndarray, on_device: tuple) -> np.ndarray:
        """Write some top tiles, and return the estimated error of each."""
        pieces, errors = jax.device_get(_run_branches(*on_device, *self.share(indices)))
        for window, values in zip(map(self._window, indices), pieces):
            mean, variance = (part[window] for part in self.out)
            values, wanted = values[:, *map(slice, variance.shape)], self._wanted(window)
            np.copyto(np.moveaxis(mean, -1, 0), values[:-1], where=wanted)
            np.copyto(variance, values[-1], where=wanted)
            self.advance(variance.size if wanted is True else wanted.sum())
        return errors[: len(indices)].max(axis=1)

    def _covariates(self, indices: np.ndarray) -> np.ndarray | None:
        """`(tiles, c, *sides)`."""
        if (whole := self.cells.covariates) is None:
            return None
        found = np.zeros((len(indices), whole.shape[-1], *self.tiling.sides), self.out[1].dtype)
        for tile, window in zip(found, map(self._window, indices)):
            tile[:, *map(slice, whole[window].shape[:-1])] = np.moveaxis(whole[window], -1, 0)
        return found
