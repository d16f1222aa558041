"""What every model must do. A new model joins by being listed in MODELS."""

import math

import jax
import numpy as np
import pytest
from reference import dense_kriging, field, gamma

import jaxkrige as jk
from jaxkrige._models.describe import evaluate
from jaxkrige._models.moving_average import KnotTable


def ranged(family, *more):
    return lambda r, dim: family(
        r.uniform(0.1, 5), r.uniform(0.1, 2), *(r.uniform(*m) for m in more)
    )


def spectral(basis):
    return lambda r, dim: jk.Spectral(r.random(3), r.uniform(1, 20, 3), basis)


def moving_average(r, dim):
    return jk.MovingAverage(r.normal(size=(4, 3, 2)[:dim]), r.uniform(0.3, 2, dim))


def knot_table(r, dim):
    extent = r.uniform(0.3, 2, dim)
    draws = [jk.MovingAverage(r.normal(size=(3,) * dim), extent) for _ in range(2)]
    knots = np.stack(np.meshgrid(*np.outer(extent, np.arange(-3, 4) / 3), indexing="ij"), axis=-1)
    return KnotTable(sum(evaluate(draw, knots) for draw in draws) / 2, extent)


def anisotropic(inner):
    def make(r, dim):
        more = (r.uniform(-80, 80), r.uniform(-80, 80), r.uniform(0.1, 1)) if dim == 3 else ()
        return jk.Anisotropic(inner(r, dim), r.uniform(0, 360), r.uniform(0.1, 1), *more)

    return make


def nested(r, dim):
    return jk.Nugget(r.random()) + ranged(jk.Spherical)(r, dim) + moving_average(r, dim)


ANY = (1, 2, 3)
MODELS = {
    "nugget": (lambda r, dim: jk.Nugget(r.uniform(0.1, 5)), ANY),
    "exponential": (ranged(jk.Exponential), ANY),
    "gaussian": (ranged(jk.Gaussian), ANY),
    "spherical": (ranged(jk.Spherical), ANY),
    "matern": (ranged(jk.Matern, (0.2, 6)), ANY),
    "rational-quadratic": (ranged(jk.RationalQuadratic), ANY),
    "hole-effect": (ranged(jk.HoleEffect), ANY),
    "bounded-linear": (ranged(jk.BoundedLinear), (1,)),
    "power": (lambda r, dim: jk.Power(r.uniform(0.1, 5), r.uniform(0.1, 1.9)), ANY),
    "spectral-1": (spectral(1), (1,)),
    "spectral-2": (spectral(2), (1, 2)),
    "spectral-5": (spectral(5), ANY),
    "spectral-infinite": (spectral(math.inf), ANY),
    "moving-average": (moving_average, ANY),
    "knot-table": (knot_table, ANY),
    "anisotropic": (anisotropic(ranged(jk.Spherical)), (2, 3)),
    "rotated-moving-average": (anisotropic(moving_average), (2, 3)),
    "sum": (nested, ANY),
}
CASES = [(name, dim) for name, (_, dims) in MODELS.items() for dim in dims]


def build(name, dim, seed=0):
    return MODELS[name][0](np.random.default_rng(seed), dim)


def usual_dim(name):
    return 2 if 2 in MODELS[name][1] else 1


@pytest.mark.parametrize(("name", "dim"), CASES)
def test_is_a_valid_even_variogram_that_starts_at_zero(name, dim):
    """One case each. `test_properties.py` hunts through many."""
    model, random = build(name, dim), np.random.default_rng(0)
    # A lattice shows up invalid anisotropy that scattered sites can miss.
    lattice = np.indices((round(36 ** (1 / dim)),) * dim).reshape(dim, -1).T * random.uniform(
        0.05, 0.5
    )
    points = np.vstack([lattice, 2 * random.random((25, dim))])
    matrix = gamma(model, points, points)
    centring = np.eye(len(points)) - 1 / len(points)
    assert np.linalg.eigvalsh(centring @ matrix @ centring).max() <= 1e-9 * matrix.max()
    assert (np.diag(matrix) == 0).all()
    np.testing.assert_allclose(matrix, matrix.T, atol=1e-12 * matrix.max())


@pytest.mark.parametrize("name", MODELS)
def test_levels_off_at_its_sill_and_scales_with_length(name):
    dim = usual_dim(name)
    model, lags = build(name, dim), np.random.default_rng(1).normal(size=(4096, dim))
    if math.isfinite(model.sill):
        assert evaluate(model, 1e6 * lags).mean() == pytest.approx(model.sill, rel=0.05)
    stretched = evaluate(model._stretched(7.0), 7 * lags)
    np.testing.assert_allclose(stretched, evaluate(model, lags), atol=1e-9)


@pytest.mark.parametrize("name", MODELS)
def test_refuses_dimensions_where_it_is_invalid(name):
    dims = MODELS[name][1]
    model = build(name, dims[-1])
    for dim in set(ANY) - set(dims):
        with pytest.raises(ValueError, match=r"dimension|-D"):
            model(np.ones((2, dim)))
    with pytest.raises(ValueError, match=r"h\[:, None\]"):
        model(np.ones(10))


@pytest.mark.parametrize("name", MODELS)
def test_gradient_matches_differences_and_is_finite_at_zero_lag(name, x64):
    dim = usual_dim(name)
    model, random = build(name, dim), np.random.default_rng(2)
    lags = np.vstack([np.zeros(dim), random.normal(0, 0.3, (20, dim))])
    total = jax.jit(jax.value_and_grad(lambda model, lags: model(lags).sum(), (0, 1)))
    start, (by_model, by_lag) = (model, lags), total(model, lags)[1]
    assert np.isfinite(by_lag).all()
    step = jax.tree.map(lambda leaf: random.normal(size=np.shape(leaf)) * (leaf != 0), start)
    ends = [jax.tree.map(lambda a, b, h=h: a + h * b, start, step) for h in (1e-6, -1e-6)]
    slope = sum(map(np.vdot, jax.tree.leaves((by_model, by_lag)), jax.tree.leaves(step)))
    expected = (total(*ends[0])[0] - total(*ends[1])[0]) / 2e-6
    assert slope == pytest.approx(float(expected), rel=1e-5)
    assert jax.eval_shape(model, lags.astype(np.float32)).dtype == np.float32


@pytest.mark.parametrize("name", MODELS)
def test_kriges_on_tiles_like_the_textbook(name, always_tile):
    dim = usual_dim(name)
    model, (points, values) = jk.Nugget(0.05) + build(name, dim), field(3, 60, dim)
    grid = jk.Grid(*(np.linspace(-0.1, 1.1, count) for count in ([900], [45, 40])[dim - 1]))
    result = jk.krige(points, values, grid, model)
    mean, variance = dense_kriging(model, points, values, grid.points())
    scale = min(model.sill, gamma(model, points, points).max())
    assert result.path == "tiled"
    np.testing.assert_allclose(result.mean.ravel(), mean, atol=1e-6 * scale**0.5, rtol=0)
    np.testing.assert_allclose(result.variance.ravel(), variance, atol=1e-6 * scale, rtol=0)
