"""Slopes that vary over time, against a dense solve by NumPy and against kriging day by day."""

import json
import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import jaxkrige as jk
from jaxkrige import Exponential, Nugget, SpaceTime, VaryingSlope

pytestmark = pytest.mark.filterwarnings("error::jaxkrige.KrigingWarning")

STEADY = SpaceTime(Exponential(1, 60), Exponential(1, 3)) + Nugget(0.1)
MODEL = STEADY + VaryingSlope(Nugget(2) + Exponential(1, 6), 0, 1000, 500, "height")
GRID = jk.Grid(np.arange(5.0, 100, 10), np.arange(5.0, 100, 15))
FIXTURES = Path(__file__).parents[2] / "fixtures" / "format-3"


def terrain(places):
    x, y = np.transpose(places)
    return 1000 + 5 * (x - y) + 600 * np.sin(x / 9) * np.cos(y / 11)


def table(places, days):
    rows = pd.DataFrame(np.tile(places, (len(days), 1)), columns=["x", "y"])
    return rows.assign(day=np.repeat(days, len(places)), height=terrain(rows.to_numpy()))


def covariance(first, second):
    h, u = (cdist(first[axes], second[axes]) for axes in (["x", "y"], ["day"]))
    loadings = np.outer(first.height - 1000, second.height - 1000) / 500**2
    return np.exp(-h / 20 - u) + 0.1 * (h + u == 0) + loadings * (2 * (u == 0) + np.exp(-u / 2))


def dense(data, targets, covariance=covariance):
    """The mean at the targets, and the covariance of its errors."""
    known, wanted = (np.c_[np.ones(len(rows)), rows.height / 1000] for rows in (data, targets))
    matrix = np.block([[covariance(data, data), known], [known.T, np.zeros((2, 2))]])
    right = np.vstack([covariance(data, targets), wanted.T])
    weights = np.linalg.solve(matrix, right)
    return data.z.to_numpy() @ weights[:-2], covariance(targets, targets) - right.T @ weights


def moments(data, targets):
    mean, errors = dense(data, targets)
    return mean, np.sqrt(errors.diagonal())


def record(stations, days):
    random = np.random.default_rng(stations)
    rows = table(random.uniform(0, 100, (stations, 2)), np.arange(days))
    field = np.linalg.cholesky(covariance(rows, rows)) @ random.standard_normal(len(rows))
    return rows.assign(z=30 - rows.height / 200 + field)[random.random(len(rows)) < 0.9]


def given(data):
    return {
        "coords": data[["x", "y"]],
        "values": data.z,
        "times": data.day,
        "covariates": data[["height"]],
    }


def at(targets):
    return {
        "targets": targets[["x", "y"]],
        "target_times": targets.day,
        "target_covariates": targets[["height"]],
    }


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


DATA, DAYS = record(16, 9), [2, 3.5, 11]
CELLS = table(GRID.points(), DAYS)
STACK = {
    "targets": GRID,
    "target_times": DAYS,
    "target_covariates": CELLS.height.to_numpy().reshape(3, *GRID.shape),
}


def test_points_stacks_and_matrices_are_those_of_a_direct_solve():
    mean, errors = dense(DATA, CELLS)
    for options in ({}, {"neighbors": 200}):
        found = jk.krige(**given(DATA), **STACK, model=MODEL, **options)
        np.testing.assert_allclose(found.mean.ravel(), mean)
        np.testing.assert_allclose(found.variance.ravel(), errors.diagonal())
    matrices = {"return_covariance": True, "return_weights": True}
    found = jk.krige(**given(DATA), **at(CELLS[::9]), model=MODEL, **matrices)
    np.testing.assert_allclose([found.mean, found.weights @ DATA.z], [mean[::9]] * 2)
    np.testing.assert_allclose(found.covariance, errors[::9, ::9], atol=1e-9)


