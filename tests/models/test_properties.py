"""Hypothesis hunts for an invalid model, and must find each fault that is planted for it."""

import math
from functools import reduce
from operator import add
from random import Random

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import Phase, find, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import jaxkrige as jk
from jaxkrige._models import MovingAverage, Spectral

MOST_SITES = 64
HUNTED = 200  # Cases, both for the real models and for the planted faults.
sills = st.floats(0, 10)
lengths = st.floats(0.2, 8)
ratios = st.floats(0.05, 1)
angles = st.floats(-180, 180)


def numbers(shape, elements):
    return arrays(float, shape, elements=elements, fill=st.nothing())


def moving_averages(dim, kind=MovingAverage):
    shapes = st.tuples(*[st.sampled_from([2, 3, 4, 1] if dim < 3 else [2, 1])] * dim)
    heights = numbers(shapes, st.sampled_from([1, 0, -1, 3]) | st.floats(-3, 3))
    return st.builds(kind, heights, numbers(dim, lengths))


@st.composite
def spectral_sums(draw, dim, kind=Spectral):
    count, basis = draw(st.integers(1, 3)), draw(st.sampled_from([dim, dim + 1, math.inf]))
    return kind(draw(numbers(count, sills)), draw(numbers(count, lengths)), basis)


def families(dim):
    ranged = [jk.Exponential, jk.Gaussian, jk.Spherical, jk.RationalQuadratic, jk.HoleEffect]
    return st.one_of(
        st.builds(jk.Nugget, sills),
        *(st.builds(kind, sills, lengths) for kind in ranged + [jk.BoundedLinear] * (dim == 1)),
        st.builds(jk.Matern, sills, lengths, st.floats(0.1, 20)),
        st.builds(jk.Power, sills, st.floats(0.01, 1.99)),
    )


def anisotropic(inner, dim):
    tilt = (angles, angles, ratios) if dim == 3 else ()
    return inner if dim == 1 else st.builds(jk.Anisotropic, inner, angles, ratios, *tilt)


def terms(dim):
    plain = families(dim) | moving_averages(dim) | spectral_sums(dim)
    return plain | anisotropic(plain, dim)


def sums(dim):
    return st.lists(terms(dim), min_size=1, max_size=3).map(lambda parts: reduce(add, parts))


@st.composite
def lattices(draw, dim, boxes):
    """A lattice resonates with a model's waves and its `boxes`, which scattered sites can miss."""
    most = round(MOST_SITES ** (1 / dim))
    counts = draw(st.just([most] * dim) | st.tuples(*[st.integers(2, most)] * dim))
    steps = st.sampled_from(boxes) if boxes else st.nothing()
    return np.indices(counts).reshape(dim, -1).T * draw(steps | numbers(dim, st.floats(0.1, 2)))


@st.composite
def with_sites(draw, models, dim):
    model = draw(models)
    pieced = [part for part in model._walk() if isinstance(part, MovingAverage)]
    boxes = [np.asarray(part.extent) / part.heights.shape / n for part in pieced for n in (1, 2)]
    scattered = numbers(st.tuples(st.integers(2, 12), st.just(dim)), st.floats(-4, 4))
    return model, draw(st.one_of(lattices(dim, boxes), lattices(dim, boxes), scattered))


def evaluate(model, lags):
    """Step by step, since most models that are drawn would each need a program of their own."""
    with jax.enable_x64(), jax.disable_jit():
        return np.asarray(model(lags))


def worst_contrast(model, points):
    """The most negative variance of a contrast of the sites, or any other flaw, over γ's scale."""
    padded = np.resize(points, (MOST_SITES, points.shape[1]))
    matrix = evaluate(model, padded[:, None] - padded)[: len(points), : len(points)]
    centring = np.eye(len(points)) - 1 / len(points)
    flaws = (
        np.linalg.eigvalsh(centring @ matrix @ centring),
        matrix - matrix.T,
        abs(np.diag(matrix)),
    )
    # γ is worked out as the sill less a covariance, so its rounding is relative to the sill.
    scale = max(
        matrix.max(), *(float(part.sill) for part in model._terms() if part._bounded), 1e-100
    )
    return max(flaw.max() for flaw in flaws) / scale


