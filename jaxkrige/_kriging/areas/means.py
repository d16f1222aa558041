"""Means over areas, from any path's systems. Compiled code takes nodes in runs of one length."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from jax import Array

from jaxkrige._kriging.areas.mesh import Mesh, nodes_for, own_gamma
from jaxkrige._kriging.kriger import Kriger, Moments
from jaxkrige._kriging.support import Block, between, covariance_table
from jaxkrige._kriging.system import System, covariances, whiten
from jaxkrige._models import Model, components, metric_of
from jaxkrige._numerics import einsum, in_batches, matmul, serial_jit, to_host

_RUN = 32
_FEW, _MANY = 8, 16  # Runs in a call.
_ROWS_AT_ONCE = 512
_SPECK = Block(np.zeros((1, 0)), np.ones(1))  # As small as a point, but with no nugget.

# From nodes' means, variances and places to their expected values and Hermite coefficients.
Expansion = Callable[[np.ndarray, np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


def linear_means(kriger: Kriger, mesh: Mesh, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The mean at each node, `(q, k)`, and the variance of each of `count` areas' means."""
    means = np.full((len(mesh.points), kriger.sample.values.shape[1]), np.nan)
    variance, shared = np.zeros(count), 0.0
    for solved in kriger.systems(mesh.points, mesh.drift, mesh.owners):
        own, system = mesh.take(solved.nodes), solved.system
        areas, owners = np.unique(own.owners, return_inverse=True)
        own = replace(own, owners=owners, points=solved.points, drift=solved.drift)
        runs, run_owners = _runs(owners)
        points, weights = own.points[runs], np.where(runs < 0, 0, own.weights[runs])
        cross, kriged = _by_run(partial(_summed, system), points, weights)
        kriged = kriged[runs >= 0] + own.drift @ np.asarray(system.coefficients)
        means[solved.nodes], loadings = solved.finish(kriged)
        cross = np.add.reduceat(cross, np.searchsorted(run_owners, np.arange(len(areas))))
        explained, unknown = _by_run(
            partial(_whitened, system), cross, own.total(own.drift, len(areas))
        )
        first, second = _pairs(run_owners)
        pair = points[first], weights[first], points[second], weights[second]
        within = _by_run(partial(_within, system.model), *pair) * (1 + (first != second))
        variance[areas] += (
            np.bincount(run_owners[first], within)
            - np.bincount(owners, own.weights**2 * own.own)
            - (explained**2).sum(axis=1)
            + (unknown**2).sum(axis=1)
        )
        shared = shared + mesh.take(solved.nodes).total(loadings, count)
    variance += np.square(shared).sum(axis=-1) if np.ndim(shared) else 0
    return means, np.where(
        np.isnan(mesh.total(means, count)[:, 0]), np.nan, np.maximum(variance, 0)
    )


def nonlinear_means(kriger: Kriger, mesh: Mesh, count: int, expand: Expansion) -> Moments:
    """The areas' means of a function of the field, and their variances, each `(count, k)`.

    If the errors at two nodes have the correlation ρ, and b are the function's coefficients in
    normalised Hermite polynomials, then its values there have the covariance Σ_j b_j b'_j ρ^j.
    """
    expected = np.full((len(mesh.points), kriger.sample.values.shape[1]), np.nan)
    variance, shared = np.zeros((count, expected.shape[1])), 0.0
    for solved in kriger.systems(mesh.points, mesh.drift, mesh.owners):
        own, system = replace(mesh.take(solved.nodes), points=solved.points), solved.system
        kriged, explained, unknown = in_batches(
            lambda rows, s=system, p=own.points, f=solved.drift: _at_nodes(s, p[rows], f[rows]),  # type: ignore[misc]
            np.arange(len(own.points)),
            _FEW * _RUN,
        )
        mean, loadings = solved.finish(kriged)
        unknown, model = np.hstack([unknown, loadings]), to_host(system.model)
        prior = model._variance(own.points)
        std = np.sqrt(
            np.maximum(prior - (explained**2).sum(axis=1) + (unknown**2).sum(axis=1), 1e-300)
        )
        expected[solved.nodes], terms = expand(mean, std**2, mesh.points[solved.nodes])
        terms = terms * own.weights[:, None]
        for start, stop in pairwise(np.flatnonzero(np.diff(own.owners, prepend=-1, append=-1))):
            area = slice(start, stop)
            for rows, covariance in _covariances(
                model, own.take(area), explained[area], unknown[area]
            ):
                correlation = np.clip(covariance / np.outer(std[area][rows], std[area]), -1, 1)
                power = 1
                for term in terms[:, area]:
                    power = power * correlation
                    variance[own.owners[start]] += (term[rows] * (power @ term)).sum(axis=0)
        # The parts of a large area share only the error of the trend.
        slopes = terms[0, :, :, None] * (loadings / (std * own.weights)[:, None])[:, None]
        part = own.total(slopes.reshape(len(std), -1), count).reshape(
            *variance.shape, loadings.shape[1]
        )
        shared, variance = shared + part, variance - (part**2).sum(axis=-1)
    variance += np.square(shared).sum(axis=-1) if np.ndim(shared) else 0
    mean = mesh.total(expected, count)
    return mean, np.maximum(variance, 0) + 0 * mean


