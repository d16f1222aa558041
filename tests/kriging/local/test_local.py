"""Shared neighbourhoods, against the bordered kriging system solved by NumPy."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import jaxkrige as jk
from jaxkrige._data.space import earth_centred
from jaxkrige._kriging import choice
from jaxkrige._kriging.local import blended as local
from jaxkrige._kriging.local.patches import Patches

RANDOM = np.random.default_rng(0)
COORDS, TARGETS = RANDOM.random((700, 2)), RANDOM.random((300, 2))
MODEL = jk.Nugget(0.05) + jk.Exponential(1, 0.3)


def exponential(first, second, reach=0.3):
    distances = cdist(first, second)
    return np.exp(-3 * distances / reach) + 0.05 * (distances == 0)


def field(points, covariance=exponential):
    normal = np.random.default_rng(1).normal(size=len(points))
    return np.linalg.cholesky(covariance(points, points)) @ normal


def linear(points):
    return np.column_stack([np.ones(len(points)), points])


def constant(points):
    return np.ones((len(points), 1))


def bordered(points, covariance, drift, noise=0.0):
    columns, own = drift(points), covariance(points, points) + noise * np.eye(len(points))
    return np.block([[own, columns], [columns.T, np.zeros((columns.shape[1],) * 2)]])


def assert_near_global(result, points, values, sites, covariance, drift, noise=0.0):
    """Local neighbourhoods should add under 1% to the mean squared error."""
    wanted = np.vstack([covariance(points, sites), drift(sites).T])
    weights = np.linalg.solve(bordered(points, covariance, drift, noise), wanted)
    variance = np.diag(covariance(sites, sites)) - (weights * wanted).sum(axis=0)
    assert result.path == "local"
    assert np.mean((result.mean.T - values.T @ weights[: len(points)]) ** 2 / variance) < 0.01
    np.testing.assert_allclose(result.variance.T / variance, 1, atol=0.05)


VALUES = field(COORDS) + 3 * COORDS[:, 0]


@pytest.fixture(autouse=True)
def small_data_count_as_large(monkeypatch):
    monkeypatch.setattr(choice, "GLOBAL_UP_TO", 500)
    monkeypatch.setattr(local, "_LARGER_UP_TO", 500)


def test_a_trend_and_its_uncertainty_hold_inside_and_far_outside_the_data():
    sites = np.vstack([TARGETS, 20 * TARGETS[:30] - 10, [[1e3, -1e3]]])
    result = jk.krige(COORDS, VALUES, sites, MODEL, trend="linear", noise=0.1)
    assert_near_global(result, COORDS, VALUES, sites, exponential, linear, noise=0.1)


def test_a_wide_gap_is_filled_from_all_sides():
    outside = np.linalg.norm(COORDS - 0.5, axis=1) > 0.25
    points, values, sites = COORDS[outside], VALUES[outside], 0.3 + 0.4 * TARGETS
    result = jk.krige(points, values, sites, MODEL, trend="linear")
    assert_near_global(result, points, values, sites, exponential, linear)


def test_no_sill_with_anisotropy_and_two_columns():
    model = jk.Anisotropic(jk.Power(2, 1), 90, 0.25)
    values = np.column_stack([VALUES, -2 * VALUES]) / 2

    def covariance(first, second):
        return -2 * cdist(first * [1, 4], second * [1, 4])

    result = jk.krige(COORDS, values, TARGETS, model, trend="linear")
    assert_near_global(result, COORDS, values, TARGETS, covariance, linear)


def test_the_globe_and_three_dimensions():
    def covariance(first, second):
        return exponential(first, second, 6000)

    coords, targets = (array * [360, 180] - [0, 90] for array in (COORDS, TARGETS))
    model = jk.Nugget(0.05) + jk.Exponential(1, 6000)
    points, sites = (np.column_stack(earth_centred(*array.T)) for array in (coords, targets))
    values = field(points, covariance)
    result = jk.krige(coords, values, targets, model, geographic=True)
    assert_near_global(result, points, values, sites, covariance, constant)
    inside = jk.krige(points, values, 0.8 * sites, model)
    assert_near_global(inside, points, values, 0.8 * sites, covariance, constant)


def test_a_block_is_the_mean_of_its_points():
    offsets = jk.Grid(*[np.linspace(-0.0225, 0.0225, 10)] * 2).points()
    inside = (TARGETS[:20, None] + offsets).reshape(-1, 2)
    points = jk.krige(COORDS, VALUES, inside, MODEL, trend="linear")
    blocks = jk.krige(COORDS, VALUES, TARGETS[:20], MODEL, trend="linear", block=0.05)
    np.testing.assert_allclose(blocks.mean, points.mean.reshape(20, -1).mean(axis=1), atol=0.02)
    assert (blocks.variance < points.variance.reshape(20, -1).mean(axis=1) - 0.05).all()


def test_float32_far_from_the_origin():
    problem = COORDS + 5e6, VALUES, TARGETS + 5e6, MODEL
    double, single = (jk.krige(*problem, trend="linear", dtype=d) for d in ("float64", "float32"))
    assert single.mean.dtype == np.float32
    np.testing.assert_allclose(single.mean, double.mean, atol=1e-4)
    np.testing.assert_allclose(single.variance, double.variance, atol=1e-4)


def test_the_data_come_back_at_their_sites():
    result = jk.krige(COORDS, VALUES, COORDS, MODEL, trend="linear")
    np.testing.assert_allclose(result.mean, VALUES, atol=1e-9)
    np.testing.assert_allclose(result.variance, 0, atol=1e-9)


def test_there_are_no_steps_along_a_fine_transect():
    """A step would stay as large however fine the cells; a slope's change shrinks with them."""
    grid = jk.Grid(np.linspace(0, 1, 50_001), [1.05])
    mean = jk.krige(COORDS, VALUES, grid, MODEL, trend="linear").mean[0]
    assert np.abs(np.diff(mean, 2)).max() < 1e-6


