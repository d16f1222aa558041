"""Polygons as a support: weighted nodes, whose errors are taken jointly within each.

A draw of a polygon's mean takes the joint errors of its nodes, and is carried to the same quantile
of that polygon's distribution.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Any, Self

import numpy as np

from jaxkrige._data import Data, Targets
from jaxkrige._kriging.areas.means import linear_means, nonlinear_means
from jaxkrige._kriging.areas.mesh import Mesh
from jaxkrige._kriging.areas.meshing import batches, meshed
from jaxkrige._kriging.kriger import Advance, Kriger, Moments
from jaxkrige._kriging.stacking import sites_of_variable
from jaxkrige._kriging.supports import Support
from jaxkrige._models import Model
from jaxkrige._numerics import in_threads

_COVERED = 0.5  # The least share of a polygon that must have its covariates.
_BATCHES_AT_ONCE = 32  # Each posterior draw is factorised once for so many.


class Areas(Support):
    """Polygons, as meshes of a few each. A node has its own mean, and its polygon's variance.

    Attributes:
        rows: Of the polygons, among the targets.
        parts: Each gives what `meshed` does, once. So one is meshed while another is kriged.
    """

    rows: np.ndarray
    parts: tuple[Callable[[], tuple[Mesh, np.ndarray, np.ndarray]], ...]

    averages = True

    @property
    def sites(self) -> np.ndarray:
        return self.mesh.points

    @cached_property
    def mesh(self) -> Mesh:
        """The meshes, joined into one."""
        meshes = [part()[0] for part in self.parts]
        firsts = np.cumsum([0, *(mesh.count for mesh in meshes)])
        each = (replace(mesh, owners=mesh.owners + first) for mesh, first in zip(meshes, firsts))
        return Mesh(*map(np.concatenate, zip(*(mesh.__getstate__().values() for mesh in each))))

    @property
    def coverage(self) -> tuple[np.ndarray, ...]:
        """The polygons' rows, the share of each that has covariates, and their means over each."""
        return self.rows, *map(np.concatenate, zip(*(part()[1:] for part in self.parts)))

    def predicted_by(self, kriger: Kriger, advance: Advance) -> Moments:
        def of_part(part: Callable) -> Moments:
            moments = self._moments(kriger, mesh := part()[0])
            advance(mesh.count)
            return moments

        kriger.prepare()
        mean, variance = map(np.concatenate, zip(*in_threads(of_part, self.parts)))
        return mean, variance

    def of_variable(self, number: int, count: int) -> Self:
        def of_part(part: Callable) -> tuple:
            mesh, *about = part()
            points, drift = sites_of_variable(mesh.points, mesh.drift, number, count)
            own = mesh.own.reshape(-1, count)[:, number]
            return replace(mesh, points=points, drift=drift, own=own), *about

        return replace(self, parts=tuple(partial(of_part, part) for part in self.parts))

    def by_target(self, values: np.ndarray) -> np.ndarray:
        totals = self.mesh.total(values.reshape(len(values), -1), len(self.rows))
        totals[self.coverage[1] < _COVERED] = np.nan
        return totals.reshape(-1, *values.shape[1:])

    def evened(self, values: np.ndarray) -> np.ndarray:
        return self.by_target(values)[self.mesh.owners]

    def _moments(self, kriger: Kriger, mesh: Mesh) -> Moments:
        means, variance = linear_means(kriger, mesh, mesh.count)
        return means, variance[mesh.owners]


class TransformedAreas(Areas):
    """Polygons whose means are of values transformed back. Every node has its polygon's moments.

    Attributes:
        errors: The error model, whose `expansion` gives the distribution at a node.
    """

    errors: Any

    def of_columns(self, columns: np.ndarray) -> Self:
        return replace(self, errors=self.errors.of_columns(columns))

    def _moments(self, kriger: Kriger, mesh: Mesh) -> Moments:
        mean, variance = nonlinear_means(kriger, mesh, mesh.count, self.errors.expansion)
        return mean[mesh.owners], variance[mesh.owners]


def areas_in(targets: Targets, data: Data, model: Model) -> Iterator[Areas]:
    """The polygons that are wanted, in supports of bounded size."""
    every = list(batches(data, targets))
    for start in range(0, len(every), _BATCHES_AT_ONCE):
        some = every[start : start + _BATCHES_AT_ONCE]
        parts = (cache(partial(meshed, model, data, targets, *batch)) for batch in some)
        yield Areas(np.concatenate([rows for rows, _ in some]), tuple(parts))


def with_coverage(targets: Targets, found: list[tuple]) -> Targets:
    """The polygons that could be predicted, from the `coverage` of each support."""
    rows, shares, means = map(np.concatenate, zip(*found))
    covered, covariates = np.ones(targets.size), np.zeros((targets.size, means.shape[1]))
    covered[rows], covariates[rows] = shares, means
    lacking = int((covered < _COVERED).sum())
    return replace(
        targets.only(covered >= _COVERED),
        lacking=lacking,
        partly_covered=int((covered < 0.99).sum()) - lacking,
        covariates=covariates if covariates.size else None,
    )
