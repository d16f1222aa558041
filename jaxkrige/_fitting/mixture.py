"""The family that the automatic fit searches, and its priors.

Everything here is standardised: the sites have a diameter of 1, and the residuals from the trend a
variance of 1. The priors were chosen on simulations and on soil, terrain, ocean and satellite data.

The shortest scale is half the distance that a tenth of the sites have to their nearest neighbour.
A scale of length ℓ has a weight in proportion to

    (ℓ / knee)^2ν (1 + (ℓ / knee)²)^-(ν + tail) exp(its own deviation),

which below the knee is the power law of a Matérn with smoothness ν. With κ the kurtosis of each
value less its neighbours' mean, the log prior is multiplied by √((κ - 1) / 2) if that exceeds 1,
since a few outliers can pass for strong evidence of anisotropy or smoothness.
"""

from __future__ import annotations

import math
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special
from scipy.spatial import KDTree

from jaxkrige._data import Sample, outward, random_pairs
from jaxkrige._fitting.scoring import Candidate
from jaxkrige._models import (
    Components,
    FreeMetric,
    Model,
    MovingAverage,
    Nugget,
    Spectral,
    Sum,
    squared_length,
)
from jaxkrige._numerics import matmul
from jaxkrige._records import Record

# Medians and log standard deviations of log-normal priors.
_SMOOTHNESS, _SMOOTHNESS_SPREAD = 0.45, 0.6
_KNEE, _KNEE_SPREAD = 0.35, 1.5
_WEIGHT_SPREAD = 0.7
_LEVEL_SPREAD = 5.0
# Student's t: it shrinks a slight anisotropy, yet gives way to a strong one.
_STRETCH_SPREAD, _STRETCH_FREEDOM = 0.2, 20
_LAYERING_SPREAD = 2.0  # In 3-D, vertical ranges are often a hundredth of horizontal ones.
# The logit of the nugget's share of γ between neighbours has the density of a Beta(0.3, 0.7).
_NUGGET_SHAPE = (0.3, 0.7)
_NUGGET_FLOOR = 1e-10  # Of the sill, so that the smoothest fields still factorise.
_HEIGHT_SPREAD = 2.0
# The likelihood is ruled by close pairs, and would let γ run away at long lags. So the log of γ
# there may pass that of the data's variance by only about one spread. That is wide up to the
# caution that Gaussian data reach by chance, and narrow for the heavy tails of a survey whose close
# pairs mislead.
_CAUTIONS, _EXCESS_SPREADS = (1.3, 1.9), (0.9, 0.1)
_PAIRS = 256

# A survey of many patches shows its sill, and the model levels off within it. One that is a single
# swell does not, and predicts best if γ goes on rising. Each pair holds the value for those two.
_SWELL = (0.35, 0.08)  # γ between neighbours among `_SPARSE` sites, over the variance.
_TAIL = (4.0, 0.5)  # Beyond the knee, weights fall as length^(-2 × this).
_LONGEST = (1.0, 3.0)  # Diameters.
_SPARSE = 100

_WIDEST_SPAN = 1e7  # Of the longest scale over the shortest.
_SURVEYED = 20_000

SCALES = 12  # Or 16, if they would be too far apart.
PIECES = {1: 16, 2: 5, 3: 3}
_PLAIN = 3  # The first parameters, which alone give an exponential's shape.


