"""The default on awkward surveys: whatever else it is, it must not be plainly wrong."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.spatial import KDTree

import jaxkrige as jk
from jaxkrige._models import evaluate

pytestmark = pytest.mark.filterwarnings("error::jaxkrige.KrigingWarning")
EVERYWHERE = np.random.default_rng(0).uniform(0, 100, (500, 2))
SITES, TARGETS = EVERYWHERE[:100], EVERYWHERE[100:]
FIELD = jk.simulate(jk.Nugget(0.3) + jk.Exponential(1, 40), EVERYWHERE, seed=0)[0] + 10
GRID = jk.Grid(np.linspace(0, 100, 25), np.linspace(0, 100, 25))


def rmse(result, truth):
    return np.sqrt(np.mean((result.mean - truth) ** 2))


def coverage(result, truth):
    low, high = result.interval(0.95)
    return np.mean((low - 1e-9 <= truth) & (truth <= high + 1e-9))


def survey(table, name):
    rows = table(f"field/{name}.csv").drop_duplicates(["x", "y"])
    return rows[["x", "y"]].to_numpy(), rows.z.to_numpy()


@pytest.mark.parametrize(
    "model", ["auto", jk.Exponential(10, 40), jk.Nugget(1) + jk.Gaussian(1, 9)]
)
@pytest.mark.parametrize("wet", [[5], [5, 0.25]])
def test_one_wet_gauge(model, wet):
    rain = np.r_[wet, np.zeros(100 - len(wet))]
    result = jk.krige(SITES, rain, GRID, model, calibrate=True)
    assert 0 < result.std.max() < 5 and result.quantile(0.999).max() < 20


def test_a_dry_day(table):
    day = table("spacetime/boulder_rain.csv.gz").query("date == '2013-11-03'")
    sites = day[["x", "y"]].to_numpy()
    assert 0 < jk.krige(sites, day.z, jk.Grid.covering(sites, cell=4)).std.max() < day.z.max()


def test_the_edge_of_a_yield_map(table):
    pyproj, corn = pytest.importorskip("pyproj"), table("field/corn_yield.csv")
    corn = corn[corn.x < corn.x.quantile(0.18)]
    project = pyproj.Transformer.from_crs(4326, 32615, always_xy=True).transform
    sites, values = np.column_stack(project(corn.lon, corn.lat)), corn.z.to_numpy()
    held = np.random.default_rng(0).permutation(len(corn)) % 10 == 0
    result = jk.krige(sites[~held], values[~held], sites[held])
    scores = result.fit.scores
    assert result.fit.sill < 3 * values.var() and coverage(result, values[held]) > 0.88
    assert rmse(result, values[held]) < 0.7 * values.std()
    assert abs(scores.coverage - coverage(result, values[held])) < 0.07


def test_wedges_that_repeat_assays(table):
    holes = table("babbitt_drillholes_3d.csv.gz").dropna(subset="cu").astype({"hole": str})
    collars = holes.groupby("hole")[["x", "y"]].mean()
    nearest = ((collars - collars.median()) ** 2).sum(axis=1).sort_values().index
    holes = holes[holes.hole.isin(nearest[holes.hole.value_counts()[nearest].cumsum() <= 1941])]
    sites, copper = holes[["x", "y", "z"]].to_numpy(), holes.cu.to_numpy()
    wedges = KDTree(sites).query_pairs(0.5, output_type="ndarray")[:, 1]
    assert len(wedges) >= 78
    plain = jk.fit(np.delete(sites, wedges, 0), np.delete(copper, wedges), calibrate=False)
    with pytest.warns(jk.KrigingWarning, match="Averaged"):
        wedged = jk.fit(sites, copper, calibrate=False)
    assert wedged.nugget / wedged.sill == pytest.approx(plain.nugget / plain.sill, rel=0.2)
    assert wedged.range == pytest.approx(plain.range, rel=0.3)


@pytest.mark.parametrize("error", [0, 0.02])
def test_near_copies_leave_the_nugget(error):
    plain, random = jk.fit(SITES, FIELD[:100]), np.random.default_rng(0)
    sites = np.r_[SITES, SITES[:12] + random.normal(0, 1e-3, (12, 2))]
    twinned = jk.fit(sites, np.r_[FIELD[:100], FIELD[:12] + random.normal(0, error, 12)])
    assert twinned.nugget == pytest.approx(plain.nugget, rel=0.2)
    assert twinned.range == pytest.approx(plain.range, rel=0.2)


@pytest.mark.parametrize("options", [{}, {"model": "exponential", "anisotropy": True}])
def test_a_section_in_metres_both_ways(options):
    casts = jk.Grid(np.linspace(0, 500e3, 16), np.linspace(0, 500, 12)).points()
    targets = np.random.default_rng(0).uniform(0, [500e3, 500], (300, 2))
    truth = jk.Nugget(0.01) + jk.Anisotropic(jk.Exponential(1, 150e3), 90, 1e-3)
    values, held = np.split(jk.simulate(truth, np.r_[casts, targets], seed=0)[0], [len(casts)])
    result = jk.krige(casts, values, targets, **options)
    assert rmse(result, held) < 1.05 * rmse(jk.krige(casts, values, targets, truth), held)
    assert coverage(result, held) > 0.88


def test_layers_a_thousand_times_as_long_as_they_are_thick():
    truth = jk.Nugget(0.01) + jk.Anisotropic(jk.Gaussian(1, 1e4), 60, 1e-3)
    values, held = np.split(jk.simulate(truth, EVERYWHERE, seed=0)[0], [100])
    best = jk.krige(SITES, values, TARGETS, truth)
    assert rmse(jk.krige(SITES, values, TARGETS), held) < 1.3 * rmse(best, held)


@pytest.mark.parametrize("model", ["exponential", "spherical", "auto"])
def test_cores_that_follow_depth_alone(model):
    cores = np.column_stack([np.repeat(SITES[:10], 8, axis=0), np.tile(np.arange(8) / 5, 10)])
    targets = np.column_stack([TARGETS[:8], np.arange(8) / 5])
    with warnings.catch_warnings(action="ignore"):  # The likelihood has no peak to converge to.
        result = jk.krige(cores, np.cos(3 * cores[:, 2]), targets, model, anisotropy=True)
    np.testing.assert_allclose(result.mean, np.cos(3 * targets[:, 2]), atol=0.02)


@pytest.fixture(scope="module")
def strips():
    """A 2 km field, in metres and in degrees, with ranges of 2,500 and 250 m."""
    metres = 20 * EVERYWHERE
    values = jk.simulate(jk.Anisotropic(jk.Exponential(1, 2500), 30, 0.1), metres, seed=0)[0]
    degrees = np.degrees(metres / 6371008.8) / [np.cos(np.radians(52)), 1] + [179.99, 52]
    return metres, degrees, values


@pytest.mark.parametrize("options", [{}, {"model": "exponential", "anisotropy": True}])
def test_a_field_in_degrees_is_as_in_metres(strips, options):
    metres, degrees, values = strips
    planar = jk.krige(metres[:100], values[:100], metres[100:], **options)
    found = jk.krige(degrees[:100], values[:100], degrees[100:], geographic=True, **options)
    np.testing.assert_allclose(found.mean, planar.mean, atol=0.01)
    assert 1000 * found.fit.range == pytest.approx(planar.fit.range, rel=0.02)
    assert found.fit.model.models[1].azimuth == pytest.approx(30, abs=8)


def test_an_anisotropy_in_degrees_works_with_the_rest(strips, tmp_path, always_tile):
    _, degrees, values = strips
    sites, values = degrees[:100], values[:100]
    jk.save(fit := jk.fit(sites, values, geographic=True), tmp_path / "fit.json")
    grid = jk.Grid.covering(sites, cell=0.0006)
    tiled = jk.krige(sites, values, grid, jk.load(tmp_path / "fit.json"))
    exact = jk.krige(sites, values, grid.points(), fit)
    np.testing.assert_allclose(tiled.mean.ravel(), exact.mean, atol=1e-5)
    draws = jk.simulate(fit, grid.points()[::40], coords=sites, values=values, size=2000, seed=0)
    np.testing.assert_allclose(draws.std(axis=0), exact.std[::40], rtol=0.15)
    assert jk.plot.variogram(fit).lines and jk.plot.variogram_surface(fit).collections


def test_a_wide_survey_says_that_it_has_no_anisotropy(strips):
    _, degrees, values = strips
    wide = SITES * [1, 0.5]
    assert "anisotropy    not fitted" in jk.fit(wide, FIELD[:100], geographic=True).summary()
    small = jk.fit(degrees[:100], values[:100], geographic=True)
    with pytest.warns(jk.KrigingWarning) as caught:
        jk.krige(wide, values[:100], wide[:2], small)
    assert "too far apart" in str(caught[0].message)


@pytest.mark.parametrize("name", ["snake_river_head", "meuse"])
def test_the_sill_and_range_can_be_quoted(table, name):
    if name == "meuse":
        meuse = table("meuse.csv")
        fit = jk.fit(meuse[["x", "y"]], meuse.zinc)
    else:
        fit = jk.fit(*survey(table, name), trend="linear")
    bins, scales = fit.variogram, fit.model.models[1]
    angles = np.radians(np.r_[scales.azimuth, np.arange(0, 180, 5)])
    rays = np.column_stack([np.sin(angles), np.cos(angles)])
    curve = evaluate(fit.model, bins.lags[:, None, None] * rays[1:]).mean(axis=1)
    far = slice(len(curve) // 2, None)  # The wells that are close together are on calm ground.
    assert 0.5 < curve[far].mean() / bins.gamma[far].mean() < 1.5
    assert fit.sill == fit.model.sill and f"{float(f'{fit.sill:.4g}'):,.10g} in" in fit.summary()
    at_range = evaluate(fit.model, fit.range * rays[0])
    assert at_range == pytest.approx(fit.nugget + 0.95 * (fit.sill - fit.nugget), rel=1e-3)


@pytest.mark.parametrize("row", [3, 40, 77])
def test_a_wild_value_is_named_and_leaves_the_variogram(table, row):
    wells = table("wolfcamp.csv")
    sites, heads = wells[["x", "y"]].to_numpy(), wells["head"].to_numpy(float, copy=True)
    without = jk.fit(np.delete(sites, row, 0), np.delete(heads, row))
    heads[row] *= 10
    with pytest.warns(jk.KrigingWarning, match=rf"value {heads[row]:.6g} in row {row} \("):
        result = jk.krige(sites, heads, jk.Grid.covering(sites, cell=10))
    assert len(result.notes) == 1 and result.std.max() < np.ptp(heads)
    assert result.fit.sill == pytest.approx(without.sill, rel=1e-3)


def test_a_wild_row_has_the_name_that_its_user_knows(tmp_path, run):
    rows = pd.DataFrame({"x": SITES[:, 0], "y": SITES[:, 1], "ph": FIELD[:100]})
    rows.loc[6, "ph"] = -95
    rows.to_csv(tmp_path / "soil.csv", index=False)
    assert "value -95 in data row 7," in run(f"fit {tmp_path / 'soil.csv'}").err
    rows.index = [f"well {number}" for number in rows.index]
    with pytest.warns(jk.KrigingWarning, match="the row labelled well 6,"):
        jk.krige(rows[["x", "y"]][::-1], rows.ph, GRID, "exponential")


@pytest.mark.parametrize("sign", [1, -1])
def test_intervals_hold_around_a_wild_value(sign):
    values = FIELD[:100] + sign * 40 * np.ptp(FIELD) * (np.arange(100) == 5)
    with pytest.warns(jk.KrigingWarning, match="row 5 "):
        assert coverage(jk.krige(SITES, values, TARGETS), FIELD[100:]) > 0.85


@pytest.mark.parametrize("transform", [None, "log"])
def test_draws_average_to_the_map(table, transform):
    sites, zinc = survey(table, "alaska_moss_zinc")
    grid = jk.Grid.covering(sites, cell=np.ptp(sites) / 20)
    result = jk.krige(sites, zinc, grid, transform=transform)
    draws = jk.simulate(result.fit, grid, coords=sites, values=zinc, size=1000, seed=0)
    averages = draws.mean(axis=(1, 2))
    assert abs(averages.mean() - result.mean.mean()) < 4 * averages.std() / np.sqrt(1000) + 1
    assert result.std.max() < np.ptp(zinc)


def test_intervals_hold_between_ship_tracks():
    """Each cruise has its own offset, which its own soundings hide from one another."""
    random, tracks = np.random.default_rng(0), 32
    headings = random.uniform(0, np.pi, (tracks, 1, 1)) + np.array([0, np.pi / 2])
    sites = random.uniform(0, 100, (tracks, 1, 2)) + np.cos(headings) * np.c_[-20:20:0.5]
    waves = random.normal(0, 0.08, (2, 40))
    depths = np.cos(sites @ waves + np.arange(40)).sum(-1) + random.normal(0, 2, (tracks, 1))
    shares = []
    for held in (np.arange(tracks) % 4 == fold for fold in range(4)):
        problem = sites[~held].reshape(-1, 2), depths[~held].ravel(), sites[held].reshape(-1, 2)
        shares.append(coverage(jk.krige(*problem), depths[held].ravel()))
    assert np.mean(shares) >= 0.92


def plume(sites):
    return 0.01 + 1000 * np.exp(-(((sites - 50) / [14, 7]) ** 2).sum(axis=1))


def test_a_plume_under_a_logarithm_is_judged_by_its_map():
    wells = np.r_[np.random.default_rng(0).normal(50, 8, (60, 2)), SITES[:40]]
    assert jk.krige(wells, plume(wells), GRID, transform="log").mean.max() < 2000


def test_the_advice_on_a_transform_makes_the_map_better():
    rain = 8 * np.maximum(FIELD - 10, 0)
    with pytest.warns(jk.KrigingWarning, match="use no transform"):
        logged = jk.krige(SITES, rain[:100] + 1e-4, TARGETS, transform="log")
    assert rmse(jk.krige(SITES, rain[:100], TARGETS), rain[100:]) < rmse(logged, rain[100:]) / 2


def test_true_and_false_stay_between_zero_and_one():
    result = jk.krige(SITES, FIELD[:100] > 10, TARGETS)
    assert result.quantile(1e-4).min() == 0 and result.quantile(1 - 1e-4).max() == 1
    assert "at least 0 and at most 1, since every value is 0 or 1" in result.fit.summary()
    assert coverage(result, FIELD[100:] > 10) > 0.9
    assert jk.krige(SITES, FIELD[:100], TARGETS, result.fit.model, calibrate=True).mean.min() > 1


def test_the_lowest_predictions_are_covered():
    """Errors grow with the value, but do not vanish where it is predicted to."""
    random, inside = np.random.default_rng(0), []
    model = jk.Exponential(1, 40)
    for field in np.exp(jk.simulate(model, EVERYWHERE, seed=0, size=8)):
        values = field + random.normal(0, 0.7, 500)
        result = jk.krige(EVERYWHERE[:300], values[:300], EVERYWHERE[300:], calibrate=True)
        low, high = result.interval()
        inside += list(
            ((low <= values[300:]) & (values[300:] <= high))[np.argsort(result.mean)[:10]]
        )
    assert np.mean(inside) > 0.85


def test_the_printed_scores_are_those_of_the_search_that_is_used():
    fit = jk.krige(SITES, FIELD[:100], TARGETS, neighbors=3).fit
    near = KDTree(SITES).query(SITES, [2, 3, 4])[1]
    with warnings.catch_warnings(action="ignore"):  # Three sites can all lie to one side.
        each = [jk.krige(SITES[n], FIELD[n], [s], fit.model).mean[0] for s, n in zip(SITES, near)]
    found = jk.cross_validate(SITES, FIELD[:100], fit, neighbors=3)
    assert fit.scores.rmse == pytest.approx(found.rmse)
    assert fit.scores.rmse == pytest.approx(np.sqrt(np.mean((each - FIELD[:100]) ** 2)))


def test_a_search_that_reaches_no_other_site_has_no_scores():
    result = jk.krige(SITES, FIELD[:100], SITES + 1e-3, neighbors=jk.Neighbors(4, radius=0.01))
    assert result.fit.scores is None and np.isfinite(result.std).all()
