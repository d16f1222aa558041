"""Writes destroy nothing that they did not make, and report only what is whole."""

import signal
import sqlite3
import subprocess
import sys
import threading
import time
from contextlib import closing
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from edges import COORDS, GRID, VALUES, by_hand
from scipy.stats import norm

import jaxkrige as jk
from jaxkrige._files import atomic
from jaxkrige._files.rasters import open_raster
from jaxkrige._files.shapefiles import short_names
from jaxkrige._files.vectors import read_features
from jaxkrige._files.writing import write_grid, write_points
from jaxkrige._input.crs import system_text

pyogrio, rasterio = pytest.importorskip("pyogrio"), pytest.importorskip("rasterio")
pyproj, zarr = pytest.importorskip("pyproj"), pytest.importorskip("zarr")

KRIGE = "krige wells.csv --model model.json"
WHOLE = [(np.s_[:, :], dict.fromkeys(("mean", "std"), np.ones(GRID.shape)))]
UTM = pyproj.CRS(32631).to_wkt("WKT1_GDAL")
EDITED = UTM.replace('"central_meridian",3', '"central_meridian",4')
ROTATED = "+proj=ob_tran +o_proj=longlat +o_lat_p=39 +o_lon_p=0 +lon_0=18 +datum=WGS84"

pytestmark = pytest.mark.usefixtures("among_wells")


def everything():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


def assert_refused(write, name, message, *arguments, **options):
    before = everything()
    with pytest.raises(ValueError, match=message):
        write(name, *arguments, **options)
    assert everything() == before


@pytest.mark.parametrize("table", ["dem", "o"])
def test_a_geopackage_that_holds_a_raster_is_kept(table):
    if table == "dem":
        write_points("o.gpkg", COORDS, {"mean": VALUES}, crs=32631)
    profile = {"width": 2, "height": 2, "count": 1, "dtype": "float32", "crs": "EPSG:32631"}
    profile |= {"raster_table": table, "append_subdataset": "YES" if table == "dem" else "NO"}
    with rasterio.open(
        "o.gpkg", "w", "GPKG", transform=rasterio.Affine.scale(2, -2), **profile
    ) as out:
        out.write(np.ones((1, 2, 2), "float32"))
    assert_refused(write_points, "o.gpkg", f"its layers '{table}'", COORDS, {"mean": VALUES})


def test_a_geopackage_that_is_open_elsewhere_is_refused_until_it_is_closed():
    write_points("o.gpkg", COORDS, {"mean": VALUES})
    with closing(sqlite3.connect("o.gpkg", isolation_level=None)) as other:
        other.execute("PRAGMA journal_mode = WAL")
        other.execute("UPDATE gpkg_contents SET description = 'edited'")
        assert_refused(write_points, "o.gpkg", "open in another", COORDS, {"mean": -VALUES})
    write_points("o.gpkg", COORDS, {"mean": -VALUES})
    with closing(sqlite3.connect("o.gpkg")) as database:
        assert np.ravel(database.execute("SELECT mean FROM o").fetchall()).tolist() == list(-VALUES)


def test_other_data_in_a_store_or_under_the_same_stem_are_kept():
    zarr.open_group("o.zarr", mode="w").create_array("rain", shape=(2,), dtype="f4")
    assert_refused(write_grid, "o.zarr", "replace 'rain'", GRID, WHOLE)
    write_points("o.shp", COORDS, {"mean": VALUES}, crs=28992)
    for crs in (None, 32631):
        assert_refused(write_grid, "o.asc", "o.prj, which gives o.shp", GRID, WHOLE, crs=crs)
    write_grid("o.asc", GRID, WHOLE, crs=28992)
    write_points("o.shp", COORDS, {"mean": VALUES}, crs=28992)
    assert_refused(write_points, "o.shp", "gives o.asc", COORDS, {"mean": VALUES})
    Path("table.dbf").write_text("the user's")
    assert_refused(write_points, "table.shp", "table.dbf", COORDS, {"mean": VALUES})


