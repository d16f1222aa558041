"""What every variogram model provides, and the sum of models."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import fields
from typing import TYPE_CHECKING, Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxkrige._numerics import Pytree, broadcasting, cast, floating, is_traced, module_of, namespace

# Lags and sites travel as one array an axis. The arrays broadcast, so XLA fuses a whole
# covariance matrix into one loop and never stores an (n, m, d) array.
Components = tuple[Array, ...]
PLACE, TIME = slice(-1), -1  # Among the axes of a record's points, and of their lags.

_RULES: dict[str, Callable[[np.ndarray], Any]] = {
    "finite": np.isfinite,
    "positive": lambda value: value > 0,
    "zero or more": lambda value: value >= 0,
    "between 0 and 2, exclusive": lambda value: (value > 0) & (value < 2),
    "above 0 and at most 1": lambda value: (value > 0) & (value <= 1),
}


def components(vectors: Any) -> Components:
    return tuple(vectors[..., axis] for axis in range(vectors.shape[-1]))


class Model(Pytree):
    """A valid semivariogram γ, with γ(0) = 0. Models are immutable pytrees, and add with `+`.

    Every model has a `sill`, the limit of γ at long lags, in squared units of the values. To write
    your own, subclass `Isotropic`.
    """

    # A new kind of model writes `_gamma`. The other hooks are derived from the models inside it,
    # and it overrides those that differ.

    if TYPE_CHECKING:

        @property
        def sill(self) -> Any: ...

    def __init_subclass__(cls) -> None:
        if "__call__" in vars(cls):
            raise TypeError(
                f"{cls.__name__} overrides __call__, which fits and maps never use. Subclass "
                "jaxkrige.Isotropic, and write curve(self, u) instead."
            )
        super().__init_subclass__()

    @broadcasting
    def __call__(self, lags: ArrayLike) -> Array:
        """γ at lag vectors of shape `(..., d)`, in the coordinates' units. Returns `(...)`."""
        vectors = floating(lags)
        # One long row is far more likely to be distances than a lag in many dimensions.
        distances = vectors.ndim == 1 and len(vectors) > 3 + self._timed
        if vectors.ndim == 0 or not vectors.shape[-1] or distances:
            raise ValueError(
                f"Lags have shape {vectors.shape}, but they are vectors of shape (..., d). For "
                "distances h along a line, pass h[:, None]; for one lag of over 3 axes, h[None]."
            )
        self._check_dimension(vectors.shape[-1])
        return cast(self, vectors.dtype)._gamma(components(vectors))

    def __add__(self, other: Model) -> Model:
        if not isinstance(other, Model):
            return NotImplemented
        return Sum((*self._terms(), *other._terms()))

    def __repr__(self) -> str:
        given = ((f.name, getattr(self, f.name)) for f in fields(self))
        shown = ", ".join(f"{name}={_show(value)}" for name, value in given if value is not None)
        return f"{type(self).__name__}({shown})"

    def _gamma(self, lag: Components) -> Array:
        raise NotImplementedError(
            f"{type(self).__name__} has no formula. Subclass jaxkrige.Isotropic, and write "
            "curve(self, u): γ over the sill at u = h / range."
        )

    def _covariance(self, first: Components, second: Components) -> Array:
        """The covariance between sites.

        With no sill it is -γ, which serves if the mean is unknown.
        """
        gamma = self._gamma(tuple(a - b for a, b in zip(first, second)))
        return self.sill - gamma if self._bounded else -gamma

    def _variance(self, sites: Any) -> Any:
        """The covariance of each of `sites`, `(m, d)`, with itself; `(1,)` if all are alike."""
        return module_of(sites).full(1, self.sill if self._bounded else 0, sites.dtype)

    @property
    def _loadings(self) -> int:
        """How many leading axes of its sites are covariates, and not coordinates."""
        return 0

    def _check_dimension(self, dim: int) -> None:
        """Raise unless the model is valid for lags with `dim` components."""
        for part in self._parts():
            part._check_dimension(dim)

    @property
    def _bounded(self) -> bool:
        return all(part._bounded for part in self._parts())

    @property
    def _isotropic(self) -> bool:
        return bool(self._parts()) and all(part._isotropic for part in self._parts())

    @property
    def _timed(self) -> bool:
        """Whether its lags end with one in time."""
        return any(part._timed for part in self._parts())

    @property
    def _nugget(self) -> Any:
        """The jump of γ at the origin."""
        return sum((part._nugget for part in self._parts()), 0.0)

    def _stretched(self, factor: Any) -> Model:
        """The same model with every length multiplied by `factor`."""
        return self._map(lambda inner: inner._stretched(factor))

    def _in_space(self, change: Callable[[Model], Model]) -> Self:
        """`_map`, for a change that has no meaning in time."""
        return self._map(change)

    def _moved(self, step: Self) -> Self:
        """The model after an unconstrained, unitless `step` of the same structure.

        Fits move from their start by such steps, so that they need no bounds and no scaling.
        """

        def move(value: Any, by: Any) -> Any:
            return value._moved(by) if isinstance(value, Model) else value * namespace(by).exp(by)

        return jax.tree.map(move, self, step, is_leaf=self._is_part)

    # What follows is no hook: it works from the fields.

    def _is_part(self, node: Any) -> bool:
        return isinstance(node, Model) and node is not self

    def _parts(self) -> list[Model]:
        """The models directly inside this one."""
        return list(filter(self._is_part, jax.tree.leaves(self, is_leaf=self._is_part)))

    def _map(self, change: Callable[[Model], Model]) -> Self:
        """A copy with `change` applied to each of those."""
        return jax.tree.map(
            lambda x: change(x) if self._is_part(x) else x, self, is_leaf=self._is_part
        )

    def _walk(self) -> Iterator[Model]:
        """This model and every model inside it."""
        yield self
        for part in self._parts():
            yield from part._walk()

    def _terms(self) -> tuple[Model, ...]:
        return self.models if isinstance(self, Sum) else (self,)

    def _require(
        self, name: str, rule: str, ndim: tuple[int, ...] = (0,), test: Any = None
    ) -> None:
        """Check a parameter, unless it is traced. Store it in float64, unless it is JAX's."""
        given = getattr(self, name)
        label = f"{type(self).__name__}'s {name}"
        if is_traced(given):
            self._set(**{name: jnp.asarray(given)})
            return
        try:
            value = np.array(given, dtype=float)
        except (TypeError, ValueError):
            raise ValueError(f"{label} must be numeric, not {given!r}.") from None
        if value.ndim not in ndim or value.size == 0:
            kind = (
                "one number"
                if ndim == (0,)
                else f"an array with {' or '.join(map(str, ndim))} axes"
            )
            raise ValueError(f"{label} must be {kind}, but has shape {value.shape}.")
        if not np.all(np.isfinite(value) & (test or _RULES[rule])(value)):
            raise ValueError(f"{label} must be {rule}, not {_show(given)}.")
        if any(isinstance(leaf, Array) for leaf in jax.tree.leaves(given)):
            with jax.ensure_compile_time_eval():
                self._set(**{name: floating(given)})
            return
        value.flags.writeable = False
        self._set(**{name: value if value.ndim else float(value)})


