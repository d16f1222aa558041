"""Models whose lags end with a lag in time."""

from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkrige._models.base import PLACE, TIME, Components, Model, Sum
from jaxkrige._models.coregionalization import Coregionalization, with_sills
from jaxkrige._models.parametric import Nugget
from jaxkrige._models.slopes import steady


class SpaceTime(Model):
    """A product of covariances, C = C_space(h) C_time(u), so γ = sill - C. Add several with `+`.

    The sill is the product of the two. In lags `(..., d + 1)`, u comes last; for dates it is in
    days.

    Args:
        space: A spatial model. None is a variation over time that every place shares.
        time: A model of one dimension. None is a pattern that lasts, and `Nugget(1)` one that is
            new at every time.
    """

    space: Model | None = None
    time: Model | None = None

    def __post_init__(self) -> None:
        parts = [part for part in (self.space, self.time) if part is not None]
        if not parts or not all(
            isinstance(p, Model) and not np.ndim(p.sill) and not p._timed for p in parts
        ):
            raise ValueError(
                "SpaceTime takes a spatial model, a model of time or both, as in "
                "SpaceTime(Exponential(1, 100), Exponential(1, 5))."
            )
        if len(parts) == 2 and not self._bounded:
            raise ValueError(
                "A product needs two models with sills. Add one with none as a term of its own: "
                "SpaceTime(space=Power(1, 1)) + ..."
            )
        if self.time is not None:
            self.time._check_dimension(1)

    @property
    def sill(self) -> Any:
        return _sill_of(self.space) * _sill_of(self.time)

    @property
    def _timed(self) -> bool:
        return True

    @property
    def _nugget(self) -> Any:
        return 0.0 if self.space is None else self.space._nugget * _sill_of(self.time)

    def _gamma(self, lag: Components) -> Array:
        if self.space is None or self.time is None:
            own = self.space._gamma(lag[PLACE]) if self.space else self.time._gamma(lag[TIME:])  # type: ignore[union-attr]
            return jnp.broadcast_to(own, jnp.broadcast_shapes(*(part.shape for part in lag)))
        apart, later = self.space._gamma(lag[PLACE]), self.time._gamma(lag[TIME:])
        return self.time.sill * apart + (self.space.sill - apart) * later

    def _check_dimension(self, dim: int) -> None:
        if dim < 2:
            raise ValueError("A SpaceTime model needs sites that end with their time. Give times.")
        if self.space is not None:
            self.space._check_dimension(dim - 1)

    def _in_space(self, change: Callable[[Model], Model]) -> Self:
        return self if self.space is None else self._replace(space=change(self.space))

    def _moved(self, step: Self) -> Self:
        if self.space is not None and not isinstance(self.time, Sum):  # One sill scales a product.
            step = step._replace(time=with_sills(step.time, 0))
        return super()._moved(step)


class Scaled(Model):
    """`model` times a `factor`."""

    model: Model
    factor: Any

    @property
    def sill(self) -> Any:
        return self.factor * self.model.sill

    @property
    def _nugget(self) -> Any:
        return self.factor * self.model._nugget

    def _gamma(self, lag: Components) -> Array:
        return self.factor * self.model._gamma(lag)


def as_products(model: Model) -> list[SpaceTime]:
    """Each term but the slopes. A plain nugget is new at every place and time."""
    terms = steady(model)._terms()
    return [t if isinstance(t, SpaceTime) else SpaceTime(t, Nugget(1.0)) for t in terms]


def at_one_time(model: Model) -> Model:
    """The variogram between sites at one time. Any other model is its own."""
    if not model._timed:
        return model
    return _total([Scaled(t.space, _sill_of(t.time)) for t in as_products(model) if t.space])


def at_one_place(model: Model) -> Model:
    return _total([Scaled(t.time, _sill_of(t.space)) for t in as_products(model) if t.time])


def direct_models(model: Model) -> list[Model]:
    """The variogram of each variable on its own. Any but a `Coregionalization` has one."""
    if not isinstance(model, Coregionalization):
        return [model]
    sills = np.einsum("sii->is", model.sills)
    return [_total(list(map(Scaled, model.structures, own))) for own in sills]


def require_time_if(timed: bool, model: Model) -> None:
    if not timed and model._timed:
        raise ValueError("The model is one of space and time. Give times, or a spatial model.")
    if timed and not all(isinstance(term, SpaceTime | Nugget) for term in steady(model)._terms()):
        raise ValueError(
            "With times, each term of the model must say how it changes over time, as in "
            "SpaceTime(Exponential(1, 100), Exponential(1, 5)) + Nugget(0.1). Or fit one to "
            "these data."
        )


def _sill_of(part: Model | None) -> Any:
    return 1.0 if part is None else part.sill


def _total(terms: list[Model]) -> Model:
    return Sum(tuple(terms)) if terms else Nugget(0.0)
