"""Costly isotropic terms as tables, so that any of them is about as cheap as one exponential."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkrige._models import (
    Average,
    Components,
    Exponential,
    FreeMetric,
    Gaussian,
    Model,
    Nugget,
    RationalQuadratic,
    Sum,
    Transformed,
    is_compact,
    squared_length,
)
from jaxkrige._numerics import matmul
from jaxkrige._records import static

_DEGREE = 4
# Octaves of h², and the bits that number the pieces in each. A cusp needs short lags, and a wave
# needs narrow pieces.
_FOR_CUSPS, _FOR_WAVES = (80, 6), (16, 10)


class RadialTable(Model):
    """γ as a piecewise polynomial in v = 1 + `rate` h².

    The pieces divide each octave of v evenly, so the leading bits of v say which piece it is in,
    with no root or logarithm to take.

    Attributes:
        coefficients: `(pieces, degree + 1)`, of the powers of the position within a piece.
    """

    coefficients: Any
    rate: Any
    level: Any
    bits: int = static()
    bounded: bool = static()

    @classmethod
    def of(cls, model: Model, reach: Array, waves: bool) -> RadialTable:
        """Tabulate an isotropic `model`, at lags up to `reach`."""
        octaves, bits = _FOR_WAVES if waves else _FOR_CUSPS
        inside = (1 - np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)) / 2
        steps = 1 + (np.arange(2**bits) + inside[:, None, None]) / 2**bits
        knots = (steps * 2.0 ** np.arange(octaves)[:, None]).reshape(len(inside), -1)
        unit = reach / 2 ** (octaves / 2)
        gamma = model._gamma((unit * np.sqrt(knots - 1).astype(reach.dtype),))
        # Taken from each piece's start, so that rounding scales with its rise and not its level.
        to_powers = np.linalg.inv(np.vander(inside, increasing=True))[1:].astype(reach.dtype)
        rises = matmul(to_powers, gamma - gamma[:1])
        return cls(jnp.vstack([gamma[:1], rises]).T, unit**-2, model.sill, bits, model._bounded)

    @property
    def sill(self) -> Any:
        return self.level

    @property
    def _bounded(self) -> bool:
        return self.bounded

    def _gamma(self, lag: Components) -> Array:
        v = 1 + self.rate * squared_length(lag)
        about = jnp.finfo(v.dtype)
        word = lax.bitcast_convert_type(lax.stop_gradient(v), jnp.dtype(f"int{about.bits}"))
        spare = about.nmant - self.bits
        piece = (word >> spare) - ((about.maxexp - 1) << self.bits)
        start, octave = (
            lax.bitcast_convert_type(word & -(1 << low), v.dtype) for low in (spare, about.nmant)
        )
        position = (v - start) / octave * 2**self.bits
        own = self.coefficients.at[piece].get(mode="clip", wrap_negative_indices=False)
        total = own[..., -1]
        for power in reversed(range(_DEGREE)):
            total = total * position + own[..., power]
        return total


def tabulated(model: Model, reach: Array, waves: bool) -> Model:
    """`model` with tables for its costly terms, for lags no longer than `reach`."""
    if isinstance(model, Transformed):
        matrix = jnp.asarray(model._matrix, reach.dtype)
        stretched = reach * lax.stop_gradient(jnp.linalg.norm(matrix))
        return FreeMetric(tabulated(model.model, stretched, waves), matrix)
    if is_costly(model):
        return RadialTable.of(model, reach, waves)
    if isinstance(model, Average):  # Its draws are stacked.
        return model
    return model._map(lambda inner: tabulated(inner, reach, waves))


def is_costly(model: Model) -> bool:
    cheap = Sum | Nugget | Exponential | Gaussian | RationalQuadratic
    return model._isotropic and not (isinstance(model, cheap) or is_compact(model))
