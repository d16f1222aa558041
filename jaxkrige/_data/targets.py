"""Targets, checked and cut into pieces of bounded size."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxkrige._data.coercion import as_coords, as_floats, require_latitudes
from jaxkrige._data.frame import Frame
from jaxkrige._grid import Grid, Window, windows
from jaxkrige._messages import counted
from jaxkrige._records import Record

# The most cells along each axis of one piece, by the number of axes: about a million in all.
_PIECE_SIDES = {1: (2**18,), 2: (1024, 1024), 3: (100, 100, 100)}


class Targets(Record):
    """A `Grid` or points `(m, d)`, with covariates in the shape of the results plus an axis.

    The covariates may instead be a function of a `Grid` or points, so that they are never whole.
    """

    where: Grid | np.ndarray
    covariates: np.ndarray | Callable[[Any], Any] | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.where.shape if isinstance(self.where, Grid) else (len(self.where),)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def coords(self) -> np.ndarray:
        """`(size, d)`."""
        return self.where.points() if isinstance(self.where, Grid) else self.where

    def wanted(self) -> np.ndarray:
        """False where the result is NaN by request, under a mask or for a NaN target; flat."""
        if not isinstance(self.where, Grid):
            return ~np.isnan(self.where).any(axis=1)
        return np.ones(self.size, bool) if self.where.mask is None else self.where.mask.ravel()

    def covariate_rows(self, count: int) -> np.ndarray | None:
        """`(size, count)`, with zeros at targets that are not wanted."""
        if self.covariates is None:
            return None
        given = self.covariates(self.where) if callable(self.covariates) else self.covariates
        rows = _shaped(given, self.shape, count).reshape(self.size, count)
        wanted = self.wanted()
        if missing := int((np.isnan(rows).any(axis=1) & wanted).sum()):
            raise ValueError(
                f"The covariates are missing at {counted(missing, 'target')}. Fill them in, or "
                "leave those targets out; on a grid, with Grid(x, y, mask=...)."
            )
        return np.where(wanted[:, None], rows, 0)

    def windows(self) -> Iterator[Window]:
        """Of nearly one size, so that they share compiled code."""
        limits = zip(self.shape, _PIECE_SIDES[len(self.shape)])
        sides = (math.ceil(size / math.ceil(size / most)) if size else 1 for size, most in limits)
        return windows(self.shape, tuple(sides))

    def __getitem__(self, window: Window) -> Targets:
        given = self.covariates
        return Targets(
            self.where[window], given[window] if isinstance(given, np.ndarray) else given
        )


def as_targets(targets: Any, frame: Frame, covariates: Any = None) -> Targets:
    where = targets if isinstance(targets, Grid) else _points(targets, frame)
    dim = len(where.axes) if isinstance(where, Grid) else where.shape[1]
    if dim != frame.dim:
        single = not isinstance(where, Grid) and where.shape == (frame.dim, 1)
        remedy = "For one target, pass [[x, y]]." if single else "Give the same axes for both."
        raise ValueError(
            f"The targets have {counted(dim, 'coordinate')}, but the data have {frame.dim}. "
            f"{remedy}"
        )
    if frame.geographic and isinstance(where, Grid):
        require_latitudes(where.axes[1])
    count = frame.trend.covariates
    if (covariates is None) != (count == 0):
        raise ValueError(
            "Covariates are needed at the data and at the targets alike. "
            "Give both covariates and target_covariates, or neither."
        )
    if covariates is None or callable(covariates):
        return Targets(where, covariates)
    return Targets(where, _shaped(covariates, Targets(where).shape, count))


def _points(targets: Any, frame: Frame) -> np.ndarray:
    if isinstance(targets, list | tuple | np.ndarray) and len(targets) == 0:
        return np.empty((0, frame.dim))
    return as_coords(targets, "targets", frame.geographic)


def _shaped(given: Any, shape: tuple[int, ...], count: int) -> np.ndarray:
    array = as_floats(given, "target_covariates")
    accepted = [(*shape, count), (math.prod(shape), count)]
    if array.shape not in accepted + [a[:-1] for a in accepted if count == 1]:
        raise ValueError(
            f"The target_covariates have shape {array.shape}, but the data have "
            f"{counted(count, 'covariate')} and the targets have shape {shape}. "
            f"Give an array of shape {accepted[0]}."
        )
    return array.reshape(*shape, count)
