"""Markov chains on a `Density`: NUTS, and Castruccio's Metropolis-within-Gibbs.

One iteration is compiled and the loop is Python's. That costs little beside a factorisation, and
lets any number of chains and draws share the code, show progress and be interrupted.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkrige._extras import require
from jaxkrige._fitting.bayes.density import Density, evaluate_at
from jaxkrige._fitting.bayes.diagnostics import pooled_covariance
from jaxkrige._fitting.likelihood import Terms
from jaxkrige._numerics import quick_jit

# Shares of the warm-up. The first stage finds the posterior, the next two learn its covariance,
# and the last settles the step size.
_STAGES = (0, 0.15, 0.35, 0.8, 1)
_MOST_DOUBLINGS = 7
_CANDIDATES = 8  # For each chain's start.


class Chain:
    """Its position `x`, and the `step` size that warm-up tunes toward the acceptance `goal`."""

    goal: ClassVar[float]
    x: np.ndarray
    step: Any
    diverged = False

    def __init__(self, density: Density, x: np.ndarray, terms: Terms) -> None:
        raise NotImplementedError

    def advance(self, random: np.random.Generator, covariance: np.ndarray) -> np.ndarray:
        """Make one iteration, and return its acceptance probability in the shape of `step`."""
        raise NotImplementedError


class Nuts(Chain):
    """The No-U-Turn sampler, with the trend integrated out."""

    goal = 0.85

    def __init__(self, density: Density, x: np.ndarray, terms: Terms) -> None:
        self.density, self.x, self.step = density, x, np.float64(0.1)
        self.state = _nuts_start(density, x)

    def advance(self, random: np.random.Generator, covariance: np.ndarray) -> np.ndarray:
        key = random.integers(2**32, size=2, dtype=np.uint32)
        self.state, acceptance, diverged = _nuts_step(
            self.density, self.state, key, self.step, covariance
        )
        self.x, self.diverged = np.asarray(self.state.position), bool(diverged)
        return np.asarray(acceptance)


class Gibbs(Chain):
    """Draws the trend, then moves each parameter in random order by a walk on its logarithm."""

    goal = 0.44

    def __init__(self, density: Density, x: np.ndarray, terms: Terms) -> None:
        self.density, self.x, self.terms, self.step = density, x, terms, np.full(len(x), 0.5)

    def advance(self, random: np.random.Generator, covariance: np.ndarray) -> np.ndarray:
        size = len(self.x)
        normals, order = random.standard_normal(self.density.trend_shape), random.permutation(size)
        moves = order, self.step[order] * random.standard_normal(size), random.random(size)
        x, self.terms, acceptance = _sweep(self.density, self.x, self.terms, normals, moves)
        self.x = np.asarray(x)
        return np.asarray(acceptance)[np.argsort(order)]


SAMPLERS: dict[str, type[Chain]] = {"nuts": Nuts, "gibbs": Gibbs}


def sample(
    density: Density,
    sampler: str,
    chains: int,
    draws: int,
    warmup: int,
    random: np.random.Generator,
    progress: Callable[[float], None],
) -> tuple[np.ndarray, int]:
    """Positions, `(chains, draws, size)`, and how many of them followed a divergence."""
    density = jax.device_put(density)
    walkers = _start(density, SAMPLERS[sampler], chains, random)
    covariance, divergences = np.eye(density.prior.size), 0

    def run(length: int, tuning: bool) -> np.ndarray:
        nonlocal divergences
        positions = np.empty((chains, length, len(covariance)))
        for time in range(length):
            for number, chain in enumerate(walkers):
                acceptance = chain.advance(random, covariance)
                if tuning:  # Robbins and Monro's iteration, with gains that shrink.
                    chain.step = chain.step * np.exp((acceptance - chain.goal) * 5 / (time + 4))
                positions[number, time] = chain.x
                divergences += chain.diverged and not tuning
            progress(1)
        return positions

    for stage, (start, stop) in enumerate(pairwise(round(share * warmup) for share in _STAGES)):
        positions = run(stop - start, tuning=True)
        if stage in (1, 2) and stop - start > 1:
            covariance = pooled_covariance(positions)
    return run(draws, tuning=False), divergences


def _start(
    density: Density, kind: type[Chain], chains: int, random: np.random.Generator
) -> list[Chain]:
    """Each chain starts at the best of its own few scattered points, so R-hat can tell."""
    xs = random.uniform(-2, 1, (chains * _CANDIDATES, density.prior.size))
    found = evaluate_at(density, xs, random)
    best = found.log_density.reshape(chains, -1).argmax(axis=1) + _CANDIDATES * np.arange(chains)
    if not np.isfinite(found.log_density[best]).all():
        raise ValueError(
            "The sampler could not start: the model gives a singular covariance. Add a Nugget to "
            "it, or fit a name."
        )
    return [kind(density, xs[i], Terms(*(part[i] for part in found.terms))) for i in best]


@quick_jit
def _nuts_start(density: Density, x: Array) -> Any:
    return require("blackjax", "bayes").nuts.init(x, density.marginal)


@quick_jit
def _nuts_step(density: Density, state: Any, key: Array, step: Array, covariance: Array) -> tuple:
    kernel = require("blackjax", "bayes").nuts.build_kernel()
    key = jax.random.wrap_key_data(key, impl="threefry2x32")
    state, info = kernel(key, state, density.marginal, step, covariance, _MOST_DOUBLINGS)
    return state, jnp.nan_to_num(info.acceptance_rate), info.is_divergent


@quick_jit
def _sweep(density: Density, x: Array, terms: Terms, normals: Array, moves: tuple) -> tuple:
    trend = density.draw_trend(terms, normals)

    def update(now: tuple[Array, Terms], move: tuple) -> tuple[tuple[Array, Terms], Array]:
        index, jump, uniform = move
        proposal = now[0].at[index].add(jump)
        new = proposal, density.terms(proposal)
        gain = density.conditional(*new, trend) - density.conditional(*now, trend)
        acceptance = jnp.exp(jnp.minimum(gain, 0))
        kept = jax.tree.map(lambda a, b: jnp.where(uniform < acceptance, a, b), new, now)
        return kept, acceptance

    (x, terms), acceptance = jax.lax.scan(update, (x, terms), moves)
    return x, terms, acceptance
