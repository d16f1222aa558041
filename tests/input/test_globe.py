"""Longitude across 180°, in either convention and around a pole, against pyproj and by hand."""

import numpy as np
import pandas as pd
import pytest

import jaxkrige as jk
from jaxkrige._input.ground import areas_of, cell_areas
from jaxkrige._input.shapes import polygons_of

geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
pyproj, xr = pytest.importorskip("pyproj"), pytest.importorskip("xarray")
pytestmark = pytest.mark.filterwarnings("error::jaxkrige.KrigingWarning")

GEOD, MODEL = pyproj.Geod(ellps="WGS84"), jk.Nugget(0.05) + jk.Exponential(1.0, 1500.0)
ROTATED = pyproj.CRS.from_cf(
    {
        "grid_mapping_name": "rotated_latitude_longitude",
        "grid_north_pole_latitude": 39.25,
        "grid_north_pole_longitude": -162,
    }
)
random = np.random.default_rng(0)
OFFSETS, VALUES = random.uniform(-9e5, 9e5, (32, 2)), random.normal(5, 1, 32)


def local(lon, lat):
    """An equal-area map about a place."""
    return f"+proj=laea +lon_0={lon} +lat_0={lat} +datum=WGS84"


def moved(points, source, target=4326):
    move = pyproj.Transformer.from_crs(source, target, always_xy=True)
    return np.column_stack(move.transform(*np.transpose(points)))


def layer(*shapes, crs=4326):
    return geopandas.GeoSeries(shapes, crs=crs)


def stations(sites):
    return geopandas.GeoDataFrame({"z": VALUES}, geometry=shapely.points(sites), crs=4326)


def gamma(first, second):
    lon, lat = np.radians(np.vstack([first, second])).T
    unit = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    cosine = np.minimum(unit[: len(first)] @ unit[len(first) :].T, 1)
    return 1.05 - np.exp(-6371.0088 * np.sqrt(2 - 2 * cosine) / 500)


def solved(sites, right):
    """The weights and the multiplier of ordinary kriging, for γ to each target `(n, m)`."""
    between = gamma(sites, sites) * (1 - np.eye(32))
    bordered = np.block([[between, np.ones((32, 1))], [np.ones(32), 0]])
    return np.linalg.solve(bordered, np.vstack([right, np.ones(right.shape[1])]))


def at_points(sites, targets):
    return VALUES @ solved(sites, gamma(sites, targets))[:32]


def over_nodes(sites, nodes):
    """The mean over nodes of equal area, and its standard deviation."""
    right = gamma(sites, nodes).mean(axis=1)
    weights = solved(sites, right[:, None])[:, 0]
    return VALUES @ weights[:32], np.sqrt(weights @ [*right, 1] - gamma(nodes, nodes).mean())


def lattice_in(shape, side=56):
    west, south, east, north = shape.bounds
    steps = (np.arange(side) + 0.5) / side
    x, y = np.meshgrid(west + steps * (east - west), south + steps * (north - south))
    return np.c_[x.ravel(), y.ravel()][shapely.contains_xy(shape, x, y).ravel()]


def geodesic_area(shape):
    """The area in km² of a polygon in degrees that is smaller than a hemisphere."""
    return GEOD.geometry_area_perimeter(shapely.orient_polygons(shape))[0] / 1e6


def star(seed):
    """A ragged polygon with a hole, about 1,200 km wide, off the middle of its map."""
    random = np.random.default_rng(seed)
    angles = np.linspace(0, 2 * np.pi, 9)[:-1] + random.uniform(0, 0.6, 8)
    corners = random.uniform(4e5, 8e5, (8, 1)) * np.c_[np.cos(angles), np.sin(angles)]
    hole = shapely.Point(random.uniform(-1e5, 1e5, 2)).buffer(random.uniform(5e4, 15e4), 2)
    return shapely.Polygon(corners + random.uniform(-1e5, 1e5, 2)) - hole


