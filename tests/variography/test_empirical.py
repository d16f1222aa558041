"""Empirical variograms against brute force and closed forms, and on awkward input."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import pdist

from jaxkrige._data import RawInput, find_lattice
from jaxkrige._data.measurements import prepare
from jaxkrige._data.options import Options
from jaxkrige._input.grid import Grid
from jaxkrige._variography import estimate
from jaxkrige._variography.binning import choose_bins
from jaxkrige._variography.default import variogram_of
from jaxkrige._variography.estimators import matheron, matheron_by_fft, qn_scale
from jaxkrige._verbs.variogram import empirical_variogram, variogram_cloud

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

ESTIMATORS = list(estimate.ESTIMATORS)


def scattered(n=150, dim=2):
    rng = np.random.default_rng(0)
    return rng.random((n, dim)), rng.normal(size=n)


def brute_qn(sample):
    return 2.2191 * np.sort(pdist(sample[:, None]))[math.comb(len(sample) // 2 + 1, 2) - 1]


def brute(coords, first, second, edges):
    """Counts, mean lags and cross-semivariances over the sites that have both values."""
    i, j = np.triu_indices(len(coords), 1)
    products = (first[i] - first[j]) * (second[i] - second[j]) / 2
    both = ~np.isnan(products)
    lags = pdist(coords)[both]
    counts, *sums = (np.histogram(lags, edges, weights=w)[0] for w in (None, lags, products[both]))
    return counts, sums[0] / counts, sums[1] / counts


@pytest.mark.parametrize(
    ("n", "dim", "edges"),
    [(300, 1, [0, 0.01, 0.02]), (2100, 2, [0, 0.4, 0.8]), (500, 3, [0.1, 0.15, 0.5, 2])],
)
def test_blocks_find_every_pair_once(n, dim, edges):
    coords, values = scattered(n, dim)
    ours = empirical_variogram(coords, values, edges=edges)
    assert_allclose((ours.counts, ours.lags, ours.gamma), brute(coords, values, values, edges))
    assert_allclose(ours.vectors, np.outer(ours.lags, np.eye(dim)[0]))


@given(st.integers(2, 200), st.integers(0, 6), st.integers(0, 99))
def test_qn_is_the_order_statistic_of_all_gaps(size, decimals, seed):
    sample = np.random.default_rng(seed).standard_cauchy(size).round(decimals)
    assert_allclose(qn_scale(sample), brute_qn(sample), rtol=1e-10)


def test_genton_takes_differences_along_the_direction():
    coords, noise = scattered(40)
    values, edges = noise + 9 * coords[:, 1], [0, 0.3, 0.6]
    ours = empirical_variogram(
        coords, values, edges=edges, estimator="genton", azimuths=0, tolerance=45
    )
    dx, dy, change = (np.subtract.outer(part, part) for part in (*coords.T, values))
    ring = np.digitize(np.hypot(dx, dy), edges)
    expected = [brute_qn(change[(dy > abs(dx)) & (ring == k)]) ** 2 / 2 for k in (1, 2)]
    assert_allclose(ours.gamma, expected, rtol=1e-10)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_white_noise_has_its_covariance_at_every_lag(estimator):
    covariance = np.array([[4, -60], [-60, 2500]])
    values = np.random.default_rng(0).multivariate_normal([5, 0], covariance, 6000)
    ours = empirical_variogram(np.arange(6000), values, bins=2, max_lag=6, estimator=estimator)
    assert_allclose(ours.gamma, [covariance] * 2, rtol=0.1)


def test_robust_estimators_resist_outliers():
    values = scattered(3000)[1]
    values[::50] = 100
    plain, cressie, genton = (
        empirical_variogram(np.arange(3000), values, edges=[0, 3], estimator=name).gamma[0]
        for name in ESTIMATORS
    )
    assert genton < 1.3 < cressie < 5 < 100 < plain


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((400,), {}),
        ((25, 18), {"max_lag": 99}),
        ((25, 18), {"azimuths": [0, 45, 100], "tolerance": 45}),
        ((25, 18), {"map": True, "bins": 3, "max_lag": 1.2}),
        ((25, 18), {"bins": "exact"}),
        ((9, 8, 7), {"azimuths": [30, 200], "dips": [-40, 90]}),
    ],
)
def test_fft_equals_pairs_with_gaps_and_repeats(shape, options):
    rng = np.random.default_rng(0)
    points = rng.integers(0, shape, (400, len(shape))) * [0.1, 0.2, 0.07][: len(shape)] - 3.3
    columns, bins = rng.normal(1e6, 1, (2, 400)), choose_bins(points, **options)
    by_fft = matheron_by_fft(find_lattice(points), columns, bins)
    for ours, expected in zip(by_fft, matheron(points, columns, bins)):
        assert_allclose(ours, expected, rtol=1e-9)


def test_a_grid_with_gaps_takes_no_pairs(monkeypatch):
    monkeypatch.setitem(estimate.ESTIMATORS, "matheron", (None, 1))
    rng = np.random.default_rng(0)
    mask, values = rng.random((30, 40)) < 0.9, rng.normal(size=(30, 40))
    values[5:9, 3:20] = np.nan
    grid = Grid(5e5 + 0.1 * np.arange(40), 4e6 - 0.3 * np.arange(30), mask=mask)
    ours = empirical_variogram(grid, values, bins="exact", azimuths=[90, 0], max_lag=0.3)
    assert not any("rows" in note for note in ours.notes)
    seen = np.where(mask, values, np.nan)
    steps = [seen[:, k:] - seen[:, :-k] for k in (1, 2, 3)] + [seen[1:] - seen[:-1]]
    assert_allclose(ours.gamma, [np.nanmean(step**2) / 2 for step in steps])
    assert_allclose(ours.vectors, [[0.1, 0], [0.2, 0], [0.3, 0], [0, 0.3]], atol=1e-8)


def test_an_exact_map_of_a_plane_is_its_squared_slope():
    grid = Grid(np.arange(12), 2 * np.arange(10))
    values = (grid.points() @ [3, -1]).reshape(grid.shape)
    ours = empirical_variogram(grid, values, map=True, bins="exact", max_lag=4)
    assert_allclose(ours.gamma, (ours.vectors @ [3, -1]) ** 2 / 2, atol=1e-9)
    x, y = (ours.edges[:, 1:] + ours.edges[:, :-1]) / 2
    expected = (3 * x - y[:, None]) ** 2 / 2
    expected[4, 4] = np.nan
    assert_allclose(ours.to_image(), expected, atol=1e-9)
    assert list(ours.to_dataframe()) == ["dx", "dy", "lag", "gamma", "count"]


def test_vectors_follow_azimuth_and_dip():
    line = np.outer(np.arange(20), [-1, 1, np.sqrt(2)])
    ours = empirical_variogram(line, np.arange(20), azimuths=[45, 315], dips=[45, -45], tolerance=5)
    assert (set(ours.azimuths), set(ours.dips)) == ({315}, {45})
    assert_allclose(ours.vectors, line[1:7])


@pytest.mark.parametrize("dim", [2, 3])
def test_the_sectors_that_fits_use_share_out_every_pair(dim):
    coords, values = scattered(dim=dim)
    sectors = variogram_of(
        prepare(RawInput(coords, values), Options(trend="linear")), directional=True
    )
    whole = empirical_variogram(coords, values, trend="linear")
    assert len(set(sectors.azimuths)) == 4
    assert_allclose(sectors.counts @ sectors.gamma, whole.counts @ whole.gamma)


def test_a_lag_on_the_limit_of_two_directions_is_in_both():
    ours = empirical_variogram([[0, 0], [1, 0]], [0, 1], azimuths=[0, 60, 120], max_lag=1)
    assert_array_equal(ours.azimuths, [60, 120])


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_order_origin_and_units_do_not_matter(estimator):
    coords, values = scattered()
    options = {"estimator": estimator, "trend": "linear", "bins": 5}
    tilted = 1e-7 * (values + coords @ [500, -200])
    moved = empirical_variogram(1e3 * coords[::-1] + 4e6, tilted[::-1], **options)
    assert_allclose(moved.gamma, 1e-14 * empirical_variogram(coords, values, **options).gamma)


def test_geographic_lags_are_chords_wherever_the_sites_lie():
    ours = empirical_variogram([[179, 0], [-121, 0]], [0, 2], geographic=True, max_lag=1e4)
    assert_allclose([ours.lags[0], ours.gamma[0]], [6371, 2], rtol=1e-5)
    coords, values = scattered()
    here, there = (
        empirical_variogram(20 * coords + [east, 40], values, geographic=True) for east in (0, 170)
    )
    assert_allclose(here.gamma, there.gamma)


def test_variables_measured_at_different_sites():
    coords, edges = scattered()[0], [0, 0.2, 0.4]
    values = np.random.default_rng(1).normal(size=(150, 3)) * [1, 1e6, 1e-3]
    values[:30, 0] = values[90:, 1] = values[:90, 2] = np.nan
    with pytest.warns(UserWarning, match="both columns 1 and 2"):
        ours = empirical_variogram(coords, values, edges=edges)
    for i, j in [(0, 0), (0, 1), (1, 0), (1, 1), (2, 0), (2, 2)]:
        found = [part[:, i, j] for part in (ours.counts, ours.variable_lags, ours.gamma)]
        assert_allclose(found, brute(coords, values[:, i], values[:, j], edges))
    assert np.isnan(ours.gamma[:, 1, 2]).all() and not ours.counts[:, 1, 2].any()
    assert len(ours.to_dataframe()) == 2 * 5


def test_subsampling_is_seeded_announced_and_blind_to_order():
    coords, values = scattered(1500)
    with pytest.warns(UserWarning, match="subsample of .* .seed 0"):
        first = empirical_variogram(coords, values, max_pairs=5e4)
    assert 4e4 < first.counts.sum() < 6e4
    flipped = empirical_variogram(coords[::-1], values[::-1], max_pairs=5e4)
    assert_allclose(flipped.gamma, first.gamma)
    assert (empirical_variogram(coords, values, max_pairs=5e4, seed=1).gamma != first.gamma).all()
    assert not empirical_variogram(coords, values, max_pairs=5e4, max_lag=0.1).notes


def test_the_cloud_names_the_callers_rows():
    coords, values = scattered(400)
    values[::7], coords[3, 0] = np.nan, np.nan
    cloud = variogram_cloud(coords, values, max_pairs=2000)
    first, second = cloud.pairs.T
    assert_allclose(cloud.vectors, coords[second] - coords[first], equal_nan=False)
    assert_allclose(cloud.root_differences**2, abs(values[second] - values[first]), equal_nan=False)
    assert "subsample" in repr(cloud)


def test_empty_and_thin_bins_are_reported():
    with pytest.warns(UserWarning, match="fewer than 30 pairs"):
        ours = empirical_variogram([0, 1, 10], [1, 3, 7], edges=[0, 2, 5, 20])
    assert_array_equal([ours.lags, ours.gamma, ours.counts], [[1, 9.5], [2, 13], [1, 2]])
    assert "dropped: 1 of 3" in repr(ours)


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize(("slope", "trend"), [(0, None), (3, "linear"), (3, "median-polish")])
def test_constant_values_give_zero_and_say_so(estimator, slope, trend):
    coords = Grid(np.arange(12) / 7, np.arange(9) / 3).points()
    with pytest.warns(UserWarning, match="constant"):
        ours = empirical_variogram(
            coords, 0.1 + slope * coords.sum(axis=1), estimator=estimator, trend=trend
        )
    assert not ours.gamma.any()


def test_genton_reports_ties():
    coords, values = scattered()
    with pytest.warns(UserWarning, match="ties"):
        empirical_variogram(coords, values > 1, estimator="genton", bins=3)


@pytest.mark.parametrize("verb", [empirical_variogram, variogram_cloud])
@pytest.mark.parametrize("coords", [[[0, 0]], [[1, 1], [1, 1]], [[0, 0], [1, 1]]])
def test_too_few_pairs_are_refused(verb, coords):
    with pytest.raises(ValueError, match="pairs"):
        verb(coords, np.arange(len(coords)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimator": "median"}, "matheron, cressie-hawkins, genton"),
        ({"edges": [0, 2, 1]}, "increasing"),
        ({"edges": 10}, "goes in bins"),
        ({"edges": [0, 1], "bins": 3}, "either"),
        ({"bins": [0, 1]}, "go in edges"),
        ({"bins": "exact"}, "lattice"),
        ({"max_lag": np.nan}, "max_lag"),
        ({"max_pairs": 0}, "max_pairs"),
        ({"tolerance": 10}, "pass azimuths"),
        ({"azimuths": 0, "tolerance": 120}, "0 to 90"),
        ({"azimuths": [np.nan]}, "angles"),
        ({"dips": 10}, "3-D"),
        ({"map": True, "azimuths": 0}, "map takes no"),
        ({"azimuths": 0, "geographic": True}, "Project"),
        ({"trend": "median-polish"}, "lattice"),
        ({"trend": "median-polish", "covariates": np.arange(150)}, "covariates"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        empirical_variogram(*scattered(), **options)


def test_a_transposed_grid_is_refused():
    with pytest.raises(ValueError, match=r"values\.T"):
        empirical_variogram(Grid(np.arange(5), np.arange(4)), np.zeros((5, 4)))