def _covariances(
    model: Model, area: Mesh, explained: np.ndarray, unknown: np.ndarray
) -> Iterator[tuple[slice, np.ndarray]]:
    """The covariances of the errors at one area's nodes, a few rows at a time, with no nugget."""
    for start in range(0, len(area.points), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        prior = covariance_table(
            model, components(area.points[rows]), components(area.points), _SPECK, True
        )
        np.einsum("ii->i", prior[:, rows])[:] -= area.own[rows]
        yield rows, prior - explained[rows] @ explained.T + unknown[rows] @ unknown.T


def _runs(owners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nodes of each run, `(runs, _RUN)` with -1 for none, and each run's owner."""
    counts = np.bincount(owners)
    lengths = -(-counts // _RUN)
    shifts = _RUN * (np.cumsum(lengths) - lengths) - (np.cumsum(counts) - counts)
    runs = np.full(_RUN * lengths.sum(), -1)
    runs[np.arange(len(owners)) + shifts[owners]] = np.arange(len(owners))
    return runs.reshape(-1, _RUN), np.repeat(np.arange(len(counts)), lengths)


def _pairs(owners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every pair of runs with one owner, each once."""
    later = np.searchsorted(owners, owners, "right") - np.arange(len(owners))
    first = np.repeat(np.arange(len(owners)), later)
    return first, first + np.arange(len(first)) - np.repeat(np.cumsum(later) - later, later)


def _by_run(function: Callable, *arrays: np.ndarray) -> Any:
    size = _FEW if len(arrays[0]) < _MANY else _MANY
    return in_batches(
        lambda rows: function(*(a[rows] for a in arrays)), np.arange(len(arrays[0])), size
    )


def _cross(system: System, points: Array) -> Array:
    """The covariances of nodes and data, `(nodes, n)`.

    A node on a site shares no nugget with it.
    """
    return covariances(system, points, _SPECK).T


@serial_jit
def _summed(system: System, points: Array, weights: Array) -> tuple[Array, Array]:
    cross = _cross(system, points.reshape(-1, points.shape[-1]))
    kriged = matmul(cross, system.alpha).reshape(*weights.shape, -1)
    return einsum("br,brn->bn", weights, cross.reshape(*weights.shape, -1)), kriged


@serial_jit
def _whitened(system: System, cross: Array, drift: Array) -> tuple[Array, Array]:
    explained, unknown = whiten(system, cross.T, drift)
    return explained.T, unknown.T


@serial_jit
def _at_nodes(system: System, points: Array, drift: Array) -> tuple[Array, Array, Array]:
    cross = _cross(system, points)
    mean = matmul(cross, system.alpha) + matmul(drift, system.coefficients)
    return mean, *_whitened(system, cross, drift)


@serial_jit
def _within(model: Model, first: Array, weights: Array, second: Array, others: Array) -> Array:
    rows, columns = components(first[:, :, None]), components(second[:, None])
    covariance = between(model, rows, columns, _SPECK)
    return einsum("bi,bij,bj->b", weights, covariance, others)


def box_means(
    kriger: Kriger, sites: np.ndarray, drift: np.ndarray, sides: np.ndarray, crowd: int
) -> Moments:
    """Predict the mean over a block around each site that holds about `crowd` data."""
    metric = metric_of(kriger.model, len(sides))
    lengths, count = sides * np.linalg.norm(metric, axis=0), nodes_for(crowd)
    solid = lengths > 0
    step = (lengths[solid].prod() / count) ** (1 / solid.sum())
    cells = np.ceil(lengths / step).clip(1, count).astype(int)
    offsets = ((np.indices(cells).reshape(len(sides), -1).T + 0.5) / cells - 0.5) * sides
    own, q = own_gamma(kriger.model, np.diag(sides / cells)[:, solid], np.ones(1)), len(offsets)
    mean, variance = kriger.blank(len(sites))
    for k, (site, terms) in enumerate(zip(sites, drift)):
        mesh = Mesh(
            site + offsets,
            np.tile(terms, (q, 1)),
            np.full(q, 1 / q),
            own.repeat(q),
            np.zeros(q, int),
        )
        means, variance[k : k + 1] = linear_means(kriger, mesh, 1)
        mean[k] = means.mean(axis=0)
    return mean, variance
