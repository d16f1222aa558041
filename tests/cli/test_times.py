"""A record's times, from the file to every output."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest

import jaxkrige as jk
from jaxkrige._files.tables.points import read_points

MODEL = jk.SpaceTime(jk.Exponential(1, 60), jk.Exponential(1, 6)) + jk.Nugget(0.1)
RANDOM = np.random.default_rng(0)
SITES = pd.DataFrame(RANDOM.uniform(0, 2000, (4, 2)).round(2), columns=["x", "y"])
VALUES = RANDOM.normal(size=40).round(4)
KRIGE = "krige record.csv --time date --model model.json"


def record(first, step="D"):
    dates = pd.DataFrame({"date": pd.date_range(first, periods=10, freq=step, unit="us")})
    return SITES.merge(dates, how="cross").assign(level=VALUES)


def saved(table, pattern, **options):
    cells = [date.to_pydatetime().strftime(pattern) for date in table.date]
    table.assign(date=cells).to_csv("record.csv", index=False, **options)
    return table


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    jk.save(MODEL, "model.json")
    SITES[:1].to_csv("site.csv", index=False)


@pytest.fixture
def mapped(capsys):
    """The times at which the first station is predicted, and the values there."""
    from jaxkrige._cli import main

    def command(*flags):
        status = main([*KRIGE.split(), "--at", "site.csv", "-o", "out.csv", *flags])
        assert status == 0, capsys.readouterr().err
        return pd.read_csv("out.csv")

    return command


@pytest.mark.parametrize(
    "pattern",
    ["%Y-%m-%d", "%d.%m.%Y", "%d. %m. %Y", "%m/%d/%y", "%d-%b-%y", "%A, %B %d, %Y", "%Y%m%d%H"],
)
@pytest.mark.parametrize(
    "way",
    [
        {"sep": ";", "decimal": ",", "encoding": "cp1252", "lineterminator": "\r\n"},
        {"sep": "\t", "encoding": "utf-16"},
        {"encoding": "utf-8-sig", "quoting": 1, "float_format": "%.6E"},
        {"sep": " "},
    ],
)
def test_a_record_saved_in_other_ways(pattern, way):
    table = saved(record("2021-01-27").assign(station="Köln 2"), pattern, **way)
    points = read_points("record.csv", time="date")
    np.testing.assert_array_equal(np.c_[points.coords, points.values], table[["x", "y", "level"]])
    assert points.times.tolist() == table.date.tolist()
    assert points.notes[0].endswith("time = 'date' (2021-01-27 to 2021-02-05).")


def test_a_workbook_with_dates_as_text_among_its_own():
    pytest.importorskip("openpyxl")
    table = record("2021-01-07")
    for pattern, message in ("%d %b %Y", None), ("%d/%m/%Y", "mix formats"):
        cells = [date.strftime(pattern) if date.day > 12 else date for date in table.date]
        table.assign(date=cells).to_excel("record.xlsx", index=False)
        if message is None:
            assert read_points("record.xlsx", time="date").times.tolist() == table.date.tolist()
            continue
        with pytest.raises(ValueError, match=message):
            read_points("record.xlsx", time="date")


def test_a_code_for_a_missing_date():
    table = record("2021-01-27")
    table.assign(date=[-9999, *table.date[1:].dt.strftime("%Y%m%d")]).to_csv("a.csv", index=False)
    with pytest.raises(ValueError, match="-9999 is not one"):
        read_points("a.csv", time="date")
    assert read_points("a.csv", time="date", missing=-9999).times.isna().sum() == 1


@pytest.mark.parametrize("pattern", ["%d/%m/%Y", "%m/%d/%y", "%y%m%d", "%a, %b %d, %Y"])
def test_target_times_as_the_file_writes_them(pattern, mapped):
    saved(record("2021-01-27"), pattern)
    ends = [dt.date(2021, 2, day).strftime(pattern) for day in (1, 3)]
    for mark, days in (",", [1, 3]), ("..", [1, 2, 3]):
        found = mapped("--target-times", mark.join(ends))
        assert found.time.tolist() == [f"2021-02-0{day}" for day in days]
        np.testing.assert_allclose(found["mean"], VALUES[np.add(days, 4)])
    SITES[:1].assign(date=ends[1]).to_csv("site.csv", index=False)
    np.testing.assert_allclose(mapped()["mean"], VALUES[7])


@pytest.mark.parametrize("zone", ["", " UTC-05:00"])
@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("2021-01-31..2021-02-01", slice(1, 7)),
        ("2021-01-31..2021-02-01 08:00", slice(1, 6)),
        ("2021-01..2021-01", slice(0, 4)),
        ("2021-02-02..", slice(7, 10)),
    ],
)
def test_a_span_takes_in_its_last_day(text, rows, zone, mapped):
    saved(record("2021-01-30 16:00", "8h"), "%Y-%m-%d %H:%M" + zone)
    np.testing.assert_allclose(mapped("--target-times", text)["mean"], VALUES[rows])


def test_zoned_times_are_written_with_their_zone(run):
    xr, rasterio = pytest.importorskip("xarray"), pytest.importorskip("rasterio")
    geopandas = pytest.importorskip("geopandas")
    saved(record("2021-01-31 22:00", "h"), "%Y-%m-%d %H:%M UTC-05:00")
    label, utc = "2021-01-31T22:00-05:00", np.datetime64("2021-02-01T03:00")
    said = run(f"{KRIGE} --cell 900 -o map.csv -o map.tif -o map.nc")
    assert f"{label} to 2021-02-01T07:00-05:00" in said.err and label in said.out
    run(f"{KRIGE} --at site.csv -o at.csv -o at.gpkg")
    run(KRIGE.replace("krige", "validate") + " -o held.csv")
    run(KRIGE.replace("krige", "simulate") + " --cell 900 -o draws.csv")
    assert {pd.read_csv(f"{name}.csv").time[0] for name in ("map", "at", "held", "draws")} == {
        label
    }
    assert geopandas.read_file("at.gpkg").time[0] == pd.Timestamp(label)
    table, grid = pd.read_csv("record.csv"), jk.Grid([1.0, 900], [1.0, 900])
    given = table[["x", "y"]], table.level, grid, MODEL
    when = {"times": table.date, "target_times": "2021-01-31 22:00"}
    result = jk.krige(*given, **when)
    for frame in result.to_dataframe(), result.contours(), jk.totals(*given, size=40, **when):
        assert frame.time[0].isoformat(timespec="minutes") == label
    with rasterio.open("map.tif") as file:
        assert file.descriptions[0] == f"mean {label}"
    time = xr.load_dataset("map.nc").time
    assert time[0] == utc and time.encoding["units"].endswith("+00:00")


@pytest.mark.parametrize("year", [1605, 2300])
def test_dates_beyond_the_reach_of_nanoseconds(year):
    xr = pytest.importorskip("xarray")
    table, grid = record(f"{year}-01-27"), jk.Grid([1.0, 2], [1.0, 2])
    data, days = (table[["x", "y"]], table.level, grid, MODEL), table.date[:2].to_numpy()
    options = {"times": table.date.astype(str), "target_times": days}
    result = jk.krige(*data, **options)
    assert f"{year}-01-27 to {year}-02-05" in result.fit.summary()
    np.testing.assert_array_equal(result.to_xarray().time, days)
    jk.krige_to_file("map.nc", *data, **options)
    time = xr.load_dataset("map.nc", decode_times=False).time
    assert time.units == "days since 1970-01-01" and time.calendar == "proleptic_gregorian"
    assert dt.date(1970, 1, 1) + dt.timedelta(float(time[0])) == dt.date(year, 1, 27)
    # Such a map serves as a stack of covariates, too.
    from jaxkrige._files.rasters import open_raster

    np.testing.assert_array_equal(open_raster("map.nc").stamps(), days)
