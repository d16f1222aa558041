"""Input that would give a confident wrong map is told of, and clean input stays quiet."""

import multiprocessing
import sys

import jax
import numpy as np
import pytest
from edges import COORDS, GRID, MODEL, VALUES, by_hand

import jaxkrige as jk

pytestmark = pytest.mark.filterwarnings("error::jaxkrige.KrigingWarning")


def told(text):
    return pytest.warns(jk.KrigingWarning, match=text)


@pytest.fixture(scope="module")
def fit():
    return jk.fit(COORDS, VALUES, "exponential")


@pytest.mark.parametrize(
    ("there", "text"), [([7, -32768], "-32768 to 7"), ([138, 1736], "138 to 1736")]
)
def test_covariates_out_of_reach(there, text):
    drift = {"covariates": np.linspace(5, 10, 32), "target_covariates": there}
    with told(f"{text} at the targets, but from 5 to 10"):
        jk.krige(COORDS, VALUES, [[5, 5], [9, 9]], MODEL, **drift)


def test_targets_in_other_units_or_order():
    sites = COORDS / 30 + [8, 47]
    for targets in (jk.Grid([4e5, 5e5], [5.2e6, 5.3e6]), sites[:, ::-1]):
        with told("far from all the data"):
            jk.krige(sites, VALUES, targets, MODEL)


def test_a_variogram_of_raw_values_under_a_transform():
    values = 100 * np.exp(VALUES)
    with pytest.raises(ValueError, match="same transform"):
        jk.fit(
            COORDS,
            values,
            "exponential",
            method="wls",
            transform="log",
            variogram=jk.empirical_variogram(COORDS, values, bins=4, max_lag=40),
        )
    with told("Transformed back"):
        jk.krige(COORDS, values, GRID, jk.Exponential(1e6, 30), transform="log")


@pytest.mark.parametrize(("length", "size", "text"), [(1000, 1, "coordinates"), (1, 1.8, "values")])
def test_a_fit_reused_in_other_units(fit, length, size, text):
    with told(f"These {text} spread"):
        assert jk.krige(length * COORDS, size * VALUES, length * COORDS[:1], fit).fit.scores is None
    assert jk.krige(COORDS[:24], VALUES[:24] + 5, GRID, fit).fit.scores is fit.scores


def test_noise_that_a_fit_already_holds(fit):
    with told("counted twice"):
        jk.krige(COORDS, VALUES, GRID, fit, noise=1)


def test_zeros():
    rain = np.maximum(VALUES - 3, 0) * 8
    with told("does not suit these values"):
        jk.krige(COORDS, rain + 0.001, GRID, MODEL, transform="log")
    found = jk.krige(COORDS, rain, GRID, MODEL, transform=0.5).quantile(0.5).ravel()
    np.testing.assert_allclose(
        found, np.maximum(by_hand(GRID.points(), rain**0.5)[0], 0) ** 2, atol=1e-9
    )


@pytest.mark.parametrize("code", [-1, -2, -9999])
def test_codes_for_missing_values(code):
    with told(f"--missing={code}"):
        jk.krige(COORDS, np.where(np.arange(32) % 3, code, VALUES), GRID, MODEL)


def test_a_target_within_rounding_of_a_site_is_that_site(take_path):
    sites, axis = np.unique((COORDS / 21).round(1), axis=0), np.arange(30) * 0.1
    values, cells = np.sin(5 * sites).sum(axis=1), np.rint(10 * sites).astype(int).T[::-1]
    assert (axis[cells[1]] != sites[:, 0]).any()
    for path in ("exact", "nearest", "tiled"):
        model = jk.Nugget(0.5) + jk.Exponential(1, 2)
        found = jk.krige(sites, values, jk.Grid(axis, axis), model, **take_path(path))
        np.testing.assert_allclose(found.mean[*cells], values, atol=1e-5)


def test_a_site_is_left_out_whole():
    twice = np.tile(COORDS, (2, 1)), np.tile(VALUES, 2)
    found = jk.cross_validate(*twice, MODEL, noise=1e-10)
    expected = [
        by_hand(COORDS[[k]], np.delete(VALUES, k), coords=np.delete(COORDS, k, 0))[0][0]
        for k in range(32)
    ]
    np.testing.assert_allclose(found.mean, expected * 2, atol=1e-6)


@pytest.mark.parametrize("reach", [15, 30, 50])
def test_the_default_prints_the_range_that_the_data_show(reach):
    random, fits = np.random.default_rng(reach), []
    for _ in range(9):
        sites = random.uniform(0, 100, (100, 2))
        root = np.linalg.cholesky(
            np.exp(-3 * np.linalg.norm(sites[:, None] - sites, axis=-1) / reach)
        )
        fits.append(jk.fit(sites, root @ random.standard_normal(100), calibrate=False))
    assert 1 / 1.5 < np.median([own.range for own in fits]) / reach < 1.5
    assert sum("beyond the extent" in own.summary() for own in fits) <= 2


def test_simulating_from_a_fit_made_with_noise():
    fit = jk.fit(COORDS, VALUES, "exponential", noise=0.01)
    draws = jk.simulate(fit, [[0, 0]], seed=0, size=4000, trend=0.0)
    assert draws.var() == pytest.approx(fit.sill, rel=0.1)


def krige_once(_):
    return jk.krige(COORDS, VALUES, GRID, MODEL).mean


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_pool_is_told_to_spawn():
    krige_once(0)
    with (
        multiprocessing.get_context("fork").Pool(1) as pool,
        pytest.raises(ValueError, match="spawn"),
    ):
        pool.map_async(krige_once, [0]).get(60)


def test_strict_rank_promotion(x64):
    tiles = jk.plan_tiles(MODEL, COORDS, GRID)

    def total(values):
        fitted = jk.maximize_likelihood(jk.Nugget(0.1) + jk.Matern(1, 30), COORDS, values)
        return (
            jk.predict(jk.condition(MODEL, COORDS, values), tiles).mean.sum()
            + 0 * fitted.model.sill
        )

    with jax.numpy_rank_promotion("raise"):
        np.testing.assert_allclose(krige_once(0).ravel(), by_hand(GRID.points())[0])
        slopes = jax.grad(total)(VALUES)
    np.testing.assert_allclose(slopes, by_hand(GRID.points(), np.eye(32))[0].sum(axis=0), atol=1e-4)


@pytest.mark.parametrize(
    ("name", "column"),
    [
        ("wolfcamp.csv", "head"),
        ("meuse.csv", "zinc"),
        ("coalash.csv", "coalash"),
        ("jura_prediction.csv", "Cd"),
        ("field/utah_snow.csv", "z"),
    ],
)
def test_clean_public_data_raise_no_alarm(name, column, table):
    data = table(name).drop_duplicates(["x", "y"])
    fit = jk.fit(data[["x", "y"]], data[column], "exponential")
    jk.krige(data[["x", "y"]], data[column], jk.Grid.covering(data[["x", "y"]])[::20, ::20], fit)
