"""Gorsich and Genton's estimate of the variogram's derivative, and how well a family follows it."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxkrige._fitting.shapiro_botha import fit_spectral, spectral_nodes
from jaxkrige._fitting.starts import FAMILIES
from jaxkrige._models import Model, Nugget, Power
from jaxkrige._numerics import namespace, quick_jit

_CANDIDATES = 400
_STANDARD_ERRORS = 3


class Curves(NamedTuple):
    """Spectral fits at `b` lags for `r` basis dimensions, `(r, b)`, and their slopes."""

    gamma: Array
    slopes: Array
    converged: Array


def differenced(curves: Any, lags: Any) -> Any:
    """Slopes along the last axis: centred differences, and one-sided ones at the ends."""
    return namespace(curves, lags).gradient(curves, lags, axis=-1)


@partial(quick_jit, static_argnames=("dims", "nodes", "analytic"))
def estimate_derivative(
    lags: Array,
    gamma: Array,
    counts: Array,
    dims: tuple[float, ...],
    nodes: str = "scaled",
    analytic: bool = False,
) -> Curves:
    """Estimate γ's slope at rising, positive `lags`, by differences unless told: exact slopes
    alias.
    """

    def one(dim: float) -> Curves:
        basis = spectral_nodes(lags, nodes, dim=dim)
        fit = fit_spectral(lags, gamma, counts / lags**2, nodes=basis, dim=dim)
        smooth, exact = jax.jvp(lambda h: fit.model._gamma((h,)), (lags,), (jnp.ones_like(lags),))
        return Curves(smooth, exact if analytic else differenced(smooth, lags), fit.converged)

    return jax.tree.map(lambda *parts: jnp.stack(parts), *map(one, dims))


@partial(quick_jit, static_argnames=("family", "nugget"))
def match_derivative(
    family: str, lags: Array, smooth: Array, counts: Array, sites: Any, nugget: bool = True
) -> tuple[Model, Array]:
    """The member of `family` whose slopes are nearest those of `smooth`, `(b,)`, and its misfit.

    The misfit is Σ w (slope - model's slope)² / Σ w slope², with w = N / h². Both slopes are
    differenced alike, so that differencing favours no family. Without a `nugget`, the rise from
    the origin to the first lag is one more slope.
    """
    level = jnp.average(smooth, weights=counts)
    if family == "nugget":
        # Zero explains no share of any slope, so ask instead whether chance explains the rise.
        error = level * jnp.sqrt(1 / counts + 1 / sites)
        return Nugget(level), (level - smooth > _STANDARD_ERRORS * error).any().astype(lags.dtype)

    def slopes(curve: Array) -> Array:
        between = differenced(curve, lags)
        return between if nugget else jnp.append(between, curve[0] / lags[0])

    def member(size: Any, shape: Any) -> Model:
        return Power(size, shape) if family == "power" else FAMILIES[family](size, shape)

    weights, target = counts / lags**2, slopes(smooth)
    weights = weights if nugget else jnp.append(weights, weights[0])

    def best_size(shape: Array) -> tuple[Array, Array]:
        unit = slopes(member(jnp.ones_like(shape), shape)._gamma((lags,)))
        norm = (weights * unit**2).sum()
        size = jnp.maximum((weights * unit * target).sum(), 0) / jnp.where(norm > 0, norm, 1)
        return size, (weights * (target - size * unit) ** 2).sum()

    # The size enters linearly, so a scan of the one other parameter misses no local minimum.
    steps = jnp.linspace(0, 1, _CANDIDATES + 2, dtype=lags.dtype)[1:-1]
    shapes = 2 * steps if family == "power" else lags[0] * (10 * lags[-1] / lags[0]) ** steps
    sizes, misfits = jax.vmap(best_size)(shapes)
    best, total = jnp.argmin(misfits), (weights * target**2).sum()
    model = member(sizes[best], shapes[best])
    if nugget:
        gap = jnp.average(smooth - model._gamma((lags,)), weights=weights)
        model = Nugget(jnp.maximum(gap, 0)) + model
    return model, jnp.where(total > 0, misfits[best] / total, 1)
