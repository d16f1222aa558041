import json
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jaxkrige._data import targets_at
from jaxkrige._extras import require
from jaxkrige._files.atomic import atomic
from jaxkrige._files.tables.points import read_points
from jaxkrige._files.writing import check_output, write_grid, write_points
from jaxkrige._input.grid import Grid, windows
from jaxkrige._results.labelled import to_dataframe, to_xarray

rasterio = pytest.importorskip("rasterio")
xr = pytest.importorskip("xarray")

FORMATS = [".tif", ".asc", ".nc", ".zarr", ".csv"]
X, Y = np.linspace(5.0, 5.018, 37), np.linspace(50.0, 50.01, 21)  # Cells of 0.0005.
GRID = Grid(X, Y)


def field(x, y):
    """Tiny values, with a peak in the north-east corner and a hole in the south-west."""
    peak = 1e-6 * np.exp(-((x - X[-1]) ** 2 + 2 * (y - Y[-1]) ** 2) / 1e-4)
    return np.where(np.hypot(x - X[0], y - Y[0]) < 1e-4, np.nan, peak)


def pieces(grid, sides=(8, 16)):
    for window in windows(grid.shape, sides):
        mean = field(*grid[window].points().T).reshape(grid[window].shape)
        yield window, {"mean": mean, "std": mean / 3}


def snapshot(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.mark.parametrize("suffix", FORMATS)
@pytest.mark.parametrize(
    "grid", [GRID, Grid(X, Y[::-1]), Grid(X[::-1], Y)], ids=["up", "down", "west"]
)
def test_a_corner_peak_reads_back_in_place(tmp_path, suffix, grid):
    path = tmp_path / f"map{suffix}"
    write_grid(path, grid, pieces(grid), geographic=True)
    if suffix == ".csv":
        frame = pd.read_csv(path, float_precision="round_trip")
        assert list(frame) == ["x", "y", "mean", "std"]
        np.testing.assert_array_equal(frame[["x", "y"]], grid.points())
        np.testing.assert_array_equal(frame["std"], field(frame.x, frame.y) / 3)
        return
    if suffix in (".nc", ".zarr"):
        with xr.open_dataset(path, engine="zarr" if suffix == ".zarr" else None) as dataset:
            np.testing.assert_array_equal(
                dataset["std"], field(*np.meshgrid(dataset.x, dataset.y)) / 3
            )
            assert dataset["mean"].sel(x=X[-1], y=Y[-1]) == 1e-6
            assert dataset.y.units == "degrees_north"
            assert "spatial_ref" in dataset.coords
    name = {".nc": f"netcdf:{path}:mean", ".zarr": f'ZARR:"{path}":/mean'}.get(suffix, path)
    with rasterio.Env(AAIGRID_DATATYPE="Float64"), rasterio.open(name) as raster:
        mean = raster.read(1, masked=True).filled(np.nan)
        x, y = raster.xy(*np.indices(mean.shape).reshape(2, -1))
        np.testing.assert_allclose(mean.ravel(), field(np.array(x), np.array(y)), rtol=1e-9)
        assert raster.xy(*np.argwhere(mean == 1e-6)[0]) == pytest.approx((X[-1], Y[-1]), abs=1e-12)
        assert raster.crs.is_geographic
        assert suffix == ".zarr" or raster.transform.e < 0


def test_geotiff_metadata(tmp_path):
    write_grid(tmp_path / "a.tif", GRID, pieces(GRID), crs="28992", dtype="float32")
    with rasterio.open(tmp_path / "a.tif") as raster:
        assert raster.descriptions == ("mean", "std")
        assert (raster.crs.to_epsg(), raster.dtypes[0]) == (28992, "float32")
        assert np.isnan(raster.nodata)
        np.testing.assert_allclose(raster.read(2) * 3, raster.read(1), rtol=1e-6)


def test_ascii_has_one_file_for_each_band_and_no_stale_projection(tmp_path):
    paths = write_grid(tmp_path / "a.asc", GRID, pieces(GRID), crs=28992)
    assert [path.name for path in paths] == ["a.asc", "a_std.asc"]
    assert np.loadtxt(paths[1], skiprows=6)[0, -1] == 1e-6 / 3
    assert (tmp_path / "a_std.prj").exists()
    write_grid(tmp_path / "a.asc", GRID, pieces(GRID))
    assert sorted(tmp_path.iterdir()) == paths


@pytest.mark.parametrize("suffix", [".nc", ".zarr", ".csv"])
@pytest.mark.parametrize("axes", [([0, 1, 5],), ([0, 1, 5], [4, 3, 2, 1], [7, 8, 9, 11, 12])])
def test_transects_and_volumes(tmp_path, suffix, axes):
    grid, path = Grid(*axes), tmp_path / f"a{suffix}"
    weights = 100.0 ** np.arange(len(axes))
    mean = (grid.points() @ weights).reshape(grid.shape)
    parts = ((w, {"mean": mean[w]}) for w in windows(grid.shape, (2, 3, 2)))
    write_grid(path, grid, parts, bands=["mean"])
    if suffix == ".csv":
        frame = pd.read_csv(path)
    else:
        with xr.open_dataset(path, engine="zarr" if suffix == ".zarr" else None) as dataset:
            frame = dataset.to_dataframe(dataset["mean"].dims).reset_index()
    np.testing.assert_array_equal(frame[list("xyz"[: len(axes)])], grid.points())
    np.testing.assert_array_equal(frame["mean"], mean.ravel())


@pytest.mark.parametrize("suffix", [".tif", ".nc", ".zarr"])
def test_the_grid_is_never_gathered_in_memory(tmp_path, suffix):
    grid, block = Grid(np.arange(2048), np.arange(2048)), np.ones((512, 512))
    write_grid(tmp_path / f"imports{suffix}", GRID, pieces(GRID))
    tracemalloc.start()
    parts = ((w, {"mean": block}) for w in windows(grid.shape, block.shape))
    write_grid(tmp_path / f"a{suffix}", grid, parts, bands=["mean"])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < grid.size * 8 / 2


@pytest.mark.parametrize("suffix", FORMATS)
def test_an_interrupted_write_changes_nothing(tmp_path, suffix):
    def interrupted():
        yield next(pieces(GRID))
        raise KeyboardInterrupt

    path = tmp_path / f"map{suffix}"
    for _ in ("new", "existing"):
        before = snapshot(tmp_path)
        with pytest.raises(KeyboardInterrupt):
            write_grid(path, GRID, interrupted())
        with pytest.raises(ValueError, match="hold 128 cells"):
            write_grid(path, GRID, [next(pieces(GRID))])
        assert snapshot(tmp_path) == before
        write_grid(path, GRID, pieces(GRID))


@pytest.mark.parametrize("suffix", FORMATS)
@pytest.mark.parametrize("limit", [50_000, 600_000])
def test_a_full_disk_changes_nothing(tmp_path, suffix, limit):
    resource = pytest.importorskip("resource")
    path = write_grid(tmp_path / f"a{suffix}", GRID, pieces(GRID))[0]
    before, limits = snapshot(tmp_path), resource.getrlimit(resource.RLIMIT_FSIZE)
    grid, mean = Grid(range(300), range(300)), np.random.default_rng(0).random((300, 300))
    parts = ((w, {"mean": mean[w], "std": mean[w]}) for w in windows(grid.shape, (150, 200)))
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limits[1]))
    try:
        with pytest.raises(OSError):
            write_grid(path, grid, parts)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert snapshot(tmp_path) == before