def test_the_slope_follows_its_covariate_by_name_among_others():
    def others(rows):
        return pd.DataFrame({"soil": np.where(rows.x > 50, "clay", "sand"), "north": rows.y})

    def kriged(columns, model):
        known, wanted = (others(r).assign(height=r.height)[columns] for r in (DATA, CELLS))
        drift = {"covariates": known, "target_covariates": wanted}
        return jk.krige(**given(DATA) | at(CELLS) | drift, model=model).mean

    unnamed = STEADY + replace(MODEL.models[-1], name=None)
    first = kriged(["height", "soil", "north"], unnamed)
    np.testing.assert_allclose(kriged(["soil", "north", "height"], MODEL), first)
    with pytest.raises(ValueError, match="no such covariate that is a number"):
        kriged(["soil", "north", "height"], unnamed)


@pytest.mark.parametrize("path", ["windows", "districts", "nearest"])
def test_long_records_are_near_the_exact_answer(path, monkeypatch):
    monkeypatch.setattr("jaxkrige._kriging.choice.GLOBAL_UP_TO", 100)
    monkeypatch.setattr("jaxkrige._data.schedule._FEWEST_ROWS", 0)
    monkeypatch.setattr("jaxkrige._fitting.record_blocks._RECORD_BLOCKS", 8)
    if path != "windows":
        limit = "spacetime.districts._CROWDED" if path == "districts" else "choice._NETWORK_UP_TO"
        monkeypatch.setattr(f"jaxkrige._kriging.{limit}", 0)
    whole = record(16, 45)
    gap = (whole.x == whole.x.iloc[0]) & whole.day.between(10, 16)
    data, targets = whole[~gap], pd.concat([CELLS, whole[gap]])
    found, (mean, std) = jk.krige(**given(data), **at(targets), model=MODEL), moments(data, targets)
    assert rms((found.mean - mean) / std) < 0.15
    np.testing.assert_allclose(found.std, std, rtol=0.04)


def test_held_out_stations_are_as_if_they_had_never_reported():
    found = jk.cross_validate(**given(DATA), model=MODEL, folds="station")
    held = (DATA.x == DATA.x.iloc[3]).to_numpy()
    expected = moments(DATA[~held], DATA[held])
    np.testing.assert_allclose([found.mean[held], found.std[held]], expected)


@pytest.mark.parametrize("whole", [True, False])
def test_draws_have_the_kriged_moments(whole, monkeypatch):
    if not whole:
        monkeypatch.setattr("jaxkrige._workflow.layouts.FACTORISED_UP_TO", 160)
    draws = jk.simulate(MODEL, **given(DATA), **STACK, seed=0, size=600).reshape(600, -1)
    mean, errors = dense(DATA, CELLS)
    scale = np.sqrt(errors.diagonal())
    assert abs((draws.mean(axis=0) - mean) / scale).max() < 0.2
    assert abs((np.cov(draws.T) - errors) / np.outer(scale, scale)).max() < 0.25


@pytest.mark.parametrize("transform", [None, 1.0])
def test_polygons_are_the_means_of_their_cells(transform):
    geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
    boxes = geopandas.GeoSeries([shapely.box(20, 20, 60, 50)] * 2)
    options = {"target_times": [3, 11], "target_covariates": terrain, "transform": transform}
    found = jk.krige(**given(DATA), targets=boxes, model=MODEL, **options)
    for k, day in enumerate(options["target_times"]):
        cells = table(jk.Grid(np.arange(21.0, 60, 2), np.arange(21.0, 50, 2)).points(), [day])
        mean, errors = dense(DATA, cells)
        assert found.mean[k] == pytest.approx(mean.mean(), abs=0.02)
        assert found.variance[k] == pytest.approx(errors.mean() - 0.1 / len(cells), rel=0.02)
    if transform is None:  # On a day with no data, the slope is much of the doubt.
        boxes = geopandas.GeoSeries([shapely.box(70, 0, 90, 10), shapely.box(0, 30, 25, 40)])
        options["target_times"] = 11
        found = jk.krige(**given(DATA), targets=boxes, model=MODEL, **options)
        draws = jk.simulate(MODEL, boxes, **given(DATA), seed=0, size=1000, **options)
        np.testing.assert_allclose(draws.std(axis=0), found.std, rtol=0.08)


