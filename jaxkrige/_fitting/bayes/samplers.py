"""Markov chains on a `Density`: NUTS, and Castruccio's Metropolis-within-Gibbs.

One iteration is compiled and the loop is Python's. That costs little beside a factorisation, and
lets any number of chains and draws share the code, show progress and be interrupted.

Both move on the normal scores of the priors, and each chain starts from its own random point.
"""

import threading
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkrige._extras import require
from jaxkrige._fitting.bayes.density import Density, evaluate_at
from jaxkrige._fitting.likelihood import Terms
from jaxkrige._numerics import in_threads, quick_jit, serial_jit

# Shares of the warm-up. The metric is learnt anew after each stage, and the last settles the step.
_STAGES = (0, 0.05, 0.1, 0.2, 0.4, 0.85, 1)
_MOST_DOUBLINGS = 7
_KEPT = 2.0  # The worth, in draws, of the metric before.
_CANDIDATES = 8  # For each chain's start.


class Chain:
    """A chain's position `x`, and the `step` size that warm-up tunes to an acceptance `goal`."""

    goal: ClassVar[float]
    x: np.ndarray
    step: Any
    diverged = False

    def __init__(self, density: Density, x: np.ndarray, terms: Terms) -> None:
        raise NotImplementedError

    def advance(self, random: np.random.Generator) -> np.ndarray:
        """Make one iteration, and return its acceptance probability in the shape of `step`."""
        raise NotImplementedError

    def learn(self) -> None:
        """Tune the chain from the stage of the warm-up that has just ended."""


class Nuts(Chain):
    """The No-U-Turn sampler, with the trend integrated out."""

    goal = 0.8

    def __init__(self, density: Density, x: np.ndarray, terms: Terms) -> None:
        self.density, self.x, self.state = density, x, _nuts_start(density, x)
        steepest = np.abs(np.asarray(self.state.logdensity_grad)).max()
        self.root, self.step = np.eye(len(x)), np.float64(0.5 / np.sqrt(1 + steepest))
        self.seen: list[np.ndarray] = []

    def advance(self, random: np.random.Generator) -> np.ndarray:
        key = random.integers(2**32, size=2, dtype=np.uint32)
        self.state, acceptance, diverged = _nuts_step(
            self.density, self.state, key, self.step, self.root @ self.root.T
        )
        self.x, self.diverged = np.asarray(self.state.position), bool(diverged)
        self.seen.append(np.array([self.x, self.state.logdensity_grad]))
        return np.asarray(acceptance)

    def learn(self) -> None:
        """The metric under which positions and gradients vary alike, as a standard normal's do.

        That needs far fewer draws than the positions' covariance alone.
        """
        seen, self.seen = np.array(self.seen), []
        if len(seen) < 3:
            return
        positions, gradients = (seen - seen.mean(axis=0)).swapaxes(0, 1)
        whitened = np.linalg.solve(self.root, positions.T), self.root.T @ gradients.T
        spread, curvature = (a @ a.T + _KEPT * np.eye(len(a)) for a in whitened)
        half = _matrix_power(curvature, 0.5)
        metric = np.linalg.solve(
            half, np.linalg.solve(half, _matrix_power(half @ spread @ half, 0.5)).T
        )
        self.root, self.step = (
            self.root @ _matrix_power(metric, 0.5),
            max(self.step, np.float64(0.2)),
        )


class Gibbs(Chain):
    """Draws the trend, then moves each parameter in random order by a random walk."""

    goal = 0.44

    def __init__(self, density: Density, x: np.ndarray, terms: Terms) -> None:
        self.density, self.x, self.terms, self.step = density, x, terms, np.full(len(x), 0.5)

    def advance(self, random: np.random.Generator) -> np.ndarray:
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
    acceptance_goal: float | None,
    random: np.random.Generator,
    progress: Callable[[float], None],
) -> tuple[np.ndarray, int]:
    """Positions, `(chains, draws, size)`, and how many of them followed a divergence."""
    density = jax.device_put(density)
    walkers = _start(density, SAMPLERS[sampler], chains, random)
    goal = acceptance_goal or SAMPLERS[sampler].goal
    stages = np.diff([round(share * warmup) for share in _STAGES])
    abandoned = threading.Event()

    def run(job: tuple[Chain, np.random.Generator]) -> tuple[np.ndarray, int]:
        (chain, own), positions, divergences = job, [], 0
        for stage, length in enumerate([*stages, draws]):
            for time in range(length):
                if abandoned.is_set():
                    break
                acceptance = chain.advance(own)
                if stage < len(stages):  # Robbins and Monro's iteration, with gains that shrink.
                    chain.step = chain.step * np.exp((acceptance - goal) * 5 / (time + 4))
                else:
                    positions.append(chain.x)
                    divergences += chain.diverged
                progress(1 / chains)
            if stage < len(stages) - 1:
                chain.learn()
        return np.array(positions), divergences

    found = in_threads(run, list(zip(walkers, random.spawn(chains))), abandoned.set)
    return np.array([positions for positions, _ in found]), sum(count for _, count in found)


def _matrix_power(symmetric: np.ndarray, power: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(symmetric)
    return vectors * np.maximum(values, 1e-14 * values[-1]) ** power @ vectors.T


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


@serial_jit
def _nuts_step(density: Density, state: Any, key: Array, step: Array, covariance: Array) -> tuple:
    kernel = require("blackjax", "bayes").nuts.build_kernel()
    key = jax.random.wrap_key_data(key, impl="threefry2x32")
    state, info = kernel(key, state, density.marginal, step, covariance, _MOST_DOUBLINGS)
    return state, jnp.nan_to_num(info.acceptance_rate), info.is_divergent


@serial_jit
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
