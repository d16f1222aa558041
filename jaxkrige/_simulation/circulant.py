"""Stationary fields on an even lattice, by circulant embedding.

A covariance that dies out within some reach, wrapped around a torus longer than the lattice by that
reach, is valid and is exact on the lattice. Gaussian terms too long for that are smooth, so each is
a short sum of waves on a torus of its own. Arrays here run x, y, z.

An embedding is given up, with a warning, if it needs more than 2²⁴ cells and three times the grid,
or could change a covariance by 1e-7 of the largest semivariance.
"""

import math
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # Its submodules load on first use, which spares every map that draws nothing.
from jax import Array

from jaxkrige._models import Components, Model, Piecewise, evaluate, plain_terms
from jaxkrige._numerics import quick_jit
from jaxkrige._records import Record
from jaxkrige._simulation.scales import ladder

NEGLIGIBLE = 1e-11  # A covariance, over the largest semivariance on the lattice.
TOLERANCE = 1e-7  # The most that negative eigenvalues may change a covariance, on the same scale.
_MOST_CELLS = 2**24  # Of a torus, unless the lattice itself is nearly as large.
_BATCH_ENTRIES = 2**22
_SPLINE_DEGREE = 7


class NoEmbedding(Exception):
    """No circulant embedding serves, for the reason in the message."""


class Waves(Record):
    """A field with covariance `weight` exp(-hᵀ `form` h), cut off below exp(-`depth`²)."""

    weight: float
    form: np.ndarray
    depth: float

    @property
    def reach(self) -> np.ndarray:
        return self.depth * np.sqrt(np.diag(np.linalg.inv(self.form)))

    @property
    def highest(self) -> np.ndarray:
        """Frequency along each axis."""
        return 2 * self.depth * np.sqrt(np.diag(self.form))

    def harmonics(self, sides: np.ndarray) -> np.ndarray:
        return np.ceil(self.highest * (sides + self.reach) / (2 * np.pi))

    def draw(self, random: np.random.Generator, count: int, axes: list[np.ndarray]) -> np.ndarray:
        sides = np.array([axis[-1] for axis in axes])
        periods, harmonics = sides + self.reach, self.harmonics(sides)
        waves = [np.arange(-h, h + 1) * 2 * np.pi / period for h, period in zip(harmonics, periods)]
        k = np.stack(np.meshgrid(*waves, indexing="ij"), axis=-1)
        density = np.exp(-((k @ np.linalg.inv(self.form)) * k).sum(axis=-1) / 4)
        # The spectrum is symmetric, so cos + sin needs only one real coefficient a wave.
        field = random.standard_normal((count, *density.shape))
        field *= np.sqrt(self.weight * density / density.sum())
        for along, axis in zip(waves, axes):
            field = np.tensordot(field, np.exp(1j * np.outer(along, axis)), (1, 0))
        return field.real + field.imag