class ScaleMixture(Candidate):
    """A nugget, Gaussian scales under one `metric`, and perhaps a moving average."""

    nugget: Any
    weights: Any
    nodes: Any
    metric: Any
    heights: Any = None
    extent: Any = None

    def variogram(self) -> Model:
        scales: Model = _unchecked(Spectral, weights=self.weights, nodes=self.nodes, dim=math.inf)
        if self.metric is not None:
            scales = FreeMetric(scales, self.metric)
        waves = () if self.heights is None else (self._moving_average(self.heights),)
        return _unchecked(Sum, models=(_unchecked(Nugget, sill=self.nugget), scales, *waves))

    def parameters(self) -> np.ndarray:
        """The nugget, the weights, the quadratic form of a lag's squared length, the heights."""
        form = () if self.metric is None else _upper(self.metric.T @ self.metric)
        heights = () if self.heights is None else self.heights.ravel()
        return np.concatenate([[self.nugget], self.weights, form, heights])

    def slopes(self, first: Components, second: Components) -> Array:
        lag, rates = tuple(a[:, None] - b for a, b in zip(first, second)), self.nodes**2
        products = [
            lag[i] * lag[j] * (1 + (i < j)) for i, j in np.transpose(np.triu_indices(len(lag)))
        ]
        mapped: Any = lag
        if self.metric is not None:
            mapped = tuple(sum(a * h for a, h in zip(row, lag)) for row in self.metric)
        square = squared_length(mapped)
        decays = jnp.exp(-rates[:, None, None] * square)
        parts = [(square == 0)[None].astype(decays.dtype), decays]
        if self.metric is not None:
            steepness = matmul(-self.weights * rates, decays.reshape(len(rates), -1))
            parts += [(steepness.reshape(square.shape) * product)[None] for product in products]
        if self.heights is not None:

            def covariance(heights: Array) -> Array:
                waves = self._moving_average(heights)
                return waves.sill - waves._gamma(lag)

            in_heights = jax.jacfwd(covariance)(self.heights).reshape(*square.shape, -1)
            parts.append(jnp.moveaxis(in_heights, -1, 0))
        return jnp.concatenate(parts)

    def in_units(self, variance: float, length: float) -> ScaleMixture:
        """The same model, for values of that `variance` and sites of that diameter."""
        scaled = self._replace(
            nugget=self.nugget * variance,
            weights=self.weights * variance,
            nodes=self.nodes / length,
        )
        if self.heights is None:
            return scaled
        heights = self.heights * math.sqrt(variance / length**self.heights.ndim)
        return scaled._replace(heights=heights, extent=self.extent * length)

    def _moving_average(self, heights: Any) -> MovingAverage:
        return _unchecked(MovingAverage, heights=heights, extent=self.extent, ties=None)


