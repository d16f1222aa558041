"""What a kriger is asked to predict: points, a grid, or a stack of grids in time.

Areas, the fourth support, are in `areas/`.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from jaxkrige._data import Data, GridTargets, Space, StackTargets, Targets, Trend
from jaxkrige._input.grid import Grid
from jaxkrige._kriging.kriger import Advance, Kriger, Moments, scatter
from jaxkrige._kriging.stacking import sites_of_variable
from jaxkrige._kriging.support import Block, mean_drift
from jaxkrige._records import Record


class Support(Record):
    """Targets, as the nodes that a kriger predicts. A target is one node, unless it is an area."""

    averages: ClassVar[bool] = False  # Whether a target is the mean of several nodes.

    @property
    def sites(self) -> np.ndarray:
        """The nodes' coordinates, `(m, d)`, as krigers take them."""
        raise NotImplementedError

    def sample(self, field: Any, blur: Any) -> np.ndarray:
        """The values at the nodes of a `field` in space, which has `at` and `on_grid`."""
        return field.at(self.sites, blur)

    def predicted_by(self, kriger: Kriger, advance: Advance) -> Moments:
        raise NotImplementedError

    def of_variable(self, number: int, count: int) -> Self:
        """The same targets, for one of `count` variables that are stacked for cokriging."""
        raise NotImplementedError

    def of_columns(self, columns: np.ndarray) -> Self:
        """The same targets, for some columns of the values."""
        return self

    def by_target(self, values: np.ndarray) -> np.ndarray:
        """Average the nodes' `values` over each target."""
        return values

    def evened(self, values: np.ndarray) -> np.ndarray:
        """Give each node the average of its target's `values`."""
        return values


class Locations(Support):
    """Targets at `points`, `(m, d)`, with `drift`, `(m, p)`.

    Attributes:
        wanted: In the shape of the results, if some are to be NaN or the shape is not `(m,)`.
    """

    points: np.ndarray
    drift: np.ndarray
    wanted: np.ndarray | None = None

    @classmethod
    def of(cls, targets: Targets, data: Data, block: Block | None) -> Self:
        points, given = targets.points(data), targets.covariate_rows(data.covariates)
        drift = mean_drift(data.trend, points[:, : len(data.space.origin)], given, block)
        return cls(points, drift, targets.wanted().reshape(targets.shape))

    @property
    def sites(self) -> np.ndarray:
        return self.points

    def predicted_by(self, kriger: Kriger, advance: Advance) -> Moments:
        if self.wanted is None:
            return kriger.at(self.points, self.drift, advance)
        rows = slice(None) if self.wanted.all() else self.wanted.ravel()
        return scatter(self.wanted, kriger.at(self.points[rows], self.drift[rows], advance))

    def of_variable(self, number: int, count: int) -> Self:
        points, drift = sites_of_variable(self.points, self.drift, number, count)
        return replace(self, points=points, drift=drift)


class Stack(Locations):
    """The cells of a `grid` at each of several times."""

    grid: Any = None

    def sample(self, field: Any, blur: Any) -> np.ndarray:
        return field.on_grid(self.grid, blur)


class Cells(Support):
    """A piece of a grid, with what it takes to place its cells and work out their drift.

    Attributes:
        covariates: In the grid's shape plus an axis, with zeros under its mask; or None.
        variable: In cokriging, its number and how many there are.
    """

    grid: Grid
    space: Space
    trend: Trend
    covariates: np.ndarray | None
    block: Block | None
    variable: tuple[int, int] | None = None

    @property
    def sites(self) -> np.ndarray:
        return self.space.embed(self.grid.points())

    def sample(self, field: Any, blur: Any) -> np.ndarray:
        return field.on_grid(self.grid, blur)

    @cached_property
    def wanted(self) -> np.ndarray:
        return np.ones(self.grid.shape, bool) if self.grid.mask is None else self.grid.mask

    def predicted_by(self, kriger: Kriger, advance: Advance) -> Moments:
        mean, variance = kriger.on_grid(self, advance)
        if self.grid.mask is not None:
            mean[~self.wanted], variance[~self.wanted] = np.nan, np.nan
        return mean, variance

    def of_variable(self, number: int, count: int) -> Self:
        return replace(self, variable=(number, count))

    def located(self, index: Any) -> tuple[np.ndarray, np.ndarray]:
        """The sites `(m, d)` and drift `(m, p)` of the cells that a mask or indices select."""
        along = index if isinstance(index, tuple) else np.nonzero(index)
        coords = tuple(axis[i] for axis, i in zip(self.grid.axes, along[::-1]))
        sites = np.column_stack(self.space.place(coords))
        given = None if self.covariates is None else self.covariates[index]
        drift = mean_drift(self.trend, sites, given, self.block)
        return sites_of_variable(sites, drift, *self.variable) if self.variable else (sites, drift)


def pointwise_support(targets: Targets, data: Data, block: Block | None) -> Support:
    """The support of targets that are not polygons."""
    if isinstance(targets, StackTargets):
        return replace(Stack.of(targets, data, block), grid=targets.where)
    if not isinstance(targets, GridTargets):
        return Locations.of(targets, data, block)
    given = targets.covariate_rows(data.covariates)
    given = None if given is None else given.reshape(*targets.shape, -1)
    return Cells(targets.where, data.space, data.trend, given, block)
