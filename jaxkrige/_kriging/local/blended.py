"""Kriging from shared neighbourhoods around one global trend, blended where they overlap.

Each neighbourhood kriges the trend's residuals z - Fβ, and the drift F itself, with weights λ.
With Σ the covariance of β and g = f - Fᵀλ, a target has

    mean = fᵀβ + λᵀ(z - Fβ),    variance = the neighbourhood's own + gᵀΣg,

which is universal kriging when the neighbourhood holds all the data.
"""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from itertools import cycle
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkrige._data import Sample
from jaxkrige._kriging.areas.means import box_means
from jaxkrige._kriging.block_rule import crowd_in
from jaxkrige._kriging.kriger import Advance, Moments, Solved, ignore, scatter
from jaxkrige._kriging.local.patches import Cubes, Patches
from jaxkrige._kriging.local.small_systems import (
    Batch,
    Neighbourhood,
    Outcome,
    Shared,
    SmallSystems,
    for_each,
    roomy,
)
from jaxkrige._kriging.support import Block
from jaxkrige._kriging.supports import Cells
from jaxkrige._kriging.system import leave_one_out
from jaxkrige._models import Model, metric_of
from jaxkrige._numerics import (
    in_background,
    in_threads,
    matmul,
    pad_rows,
    serial_jit,
    side_by_side,
    workers,
)

# Sites in a neighbourhood. Just past the size of a global system, more keep the step small.
_SIZE, _LARGER_SIZE, _LARGER_UP_TO = 96, 192, 10_000
_CROWDED = 12  # Sites in a block. With more, one neighbourhood does not surround it.
_RING = 16  # Sites that each node of an area brings to the area's neighbourhood.
_RUN = 64  # Targets that go through a factorisation at a time.
_LEAST_SLAB, _MOST_SLAB = 400, 131_072  # Targets in one compiled call.

GlobalTrend = tuple[np.ndarray, np.ndarray]  # The global trend's β, `(p, k)`, and Σ, `(p, p)`.


class _Detrended(NamedTuple):
    """The sample of `residuals` and drift, the `trend` that undoes it, and each device's copy."""

    residuals: Sample
    trend: tuple
    shared: list[Shared]


