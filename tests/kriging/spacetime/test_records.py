"""Records over time, against gstat and against a dense solve by NumPy."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from matplotlib.image import imread
from scipy.spatial.distance import cdist

import jaxkrige as jk
from jaxkrige import Exponential, Nugget, SpaceTime

pytestmark = pytest.mark.filterwarnings("error::jaxkrige.KrigingWarning")

MODEL = SpaceTime(Exponential(1, 60), Exponential(1, 6)) + SpaceTime(
    Nugget(0.3) + Exponential(0.2, 90)
)
MODEL += SpaceTime(time=Exponential(0.5, 15)) + Nugget(0.1)
START, GRID = np.datetime64("2005-01-01"), jk.Grid(np.arange(5.0, 100, 8), np.arange(5.0, 100, 10))


def covariance(first, second):
    h, u = cdist(first[:, :-1], second[:, :-1]), cdist(first[:, -1:], second[:, -1:])
    lasting = (0.3 + 0.1 * (u == 0)) * (h == 0) + 0.2 * np.exp(-h / 30)
    return np.exp(-h / 20 - u / 2) + 0.5 * np.exp(-u / 5) + lasting


def dense(points, values, targets):
    matrix = np.pad(covariance(points, points), (0, 1), constant_values=1)
    matrix[-1, -1] = 0
    right = np.pad(covariance(points, targets), ((0, 1), (0, 0)), constant_values=1)
    weights = np.linalg.solve(matrix, right)
    return values @ weights[:-1], np.sqrt(abs(2.1 - (weights * right).sum(axis=0)))


def record(stations, days):
    random = np.random.default_rng(stations)
    places = random.uniform(0, 100, (stations, 2))
    points = np.column_stack([np.repeat(places, days, 0), np.tile(np.arange(days), stations)])
    points = points[random.random(len(points)) < 0.85]
    return points, 10 + np.linalg.cholesky(covariance(points, points)) @ random.standard_normal(
        len(points)
    )


def dated(days):
    return START + (24 * np.asarray(days)).astype("m8[h]")


def stack(days):
    return np.column_stack([np.tile(GRID.points(), (len(days), 1)), np.repeat(days, GRID.size)])


POINTS, VALUES = record(14, 12)
DATA, TIMES = (POINTS[:, :2], VALUES), dated(POINTS[:, 2])
LONG = record(24, 100)
SEPARABLE = SpaceTime(Nugget(0.2) + Exponential(1.8, 60), jk.Spherical(1, 6))
SPACE, TIME = Nugget(0.2) + Exponential(1, 60), Exponential(0.5, 6)


@pytest.fixture
def large(monkeypatch):
    monkeypatch.setattr("jaxkrige._kriging.choice.GLOBAL_UP_TO", 500)
    monkeypatch.setattr("jaxkrige._data.schedule._FEWEST_ROWS", 0)


@pytest.mark.parametrize(
    ("name", "model"),
    [
        ("separable", SEPARABLE),
        ("with_covariate", SEPARABLE),
        (
            "product_sum",
            SpaceTime(SPACE, Exponential(0.4, 6)) + SpaceTime(SPACE) + SpaceTime(time=TIME),
        ),
    ],
)
def test_equal_to_gstat(name, model):
    recorded = json.loads(
        (Path(__file__).parents[2] / "fixtures" / "support_gstat.json").read_text()
    )
    rows, targets = np.transpose(recorded["rows"]), np.transpose(recorded["targets"])
    options = {"times": dated(rows[:, 2]), "target_times": dated(targets[:, 2])}
    if name == "with_covariate":
        options |= {"covariates": rows[:, 0], "target_covariates": targets[:, 0]}
    found = jk.krige(rows[:, :2], rows[:, 3], targets[:, :2], model, **options)
    np.testing.assert_allclose([found.mean, found.variance], recorded[name], atol=1e-6)


SHAPES = st.sampled_from([Exponential, jk.Gaussian, jk.Spherical, jk.HoleEffect])
PARTS = st.builds(
    lambda f, a, b, c: Nugget(a) + f(b, c),
    SHAPES,
    st.floats(0, 1),
    st.floats(0.1, 9),
    st.floats(0.5, 200),
)
TERMS = st.builds(SpaceTime, PARTS, PARTS | st.none()) | st.builds(
    SpaceTime, st.none(), PARTS | st.just(jk.Power(1, 1.5))
)


@given(st.lists(TERMS, min_size=1, max_size=3))
def test_models_are_conditionally_negative_definite(terms):
    import jax

    with jax.enable_x64():
        gamma = np.asarray(jk.Sum(terms)(POINTS[:60, None] - POINTS[:60]))
    contrasts = np.eye(60) - 1 / 60
    assert np.linalg.eigvalsh(contrasts @ gamma @ contrasts).max() < 1e-11 * gamma.max()
    assert not gamma.diagonal().any() and gamma.max() > 0


def test_a_stack_of_maps_and_its_files(tmp_path):
    xr, rasterio = pytest.importorskip("xarray"), pytest.importorskip("rasterio")
    days, options = [2, 3.5, 13], {"times": TIMES}
    options["target_times"] = dated(days)
    expected = np.reshape(dense(POINTS, VALUES, stack(days)), (2, 3, *GRID.shape))
    found = jk.krige(*DATA, GRID, MODEL, **options)
    np.testing.assert_allclose([found.mean, found.std], expected)
    lazy = jk.dask.krige(*DATA, GRID, MODEL, chunks=(2, 10, 7), **options)
    np.testing.assert_allclose(lazy["std"], expected[1])
    for name in ("a.nc", "a.zarr", "a.tif", "a.csv"):
        jk.krige_to_file(tmp_path / name, *DATA, GRID, MODEL, **options)
    for dataset in (lazy, xr.load_dataset(tmp_path / "a.nc"), xr.open_zarr(tmp_path / "a.zarr")):
        np.testing.assert_allclose(dataset["mean"].sel(time="2005-01-04 12:00"), expected[0, 1])
    with rasterio.open(tmp_path / "a.tif") as written:
        assert written.descriptions[1::3] == ("mean 2005-01-04T12:00", "std 2005-01-04T12:00")
        np.testing.assert_allclose(written.read()[:, ::-1], expected.reshape(6, *GRID.shape))
    pd.testing.assert_frame_equal(
        pd.read_csv(tmp_path / "a.csv", parse_dates=["time"]),
        found.to_dataframe(),
        check_dtype=False,
    )


@pytest.mark.parametrize("network", [True, False])
def test_long_records_are_near_the_exact_answer(network, large, monkeypatch):
    monkeypatch.setattr("jaxkrige._kriging.choice._NETWORK_UP_TO", 400 * network)
    (points, values), days = LONG, [0, 41, 42.5, 99]
    found = jk.krige(points[:, :2], values, GRID, MODEL, times=points[:, 2], target_times=days)
    mean, std = dense(points, values, stack(days))
    assert found.path == ("local" if network else "nearest")
    assert np.sqrt(np.mean(((found.mean.ravel() - mean) / std) ** 2)) < 0.2
    assert (found.std.ravel() > std * (1 - 1e-9)).all() and (found.std.ravel() < 1.04 * std).all()


def test_cross_validation_by_station_and_by_gap():
    for folds in ("station", "gap"):
        found = jk.cross_validate(*DATA, MODEL, times=TIMES, folds=folds)
        held = found.folds == found.folds[30]
        assert len(np.unique(POINTS[held, 0])) == 1 and (
            folds == "station" or np.ptp(POINTS[held, 2]) < 7
        )
        assert folds == "gap" or held.sum() == (POINTS[:, 0] == POINTS[30, 0]).sum()
        np.testing.assert_allclose(
            [found.mean[held], found.std[held]], dense(POINTS[~held], VALUES[~held], POINTS[held])
        )
    dealt = jk.cross_validate(*DATA, MODEL, times=TIMES, folds=3).folds
    assert pd.Series(dealt).groupby(POINTS[:, 0]).nunique().max() == 1


def test_the_automatic_fit_is_near_the_truth_honest_and_can_be_saved(large, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxkrige._fitting.record_blocks._RECORD_BLOCKS", 8)
    points, values = LONG
    held = (points[:, 2] // 7 + points[:, 0] // 1) % 6 == 0
    data, times = (points[~held, :2], values[~held]), dated(points[~held, 2])
    jk.save(fit := jk.fit(*data, times=times), tmp_path / "fit.json")
    assert fit.converged and fit.calibrate and "days" in fit.summary()
    found = jk.krige(
        *data,
        points[held, :2],
        jk.load(tmp_path / "fit.json"),
        times=times,
        target_times=dated(points[held, 2]),
    )
    best, (low, high) = dense(points[~held], values[~held], points[held])[0], found.interval()
    assert np.std(found.mean - values[held]) < 1.06 * np.std(best - values[held])
    assert 0.91 < np.mean((low < values[held]) & (values[held] < high)) < 0.99
    assert len(jk.plot.variogram(fit, ax=Figure().subplots()).lines) == 14


def test_rain_stays_non_negative():
    rain, options = (
        np.maximum(VALUES - 10, 0),
        {"times": TIMES, "target_times": TIMES[:2], "calibrate": True},
    )
    found = jk.krige(DATA[0], rain, GRID, MODEL, **options)
    draws = jk.simulate(MODEL, GRID, seed=0, coords=DATA[0], values=rain, **options)
    assert found.quantile(0.01).min() == 0 == draws.min() and draws.shape == (1, 2, *GRID.shape)


@pytest.mark.parametrize("whole", [True, False])
def test_draws_have_the_kriged_moments(whole, monkeypatch):
    if not whole:
        monkeypatch.setattr("jaxkrige._workflow.layouts.FACTORISED_UP_TO", 160)
    options = {"coords": DATA[0], "values": VALUES, "times": TIMES, "target_times": dated([3, 4.5])}
    draws = jk.simulate(MODEL, GRID, seed=0, size=600, **options).reshape(600, -1)
    mean, std = dense(POINTS, VALUES, stack([3, 4.5]))
    assert (
        abs((draws.mean(axis=0) - mean) / std).max() < 0.2
        and abs(draws.std(axis=0) / std - 1).max() < 0.15
    )


def test_polygons_degrees_and_lasting_covariates():
    geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
    options = {"times": TIMES, "target_times": "2005-01-04"}
    found = jk.krige(*DATA, geopandas.GeoSeries([shapely.box(20, 20, 60, 50)]), MODEL, **options)
    cells = jk.Grid(np.arange(20.5, 60), np.arange(20.5, 50)).points()
    joint = jk.krige(*DATA, cells, MODEL, return_covariance=True, **options)
    expected = joint.mean.mean(), joint.covariance.mean() - 0.4 / len(cells)
    np.testing.assert_allclose([found.mean[0], found.variance[0]], expected, rtol=0.02)
    degrees = np.degrees(1 / 6371.0088)
    found = jk.krige(DATA[0] * degrees, VALUES, cells * degrees, MODEL, geographic=True, **options)
    np.testing.assert_allclose(found.mean, joint.mean, atol=1e-3)
    drift = {"covariates": DATA[0], "target_covariates": GRID.points().reshape(*GRID.shape, 2)}
    np.testing.assert_allclose(
        jk.krige(*DATA, GRID, MODEL, **drift, **options).mean,
        jk.krige(*DATA, GRID, MODEL, trend="linear", **options).mean,
    )


def test_the_empirical_variogram_by_brute_force():
    found = jk.empirical_variogram(*DATA, times=TIMES, edges=[0, 30, 60], time_edges=[0, 2])
    first, second = np.triu_indices(len(VALUES), 1)
    h, u = (
        np.linalg.norm(DATA[0][first] - DATA[0][second], axis=1),
        abs(POINTS[first, 2] - POINTS[second, 2]),
    )
    pairs = pd.DataFrame(
        {
            "u": np.ceil(u / 2),
            "h": np.ceil(h / 30),
            "half": (VALUES[first] - VALUES[second]) ** 2 / 2,
        }
    )
    expected = pairs.query("u < 2 and h < 3").groupby(["u", "h"]).half.agg(["mean", "size"])
    np.testing.assert_allclose([found.gamma, found.counts], expected.T)


def test_the_command_line(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = pd.DataFrame({"x": POINTS[:, 0], "y": POINTS[:, 1], "pm": VALUES})
    table.assign(date=pd.Series(TIMES).dt.strftime("%d/%m/%Y")).to_csv("a.csv", index=False)
    table.assign(date=38353 + POINTS[:, 2]).to_csv("excel.csv", index=False)
    table[:1].drop(columns="pm").assign(name="Bonn").to_csv("site.csv", index=False)
    jk.save(MODEL, "model.json")
    usual = "--time date --model model.json"
    assert "--date-order" in run(f"krige a.csv {usual} -o o.nc", 1).err
    run(
        f"krige a.csv {usual} --date-order dmy --cell 20 --target-times 2005-01-03..2005-01-04 -o "
        "o.csv"
    )
    found = pd.read_csv("o.csv")
    assert found.time.unique().tolist() == ["2005-01-03", "2005-01-04"]
    wanted = np.c_[found[["x", "y"]], pd.to_datetime(found.time).dt.day - 1]
    np.testing.assert_allclose(found[["mean", "std"]].T, dense(POINTS, VALUES, wanted))
    assert "Excel's dates" in run(f"krige excel.csv {usual} --at site.csv -o o.csv").err
    found = pd.read_csv("o.csv")
    np.testing.assert_allclose(
        found["mean"], dense(POINTS, VALUES, np.c_[found[["x", "y"]], :12])[0]
    )
    for line in (
        "krige {} --at site.csv",
        "krige {} --cell 9 --report r.html",
        "validate {} --folds gap",
        "simulate {} --cell 20",
        "variogram {}",
    ):
        run(line.format(f"excel.csv {usual}") + " -o o.png")
        assert imread("o.png").std() > 0.03


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": Exponential(1, 9)}, "must say how it changes over time"),
        ({"times": None, "target_times": None}, "Give times"),
        ({"target_times": None}, "Give both times and target_times"),
        ({"target_times": [3]}, "numbers, but the times are dates"),
        ({"target_times": "2005-01-02T00:00Z"}, "time zone"),
        ({"times": TIMES[1:]}, "one row a measurement"),
        ({"block": 5}, "does not go with times"),
        ({"model": "auto", "method": "bayes"}, "'reml' or 'ml'"),
    ],
)
def test_refusals(options, message):
    warnings.filterwarnings("ignore", "Averaged")
    with pytest.raises(ValueError, match=message):
        jk.krige(
            *DATA, GRID, **({"model": MODEL, "times": TIMES, "target_times": TIMES[:1]} | options)
        )