@pytest.mark.parametrize("seed, latitude", [*enumerate([0, -40, 65, 84, 90, -88, -90])])
def test_turning_the_globe_or_changing_a_polygons_system_changes_nothing(seed, latitude):
    shape, random = star(seed), np.random.default_rng(seed)
    home = local(0, latitude)
    mean, std = over_nodes(moved(OFFSETS, home), moved(lattice_in(shape), home))
    x, y = np.arange(-179.0, 180, 2), np.arange(-89.75, 90, 0.5)
    y = y[abs(y - latitude) < 10]
    cells = moved(jk.Grid(x, y).points(), 4326, home)
    mask = shapely.contains_xy(shape, *cells.T).reshape(len(y), -1)
    clear = ~shapely.dwithin(shape.boundary, shapely.points(cells), 100).reshape(mask.shape)
    for turn in 180, 2 * random.integers(-90, 90):
        own = layer(shape, crs=local(turn, latitude))
        sites = moved(OFFSETS, own.crs)
        sites[:, 0] += 360 * random.integers(-1, 2, 32)
        dense = own.segmentize(500)
        others = [dense.to_crs(4326), dense.to_crs(3995 if latitude > 0 else 3031)]
        if abs(latitude) < 70:  # From 0 to 360, or about 180.
            others.append(others[0].transform(lambda p: np.c_[p[:, 0] % 360, p[:, 1]]))
        for polygons in own, *others:
            found = jk.krige(stations(sites), "z", polygons, MODEL)
            assert found.area[0] == pytest.approx(shape.area / 1e6, rel=1e-4)
            assert found.mean[0] == pytest.approx(mean, abs=0.03 * std)
            assert found.std[0] == pytest.approx(std, rel=0.02)
            grid = jk.Grid(x + turn, y, mask=polygons, crs=4326)
            np.testing.assert_array_equal(grid.mask[clear], mask[clear])


def test_a_box_across_180_is_one_box_however_it_is_written():
    whole = shapely.box(170, -25, 190, -10)
    cut = shapely.box(170, -25, 180, -10) | shapely.box(-180, -25, -170, -10)
    mercator = layer(shapely.box(*moved([[170, -25], [190, -10]], 4326, 3832).ravel()), crs=3832)
    data = stations(moved(OFFSETS, local(180, -17)))
    found = jk.krige(data, "z", layer(whole, cut, shapely.box(-190, -25, -170, -10)), MODEL)
    np.testing.assert_allclose(found.area, geodesic_area(whole.segmentize(0.01)), rtol=1e-6)
    expected = found.mean[0], found.std[0], found.area[0]
    with pytest.warns(jk.KrigingWarning, match="taken to run from 170 east to 190"):
        jumping = jk.krige(data, "z", layer(shapely.box(170, -25, -170, -10)), MODEL)
    for result in found, jumping, jk.krige(data, "z", mercator, MODEL):
        assert np.allclose(np.c_[result.mean, result.std, result.area], expected, rtol=1e-3)
    plain = jk.krige(data.get_coordinates(), VALUES, mercator, MODEL, geographic=True)
    np.testing.assert_allclose(plain.mean, expected[0], rtol=1e-3)


def test_a_box_round_most_of_the_world_stays_so():
    band = shapely.box(-170, -60, 170, 60)
    with pytest.warns(jk.KrigingWarning, match="taken to run from -170 east to 170"):
        assert polygons_of(layer(band), "it", 4326)[0].equals(band)
    for shape in band.segmentize(180), shapely.box(-179.5, -9, 179.5, 9):
        assert polygons_of(layer(shape), "it", 4326)[0].equals(shape)


def test_a_polygon_is_cut_at_the_seam_of_a_projection_and_closed_at_its_pole():
    box, cap = shapely.box(170, 10, 190, 20), shapely.box(-180, 80, 180, 90)
    for shape, crs in (box, 6933), (cap, 6931):  # Both keep areas.
        (found,) = polygons_of(layer(shape), "it", crs)
        assert found.is_valid
        assert found.area / 1e6 == pytest.approx(geodesic_area(shape.segmentize(0.01)), rel=1e-4)


def test_masks_keep_every_cell_in_either_convention():
    cut = layer(shapely.box(170, 0, 180, 10), shapely.box(-180, 0, -170, 10))
    y, east = np.arange(0.5, 10), np.arange(0.5, 360)
    for x in east, east - 180, np.r_[160.5:180, -179.5:-160]:
        np.testing.assert_array_equal(jk.Grid(x, y, mask=cut).mask[0], abs(x % 360 - 180) < 10)
    assert jk.Grid.covering(cut, 1).mask.sum() == 200 and jk.Grid.covering(cut, 1).size < 240
    sites, expected = moved(OFFSETS, local(0, 5)), (east < 10) | (east > 350)
    for crs in 4326, None:
        grid = jk.Grid(east, y, mask=layer(shapely.box(-10, 0, 10, 10), crs=crs))
        mean = jk.krige(sites, VALUES, grid, MODEL, geographic=True).mean
        np.testing.assert_array_equal(np.isfinite(mean), np.tile(expected, (10, 1)))
        cells = jk.Grid(east, y).points()[np.isfinite(mean).ravel()]
        np.testing.assert_allclose(mean[:, expected].ravel(), at_points(sites, cells), atol=1e-6)
    west = xr.DataArray(np.tile(abs(east - 180) < 10, (10, 1)), {"lat": y, "lon": east - 180})
    np.testing.assert_array_equal(jk.Grid(east, y, mask=west).mask[0], expected)


