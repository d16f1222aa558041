"""The pure functions: their values, their derivatives, and their behaviour under JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import (
    assert_gradient_matches_differences,
    dense_kriging,
    dense_log_likelihood,
    field,
    gamma,
)
from scipy import optimize

import jaxkrige as jk
from jaxkrige._numerics.optimize import minimize

pytestmark = pytest.mark.usefixtures("x64")

POINTS, VALUES = field(0, 30, noise=0.3)
TARGETS = np.random.default_rng(1).random((7, 2))
MODEL = jk.Nugget(0.1) + jk.Exponential(1.2, 0.7)
LAGS = np.linspace(0.05, 1, 12)
GAMMA = 1.1 - np.exp(-4 * LAGS) + 0.02 * np.sin(40 * LAGS)


@pytest.mark.parametrize(
    ("model", "options", "block"),
    [
        (MODEL, {"trend": 0.3}, None),
        (MODEL, {"trend": "quadratic", "noise": np.linspace(0, 0.2, 30)}, (0.1, 0.2)),
        (jk.Nugget(0.1) + jk.Power(1, 1.5), {"trend": "linear"}, 0.1),
    ],
)
def test_predict_equals_the_textbook(model, options, block):
    targets = np.random.default_rng(2).random((40_000 if block is None else 7, 2))
    found = jk.predict(jk.condition(model, POINTS, VALUES, **options), targets, block=block)
    expected = dense_kriging(model, POINTS, VALUES, targets, block=block, **options)
    np.testing.assert_allclose([found.mean, found.variance], expected, atol=1e-10)


@pytest.mark.parametrize(
    ("model", "restricted"), [(MODEL, True), (MODEL, False), (jk.Power(1, 1.2), True)]
)
def test_log_likelihood_equals_scipy(model, restricted):
    found = jk.log_likelihood(model, POINTS, VALUES, trend="linear", restricted=restricted)
    assert found == pytest.approx(dense_log_likelihood(model, POINTS, VALUES, "linear", restricted))


def test_failure_is_a_status_and_never_a_plausible_map():
    system = jk.condition(MODEL, np.vstack([POINTS[:29], POINTS[:1]]), VALUES)
    assert not system.ok
    assert np.isnan(jk.predict(system, TARGETS).mean).all()
    assert not jk.condition(MODEL, POINTS * [1, 0], VALUES, trend="linear").ok
    assert not jk.maximize_likelihood(MODEL, POINTS, VALUES * np.nan).converged


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jk.condition(MODEL, POINTS.T, VALUES), "one row a site"),
        (lambda: jk.condition(MODEL, POINTS, VALUES[1:]), "30 sites"),
        (lambda: jk.condition(MODEL, POINTS[:0], VALUES[:0]), "at least one"),
        (lambda: jk.condition("exponential", POINTS, VALUES), "jaxkrige.krige"),
        (lambda: jk.condition(jk.Power(1, 1), POINTS, VALUES, trend=0.0), "no sill"),
        (lambda: jk.log_likelihood(jk.Power(1, 1), POINTS, VALUES, restricted=False), "no sill"),
        (lambda: jk.predict(jk.condition(MODEL, POINTS, VALUES), np.ones((2, 3))), "3 coord"),
        (lambda: jk.maximize_likelihood(MODEL, POINTS, VALUES, hold="scale"), "nugget, range"),
    ],
)
def test_wrong_calls_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def kriged(model, points, values, targets):
    found = jk.predict(jk.condition(model, points, values, trend="linear"), targets)
    return (found.mean + found.variance).sum()


def test_kriging_gradient_in_everything():
    model = jk.Nugget(0.1) + jk.Anisotropic(jk.Exponential(1.2, 0.7), 30, 0.5)
    assert_gradient_matches_differences(lambda a: kriged(*a), (model, POINTS, VALUES, TARGETS))


def test_gradient_with_a_target_on_a_data_site():
    smooth = jk.Gaussian(1, 0.2)
    assert_gradient_matches_differences(lambda at: kriged(smooth, POINTS, VALUES, at), POINTS[:3])
    both = np.vstack([POINTS[:3], POINTS[:3] + 1e-12])
    gradients = jax.jit(jax.grad(kriged, (0, 1, 2, 3)))(MODEL, POINTS, VALUES, both)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradients))


def test_likelihood_gradient_in_everything():
    def function(args):
        return jk.log_likelihood(*args[:3], trend="linear", noise=args[3])

    assert_gradient_matches_differences(function, (MODEL, POINTS, VALUES, 0.05))


def test_maximum_likelihood_equals_scipy():
    def negative(logs):
        nugget, sill, length = np.exp(logs)
        model = jk.Nugget(nugget) + jk.Gaussian(sill, length)
        return -dense_log_likelihood(model, POINTS, VALUES)

    best = optimize.minimize(negative, np.log([0.1, 1, 0.4]), method="BFGS")
    found = jk.maximize_likelihood(jk.Nugget(0.1) + jk.Gaussian(1, 0.4), POINTS, VALUES)
    assert found.converged
    np.testing.assert_allclose(jax.tree.leaves(found.model), np.exp(best.x), rtol=1e-3)


@pytest.mark.parametrize("at_bound", [False, True], ids=["interior", "nugget at its bound"])
def test_gradient_through_a_whole_fit(at_bound):
    truth = jk.Gaussian(1, 0.5) + jk.Nugget(0.001 if at_bound else 0.2)
    root = np.linalg.cholesky(truth.sill - gamma(truth, POINTS, POINTS))
    values = root @ np.random.default_rng(3).normal(size=30)
    start = jk.Nugget(0.1) + (jk.Exponential if at_bound else jk.Gaussian)(1, 0.5)

    def function(values):
        fitted = jk.maximize_likelihood(start, POINTS, values).model
        return kriged(fitted, POINTS, values, TARGETS) + jnp.log(fitted.models[1].range)

    assert (jk.maximize_likelihood(start, POINTS, values).model._nugget < 1e-6) == at_bound
    assert_gradient_matches_differences(function, values, step=1e-3, rel=1e-3)


def test_gradient_through_least_squares_and_a_held_parameter():
    def function(args):
        start = jk.Nugget(args[1]) + jk.Exponential(1.0, 0.5)
        return jk.fit_least_squares(start, LAGS, args[0], hold="nugget").model.models[1].range

    assert_gradient_matches_differences(function, (GAMMA, 0.08), step=1e-4, rel=1e-3)


CORE = {
    "krige": lambda v, x: kriged(MODEL, x, v, x[:3] + 0.01),
    "log_likelihood": lambda v, x: jk.log_likelihood(MODEL, x, v),
    "maximize_likelihood": lambda v, x: (
        jk.maximize_likelihood(MODEL, x, v, hold="range").model.sill
    ),
    "fit_least_squares": lambda v, x: (
        (
            jk.fit_least_squares(MODEL, x[:, 0], x[:, 0] + v**2 / 9, hold="range", weights="none")
        ).model.sill
    ),
}


@pytest.mark.parametrize("name", CORE)
def test_runs_in_float32_under_jit_vmap_and_grad_and_lowers_for_cuda(name):
    batched = jax.jit(jax.vmap(jax.value_and_grad(CORE[name]), (0, None)))
    doubles = np.stack([VALUES, 2 * VALUES]), POINTS
    singles = [array.astype(np.float32) for array in doubles]
    for single, double in zip(batched(*singles), batched(*doubles)):
        assert (single.dtype, double.dtype) == (np.float32, np.float64)
        np.testing.assert_allclose(single, double, atol=0.02 * np.abs(double).max())
    exported = jax.export.export(batched, platforms=["cuda"])(*singles)
    assert "callback" not in exported.mlir_module()


def test_optimiser_reports_convergence_honestly():
    def rosenbrock(x, _):
        return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()

    solve = jax.jit(lambda limit: minimize(rosenbrock, jnp.zeros(6), (), max_evaluations=limit))
    assert not solve(10).converged
    assert solve(1000).converged
    np.testing.assert_allclose(solve(1000).x, 1, atol=1e-6)
    assert not minimize(lambda x, _: x.sum(), jnp.zeros(2), (), max_evaluations=50).converged
