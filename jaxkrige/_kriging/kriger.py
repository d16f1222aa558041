"""What every way to krige provides: `predict(support)` and `hold_out(rows, groups)`.

Arrays in and out are NumPy, and values are centred.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxkrige._data import Sample
from jaxkrige._kriging.support import Block
from jaxkrige._kriging.system import System
from jaxkrige._models import Model
from jaxkrige._numerics import groups_of

if TYPE_CHECKING:
    from jaxkrige._kriging.supports import Cells, Support

Advance = Callable[[float], None]  # Told how many more targets are done.
Moments = tuple[np.ndarray, np.ndarray]  # The mean, `(..., k)`, and the variance, `(...)`.


def ignore(amount: float) -> None:
    """An `Advance` for when nobody is watching."""


class Solved(NamedTuple):
    """A `system` that predicts some `nodes`, which have these `points` and this `drift` in it.

    Attributes:
        finish: From what it kriges to the mean, `(q, k)`, and the loadings of the errors on the
            standardised errors of a trend that was estimated elsewhere, `(q, p)`.
    """

    nodes: np.ndarray
    system: System
    points: np.ndarray
    drift: np.ndarray
    finish: Callable[[np.ndarray], Moments] = lambda kriged: (kriged, kriged[:, :0])


class Kriger:
    """One way to krige. A target that cannot be predicted is NaN, and the verbs count it.

    A kriger that solves systems writes `at`, `systems` and `_singly_held_out`. One that combines
    other krigers overrides `predict` and `hold_out` instead, and so serves every support.

    Attributes:
        name: What `Result.path` reports; a kriger may change it to say what it last did.
        notes: For the user, such as jitter that had to be added.
        jitter: The most that was, as a share of the sill.
        rebuilds: Whether it holds out a group by starting again without it, which is slow.
    """

    name: str
    notes: tuple[str, ...] = ()
    jitter = 0.0
    rebuilds = True

    def __init__(self, model: Model, sample: Sample, block: Block | None, dtype: Any) -> None:
        self.model, self.sample, self.block, self.dtype = model, sample, block, np.dtype(dtype)

    def predict(self, support: Support, advance: Advance = ignore) -> Moments:
        """The moments at each of the support's nodes."""
        return support.predicted_by(self, advance)

    def hold_out(self, rows: np.ndarray, groups: np.ndarray | None = None) -> Moments:
        """Predict each of those data without itself, or without all the data in its group.

        The variance includes the datum's own noise. Both are NaN where the rest of the data cannot
        estimate the trend. `groups` labels all n data; `(g, n)` gives g answers, on a first axis.
        """
        if groups is None:
            mean, variance = self._singly_held_out(rows)
        else:
            mean, variance = self._held_out_in_groups(rows, np.atleast_2d(groups))
            mean, variance = (mean, variance) if groups.ndim > 1 else (mean[0], variance[0])
        needed = needed_by_trend(self.sample.drift, groups)[..., rows]
        mean[needed], variance[needed] = np.nan, np.nan
        return mean, variance

    def trend(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The global trend's coefficients, `(p, k)`, and their covariance, if there is one."""
        return None

    def prepare(self) -> None:
        """Do now any work that would otherwise wait for the first prediction."""

    def at(self, sites: np.ndarray, drift: np.ndarray, advance: Advance = ignore) -> Moments:
        """Predict at one or more `sites`, `(m, d)`, with `drift`, `(m, p)`."""
        raise NotImplementedError

    def for_scoring(self, sites: np.ndarray, drift: np.ndarray) -> Moments:
        """`at`, by any quicker way whose errors are as large. It may leave seams in a map."""
        return self.at(sites, drift)

    def on_grid(self, cells: Cells, advance: Advance = ignore) -> Moments:
        """Predict in the grid's shape. What masked cells hold is never read."""
        return scatter(cells.wanted, self.at(*cells.located(cells.wanted), advance))

    def systems(
        self, points: np.ndarray, drift: np.ndarray, owners: np.ndarray
    ) -> Iterator[Solved]:
        """The systems for nodes whose errors are wanted jointly within each of their `owners`."""
        raise NotImplementedError

    def blank(self, *shape: int) -> Moments:
        columns = self.sample.values.shape[1]
        return np.empty((*shape, columns), self.dtype), np.empty(shape, self.dtype)

    def _singly_held_out(self, rows: np.ndarray) -> Moments:
        raise NotImplementedError

    def _held_out_in_groups(self, rows: np.ndarray, groupings: np.ndarray) -> Moments:
        (mean, variance), held = self.blank(len(groupings), len(rows)), self.sample.take(rows)
        for way, groups in enumerate(groupings):
            for own in groups_of(groups[rows]):
                rest = self._rebuilt(
                    self.sample.take(np.flatnonzero(groups != groups[rows[own[0]]]))
                )
                found = rest.for_scoring(held.points[own], held.drift[own])
                mean[way, own], variance[way, own] = found
        return mean, variance + held.noise.astype(variance.dtype)

    def _rebuilt(self, sample: Sample) -> Kriger:
        """The same kind of kriger, of other data."""
        raise NotImplementedError


def needed_by_trend(drift: np.ndarray, groups: np.ndarray | None = None) -> np.ndarray:
    """Whether a term rests on each row, or on its group, alone: as on the one site of a class."""
    needed = np.zeros(len(drift) if groups is None else groups.shape, bool)
    if drift.shape[1] < 2:
        return needed
    basis, whole = np.linalg.qr(drift)[0], 1 - 1e-9
    leverage = (basis**2).sum(axis=1)
    if groups is None:
        return leverage > whole
    for labels, found in zip(np.atleast_2d(groups), np.atleast_2d(needed)):
        for label in np.flatnonzero(np.bincount(labels, leverage) > whole):
            found[labels == label] = np.linalg.norm(basis[labels == label], 2) ** 2 > whole
    return needed


def dealt_into(count: int, groups: np.ndarray) -> np.ndarray:
    """Merge groups at random into that many, for a kriger that `rebuilds`."""
    return np.random.default_rng(0).permutation(groups.max() + 1)[groups] % count


def scatter(wanted: np.ndarray, moments: Moments) -> Any:
    """Flat results put where `wanted` is True, with NaN elsewhere."""
    if wanted.all():
        return tuple(part.reshape(*wanted.shape, *part.shape[1:]) for part in moments)
    whole = tuple(np.full((*wanted.shape, *part.shape[1:]), np.nan, part.dtype) for part in moments)
    for array, part in zip(whole, moments):
        array[wanted] = part
    return whole
