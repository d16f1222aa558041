"""The family that the automatic fit searches, and its priors.

Everything here is standardised: the sites' box has a diameter of 1, and the residuals from the
trend a variance of 1. The priors were chosen on simulations and on soil, terrain, ocean and
satellite data.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkrige._models import (
    Components,
    FreeMetric,
    Model,
    MovingAverage,
    Nugget,
    Spectral,
    Sum,
    squared_length,
    stretch,
    traceless,
)
from jaxkrige._numerics import matmul

# Medians and log standard deviations of log-normal priors.
_SMOOTHNESS, _SMOOTHNESS_SPREAD = 0.45, 0.6
_KNEE, _KNEE_SPREAD = 0.4, 1.5
_WEIGHT_SPREAD = 0.7
_LEVEL_SPREAD = 5.0
# Student's t: it shrinks a slight anisotropy, yet gives way to a strong one.
_STRETCH_SPREAD, _STRETCH_FREEDOM = 0.2, 20
_LAYERING_SPREAD = 2.0  # In 3-D, vertical ranges are often a hundredth of horizontal ones.
# The logit of the nugget's share of γ between neighbours has the density of a Beta(0.3, 0.7).
_NUGGET_SHAPE = (0.3, 0.7)
_NUGGET_FLOOR = 1e-10  # Of the sill, so that the smoothest fields still factorise.
_HEIGHT_SPREAD = 2.0

PIECES = {1: 16, 2: 5, 3: 3}


class Survey(NamedTuple):
    """What the neighbours of each site show before any fit.

    Attributes:
        lengths: Of the Gaussian scales, evenly spaced in the logarithm.
        spacing: The typical distance to a neighbour.
        box: The side of the moving average's boxes.
        gamma: The semivariance between neighbours.
        caution: 1 for Gaussian data, and more for heavy tails, where a few outliers would
            otherwise pass for strong evidence. It multiplies the log prior.
    """

    lengths: Any
    spacing: Any
    box: Any
    gamma: Any
    caution: Any


class Parameters(NamedTuple):
    """Unconstrained and unitless.

    The level and the nugget are set at the spacing of the data, where they are well determined
    whatever the sill and range. That keeps the search to a few dozen steps.
    """

    level: Any
    nugget: Any
    smoothness: Any
    knee: Any
    weights: Any
    stretch: Any
    layering: Any
    heights: Any

    @classmethod
    def start(cls, survey: Survey, dim: int, isotropic: bool) -> Parameters:
        """Heights of zero are a stationary point, so a search from here leaves them at zero."""
        metric = None if isotropic or dim == 1 else np.zeros((dim, dim))
        heights = None if isotropic else np.zeros((PIECES[dim],) * dim)
        level, nugget, smoothness, knee, upright = np.array([0.0, -1.0, 0.0, 0.0, 0.0])
        layering = None if isotropic or dim < 3 else upright
        return cls(level, nugget, smoothness, knee, 0 * survey.lengths, metric, layering, heights)


class Searched(Spectral):
    """The same γ, with first derivatives in the weights and lags that cost three products.

    Differentiating `Spectral` term by term makes XLA compile a hundred more kernels.
    """

    def _gamma(self, lag: Components) -> Array:
        square = squared_length(lag)
        fixed, rates = jax.lax.stop_gradient(square), self.nodes**2
        decays = jnp.exp(-rates[:, None] * fixed.ravel())
        covariance = matmul(self.weights, decays).reshape(square.shape)
        slope = jax.lax.stop_gradient(matmul(self.weights * rates, decays)).reshape(square.shape)
        return self.sill - covariance + slope * (square - fixed)


class Parts(NamedTuple):
    """The numbers that make up a model."""

    nugget: Any
    weights: Any
    nodes: Any
    metric: Any
    heights: Any
    extent: Any

    def model(self, family: type[Spectral] = Spectral) -> Model:
        mixture: Model = family(self.weights, self.nodes, math.inf)
        if self.metric is not None:
            mixture = FreeMetric(mixture, self.metric)
        extra = () if self.heights is None else (MovingAverage(self.heights, self.extent),)
        return Sum((Nugget(self.nugget), mixture, *extra))

    def in_units(self, variance: float, length: float) -> Parts:
        parts = self._replace(
            nugget=self.nugget * variance,
            weights=self.weights * variance,
            nodes=self.nodes / length,
        )
        if self.heights is None:
            return parts
        heights = self.heights * math.sqrt(variance / length**self.heights.ndim)
        return parts._replace(heights=heights, extent=self.extent * length)


def assemble(x: Parameters, survey: Survey) -> Parts:
    """Weights rise as length^2ν up to a knee, as a Matérn's do, and fall as 1 / length beyond."""
    smoothness = _SMOOTHNESS * jnp.exp(_SMOOTHNESS_SPREAD * x.smoothness)
    beyond = 2 * (jnp.log(survey.lengths / _KNEE) - _KNEE_SPREAD * x.knee)
    logs = smoothness * beyond - (smoothness + 0.5) * jax.nn.softplus(beyond)
    shares = jax.nn.softmax(logs + _WEIGHT_SPREAD * x.weights)
    seen = matmul(shares, -jnp.expm1(-((survey.spacing / survey.lengths) ** 2)))
    level = survey.gamma * jnp.exp(x.level)
    weights = level * jax.nn.sigmoid(-x.nugget) * shares / seen
    nugget = level * jax.nn.sigmoid(x.nugget) + _NUGGET_FLOOR * weights.sum()
    metric: Any = None if x.stretch is None else stretch(_STRETCH_SPREAD * x.stretch)
    if x.layering is not None:
        metric *= jnp.exp(_LAYERING_SPREAD * x.layering * np.array([-1, -1, 2]) / 3)
    if x.heights is None:
        return Parts(nugget, weights, 1 / survey.lengths, metric, None, None)
    extent = survey.box * len(x.heights)
    heights = x.heights * _HEIGHT_SPREAD * jnp.sqrt(survey.gamma / extent**x.heights.ndim)
    return Parts(nugget, weights, 1 / survey.lengths, metric, heights, extent)


def penalty(x: Parameters) -> Array:
    """The negative log prior, up to a constant."""
    normal = (x.level / _LEVEL_SPREAD) ** 2 + x.smoothness**2 + x.knee**2 + (x.weights**2).sum()
    for optional in (x.layering, x.heights):
        if optional is not None:
            normal += (optional**2).sum()
    low, high = _NUGGET_SHAPE
    total = normal / 2 + low * jax.nn.softplus(-x.nugget) + high * jax.nn.softplus(x.nugget)
    if x.stretch is None:
        return total
    size = (traceless(x.stretch) ** 2).sum() / 2
    return total + _STRETCH_FREEDOM / 2 * jnp.log1p(size / _STRETCH_FREEDOM)