def is_invalid(case):
    return not worst_contrast(*case) <= 1e-9


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize(
    ("models", "count"),
    [(moving_averages, HUNTED), (spectral_sums, HUNTED), (terms, 60), (sums, 25)],
)
def test_no_model_gives_a_contrast_a_negative_variance(models, count, dim):
    @settings(max_examples=count)
    @given(with_sites(models(dim), dim))
    def check(case):
        assert not is_invalid(case)

    check()


@settings(max_examples=40)
@given(data=st.data(), dim=st.sampled_from([2, 3]))
def test_any_free_vector_gives_a_valid_model(data, dim, x64):
    free, build = jk.unconstrained(data.draw(terms(dim)))
    model = build(data.draw(numbers(len(free), st.floats(-3, 3) | st.floats(-1e3, 1e3))))
    for part in model._walk():
        type(part)(**vars(part))  # Its own checks, which rebuilding a tree skips.
    assert not is_invalid(data.draw(with_sites(st.just(model), dim)))


@settings(max_examples=40)
@given(moving_averages(2), numbers(2, st.integers(-12, 12)))
def test_a_moving_average_is_half_the_integral_of_its_squared_change(model, thirds):
    """The integral is a finite sum, since every lag is a whole number of thirds of a box."""
    fine = np.pad(np.kron(model.heights, np.ones((3, 3))), 12)
    cell = model.extent / np.array(model.heights.shape) / 3
    change = fine - np.roll(fine, thirds.astype(int), (0, 1))
    expected = cell.prod() * (change**2).sum() / 2
    assert evaluate(model, thirds[None] * cell)[0] == pytest.approx(expected, abs=1e-9)


class AbsoluteLags(MovingAverage):
    """Barry and Ver Hoef's equation 4.1 as printed."""

    def _gamma(self, lag):
        return super()._gamma(tuple(map(abs, lag)))


class Convolved(MovingAverage):
    """The heights are convolved where they should be correlated."""

    def _knots(self):
        overlap = jnp.pad(jax.scipy.signal.convolve(self.heights, self.heights), 1)
        table = overlap[self._pieces] - overlap
        return (table + jnp.flip(table)) / 2


class LowerBasis(Spectral):
    """The basis of a line is used in the plane."""

    def _at_distance(self, distance):
        return Spectral._at_distance(self._replace(dim=1), distance)


class FlatBoundedLinear(jk.BoundedLinear):
    max_dim = 3


class StretchedAxes(jk.Gaussian):
    """The distance is a sum along the axes."""

    def _gamma(self, lag):
        return super()._gamma((sum(map(abs, lag)),))


PLANTED = {
    "absolute lags": (lambda dim: moving_averages(dim, AbsoluteLags), 2),
    "convolution": (lambda dim: moving_averages(dim, Convolved), 1),
    "lower basis": (lambda dim: spectral_sums(dim, LowerBasis), 2),
    "bounded linear": (lambda dim: st.builds(FlatBoundedLinear, sills, lengths), 3),
    "city blocks": (lambda dim: st.builds(StretchedAxes, sills, lengths), 2),
}


@pytest.mark.parametrize("fault", PLANTED)
def test_the_same_hunt_catches_a_planted_fault_from_every_seed(fault):
    models, dim = PLANTED[fault]
    hunt = settings(max_examples=HUNTED, derandomize=False, phases=[Phase.generate])
    for seed in range(20):
        cases = with_sites(models(dim), dim)
        assert is_invalid(find(cases, is_invalid, settings=hunt, random=Random(seed)))


def test_the_papers_error_shrinks_to_a_few_asymmetric_heights():
    cases = with_sites(moving_averages(2, AbsoluteLags), 2)
    model, points = find(cases, is_invalid, settings=settings(max_examples=HUNTED))
    assert np.count_nonzero(model.heights) <= 3 and min(model.heights.shape) > 1
    assert not is_invalid((MovingAverage(model.heights, model.extent), points))