def test_a_raster_is_read_in_its_own_convention():
    sites, y = moved(OFFSETS, local(180, 0)), np.arange(-10.0, 11)
    height = np.cos(np.round(sites[:, 0]) % 360)
    options = {"geographic": True, "covariates": height, "target_covariates": np.cos([175, 185])}
    expected = jk.krige(sites, VALUES, [[175, 0], [-175, 0]], MODEL, **options).mean
    for x in np.r_[0:360], np.r_[170:180, -180:-169], np.r_[-180:-169, 170:180]:
        for name in ("lon", "x")[: 1 + (len(x) == 360)]:
            image = xr.DataArray(np.tile(np.cos(x % 360), (21, 1)), {"y": y, name: x})
            options = {"geographic": True, "covariates": image}
            found = jk.krige(sites, VALUES, [[175, 0], [-175, 0]], MODEL, **options)
            np.testing.assert_allclose(found.mean, expected)


def test_the_default_grid_crosses_180():
    sites = np.c_[np.linspace(172, 188, 32), np.linspace(-20, -10, 32)[np.argsort(VALUES)]]
    sites[:, 0] -= 360 * (sites[:, 0] > 180)
    named = pd.DataFrame(sites, columns=["lon", "lat"])
    covering = jk.Grid.covering
    for grid in covering(stations(sites)), covering(named), covering(sites, geographic=True):
        np.testing.assert_allclose(grid.x[[0, -1]], [172, 188], atol=0.05)
    with pytest.warns(jk.KrigingWarning, match="span only 16°.*geographic=True"):
        jk.krige(sites, VALUES, covering(sites, 2), MODEL, geographic=True)
    for west in -180, 0:  # The whole world stays as it was written, and no ground comes twice.
        world = np.c_[np.linspace(west, west + 360, 32), np.linspace(-90, 90, 32)]
        grid = covering(world, 5, geographic=True)
        assert grid.shape == (36, 72) and grid.x[0] == west + 2.5


def test_areas_are_the_grounds():
    globe = 510_065_621.724  # The WGS 84 ellipsoid's km².
    halves = shapely.box([-180, 0, -180], [0, -90, -90], 180, 90)
    np.testing.assert_allclose(areas_of(halves, None, True), np.array([0.5, 0.5, 1]) * globe)
    x, y = np.arange(361), np.arange(90, -91, -1)
    assert cell_areas(x, y, 4326, True).sum() == pytest.approx(globe)

    corner = moved([[10, 60]], 4326, 3857)[0]
    square = layer(shapely.box(*corner, *corner + 1e5), crs=3857)
    ground = 1e6 * geodesic_area(square.segmentize(100).to_crs(4326)[0])
    data = stations(moved(OFFSETS / 20, local(10, 60))).to_crs(3857)
    assert jk.krige(data, "z", square, MODEL).area[0] == pytest.approx(ground, rel=1e-6)
    x, y = corner[:, None] + np.linspace(0, 1e5, 101)
    assert cell_areas(x, y, 3857, False).sum() == pytest.approx(ground, rel=1e-5)


def test_areas_about_a_rotated_pole_and_off_the_earth():
    box = layer(shapely.box(-10, -5, 10, 15), crs=ROTATED)
    ground = geodesic_area(box.segmentize(0.01).to_crs(4326)[0])
    assert areas_of(box.to_numpy(), ROTATED, True)[0] == pytest.approx(ground, rel=1e-5)
    cells = cell_areas(np.arange(-10, 11), np.arange(-5, 16), ROTATED, True)
    assert cells.sum() == pytest.approx(ground, rel=1e-5)
    with pytest.warns(jk.KrigingWarning, match="areas are the map's"):
        assert areas_of(shapely.box([1e6], 0, 7e6, 3e6), "+proj=ortho", False) == 18e12


def test_totals_do_not_depend_on_the_convention():
    sites, zone = moved(OFFSETS, local(180, -17)), layer(star(0), crs=local(180, -17))
    x, y = np.arange(170.5, 190), np.arange(-26.5, -7)
    first, second = (
        jk.totals(stations(sites), "z", jk.Grid(east, y, crs=4326), MODEL, zones=zone, seed=0)
        for east in (x, x - 360)
    )
    np.testing.assert_allclose(first["mean"], second["mean"], rtol=1e-6)
    size = first["mean"][first.quantity == "size"].item()
    assert size == pytest.approx(star(0).area / 1e6, rel=1e-3)


