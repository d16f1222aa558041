"""Rasters are read as GDAL reads them."""

import numpy as np
import pytest
from edges import COORDS, MODEL, VALUES
from scipy.io import netcdf_file

import jaxkrige as jk
from jaxkrige._data import Image
from jaxkrige._files.rasters import open_raster
from jaxkrige._files.writing import write_grid

rasterio, xr = pytest.importorskip("rasterio"), pytest.importorskip("xarray")
pyproj = pytest.importorskip("pyproj")
pytest.importorskip("rasterio.warp")

FILLS = {"i1": -127, "i2": -32767, "i4": -2147483647, "f4": 9.96921e36, "f8": 9.969209968386869e36}
LON, LAT = 10.05 + 0.1 * np.arange(7), 50.05 + 0.1 * np.arange(5)
UTM = pyproj.CRS(32631).to_cf("WKT1_GDAL")
DEGREES = [
    {"standard_name": "longitude", "units": "degrees_east"},
    {"standard_name": "latitude", "units": "degrees_north"},
]


def save(path, cells, about, x=LON, y=LAT, axes=DEGREES, mapping=None):
    """A classic NetCDF file, byte for byte as given."""
    with netcdf_file(path, "w") as file:
        for name, axis, attributes in zip("xy", (x, y), axes):
            file.createDimension(name, len(axis))
            variable = file.createVariable(name, axis.dtype, (name,))
            variable[:] = axis
            variable._attributes.update(attributes)
        variable = file.createVariable("v", cells.dtype, ("y", "x"))
        variable[:] = cells
        variable._attributes.update(about)
        if mapping:
            variable.grid_mapping = "crs"
            file.createVariable("crs", "i4", ())._attributes.update(mapping)
    return path


def by_gdal(path, points):
    with rasterio.open(path) as raster:
        cells = np.ma.concatenate(list(raster.sample(points, masked=True))).astype(float)
        return (cells * raster.scales[0] + raster.offsets[0]).filled(np.nan)


def variable_at_random(random):
    kind = random.choice(list(FILLS))
    cast = np.dtype(kind).type
    cells = random.choice([*range(-40, 100, 3), *[FILLS[kind], -99] * 6], (5, 7)).astype(kind)
    about = {}
    if code := random.choice(["", "_FillValue", "missing_value"]):
        about[code] = cast(-99)
        cells[cells == cast(FILLS[kind])] = 1
    if kind != "i1" or code:  # GDAL has no number to give for a byte that is out of range.
        about |= random.choice(
            [
                {},
                {"valid_range": np.array([-10, 80], kind)},
                {"valid_min": cast(2), "valid_max": cast(50)},
            ]
        )
    if random.random() < 0.5:
        real = random.choice([np.float32, np.float64])
        about |= {"scale_factor": real(0.01), "add_offset": real(273.15)}
    return cells, about


