"""The core's likelihood with a plan, and the fits and vectors that go with it."""

import jax
import numpy as np
import pytest
from reference import assert_gradient_matches_differences, dense_log_likelihood, field, gamma
from scipy.stats import multivariate_normal

import jaxkrige as jk
from jaxkrige._fitting import core_likelihood, likelihood

pytestmark = pytest.mark.usefixtures("x64")

MODEL = jk.Nugget(0.1) + jk.Exponential(1.2, 0.4)
POINTS, VALUES = field(0, 400, noise=0.3)
PLAN = jk.plan_likelihood(POINTS)


def test_the_plan_scores_every_site_once_given_earlier_ones():
    scored = PLAN.rows[:, PLAN.given :]
    assert sorted(scored[scored >= 0]) == list(range(400))
    for number, given in enumerate(PLAN.rows[:, : PLAN.given]):
        assert np.isin(given[given >= 0], scored[:number]).all()


def test_it_is_the_product_of_the_blocks_conditional_densities():
    def density(rows):
        rows = rows[rows >= 0]
        if not len(rows):
            return 0
        matrix = MODEL.sill - gamma(MODEL, POINTS[rows], POINTS[rows])
        return multivariate_normal(np.full(len(rows), 0.2), matrix).logpdf(VALUES[rows])

    expected = sum(density(rows) - density(rows[: PLAN.given]) for rows in PLAN.rows)
    assert jk.log_likelihood(MODEL, POINTS, VALUES, trend=0.2, plan=PLAN) == pytest.approx(expected)


@pytest.mark.parametrize("count", [5, 70])
@pytest.mark.parametrize("model", [MODEL, jk.Nugget(0.1) + jk.Power(1, 1)])
def test_it_is_exact_while_a_block_holds_all_earlier_sites(model, count):
    points, values = POINTS[:count], VALUES[:count]
    found = jk.log_likelihood(
        model, points, values, trend="linear", plan=jk.plan_likelihood(points)
    )
    assert found == pytest.approx(dense_log_likelihood(model, points, values, "linear"))


def test_cokriging_takes_a_plan():
    pair = jk.Coregionalization([MODEL], [[[1, 0.6], [0.6, 2]]])
    points, both = POINTS[:70], VALUES[:140].reshape(70, 2).copy()
    both[3, 0] = np.nan
    found = jk.log_likelihood(pair, points, both, plan=jk.plan_likelihood(points))
    assert found == pytest.approx(jk.log_likelihood(pair, points, both))


@pytest.mark.parametrize("model", [MODEL, jk.Nugget(0.1) + jk.Power(1, 1)])
def test_blocks_in_chunks_give_the_same_value_and_a_right_gradient(model, monkeypatch):
    points, values = POINTS[:390], VALUES[:390]
    plan = jk.plan_likelihood(points)
    whole = jk.log_likelihood(model, points, values, plan=plan)
    monkeypatch.setattr("jaxkrige._fitting.likelihood._BLOCKS_AT_ONCE", 5)
    anew = jax.jit(lambda *own: likelihood.block_log_likelihood(*own), static_argnums=2)
    monkeypatch.setattr(core_likelihood, "_log_likelihood", anew)

    def chunked(arguments):
        return jk.log_likelihood(*arguments, plan=plan)

    assert jax.jit(chunked)((model, points, values)) == pytest.approx(float(whole), rel=1e-10)
    assert_gradient_matches_differences(chunked, (model, points, values), step=1e-8)


def test_the_planned_fit_is_close_to_the_exact_one():
    exact = jk.maximize_likelihood(MODEL, POINTS, VALUES)
    planned = jk.maximize_likelihood(MODEL, POINTS, VALUES, plan=PLAN)
    assert planned.converged
    lost = -400 * exact.objective - jk.log_likelihood(planned.model, POINTS, VALUES)
    assert -1e-6 < lost < 0.5


def test_a_plan_for_other_sites_is_refused():
    with pytest.raises(ValueError, match="planned for 400 sites, but there are 399"):
        jk.log_likelihood(MODEL, POINTS[1:], VALUES[1:], plan=PLAN)


def test_a_known_mean_for_each_site_is_subtracted_or_refused():
    points, values, mean = POINTS[:30], VALUES[:30], np.sin(3 * POINTS[:30, 0])
    expected = multivariate_normal(mean, MODEL.sill - gamma(MODEL, points, points)).logpdf(values)
    assert jk.log_likelihood(MODEL, points, values, trend=mean) == pytest.approx(expected)
    with pytest.raises(ValueError, match="none at the targets"):
        jk.condition(MODEL, points, values, trend=mean)
    with pytest.raises(ValueError, match=r"trend has shape \(29,\)"):
        jk.log_likelihood(MODEL, points, values, trend=mean[1:])
    columns = jk.condition(MODEL, points, np.c_[values, values], trend=np.array([1.0, 5.0]))
    np.testing.assert_allclose(jk.predict(columns, [[9, 9]]).mean, [[1, 5]])


@pytest.mark.parametrize(("dtype", "close"), [("float64", 1e-3), ("float32", 0.03)])
@pytest.mark.parametrize(
    "start", [jk.Gaussian(1, 0.2), jk.Nugget(0.1) + jk.Gaussian(1, 0.2), jk.Matern(1, 0.1, 2.5)]
)
def test_a_fit_to_noise_free_data_predicts(start, dtype, close):
    def surface(points):
        return np.sin(4 * points[:, 0]) * np.cos(3 * points[:, 1])

    points, targets = POINTS[:150].astype(dtype), (0.2 + 0.6 * POINTS[-20:]).astype(dtype)
    model = jk.maximize_likelihood(start, points, surface(points)).model
    assert jax.tree.structure(model) == jax.tree.structure(start)
    near = jk.plan_neighbors(points, targets, 40)
    for found in (
        jk.predict(jk.condition(model, points, surface(points)), targets),
        jk.predict_local(model, points, surface(points), targets, near),
    ):
        np.testing.assert_allclose(found.mean, surface(targets), atol=close)
    if isinstance(start, jk.Sum):
        assert np.isfinite(jk.log_likelihood(model, points, surface(points)))


def test_jitter_does_not_pass_off_noisy_data_as_smooth():
    assert not jk.condition(jk.Gaussian(1, 1), POINTS, VALUES).ok


def test_unconstrained_holds_what_fits_hold():
    model = jk.Nugget(0.1) + jk.Anisotropic(jk.Matern(2, 3, 1.5), 30, 0.5)
    free, build = jk.unconstrained(model, hold="nugget")
    np.testing.assert_allclose(jax.tree.leaves(build(free)), jax.tree.leaves(model))
    moved = jax.jit(build)(free + 0.5)
    assert free.shape == (4,) and moved.models[0].sill == 0.1
    assert moved.models[1].model.smoothness == 1.5
    assert moved.models[1].model.range == pytest.approx(3 * np.exp(0.5))
    with pytest.raises(ValueError, match="4 free numbers"):
        build(free[1:])