def test_a_shapefiles_names_cannot_mislead(run):
    table = pd.DataFrame({"x": [10.0, 30.0], "y": [20.0, 20.0]})
    table.to_csv("at.csv", index=False)
    pd.read_csv("wells.csv").assign(head=100 * VALUES).to_csv("wells.csv", index=False)
    jk.save(jk.Nugget(5e3) + jk.Exponential(1e5, 30.0), "model.json")
    assert (
        "'exceed_1000' is 'ex_1000'" in run(f"{KRIGE} --at at.csv --exceed 1000,100 -o O.SHP").err
    )
    found, (mean, std) = pyogrio.read_dataframe("O.SHP"), by_hand(table.to_numpy(), 100 * VALUES)
    for name, limit in ("ex_1000", 1000), ("exceed_100", 100):
        np.testing.assert_allclose(found[name], norm.sf(limit, mean, std * 1e5**0.5), atol=1e-9)
    names = [
        "exceed_0p000125",
        "population_2010",
        "population_2020",
        "standardized",
        "Größenklasse",
    ]
    assert short_names(names) == ["exceed_a", "populati_a", "populati_b", "standardiz", "Größenkl"]
    assert_refused(write_points, "k.shp", "near 5e-15", COORDS, {"mean": VALUES * 1e-15})


@pytest.mark.parametrize(
    "name", ["o.shp", "o.gpkg", "o.fgb", "o.parquet", "o.nc", "grid.nc", "grid.tif"]
)
def test_a_disk_that_fills_at_any_point_leaves_the_old_file(name):
    resource = pytest.importorskip("resource")
    write = partial(write_points, name, COORDS, {f"draw_{k}": VALUES + k for k in range(12)})
    write = partial(write_grid, name, GRID, WHOLE) if "grid" in name else write
    write(crs=32631)
    before, limits = everything(), resource.getrlimit(resource.RLIMIT_FSIZE)
    size = max(path.stat().st_size for path in Path().glob(f"{Path(name).stem}.*"))
    for limit in (50, size // 2, size - 100):
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limits[1]))
        try:
            with pytest.raises(OSError):
                write(crs=32631)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        assert everything() == before


@pytest.mark.parametrize("crs", ["+proj=eqearth +lon_0=11 +datum=WGS84", ROTATED])
def test_a_geotiff_keeps_a_system_that_needs_a_sidecar(crs):
    for _ in range(2):
        write_grid("o.tif", GRID, WHOLE, crs=crs)
        with rasterio.open("o.tif") as written:
            assert pyproj.CRS(written.crs.to_wkt(version="WKT2_2019")).equals(crs, True)
    assert sorted(path.name for path in Path().glob("*o.tif*")) == ["o.tif", "o.tif.aux.xml"]
    write_grid("o.tif", GRID, WHOLE, crs=32631)
    with rasterio.open("o.tif") as written:
        assert written.crs.to_epsg() == 32631


def lonlat(crs):
    move = pyproj.Transformer.from_crs(crs, 4326, always_xy=True)
    return move.transform(5e5, 5e6)


