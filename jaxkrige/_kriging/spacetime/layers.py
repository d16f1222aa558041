"""Maps of many times, which share their cells' covariances with the stations.

Under a sum of products, a target at a place x and a time t has the covariances k = A(t) φ(x) with
the data. φ holds each term's spatial covariances with the stations, and is the same at every time.
So a time needs only a `Layer`, of a size that does not grow with the length of the record.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxkrige._kriging.system import System, whiten
from jaxkrige._models import TIME, Model, Sloped, SpaceTime, components
from jaxkrige._numerics import matmul, quick_jit


class Layer(NamedTuple):
    """One time's map: for ψ = [φ, loadings, drift], the mean is ψ `linear`.

    The variance is the prior's less ψ `form` ψᵀ.
    """

    linear: Array
    form: Array


@quick_jit
def features_at(terms: list[SpaceTime], stations: Array, places: Array) -> Array:
    """φ, `(places, r)`."""
    rows, columns = components(places[:, None]), components(stations[None])
    shared = jnp.ones((len(places), 1))
    return jnp.hstack(
        [shared if t.space is None else t.space._covariance(rows, columns) for t in terms]
    )


@quick_jit
def layer_at(terms: list[SpaceTime], system: System, stations: Array, time: Array) -> Layer:
    model, points = system.model, system.points
    own = (points[:, None, model._loadings : TIME] == stations[None]).all(axis=-1)
    columns, count = [], len(system.coefficients)
    for term in terms:
        memory = system.present * (
            1.0 if term.time is None else term.time._covariance((points[:, TIME],), (time,))
        )
        columns.append(memory[:, None] * (1 if term.space is None else own))
    for slope, loadings in zip(model.times if isinstance(model, Sloped) else (), points.T):
        memory = system.present * slope._covariance((points[:, TIME],), (time,))
        columns.append((memory * loadings)[:, None])
    cross = jnp.pad(jnp.hstack(columns), ((0, 0), (0, count)))
    drift = jnp.eye(cross.shape[1], count, count - cross.shape[1])
    explained, unknown = whiten(system, cross, drift)
    linear = matmul(cross.T, system.alpha) + matmul(drift, system.coefficients)
    return Layer(linear, matmul(explained.T, explained) - matmul(unknown.T, unknown))


@quick_jit
def map_layer(
    model: Model, layer: Layer, features: Array, sites: Array, drift: Array
) -> tuple[Array, Array]:
    both = jnp.hstack([features, sites[:, : model._loadings], drift])
    explained = matmul(matmul(both, layer.form) * both, jnp.ones(both.shape[1]))
    return matmul(both, layer.linear), jnp.maximum(model._variance(sites) - explained, 0)
