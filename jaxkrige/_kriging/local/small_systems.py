"""Many small kriging systems: the host finds their rows, and one compiled call does the rest."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkrige._data import Sample
from jaxkrige._kriging import system as solver
from jaxkrige._kriging.exact import JITTERS, jitter_note, stable_system
from jaxkrige._kriging.kriger import Kriger, Moments
from jaxkrige._kriging.support import Block
from jaxkrige._kriging.system import System
from jaxkrige._models import Model
from jaxkrige._numerics import (
    BATCHED_ENTRIES,
    by_platform,
    cast,
    constant,
    groups_of,
    matmul,
    on_each_device,
    pad_rows,
    qr,
    row_of,
    solve_triangular,
)

_MOST_AROUND = 2048  # Sites for one part of an area. Parts' errors are taken to be independent.
LOST = 1e-11  # A trend column, of size 1 over all the data, with less than this to call its own.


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
    under `fewest` sites, or cannot estimate the trend. Each takes the least jitter that it needs.
    """
    dtype = shared.sample.values.dtype
    jitters = jnp.array([j for j in JITTERS if not 0 < j < jnp.finfo(dtype).eps], dtype)

    def attempt(index: Array, tries: Array) -> _Attempt:
        factorize = partial(solver.factorize, jitter=jitters[tries])
        own, usable = neighbourhood(shared, index, row_of(batch.rows, index), fewest, factorize)
        sound = own.system.ok | ~usable
        return _Attempt(own, usable, jitters[tries], sound, sound | (tries == len(jitters) - 1))

    def answers(own: Neighbourhood, start: Array, stop: Array) -> tuple[Array, Array]:
        pairs = start + jnp.arange(run)
        members = batch.members[jnp.minimum(pairs, stop - 1)]
        return members, jnp.where(pairs[:, None] < stop, answer(own, members), 0)

    batch = jax.tree.map(jnp.asarray, batch)
    forms = (partial(form, attempt, answers, batch, run) for form in (_in_turn, _at_once))
    return by_platform(*forms, Outcome(jnp.zeros(shape, dtype), jitters[0], jnp.array(True)))


class _Attempt(NamedTuple):
    """A neighbourhood under some `jitter`: `settled` once it is `sound`, or can take no more."""

    own: Neighbourhood
    usable: Array
    jitter: Array
    sound: Array
    settled: Array

    def noted(self, found: Outcome, totals: Array) -> Outcome:
        jitter = jnp.maximum(found.jitter, self.jitter.max())
        return Outcome(totals, jitter, found.ok & (self.sound | ~self.settled).all())


def _in_turn(
    attempt: Callable, answers: Callable, batch: Batch, run: int, empty: Outcome
) -> Outcome:
    """The CPU's form of `for_each`: one neighbourhood at a time, factorised once for its runs."""

    def advance(state: tuple[Array, Array, Outcome]) -> tuple[Array, Array, Outcome]:
        index, tries, found = state
        tried = attempt(index, tries)
        start, stop = lax.dynamic_slice_in_dim(batch.starts, index, 2)

        def add(step: Array, totals: Array) -> Array:
            members, values = answers(tried.own, start + run * step, stop)
            return totals.at[members].add(values)

        steps = jnp.where(tried.settled & tried.usable, -((start - stop) // run), 0)
        found = tried.noted(found, lax.fori_loop(0, steps, add, found.values))
        return index + tried.settled, jnp.where(tried.settled, 0, tries + 1), found

    zero = jnp.zeros((), jnp.int32)
    return lax.while_loop(lambda state: state[0] < batch.count, advance, (zero, zero, empty))[-1]


def _at_once(
    attempt: Callable, answers: Callable, batch: Batch, run: int, empty: Outcome
) -> Outcome:
    """The accelerators' form of `for_each`: many runs at a time, each with its own factors."""
    width, real = batch.rows.shape[1], jnp.arange(len(batch.rows)) < batch.count
    runs = jnp.where(real, -(-jnp.diff(batch.starts) // run), 0)
    ends = jnp.cumsum(runs)
    most = len(batch.rows) + len(batch.members) // run if run > 1 else len(batch.members)
    size = max(min(BATCHED_ENTRIES // (width * (width + run)), most), 1)

    def advance(state: tuple[Array, Array, Outcome]) -> tuple[Array, Array, Outcome]:
        first, tries, found = state
        wanted = first + jnp.arange(size) < ends[-1]
        numbers = jnp.minimum(first + jnp.arange(size), ends[-1] - 1)
        index = jnp.searchsorted(ends, numbers, side="right", method="scan_unrolled")
        tried = jax.vmap(attempt)(index, tries)
        start = batch.starts[index] + run * (numbers - ends[index] + runs[index])
        members, values = jax.vmap(answers)(tried.own, start, batch.starts[index + 1])
        done = tried.settled.all()
        values = jnp.where((done & wanted & tried.usable)[:, None, None], values, 0)
        found = tried.noted(found, found.values.at[members].add(values))
        return first + size * done, jnp.where(done, 0, tries + ~tried.settled), found

    state = jnp.zeros((), jnp.int32), jnp.zeros(size, jnp.int32), empty
    return lax.while_loop(lambda state: state[0] < ends[-1], advance, state)[-1]


def neighbourhood(
    shared: Shared, index: Any, rows: Array, fewest: Any, factorize: Callable[..., System]
) -> tuple[Neighbourhood, Array]:
    """Factorise one neighbourhood, and say whether it has the sites that its trend needs."""
    sample, basis = shared.sample.take(rows), None
    origin, terms = constant(sample.points[:1]), sample.drift.shape[1]
    origin = origin.at[:, : shared.model._loadings].set(0)
    usable = sample.present.sum() >= jnp.maximum(fewest, terms)
    if terms > 1:
        drift = constant(jnp.where(sample.present[:, None], sample.drift, 0))
        upper = qr(drift)[1]
        usable &= (abs(upper.diagonal()) > max(LOST, 20 * jnp.finfo(drift.dtype).eps)).all()
        unit = jnp.eye(terms, dtype=drift.dtype)
        basis = solve_triangular(jnp.where(usable, upper, unit), unit)
        sample = sample._replace(drift=matmul(sample.drift, basis))
    # A harmless system stands in for an unusable one, whose NaN would reach every gradient.
    sample = sample._replace(
        points=sample.points - origin,
        drift=jnp.where(usable, sample.drift, jnp.eye(len(rows), terms, dtype=sample.drift.dtype)),
        noise=jnp.where(usable, sample.noise, 1),
    )
    system = factorize(shared.model, cast(sample, sample.values.dtype))
    return Neighbourhood(index, rows, system, origin, basis), usable


def roomy(count: int) -> int:
    """One of very few sizes, for arrays whose padding costs no work."""
    return max(2 ** (count - 1).bit_length(), 512)


class SmallSystems(Kriger):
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
        """The moments at the first `count` targets, unless a system was singular."""
        (mean, variance), jitter, ok = jax.device_get(outcome)
        if not ok:
            raise ValueError(
                f"A neighbourhood's kriging system is singular for {self.model!r}, even with "
                "jitter. Check that the model's sill is above zero, or add a Nugget."
            )
        if jitter > self.jitter:
            self.jitter, self.notes = float(jitter), (jitter_note(jitter),)
        return mean[:count], variance[:count]
