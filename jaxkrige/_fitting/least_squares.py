"""Fits of a model to semivariances at known lags: binned, or the whole cloud of pairs."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxkrige._data import Names
from jaxkrige._fitting.parameters import Optimum, count_free, held_names, optimize_model
from jaxkrige._kriging.arguments import as_points
from jaxkrige._models import Model, components
from jaxkrige._numerics import broadcasting, cast, floating, namespace

WEIGHTS = ("cressie", "counts", "distance", "none")
LOSSES = ("squared", "absolute")
FEWEST_BINS = 3
_NUGGET_LAGS = 5


@broadcasting
def fit_least_squares(
    model: Model,
    lags: ArrayLike,
    gamma: ArrayLike,
    counts: ArrayLike | None = None,
    *,
    weights: str = "distance",
    loss: str = "squared",
    hold: Names = (),
    free: Names = (),
) -> Optimum:
    """Fit `model`, from its own parameters, by minimising Σ w (γ̂ - γ(h))².

    The result has `.model`, `.converged` and `.objective`, the sum reached. It is pure, and
    differentiable in the data by the implicit function theorem. `.converged` is False if too
    few bins have pairs, or if their semivariances are all zero or not finite.

    Args:
        lags: Lag vectors h, `(b, d)`; or distances, `(b,)`, for an isotropic model.
        gamma: Semivariances γ̂, `(b,)`.
        counts: Pairs N behind each semivariance. Rows with none, or of lag zero, are ignored.
        weights: w is N / γ(h)² for `"cressie"`, N for `"counts"`, N / |h|² for `"distance"`
            (gstat's default), and 1 for `"none"`.
        loss: `"absolute"` minimises Σ √w |γ̂ - γ(h)| instead, which resists outlying bins.
        hold, free: As for `maximize_likelihood`.
    """
    check_rule(weights, loss)
    vectors, observed = as_points(lags, "lags"), floating(gamma)
    pairs = jnp.ones_like(observed) if counts is None else floating(counts)
    if not observed.shape == pairs.shape == (len(vectors),) or not len(vectors):
        raise ValueError(
            f"There are {len(vectors)} lags, gamma has shape {observed.shape} and the counts "
            f"{pairs.shape}. Give one of each for every bin, and at least one bin."
        )
    model._check_dimension(vectors.shape[1])
    start, bins = cast((model, (vectors, observed, pairs)), jnp.result_type(vectors, observed))
    return fit_bins(start, bins, held_names(model, hold, free), weights, loss)


def check_rule(weights: str, loss: str) -> None:
    for name, given, allowed in (("weights", weights, WEIGHTS), ("loss", loss, LOSSES)):
        if given not in allowed:
            raise ValueError(f"Unknown {name} {given!r}. Use one of {', '.join(allowed)}.")


def nugget_from_shortest_lags(lags: Any, gamma: Any, counts: Any, directions: int = 1) -> Any:
    """Barry and Ver Hoef's nugget: where a line through the first five lags meets h = 0, or zero.

    The line is fitted with their weights, N / γ̂², to five bins for each of the `directions`.
    """
    xp = namespace(lags, gamma, counts)
    nearest = xp.argsort(xp.asarray(lags))[: _NUGGET_LAGS * directions]
    h, g, pairs = (xp.asarray(array)[nearest] for array in (lags, gamma, counts))
    # A bin whose pairs happen to be equal must not have infinite weight.
    share = g / xp.where(g.max() > 0, g.max(), 1)
    mean = partial(xp.average, weights=pairs / xp.maximum(share, 1e-3) ** 2)
    spread = mean((h - mean(h)) ** 2)
    slope = mean((h - mean(h)) * g) / xp.where(spread > 0, spread, np.inf)
    return xp.maximum(mean(g) - slope * mean(h), 0)


@partial(jax.jit, static_argnums=(2, 3, 4))
def fit_bins(start: Model, bins: tuple, held: frozenset[str], weights: str, loss: str) -> Optimum:
    used = (bins[2] > 0) & (bins[0] != 0).any(axis=1)
    # Empty bins often hold NaN, which would reach the gradient even at a weight of zero.
    bins = jnp.where(used[:, None], bins[0], 0), jnp.where(used, bins[1], 0), used * bins[2]

    def total(model: Model, bins: tuple) -> tuple[Array, Array]:
        """The sum, and a like sum of the data alone that makes it unitless."""
        vectors, observed, pairs = bins
        used, fitted = pairs > 0, model._gamma(components(vectors))
        root = jnp.sqrt(jnp.where(used, pairs, 1)) if weights != "none" else jnp.ones_like(pairs)
        size = root * observed
        if weights == "cressie":
            root, size = root / jnp.where(used, fitted, 1), root
        elif weights == "distance":
            root /= jnp.sqrt(jnp.where(used, (vectors**2).sum(axis=1), 1))
            size = root * observed
        measure = jnp.square if loss == "squared" else jnp.abs
        misfit = measure(jnp.where(used, root * (observed - fitted), 0)).sum()
        return misfit, measure(jnp.where(used, size, 0)).sum()

    def relative(model: Model, bins: tuple) -> Array:
        misfit, size = total(model, bins)
        return misfit / jax.lax.stop_gradient(size)

    # A good fit's relative misfit is small, so float32's usual tolerance would stop it early.
    tol = min(jnp.finfo(bins[1].dtype).eps ** 0.5, 1e-5)
    found = optimize_model(relative, start, bins, held, jnp.abs(bins[0]).max(axis=0), tol)
    enough = used.sum() >= min(count_free(start, held), FEWEST_BINS)
    return Optimum(found.model, found.converged & enough, total(found.model, bins)[0])
