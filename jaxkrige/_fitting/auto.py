"""The automatic fit: a mixture of Gaussian scales, and a moving average if it earns a place."""

import math
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxkrige._data import Sample
from jaxkrige._fitting.likelihood import Blocks, detrended, mean_deviance
from jaxkrige._fitting.mixture import Parameters, Parts, Searched, Survey, assemble, penalty
from jaxkrige._fitting.parameters import Optimum
from jaxkrige._fitting.starts import Scales
from jaxkrige._fitting.vecchia import likelihood_blocks
from jaxkrige._models import with_angles
from jaxkrige._numerics import minimize, quick_jit, to_host

_LONGEST = 3.0  # Diameters. Longer scales would raise the sill and change no map.
_WIDEST_SPAN = 1e7  # Of the longest scale over the shortest.
_SURVEYED = 20_000
_GRADIENT_TOL = 0.02  # Of the whole log posterior, in parameters whose priors have unit spread.
_EVALUATIONS = 400
_TRIAL_EVALUATIONS = 30
_SPENT = 4  # Degrees of freedom that estimating the variogram costs the intervals.

# A moving average maps slowly and can overfit, so it must raise the log posterior by more than
# chance does, and by enough for each value to cut the errors by about one part in a hundred.
_EVIDENCE, _GAIN_A_VALUE = 10.0, 0.01


class _Found(NamedTuple):
    """`cost` is the negative log posterior, and `deviance` the negative log likelihood."""

    x: Parameters
    parts: Parts
    cost: Array
    deviance: Array
    converged: Array


def fit_auto(sample: Sample, *, isotropic: bool = False) -> Optimum:
    """For a NumPy sample. The objective is the negative restricted log likelihood."""
    scales = Scales.of(sample)
    standard = _standardised(sample, scales)
    survey, blocks = _survey(standard), likelihood_blocks(standard)
    freedom = (blocks.count - sample.drift.shape[1]) * sample.values.shape[1]

    def search(start: Parameters, evaluations: int, spent: int = _SPENT) -> _Found:
        # This reward on the log level widens variances by a factor of 1 + spent / freedom.
        reward = spent * freedom / (freedom + spent) / 2
        return jax.device_get(_search(start, survey, blocks, reward, evaluations))

    start = Parameters.start(survey, sample.points.shape[1], isotropic)
    best = search(start, _EVALUATIONS)
    parts = best.parts._replace(heights=None)
    if not isotropic:
        heights = 0.1 * np.random.default_rng(0).standard_normal(start.heights.shape)
        trial = search(best.x._replace(heights=heights), _TRIAL_EVALUATIONS)
        if best.cost - trial.cost > _EVIDENCE * survey.caution + _GAIN_A_VALUE * freedom:
            best = search(trial.x, _EVALUATIONS, _SPENT + heights.size)
            parts = best.parts
    model = with_angles(parts.in_units(scales.variance, scales.diameter).model())
    objective = best.deviance + freedom * math.log(scales.variance) / 2
    return to_host(Optimum(model, best.converged, objective))


def _standardised(sample: Sample, scales: Scales) -> Sample:
    """Sorted too, so that the order of the rows cannot matter."""
    sample = detrended(sample.take(np.lexsort(sample.points.T)))
    return sample._replace(
        points=(sample.points - sample.points.min(axis=0)) / scales.diameter,
        values=sample.values / math.sqrt(scales.variance),
        noise=sample.noise / scales.variance,
    )


def _survey(sample: Sample) -> Survey:
    from scipy.spatial import KDTree

    # Rounding makes ties on a lattice break the same way in any units.
    points = sample.points.round(9)
    distinct = np.r_[True, np.diff(points, axis=0).any(axis=1)]
    points, values = points[distinct], sample.values[distinct]
    asked = slice(None, None, -(-len(points) // _SURVEYED))
    count = min(2 * points.shape[1], len(points) - 1)
    distances, near = KDTree(points).query(points[asked], range(2, count + 2))
    differences = values[asked, None] - values[near]
    gamma = max(np.mean(differences**2) / 2, 1e-12)

    # An estimated variance varies (kurtosis - 1) / 2 times as much as the likelihood supposes.
    squares = differences.mean(axis=1) ** 2 + 1e-12 * gamma
    caution = math.sqrt(max((np.mean(squares**2) / np.mean(squares) ** 2 - 1) / 2, 1))

    spacing = np.median(distances)
    shortest = max(np.quantile(distances[:, 0], 0.1) / 2, spacing / 100)
    longest = min(_LONGEST, _WIDEST_SPAN * shortest)
    # Scales more than about 2.5 times apart would leave ripples in the variogram.
    lengths = np.geomspace(shortest, longest, 12 if longest / shortest < 2.5**11 else 16)
    return Survey(lengths, *np.array([spacing, np.median(distances[:, -1]), gamma, caution]))


@quick_jit
def _search(
    start: Parameters, survey: Survey, blocks: Blocks, reward: float, evaluations: int
) -> _Found:
    flat, unflatten = ravel_pytree(start)
    scored = blocks.count * blocks.sample.values.shape[-1]

    def prior(x: Parameters) -> Array:
        return survey.caution * penalty(x) - reward * x.level

    def cost(flat: Array, _: None) -> Array:
        x = unflatten(flat)
        return mean_deviance(assemble(x, survey).model(Searched), blocks) + prior(x) / scored

    found = minimize(cost, flat, None, _GRADIENT_TOL / scored, evaluations)
    x, total = unflatten(found.x), found.value * scored
    return _Found(x, assemble(x, survey), total, total - prior(x), found.converged)
