"""Polygons as a support: weighted nodes, whose errors are taken jointly within each."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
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
    """Polygons in `meshes` of a few each. A node has its own mean, and its polygon's variance.

    Attributes:
        rows: Of the polygons, among the targets.
        covered: The share of each that has covariates.
        covariates: Their means over each, `(polygons, c)`.
    """

    meshes: tuple[Mesh, ...]
    rows: np.ndarray
    covered: np.ndarray
    covariates: np.ndarray

    averages = True

    @property
    def places(self) -> np.ndarray:
        return self.mesh.points

    @cached_property
    def mesh(self) -> Mesh:
        """The meshes, joined into one."""
        firsts = np.cumsum([0, *(mesh.count for mesh in self.meshes)])
        each = (
            replace(mesh, owners=mesh.owners + first) for mesh, first in zip(self.meshes, firsts)
        )
        return Mesh(*map(np.concatenate, zip(*(mesh.__getstate__().values() for mesh in each))))

    def predicted_by(self, kriger: Kriger, advance: Advance) -> Moments:
        def of_mesh(mesh: Mesh) -> Moments:
            moments = self._moments(kriger, mesh)
            advance(mesh.count)
            return moments

        kriger.prepare()
        mean, variance = map(np.concatenate, zip(*in_threads(of_mesh, self.meshes)))
        return mean, variance

    def of_variable(self, number: int, count: int) -> Self:
        def of_mesh(mesh: Mesh) -> Mesh:
            points, drift = sites_of_variable(mesh.points, mesh.drift, number, count)
            return replace(
                mesh, points=points, drift=drift, own=mesh.own.reshape(-1, count)[:, number]
            )

        return replace(self, meshes=tuple(map(of_mesh, self.meshes)))

    def by_target(self, values: np.ndarray) -> np.ndarray:
        totals = self.mesh.total(values.reshape(len(values), -1), len(self.rows))
        totals[self.covered < _COVERED] = np.nan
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

    def of_batch(batch: tuple[np.ndarray, np.ndarray]) -> tuple:
        mesh, *about = meshed(model, data.frame, targets, *batch)
        return mesh, batch[0], *about

    every = list(batches(data, targets))
    for start in range(0, len(every), _BATCHES_AT_ONCE):
        meshes, *about = zip(*in_threads(of_batch, every[start : start + _BATCHES_AT_ONCE]))
        yield Areas(meshes, *map(np.concatenate, about))


def with_coverage(targets: Targets, found: list[tuple]) -> Targets:
    """The polygons that could be predicted, from each part's rows, coverage and covariates."""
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
