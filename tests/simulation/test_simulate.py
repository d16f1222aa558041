import warnings

import numpy as np
import pytest

import jaxkrige as jk
from jaxkrige._models.describe import evaluate
from jaxkrige._simulation import circulant, fields

RANDOM = np.random.default_rng(0)
SITES, VALUES = RANDOM.uniform(-3, 22, (25, 2)), RANDOM.normal(5, 1, 25)
SITES[0] = 4, 7
GRID = jk.Grid(np.arange(20.0), np.arange(16.0)[::-1])
MODEL = jk.Nugget(0.1) + jk.Anisotropic(jk.Exponential(1, 15), 30, 0.5)
MIXTURE = jk.Anisotropic(jk.Spectral([0.3, 0.3, 0.4, 5], [0.8, 0.2, 0.03, 1e-4]), 125, 0.3)
DRAWS = 1500


class UnitShocks:
    """Stands in for a generator. A field is linear in its shocks, so this gives its covariance."""

    def __init__(self, first):
        self.first, self.used = first, 0

    def standard_normal(self, shape):
        assert shape[0] == 512, "a field that splits its draws into batches needs fewer at once"
        width = int(np.prod(shape[1:]))
        self.used += width
        return np.eye(shape[0], width, self.first - self.used + width).reshape(shape)

    def normal(self, mean, spread, shape):
        return mean + spread * self.standard_normal(shape)


def variogram_errors(field, model, points):
    """Between all targets and sites, over the largest semivariance."""
    covariance, first, shocks = 0, 0, None
    while shocks is None or first < shocks.used:
        shocks, first = UnitShocks(first), first + 512
        drawn = np.hstack(field.draw(shocks, 512))
        if not model._bounded:
            drawn -= drawn[:, :1]  # The level is arbitrary, and so large that it would cost digits.
        covariance += drawn.T @ drawn
    variance, expected = np.diag(covariance), evaluate(model, points[:, None] - points)
    if model._bounded:
        np.testing.assert_allclose(variance, model.sill, rtol=0.03)
    return np.abs((variance[:, None] + variance) / 2 - covariance - expected) / expected.max()


@pytest.fixture(params=["exact", "lattice", "sequential"])
def route(request, monkeypatch):
    """Small grids take the routes of large ones."""
    if request.param != "exact":
        for module in ("_simulation.fields", "_workflow.layouts"):
            monkeypatch.setattr(f"jaxkrige.{module}.FACTORISED_UP_TO", 0)
    if request.param == "sequential":
        monkeypatch.setattr(circulant, "TOLERANCE", -1)
        with pytest.warns(jk.KrigingWarning, match="covariances are approximate"):
            yield request.param
    else:
        with warnings.catch_warnings(action="error", category=jk.KrigingWarning):
            yield request.param


@pytest.mark.parametrize(
    ("model", "shape"),
    [
        (MODEL, (9, 7)),
        (MIXTURE, (9, 7)),
        (jk.Anisotropic(jk.Spherical(1, 25), 60, 0.4), (9, 7)),
        (jk.MovingAverage(RANDOM.normal(size=(3, 4)), [12, 5]), (9, 7)),
        (jk.Gaussian(1, 150), (60, 1)),
        (jk.Matern(1, 200, 2.3), (80,)),
        (jk.RationalQuadratic(1, 30), (80,)),
        (jk.Power(1, 1.9), (80,)),
        (jk.Anisotropic(jk.Spherical(1, 5), 40, 0.6, 20, 30, 0.3), (5, 4, 3)),
    ],
    ids=lambda value: str(value)[:24],
)
def test_embeddings_have_the_variogram_at_every_lag(model, shape, x64):
    axes = [step * np.arange(count) for step, count in zip((1, -1.5, 0.7), shape)]
    field = fields.Gridded(model, axes, np.empty((0, len(shape))))
    assert variogram_errors(field, model, jk.Grid(*axes).points()).max() < 1e-8


def test_waves_in_three_dimensions(x64):
    model = jk.Anisotropic(jk.Gaussian(1, 30), 40, 0.6, 20, 30, 0.4)
    grid = jk.Grid([0, 1, 2], [0, -1.5], [0, 2])
    field = fields.Gridded(model, list(grid.axes), np.empty((0, 3)))
    draws, points = field.draw(np.random.default_rng(0), 1000)[0], grid.points()
    gamma = ((draws[..., None] - draws[:, None]) ** 2).mean(axis=0) / 2
    assert field.embedding.long
    # Four standard errors.
    np.testing.assert_allclose(gamma, evaluate(model, points[:, None] - points), rtol=0.18)


@pytest.mark.parametrize("model", [MODEL, MIXTURE], ids=["exponential", "mixture"])
def test_sites_between_cells_are_drawn_with_the_grid(model, x64):
    axes, sites = [np.arange(9.0), np.arange(7.0)], RANDOM.uniform(-2, 9, (30, 2))
    sites[:3] = (4, 5), (2.5, 3.5), (2.5, 3.5)
    points = np.vstack([jk.Grid(*axes).points(), sites])
    assert variogram_errors(fields.Gridded(model, axes, sites), model, points).max() < 0.01


@pytest.mark.parametrize("model", [MODEL, jk.Gaussian(1, 60), jk.Power(1, 1.5)], ids=str)
def test_small_sets_are_exact(model, x64):
    field = fields.Scattered(model, GRID.points(), SITES, "")
    assert variogram_errors(field, model, np.vstack([GRID.points(), SITES])).max() < 1e-10


