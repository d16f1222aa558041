"""What a plan of tiles depends on."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from jaxkrige._data import Space
from jaxkrige._kriging.support import Block
from jaxkrige._kriging.tiles.geometry import Cut, Level
from jaxkrige._kriging.tiles.kinks import kinked_terms
from jaxkrige._kriging.tiles.radial import is_costly
from jaxkrige._kriging.tiles.roughness import Roughness
from jaxkrige._kriging.tiles.scattered import tiled_order
from jaxkrige._models import Model, Nugget, Piecewise, is_compact, metric_of
from jaxkrige._numerics import norm
from jaxkrige._records import Record

_SLACK = 1 / 32  # Of a strip's width.


class Problem(Record):
    """A model, sites and targets, with the tolerance to plan for.

    Attributes:
        points: The sites, `(n, d)`, in `space`.
        axes: The user's coordinates, ordered z, y, x: a grid's axes, or those of each target.
        mask: True for the targets that are wanted; None for all.
        hosted: Whether NumPy will make the largest forms, so that less is compiled.
        reused: Whether the plan should also serve sites and models near these.
    """

    model: Model
    block: Block | None
    points: np.ndarray
    axes: tuple[np.ndarray, ...]
    mask: np.ndarray | None
    space: Space
    tol: float
    scattered: bool = False
    hosted: bool = False
    reused: bool = False

    def in_tiled_order(self) -> tuple[Problem, np.ndarray]:
        """The problem with its scattered targets in their `tiled_order`, and that order."""
        scales = self.lengths / np.maximum(2 * np.array(self._whole.spans)[:, 0, 1], 1e-300)
        order = tiled_order(np.array([axis * scale for axis, scale in zip(self.axes, scales)]))
        return replace(self, axes=tuple(axis.take(order) for axis in self.axes)), order

    @cached_property
    def roughness(self) -> Roughness:
        return Roughness.of(self.model, self.block)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes[: 1 if self.scattered else None]))

    @cached_property
    def share(self) -> float:
        """The share of the targets that are wanted."""
        return self.size / math.prod(self.shape)

    @property
    def waves(self) -> bool:
        return self.roughness.frequency > 0

    @property
    def kinked(self) -> bool:
        """Whether leaves can be mapped from their kinks."""
        plane = len(self.shape) == self.points.shape[1] == 2 and min(self.shape) > 1
        return plane and self.block is None and bool(kinked_terms(self.model))

    @cached_property
    def terms(self) -> float:
        """The work of one covariance in a tile, counted in exponentials."""
        each = [_relative_cost(term) for term, _ in self.roughness.terms[:4]]
        return sum(each) * (1 if self.block is None else len(self.block.weights))

    def slack(self, level: Level) -> float:
        """How far the kinks of such leaves may move."""
        widths = [
            np.ptp(axis) / count / level.strips for axis, count in zip(self.axes, level.counts)
        ]
        return _SLACK * min(widths) * self.reused

    @cached_property
    def reach(self) -> float:
        """Well beyond the longest lag from a site to a target."""
        centre, hull, _ = self._whole.outlines(self.space, np.zeros(len(self.axes), int))
        block = 0 if self.block is None else norm(self.block.offsets.T).max()
        return 4 * float(norm(self.points.T - centre).max() + norm(hull).max() + block) or 1.0

    @cached_property
    def lengths(self) -> np.ndarray:
        """The targets' extent along each axis, as the model measures length."""
        # Measured over the middle tenth, since the ends of a circle of latitude can meet.
        steps = 0.1 * np.hstack([np.eye(len(self.axes)), -np.eye(len(self.axes))])
        ends = self._whole.sites(self.space, np.zeros(len(self.axes), int), steps)
        return 10 * norm(metric_of(self.model, len(ends)) @ np.subtract(*np.hsplit(ends, 2)))

    @cached_property
    def _whole(self) -> Cut:
        return Cut(self.axes, (1,) * len(self.shape), self.shape)

    @cached_property
    def size(self) -> int:
        """The number of targets that are wanted."""
        return math.prod(self.shape) if self.mask is None else int(np.count_nonzero(self.mask))


def _relative_cost(term: Model) -> float:
    if isinstance(term, Piecewise) or is_costly(term):
        return 1.4
    return 0.4 if isinstance(term, Nugget) or is_compact(term) else 1
