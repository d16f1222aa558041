"""The likelihood fit of any model: by scoring where that is quicker, and otherwise by L-BFGS."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkrige._fitting.likelihood import Blocks, fit_blocks
from jaxkrige._fitting.parameters import (
    Optimum,
    count_free,
    mover,
    parameter_names,
    runaways,
    with_free_metric,
)
from jaxkrige._fitting.scoring import Candidate, Scoring
from jaxkrige._models import (
    Anisotropic,
    Components,
    Exponential,
    Gaussian,
    Model,
    Nugget,
    RationalQuadratic,
    SpaceTime,
    Sum,
    with_angles,
)
from jaxkrige._records import static

# Of the log likelihood, and of its gradient for each value: finer than data can tell apart.
_TOL, _GRADIENT_TOL = 1e-8, 1e-6
_EVALUATIONS, _ROUNDS = 20, 10
_SMOOTH_AND_CHEAP = (Nugget, Exponential, Gaussian, RationalQuadratic, Anisotropic, Sum, SpaceTime)


class Parametric(Candidate):
    """A `model` whose leaves are each `free` or held."""

    model: Model
    free: tuple[bool, ...] = static()

    def variogram(self) -> Model:
        return self.model

    def parameters(self) -> np.ndarray:
        return np.concatenate([np.ravel(leaf) for leaf in self._free_leaves()])

    def slopes(self, first: Components, second: Components) -> Array:
        leaves, structure = jax.tree.flatten(self.model)

        def covariance(free_leaves: list, site: Components, other: Components) -> Array:
            given = iter(free_leaves)
            own = [next(given) if free else leaf for leaf, free in zip(leaves, self.free)]
            return jax.tree.unflatten(structure, own)._covariance(site, other)

        # One reverse pass for each pair gives all its derivatives, and they share their work.
        each = jax.vmap(jax.vmap(jax.grad(covariance), (None, None, 0), -1), (None, 0, None), -2)
        found = each(self._free_leaves(), first, second)
        return jnp.concatenate([part.reshape(-1, *part.shape[-2:]) for part in found])

    def _free_leaves(self) -> list:
        return [leaf for leaf, free in zip(jax.tree.leaves(self.model), self.free) if free]


def fit_by_likelihood(
    start: Model, blocks: Blocks, held: frozenset[str], restricted: bool
) -> Optimum:
    """The likeliest model near `start`, with the negative log likelihood for each value."""
    if not _suits_scoring(start):
        return fit_blocks(start, blocks, held, restricted, _GRADIENT_TOL)
    start, sides = with_free_metric(start, held), np.ptp(blocks.sample.points, (0, 1))
    values = blocks.count * blocks.sample.values.shape[-1]

    def prior(_: np.ndarray, candidate: Parametric) -> np.ndarray:
        return math.sqrt(2 * values) * np.array(runaways(candidate.model, start, held, sides))

    found = Optimum(start, False, np.inf)
    # Far from its start an anisotropy's steps are badly scaled, so a long search begins anew.
    for _ in range(_ROUNDS):
        found = fit_by_scoring(found.model, blocks, held, restricted, prior, _TOL)
        if found.converged or not np.isfinite(found.objective):
            break
    return Optimum(with_angles(found.model), found.converged, found.objective / values)


def fit_by_scoring(
    start: Model,
    blocks: Blocks,
    held: frozenset[str],
    restricted: bool,
    prior: Callable[[np.ndarray, Any], np.ndarray],
    tol: float,
    max_evaluations: int = _EVALUATIONS,
) -> Optimum:
    """The most probable model near `start`, with its negative log likelihood.

    `prior` is that of a `Scoring`, over the steps from `start`.
    """
    start = jax.tree.map(lambda leaf: np.asarray(leaf, float), start)
    moved, free = mover(start, held), tuple(name not in held for name in parameter_names(start))
    search = Scoring(blocks, lambda x: Parametric(moved(x), free), prior, restricted)
    flat = _GRADIENT_TOL * blocks.count * blocks.sample.values.shape[-1]
    _, best, converged = search.maximize(
        np.zeros(count_free(start, held)), tol, max_evaluations, flat
    )
    return Optimum(best.candidate.variogram(), converged, best.deviance)


def _suits_scoring(model: Model) -> bool:
    """Whether scoring is the quicker way: for a few cheap terms whose likelihood is smooth.

    A spherical term's likelihood has ripples that the information does not see, and the other
    families' derivatives are too many or too costly to take one by one.
    """
    return all(type(part) in _SMOOTH_AND_CHEAP for part in model._walk())