@pytest.mark.parametrize("inversions", [True, False])
def test_the_default_is_as_good_as_kriging_day_by_day(inversions, monkeypatch, tmp_path):
    monkeypatch.setattr("jaxkrige._fitting.record_blocks._RECORD_BLOCKS", 8)

    def daily(first, second):
        h = cdist(first[["x", "y"]], second[["x", "y"]])
        return np.exp(-h / 30) + 0.15 * (h == 0)

    random, days = np.random.default_rng(0), np.arange(24)
    rows = table(random.uniform(0, 100, (60, 2)), days)
    weather = np.linalg.cholesky(daily(rows[:60], rows[:60])) @ random.standard_normal((60, 24))
    lapse = np.where(inversions & (rows.day % 4 == 0), 0.005, -0.0065)
    rows["z"] = lapse * rows.height + (weather + random.normal(10, 3, 24)).T.ravel()
    data, targets = rows[rows.index % 60 < 30], rows[rows.index % 60 >= 30]
    jk.save(fit := jk.fit(**given(data)), tmp_path / "fit.json")
    found = jk.krige(**given(data), **at(targets), model=jk.load(tmp_path / "fit.json"))

    # Each day alone, with its own slope and the true variogram.
    best = [dense(data[data.day == day], targets[targets.day == day], daily)[0] for day in days]
    assert rms(found.mean - targets.z) < 1.04 * rms(np.concatenate(best) - targets.z)
    assert 0.91 < targets.z.between(*found.interval()).mean() < 0.99
    assert ("that on 'height' varies over time" in fit.summary()) == inversions
    assert json.loads((tmp_path / "fit.json").read_text())["version"] == 3
    # The plotted variogram is that of the weather, whatever the slopes do.
    assert fit.variogram.gamma[fit.variogram.time_lags == 0].max() < 1.5
    if inversions:
        assert fit.model.models[-1].time.sill ** 0.5 == pytest.approx(
            lapse.std() * data.height.std(), rel=0.25
        )
        assert jk.simulate(fit, GRID, target_times=[0], trend=0, seed=0).std() < 3
        with pytest.warns(jk.KrigingWarning, match="unlike the one it was made from"):
            in_km = [rows.assign(height=rows.height / 1000) for rows in (data, targets)]
            jk.krige(**given(in_km[0]), **at(in_km[1]), model=fit, calibrate=False)


def test_format_3_opens_and_serves_the_command_line(run, tmp_path, monkeypatch):
    model = jk.load(FIXTURES / "varying-slope.json")
    assert repr(pickle.loads(pickle.dumps(model))) == repr(MODEL)
    monkeypatch.chdir(tmp_path)
    DATA.to_csv("data.csv", index=False)
    CELLS.to_csv("at.csv", index=False)
    jk.save(model, "model.json")
    run(
        "krige data.csv --value z --time day --covariates height --model model.json --at at.csv "
        "-o out.csv"
    )
    np.testing.assert_allclose(pd.read_csv("out.csv")[["mean", "std"]].T, moments(DATA, CELLS))


def test_refusals():
    with pytest.raises(ValueError, match="slope on 'height' varies over time, but these data"):
        jk.cross_validate(**given(DATA) | {"covariates": None}, model=MODEL)
    with pytest.raises(ValueError, match="needs a model with a sill"):
        jk.cross_validate(**given(DATA), model=MODEL + SpaceTime(jk.Power(1, 1)))
    with pytest.raises(ValueError, match="The core takes no VaryingSlope"):
        jk.condition(MODEL, DATA[["x", "y", "day"]].to_numpy(), DATA.z.to_numpy())
    with pytest.raises(ValueError, match="a model of time with a sill"):
        VaryingSlope(jk.Power(1, 1))
