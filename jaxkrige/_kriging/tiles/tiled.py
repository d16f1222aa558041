"""Tiles for the verbs: when to use them, and how `tol` is enforced."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np

from jaxkrige._data import Space
from jaxkrige._kriging.exact import Exact
from jaxkrige._kriging.kriger import Advance, Moments, ignore
from jaxkrige._kriging.support import cross_covariance
from jaxkrige._kriging.supports import Cells
from jaxkrige._kriging.tiles import costs
from jaxkrige._kriging.tiles.forms import Covariance
from jaxkrige._kriging.tiles.geometry import Levels
from jaxkrige._kriging.tiles.kinks import knots_of
from jaxkrige._kriging.tiles.plan import Plan, cheapest_plan, checked_cells
from jaxkrige._kriging.tiles.problem import Problem
from jaxkrige._kriging.tiles.radial import is_costly, tabulated
from jaxkrige._kriging.tiles.run import Root, least_tol, misses, root_of
from jaxkrige._kriging.tiles.scattered import places_in
from jaxkrige._kriging.tiles.sweep import Places, Sweep
from jaxkrige._models import Model, is_compact
from jaxkrige._numerics import (
    for_solver,
    hosted,
    in_threads,
    on_each_device,
    quick_jit,
    side_by_side,
    uses_host,
)

_ATTEMPTS = 3
_SURELY_TILED = 2e7  # Sites times targets, under a costly model.
_ROOM_TO_SHARE = 1.3  # A second plan suggests that more will follow.
_TO_SPARE = 4  # A plan that failed is made again this much stricter than it had to be.

_root_of = hosted(root_of)
_tabulated = quick_jit(tabulated, static_argnames="waves")


@dataclass(eq=False)
class Plans:
    """What the pieces of a map, and the models in a mixture, use again.

    Attributes:
        compiled: The levels that have been run, each with the tolerance it was planned for.
        last: A problem, and its plan.
    """

    compiled: dict[Levels, float] = field(default_factory=dict)
    last: tuple[Problem, Plan | None] | None = None


class Tiled(Exact):
    """Kriges within `tol` of exact, on tiles wherever there are enough targets to repay them."""

    def __init__(self, *args: Any, space: Space, tol: float, plans: Plans) -> None:
        super().__init__(*args)
        self.tol = tol and max(tol, least_tol(self.dtype))
        self.space, self.plans = space, plans
        self._table: tuple[float, Model | None] = 0.0, None

    @staticmethod
    def rehearse(model: Model, sites: Any, targets: int) -> None:
        """Compile the covariances that so many targets will need, for models of this structure."""
        model, site = for_solver(model, float), sites[:1]
        cross_covariance(model, site, site, None)
        if targets * len(sites) > _SURELY_TILED:
            cross_covariance(_tabulated(model, np.float64(1), False), site, site, None)

    def on_grid(self, cells: Cells, advance: Advance = ignore) -> Moments:
        problem = self._problem(cells.grid.axes[::-1], cells.grid.mask, self.space)
        return self._map(problem, Places(cells.located, cells.trend, cells.covariates), advance)

    def at(self, sites: np.ndarray, drift: np.ndarray, advance: Advance = ignore) -> Moments:
        problem = self._problem(tuple(sites.T[::-1]), None, Space(0 * self.space.origin), True)
        if not self._worth_planning(problem):
            self.name = "exact"
            return super().at(sites, drift, advance)
        if self.space.geographic:  # Tiles then follow the surface.
            problem = replace(problem, axes=self.space.unwrapped(sites)[::-1], space=self.space)
        problem, order = problem.in_tiled_order()
        terms, places = drift[:, 1:].take(order, axis=0), places_in(order)
        known = Places(lambda index: (sites[order[index]], drift[order[index]]), None, terms)
        share = len(sites) / len(order)
        mean, variance = self._map(problem, known, lambda count: advance(share * count))
        return mean.take(places, axis=0), variance.take(places)

    def _problem(self, axes: tuple, mask: Any, space: Space, scattered: bool = False) -> Problem:
        about = self.model, self.block, self.sample.points
        return Problem(*about, axes, mask, space, self.tol, scattered, uses_host())

    def _worth_planning(self, problem: Problem) -> bool:
        return problem.tol >= np.finfo(self.dtype).eps and costs.worth_tiling(problem)

    def _map(self, problem: Problem, places: Places, advance: Advance) -> Moments:
        """Leaves that miss `tol` are done exactly, or if they are many by a stricter plan."""
        (mean, variance), name = self.blank(*problem.shape), "exact"
        for _ in range(_ATTEMPTS):
            if not self._worth_planning(problem):
                break
            planned, _ = side_by_side(partial(self._shared_plan, problem), lambda: self._root)
            if planned is None:
                break
            sweep = Sweep(places, problem, planned, (mean, variance), advance)
            if (missed := self._run(sweep)) is None:
                self.name = "tiled"
                return mean, variance
            name = "tiled" if missed.sum() < problem.size else name
            advance(-int(missed.sum()))
            stricter = problem.tol * self.tol / (_TO_SPARE * sweep.errors.max())
            problem = replace(problem, mask=missed, tol=stricter)
        left = np.ones(problem.shape, bool) if problem.mask is None else problem.mask
        mean[left], variance[left] = super().at(*places.located(left), advance)
        self.name = name
        return mean, variance

    def _shared_plan(self, problem: Problem) -> Plan | None:
        """One plan serves every draw of a model, unless its kinks move."""
        if problem.tol != self.tol or problem.scattered:
            return self._plan(problem)
        last = self.plans.last
        if not (last and _same_geometry(last[0], problem)):
            self.plans.last = last = problem, self._plan(problem)
        return last[1]

    def _plan(self, problem: Problem) -> Plan | None:
        """The cheapest plan, or None if exact kriging is cheaper."""
        known = [levels for levels, tol in self.plans.compiled.copy().items() if tol <= problem.tol]
        room = _ROOM_TO_SHARE if known else 1
        found = cheapest_plan(problem, known, room)
        if found is None or not costs.worth_tiling(problem, found.cost, found.tiling.levels):
            return None
        levels = (replace(own, sizes=()) if own.hosted else own for own in found.tiling.levels)
        self.plans.compiled.setdefault(tuple(levels), problem.tol)
        return found

    @cached_property
    def _root(self) -> Root:
        return _root_of(self.system, self.bordered, for_solver(self.block, self.dtype))

    def _cheaper_model(self, problem: Problem) -> Model:
        """The model with tables for its costly terms. They serve every piece that they reach."""
        if not any(map(is_costly, self.model._walk())):
            return self.system.model
        reach, model = self._table
        if model is None or reach < problem.reach / 2:
            model = _tabulated(self.system.model, self.dtype.type(problem.reach), problem.waves)
            self._table = problem.reach, model
        return model

    def _run(self, sweep: Sweep) -> np.ndarray | None:
        """Krige the sweep's tiles, and return the mask of the cells that miss `tol`, if any do."""
        problem, root = sweep.problem, self._root
        block, trend = for_solver((self.block, sweep.places.trend), self.dtype)
        model = jax.device_put(self._cheaper_model(problem))
        if sweep.plan.branches.kinks is not None:  # Compiled code reads it at every leaf.
            inverse = jax.device_put(root.sources.inverse)
            root = root._replace(sources=root.sources._replace(inverse=inverse))
        shared = root, Covariance(model, block, problem.space, root.system.ok), trend
        jobs = sweep.jobs([shared] if problem.hosted else on_each_device(shared))
        checked = checked_cells(problem)
        jobs.append(partial(Exact.at, self, *sweep.places.located(checked)))
        exact = in_threads(lambda job: job(), jobs)[-1]

        # The plain solver also sees what the estimates cannot: rounding, and the model's table.
        missed = sweep.cells_above(self.tol)
        trusted = slice(None) if missed is None else ~missed[checked]
        found = tuple(part[checked][trusted] for part in sweep.out)
        exact, units = tuple(part[trusted] for part in exact), np.asarray(root.units)
        if len(found[0]) and not (error := misses(found, exact, units)) <= self.tol:
            sweep.errors = np.maximum(sweep.errors, np.nan_to_num(error, nan=np.inf))
            return sweep.cells_above(self.tol)
        return missed


def _same_geometry(first: Problem, second: Problem) -> bool:
    """Whether two problems differ only in a model, and one whose kinks stay where they are."""
    arrays = ((own.points, own.mask, *own.axes) for own in (first, second))
    if any(a is not b for a, b in zip(*arrays)) or any(map(is_compact, second.model._walk())):
        return False
    if first.kinked != second.kinked:
        return False
    return not first.kinked or all(
        map(np.array_equal, knots_of(first.model), knots_of(second.model))
    )