class Local(SmallSystems):
    """`estimate` gives the global trend for a model and a sample."""

    name = "local"

    def __init__(
        self,
        model: Model,
        sample: Sample,
        block: Block | None,
        dtype: Any,
        estimate: Callable[[Model, Sample], GlobalTrend],
    ) -> None:
        super().__init__(model, sample, block, dtype)
        self._size = _LARGER_SIZE if len(sample.points) <= _LARGER_UP_TO else _SIZE
        self._metric = metric_of(model, sample.points.shape[1])
        self._estimated = in_background(estimate, model, sample)

    @cached_property
    def _fitted(self) -> _Detrended:
        """Waited for only once the cubes are laid out, so that the two are done side by side."""
        sample, (coefficients, covariance) = self.sample, self.trend()
        residuals = sample.values - sample.drift @ coefficients
        # The solver judges its accuracy over all columns at once, so they must be alike in size.
        unit = residuals.std() or 1.0
        trend = tuple(np.asarray(a, self.dtype) for a in (coefficients, covariance, unit))
        # A model with no sill has no level, so each neighbourhood finds its own.
        level = sample.drift[:, : 0 if self.model._bounded else 1]
        columns = sample._replace(values=np.hstack([residuals / unit, sample.drift]), drift=level)
        return _Detrended(columns, trend, self._share(columns))

    def at(self, sites: np.ndarray, drift: np.ndarray, advance: Advance = ignore) -> Moments:
        if self.block is not None and (crowd := self._crowd) > _CROWDED:
            return box_means(self, sites, drift, self.block.sides, crowd)
        return self._from_cubes(self.patches, Patches.cover, sites, drift, advance)

    def for_scoring(self, sites: np.ndarray, drift: np.ndarray) -> Moments:
        """Each site from its own cube alone, with no other cubes laid out."""
        patches = Patches(self.sample.points @ self._metric.T, self._size, sites @ self._metric.T)
        return self._from_cubes(patches, Patches.homes, sites, drift, ignore)

    @cached_property
    def patches(self) -> Patches:
        return Patches(self.sample.points @ self._metric.T, self._size)

    def prepare(self) -> None:
        _ = self.patches, self._fitted

    def on_grid(self, cells: Cells, advance: Advance = ignore) -> Moments:
        """The cells are placed while the cubes are laid out."""
        (sites, drift), _ = side_by_side(partial(cells.located, cells.wanted), lambda: self.patches)
        return scatter(cells.wanted, self.at(sites, drift, advance))

    def _rebuilt(self, sample: Sample) -> "Local":
        """A kriger of other data with this one's trend, which so many sites fix whichever are held
        out.
        """
        trend = self.trend()
        return Local(self.model, sample, self.block, self.dtype, lambda *_: trend)

    def _from_cubes(
        self,
        patches: Patches,
        pair: Callable[..., tuple[np.ndarray, np.ndarray]],
        sites: np.ndarray,
        drift: np.ndarray,
        advance: Advance,
    ) -> Moments:
        def krige(shared: Shared, slab: np.ndarray) -> Outcome:
            own = sites[slab]
            cubes, batch = _batch(patches, *pair(patches, own @ self._metric.T), len(own))
            targets = (pad_rows(array, roomy(len(own))) for array in (own, drift[slab]))
            return _predict(shared, batch, cubes, self._metric, self._fitted.trend, *targets)

        return self._by_slab(krige, sites, advance)

    def _singly_held_out(self, rows: np.ndarray) -> Moments:
        held, patches = self.sample.take(rows), self.patches

        def krige(shared: Shared, slab: np.ndarray) -> Outcome:
            # A datum's own cube is enough: a score cannot show a seam.
            _, batch = _batch(
                patches, *patches.homes(held.points[slab] @ self._metric.T), len(slab)
            )
            targets = (pad_rows(array[slab], roomy(len(slab))) for array in (rows, held.drift))
            return _leave_out(shared, batch, self._fitted.trend, *targets)

        return self._by_slab(krige, held.points, ignore)

    def systems(
        self, points: np.ndarray, drift: np.ndarray, owners: np.ndarray
    ) -> Iterator[Solved]:
        def around(nodes: np.ndarray) -> np.ndarray:
            nodes = nodes @ self._metric.T
            cubes = self.patches.homes(nodes[:: len(nodes) // 64 + 1])[0]
            wide = self.patches.rows(np.unique(cubes)[:: len(np.unique(cubes)) // 4 + 1])
            return np.append(wide, self.patches.nearest(nodes, _RING))

        def finish(terms: np.ndarray, kriged: np.ndarray) -> Moments:
            coefficients, covariance = self.trend()
            residuals, seen = np.hsplit(kriged, [coefficients.shape[1]])
            mean = terms @ coefficients + self._fitted.trend[2] * residuals
            return mean, (terms - seen) @ np.linalg.cholesky(covariance)

        for nodes, system in self._parts(self._fitted.residuals, points, owners, around):
            level = drift[nodes, : self._fitted.residuals.drift.shape[1]]
            yield Solved(nodes, system, points[nodes], level, partial(finish, drift[nodes]))

    @cached_property
    def _crowd(self) -> int:
        assert self.block is not None
        return crowd_in(self.block.sides, self.sample.points)

    def trend(self) -> GlobalTrend:
        return self._estimated.result()

    def _by_slab(
        self, krige: Callable[..., Outcome], sites: np.ndarray, advance: Advance
    ) -> Moments:
        """Slabs cut across the longest side, so that few cubes are factorised twice."""
        mean, variance = self.blank(len(sites))

        def fill(job: tuple[np.ndarray, Shared]) -> None:
            slab, shared = np.sort(job[0]), job[1]
            mean[slab], variance[slab] = self._checked(krige(shared, slab), len(slab))
            advance(len(slab))

        count = max(min(workers(), len(sites) // _LEAST_SLAB), -(-len(sites) // _MOST_SLAB))
        cuts = np.arange(1, count) * len(sites) // count
        along = max(sites.T, key=np.ptp)
        slabs = np.split(np.argpartition(along, cuts), cuts)
        in_threads(fill, list(zip(slabs, cycle(self._fitted.shared))))
        return mean, variance


def _batch(
    patches: Patches, cubes: np.ndarray, members: np.ndarray, targets: int
) -> tuple[Cubes, Batch]:
    starts = np.flatnonzero(np.diff(cubes, prepend=-1))
    batch = Batch.of(patches.rows(cubes[starts]), members, starts, targets)
    return patches.cubes(pad_rows(cubes[starts], len(batch.rows))), batch


@serial_jit
def _predict(
    shared: Shared,
    batch: Batch,
    cubes: Cubes,
    metric: Array,
    trend: tuple,
    sites: Array,
    drift: Array,
) -> Outcome:
    """The mean of the variances is at least the variance of the mean, so blending errs safely."""

    def answer(own: Neighbourhood, members: Array) -> Array:
        near, level = sites[members], jnp.ones((len(members), shared.sample.drift.shape[1]))
        mean, variance = own.predict(near, level, shared.block)
        weights = cubes.row(own.number).weights(matmul(near, metric.T)).astype(mean.dtype)
        return weights[:, None] * jnp.column_stack([mean, variance, jnp.ones_like(variance)])

    found = for_each(shared, batch, answer, (len(sites), shared.sample.values.shape[1] + 2), _RUN)
    return found._replace(
        values=_with_trend(found.values[:, :-1] / found.values[:, -1:], trend, drift)
    )


@serial_jit
def _leave_out(shared: Shared, batch: Batch, trend: tuple, rows: Array, drift: Array) -> Outcome:
    def answer(own: Neighbourhood, members: Array) -> Array:
        errors, variance = leave_one_out(own.system)
        matches = own.rows[None] == rows[members, None]
        place = matches.argmax(axis=1)
        mean = shared.sample.values[rows[members]] - errors[place]
        return jnp.column_stack([mean, jnp.where(matches.any(axis=1), variance[place], jnp.nan)])

    found = for_each(shared, batch, answer, (len(rows), shared.sample.values.shape[1] + 1), _RUN)
    return found._replace(values=_with_trend(found.values, trend, drift))


def _with_trend(kriged: Array, trend: tuple, drift: Array) -> tuple[Array, Array]:
    """The mean and variance, from columns of the kriged residuals, the kriged drift and the
    variance.
    """
    (coefficients, covariance, unit), drift = trend, drift.astype(kriged.dtype)
    columns = coefficients.shape[1]
    unknown = drift - kriged[:, columns:-1]
    mean = matmul(drift, coefficients) + unit * kriged[:, :columns]
    return mean, kriged[:, -1] + (matmul(unknown, covariance) * unknown).sum(axis=1)
