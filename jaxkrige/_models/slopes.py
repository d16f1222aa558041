"""Slopes on covariates that vary over time, as a lapse rate does."""

from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkrige._models.base import TIME, Components, Model, Sum
from jaxkrige._models.parametric import Nugget
from jaxkrige._numerics import require_whole
from jaxkrige._records import static


class VaryingSlope(Model):
    """A term of a record's model: the slope on one covariate varies over time about the trend's.

    For s = (covariate - centre) / scale at two points, it adds s s' C_time(u) to their covariance.
    It adds nothing to γ or to the sill, which are those where the covariate is at its centre.

    Args:
        time: A model of one dimension, whose sill is in squared units of the values.
        covariate: Its column among the covariates, counting from 0. It must be a number.
        centre, scale: In the covariate's units. A fit takes the data's mean and deviation.
        name: Of that column. Where the covariates have this name, it decides.
    """

    time: Model
    covariate: int = static(default=0)
    centre: Any = 0.0
    scale: Any = 1.0
    name: str | None = static(default=None)

    def __post_init__(self) -> None:
        time = self.time
        if not isinstance(time, Model) or np.ndim(time.sill) or time._timed or not time._bounded:
            raise ValueError(
                "VaryingSlope takes a model of time with a sill, as in "
                "VaryingSlope(Nugget(1) + Exponential(1, 5))."
            )
        time._check_dimension(1)
        require_whole("VaryingSlope's covariate", self.covariate, 0)
        self._set(covariate=int(self.covariate))
        self._require("centre", "finite")
        self._require("scale", "positive")

    @property
    def sill(self) -> float:
        return 0.0

    @property
    def _timed(self) -> bool:
        return True

    @property
    def _nugget(self) -> float:
        return 0.0

    @property
    def _label(self) -> str:
        return f"covariate {self.covariate + 1}" if self.name is None else repr(self.name)

    def _gamma(self, lag: Components) -> Array:
        return jnp.zeros_like(sum(lag))

    def _check_dimension(self, dim: int) -> None:
        pass

    def _in_space(self, change: Callable[[Model], Model]) -> Self:
        return self

    def _column(self, names: tuple[str, ...] | None) -> int:
        """Its covariate's place among covariates of those names, if they have any."""
        return names.index(self.name) if names and self.name in names else self.covariate


class Sloped(Model):
    """A record's `model` with slopes that vary as `times` do, in the form that is solved.

    Its sites begin with their loadings: the s of each `VaryingSlope`. So its covariance depends
    on more than the lag.
    """

    model: Model
    times: tuple[Model, ...]

    @property
    def sill(self) -> Any:
        return self.model.sill

    @property
    def _loadings(self) -> int:
        return len(self.times)

    @property
    def _nugget(self) -> Any:
        return self.model._nugget

    def _gamma(self, lag: Components) -> Array:
        return self.model._gamma(lag[self._loadings :])

    def _covariance(self, first: Components, second: Components) -> Array:
        total = self.model._covariance(first[self._loadings :], second[self._loadings :])
        for time, own, other in zip(self.times, first, second):
            total += own * other * time._covariance(first[TIME:], second[TIME:])
        return total

    def _variance(self, sites: Any) -> Any:
        return sum((time.sill * own**2 for time, own in zip(self.times, sites.T)), self.sill)

    def _check_dimension(self, dim: int) -> None:
        self.model._check_dimension(dim - self._loadings)

    def _in_space(self, change: Callable[[Model], Model]) -> Self:
        return self._replace(model=change(self.model))


def varying_slopes(model: Model) -> list[VaryingSlope]:
    return [term for term in model._terms() if isinstance(term, VaryingSlope)]


def steady(model: Model) -> Model:
    """The model without any slopes that vary."""
    if isinstance(model, Sloped):
        return model.model
    if not varying_slopes(model):
        return model
    rest = tuple(term for term in model._terms() if not isinstance(term, VaryingSlope))
    return Sum(rest) if rest else Nugget(0.0)


def require_covariates(model: Model, classes: tuple, names: tuple[str, ...] | None) -> None:
    """Refuse a slope on a covariate that is absent, or that has `classes`."""
    for slope in varying_slopes(model):
        if (column := slope._column(names)) >= len(classes) or classes[column]:
            raise ValueError(
                f"The model's slope on {slope._label} varies over time, but these data have no "
                "such covariate that is a number. Give it, or fit again without it."
            )
        if not model._bounded:
            raise ValueError("A VaryingSlope needs a model with a sill. Leave out the Power term.")
