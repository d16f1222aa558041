"""The classical isotropic families. In the formulas h is the lag's length and u = h / range."""

import math
from functools import reduce
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkrige._models.base import Components, Model, squared_length
from jaxkrige._models.isotropic import Isotropic, Radial, moved_within
from jaxkrige._numerics import matern_correlation, omega


class Nugget(Radial):
    """γ = sill at every lag but zero.

    The nugget is part of the field, so kriging returns the datum at a data site. For measurement
    error, which is filtered out, use the `noise` option instead.
    """

    sill: Any

    def __post_init__(self) -> None:
        self._require("sill", "zero or more")

    def _gamma(self, lag: Components) -> Array:
        return self.sill * reduce(jnp.logical_or, (part != 0 for part in lag))

    @property
    def _nugget(self) -> Any:
        return self.sill


class WideNugget(Nugget):
    """A nugget for which lags up to `reach` are zero, so that rounding cannot part two sites."""

    reach: Any

    def __repr__(self) -> str:
        return repr(Nugget(self.sill))

    def _gamma(self, lag: Components) -> Array:
        return self.sill * (squared_length(lag) > self.reach**2)


def without_nugget(model: Model) -> Model:
    return (
        model._replace(sill=0 * model.sill)
        if isinstance(model, Nugget)
        else model._in_space(without_nugget)
    )


def with_reach(model: Model, reach: float) -> Model:
    if isinstance(model, Nugget) and not np.ndim(model.sill):
        return WideNugget(model.sill, reach)
    return model._in_space(lambda inner: with_reach(inner, reach))


class Exponential(Isotropic):
    """γ = sill (1 - exp(-3u)), with u = h / range. It reaches 95% of the sill at the range."""

    def curve(self, u: Array) -> Array:
        return 1 - jnp.exp(-3 * u)


class Spherical(Isotropic):
    """γ = sill (1.5u - 0.5u³) up to u = h / range = 1, and the sill beyond."""

    max_dim, compact = 3, True

    def curve(self, u: Array) -> Array:
        u = jnp.minimum(u, 1)
        return u * (1.5 - 0.5 * u * u)


class Gaussian(Isotropic):
    """γ = sill (1 - exp(-3u²)), with u = h / range. It reaches 95% of the sill at the range."""

    def curve(self, u: Array) -> Array:
        return 1 - jnp.exp(-3 * u * u)

    def _bend(self, dtype: Any) -> Any:
        return 3.0


class BoundedLinear(Isotropic):
    """γ = sill min(h / range, 1). Valid in one dimension only."""

    max_dim, compact = 1, True

    def curve(self, u: Array) -> Array:
        return jnp.minimum(u, 1)


class RationalQuadratic(Isotropic):
    """γ = sill (1 - 1 / (1 + 19u²)), with u = h / range."""

    def curve(self, u: Array) -> Array:
        return 1 - 1 / (1 + 19 * u * u)

    def _bend(self, dtype: Any) -> Any:
        return 19.0


class HoleEffect(Isotropic):
    """γ = sill (1 - sin(πu) / (πu)), with u = h / range. It first meets the sill at the range."""

    max_dim = 3

    def curve(self, u: Array) -> Array:
        return 1 - omega(math.pi * u, 3)

    def _bend(self, dtype: Any) -> Any:
        return math.pi**2 / 6

    @property
    def _frequency(self) -> float:  # type: ignore[override]
        return math.pi / self.range


class Matern(Isotropic):
    """γ = sill (1 - 2^(1-ν) x^ν K_ν(x) / Γ(ν)), with x = √(12ν + 3) h / range.

    The smoothness ν = ½ gives `Exponential`, and ν → ∞ gives `Gaussian`.
    """

    smoothness: Any = 1.5

    def curve(self, u: Array) -> Array:
        return 1 - matern_correlation(u * jnp.sqrt(12 * self.smoothness + 3), self.smoothness)

    def _bend(self, dtype: Any) -> Any:
        spare = jnp.where(self.smoothness > 1, self.smoothness - 1, jnp.inf)
        return (12 * self.smoothness + 3) / 4 / spare


class Power(Radial):
    """γ = scale h^exponent, with 0 < exponent < 2. It has no sill, so the mean must be unknown."""

    scale: Any
    exponent: Any

    def __post_init__(self) -> None:
        self._require("scale", "zero or more")
        self._require("exponent", "between 0 and 2, exclusive")

    @property
    def sill(self) -> float:
        return math.inf

    @property
    def _bounded(self) -> bool:
        return False

    def _at_distance(self, distance: Array) -> Array:
        apart = distance != 0
        return jnp.where(apart, self.scale * jnp.where(apart, distance, 1) ** self.exponent, 0)

    def _stretched(self, factor: Any) -> Model:
        return self._replace(scale=self.scale / factor**self.exponent)

    def _moved(self, step: Self) -> Self:
        return (
            super()._moved(step)._replace(exponent=moved_within(self.exponent, step.exponent, 0, 2))
        )
