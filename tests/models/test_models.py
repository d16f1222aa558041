import dataclasses
import math

import jax
import numpy as np
import pytest
from scipy import special

import jaxkrige as jk
from jaxkrige._models.anisotropic import FreeMetric
from jaxkrige._models.describe import describe, evaluate

H = np.array([1e-3, 0.5, 2.0, 3.9, 4.0, 9.0])
U = H / 4
X = U * math.sqrt(12 * 2.2 + 3)
TABLE_4 = np.array(
    [
        [2.819, 3.234, 3.396, 3.234, 2.819],
        [3.198, 3.626, 3.802, 3.626, 3.198],
        [3.198, 3.626, 3.802, 3.626, 3.198],
        [2.819, 3.234, 3.398, 3.234, 2.819],
    ]
).T


@pytest.mark.parametrize(
    ("model", "shape"),
    [
        (jk.Nugget(3), np.ones(6)),
        (jk.Exponential(3, 4), 1 - np.exp(-3 * U)),
        (jk.Gaussian(3, 4), 1 - np.exp(-3 * U**2)),
        (jk.Spherical(3, 4), np.where(U < 1, 1.5 * U - 0.5 * U**3, 1)),
        (jk.Matern(3, 4, 2.2), 1 - 2**-1.2 / special.gamma(2.2) * X**2.2 * special.kv(2.2, X)),
        (jk.Matern(3, 4, 0.5), 1 - np.exp(-3 * U)),
        (jk.RationalQuadratic(3, 4), 1 - 1 / (1 + 19 * U**2)),
        (jk.HoleEffect(3, 4), 1 - np.sinc(U)),
        (jk.BoundedLinear(3, 4), np.minimum(U, 1)),
        (jk.Power(3, 1.3), H**1.3),
        (jk.Spectral([1, 2], [0.5, 3], 2), 1 - (special.j0(H / 2) + 2 * special.j0(3 * H)) / 3),
        (jk.Spectral(np.full(30, 0.1), np.full(30, 0.5)), 1 - np.exp(-(H**2) / 4)),
    ],
    ids=lambda value: type(value).__name__,
)
def test_formulas(model, shape):
    np.testing.assert_allclose(evaluate(model, H[:, None]), 3 * shape, atol=1e-10)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jk.Exponential(-1, 2), "sill must be zero or more"),
        (lambda: jk.Spherical(1, 0), "range must be positive"),
        (lambda: jk.Gaussian(1, np.nan), "range must be positive"),
        (lambda: jk.Gaussian([1, 2], 3), "one number"),
        (lambda: jk.Nugget("big"), "numeric"),
        (lambda: jk.Matern(1, 1, -2), "smoothness"),
        (lambda: jk.Power(1, 2), "between 0 and 2"),
        (lambda: jk.Spectral([1, -1], [1, 2]), "weights"),
        (lambda: jk.Spectral([1, 1], [1]), "one weight a node"),
        (lambda: jk.Spectral([1], [1], 1.5), "whole number"),
        (lambda: jk.MovingAverage(np.ones((2, 2)), [1, 2, 3]), "extent"),
        (lambda: jk.MovingAverage(np.ones((2, 2, 2, 2)), 1), "axes"),
        (lambda: jk.MovingAverage(np.ones(3), 1, ties=[0, 1]), "ties"),
        (lambda: jk.Anisotropic(jk.Nugget(1), 30, 2), "at most 1"),
        (lambda: jk.Anisotropic("spherical", 30, 0.5), "wraps a model"),
    ],
)
def test_invalid_parameters_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_models_are_frozen_and_keep_float64():
    model = jk.Nugget(0.1) + jk.Exponential(np.float64(1 / 3), 5_000_000.1)
    assert jax.tree.leaves(model) == [0.1, 1 / 3, 5_000_000.1]
    assert model.sill == 0.1 + 1 / 3
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.models = ()


def overlaps(pieces, extent, lag):
    """The volume that box i shares with box j moved by `lag`, for all i and j."""
    volume = np.ones((1, 1))
    for count, side, shift in zip(pieces, extent / np.array(pieces), lag):
        low = np.arange(count) * side
        volume = np.kron(volume, np.maximum(side - np.abs(low[:, None] - low - shift), 0))
    return volume


