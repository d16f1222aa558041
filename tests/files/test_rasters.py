import socket

import numpy as np
import pytest

from jaxkrige._files.rasters import open_raster
from jaxkrige._files.writing import write_grid
from jaxkrige._input.grid import Grid

rasterio = pytest.importorskip("rasterio")

CELLS = np.arange(3 * 1100, dtype="int16").reshape(3, 1100)


def read_grid(path):
    raster = open_raster(path, cells_only=True)
    return raster.grid(), raster.crs


def sample_raster(path, targets, crs=None):
    return open_raster(path).at(targets, crs)


def save(path, place=(10, 0, 100, 0, -5, 50), crs="EPSG:28992"):
    profile = {"width": 1100, "height": 3, "count": 1, "dtype": "int16", "nodata": 7}
    with rasterio.open(path, "w", transform=rasterio.Affine(*place), crs=crs, **profile) as out:
        out.write(CELLS, 1)
        out.scales, out.offsets = (0.5,), (1,)
    return path


def test_a_raster_sampled_on_its_own_grid_is_itself(tmp_path):
    path = save(tmp_path / "a.tif")
    grid, crs = read_grid(path)
    assert (crs, grid.x[0], grid.y.tolist()) == ("EPSG:28992", 105, [47.5, 42.5, 37.5])
    expected = np.where(CELLS == 7, np.nan, CELLS / 2 + 1)
    np.testing.assert_array_equal(sample_raster(path, grid, crs=crs), expected)
    volume = Grid(grid.x[1000:], grid.y[::-1], [0, 1])
    np.testing.assert_array_equal(sample_raster(path, volume), [expected[::-1, 1000:]] * 2)


def test_points_agree_with_rasterio(tmp_path):
    path = save(tmp_path / "a.tif", place=(10, 2, 100, 0.001, -5, 50))
    points = np.random.default_rng(0).uniform((-500, 30), (12000, 55), (200, 2))
    with rasterio.open(path) as raster:
        cells = np.ma.concatenate(list(raster.sample(points, masked=True)))
    np.testing.assert_array_equal(sample_raster(path, points), (cells / 2 + 1).filled(np.nan))
    with pytest.raises(ValueError, match="rotated"):
        read_grid(path)


def test_edges_gaps_and_wrapped_longitudes(tmp_path):
    path = save(tmp_path / "a.tif", place=(0.25, 0, 0, 0, -1, 3), crs="EPSG:4326")
    values = sample_raster(path, [[0, 3], [275, 0], [-90, 2.5], [np.nan, 1], [1, 4]])
    np.testing.assert_array_equal(values, np.array([0, 3299, 1080, np.nan, np.nan]) / 2 + 1)
    assert sample_raster(path, np.empty((0, 2))).shape == (0,)


@pytest.mark.parametrize("suffix", [".tif", ".asc", ".nc", ".zarr"])
def test_our_own_maps_serve_as_input(tmp_path, suffix):
    grid, path = Grid(np.arange(5) + 0.25, np.arange(3) + 10), tmp_path / f"a{suffix}"
    mean = np.random.default_rng(0).random(grid.shape)
    write_grid(path, grid, [((slice(None),) * 2, {"mean": mean, "std": -mean})], crs=32631)
    like, _ = read_grid(path)
    np.testing.assert_allclose([*like.x, *np.sort(like.y)], [*grid.x, *grid.y])
    np.testing.assert_array_equal(sample_raster(path, grid, crs="EPSG:32631"), mean)


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_refusals(tmp_path):
    (tmp_path / "junk.tif").write_text("not a raster")
    with pytest.raises(ValueError, match="no raster at"):
        read_grid(tmp_path / "absent.tif")
    with pytest.raises(ValueError, match="cannot be read as a raster"):
        read_grid(tmp_path / "junk.tif")
    with pytest.raises(ValueError, match="where its cells are"):
        read_grid(save(tmp_path / "photo.tif", place=(1, 0, 0, 0, 1, 0), crs=None))
    assert np.isnan(sample_raster(save(tmp_path / "a.tif"), [[105, 45]], crs="EPSG:32631")).all()
    with pytest.raises(ValueError, match="need x and y"):
        sample_raster(tmp_path / "a.tif", [105, 45])


def climate(path, lat=(50, 51, 54, 60), **options):
    import xarray as xr

    lon, lat = np.arange(0, 360, 30.0), np.array(lat, float)
    field = np.add.outer(1000 * lat, lon)
    variables = {"tmax": (("time", "lat", "lon"), field[None]), "tmin": (("lon", "lat"), -field.T)}
    variables["lat_bnds"] = ("lat", "ends"), np.c_[lat - 0.5, lat + 0.5]
    dataset = xr.Dataset(variables, {"lat": lat, "lon": lon})
    (dataset.to_zarr if path.suffix == ".zarr" else dataset.to_netcdf)(path, **options)
    return path


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.nc", {"engine": "h5netcdf"}),
        ("a.nc", {"engine": "scipy"}),
        ("a.zarr", {"zarr_format": 2}),
    ],
)
def test_netcdf_and_zarr_are_read_on_their_real_axes(tmp_path, name, options):
    path, points = climate(tmp_path / name, **options), [[-88, 52.4], [31, 52.6], [0, 70]]
    with pytest.raises(ValueError, match=r"'tmax', 'tmin'.*:tmax"):
        sample_raster(path, points)
    np.testing.assert_array_equal(sample_raster(f"{path}:tmax", points), [51270, 54030, np.nan])
    np.testing.assert_array_equal(sample_raster(f"{path}:tmin", points), [-51270, -54030, np.nan])
    assert read_grid(path)[0].y.tolist() == [50, 51, 54, 60]


def test_our_zarr_with_unit_cells(tmp_path):
    grid, mean = Grid([0.5, 1.5, 2.5], [0.5, 1.5]), np.arange(6.0).reshape(2, 3)
    write_grid(tmp_path / "a.zarr", grid, [(np.s_[:, :], {"mean": mean, "std": mean})])
    np.testing.assert_array_equal(sample_raster(tmp_path / "a.zarr", grid), mean)


def test_a_virtual_raster_is_read_only_if_it_is_local(tmp_path):
    def virtual(name, source):
        (tmp_path / name).write_text(
            '<VRTDataset rasterXSize="1100" rasterYSize="3">'
            "<GeoTransform>100,10,0,50,0,-5</GeoTransform>"
            '<VRTRasterBand dataType="Int16" band="1"><SimpleSource>'
            '<SourceFilename relativeToVRT="1">'
            f"{source}</SourceFilename></SimpleSource></VRTRasterBand></VRTDataset>"
        )
        return tmp_path / name

    assert sample_raster(virtual("a.vrt", save(tmp_path / "a.tif").name), [[125, 48]]) == 2
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.setblocking(False)
        virtual("b.vrt", f"/vsicurl/http://127.0.0.1:{server.getsockname()[1]}/a.tif")
        with pytest.raises(ValueError, match="on a network"):
            sample_raster(virtual("c.tif", "b.vrt"), [[125, 48]])
        with pytest.raises(BlockingIOError):
            server.accept()