class Family(Record):
    """The mixtures that suit one survey, by unconstrained and unitless parameters x.

    In order, x holds the level, the nugget's share and the knee; the smoothness and each scale's
    deviation; the anisotropy; and any heights. The first two are set at the spacing of the data,
    where they are well determined whatever the sill and range. That keeps a search short.

    Attributes:
        lengths: Of the Gaussian scales, evenly spaced in the logarithm.
        spacing: The typical distance to a neighbour.
        box: The side of the moving average's boxes.
        gamma: The semivariance between neighbours.
        caution: 1 for Gaussian data, and more for heavy tails, where a few outliers would
            otherwise pass for strong evidence. It multiplies the log prior.
        swell: From 0 for a survey of many patches, to 1 for one that is a single swell.
        lags: Between random pairs of sites, `(pairs, d)`.
        noise: The mean measurement-error variance.
    """

    lengths: np.ndarray
    spacing: float
    box: float
    gamma: float
    caution: float
    swell: float
    lags: np.ndarray
    noise: float
    isotropic: bool

    @classmethod
    def of(cls, sample: Sample, isotropic: bool) -> Family:
        """The family for a sorted sample, from what the neighbours of each site show."""
        # Rounding makes ties on a lattice break the same way in any units.
        points = sample.points.round(9)
        distinct = np.r_[True, np.diff(points, axis=0).any(axis=1)]
        points, values = points[distinct], sample.values[distinct]
        asked = slice(None, None, -(-len(points) // _SURVEYED))
        distances, differences = _to_neighbours(points, values, asked)
        gamma = max(np.mean(differences**2) / 2, 1e-12)

        # An estimated variance varies (kurtosis - 1) / 2 times as much as the likelihood supposes.
        squares = differences.mean(axis=1) ** 2 + 1e-12 * gamma
        caution = math.sqrt(max((np.mean(squares**2) / np.mean(squares) ** 2 - 1) / 2, 1))

        spacing, box = np.median(distances), np.median(distances[:, -1])
        shortest = max(np.quantile(distances[:, 0], 0.1) / 2, spacing / 100)
        few = outward(points)[:: -(-len(points) // _SPARSE)]
        sparse = np.mean(_to_neighbours(points[few], values[few], slice(None))[1] ** 2) / 2
        swell = float(np.interp(-np.log(sparse + 1e-300), -np.log(_SWELL), (0, 1)))
        longest = min(_between(_LONGEST, swell), _WIDEST_SPAN * shortest)
        # Scales more than about 2.5 times apart would leave ripples in the variogram.
        lengths = np.geomspace(
            shortest, longest, SCALES if longest / shortest < 2.5 ** (SCALES - 1) else 16
        )
        lags = np.subtract(*random_pairs(sample.points))[:_PAIRS]
        survey = spacing, box, gamma, caution, swell, lags, sample.noise.mean()
        return cls(lengths, *survey, isotropic or points.shape[1] == 1)

    @property
    def dim(self) -> int:
        return self.lags.shape[1]

    @property
    def size(self) -> int:
        """The number of parameters, without the heights."""
        anisotropy = 0 if self.isotropic else len(_stretches(self.dim)) + (self.dim == 3)
        return _PLAIN + 1 + len(self.lengths) + anisotropy

    @property
    def extent(self) -> np.ndarray:
        """The side lengths of the moving average."""
        return np.full(self.dim, self.box * PIECES[self.dim])

    @property
    def height_unit(self) -> float:
        return _HEIGHT_SPREAD * math.sqrt(self.gamma / self.extent.prod())

    def completed(self, x: np.ndarray) -> np.ndarray:
        """Fill out x, which has at least the plain parameters. The rest are an exponential's."""
        if len(x) > _PLAIN:
            return x
        exponential = math.log(0.5 / _SMOOTHNESS) / _SMOOTHNESS_SPREAD
        return np.concatenate([x, [exponential], np.zeros(self.size - _PLAIN - 1)])

    def mixture(self, x: np.ndarray) -> ScaleMixture:
        """Weights rise as length^2ν up to a knee, as a Matérn's do, and fall beyond it."""
        (level, nugget, knee, smoothness), deviations, anisotropy, heights = self._split(x)
        smoothness = _SMOOTHNESS * math.exp(_SMOOTHNESS_SPREAD * smoothness)
        beyond = 2 * (np.log(self.lengths / _KNEE) - _KNEE_SPREAD * knee)
        logs = smoothness * beyond - (smoothness + _between(_TAIL, self.swell)) * np.logaddexp(
            0, beyond
        )
        logs += _WEIGHT_SPREAD * deviations
        shares = np.exp(logs - logs.max())
        seen = shares @ -np.expm1(-((self.spacing / self.lengths) ** 2))
        level = self.gamma * math.exp(level)
        weights = level * special.expit(-nugget) * shares / seen
        nugget = level * special.expit(nugget) + _NUGGET_FLOOR * weights.sum()
        found = ScaleMixture(nugget, weights, 1 / self.lengths, self._metric(anisotropy))
        if not heights.size:
            return found
        heights = self.height_unit * heights.reshape((PIECES[self.dim],) * self.dim)
        return found._replace(heights=heights, extent=self.extent)

    def prior(self, x: np.ndarray, mixture: ScaleMixture, reward: float) -> np.ndarray:
        """Residuals whose squares sum to twice the negative log prior, less `reward` × level."""
        (level, nugget, *shape), deviations, anisotropy, heights = self._split(x)
        stretch, layering = np.split(anisotropy, [len(_stretches(self.dim))])
        size = stretch @ stretch / _STRETCH_FREEDOM + 1e-300
        level = level / _LEVEL_SPREAD - reward * _LEVEL_SPREAD / self.caution
        scalars = [level, _beta_residual(nugget), *shape]
        parts = scalars, deviations, stretch * math.sqrt(math.log1p(size) / size), layering, heights
        return np.append(math.sqrt(self.caution) * np.concatenate(parts), self._excess(mixture))

    def _excess(self, mixture: ScaleMixture) -> float:
        """The log of γ at long lags over the variance, if positive, in its prior's spreads.

        That γ is the sill for a survey of many patches, and for a swell its mean over the pairs.
        """
        lags = self.lags if mixture.metric is None else self.lags @ mixture.metric.T
        decays = np.exp(np.maximum(np.outer(mixture.nodes**2, -(lags**2).sum(axis=1)), -60))
        sill = mixture.variogram().sill + self.noise
        gamma = _between(
            (sill, max(sill - mixture.weights @ decays.mean(axis=1), 1e-300)), self.swell
        )
        return math.log(max(gamma, 1)) / np.interp(self.caution, _CAUTIONS, _EXCESS_SPREADS)

    def _split(self, x: np.ndarray) -> tuple[np.ndarray, ...]:
        x, scales = self.completed(x), _PLAIN + 1 + len(self.lengths)
        return x[: _PLAIN + 1], x[_PLAIN + 1 : scales], x[scales : self.size], x[self.size :]

    def _metric(self, anisotropy: np.ndarray) -> np.ndarray | None:
        if self.isotropic:
            return None
        stretches = _stretches(self.dim)
        logs, axes = np.linalg.eigh(stretches.T @ anisotropy[: len(stretches)])
        metric = axes * np.exp(_STRETCH_SPREAD * logs) @ axes.T
        if self.dim == 3:
            metric *= np.exp(_LAYERING_SPREAD * anisotropy[-1] * np.array([-1, -1, 2]) / 3)
        return metric


def _to_neighbours(points: np.ndarray, values: np.ndarray, asked: slice) -> tuple[np.ndarray, ...]:
    """The distances from the `asked` sites to their 2d nearest, and the differences in value."""
    count = min(2 * points.shape[1], len(points) - 1)
    distances, near = KDTree(points, balanced_tree=False).query(points[asked], range(2, count + 2))
    return distances, values[asked, None] - values[near]


def _between(ends: tuple[float, float], share: float) -> float:
    return ends[0] * (ends[1] / ends[0]) ** share


def _beta_residual(logit: float) -> float:
    """The signed root of twice the fall in the nugget's log prior from its peak."""
    low, high = _NUGGET_SHAPE
    offset, peak = logit - math.log(low / high), low / (low + high)
    fall = (low + high) * math.log1p(peak * math.expm1(offset)) - low * offset
    return math.copysign(math.sqrt(2 * max(fall, 0)), offset)


@cache
def _stretches(dim: int) -> np.ndarray:
    """A basis of the symmetric matrices with no trace, each of squared norm 2."""
    unit = np.eye(dim)
    shears = [np.outer(unit[i], unit[j]) for i, j in np.transpose(np.triu_indices(dim, 1))]
    axial = [np.diag(np.r_[[1] * k, -k, [0] * (dim - k - 1)]) for k in range(1, dim)]
    basis = np.reshape([matrix + matrix.T for matrix in (*shears, *axial)], (-1, dim, dim))
    return basis * math.sqrt(2) / np.linalg.norm(basis, axis=(1, 2), keepdims=True)


def _upper(matrix: np.ndarray) -> np.ndarray:
    return matrix[np.triu_indices(len(matrix))]


def _unchecked(kind: Any, **fields: Any) -> Any:
    """A model of any numbers. A search may try some that are not finite, and then steps back."""
    return object.__new__(kind)._set(**fields)
