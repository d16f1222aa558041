"""Targets, checked and cut into pieces of bounded size."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from jaxkrige._alignment import is_xarray, on_axes, same_rows
from jaxkrige._data.coercion import as_coords, require_latitudes
from jaxkrige._data.covariates import Covariates
from jaxkrige._data.frame import Frame
from jaxkrige._data.measurements import Data
from jaxkrige._data.plausibility import far_targets
from jaxkrige._grid import Grid, Window, windows
from jaxkrige._messages import counted, warn
from jaxkrige._records import Record

# The most cells along each axis of one piece, by the number of axes: about a million in all.
_PIECE_SIDES = {1: (2**18,), 2: (1024, 1024), 3: (100, 100, 100)}


class Targets(Record):
    """A `Grid` or points `(m, d)`, with covariates in the shape of the results plus an axis.

    Classes are coded. The covariates may instead be a function of a `Grid` or points, so that they
    are never whole.
    """

    where: Grid | np.ndarray
    covariates: np.ndarray | Callable[[Any], Any] | None = None
    notes: tuple[str, ...] = ()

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

    def read(self, described: Covariates) -> Targets:
        """With any function's covariates in hand."""
        if not callable(self.covariates):
            return self
        return replace(self, covariates=self._coded(self.covariates(self.where), described))

    def covariate_rows(self, described: Covariates) -> np.ndarray | None:
        """Their terms, a row a target, with zeros at targets that are not wanted."""
        if (coded := self.read(described).covariates) is None:
            return None
        rows, wanted = np.reshape(coded, (self.size, len(described))), self.wanted()  # type: ignore[arg-type]
        if missing := int((np.isnan(rows).any(axis=1) & wanted).sum()):
            raise ValueError(
                f"The covariates are missing at {counted(missing, 'target')}. Fill them in, or "
                "leave those targets out; on a grid, with Grid(x, y, mask=...)."
            )
        return np.where(wanted[:, None], described.terms(rows), 0)

    def _coded(self, given: Any, described: Covariates) -> np.ndarray:
        if isinstance(self.where, Grid):
            given = on_axes(given, self.where.axes, "target_covariates")
        elif is_xarray(given) and not hasattr(given, "ndim"):
            given = given.to_dataframe()[list(given.data_vars)]
        return described.coded(given, self.shape, not any(described.levels) or self.wanted())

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


def as_targets(targets: Any, data: Data, covariates: Any = None) -> Targets:
    frame = data.frame
    if not isinstance(targets, Grid):
        targets, covariates = same_rows(targets=targets, target_covariates=covariates)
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
    if (covariates is None) == bool(frame.covariates):
        raise ValueError(
            "Covariates are needed at the data and at the targets alike. "
            "Give both covariates and target_covariates, or neither."
        )
    found = Targets(where, covariates, tuple(far_targets(data.points, frame.space, where)))
    warn(found.notes)
    if covariates is None or callable(covariates):
        return found
    return replace(found, covariates=found._coded(covariates, frame.covariates))


def _points(targets: Any, frame: Frame) -> np.ndarray:
    if isinstance(targets, list | tuple | np.ndarray) and len(targets) == 0:
        return np.empty((0, frame.dim))
    return as_coords(frame.axes.arranged(targets), "targets", frame.geographic)