@pytest.mark.parametrize(
    "crs",
    [
        EDITED,
        EDITED.replace('"32631"', '"987654"'),
        EDITED.replace('"EPSG","32631"', '"ACME","1"'),
        EDITED.replace('AUTHORITY["EPSG","6326"]', "TOWGS84[90,90,90,0,0,0,0]").replace(
            "WGS_1984", "Mine"
        ),
        "+proj=eqearth +lon_0=11 +datum=WGS84",
    ],
    ids=["stale", "unknown", "private", "shifted", "no-wkt1"],
)
def test_a_system_is_written_as_it_is_given(crs):
    write_grid(["o.tif", "o.nc", "o.zarr"], GRID, WHOLE, crs=crs)
    with rasterio.open("o.tif") as tif, rasterio.open('NETCDF:"o.nc":mean') as netcdf:
        found = [raster.crs.to_wkt(version="WKT2_2019") for raster in (tif, netcdf)]
    found += [open_raster(name).crs for name in ("o.tif", "o.nc", "o.zarr")]
    for name in ("o.gpkg", "o.fgb"):
        write_points(name, COORDS, {"mean": VALUES}, crs=crs)
        found += [pyogrio.read_info(name)["crs"], read_features(name).crs]
    if "TOWGS84" not in crs:  # A .prj has no shift of datum.
        write_points("o.shp", COORDS, {"mean": VALUES}, crs=crs)
        found.append(Path("o.prj").read_text())
        Path("o.prj").write_text(crs if "PROJCS" in crs else found[-1])
        found.append(read_features("o.shp").crs)
    np.testing.assert_allclose(
        [lonlat(one) for one in found], [lonlat(crs)] * len(found), atol=1e-8
    )


def test_a_true_code_is_kept_and_none_is_guessed():
    for code in (2056, 2263, 3035, 3857, 4269, 4326, 5514, 7415, 27700, 28992, 31467):
        assert system_text(pyproj.CRS(code).to_wkt("WKT1_GDAL")) == f"EPSG:{code}"
    write_points("o.gpkg", COORDS, {"mean": VALUES}, crs="+proj=utm +zone=31 +ellps=GRS80")
    assert not pyogrio.read_info("o.gpkg")["crs"].startswith("EPSG")


MANY = ",".join(f"{k / 2001:.6f}" for k in range(1, 2001))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        *((f"--cell 4e-5 -o o.{end}", r"GiB for 2 bands of 1,") for end in ("zarr", "csv", "nc")),
        *((f"--quantiles {MANY} -o o.{end}", "2,000 quantiles") for end in ("tif", "csv", "png")),
        (f"--quantiles {MANY[:899]} -o o.csv --report o.html", "a picture takes at most 64"),
    ],
    ids=lambda text: text[-12:],
)
def test_too_much_is_refused_before_any_fit(run, monkeypatch, line, message):
    monkeypatch.setattr("jaxkrige._workflow.mapping.fitted_predictor", None)
    assert message in run(f"krige wells.csv {line}", 1).err
    assert len(everything()) == 2


def test_the_library_refuses_too_much_too(monkeypatch):
    monkeypatch.setattr("jaxkrige._workflow.mapping.fitted_predictor", None)
    vast, many = jk.Grid(np.arange(1e6), np.arange(1e6)), np.linspace(0.01, 0.99, 2000)
    assert_refused(jk.krige_to_file, "o.zarr", "1,000,000,000,000 cells", COORDS, VALUES, vast)
    assert_refused(jk.krige_to_file, "o.nc", "2,000 quant", COORDS, VALUES, GRID, quantiles=many)
    draws = {f"draw_{k}": VALUES for k in range(2000)}
    assert_refused(write_points, "o.gpkg", "2,000 bands or columns", COORDS, draws)


@pytest.mark.parametrize("nth", [0, 3, 12])
def test_termination_while_zarr_is_writing_leaves_nothing(run, monkeypatch, nth):
    store, calls, done = zarr.storage.LocalStore, iter(range(10**6)), threading.Event()
    put = store.set

    async def slow_and_ended(*arguments):
        if is_last := next(calls) == nth:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGTERM)
            time.sleep(0.2)
        await put(*arguments)
        if is_last:
            done.set()

    monkeypatch.setattr(store, "set", slow_and_ended)
    run(f"{KRIGE} --cell 5 -o o.zarr", 130)
    assert done.wait(5) and len(everything()) == 2


def test_termination_of_a_script_leaves_nothing_and_still_ends_it():
    script = f"""
import runpy, signal
with runpy.run_path({atomic.__file__!r})["atomic"]("o.csv") as scratch:
    scratch.write_text("half")
    signal.raise_signal(signal.SIGTERM)
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == -signal.SIGTERM
    assert len(everything()) == 2