def test_the_mean_over_a_hemisphere():
    turns = np.arange(3000) + 0.5
    nodes = np.c_[turns * 180 * (3 - 5**0.5), np.degrees(np.arcsin(turns / 3000))]
    sites = nodes[47::94] + 1
    found = jk.krige(stations(sites), "z", layer(shapely.box(-180, 0, 180, 90)), MODEL)
    mean, std = over_nodes(sites, nodes)
    assert found.mean[0] == pytest.approx(mean, abs=0.03 * std)
    assert found.std[0] == pytest.approx(std, rel=0.02)


@pytest.fixture
def rotated():
    """A regional model's heights, whose own degrees lie about 0, 0, over Europe."""
    axis = np.arange(-10.0, 11)
    image = xr.DataArray(np.add.outer(axis, axis**2), {"rlat": axis, "rlon": axis}, name="height")
    described = {k: v for k, v in ROTATED.to_cf().items() if k != "crs_wkt"}
    return image.assign_coords(rotated_pole=((), 0, described))


def test_a_rotated_pole_is_its_own_system(rotated):
    sites = moved(OFFSETS, local(18, 50.75))
    cells = jk.Grid(rotated.rlon, rotated.rlat).points()
    expected = at_points(sites, moved(cells, ROTATED)).reshape(21, 21)
    found = jk.krige(stations(sites), "z", rotated, MODEL)
    np.testing.assert_allclose(found.mean, expected, atol=1e-6)
    written = found.to_xarray()
    assert written.x.standard_name == "grid_longitude" and written.x.units == "degrees"
    assert written.spatial_ref.grid_north_pole_latitude == 39.25
    with pytest.warns(jk.KrigingWarning, match="turned to the targets' rotated pole"):
        plain = jk.krige(sites, VALUES, rotated, MODEL, geographic=True)
    np.testing.assert_allclose(plain.mean, expected, atol=1e-6)

    east, north = np.round(moved(sites, 4326, ROTATED)).T
    options = {"covariates": north + east**2, "target_covariates": [0], "geographic": True}
    by_column = jk.krige(sites, VALUES, [[18, 50.75]], MODEL, **options)
    sampled = jk.krige(sites, VALUES, [[18, 50.75]], MODEL, covariates=rotated, geographic=True)
    np.testing.assert_allclose(sampled.mean, by_column.mean)
    with pytest.raises(ValueError, match="about a rotated pole, but it does not say"):
        jk.krige(stations(sites), "z", rotated.drop_vars("rotated_pole"), MODEL)


@pytest.fixture
def krige(run, tmp_path, monkeypatch):
    """Run the command line on a table of these sites."""
    monkeypatch.chdir(tmp_path)
    jk.save(MODEL, "model.json")

    def command(sites, flags, status=0):
        pd.DataFrame(sites, columns=["lon", "lat"]).assign(rain=VALUES).to_csv("a.csv", index=False)
        return run(f"krige a.csv --model model.json {flags}", status)

    return command


def test_the_command_line_across_180(krige):
    sites = moved(OFFSETS, local(180, -17))
    krige(sites, "--cell 1 -o map.csv")
    found = pd.read_csv("map.csv")
    assert np.ptp(found.x) < 18
    np.testing.assert_allclose(found["mean"], at_points(sites, found[["x", "y"]]), atol=1e-6)
    layer(shapely.box(170, -20, 180, -10), shapely.box(-180, -20, -170, -10)).to_file("cut.gpkg")
    krige(sites, "--cell 1 --mask cut.gpkg -o map.csv")
    assert pd.read_csv("map.csv")["mean"].count() == 200
    layer(star(0), crs=local(180, -17)).to_file("star.gpkg")
    assert "Repaired" not in krige(sites, "--at star.gpkg -o star.geojson").err
    written = geopandas.read_file("star.geojson")
    assert abs(written.total_bounds).max() == 180
    np.testing.assert_allclose(
        [written["area"][0], geodesic_area(written.geometry[0])], star(0).area / 1e6, rtol=1e-4
    )


def test_the_command_line_says_that_cells_are_in_degrees(krige):
    sites = moved(OFFSETS, local(0, 0))
    for output in "map.tif", "map.csv":
        assert "Cells are in degrees" in krige(sites, f"--cell 100 -o {output}", 1).err
    assert "For 10 km, give 0.09" in krige(sites, "--cell 10 -o map.csv").err


def test_the_command_line_with_a_rotated_pole(krige, rotated):
    rotated.assign_attrs(grid_mapping="rotated_pole").to_netcdf("model.nc", engine="h5netcdf")
    sites = moved(OFFSETS, local(18, 50.75))
    assert "rotated-pole" in krige(sites, "--like model.nc -o map.nc").err
    with xr.open_dataset("map.nc", engine="h5netcdf") as found:
        cells = moved(jk.Grid(found.x, found.y).points(), ROTATED)
        np.testing.assert_allclose(found["mean"].data.ravel(), at_points(sites, cells), atol=1e-5)
