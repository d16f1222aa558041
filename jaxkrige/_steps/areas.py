"""Means over polygons, under any fit."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special
from scipy.sparse import csr_array

from jaxkrige._data import EARTH_RADIUS_KM, Layers, Targets, Transform, distinct_rows
from jaxkrige._extras import require
from jaxkrige._kriging.means import linear_means, nonlinear_means
from jaxkrige._kriging.mesh import Mesh, nodes_for, own_gamma, spots_in
from jaxkrige._kriging.paths import Advance
from jaxkrige._models import at_one_time, metric_of
from jaxkrige._numerics import in_threads
from jaxkrige._results import Mixed, Predictive, normal_rule, pooled
from jaxkrige._steps.predictor import Averaged, Predictor

_NODES_AT_ONCE = 2**12
_HERMITE_TERMS = 10
_COVERED = 0.5  # The least share of a polygon that must have its covariates.


def predict_areas(
    predictor: Predictor, targets: Targets, advance: Advance
) -> tuple[Targets, Predictive]:
    """With the targets that could be predicted, and their mean covariates."""
    described = predictor.data.frame.covariates
    if np.dtype(predictor.options.dtype) != float:  # A variance here is a small difference.
        predictor = replace(predictor, options=replace(predictor.options, dtype="float64"))
    members = list(_members(predictor))
    found = np.full(
        (3, targets.size, len(predictor.draws) or 1, len(predictor.data.frame.offset)), np.nan
    )
    covered, covariates = np.ones(targets.size), np.zeros((targets.size, len(described)))

    def average(batch: tuple[np.ndarray, np.ndarray]) -> None:
        rows = batch[0]
        mesh, covered[rows], covariates[rows] = _meshed(predictor, targets, *batch)
        for draw, columns, member in members:
            found[:, rows[:, None], draw, columns] = _moments(member, mesh, len(rows))
        advance(len(rows))

    for *_, member in members:
        member.prepare()
    in_threads(average, list(_batches(predictor, targets)))
    found[:, covered < _COVERED] = np.nan
    lacking, kept = int((covered < _COVERED).sum()), targets.only(covered >= _COVERED)
    kept = replace(kept, lacking=lacking, partly_covered=int((covered < 0.99).sum()) - lacking)
    kept = replace(kept, covariates=covariates if described else None)
    return kept, _distribution(predictor, *found)


def _members(predictor: Predictor) -> Iterator[tuple[int, np.ndarray, Predictor]]:
    """For each posterior draw and group of columns, a predictor with one model and no gaps."""
    for columns, part in predictor.parts:
        if not predictor.draws:
            yield 0, columns, part
        for draw, model in enumerate(predictor.draws):
            fit = replace(part.fit, model=model, posterior=None, calibrate=False)
            yield draw, columns, Predictor(part.data, fit, part.options)


def _batches(predictor: Predictor, targets: Targets) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The rows of a few polygons at a time, and the number of nodes for each."""
    shapely, frame, shapes = require("shapely", "geo"), predictor.data.frame, targets.shapes
    assert shapes is not None
    sites = frame.space.coords(distinct_rows(predictor.data.places)[0])
    if frame.geographic:
        sites[:, 0] -= 360 * np.round((sites[:, 0] - np.nanmean(targets.coords()[:, 0])) / 360)
    inside = shapely.STRtree(shapely.points(sites)).query(shapes, "intersects")[0]
    counts = nodes_for(np.bincount(inside, minlength=len(shapes)))
    rows = np.flatnonzero(targets.wanted())
    if targets.times is not None:  # Polygons of one time share a factorisation.
        rows = rows[np.argsort(targets.times[rows], kind="stable")]
    batches = (np.cumsum(counts[rows]) - counts[rows]) // _NODES_AT_ONCE
    for batch in np.split(rows, np.flatnonzero(np.diff(batches)) + 1) if len(rows) else ():
        yield batch, counts[batch]