def test_replacing_a_file_keeps_its_mode_and_links(tmp_path):
    real, link = tmp_path / "real.csv", tmp_path / "link.csv"
    real.touch(0o600)
    link.symlink_to(real)
    with atomic(link) as scratch:
        scratch.write_text("new")
    assert (real.read_text(), real.stat().st_mode & 0o777, link.is_symlink()) == (
        "new",
        0o600,
        True,
    )


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("a.kml", {}, r"\.tif"),
        ("absent/a.tif", {}, "does not exist"),
        ("photos.zarr/../photos.zarr/in.csv", {}, "replace the input"),
        ("b.asc", {}, "replace the input b_std.asc"),
        ("photos.zarr", {}, "is a folder"),
        ("a.tif", {"grid": Grid([0, 1, 3], [0, 1])}, "evenly spaced"),
        ("a.tif", {"grid": Grid([0, 1], [0, 1], [0, 1])}, "not 3-D"),
        ("a.asc", {"grid": Grid([0, 1], [0, 2])}, "square"),
        ("a.nc", {"grid": Grid([], [0, 2])}, "no cells"),
        ("a.tif", {"grid": np.zeros((4, 2))}, "scattered points"),
        ("a.tif", {"crs": "EPSG:0"}, "not a known coordinate system"),
        ("a.tif", {"crs": "EPSG:28992", "geographic": True}, "projected"),
    ],
)
def test_outputs_refused_early(tmp_path, name, options, message):
    inputs = [tmp_path / "photos.zarr" / "in.csv", tmp_path / "b_std.asc"]
    inputs[0].parent.mkdir()
    for path in inputs:
        path.touch()
    with pytest.raises(ValueError, match=message):
        check_output(tmp_path / name, inputs, **options)


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    assert require("json", "geo") is json
    monkeypatch.setitem(sys.modules, "rasterio", None)
    check_output(tmp_path / "a.csv", geographic=True)
    with pytest.raises(ImportError, match=r"pip install 'jaxkrige\[geo\]'"):
        check_output(tmp_path / "a.tif")


