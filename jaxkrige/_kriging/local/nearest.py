"""Kriging each target from its own neighbours, with the trend estimated among them."""

from collections.abc import Callable, Iterator
from itertools import cycle
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkrige._data import Sample
from jaxkrige._kriging.kriger import Advance, Moments, Solved, ignore
from jaxkrige._kriging.local.lanes import LANES, predict_in_lanes, suits_lanes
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
from jaxkrige._models import Model
from jaxkrige._numerics import (
    BATCHED_ENTRIES,
    in_threads,
    pad_rows,
    serial_jit,
)

_SHARED_BELOW = 0.3  # Neighbourhoods a target. With fewer, it is quicker to factorise each once.


class Nearest(SmallSystems):
    name = "nearest"

    def __init__(
        self, model: Model, sample: Sample, block: Block | None, dtype: Any, searcher: Callable
    ) -> None:
        """`searcher` builds a `Search`, or the like, over any points."""
        super().__init__(model, sample, block, dtype)
        self.searcher, self.search = searcher, searcher(sample.points)
        self._shared = self._share(sample)

    def at(self, sites: np.ndarray, drift: np.ndarray, advance: Advance = ignore) -> Moments:
        return self._krige(sites, drift, None, advance)

    def _singly_held_out(self, rows: np.ndarray) -> Moments:
        held = self.sample.take(rows)
        mean, variance = self._krige(held.points, held.drift, rows, ignore)
        return mean, variance + held.noise

    def _rebuilt(self, sample: Sample) -> "Nearest":
        return Nearest(self.model, sample, self.block, self.dtype, self.searcher)

    def systems(
        self, points: np.ndarray, drift: np.ndarray, owners: np.ndarray
    ) -> Iterator[Solved]:
        """An area takes the neighbours of all its nodes."""
        for nodes, system in self._parts(self.sample, points, owners, self.search.rows):
            if np.sum(np.asarray(system.present)) >= self.search.rule.minimum:
                yield Solved(nodes, system, points[nodes], drift[nodes])

    def _krige(
        self, sites: np.ndarray, drift: np.ndarray, without: np.ndarray | None, advance: Advance
    ) -> Moments:
        mean, variance = self.blank(len(sites))
        in_lanes = suits_lanes(self.model, self.sample, self.search.width, len(sites))
        size = self._targets_a_call(len(sites))

        def fill(job: tuple[int, Shared]) -> None:
            part = slice(job[0], job[0] + size)
            rows = self.search.rows(sites[part], None if without is None else without[part])
            # On a fine grid, a run of cells has the same neighbours.
            starts = np.flatnonzero(np.r_[True, (rows[1:] != rows[:-1]).any(axis=1)])
            targets = [pad_rows(array[part], size) for array in (sites, drift)]
            fewest, found = self.search.rule.minimum, None
            if in_lanes and len(starts) > _SHARED_BELOW * len(rows):
                found = predict_in_lanes(job[1], pad_rows(rows, size), *targets, fewest)
            if found is None or not found.ok:
                edges = pad_rows(np.r_[starts, len(rows)], size + 1)
                batch = Batch(len(starts), pad_rows(rows[starts], size), np.arange(size), edges)
                found = _predict(job[1], batch, *targets, fewest)
            mean[part], variance[part] = self._checked(found, len(rows))
            advance(len(rows))

        in_threads(fill, list(zip(range(0, len(sites), size), cycle(self._shared))))
        return mean, variance

    def _targets_a_call(self, count: int) -> int:
        """Few enough to share among a CPU's cores, or many enough to fill an accelerator."""
        entries = self.search.width * (self.search.width + 1)
        if jax.default_backend() == "cpu":
            return int(
                np.clip(2**22 // entries // LANES * LANES, 16, 128 if count < 4096 else 2048)
            )
        return int(np.clip(BATCHED_ENTRIES // entries, 16, roomy(count)))


@serial_jit
def _predict(shared: Shared, batch: Batch, sites: Array, drift: Array, fewest: int) -> Outcome:
    def answer(own: Neighbourhood, members: Array) -> Array:
        mean, variance = own.predict(sites[members], drift[members], shared.block)
        return jnp.column_stack([mean, variance, jnp.ones_like(variance)])

    shape = len(sites), shared.sample.values.shape[1] + 2
    found = for_each(shared, batch, answer, shape, 1, fewest)
    values = jnp.where(found.values[:, -1:] > 0, found.values, jnp.nan)
    return found._replace(values=(values[:, :-2], values[:, -2]))