class Sum(Model):
    """The sum of `models`, as made by `first + second`. Its `sill` is the total."""

    models: tuple[Model, ...]

    def __post_init__(self) -> None:
        if not self.models or not all(isinstance(model, Model) for model in self.models):
            raise ValueError("A sum needs one or more models: write first + second.")
        if any(np.ndim(model.sill) for model in self.models):
            raise ValueError("A Coregionalization cannot be added to. Give it another structure.")
        self._set(models=tuple(self.models))

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.models))

    @property
    def sill(self) -> Any:
        return sum(model.sill for model in self.models)

    def _gamma(self, lag: Components) -> Array:
        first, *rest = (model._gamma(lag) for model in self.models)
        return sum(rest, first)


def squared_length(lag: Components) -> Array:
    return sum((part * part for part in lag[1:]), lag[0] * lag[0])


def long_lags(sides: Any) -> Any:
    """Lags at which γ is near its largest in a box. The last is off any wave that fits the box."""
    xp = namespace(sides)
    return xp.vstack([xp.diag(sides), sides, 0.37 * sides])


def _show(value: Any) -> str:
    if isinstance(value, Model) or is_traced(value):
        return repr(value)
    array = np.asarray(value)
    if array.dtype.kind not in "fiu":
        return repr(value)
    if array.size > 8:
        return f"<{' × '.join(map(str, array.shape))} values>"
    return f"[{', '.join(map(_show, array))}]" if array.ndim else f"{array:.6g}"