def test_pieces_from_four_threads_give_one_map():
    grid = jk.Grid(np.linspace(-0.1, 1.1, 80), np.linspace(0, 1, 60))
    whole = jk.krige(COORDS, VALUES, grid, MODEL, trend="linear").mean.ravel()
    pool = ThreadPoolExecutor(4)
    pieces = [
        pool.submit(jk.krige, COORDS, VALUES, grid.points()[first::4], MODEL, trend="linear")
        for first in range(4)
    ]
    for first, piece in enumerate(pieces):
        np.testing.assert_allclose(piece.result(timeout=120).mean, whole[first::4], atol=1e-10)
    pool.shutdown()


def test_leave_one_out_is_near_the_global_one():
    inverse = np.linalg.inv(bordered(COORDS, exponential, linear))[: len(COORDS), : len(COORDS)]
    variance = 1 / np.diag(inverse)
    found = jk.cross_validate(COORDS, VALUES, MODEL, trend="linear")
    assert np.mean((found.residuals - inverse @ VALUES * variance) ** 2 / variance) < 0.01
    np.testing.assert_allclose(found.variance, variance, rtol=0.05)


@pytest.mark.filterwarnings("ignore::jaxkrige.KrigingWarning")
def test_a_typo_is_the_one_suspect_among_shared_neighbourhoods():
    values = VALUES.copy()
    values[7] += 8
    local, exact = (
        jk.cross_validate(COORDS, values, MODEL, trend="linear", neighbors=rule).suspects
        for rule in ("auto", "all")
    )
    assert local.index.tolist() == exact.index.tolist() == [7]
    assert abs(local.predicted[7] - exact.predicted[7]) < 0.1 * MODEL.sill**0.5


def test_more_noisy_repeats_than_a_neighbourhood_holds():
    coords = np.vstack([COORDS[:550], np.full((150, 2), 0.5)])
    values = np.r_[VALUES[:550], np.random.default_rng(2).normal(2, 0.3, 150)]
    found = jk.cross_validate(coords, values, MODEL, trend="linear", noise=0.09)
    rest = jk.krige(coords[:550], values[:550], coords[-1:], MODEL, trend="linear", noise=0.09)
    np.testing.assert_allclose(found.mean[550:], rest.mean[0], atol=0.02)
    np.testing.assert_allclose(found.variance[550:], rest.variance[0] + 0.09, rtol=0.05)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_patches_cover_clustered_data_and_hold_their_own_sites(dim):
    points = np.random.default_rng(dim).normal(size=(1500, dim)) ** 5
    patches = Patches(points, 96)
    cubes, members = patches.cover(points)
    weights = patches.cubes(cubes).weights(points[members])
    used, owners = np.unique(cubes, return_inverse=True)
    rows = patches.rows(used)
    assert set(members) == set(range(len(points))) and (weights >= 0).all()
    assert (rows[owners] == members[:, None]).any(axis=1).all()
    assert (np.diff(np.sort(rows, axis=1), axis=1) > 0).all()
