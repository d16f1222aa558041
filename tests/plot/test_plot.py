from dataclasses import replace

import jax
import numpy as np
import pytest
import shapely
from edges import COORDS, GRID, MODEL, VALUES, by_hand
from matplotlib.figure import Figure
from scipy import stats

import jaxkrige as jk
from jaxkrige._data.transforms import Transform
from jaxkrige._fitting.shapiro_botha import PenaltyPath
from jaxkrige._results.predictive import Predictive
from jaxkrige.plot._drawing import draw_map, draw_outline

pytestmark = pytest.mark.filterwarnings("ignore:Most bins hold")

SKEWED = jk.Anisotropic(jk.Exponential(1, 30), 30, 0.5)


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture(scope="module")
def result():
    return jk.krige(COORDS, VALUES, GRID, MODEL)


def test_a_variogram_shows_bins_counts_and_the_model(ax):
    bins = jk.empirical_variogram(COORDS, VALUES, bins=6)
    assert jk.plot.variogram(bins, MODEL, ax=ax) is ax
    np.testing.assert_array_equal(ax.collections[0].get_offsets().T, [bins.lags, bins.gamma])
    assert [text.get_text() for text in ax.texts] == list(map(str, bins.counts))
    lags, gamma = ax.lines[0].get_data()
    np.testing.assert_allclose(gamma, 1.05 - np.exp(-lags / 10))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Distance", "Semivariance")


def test_bins_of_all_directions_meet_the_model_s_average(ax):
    jk.plot.variogram(jk.empirical_variogram(COORDS, VALUES), SKEWED, ax=ax)
    (lags, gamma), angles = ax.lines[-1].get_data(), np.linspace(0, np.pi, 500)[:, None]
    expected = -np.expm1(-lags * np.hypot(np.cos(angles) / 10, np.sin(angles) / 5)).mean(axis=0)
    np.testing.assert_allclose(gamma, expected, 2e-3)


@pytest.mark.parametrize("azimuths", [None, [30, 120]])
def test_each_direction_has_its_own_curve(azimuths, ax):
    bins = [jk.empirical_variogram(COORDS, VALUES, azimuths=azimuths)] if azimuths else []
    jk.plot.variogram(*bins, SKEWED, ax=ax)
    for line, scale in zip(ax.lines[-2:], (10, 5), strict=True):
        np.testing.assert_allclose(line.get_ydata(), -np.expm1(-line.get_xdata() / scale), 1e-3)
    labels = " ".join(text.get_text() for text in ax.get_legend().texts)
    assert "azimuth 30°" in labels and "azimuth 120°" in labels


def test_a_cross_variogram(ax):
    bins = jk.empirical_variogram(COORDS, np.column_stack([VALUES, -2 * VALUES]))
    model = jk.Coregionalization([jk.Exponential(1, 30)], [[[1, -2], [-2, 4]]])
    jk.plot.variogram(bins, model, ax=ax, columns=(0, 1))
    gamma = ax.collections[0].get_offsets()[:, 1]
    np.testing.assert_allclose(gamma, -2 * jk.empirical_variogram(COORDS, VALUES).gamma)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), 2 * np.expm1(-ax.lines[0].get_xdata() / 10))
    assert ax.get_ylim()[0] < gamma.min()


def test_a_bayesian_fit_has_a_band(ax, result):
    each = [jk.Nugget(0.05) + jk.Exponential(sill, 30) for sill in np.linspace(0.5, 1.5, 11)]
    draws = jax.tree.map(lambda *leaves: np.stack(leaves), *each)
    posterior = jk.Posterior(
        draws, np.zeros((11, 1)), ("1",), "nuts", 1, 1, 11, 0, None, None, None
    )
    jk.plot.variogram(replace(result.fit, posterior=posterior), ax=ax, max_lag=500, level=0.8)
    lags, gamma = ax.collections[0].get_paths()[0].vertices.T
    np.testing.assert_allclose(np.unique(gamma[lags == 500]), [0.65, 1.45])


def test_the_surface_of_bins_and_of_a_model(ax):
    bins = jk.empirical_variogram(COORDS, VALUES, map=True, bins=3)
    jk.plot.variogram_surface(bins, ax=ax)
    np.testing.assert_array_equal(ax.collections[0].get_array().filled(np.nan), bins.to_image())
    ax = jk.plot.variogram_surface(SKEWED, ax=Figure().subplots())
    x, y = max(ax.collections[0].get_paths()[4].vertices, key=np.linalg.norm)
    assert np.degrees(np.arctan2(x, y)) % 180 == pytest.approx(30, abs=5) and ax.get_aspect() == 1


@pytest.mark.parametrize(("band", "step"), [(0, 1), (0, -1), (1, 1)])
def test_maps_put_each_value_at_its_place_with_north_up(band, step, ax):
    result = jk.krige(COORDS, VALUES, jk.Grid(GRID.x, GRID.y[::step]), MODEL)
    (jk.plot.mean, jk.plot.std)[band](result, COORDS, ax=ax, label="cost $\\oops$ <b>")
    mesh, *_, dots = ax.collections
    corners = mesh.get_coordinates()
    centres = ((corners[1:, 1:] + corners[:-1, :-1]) / 2).reshape(-1, 2)
    np.testing.assert_allclose(mesh.get_array().ravel(), by_hand(centres)[band], atol=1e-6)
    np.testing.assert_array_equal(dots.get_offsets(), COORDS)
    assert (ax.get_xlim(), ax.get_ylim(), ax.get_aspect()) == ((0, 60), (0, 40), 1)
    ax.figure.draw_without_rendering()  # Fails if the label is read as mathematics.


