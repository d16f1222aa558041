"""Most variograms are sums of Gaussian terms, w (1 - exp(-hᵀQh)), at many scales.

Simulation draws the long terms apart from the short ones, which then need little padding.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxkrige._models import Model, Spectral, parametric

# The trapezoid rule in log t, with this step, has a relative error near exp(-π² / step).
_STEP = 0.4


class Ladder(NamedTuple):
    """γ = Σ weight (1 - exp(-rate h²)), plus terms too short to list. `total` counts those too."""

    weights: np.ndarray
    rates: np.ndarray
    total: float


def ladder(model: Model, shortest: float, longest: float) -> Ladder | None:
    """A ladder of Gaussian scales for lags between these lengths; None if the model is no such
    mixture.
    """
    if isinstance(model, parametric.Gaussian):
        return Ladder(np.array([model.sill]), np.array([3 / model.range**2]), model.sill)
    if isinstance(model, Spectral) and model.dim == math.inf:
        return Ladder(model.weights, model.nodes**2, model.sill)
    if isinstance(model, parametric.RationalQuadratic):
        shares, s = _gamma_density(1.0)
        return Ladder(model.sill * shares, 19 * s / model.range**2, model.sill)
    if isinstance(model, parametric.Exponential | parametric.Matern):
        smoothness = float(getattr(model, "smoothness", 0.5))
        shares, s = _gamma_density(smoothness)
        rates = (12 * smoothness + 3) / (4 * s * model.range**2)
        return Ladder(model.sill * shares, rates, model.sill)
    if isinstance(model, parametric.Power):
        half = model.exponent / 2
        rates = np.exp(np.arange(math.log(1e-8 / longest**2), math.log(100 / shortest**2), _STEP))
        weights = model.scale * half / math.gamma(1 - half) * _STEP * rates**-half
        # Still longer terms are parabolas over these lags, so the first one can stand for them.
        weights[0] /= -math.expm1(-_STEP * (1 - half))
        return Ladder(weights, rates, weights.sum() + weights[-1] / math.expm1(_STEP * half))
    return None


def _gamma_density(shape: float) -> tuple[np.ndarray, np.ndarray]:
    """Weights and nodes for the mean over a gamma distribution."""
    step = _STEP / math.sqrt(1 + shape / 5)
    logs = np.arange(-40, math.log(40 + 3 * shape), step)
    return step * np.exp(shape * logs - np.exp(logs) - special.gammaln(shape)), np.exp(logs)