@pytest.mark.parametrize("suffix", [".csv", ".geojson", ".nc"])
@pytest.mark.parametrize("place", [{}, {"geographic": True}, {"crs": "EPSG:28992"}])
def test_points_round_trip(tmp_path, suffix, place):
    coords, mean = np.array([[1 / 3, 2], [3, 4e-7], [5, 6]]), np.array([1e-6 / 3, np.nan, 2])
    (path,) = write_points(tmp_path / f"a{suffix}", coords, {"mean": mean}, **place)
    if suffix == ".nc":
        path = xr.load_dataset(path).to_dataframe()
    points = read_points(path, value="mean")
    np.testing.assert_array_equal(points.coords, coords)
    np.testing.assert_array_equal(points.values, mean)
    if suffix == ".geojson":
        assert (points.geographic, points.crs) == ("geographic" in place, place.get("crs"))


def test_a_name_like_a_formula_stays_text(tmp_path):
    write_points(tmp_path / "a.csv", [[1, 2]], {"=1+1": [-3], "$a,<b": [4]})
    assert (tmp_path / "a.csv").read_text() == 'x,y,\'=1+1,"$a,<b"\n1.0,2.0,-3,4\n'


def test_labelled_results_with_several_variables():
    grid = Grid([1, 2, 3], [10, 20])
    mean = grid.points().reshape(2, 3, 2)
    assert to_xarray(targets_at(grid), {"mean": mean})["mean"].sel(x=3, y=10).values.tolist() == [
        3,
        10,
    ]
    assert to_xarray(targets_at(grid.points()), {"a": grid.points()})["a"].dims == (
        "point",
        "variable",
    )
    frame = to_dataframe(targets_at(grid), {"mean": mean})
    np.testing.assert_array_equal(frame[["mean_0", "mean_1"]], frame[["x", "y"]])
    with pytest.raises(ValueError, match="targets have"):
        to_dataframe(targets_at(grid), {"mean": np.zeros((3, 2))})


def test_dask_bands_stay_lazy():
    mean = pytest.importorskip("dask.array").zeros(GRID.shape, chunks=8)
    dataset = to_xarray(targets_at(GRID), {"mean": mean}, crs="EPSG:28992")
    assert (dataset["mean"].chunks, dataset.x.units) == (mean.chunks, "m")


def test_a_large_geotiff_opens_well(tmp_path):
    grid = Grid(np.arange(1100), np.arange(300))
    mean = np.where(np.arange(1100) < 50, np.nan, np.add.outer(grid.y, grid.x))
    parts = ((w, {"mean": mean[w]}) for w in windows(grid.shape, (200, 700)))
    (path,) = write_grid(tmp_path / "a.tif", grid, parts, bands=["mean"])
    with rasterio.open(path) as raster:
        assert raster.compression.name == "deflate" and raster.overviews(1) == [2, 4, 8]
        np.testing.assert_array_equal(raster.read(1), mean[::-1])
        found = [float(raster.tags(1)[f"STATISTICS_{k}"]) for k in ("MINIMUM", "MEAN", "STDDEV")]
    np.testing.assert_allclose(found, [50, np.nanmean(mean), np.nanstd(mean)])
    assert list(tmp_path.iterdir()) == [path] and path.stat().st_size < mean.nbytes / 4


@pytest.mark.parametrize(
    ("crs", "name", "unit"),
    [(32631, "transverse_mercator", "m"), (4326, "latitude_longitude", "degrees_east")],
)
def test_cf_describes_the_system(crs, name, unit):
    dataset = to_xarray(targets_at(GRID), {"mean": np.zeros(GRID.shape)}, crs=crs)
    assert (
        dataset[dataset["mean"].grid_mapping].grid_mapping_name == name and dataset.x.units == unit
    )


def test_a_failure_among_several_files_restores_them_all(tmp_path, monkeypatch):
    write_points(tmp_path / "a.shp", [[1, 2]], {"mean": [3.0]}, crs=28992)
    before, rename = snapshot(tmp_path), Path.rename

    def failing(path, target):
        if path.parent.name == "new" and path.suffix == ".shp":
            raise KeyboardInterrupt
        return rename(path, target)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Path, "rename", failing)
        write_points(tmp_path / "a.shp", [[5, 6]], {"mean": [7.0]})
    assert snapshot(tmp_path) == before
    write_points(tmp_path / "a.shp", [[5, 6]], {"mean": [7.0]})
    assert not (tmp_path / "a.prj").exists()
