"""`plan_tiles` and `predict` under the caller's own transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import assert_gradient_matches_differences, dense_kriging, field

import jaxkrige as jk
from jaxkrige._kriging.tiles import costs
from jaxkrige._kriging.tiles.radial import tabulated

pytestmark = pytest.mark.usefixtures("x64")

POINTS, VALUES = field(0, 150)
MODEL = jk.Nugget(0.1) + jk.Exponential(0.9, 0.4)
GRID = jk.Grid(np.linspace(0, 1, 97), np.linspace(1, 0, 90) ** 1.5)


@pytest.fixture(scope="module")
def tiles():
    """Nested, as the plan of a large grid is."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(costs, "COMPILE", 1e7)
        plan = jk.plan_tiles(MODEL, POINTS, GRID)
    assert len(plan.tiling.levels) > 1
    return plan


@jax.jit
def kriged(model, points, values, tiles):
    return jk.predict(jk.condition(model, points, values), tiles)


def true_error(found, model, points, values):
    mean, variance = dense_kriging(model, points, values, GRID.points())
    return max(
        np.abs(found.mean.ravel() - mean).max() / model.sill**0.5,
        np.abs(found.variance.ravel() - variance).max() / model.sill,
    )


def test_a_plan_serves_other_values_and_nearby_models_and_sites(tiles):
    moved = POINTS + np.random.default_rng(0).normal(0, 0.001, POINTS.shape)
    for problem in (
        (MODEL, POINTS, VALUES),
        (jk.Nugget(0.12) + jk.Exponential(1, 0.45), moved, -VALUES),
    ):
        found = kriged(*problem, tiles)
        assert found.mean.shape == found.variance.shape == GRID.shape
        assert true_error(found, *problem) <= 1e-6
        assert found.error <= 1e-6


def test_the_error_says_when_to_plan_again(tiles):
    rougher = jk.Nugget(0.001) + jk.Exponential(0.9, 0.1), POINTS, 300 * VALUES
    found = kriged(*rougher, tiles)
    assert 1e-6 < true_error(found, *rougher) <= found.error < 10 * true_error(found, *rougher)
    assert kriged(MODEL, POINTS[::-1], VALUES, tiles).error == np.inf


def test_a_singular_system_is_never_a_plausible_map(tiles):
    found = kriged(MODEL, np.vstack([POINTS[:-1], POINTS[:1]]), VALUES, tiles)
    assert all(np.isnan(leaf).all() for leaf in jax.tree.leaves(found))


def test_trend_covariates_noise_block_mask_and_columns_together():
    mask = np.add.outer(GRID.y, GRID.x) < 1.2
    grid, columns = jk.Grid(*GRID.axes, mask=mask), np.column_stack([VALUES, VALUES**2])
    at_data, at_cells = (
        np.random.default_rng(1).random(150),
        np.random.default_rng(2).random(GRID.shape),
    )
    system = jk.condition(MODEL, POINTS, columns, trend="quadratic", covariates=at_data, noise=0.02)
    tiles = jk.plan_tiles(MODEL, POINTS, grid, block=0.03)
    found = jk.predict(system, tiles, target_covariates=np.where(mask, at_cells, np.nan))
    inside = GRID.points()[mask.ravel()]
    exact = jk.predict(system, inside, target_covariates=at_cells[mask], block=0.03)
    np.testing.assert_allclose(found.mean[mask], exact.mean, atol=1e-6)
    np.testing.assert_allclose(found.variance[mask], exact.variance, atol=1e-6)
    assert np.isnan(found.mean[~mask]).all() and found.error <= 1e-6


@pytest.mark.parametrize("axes", [([0.3],), (np.linspace(0, 1, 50),), [np.linspace(0, 1, 12)] * 3])
def test_one_cell_a_transect_and_a_volume(axes):
    grid, (points, values) = jk.Grid(*axes), field(1, 20, len(axes))
    found = jk.predict(
        jk.condition(MODEL, points, values, trend=0.5), jk.plan_tiles(MODEL, points, grid)
    )
    expected = dense_kriging(MODEL, points, values, grid.points(), trend=0.5)
    np.testing.assert_allclose([found.mean.ravel(), found.variance.ravel()], expected, atol=1e-6)


