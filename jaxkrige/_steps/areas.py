"""Means over polygons, under any fit."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from jaxkrige._data import Targets, Transform
from jaxkrige._kriging.means import linear_means, nonlinear_means
from jaxkrige._kriging.mesh import Mesh
from jaxkrige._kriging.paths import Advance
from jaxkrige._numerics import in_threads
from jaxkrige._results import Mixed, Predictive, normal_rule, pooled
from jaxkrige._steps.meshing import batches, meshed
from jaxkrige._steps.predictor import Averaged, Predictor

_HERMITE_TERMS = 10
_COVERED = 0.5  # The least share of a polygon that must have its covariates.


def predict_areas(
    predictor: Predictor, targets: Targets, advance: Advance
) -> tuple[Targets, Predictive]:
    """With the targets that could be predicted, and their mean covariates."""
    frame = predictor.data.frame
    if np.dtype(predictor.options.dtype) != float:  # A variance here is a small difference.
        predictor = replace(predictor, options=replace(predictor.options, dtype="float64"))
    members = list(_members(predictor))
    found = np.full((3, targets.size, len(predictor.draws) or 1, len(frame.offset)), np.nan)
    covered, covariates = np.ones(targets.size), np.zeros((targets.size, len(frame.covariates)))

    def average(batch: tuple[np.ndarray, np.ndarray]) -> None:
        rows = batch[0]
        mesh, covered[rows], covariates[rows] = meshed(predictor.model, frame, targets, *batch)
        for draw, columns, member in members:
            found[:, rows[:, None], draw, columns] = _moments(member, mesh, len(rows))
        advance(len(rows))

    for *_, member in members:
        member.prepare()
    in_threads(average, list(batches(predictor.data, targets)))
    found[:, covered < _COVERED] = np.nan
    lacking, kept = int((covered < _COVERED).sum()), targets.only(covered >= _COVERED)
    kept = replace(kept, lacking=lacking, partly_covered=int((covered < 0.99).sum()) - lacking)
    kept = replace(kept, covariates=covariates if frame.covariates else None)
    return kept, _distribution(predictor, *found)


def _members(predictor: Predictor) -> Iterator[tuple[int, np.ndarray, Predictor]]:
    """For each posterior draw and group of columns, a predictor with one model and no gaps."""
    for columns, part in predictor.parts:
        if not predictor.draws:
            yield 0, columns, part
        for draw, model in enumerate(predictor.draws):
            fit = replace(part.fit, model=model, posterior=None, calibrate=False)
            yield draw, columns, Predictor(part.data, fit, part.options)


def _moments(member: Predictor, mesh: Mesh, count: int) -> np.ndarray:
    """The mean, the variance and the scale of the errors, each `(count, k)`.

    They are centred, or under a transform in the original units.
    """
    frame = member.data.frame
    if frame.transform:
        mean, variance = nonlinear_means(member.path, mesh, count, partial(_expansion, member))
        return np.array([mean, variance, np.ones_like(mean)])
    means, variance = linear_means(member.path, mesh, count)
    factors = (
        np.ones_like(means) if member.law is None else member.law.factor(means, None, mesh.points)
    )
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