class Embedding:
    """A circulant embedding of a model with no nugget, on `counts` cells that are signed `steps`
    apart.

    Attributes:
        scale: The largest semivariance on the lattice, roughly.
        error: A bound on what dropping negative eigenvalues changed in any covariance.
    """

    def __init__(self, model: Model, counts: np.ndarray, steps: np.ndarray) -> None:
        self.counts, self.steps = counts, np.abs(steps)
        self.descending = tuple(axis for axis, step in enumerate(steps, start=1) if step < 0)
        self.sides = (counts - 1) * self.steps
        corners = np.array(list(product((-1, 0, 0.37, 1), repeat=len(counts)))) * self.sides
        self.scale = float(evaluate(model, corners).max())
        self.long: list[Waves] = []
        variance, reach = self._split(model)
        torus = self._padded(reach)
        sizes = [torus.prod(), *((2 * w.harmonics(self.sides) + 1).prod() for w in self.long)]
        if max(sizes) > max(_MOST_CELLS, 3 * counts.prod()):
            raise NoEmbedding("the covariance reaches too far beyond the grid")
        self.batch = max(1, int(_BATCH_ENTRIES // max(sizes)))
        self.torus = tuple(scipy.fft.next_fast_len(int(size), real=True) for size in torus)
        spectrum = scipy.fft.rfftn(self._wrapped(model, variance, reach), workers=-1).real
        self.error = -2 * float(np.minimum(spectrum, 0).sum()) / math.prod(self.torus)
        if not self.error <= TOLERANCE * self.scale:
            raise NoEmbedding("its spectrum has negative values, so the model may not be valid")
        self.root = np.sqrt(np.maximum(spectrum, 0))

    def draw(self, random: np.random.Generator, count: int) -> np.ndarray:
        """Draw fields `(count, *counts)`."""
        fields = np.empty((count, *self.counts))
        for start in range(0, count, self.batch):
            part = fields[start : start + self.batch]
            part[:] = self._short(random, len(part)) + self._smooth(random, len(part))
        return np.flip(fields, self.descending)

    def _split(self, model: Model) -> tuple[float, np.ndarray]:
        """Fill in `long`, and return the variance and the reach of what is left."""
        floor, variance, reach = NEGLIGIBLE * self.scale, 0.0, np.zeros(len(self.counts))
        for term, matrix in plain_terms(model, np.eye(len(self.counts))):
            stretch = np.linalg.norm(matrix, 2)
            rungs = ladder(term, self.steps.min(), stretch * float(np.linalg.norm(self.sides)))
            if rungs is None:
                variance += term.sill
                reach = np.maximum(reach, _support(term, matrix, floor))
                continue
            short = rungs.weights > floor
            for rung in np.flatnonzero(short):
                weight, form = rungs.weights[rung], rungs.rates[rung] * matrix.T @ matrix
                waves = Waves(weight, form, math.sqrt(1 + math.log(weight / floor)))
                cells = self._padded(waves.reach).prod()
                if cells > max(2 * self.counts.prod(), (2 * waves.harmonics(self.sides)).prod()):
                    self.long.append(waves)
                    short[rung] = False
                else:
                    reach = np.maximum(reach, waves.reach)
            variance += rungs.total - rungs.weights[~short].sum()
        return variance, reach

    def _padded(self, reach: np.ndarray) -> np.ndarray:
        return np.where(self.counts > 1, self.counts + np.ceil(reach / self.steps), 1)

    def _wrapped(self, model: Model, variance: float, reach: np.ndarray) -> np.ndarray:
        """The short covariance on the torus, summed over the orthants of signed lags."""
        spans = (self._padded(reach) - self.counts + 1).astype(int)
        dim, wrapped = len(spans), np.zeros(self.torus)
        weights = np.array([waves.weight for waves in self.long])
        forms = np.reshape([waves.form for waves in self.long], (-1, dim, dim))
        for firsts in product(*((0, -s) if n > 1 else (0,) for s, n in zip(spans, self.counts))):
            cells = [first + np.arange(span) for first, span in zip(firsts, spans)]
            lags = np.ix_(*(index * step for index, step in zip(cells, self.steps)))
            gamma = np.asarray(_short_gamma(model, weights, forms, lags))
            wrapped[np.ix_(*cells)] += variance - gamma
        return wrapped

    def _short(self, random: np.random.Generator, count: int) -> np.ndarray:
        axes = tuple(range(1, 1 + len(self.torus)))
        spectrum = scipy.fft.rfftn(
            random.standard_normal((count, *self.torus)), axes=axes, workers=-1
        )
        spectrum *= self.root
        field = scipy.fft.irfftn(spectrum, self.torus, axes, workers=-1, overwrite_x=True)
        return field[(slice(None), *map(slice, self.counts))]

    def _smooth(self, random: np.random.Generator, count: int) -> np.ndarray | float:
        """The long terms, summed on a coarser lattice that has eight cells to the shortest wave."""
        if not self.long:
            return 0.0
        highest = np.max([waves.highest for waves in self.long], axis=0)
        nodes = np.minimum(self.counts, 2 * _SPLINE_DEGREE + highest * self.sides * 4 / np.pi)
        coarse = [np.linspace(0, side, int(n)) for side, n in zip(self.sides, nodes)]
        field = self.long[0].draw(random, count, coarse)
        for waves in self.long[1:]:
            field += waves.draw(random, count, coarse)
        for axis, (known, n) in enumerate(zip(coarse, self.counts), start=1):
            if len(known) < n:
                spline = scipy.interpolate.make_interp_spline(
                    known, field, _SPLINE_DEGREE, axis=axis
                )
                field = spline(np.linspace(0, known[-1], n))
        return field


def _support(model: Model, matrix: np.ndarray, floor: float) -> np.ndarray:
    """How far along each axis the covariance, at lags times `matrix`, exceeds `floor`."""
    inverse = np.linalg.inv(matrix)
    if isinstance(model, Piecewise):
        return np.abs(inverse) @ model._extent
    distances = np.geomspace(1e-15, 1e15, 4096)
    gamma = evaluate(model, distances[:, None] * np.eye(len(matrix))[0])
    alive = np.flatnonzero(~(np.abs(model.sill - gamma) <= max(floor, 1e-15 * model.sill)))
    return 1.02 * distances[alive.max(initial=0)] * np.linalg.norm(inverse, axis=1)


@quick_jit
def _short_gamma(model: Model, weights: Array, forms: Array, lag: Components) -> Array:
    def subtract(gamma: Array, term: tuple[Array, Array]) -> tuple[Array, None]:
        pairs = product(enumerate(lag), repeat=2)
        square = sum(term[1][i, j] * a * b for (i, a), (j, b) in pairs)
        return gamma + term[0] * jnp.expm1(-square), None

    return jax.lax.scan(subtract, model._gamma(lag), (weights, forms))[0]
