"""Moving averages mapped from their kinks are exact."""

import jax
import numpy as np
import pytest
from reference import assert_gradient_matches_differences, dense_kriging, field

import jaxkrige as jk
from jaxkrige._kriging.tiles import plan, sizing
from jaxkrige._kriging.tiles.tiled import Tiled
from jaxkrige._models import KnotTable

RANDOM = np.random.default_rng(1)  # Not the stream that placed the sites.
POINTS, VALUES = field(0, 120)
HEIGHTS = np.array([[1, -0.3], [2, 0.5], [0.2, 1.4]])
MODEL = jk.Nugget(0.1) + jk.MovingAverage(HEIGHTS, (0.9, 0.7))
GRID = jk.Grid(np.linspace(0, 1, 71), np.linspace(0, 1, 61))
UNEVEN = jk.Grid(np.linspace(-0.2, 1.3, 71) ** 3, np.linspace(1, 0, 61))
ON_CELLS = GRID.points()[RANDOM.choice(GRID.size, 120, replace=False)]
FINE = jk.MovingAverage(RANDOM.normal(size=(7, 6)) * 8, (0.15, 0.1))
TABLE = KnotTable(np.asarray(jk.MovingAverage(HEIGHTS.T, 0.5)._knots(), float).round(6), 0.5)


@pytest.fixture(autouse=True)
def only_kinks(always_tile, monkeypatch):
    """Offer no other plan, and cut these small grids into several leaves."""
    monkeypatch.setattr(plan, "choose_levels", lambda *_: [])
    monkeypatch.setattr(sizing, "_STRIPS", 4)
    monkeypatch.setattr(sizing, "_STRIP_WIDTHS", (8,))


def assert_exact(points, values, grid, model, **options):
    found, exact = (jk.krige(points, values, grid, model, tol=t, **options) for t in (1e-10, 0))
    assert (found.path, exact.path) == ("tiled", "exact")
    np.testing.assert_allclose(
        [found.mean, found.variance], [exact.mean, exact.variance], atol=1e-10
    )


@pytest.fixture(autouse=True)
def nothing_is_done_again(monkeypatch):
    """A wrong leaf would otherwise be mended by the exact path, unseen."""
    honest = Tiled._run

    def checked(*args):
        assert honest(*args) is None

    monkeypatch.setattr(Tiled, "_run", checked)


@pytest.mark.parametrize(
    ("points", "grid", "model"),
    [
        (POINTS, UNEVEN, MODEL),
        (ON_CELLS, GRID, MODEL),
        (POINTS, GRID, jk.Nugget(0.1) + FINE),
        (POINTS, GRID, MODEL + TABLE + jk.Nugget(0.05)),
        (POINTS * [0.02, 1], GRID, MODEL),
    ],
    ids=["uneven axes", "data on cells", "fine boxes", "a sum", "crowded lines"],
)
def test_the_map_equals_the_textbook(points, grid, model):
    found = jk.krige(points, VALUES, grid, model, tol=1e-10)
    expected = dense_kriging(model, points, VALUES, grid.points())
    np.testing.assert_allclose([found.mean.ravel(), found.variance.ravel()], expected, atol=1e-10)


def test_trend_covariates_noise_mask_and_columns_together():
    grid = jk.Grid(*GRID.axes, mask=np.add.outer(GRID.y, GRID.x) < 0.9)
    given = {"covariates": RANDOM.random(120), "target_covariates": RANDOM.random(GRID.shape)}
    columns = np.column_stack([VALUES, VALUES**2])
    assert_exact(ON_CELLS, columns, grid, MODEL, trend="quadratic", noise=0.02, **given)


def test_a_known_mean_far_from_the_origin():
    grid = jk.Grid(GRID.x + 5e5, GRID.y - 4e6)
    assert_exact(ON_CELLS + np.array([5e5, -4e6]), VALUES, grid, MODEL, trend=0.3)


def test_bayesian_draws():
    fit = jk.fit(POINTS, VALUES, MODEL, method="bayes", draws=20, warmup=20, chains=1)
    assert_exact(POINTS, VALUES, GRID, fit)


def test_the_core_differentiates_and_lowers_for_cuda(x64):
    tiles = jk.plan_tiles(MODEL, POINTS, UNEVEN)

    def total(problem, targets=tiles):
        heights, values = problem
        model = jk.Nugget(0.1) + jk.MovingAverage(heights, (0.9, 0.7))
        found = jk.predict(jk.condition(model, POINTS, values, trend="linear"), targets)
        return (found.mean**2 + found.variance).mean()

    gradient = assert_gradient_matches_differences(total, problem := (1.1 * HEIGHTS**3, VALUES))
    for ours, theirs in zip(gradient, jax.grad(total)(problem, UNEVEN.points()), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-8 * np.abs(theirs).max())
    lowered = jax.export.export(jax.jit(jax.grad(total)), platforms=["cuda"])(problem)
    assert "callback" not in lowered.mlir_module()


def test_the_core_says_when_kinks_have_moved(x64):
    tiles = jk.plan_tiles(MODEL, POINTS, GRID)

    def kriged(model, targets=tiles):
        return jk.predict(jk.condition(model, POINTS + 1e-3, VALUES), targets)

    near, far = (jk.Nugget(0.1) + jk.MovingAverage(HEIGHTS, (side, 0.7)) for side in (0.901, 0.95))
    np.testing.assert_allclose(
        kriged(near).mean.ravel(), kriged(near, GRID.points()).mean, atol=1e-6
    )
    assert kriged(near).error < 1e-6 and kriged(far).error == np.inf
    with pytest.raises(ValueError, match="other boxes"):
        kriged(jk.Exponential(1, 1))


def test_the_form_for_accelerators_gives_the_same_map(x64, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    found = jk.predict(jk.condition(FINE, POINTS, VALUES), jk.plan_tiles(FINE, POINTS, UNEVEN))
    expected = dense_kriging(FINE, POINTS, VALUES, UNEVEN.points())
    np.testing.assert_allclose([found.mean.ravel(), found.variance.ravel()], expected, atol=1e-10)
