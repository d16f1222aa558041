"""What the verbs ask of each way to krige. Arrays in and out are NumPy."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxkrige._data import Sample, Space, Trend
from jaxkrige._grid import Grid
from jaxkrige._kriging.support import Block, mean_drift
from jaxkrige._kriging.system import System
from jaxkrige._models import Model
from jaxkrige._records import Record

Advance = Callable[[float], None]  # Told how many more targets are done.
Moments = tuple[np.ndarray, np.ndarray]  # The mean, `(..., k)`, and the variance, `(...)`.


def ignore(amount: float) -> None:
    """An `Advance` for when nobody is watching."""


class Cells(Record):
    """A piece of a grid, with what it takes to place its cells and work out their drift.

    Attributes:
        covariates: In the grid's shape plus an axis, with zeros under its mask; or None.
    """

    grid: Grid
    space: Space
    trend: Trend
    covariates: np.ndarray | None
    block: Block | None

    def located(self, index: Any) -> tuple[np.ndarray, np.ndarray]:
        """Of the cells that a mask or indices select: the sites `(m, d)` and drift `(m, p)`."""
        along = index if isinstance(index, tuple) else np.nonzero(index)
        coords = tuple(axis[i] for axis, i in zip(self.grid.axes, along[::-1]))
        sites = np.column_stack(self.space.place(coords))
        given = None if self.covariates is None else self.covariates[index]
        return sites, mean_drift(self.trend, sites, given, self.block)


class Solved(NamedTuple):
    """A `system` that predicts some `nodes`, which have this `drift` in it.

    Attributes:
        finish: From what it kriges to the mean, `(q, k)`, and the loadings of the errors on the
            standardised errors of a trend that was estimated elsewhere, `(q, p)`.
    """

    nodes: np.ndarray
    system: System
    drift: np.ndarray
    finish: Callable[[np.ndarray], Moments] = lambda kriged: (kriged, kriged[:, :0])


class Path:
    """Predicts centred values. A target that cannot be predicted is NaN, and the verbs count it.

    Attributes:
        name: What `Result.path` reports; a path may change it to say what it last did.
        notes: For the user, such as jitter that had to be added.
        jitter: The most that was, as a share of the sill.
    """

    name: str
    notes: tuple[str, ...] = ()
    jitter = 0.0

    def __init__(self, model: Model, sample: Sample, block: Block | None, dtype: Any) -> None:
        self.model, self.sample, self.block, self.dtype = model, sample, block, np.dtype(dtype)

    def prepare(self) -> None:
        """Do now any work that would otherwise wait for the first prediction."""

    def blank(self, *shape: int) -> Moments:
        columns = self.sample.values.shape[1]
        return np.empty((*shape, columns), self.dtype), np.empty(shape, self.dtype)

    def at(self, sites: np.ndarray, drift: np.ndarray, advance: Advance = ignore) -> Moments:
        """At one or more `sites`, `(m, d)`, with `drift`, `(m, p)`."""
        raise NotImplementedError

    def for_scoring(self, sites: np.ndarray, drift: np.ndarray) -> Moments:
        """`at`, by any quicker way whose errors are as large. It may leave seams in a map."""
        return self.at(sites, drift)

    def on_grid(self, cells: Cells, advance: Advance = ignore) -> Moments:
        """In the grid's shape. What masked cells hold is never read."""
        grid = cells.grid
        wanted = np.ones(grid.shape, bool) if grid.mask is None else grid.mask
        return scatter(wanted, self.at(*self._located(cells, wanted), advance))

    def _located(self, cells: Cells, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return cells.located(wanted)

    def leave_each_out(self, rows: np.ndarray) -> Moments:
        """Each of those data predicted from the others; the variance includes its own noise."""
        raise NotImplementedError

    def leave_groups_out(self, rows: np.ndarray, *labellings: np.ndarray) -> list[Moments]:
        """The same for records, each without the data that share its label; once a labelling."""
        raise NotImplementedError

    def systems(
        self, points: np.ndarray, drift: np.ndarray, owners: np.ndarray
    ) -> Iterator[Solved]:
        """For nodes whose errors are wanted jointly within each of their `owners`."""
        raise NotImplementedError

    def trend(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The global trend's coefficients, `(p, k)`, and their covariance, if there is one."""
        return None


def scatter(wanted: np.ndarray, moments: Moments) -> Any:
    """Flat results put where `wanted` is True, with NaN elsewhere."""
    if wanted.all():
        return tuple(part.reshape(*wanted.shape, *part.shape[1:]) for part in moments)
    whole = tuple(np.full((*wanted.shape, *part.shape[1:]), np.nan, part.dtype) for part in moments)
    for array, part in zip(whole, moments):
        array[wanted] = part
    return whole