@pytest.mark.parametrize("seed", range(24))
def test_a_raster_read_by_us_equals_gdals_reading(tmp_path, seed):
    random = np.random.default_rng(seed)
    cells, about = variable_at_random(random)
    x, y, axes, mapping, metres = LON, LAT, DEGREES, None, 1
    if seed % 2:
        unit, metres = [("m", 1), ("km", 1000)][seed % 4 // 2]
        x, y = (5e5 + 500 * np.arange(7)) / metres, (5e6 + 250 * np.arange(5)) / metres
        axes = [{"standard_name": f"projection_{a}_coordinate", "units": unit} for a in "xy"]
        # Beside WKT, GDAL ignores the axes' unit.
        mapping = {key: UTM[key] for key in UTM if key != "crs_wkt" or unit == "m"}
    precision = random.choice(["f4", "f8"])
    x, y = x.astype(precision), y[:: random.choice([1, -1])].astype(precision)
    path = save(tmp_path / "a.nc", cells, about, x, y, axes, mapping)
    with rasterio.open(path) as raster:
        (west, south, east, north), crs = raster.bounds, raster.crs and raster.crs.to_wkt()
    shares = random.uniform(-0.1, 1.1, (200, 2))
    points = [west, south] + shares * [east - west, north - south]
    expected = by_gdal(path, points)
    expected[(abs(shares - 0.5) > 0.5).any(axis=1)] = np.nan
    assert np.isfinite(expected).any()
    with xr.open_dataset(path, decode_coords="all") as dataset:
        readings = [open_raster(path), Image.of(dataset.v.load())]
    with xr.open_dataset(path, decode_coords="all", mask_and_scale=False) as dataset:
        readings.append(Image.of(dataset.v.load()))
    for raster in readings:
        np.testing.assert_allclose(raster.at(points, crs), expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("cell", "about"),
    [
        (np.float32(1e20), {"missing_value": np.float64(1e20)}),
        (np.int8(-56), {"_Unsigned": "true", "_FillValue": np.int8(-1)}),
        (np.int8(-1), {"_Unsigned": "true", "_FillValue": np.int8(-1)}),
        (np.int8(-56), {"valid_range": np.int16([0, 255])}),
        (np.int16(30), {"valid_range": np.int16([20, 10])}),
    ],
)
def test_awkward_attributes(tmp_path, cell, about):
    path = save(tmp_path / "a.nc", np.full((5, 7), cell), about)
    np.testing.assert_array_equal(
        open_raster(path).at([[10.21, 50.21]]), by_gdal(path, [[10.21, 50.21]])
    )


def test_limits_that_gdal_misses_and_limits_that_are_stale(tmp_path):
    cells, grid = np.arange(35, dtype="i2").reshape(5, 7), jk.Grid(LON, LAT)
    path = save(tmp_path / "a.nc", cells, {"valid_min": np.int16(4)})
    np.testing.assert_array_equal(open_raster(path).at(grid), np.where(cells < 4, np.nan, cells))
    kelvin = {"add_offset": 270.0, "scale_factor": 1.0, "valid_range": np.float32([200, 300])}
    path = save(tmp_path / "b.nc", cells, kelvin)
    np.testing.assert_array_equal(
        open_raster(path).at(grid), np.where(cells > 30, np.nan, cells + 270)
    )
    with xr.open_dataset(path) as dataset, xr.set_options(keep_attrs=True):
        np.testing.assert_array_equal(Image.of(dataset.v - 270).at(grid), cells)


def test_a_site_on_an_edge_takes_gdals_cell(tmp_path):
    x, y, cells = np.arange(7) + 0.5, np.arange(5) + 0.5, np.arange(35.0).reshape(5, 7)
    path, corners = save(tmp_path / "a.nc", cells, {}, x, y), jk.Grid([1, 2, 5], [1, 4]).points()
    np.testing.assert_array_equal(open_raster(path).at(corners), by_gdal(path, corners))


@pytest.mark.parametrize(
    ("step", "rounded"), [(0.1, np.float32), (1 / 3600, np.float32), (1 / 24, lambda a: a.round(4))]
)
def test_a_grid_like_one_whose_axes_were_rounded(tmp_path, run, monkeypatch, step, rounded):
    monkeypatch.chdir(tmp_path)
    x, y = 101.05 + step * np.arange(12), 40.05 + step * np.arange(8)
    save("like.nc", np.ones((8, 12)), {}, rounded(x), rounded(y))
    table = np.column_stack([COORDS * step / 5 + [x[0], y[0]], VALUES])
    np.savetxt("wells.csv", table, delimiter=",", header="lon,lat,head", comments="")
    jk.save(MODEL, "model.json")
    run("krige wells.csv --model model.json --like like.nc -o a.tif -o a.asc -o a.nc")
    edges = np.array([x[0], y[0], x[-1], y[-1]]) + np.array([-1, -1, 1, 1]) * step / 2
    with xr.open_dataset("a.nc") as kept:
        np.testing.assert_array_equal(kept.x, rounded(x))
        for name in ("a.tif", "a.asc"):
            with rasterio.open(name) as written:
                np.testing.assert_allclose(written.bounds, edges, rtol=0, atol=step / 20)
                np.testing.assert_allclose(written.read(1), kept["mean"][::-1], rtol=1e-6)


@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
@pytest.mark.parametrize("code", [2263, 2314])  # The survey foot, and Clarke's.
def test_our_maps_lie_in_place_in_any_unit(tmp_path, suffix, code):
    grid, cells = jk.Grid(1e6 + 50 * np.arange(7), 2e5 - 50 * np.arange(5)), np.arange(35.0)
    path = tmp_path / f"a{suffix}"
    write_grid(path, grid, [(np.s_[:, :], {"mean": cells.reshape(5, 7)})], bands=["mean"], crs=code)
    np.testing.assert_array_equal(open_raster(path).at(grid.points(), code), cells)
    if suffix == ".nc":
        np.testing.assert_array_equal(by_gdal(path, grid.points()), cells)


@pytest.mark.parametrize(
    ("unit", "metres"),
    [
        ("0.304800609601219 m", 1200 / 3937),
        ("US_survey_foot", 1200 / 3937),
        ("100km", 1e5),
        ("1e3 meters", 1e3),
    ],
)
def test_axes_in_another_unit_than_their_systems(tmp_path, unit, metres):
    grid, cells = jk.Grid(5e5 + 50 * np.arange(7), 5e6 + 50 * np.arange(5)), np.arange(35.0)
    axes = [{"standard_name": f"projection_{a}_coordinate", "units": unit} for a in "xy"]
    place = grid.x / metres, grid.y / metres, axes, UTM
    path = save(tmp_path / "a.nc", cells.reshape(5, 7), {}, *place)
    np.testing.assert_array_equal(open_raster(path).at(grid.points()), cells)


def test_a_satellites_scanning_angles(tmp_path):
    mapping = {"grid_mapping_name": "geostationary", "perspective_point_height": 35786023.0}
    mapping |= {"longitude_of_projection_origin": -75.0, "latitude_of_projection_origin": 0.0}
    mapping |= {"sweep_angle_axis": "x", "earth_radius": 6371000.0}
    axes = [{"standard_name": f"projection_{a}_coordinate", "units": "rad"} for a in "xy"]
    x, y, cells = 0.01 + 1e-3 * np.arange(7), 0.08 + 1e-3 * np.arange(5), np.arange(35.0)
    path = save(tmp_path / "a.nc", cells.reshape(5, 7), {}, x, y, axes, mapping)
    with rasterio.open(path) as raster:
        centre = rasterio.warp.transform(raster.crs, "EPSG:4326", *([a] for a in raster.xy(1, 2)))
        assert open_raster(path).at(np.transpose(centre), "EPSG:4326") == raster.read(1)[1, 2]
