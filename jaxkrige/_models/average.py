"""Draws of a model, held as one model whose leaves have a leading axis, and their mean."""

from collections.abc import Callable
from functools import reduce
from operator import add
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkrige._models.base import Components, Model, components
from jaxkrige._models.moving_average import KnotTable, MovingAverage
from jaxkrige._models.parametric import Nugget
from jaxkrige._models.spectral import Spectral
from jaxkrige._numerics import is_traced, scan, to_host

_AVERAGED_DRAWS = 128


class Average(Model):
    """The mean of variograms of one family, whose parameters have a leading axis in `draws`."""

    draws: Model

    def __repr__(self) -> str:
        medians = jax.tree.map(lambda leaf: np.median(leaf, axis=0), self.draws)
        return f"Average({count_draws(self.draws)} draws around {medians!r})"

    @property
    def sill(self) -> Any:
        return self._mean(lambda model: model.sill) if self._bounded else np.inf

    def _gamma(self, lag: Components) -> Array:
        def plus(total: Array, model: Model) -> tuple[Array, None]:
            return total + model._gamma(lag), None

        zero = jnp.zeros(jnp.broadcast_shapes(*(part.shape for part in lag)), lag[0].dtype)
        return scan(plus, zero, self.draws)[0] / count_draws(self.draws)

    def _check_dimension(self, dim: int) -> None:
        take_draws(self.draws, 0)._check_dimension(dim)

    @property
    def _nugget(self) -> Any:
        return self._mean(lambda model: model._nugget)

    def _stretched(self, factor: Any) -> Model:
        return self._each(lambda model: model._stretched(factor))

    def _moved(self, step: Self) -> Self:
        common = jax.tree.map(lambda leaf: leaf.mean(axis=0), step.draws)
        return self._each(lambda model: model._moved(common))

    def _mean(self, quantity: Callable[[Model], Any]) -> Any:
        if is_traced(self):
            return jax.vmap(quantity)(self.draws).mean()
        return np.mean([quantity(model) for model in unstack(self.draws)])

    def _each(self, change: Callable[[Model], Model]) -> Self:
        if is_traced(self):
            return self._replace(draws=jax.vmap(change)(self.draws))
        changed = map(change, unstack(self.draws))
        return self._replace(draws=jax.tree.map(lambda *leaves: np.stack(leaves), *changed))


def count_draws(draws: Model) -> int:
    return len(jax.tree.leaves(draws)[0])


def take_draws(draws: Model, rows: Any) -> Model:
    return jax.tree.map(lambda leaf: leaf[rows], draws)


def unstack(draws: Model) -> list[Model]:
    hosted = to_host(draws)
    return [take_draws(hosted, row) for row in range(count_draws(draws))]


def thinned(draws: Model, most: int) -> Model:
    """Keep at most this many draws, evenly spaced."""
    count = count_draws(draws)
    return take_draws(draws, np.linspace(0, count - 1, min(count, most)).round().astype(int))


@jax.jit
def gamma_of_each(draws: Model, lags: Array) -> Array:
    """γ of every draw at `lags`, `(m, d)`. Returns `(draws, m)`."""
    return jax.lax.map(lambda model: model._gamma(components(lags)), draws)


def mean_model(draws: Model) -> Model:
    """The mean variogram of NumPy draws: of all where it has a closed form, else of a sample."""
    return reduce(add, map(_mean_term, draws._terms()))


def one_draw(model: Model) -> Model:
    """A model of the family that `model`, if it is a mean, was averaged over."""
    if isinstance(model, Average):
        return take_draws(model.draws, 0)
    if isinstance(model, KnotTable):
        level = np.sqrt(model.sill / model.extent.prod())
        return MovingAverage(np.full(model._pieces, level), model.extent)
    return model._map(one_draw)


def _mean_term(draws: Model) -> Model:
    if isinstance(draws, Nugget):
        return Nugget(draws.sill.mean())
    if isinstance(draws, MovingAverage) and not np.ptp(draws.extent, axis=0).any():
        return KnotTable(np.mean(np.asarray(_knots_of_each(draws)), axis=0), draws.extent[0])
    if isinstance(draws, Spectral) and not np.ptp(draws.nodes, axis=0).any():
        return Spectral(draws.weights.mean(axis=0), draws.nodes[0], draws.dim)
    return Average(thinned(draws, _AVERAGED_DRAWS))


@jax.jit
def _knots_of_each(draws: MovingAverage) -> Array:
    return jax.lax.map(MovingAverage._knots, draws)