@pytest.mark.parametrize("pieces", [(5,), (3, 4), (2, 3, 2)])
def test_moving_average_equals_brute_force_integration(pieces):
    random, dim, fine = np.random.default_rng(0), len(pieces), 7
    heights, extent = random.normal(size=pieces), random.uniform(1, 3, dim)
    cell = extent / pieces / fine
    function = np.pad(np.kron(heights, np.ones((fine,) * dim)), 3 * fine * max(pieces) // 2)
    steps = random.integers(
        -1.3 * fine * np.array(pieces), 1.3 * fine * np.array(pieces), (25, dim)
    )
    squares = [((function - np.roll(function, step, range(dim))) ** 2).sum() for step in steps]
    found = evaluate(jk.MovingAverage(heights, extent), steps * cell)
    np.testing.assert_allclose(found, np.array(squares) * cell.prod() / 2, rtol=1e-11)


def test_cloud_gradient_equals_the_explicit_quadratic_form(x64):
    random = np.random.default_rng(1)
    heights, extent = random.normal(size=(3, 4)), np.array([2.0, 1.5])
    lags, squares = random.normal(size=(40, 2)), random.exponential(size=40)
    at_zero, a = overlaps((3, 4), extent, (0, 0)), heights.ravel()
    forms = [2 * at_zero - overlaps((3, 4), extent, h) - overlaps((3, 4), extent, -h) for h in lags]
    explicit = sum(4 * (a @ q @ a - y) * (q @ a) for q, y in zip(forms, squares))

    def total(heights):
        return ((squares - 2 * jk.MovingAverage(heights, extent)(lags)) ** 2).sum()

    np.testing.assert_allclose(jax.jit(jax.grad(total))(heights).ravel(), explicit, rtol=1e-10)


def test_wolfcamp_figures(table):
    wells = table("wolfcamp.csv")
    points, heads = wells[["x", "y"]].to_numpy(), wells["head"].to_numpy()
    published = jk.MovingAverage(TABLE_4, (259, 176))
    first, second = np.triu_indices(len(heads), 1)
    misfit = (heads[first] - heads[second]) ** 2 - 2 * evaluate(
        published, points[first] - points[second]
    )
    assert published.sill == pytest.approx(499_400.1, abs=0.05)
    assert (misfit**2).sum() == pytest.approx(2.85278e15, abs=0.000005e15)
    assert jk.cross_validate(points, heads, published).rmse == pytest.approx(183.11, abs=0.005)
    fit = jk.fit(points, heads, published, method="cloud")
    assert fit.converged
    assert fit.objective == pytest.approx(2.27035e15, abs=0.000005e15)


@pytest.mark.parametrize("dim", [2, 3])
def test_any_metric_turns_into_angles(dim):
    random = np.random.default_rng(dim)
    lags = random.normal(size=(50, dim))
    for _ in range(10):
        free = FreeMetric(jk.Exponential(1, 3), random.normal(size=(dim, dim)))
        lengths = np.linalg.norm(lags @ free.matrix.T, axis=1)
        found = evaluate(free._with_angles(), lags)
        np.testing.assert_allclose(found, 1 - np.exp(-lengths), atol=1e-10)


def test_description_reads_off_range_and_anisotropy():
    shape = describe(jk.Nugget(1) + jk.Anisotropic(jk.Exponential(2, 3e5), 120, 0.25), 2)
    assert (shape.nugget, shape.sill) == (1, 3)
    assert shape.range == pytest.approx(1e5 * math.log(20), rel=1e-4)
    assert shape.anisotropy() == "longest at azimuth 120°, ratio 0.25"
    assert describe(jk.Power(1, 1), 2).range == math.inf


def test_compact_models_report_where_they_meet_the_sill():
    assert describe(jk.Nugget(1) + jk.BoundedLinear(2, 7), 1).range == pytest.approx(7)
    assert describe(jk.Spherical(9, 30) + jk.Spherical(0.1, 80), 3).range == pytest.approx(80)
    shape = describe(jk.Nugget(1) + jk.Anisotropic(jk.Spherical(2, 300), 120, 0.25), 2)
    assert shape.range == pytest.approx(300)
    assert shape.anisotropy() == "longest at azimuth 120°, ratio 0.25"
    mixed = jk.Spherical(1, 30) + jk.Exponential(1, 10)
    reach = describe(mixed, 1).range
    assert evaluate(mixed, np.array([[reach]])) == pytest.approx(1.9, rel=1e-4)