def _meshed(
    predictor: Predictor, targets: Targets, rows: np.ndarray, counts: np.ndarray
) -> tuple[Mesh, np.ndarray, np.ndarray]:
    """With the share of each polygon that has covariates, and their means."""
    frame, metrics = predictor.data.frame, [metric_of(predictor.fit.model, 2)] * len(rows)
    back = np.linalg.inv(metrics[0])
    if frame.geographic:
        widths, back = np.cos(np.radians(targets.coords()[rows, 1])), np.eye(3, 2)
        metrics = [np.radians(EARTH_RADIUS_KM) * np.diag([width, 1]) for width in widths]
    assert targets.shapes is not None
    each = list(map(spots_in, targets.shapes[rows], metrics, counts))
    sizes = np.array([spots.nodes.max() + 1 for spots in each])
    owners = np.repeat(np.arange(len(rows)), sizes)
    nodes = np.concatenate([s.nodes + first for s, first in zip(each, np.cumsum(sizes) - sizes)])
    coords, areas = np.vstack([s.coords for s in each]), np.concatenate([s.areas for s in each])
    if frame.geographic:
        latitudes = np.radians([coords[:, 1], targets.coords()[rows[owners[nodes]], 1]])
        areas = areas * np.divide(*np.cos(latitudes))

    def mean(values: np.ndarray, groups: np.ndarray, weights: np.ndarray = areas) -> np.ndarray:
        shares = csr_array((weights, (groups, np.arange(len(groups)))))
        return shares @ values / np.maximum(shares.sum(axis=1), 1e-300)[:, None]

    coded, given = np.empty((len(coords), 0)), targets.covariates
    if given is not None:
        given = given[rows[owners[nodes]]] if isinstance(given, np.ndarray | Layers) else given
        coded = np.asarray(Targets(coords, given).read(frame.covariates).covariates)
    known: Any = ~np.isnan(coded).any(axis=1)
    coded = np.nan_to_num(coded)
    terms = frame.covariates.terms(coded)
    terms = np.where(
        known[:, None], terms, mean(terms, owners[nodes], areas * known)[owners[nodes]]
    )
    drift = mean(frame.trend.columns(frame.space.embed(coords), terms), nodes)
    node_areas = np.bincount(nodes, areas)
    own = own_gamma(at_one_time(predictor.fit.model), back, np.sqrt(node_areas))
    weights = node_areas / np.bincount(owners, node_areas)[owners]
    points = frame.space.embed(mean(coords, nodes))
    if frame.clock is not None and targets.times is not None:
        points = np.column_stack([points, frame.clock.numbers(targets.times[rows])[owners]])
    mesh = Mesh(points, drift, weights, own, owners)
    return (
        mesh,
        mean(known[:, None], owners[nodes])[:, 0],
        mean(coded, owners[nodes], areas * known),
    )


def _moments(member: Predictor, mesh: Mesh, count: int) -> np.ndarray:
    """The mean, the variance and the scale of the errors, each `(count, k)`.

    They are centred, or under a transform in the original units.
    """
    frame = member.data.frame
    if frame.transform:
        mean, variance = nonlinear_means(member.path, mesh, count, partial(_expansion, member))
        return np.array([mean, variance, np.ones_like(mean)])
    means, variance = linear_means(member.path, mesh, count)
    factors = np.ones_like(means) if member.law is None else member.law.factor(means, mesh.points)
    # Held within the bounds node by node, so that totals agree with the map.
    mean = mesh.total(
        np.clip(means, *(limit - frame.offset for limit in member.fit._limits)), count
    )
    return np.array([mean, variance[:, None] + 0 * mean, np.sqrt(mesh.total(factors**2, count))])


def _expansion(
    member: Predictor, mean: np.ndarray, variance: np.ndarray, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    at_nodes = member.distribution(mean, variance, member.law, points)
    scores, weights = normal_rule(49)
    orders = np.arange(1, _HERMITE_TERMS + 1)[:, None]
    rule = special.eval_hermitenorm(orders, scores) * weights / np.sqrt(special.factorial(orders))
    values = np.array([at_nodes.at_score(score) for score in scores]).reshape(
        len(scores), *mean.shape
    )
    return at_nodes.mean.reshape(mean.shape), np.tensordot(
        rule, values - values[len(scores) // 2], 1
    )


def _distribution(
    predictor: Predictor, mean: np.ndarray, variance: np.ndarray, scale: np.ndarray
) -> Predictive:
    """From `(m, draws, k)`. Under a transform it is the lognormal with the same two moments."""
    if not predictor.data.frame.transform:
        if not predictor.draws:
            mean, variance = mean[:, 0], variance[:, 0]
        return predictor.distribution(mean, variance, predictor.law, Averaged(scale[:, 0]))
    mean, variance = pooled(mean, variance)
    mean = np.maximum(mean, 1e-150)
    spread = np.log1p(variance / mean**2)
    latent = np.log(mean) - spread / 2
    found = Mixed.of(latent[:, None], spread[:, None], Transform.of(0.0), (-np.inf, np.inf))
    if predictor.fit._limits[0] > 0 or predictor.fit._limits[1] < np.inf:
        found = replace(found, bounds=predictor.fit._limits)
    return found.map(lambda array: array[:, 0]) if predictor.data.values.ndim == 1 else found
