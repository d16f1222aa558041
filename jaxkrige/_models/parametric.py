"""The classical isotropic families. In the formulas h is the lag's length and u = h / range."""

from __future__ import annotations

import math
from functools import reduce
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxkrige._models.base import Components, Isotropic, Model, squared_length
from jaxkrige._numerics.bessel import matern_correlation, omega


class Nugget(Isotropic):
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

    def _continuous(self) -> Model:
        return self._replace(sill=0 * self.sill)


class WideNugget(Nugget):
    """A nugget for which lags up to `reach` are zero, so that rounding cannot part two sites."""

    reach: Any

    def __repr__(self) -> str:
        return repr(Nugget(self.sill))

    def _gamma(self, lag: Components) -> Array:
        return self.sill * (squared_length(lag) > self.reach**2)


def with_reach(model: Model, reach: float) -> Model:
    if isinstance(model, Nugget):
        return WideNugget(model.sill, reach)
    return model._map(lambda inner: with_reach(inner, reach))


class Ranged(Isotropic):
    """γ = sill × shape(h / range). Subclasses write `_shape`."""

    sill: Any
    range: Any

    def __post_init__(self) -> None:
        self._require("sill", "zero or more")
        self._require("range", "positive")

    def _shape(self, u: Array) -> Array:
        raise NotImplementedError

    def _radial(self, distance: Array) -> Array:
        return self.sill * self._shape(distance * (1 / self.range))

    def _stretched(self, factor: Any) -> Model:
        return self._replace(range=self.range * factor)


class Compact(Ranged):
    """A model that meets its sill at the range, with a kink there."""


class Exponential(Ranged):
    """γ = sill (1 - exp(-3u)), with u = h / range. It reaches 95% of the sill at the range."""

    def _shape(self, u: Array) -> Array:
        return 1 - jnp.exp(-3 * u)


class Gaussian(Ranged):
    """γ = sill (1 - exp(-3u²)), with u = h / range. It reaches 95% of the sill at the range."""

    def _shape(self, u: Array) -> Array:
        return 1 - jnp.exp(-3 * u * u)


class Spherical(Compact):
    """γ = sill (1.5u - 0.5u³) up to u = h / range = 1, and the sill beyond."""

    _max_dim = 3

    def _shape(self, u: Array) -> Array:
        u = jnp.minimum(u, 1)
        return u * (1.5 - 0.5 * u * u)


class BoundedLinear(Compact):
    """γ = sill min(h / range, 1). Valid in one dimension only."""

    _max_dim = 1

    def _shape(self, u: Array) -> Array:
        return jnp.minimum(u, 1)


class RationalQuadratic(Ranged):
    """γ = sill (1 - 1 / (1 + 19u²)), with u = h / range."""

    def _shape(self, u: Array) -> Array:
        return 1 - 1 / (1 + 19 * u * u)


class HoleEffect(Ranged):
    """γ = sill (1 - sin(πu) / (πu)), with u = h / range. It first meets the sill at the range."""

    _max_dim = 3

    def _shape(self, u: Array) -> Array:
        return 1 - omega(math.pi * u, 3)

    @property
    def _frequency(self) -> float:
        return math.pi / self.range


class Matern(Ranged):
    """γ = sill (1 - 2^(1-ν) x^ν K_ν(x) / Γ(ν)), with x = √(12ν + 3) h / range.

    The smoothness ν = ½ gives `Exponential`, and ν → ∞ gives `Gaussian`.
    """

    smoothness: Any = 1.5

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require("smoothness", "positive")

    def _shape(self, u: Array) -> Array:
        return 1 - matern_correlation(u * jnp.sqrt(12 * self.smoothness + 3), self.smoothness)


class Power(Isotropic):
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

    def _radial(self, distance: Array) -> Array:
        apart = distance != 0
        return jnp.where(apart, self.scale * jnp.where(apart, distance, 1) ** self.exponent, 0)

    def _stretched(self, factor: Any) -> Model:
        return self._replace(scale=self.scale / factor**self.exponent)

    def _moved(self, step: Self) -> Self:
        logit = jnp.log(self.exponent / (2 - self.exponent)) + step.exponent
        # The sigmoid rounds to 1, and an exponent of exactly 2 is not a valid model.
        exponent = jnp.minimum(2 * jax.nn.sigmoid(logit), 2 - 1e-6)
        return self._replace(scale=self.scale * jnp.exp(step.scale), exponent=exponent)
