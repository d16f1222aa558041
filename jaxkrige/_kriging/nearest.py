"""Kriging each target from its own neighbours, with the trend estimated among them."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np

from jaxkrige._kriging.paths import Advance, Moments, ignore, scatter
from jaxkrige._kriging.search import Neighbors, Search
from jaxkrige._kriging.small_systems import SmallSystems
from jaxkrige._kriging.support import Block
from jaxkrige._kriging.system import Sample
from jaxkrige._models.base import Model
from jaxkrige._numerics.devices import in_threads

_LOST = 1e-11  # A trend column, of size 1 over all the data, with less than this to call its own.


class Nearest(SmallSystems):
    name = "nearest"

    def __init__(
        self, model: Model, sample: Sample, block: Block | None, dtype: Any, rule: Neighbors
    ) -> None:
        super().__init__(model, sample, block, dtype)
        self.search = Search(sample.points, rule)

    def at(self, sites: np.ndarray, drift: np.ndarray, advance: Advance = ignore) -> Moments:
        return self._krige(sites, drift, None, advance)

    def leave_each_out(self, rows: np.ndarray) -> Moments:
        held = self.sample.take(rows)
        mean, variance = self._krige(held.points, held.drift, rows, ignore)
        return mean, variance + held.noise

    def _krige(
        self, sites: np.ndarray, drift: np.ndarray, without: np.ndarray | None, advance: Advance
    ) -> Moments:
        mean = np.full((len(sites), self.sample.values.shape[1]), np.nan, self.dtype)
        variance = np.full(len(sites), np.nan, self.dtype)
        size = int(np.clip(2**22 // self.search.width**2, 16, 128 if len(sites) < 4096 else 2048))

        def fill(start: int) -> None:
            part = slice(start, start + size)
            rows = self.search.rows(sites[part], None if without is None else without[part])
            if found := self._batch(rows, sites[part], drift[part], size):
                mean[part], variance[part] = found
            advance(len(rows))

        in_threads(fill, range(0, len(sites), size))
        return mean, variance

    def _batch(
        self, rows: np.ndarray, sites: np.ndarray, drift: np.ndarray, size: int
    ) -> Moments | None:
        # On a fine grid, a run of cells has the same neighbours.
        fresh = np.r_[True, (rows[1:] != rows[:-1]).any(axis=1)]
        samples, owners = self.sample.take(rows[fresh]), np.cumsum(fresh) - 1
        terms = drift.shape[1]
        enough = samples.present.sum(axis=1) >= max(self.search.rule.minimum, terms)
        if terms > 1 and enough.any():
            basis, estimable = _local_basis(samples)
            samples, enough = samples._replace(drift=samples.drift @ basis), enough & estimable
            drift = np.einsum("mp,mpq->mq", drift, basis[owners])
        if not (wanted := enough[owners]).any():
            return None
        targets = sites[wanted, None], drift[wanted, None]
        found = self._predict(samples, owners[wanted], *targets, size)
        return scatter(wanted, jax.tree.map(lambda array: array[:, 0], found))


def _local_basis(samples: Sample) -> tuple[np.ndarray, np.ndarray]:
    """Matrices that make each sample's drift orthonormal, and whether its columns differ.

    Over a small neighbourhood the columns are nearly parallel, which would cost float32 its digits.
    """
    upper = np.asarray(np.linalg.qr(samples.drift * samples.present[..., None], mode="r"))
    estimable = (np.abs(np.diagonal(upper, axis1=1, axis2=2)) > _LOST).all(axis=1)
    upper[~estimable] = np.eye(upper.shape[-1])
    return np.linalg.inv(upper), estimable
