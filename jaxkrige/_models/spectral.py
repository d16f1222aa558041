"""Shapiro and Botha's spectral sums."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkrige._models.base import Components, Model, squared_length
from jaxkrige._models.isotropic import Radial
from jaxkrige._numerics import MAX_DIM, omega, scan
from jaxkrige._records import static

# Up to this many Gaussian terms fuse into one loop. Bessel terms compile too slowly for that.
_FUSED_TERMS = 16


class Spectral(Radial):
    """γ = Σ weight (1 - Ω(node h)), valid in up to `dim` dimensions.

    Ω(x) is cos x for `dim=1`, J0(x) for 2, sin(x) / x for 3, and so on up to exp(-x²) for
    `math.inf`, which makes the model a mixture of Gaussian scales.

    Args:
        weights: Shape `(m,)`, zero or more, in squared units of the values. They sum to the sill.
        nodes: Shape `(m,)`, positive, in radians a unit length.
        dim: The dimension of the basis.
    """

    weights: Any
    nodes: Any
    dim: float = static(default=math.inf)

    def __post_init__(self) -> None:
        self._require("weights", "zero or more", ndim=(1,))
        self._require("nodes", "positive", ndim=(1,))
        if self.weights.shape != self.nodes.shape:
            raise ValueError(
                f"Spectral needs one weight a node, but has {self.weights.size} weights and "
                f"{self.nodes.size} nodes."
            )
        if self.dim != math.inf and self.dim not in range(1, MAX_DIM + 1):
            raise ValueError(
                f"Spectral's dim must be a whole number from 1 to {MAX_DIM}, or math.inf, "
                f"not {self.dim!r}."
            )
        self._set(dim=self.dim if self.dim == math.inf else int(self.dim))

    @property
    def sill(self) -> Any:
        return self.weights.sum()

    @property
    def max_dim(self) -> float:  # type: ignore[override]
        return self.dim

    def _gamma(self, lag: Components) -> Array:
        if self.dim != math.inf or len(self.nodes) > _FUSED_TERMS:
            return super()._gamma(lag)
        square, terms = squared_length(lag), zip(self.weights, self.nodes)
        first, *rest = (w * (1 - jnp.exp(-(node * node) * square)) for w, node in terms)
        return sum(rest, first)

    def _at_distance(self, distance: Array) -> Array:
        def add(total: Array, term: tuple[Array, Array]) -> tuple[Array, None]:
            weight, node = term
            return total + weight * (1 - omega(node * distance, self.dim)), None

        return scan(add, jnp.zeros_like(distance), (self.weights, self.nodes))[0]

    def _curvature(self, dtype: Any) -> Any:
        return (self.weights * self.nodes**2).sum() / (1 if self.dim == math.inf else 2 * self.dim)

    def _stretched(self, factor: Any) -> Model:
        return self._replace(nodes=self.nodes / factor)

    @property
    def _frequency(self) -> float:  # type: ignore[override]
        if self.dim == math.inf:
            return 0.0
        return float(np.max(self.nodes, where=np.asarray(self.weights) > 0, initial=0))


def pruned(model: Model) -> Model:
    """The same variogram without terms of zero weight, which would cost time for nothing."""
    if not isinstance(model, Spectral):
        return model._map(pruned)
    used = (model.weights > 0) | (np.arange(len(model.weights)) == np.argmax(model.weights))
    return model._replace(weights=model.weights[used], nodes=model.nodes[used])
