"""Models that users write."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import assert_gradient_matches_differences, field
from scipy import optimize, stats
from scipy.spatial.distance import cdist

import jaxkrige as jk


class Stable(jk.Isotropic):
    power: float = 1.5

    def curve(self, u):
        return 1 - jnp.exp(-3 * u**self.power)


class Bounded(Stable):
    bounds = {"power": (0, 2)}  # noqa: RUF012


class Circular(jk.Isotropic):
    max_dim, compact = 2, True

    def curve(self, u):
        u = jnp.minimum(u, 1)
        return 2 / jnp.pi * (u * jnp.sqrt(1 - u * u) + jnp.arcsin(u))


POINTS = np.random.default_rng(0).random((120, 2))
GRID = jk.Grid(np.linspace(0, 1, 70), np.linspace(0, 1, 60))


def covariance(sill, length, power, first=POINTS):
    return sill * np.exp(-3 * (cdist(first, POINTS) / length) ** power)


VALUES = np.linalg.cholesky(covariance(1, 0.5, 1.2)) @ np.random.default_rng(1).normal(size=120)


@pytest.mark.parametrize("family", [Stable, Bounded])
def test_every_field_is_fitted_to_scipys_optimum(family):
    def cost(logs):
        return -stats.multivariate_normal(cov=covariance(*np.exp(logs))).logpdf(VALUES)

    best = np.exp(optimize.minimize(cost, np.log([1, 0.5, 1.2]), method="Nelder-Mead").x)
    fit = jk.fit(POINTS, VALUES, family(2, 0.3), method="ml", trend=0.0)
    assert type(fit.model) is family and fit.converged
    np.testing.assert_allclose(jax.tree.leaves(fit.model), best, rtol=2e-3)


def test_it_is_mapped_on_tiles(always_tile):
    result = jk.krige(POINTS, VALUES, GRID, Stable(1, 0.5, 1.2), trend=0.0)
    between = covariance(1, 0.5, 1.2, GRID.points())
    weights = np.linalg.solve(covariance(1, 0.5, 1.2), between.T).T
    assert result.path == "tiled"
    np.testing.assert_allclose(result.mean.ravel(), weights @ VALUES, atol=1e-6)
    np.testing.assert_allclose(result.variance.ravel(), 1 - (weights * between).sum(1), atol=1e-6)


def test_a_compact_one_is_tiled_too_and_keeps_to_its_dimensions(always_tile):
    found, exact = (jk.krige(POINTS, VALUES, GRID, Circular(1, 0.4), tol=tol) for tol in (1e-6, 0))
    assert found.path == "tiled" and found.fit.range == pytest.approx(0.4)
    np.testing.assert_allclose(found.mean, exact.mean, atol=1e-6)
    with pytest.raises(ValueError, match="at most 2 dimension"):
        jk.krige(*field(0, 20, 3), [[0, 0, 0]], Circular(1, 0.4))


def test_gradients_are_right_although_the_formula_has_none_at_zero(x64):
    def function(args):
        return jk.log_likelihood(*args, VALUES[:30])

    assert_gradient_matches_differences(function, (Stable(1, 0.5, 0.7), POINTS[:30]))


def test_draws_and_plots_follow_its_formula():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    draws = jk.simulate(Stable(2, 0.5), [[0, 0], [0.2, 0]], seed=0, size=20_000)
    expected = 2 * (1 - np.exp(-3 * 0.4**1.5))
    assert np.mean(np.diff(draws) ** 2) / 2 == pytest.approx(expected, rel=0.05)
    x, y = jk.plot.variogram(Stable(2, 0.5)).lines[0].get_data()
    pyplot.close("all")
    np.testing.assert_allclose(y, 2 * (1 - np.exp(-3 * (x / 0.5) ** 1.5)), atol=1e-12)


def test_declared_bounds_hold_when_it_is_built_and_fitted():
    with pytest.raises(ValueError, match="power must be from 0 to 2"):
        Bounded(1, 1, 2.5)
    start = jk.Nugget(0.01) + jk.Anisotropic(Bounded(1, 1), 0, 1)
    fit = jk.fit(POINTS, np.sin(4 * POINTS[:, 0]) + VALUES / 1e3, start)
    assert 1.9 < fit.model.models[1].model.power < 2


def test_it_says_when_it_is_not_valid():
    with pytest.raises(ValueError, match="Stable is not a valid variogram on these sites"):
        jk.krige(POINTS, VALUES, GRID, Stable(1, 0.5, 3))
    with pytest.warns(jk.KrigingWarning, match="only with the nugget"):
        jk.krige(POINTS, VALUES, POINTS[:1], jk.Nugget(1) + Stable(1, 0.5, 2.1))


def test_mistakes_in_the_class_are_named():
    class Empty(jk.Isotropic):
        pass

    with pytest.raises(NotImplementedError, match=r"Empty has no formula.*curve"):
        jk.krige(POINTS, VALUES, GRID, Empty(1, 1))
    with pytest.raises(TypeError, match="overrides __call__"):
        type("Called", (jk.Isotropic,), {"__call__": lambda self, lags: lags})


def test_it_pickles_but_is_not_saved(tmp_path):
    assert pickle.loads(pickle.dumps(Stable(1, 2, 0.5))).power == 0.5
    with pytest.raises(ValueError, match="loading runs no code"):
        jk.save(jk.Nugget(1) + Stable(1, 2), tmp_path / "model.json")