def test_transects_layers_and_scattered_targets(result):
    def drawn(targets, mean, dim, sites, **options):
        fit = replace(result.fit, dim=dim)
        made = replace(result, _predictive=Predictive(mean, 0 * mean + 1, Transform()), fit=fit)
        ax = Figure().subplots()
        return jk.plot.mean(replace(made, targets=targets), sites, ax=ax, **options)

    ax = drawn(np.array([[2.0], [0], [1]]), np.array([5.0, 3, 4]), 1, None)
    np.testing.assert_array_equal(ax.lines[0].get_data(), [[0, 1, 2], [3, 4, 5]])
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(6.96, abs=1e-3)
    cube = np.arange(12.0).reshape(3, 2, 2)
    ax = drawn(jk.Grid([0, 1], [0, 1], [0, 5, 10]), cube, 3, [[0, 1, 9], [1, 0, 6]], layer=2)
    np.testing.assert_array_equal(ax.collections[0].get_array(), cube[2])
    np.testing.assert_array_equal(ax.collections[1].get_offsets(), [[0, 1]])
    ax = drawn(COORDS, np.column_stack([VALUES, -VALUES]), 2, None, column=1)
    np.testing.assert_array_equal(ax.collections[0].get_array(), -VALUES)


def test_calibration_and_predictions(ax):
    errors = stats.norm.ppf((np.arange(1000) + 0.5) / 1000)
    overconfident = jk.Validation(
        Predictive(0 * errors, 0 * errors + 0.25, Transform()), errors, None, False, ()
    )
    levels, inside = jk.plot.calibration(overconfident, ax=ax).lines[0].get_data()
    expected = 2 * stats.norm.cdf(stats.norm.ppf((1 + levels) / 2) / 2) - 1
    np.testing.assert_allclose(inside, expected, atol=2e-3)
    outside = jk.plot.predictions(overconfident, ax=Figure().subplots()).collections[1]
    np.testing.assert_array_equal(outside.get_offsets()[:, 1], errors[np.abs(errors) > 0.98])


def test_the_penalty_path_marks_its_choice(ax):
    path = PenaltyPath(np.array([0.01, 0.1, 1]), np.array([9, 2, 1]), np.array([1, 1, 5]), 1, True)
    sills, mark = jk.plot.penalty_path(path, ax=ax).lines
    assert list(sills.get_ydata()) == [9, 2, 1] and list(mark.get_xdata()) == [0.1, 0.1]


def test_the_wrong_thing_to_draw_is_refused(ax, result):
    for draw, given, message in [
        (jk.plot.mean, result.mean, "result of krige"),
        (jk.plot.variogram, result, "a fit, a variogram or a model"),
        (jk.plot.variogram, jk.Power(1, 1), "max_lag"),
        (jk.plot.calibration, result, "cross_validate"),
        (jk.plot.variogram_surface, jk.empirical_variogram(COORDS, VALUES), "map=True"),
    ]:
        with pytest.raises(ValueError, match=message):
            draw(given, ax=ax)


def test_bins_are_drawn_without_the_noise_that_the_fit_left_out(result, ax):
    bins = jk.empirical_variogram(COORDS, VALUES)
    jk.plot.variogram(bins, replace(result.fit, mean_noise=0.125), ax=ax)
    np.testing.assert_allclose(ax.collections[0].get_offsets()[:, 1], bins.gamma - 0.125)


@pytest.mark.parametrize(
    ("low", "high", "log"), [(0.4, 53, False), (17, 2300, False), (19, 80, True), (3, 4e4, True)]
)
def test_an_uneven_colour_bar_has_enough_ticks_and_none_beyond_its_ends(low, high, log, ax):
    band = np.geomspace(low, high, 12).reshape(3, 4)
    draw_map(ax, jk.Grid(np.arange(4), np.arange(3)), band, False, "", log=log, median=low)
    bar = ax.child_axes[0]
    ticks = bar.get_yticks()
    heights = (bar.transData - bar.transAxes).transform(np.c_[0 * ticks, ticks])[:, 1]
    shown = ticks[(heights >= 0) & (heights <= 1)]
    assert len(shown) >= 4
    assert low <= shown.min() < shown.max() <= high


def test_an_outline_keeps_lakes_and_islets_but_not_the_slivers_between_polygons(ax):
    land = shapely.box(0, 0, 100, 100) - shapely.box(10, 10, 20, 20) - shapely.box(50, 5, 50.001, 9)
    draw_outline(ax, land | shapely.box(110, 0, 110.01, 0.01))
    rings = ax.collections[0].get_paths()[0].to_polygons()
    assert sorted(ring[:, 0].min() for ring in rings) == [0, 10, 110]
