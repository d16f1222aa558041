"""Tiles for scattered targets, in the verbs and in the core."""

import jax
import numpy as np
import pytest
from reference import assert_gradient_matches_differences, dense_kriging, field

import jaxkrige as jk
from jaxkrige._kriging.tiles import costs
from jaxkrige._kriging.tiles.scattered import places_in, tiled_order

RANDOM = np.random.default_rng(1)  # Not the stream that placed the sites.
POINTS, VALUES = field(0, 250)
MODEL = jk.Nugget(0.1) + jk.Exponential(0.9, 0.4)
EVEN = RANDOM.random((9001, 2))
CLUMPS = RANDOM.random((6, 2))[np.arange(9001) % 6] + 0.01 * RANDOM.normal(size=(9001, 2))
LAYOUTS = {
    "even": EVEN,
    "clumps and strays": np.vstack([CLUMPS[30:], 9 * EVEN[:30] - 4]),
    "a diagonal line": EVEN[:, :1] * [1, 0.7],
    "one row": EVEN * [1, 0] + [0, 0.4],
    "the sites, repeated": POINTS[np.arange(9001) % 250],
    "one place": np.full((9001, 2), 0.3),
}


@pytest.fixture
def tile(always_tile, monkeypatch):
    for name in ("COMPILE", "_HOSTED", "_TOP", "_CALL"):
        monkeypatch.setattr(costs, name, getattr(costs, name) / 30)


def assert_as_exact(points, values, targets, model, tol=1e-6, **options):
    found, exact = (jk.krige(points, values, targets, model, tol=t, **options) for t in (tol, 0))
    assert (found.path, exact.path) == ("tiled", "exact")
    np.testing.assert_allclose(found.mean, exact.mean, atol=tol * model.sill**0.5, rtol=0)
    np.testing.assert_allclose(found.variance, exact.variance, atol=tol * model.sill, rtol=0)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_hard_layouts_equal_the_textbook(layout, tile):
    found = jk.krige(POINTS, VALUES, LAYOUTS[layout], MODEL)
    assert found.path == "tiled"
    expected = dense_kriging(MODEL, POINTS, VALUES, LAYOUTS[layout])
    np.testing.assert_allclose([found.mean, found.variance], expected, atol=1e-6, rtol=0)


def test_trend_covariates_noise_block_columns_and_missing_targets_together(tile):
    targets = np.where(np.arange(9001)[:, None] % 50, EVEN, np.nan)
    given = {"covariates": RANDOM.random(250), "target_covariates": RANDOM.random(9001)}
    columns = np.column_stack([VALUES, VALUES**2])
    options = {"trend": "quadratic", "noise": 0.02, "block": 0.02}
    assert_as_exact(POINTS, columns, targets, MODEL, **given, **options)


@pytest.mark.parametrize("dim", [1, 3])
def test_a_transect_and_a_volume(dim, tile):
    points, values = field(1, 120, dim)
    assert_as_exact(points, values, RANDOM.random((9001, dim)), MODEL, trend=0.5)


@pytest.mark.parametrize("corner", [(150, 20), (-180, 60)], ids=["across 180°", "around a pole"])
def test_on_the_globe(corner, tile):
    sides = (60, 30) if corner[0] > 0 else (360, 30)
    sites, targets = (corner + sides * unit for unit in (POINTS, np.vstack([EVEN, POINTS])))
    targets[:, 0] = (targets[:, 0] + 180) % 360 - 180
    model = jk.Nugget(0.3) + jk.Matern(1, 2000, 0.8)
    assert_as_exact(sites, VALUES, targets, model, geographic=True, trend="linear")


def test_single_precision(tile):
    found = jk.krige(POINTS, VALUES, EVEN, MODEL, dtype="float32")
    assert (found.path, found.mean.dtype) == ("tiled", np.float32)
    expected = dense_kriging(MODEL, POINTS, VALUES, EVEN)
    np.testing.assert_allclose([found.mean, found.variance], expected, atol=2e-4)


def test_few_targets_take_the_exact_path():
    assert jk.krige(POINTS, VALUES, EVEN, MODEL).path == "exact"


@pytest.mark.parametrize("count", [1, 255, 513, 9001])
def test_the_order_holds_every_target(count):
    order = tiled_order(EVEN[:count].T)
    np.testing.assert_array_equal(order[places_in(order)], np.arange(count))


def test_runs_of_the_order_are_compact():
    runs = EVEN[tiled_order(EVEN.T)].reshape(16, -1, 2)
    assert np.ptp(runs, axis=1).max() < 0.3


def test_the_core_keeps_the_order_differentiates_and_lowers_for_cuda(x64, tile):
    tiles, at_data, at_targets = (
        jk.plan_tiles(MODEL, POINTS, EVEN),
        POINTS[:, 0] ** 3,
        EVEN[:, 0] ** 3,
    )
    assert "9,001 targets" in repr(tiles)

    def kriged(problem, targets=tiles):
        system = jk.condition(*problem, covariates=at_data)
        return jk.predict(system, targets, target_covariates=at_targets)

    def total(problem, targets=tiles):
        found = kriged(problem, targets)
        return ((found.mean**2 + found.variance) * EVEN[:, 1]).mean()

    problem = MODEL, POINTS, VALUES
    found, exact = kriged(problem), kriged(problem, EVEN)
    np.testing.assert_allclose(
        [found.mean, found.variance], [exact.mean, exact.variance], atol=1e-6
    )
    assert found.error <= 1e-6
    gradient = assert_gradient_matches_differences(total, problem)
    for ours, theirs in zip(gradient, jax.tree.leaves(jax.grad(total)(problem, EVEN)), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-4 * np.abs(theirs).max())
    lowered = jax.export.export(jax.jit(jax.grad(total)), platforms=["cuda"])(problem)
    assert "callback" not in lowered.mlir_module()