@pytest.mark.parametrize("model", [MODEL, jk.Power(1, 1.5)], ids=str)
def test_sequential_draws_are_close(model, monkeypatch, x64):
    monkeypatch.setattr(fields, "FACTORISED_UP_TO", 0)
    field = fields.Scattered(model, GRID.points(), SITES, "")
    assert variogram_errors(field, model, np.vstack([GRID.points(), SITES])).max() < 0.03


def test_draws_have_the_mean_and_the_variogram(route):
    draws = jk.simulate(MODEL, GRID, seed=0, size=DRAWS, trend=3)
    assert draws.mean() == pytest.approx(3, abs=0.05)
    for east, south in [(1, 0), (0, 1), (3, 4), (-3, 4), (12, 0)]:
        moved = np.roll(draws, (-south, -east), (1, 2))
        gamma = (
            (moved - draws)[:, : 16 - south, max(0, -east) : 20 - max(0, east)] ** 2
        ).mean() / 2
        assert gamma == pytest.approx(evaluate(MODEL, np.array([east, -south * 1.0])), rel=0.05)


@pytest.mark.parametrize(
    "options",
    [{}, {"noise": 0.3, "covariates": SITES[:, 0], "target_covariates": GRID.points()[:, 0]}],
    ids=["ordinary", "noise and drift"],
)
def test_conditional_draws_have_the_kriging_mean_and_variance(route, options):
    draws = jk.simulate(MODEL, GRID, seed=1, size=DRAWS, coords=SITES, values=VALUES, **options)
    kriged = jk.krige(SITES, VALUES, GRID, MODEL, **options)
    # Five standard errors, as there are hundreds of cells.
    assert (np.abs(draws.mean(axis=0) - kriged.mean) < 5 * kriged.std / DRAWS**0.5 + 1e-5).all()
    spread = 5 * (2 / DRAWS) ** 0.5
    np.testing.assert_allclose(draws.var(axis=0), kriged.variance, rtol=spread, atol=1e-5)
    assert draws.var(axis=0).mean() == pytest.approx(kriged.variance.mean(), rel=0.03)
    assert np.allclose(draws[:, 15 - 7, 4], VALUES[0], atol=1e-5) == ("noise" not in options)


def test_masks_transforms_and_seeds(route):
    grid = jk.Grid(*GRID.axes, mask=RANDOM.random(GRID.shape) < 0.7)
    data = {"coords": SITES, "size": DRAWS}
    draws = jk.simulate(MODEL, grid, seed=2, values=np.exp(VALUES), transform="log", **data)
    assert (np.isnan(draws) == ~grid.mask).all()
    np.testing.assert_allclose(
        np.log(draws), jk.simulate(MODEL, grid, seed=2, values=VALUES, **data)
    )
    assert not np.allclose(*(jk.simulate(MODEL, GRID, seed=seed) for seed in (2, 3)))


def test_points_on_the_globe_share_their_values_and_keep_chordal_distances():
    targets = [[179.5, 0], [-179.5, 0], [180.5, 0], [np.nan, 0]]
    draws = jk.simulate(jk.Power(1, 1), targets, seed=0, size=20000, geographic=True)
    assert np.var(draws[:, 0] - draws[:, 1]) / 2 == pytest.approx(111.2, rel=0.05)
    assert (draws[:, 1] == draws[:, 2]).all()
    assert np.isnan(draws[:, 3]).all()
    np.testing.assert_allclose(draws[:, :3].mean(axis=1), 0, atol=1e-9)


def test_a_covariance_that_never_dies_out_is_reported():
    with pytest.warns(jk.KrigingWarning, match="reaches too far"):
        jk.simulate(jk.Nugget(0.1) + jk.HoleEffect(1, 9), jk.Grid(np.arange(4200)), seed=0)


def test_an_invalid_model_is_never_clipped(x64):
    class Box(jk.Spherical):
        def curve(self, u):
            return 1.0 * (u > 1)

    with pytest.raises(circulant.NoEmbedding, match="negative"):
        fields.Gridded(Box(1, 3), list(GRID.axes), SITES)
    with pytest.raises(ValueError, match="not positive semidefinite"):
        jk.simulate(Box(1, 3), GRID, seed=0)


@pytest.mark.parametrize("route", ["exact", "lattice"], indirect=True)
def test_a_nugget_alone_and_constant_data(route):
    assert jk.simulate(jk.Nugget(4), GRID, seed=0, size=50).std() == pytest.approx(2, rel=0.03)
    flat = jk.simulate(jk.Nugget(0), GRID, seed=0, coords=SITES, values=np.full(25, 7))
    np.testing.assert_allclose(flat, 7)


def test_a_fit_without_data_needs_a_mean():
    fit = jk.krige(SITES, np.exp(VALUES), SITES, MODEL, transform="log").fit
    with pytest.warns(jk.KrigingWarning, match="mean is 0"):
        centred = jk.simulate(fit, GRID, seed=0)
    np.testing.assert_allclose(jk.simulate(fit, GRID, seed=0, trend=2), centred * np.exp(2))


@pytest.mark.parametrize(
    ("cause", "options"),
    [
        ("needs data", {"model": "spherical"}),
        ("noise needs data", {"noise": 1}),
        ("both coords and values", {"coords": SITES}),
        ("cannot be estimated", {"trend": "linear"}),
        ("Box-Cox power", {"transform": "box-cox"}),
        ("size must be", {"size": 0}),
        ("seed must be", {"seed": None}),
        ("GiB", {"size": 10**12}),
        ("isotropic", {"geographic": True}),
        ("one variable", {"coords": SITES, "values": SITES}),
    ],
)
def test_refusals(cause, options):
    with pytest.raises(ValueError, match=cause):
        jk.simulate(**{"model": MODEL, "targets": GRID, "seed": 0} | options)
