"""Covariates that change with time, against a dense solve with the right layer put in by hand."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import jaxkrige as jk
from jaxkrige._data.stacks import split_stamp

xr, rasterio = pytest.importorskip("xarray"), pytest.importorskip("rasterio")
pytestmark = pytest.mark.filterwarnings("error::jaxkrige.KrigingWarning")

RANDOM = np.random.default_rng(0)
MODEL = jk.SpaceTime(jk.Exponential(1, 60), jk.Exponential(1, 6)) + jk.Nugget(0.1)
GRID = jk.Grid(np.arange(5.0, 60, 10), np.arange(45.0, 0, -10))
DAYS = pd.date_range("2021-01-29", periods=6)
RADAR = RANDOM.gamma(2, size=(6, *GRID.shape))
STACK = xr.DataArray(RADAR, {"time": DAYS, "y": GRID.axes[1], "x": GRID.x}, name="radar")
SITES, STEPS = np.tile(RANDOM.uniform(0, 50, (8, 2)), (5, 1)), np.arange(5).repeat(8)


def radar_at(places, steps):
    return RADAR[steps, 4 - (places[:, 1] // 10).astype(int), (places[:, 0] // 10).astype(int)]


RAIN = 3 * radar_at(SITES, STEPS) + RANDOM.normal(size=40)


def solved(places, steps):
    """The mean of kriging with an external drift."""

    def covariance(where, when):
        h, u = cdist(SITES, where), abs(STEPS[:, None] - when)
        return np.exp(-h / 20 - u / 2) + 0.1 * (h + u == 0)

    drift = np.c_[np.ones(40), radar_at(SITES, STEPS)]
    system = np.block([[covariance(SITES, STEPS), drift], [drift.T, np.zeros((2, 2))]])
    right = np.vstack([covariance(places, steps), np.ones(len(steps)), radar_at(places, steps)])
    return RAIN @ np.linalg.solve(system, right)[:40]


WANTED = [5, 1, 2]
MAPS = solved(np.tile(GRID.points(), (3, 1)), np.repeat(WANTED, 30)).reshape(3, 5, 6)


def kriged(stack, targets=GRID, times=DAYS, wanted=WANTED, **options):
    when = {"times": times[STEPS], "target_times": times[wanted]}
    return jk.krige(SITES, RAIN, targets, MODEL, **({"covariates": stack} | when | options))


def geotiff(names, bands=RADAR, tags=None, **layout):
    place = {"transform": rasterio.Affine(10, 0, 0, 0, -10, 50), "width": 6, "height": 5}
    with rasterio.open(
        "radar.tif", "w", count=len(bands), dtype="float64", **place, **layout
    ) as file:
        file.write(bands)
        file.descriptions = names
        for band, own in (tags or {}).items():
            file.update_tags(band, **own)
    return "radar.tif"


def netcdf(engine):
    noon = STACK.assign_coords(time=DAYS + pd.Timedelta(hours=12))
    noon.to_netcdf("radar.nc", engine=engine, encoding={"time": {"units": "hours since 1900-1-1"}})
    return "radar.nc"


@pytest.fixture
def command(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    dates = DAYS[STEPS].strftime("%d/%m/%Y")
    table = pd.DataFrame({"x": SITES[:, 0], "y": SITES[:, 1], "date": dates, "rain": RAIN})
    table.to_csv("rain.csv", index=False)
    jk.save(MODEL, "model.json")
    return lambda line, *status: run(
        f"krige rain.csv --time date --model model.json {line}", *status
    )


@pytest.mark.parametrize(
    ("stack", "times"),
    [
        (STACK[::-1].transpose("x", "time", "y"), DAYS),
        (STACK.to_dataset(), DAYS),
        (STACK.assign_coords(time=DAYS + pd.Timedelta(hours=12)), DAYS),
        (STACK, DAYS.tz_localize("Asia/Tokyo")),
        (STACK, DAYS.tz_localize("UTC").tz_convert("America/Lima")),
        (STACK.rename(time="band").assign_coords(band=list(DAYS.strftime("r_%Y%m%d"))), DAYS),
        (STACK.assign_coords(time=np.arange(0.1, 6, dtype="f4")), np.arange(0.1, 6)),
    ],
)
def test_a_data_array_is_matched_by_date(stack, times):
    np.testing.assert_allclose(kriged(stack, times=times).mean, MAPS)


def test_hours_take_the_layer_of_their_day_and_months_that_of_their_month():
    def chosen(stamps, times):
        found = kriged(STACK.assign_coords(time=stamps), SITES[:6], times, slice(None))
        return found.mean

    hours = pd.date_range("2021-01-29 19:00", periods=6, freq="23h", tz="America/Lima")
    firsts = pd.date_range("2021-01-01", periods=6, freq="MS")
    for stamps, times in (DAYS, hours), (firsts + pd.Timedelta(days=14), firsts):
        by_hand = {"target_covariates": radar_at(SITES[:6], np.arange(6))}
        expected = kriged(radar_at(SITES, STEPS), SITES[:6], times, slice(None), **by_hand)
        np.testing.assert_allclose(chosen(stamps, times), expected.mean)


def test_points_and_columns_beside_a_stack():
    places, steps = RANDOM.uniform(0, 50, (9, 2)), np.arange(9) % 6
    np.testing.assert_allclose(kriged(STACK, places, wanted=steps).mean, solved(places, steps))
    column = radar_at(SITES, STEPS)
    np.testing.assert_allclose(kriged(column, target_covariates=STACK).mean, MAPS)
    slope = STACK.x + 0 * STACK.y
    by_hand = np.stack([RADAR[WANTED], np.broadcast_to(GRID.x, (3, 5, 6))], axis=-1)
    expected = kriged(np.c_[column, SITES[:, 0] // 10 * 10 + 5], target_covariates=by_hand)
    np.testing.assert_allclose(kriged([STACK, slope]).mean, expected.mean)


def test_polygons():
    geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
    found = kriged(STACK, geopandas.GeoSeries([shapely.box(10, 10, 30, 40)] * 3))
    cells = jk.Grid(np.arange(10.5, 30), np.arange(10.5, 40)).points()
    expected = [solved(cells, np.full(600, step)).mean() for step in WANTED]
    np.testing.assert_allclose(found.mean, expected, atol=0.01 * RAIN.std())


def test_a_cloud_empties_only_its_own_day_in_any_pieces(tmp_path, monkeypatch):
    monkeypatch.setitem(jk._data.targets._PIECE_SIDES, 3, (2, 3, 6))
    cloudy, expected = STACK.copy(), MAPS.copy()
    cloudy[5, 1, 2] = expected[0, 1, 2] = np.nan
    options = {"covariates": cloudy, "times": DAYS[STEPS], "target_times": DAYS[WANTED]}
    with pytest.warns(jk.KrigingWarning, match="Left empty 1 target"):
        jk.krige_to_file(tmp_path / "map.nc", SITES, RAIN, GRID, MODEL, **options)
        draws = jk.simulate(MODEL, GRID, coords=SITES, values=RAIN, size=400, seed=0, **options)
    np.testing.assert_allclose(xr.load_dataset(tmp_path / "map.nc")["mean"], expected)
    np.testing.assert_allclose(draws.mean(axis=0), expected, atol=5 * np.nanmax(draws.std(0)) / 20)


FILES = {
    "dates": lambda: geotiff(DAYS.strftime("%Y-%m-%d")[::-1], RADAR[::-1]),
    "band by band": lambda: geotiff(DAYS.strftime("X%Y.%m.%d"), interleave="band"),
    "strips": lambda: geotiff(DAYS.strftime("%Y%m%d_rain"), blockysize=2),
    "our own": lambda: (
        geotiff([f"{v} {d:%F}" for v in ("mean", "std") for d in DAYS], np.r_[RADAR**2, RADAR])
        + ":std"
    ),
    "GDAL's copy of NetCDF": lambda: geotiff(
        [None] * 6,
        tags={0: {"time#units": "days since 2021-01-28"}}
        | {k: {"NETCDF_DIM_time": k} for k in range(1, 7)},
    ),
    "GDAL's copy of GRIB": lambda: geotiff(
        [None] * 6, tags={k: {"GRIB_VALID_TIME": d.value // 10**9} for k, d in enumerate(DAYS, 1)}
    ),
    "NetCDF 3": lambda: netcdf("scipy"),
    "NetCDF 4": lambda: netcdf("h5netcdf"),
}


@pytest.mark.parametrize("kind", FILES)
def test_files_on_the_command_line(kind, command):
    name, days = FILES[kind](), "03/02/2021,30/01/2021,31/01/2021"
    said = command(f"--covariates {name} --like {name} --target-times {days} -o map.csv")
    np.testing.assert_allclose(pd.read_csv("map.csv")["mean"], MAPS.ravel())
    assert "Note" not in said.err


def test_listed_sites_on_the_command_line(command):
    pd.DataFrame({"x": [12, 33], "y": [7, 41]}).to_csv("sites.csv", index=False)
    command(f"--covariates {FILES['dates']()} --at sites.csv -o map.csv")
    expected = solved(np.tile([[12, 7], [33, 41]], (5, 1)), np.arange(5).repeat(2))
    np.testing.assert_allclose(pd.read_csv("map.csv")["mean"], expected)


def test_data_with_no_times_are_told_of_the_first_band(command, run):
    jk.save(jk.Exponential(1, 60), "plain.json")
    line = f"krige rain.csv --model plain.json --cell 9 -o map.csv --covariates {FILES['dates']()}"
    assert "so the first was used" in run(line).err
    assert "so the first was used" not in run(f"{line}:2").err


def test_what_cannot_be_matched_is_refused(command):
    for stack, message in (
        (STACK.drop_isel(time=3), "radar has no layer for 1 time: 2021-02-01"),
        (STACK[:5], "no layer for 1 time: 2021-02-03. Its 5 layers run from 2021-01-29 to"),
        (STACK[[0, 1, 2, 3, 4, 5, 1]], "several layers for 2021-01-30"),
        (STACK.assign_coords(time=range(6)), "not labelled with times like the data's"),
        (STACK.resample(time="12h").ffill(), "several layers a day, but the data have only dates"),
        (STACK.expand_dims(level=2), "2 layers along level"),
    ):
        with pytest.raises(ValueError, match=message):
            kriged(stack)
    for names in [None] * 6, ["Jan", "Feb", "Mar", "Apr", "May", "Jun"]:
        assert "stack.tif:1" in command(f"--covariates {geotiff(names)} -o map.csv", 1).err
    command("--covariates radar.tif:1 --like radar.tif -o map.csv")


@pytest.mark.parametrize(
    ("name", "parts"),
    [
        ("X2021.01.31", ("X", "2021.01.31")),
        ("20210131_precipitation", ("precipitation", "20210131")),
        ("pm10_2021_01_31", ("pm10", "2021_01_31")),
        ("pm10 31-Jan-21", ("pm10", "31-Jan-21")),
        ("t2m 2021-01-31T22:00-05:00", ("t2m", "2021-01-31T22:00-05:00")),
        ("mean_0 2021-01-31", ("mean_0", "2021-01-31")),
        ("q05 -1.5", ("q05", "-1.5")),
        ("pm25", ("pm25", None)),
    ],
)
def test_the_time_in_the_name_of_a_band(name, parts):
    assert split_stamp(name) == parts
