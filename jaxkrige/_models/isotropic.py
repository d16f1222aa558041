"""Models that depend on distance alone, and the class that users subclass."""

import math
from collections.abc import Mapping
from dataclasses import fields
from functools import partial
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxkrige._models.base import Components, Model, squared_length
from jaxkrige._numerics import broadcasting, namespace, safe_sqrt
from jaxkrige._records import kinds


class Radial(Model):
    """A model that depends on the lag's length alone."""

    max_dim: ClassVar[float] = math.inf
    _frequency: ClassVar[float] = 0.0  # Of its fastest wave, in radians a unit length.

    def _check_dimension(self, dim: int) -> None:
        if dim > self.max_dim:
            raise ValueError(
                f"{self!r} is a valid variogram in at most {self.max_dim} dimension(s), but the "
                f"coordinates have {dim}. Spherical and HoleEffect are valid up to 3. Exponential, "
                "Gaussian, Matern, Power, RationalQuadratic and the default Spectral are in any."
            )

    @property
    def _isotropic(self) -> bool:
        return True

    def _gamma(self, lag: Components) -> Array:
        square = squared_length(lag)
        return _bent_at_zero(self._at_distance(safe_sqrt(square)), square, self)

    def _at_distance(self, distance: Array) -> Array:
        raise NotImplementedError

    def _curvature(self, dtype: Any) -> Any:
        """The c with γ ≈ c h² near the origin. It is zero for a model with a cusp there."""
        return 0.0


@jax.custom_jvp
def _bent_at_zero(gamma: Array, square: Array, model: Radial) -> Array:
    """`gamma`, with the derivative in the squared lag that the square root loses at zero."""
    return gamma


@partial(_bent_at_zero.defjvp, symbolic_zeros=True)
@broadcasting
def _bent_at_zero_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (gamma, square, model), (change, move, _) = primals, tangents
    change = jnp.zeros_like(gamma) if isinstance(change, SymbolicZero) else change
    if not isinstance(move, SymbolicZero):
        change += jnp.where(square == 0, model._curvature(square.dtype), 0) * move
    return _bent_at_zero(*primals), change


class Isotropic(Radial):
    """γ = sill × curve(h / range). Subclass it, and write `curve`, for a model of your own.

    Further annotated fields are parameters, which fits move. They are positive, unless the class
    declares otherwise. These class attributes, written without annotations, are all optional.

    Attributes:
        bounds: The least and the most of a parameter, as in `{"power": (0, 2)}`; None for no limit.
        max_dim: The most dimensions in which the curve is a valid variogram.
        compact: True if the curve meets 1 at u = 1 and stays there, so that tiles expect a kink.
    """

    sill: Any
    range: Any

    bounds: ClassVar[Mapping[str, tuple[float | None, float | None]]] = {}
    compact: ClassVar[bool] = False

    def curve(self, u: Array) -> Array:
        """γ over the sill at u = h / range, elementwise in `jax.numpy`. It rises from 0 to 1."""
        return Model._gamma(self, (u,))

    def __post_init__(self) -> None:
        self._require("sill", "zero or more")
        names = [field.name for field in fields(self)[1:] if not field.metadata.get("static")]
        if unknown := set(self.bounds) - set(names):
            raise ValueError(
                f"{type(self).__name__} has bounds for {min(unknown)!r}, but no such parameter."
            )
        for name in names:
            if name in self.bounds:
                low, high = self._limits(name)
                self._require(
                    name, f"from {low:g} to {high:g}", test=lambda x, a=low, b=high: a <= x <= b
                )
            else:
                self._require(name, "positive")

    def _limits(self, name: str) -> tuple[float, float]:
        low, high = self.bounds.get(name, (0, None))
        return -math.inf if low is None else low, math.inf if high is None else high

    def _at_distance(self, distance: Array) -> Array:
        u = distance * (1 / self.range)
        if is_built_in(self):
            return self.sill * self.curve(u)
        try:
            # A formula need not have a value, or a derivative, at zero.
            return self.sill * jnp.where(u == 0, 0, self.curve(jnp.where(u == 0, 1, u)))
        except (TypeError, ValueError, IndexError) as error:
            if (cause := _untraceable(error)) is None:
                raise
            raise ValueError(f"{type(self).__name__}.curve {cause}") from error

    def _curvature(self, dtype: Any) -> Any:
        # A user's subclass of a built-in family may have another curve.
        bend = self._bend(dtype) if is_built_in(self) else Isotropic._bend(self, dtype)
        return self.sill * bend / self.range**2

    def _bend(self, dtype: Any) -> Any:
        """The limit of curve(u) / u² at zero, or zero if it has none. Here it is estimated."""
        u = jnp.finfo(dtype).eps ** (1 / 3) * jnp.array([1, 2], dtype)
        near, far = jax.jvp(self.curve, (u,), (0.5 / u,))[1]
        return jnp.where(abs(near - far) < 0.1 * near, 2 * near - far, 0)

    def _stretched(self, factor: Any) -> Model:
        return self._replace(range=self.range * factor)

    def _moved(self, step: Self) -> Self:
        within = {
            n: moved_within(getattr(self, n), getattr(step, n), *self._limits(n))
            for n in self.bounds
        }
        return super()._moved(step)._replace(**within)


def _untraceable(error: Exception) -> str | None:
    """What a formula did that JAX cannot follow, and the remedy; None for any other error."""
    text, errors = str(error), jax.errors
    if isinstance(error, errors.TracerBoolConversionError) or "truth value" in text:
        return (
            "uses Python's if, min or max, but it is given all the lags at once, as a JAX array. "
            "Write jnp.where(u < 1, near, far), jnp.minimum or jnp.maximum."
        )
    if isinstance(error, errors.NonConcreteBooleanIndexError) or "immutable" in text:
        return (
            "picks or assigns part of an array, which JAX cannot compile. Write "
            "jnp.where(u < 1, near, far)."
        )
    converted = errors.TracerArrayConversionError | errors.ConcretizationTypeError
    if isinstance(error, converted) or "Python scalars" in text:
        return (
            "calls NumPy, SciPy or math, which JAX cannot compile or differentiate. Use jax.numpy "
            "and jax.scipy.special: jnp.exp in place of np.exp."
        )
    return None


def is_built_in(model: Model) -> bool:
    return kinds.get(type(model).__name__) is type(model)


def is_compact(model: Model) -> bool:
    return isinstance(model, Isotropic) and model.compact


def moved_within(value: Any, step: Any, low: float, high: float) -> Any:
    """The value after a unitless step, which can approach the limits but never reach them."""
    xp = namespace(value, step)
    if math.isinf(low) and math.isinf(high):
        return value + step
    if math.isinf(low) or math.isinf(high):
        limit = high if math.isinf(low) else low
        return limit + (value - limit) * xp.exp(step)
    # The sigmoid rounds to 1, and a model at its limit is often not valid.
    share = xp.clip((value - low) / (high - low), 5e-7, 1 - 5e-7)
    moved = xp.exp(-xp.logaddexp(0, xp.log(1 / share - 1) - step))
    return low + (high - low) * xp.minimum(moved, 1 - 5e-7)
