"""Many small kriging systems: the host finds their rows, and one compiled loop does the rest."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkrige._data import Sample
from jaxkrige._kriging import system as solver
from jaxkrige._kriging.exact import JITTERS, jitter_note, stable_system
from jaxkrige._kriging.paths import Moments, Path
from jaxkrige._kriging.support import Block
from jaxkrige._kriging.system import System
from jaxkrige._models import Model
from jaxkrige._numerics import cast, groups_of, matmul, on_each_device, pad_rows, row_of

_MOST_AROUND = 2048  # Sites for one part of an area. Parts' errors are taken to be independent.
_LOST = 1e-11  # A trend column, of size 1 over all the data, with less than this to call its own.


class Shared(NamedTuple):
    """What every neighbourhood draws on. Points and drift stay in float64 until they are local."""

    model: Model
    block: Block | None
    sample: Sample


class Batch(NamedTuple):
    """Neighbourhoods, of which only the first `count` are real, and the targets of each.

    Attributes:
        rows: Of the data, `(c, width)`, with -1 for none.
        members, starts: Neighbourhood i has the targets `members[starts[i] : starts[i + 1]]`.
    """

    count: Any
    rows: Any
    members: Any
    starts: Any

    @classmethod
    def of(cls, rows: np.ndarray, members: np.ndarray, starts: np.ndarray, targets: int) -> Batch:
        """Padded to a few sizes, which follow the number of `targets` where they can."""
        room, pairs = roomy(max(len(rows), targets // 32)), roomy(max(len(members), 3 * targets))
        parts = (rows, room), (members, pairs), (np.r_[starts, len(members)], room + 1)
        return cls(len(rows), *(pad_rows(part.astype(np.int32), size) for part, size in parts))


class Neighbourhood(NamedTuple):
    """The given `number` of a batch, factorised about an `origin` and in a `basis` of its own.

    Over a small neighbourhood the lags are short and the trend's columns nearly parallel, which
    would otherwise cost float32 its digits.
    """

    number: Array
    rows: Array
    system: System
    origin: Array
    basis: Array | None

    def predict(self, sites: Array, drift: Array, block: Block | None) -> tuple[Array, Array]:
        local = sites - self.origin, drift if self.basis is None else matmul(drift, self.basis)
        sites, drift = cast(local, self.system.points.dtype)
        return solver.predict_sites(self.system, sites, drift, block)


class Outcome(NamedTuple):
    """The `values` that a loop found, the most `jitter` it needed, and whether that sufficed."""

    values: Any
    jitter: Array
    ok: Array


def for_each(
    shared: Shared,
    batch: Batch,
    answer: Callable[[Neighbourhood, Array], Array],
    shape: tuple[int, int],
    run: int,
    fewest: Any = 1,
) -> Outcome:
    """The sum over neighbourhoods of `answer(neighbourhood, members)`, a row for each target.

    Targets go through a factorisation `run` at a time. A neighbourhood adds nothing if it has
    under `fewest` sites, or cannot estimate the trend. The loop is sequential because batched
    LAPACK calls can deadlock between threads.
    """
    dtype = shared.sample.values.dtype
    jitters = jnp.array([j for j in JITTERS if not 0 < j < jnp.finfo(dtype).eps], dtype)

    def attempt(state: tuple[Array, Array, Outcome]) -> tuple[Array, Array, Outcome]:
        index, tries, found = state
        own, usable = _factorized(shared, index, row_of(batch.rows, index), jitters[tries], fewest)
        sound = own.system.ok | ~usable
        settled = sound | (tries == len(jitters) - 1)
        start, stop = lax.dynamic_slice_in_dim(batch.starts, index, 2)

        def add(step: Array, totals: Array) -> Array:
            pairs = start + run * step + jnp.arange(run)
            members = batch.members[jnp.minimum(pairs, stop - 1)]
            return totals.at[members].add(jnp.where(pairs[:, None] < stop, answer(own, members), 0))

        steps = jnp.where(settled & usable, -((start - stop) // run), 0)
        totals = lax.fori_loop(0, steps, add, found.values)
        jitter = jnp.maximum(found.jitter, jitters[tries])
        found = Outcome(totals, jitter, found.ok & (sound | ~settled))
        return index + settled, jnp.where(settled, 0, tries + 1), found

    first = Outcome(jnp.zeros(shape, dtype), jitters[0], jnp.array(True))
    zero = jnp.zeros((), jnp.int32)
    return lax.while_loop(lambda state: state[0] < batch.count, attempt, (zero, zero, first))[-1]


def _factorized(
    shared: Shared, index: Array, rows: Array, jitter: Array, fewest: Any
) -> tuple[Neighbourhood, Array]:
    """With whether it is usable."""
    sample, basis = shared.sample.take(rows), None
    origin, terms = sample.points[:1], sample.drift.shape[1]
    usable = sample.present.sum() >= jnp.maximum(fewest, terms)
    if terms > 1:
        upper = jnp.linalg.qr(jnp.where(sample.present[:, None], sample.drift, 0), mode="r")
        usable &= (jnp.abs(jnp.diagonal(upper)) > _LOST).all()
        basis = jax.scipy.linalg.solve_triangular(upper, jnp.eye(terms))
        sample = sample._replace(drift=matmul(sample.drift, basis))
    local = cast(sample._replace(points=sample.points - origin), sample.values.dtype)
    return Neighbourhood(
        index, rows, solver.factorize(shared.model, local, jitter), origin, basis
    ), usable


def roomy(count: int) -> int:
    """One of very few sizes, for arrays whose padding costs no work."""
    return max(2 ** (count - 1).bit_length(), 512)


class SmallSystems(Path):
    """What the paths that krige from neighbourhoods share."""

    def _share(self, sample: Sample) -> list[Shared]:
        """One on each device."""
        padded = sample.padded()
        padded = padded._replace(values=padded.values.astype(self.dtype))
        model, block = cast((self.model, self.block), self.dtype)
        return on_each_device(Shared(model, block, padded))

    def _parts(
        self, sample: Sample, points: np.ndarray, owners: np.ndarray, around: Callable
    ) -> Iterator[tuple[np.ndarray, System]]:
        """Each area's nodes, halved until the rows `around` them are few enough to factorise."""
        waiting = groups_of(owners)
        while waiting:
            rows = np.unique(around(points[nodes := waiting.pop()]))
            if len(rows := rows[rows >= 0]) > _MOST_AROUND and len(nodes) > 1:
                order = np.argsort(max(points[nodes].T, key=np.ptp))
                waiting += map(np.sort, np.array_split(nodes[order], 2))
            elif len(rows) and sample.determines_trend(rows):
                own = sample.take(pad_rows(rows, max(roomy(4 * len(rows)) // 4, 128), -1))
                yield nodes, stable_system(*cast((self.model, own), float))[0]

    def _checked(self, outcome: Outcome, count: int) -> Moments:
        """For the first `count` targets."""
        (mean, variance), jitter, ok = jax.device_get(outcome)
        if not ok:
            raise ValueError(
                f"A neighbourhood's kriging system is singular for {self.model!r}, even with "
                "jitter. Check that the model's sill is above zero, or add a Nugget."
            )
        if jitter > self.jitter:
            self.jitter, self.notes = float(jitter), (jitter_note(jitter),)
        return mean[:count], variance[:count]