def test_gradient_in_everything_matches_differences_and_the_exact_solver(tiles):
    model = jk.Nugget(0.1) + jk.Anisotropic(jk.Spectral([0.3, 0.6], [12, 3]), 30, 0.9)
    weights = np.random.default_rng(3).random(GRID.size)

    def total(problem, targets=tiles):
        found = jk.predict(jk.condition(*problem), targets)
        return ((found.mean**2 + found.variance).ravel() * weights).mean()

    problem = model, POINTS, VALUES
    gradient = assert_gradient_matches_differences(total, problem)
    exact = jax.tree.leaves(jax.grad(total)(problem, GRID.points()))
    for ours, theirs in zip(gradient, exact, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-4 * np.abs(theirs).max())


def test_vmap_in_float32_and_lowering_for_cuda(tiles):
    batched = jax.jit(jax.vmap(kriged, (None, None, 0, None)))
    problem = MODEL, POINTS.astype("float32"), np.stack([VALUES, 2 * VALUES]).astype("float32")
    with jax.enable_x64(False):
        found = batched(*problem, tiles)
        gradient = jax.jit(jax.grad(lambda *a: batched(*a).variance.sum(), (0, 1)))
        assert (
            "callback"
            not in jax.export.export(gradient, platforms=["cuda"])(*problem, tiles).mlir_module()
        )
    assert found.mean.dtype == np.float32
    expected = kriged(MODEL, POINTS, VALUES, tiles).mean
    np.testing.assert_allclose(found.mean, [expected, 2 * expected], atol=2e-4)


@pytest.mark.parametrize(
    ("model", "waves"),
    [
        (jk.Matern(1, 0.3, 0.3), False),
        (jk.Power(1, 0.5), False),
        (jk.Anisotropic(jk.Spectral([0.5, 0.5], [2, 3000]), 20, 0.01), False),
        (jk.Spectral([0.5, 0.5], [3, 60], 2), True),
    ],
)
def test_a_table_holds_its_model(model, waves):
    lags = np.r_[0, np.geomspace(1e-9, 1, 5000)][:, None] * [0.6, 0.8]
    both = jax.jit(lambda model: (tabulated(model, jnp.array(2.0), waves)(lags), model(lags)))
    np.testing.assert_allclose(*both(model), atol=1e-10, rtol=0)


def system(**options):
    return jk.condition(MODEL, POINTS, VALUES, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda _: jax.jit(lambda x: jk.plan_tiles(MODEL, x, GRID))(POINTS), "beforehand"),
        (lambda _: jk.plan_tiles("auto", POINTS, GRID), "such as Exponential"),
        (lambda _: jk.plan_tiles(MODEL, POINTS, [[0, np.nan]]), "Leave out any that are NaN"),
        (lambda _: jk.plan_tiles(MODEL, POINTS, np.empty((0, 2))), "there are none"),
        (lambda _: jk.plan_tiles(MODEL, POINTS[:, 0], GRID), r"\(n, 2\)"),
        (lambda _: jk.plan_tiles(MODEL, POINTS, GRID, tol=0), "grid.points"),
        (lambda _: jk.plan_tiles(jk.HoleEffect(1, 1e-4), POINTS, GRID), "waves are too short"),
        (lambda _: jk.predict(system(), GRID), "plan_tiles"),
        (lambda tiles: jk.predict(system(), tiles, block=0.1), "give block to plan_tiles"),
        (lambda tiles: jk.predict(jk.condition(MODEL, POINTS[1:], VALUES[1:]), tiles), "planned"),
        (lambda tiles: jk.predict(system(covariates=VALUES), tiles), r"\(90, 97, 1\)"),
    ],
)
def test_wrong_calls_are_refused(call, message, tiles):
    with pytest.raises(ValueError, match=message):
        call(tiles)
