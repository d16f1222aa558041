"""Vector files and coordinate systems on the command line."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from edges import COORDS, GRID, MODEL, VALUES, by_hand
from matplotlib.image import imread

import jaxkrige as jk

geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
rasterio = pytest.importorskip("rasterio")

ORIGIN, UTM = np.array([500_000, 5_000_000]), "EPSG:32632"
WELLS = geopandas.GeoDataFrame({"head": VALUES}, geometry=shapely.points(COORDS + ORIGIN), crs=UTM)
FIELDS = geopandas.GeoDataFrame(
    {"name": ["007", "=A1"], "AREA": [1, 2]},
    geometry=[shapely.box(*ORIGIN + 5, *ORIGIN + 20), shapely.box(*ORIGIN + 20, *ORIGIN + 35)],
    crs=UTM,
)
KRIGE = "krige wells.shp --model model.json"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    WELLS.to_file("wells.shp")
    FIELDS.to_crs(4326).to_file("fields.shp")
    jk.save(MODEL, "model.json")


def read(name):
    return (geopandas.read_parquet if name.endswith("parquet") else geopandas.read_file)(name)


@pytest.mark.parametrize("name", ["a.gpkg", "a.fgb", "a.parquet", "a.zip", "a.geojson"])
def test_points_from_any_layer_in_any_system(name, run):
    wells = WELLS.to_crs(4326)
    if name == "a.zip":
        with zipfile.ZipFile(name, "w") as archive:
            for part in Path().glob("wells.*"):
                archive.write(part, f"survey/{part}")
    else:
        (wells.to_parquet if name == "a.parquet" else wells.to_file)(name)
    err = run(f"krige {name} --model model.json --to-crs {UTM} --cell 5 -o map.csv").err
    assert "Working in EPSG:32632 (WGS 84 / UTM zone 32N)" in err
    found = pd.read_csv("map.csv")
    np.testing.assert_allclose(
        found[["mean", "std"]].T, by_hand(found[["x", "y"]].values - ORIGIN), atol=1e-6
    )


@pytest.mark.parametrize("name", ["o.gpkg", "o.shp", "o.fgb", "o.parquet", "o.geojson"])
def test_polygons_are_written_in_place_with_their_columns(name, run):
    run(f"{KRIGE} --at fields.shp -o {name}")
    found, expected = read(name), jk.krige(WELLS, "head", FIELDS, MODEL)
    assert list(found) == ["mean", "std", "area", "name", "AREA_in", "geometry"]
    assert found.crs.to_epsg() == 32632 and found.name.tolist() == ["007", "=A1"]
    assert found.geometry.hausdorff_distance(FIELDS.geometry).max() < 1e-3
    np.testing.assert_allclose(
        found[["mean", "std", "area"]].T, [expected.mean, expected.std, [225] * 2], rtol=2e-3
    )


def test_a_tables_own_columns_stay_text(run):
    x, y = GRID.points()[0] + ORIGIN
    Path("sites.csv").write_text(f'well,x,y,depth,land\n007,{x},{y},-1.50,NA\n=A1,{x},{y},,"a,b"\n')
    assert "sites.csv states no coordinate system" in run(f"{KRIGE} --at sites.csv -o o.csv").err
    lines = Path("o.csv").read_text().splitlines()
    assert lines[0] == "x,y,mean,std,well,depth,land"
    assert lines[1].endswith(",007,-1.50,NA") and lines[2].endswith(',\'=A1,,"a,b"')
    run(f"{KRIGE} --at sites.csv -o o.gpkg")
    assert read("o.gpkg").well.tolist() == ["007", "=A1"]
    run(f"{KRIGE} --at sites.csv -o o.nc")


def test_a_mask_sets_the_grid_and_is_drawn(run):
    run(f"{KRIGE} --mask fields.shp --cell 1 -o map.tif")
    cells = np.array([[6.5, 6.5], [30.5, 30.5], [6.5, 30.5]])
    with rasterio.open("map.tif") as written:
        found = np.array(list(written.sample(cells + ORIGIN))).T
        assert written.crs.to_epsg() == 32632 and max(written.shape) <= 32
    np.testing.assert_allclose(found, np.where([1, 1, 0], by_hand(cells), np.nan), atol=1e-6)
    for targets in ("--mask fields.shp --cell 1", "--at fields.shp", "--within hull --cell 1"):
        run(f"{KRIGE} {targets} -o map.png")
        assert imread("map.png").std() > 0.1


def test_layers_are_named_and_never_lost(run):
    WELLS.to_file("all.gpkg", layer="wells")
    FIELDS.to_file("all.gpkg", layer="fields")
    assert "all.gpkg:fields" in run("krige all.gpkg -o o.csv", 1).err
    run("krige all.gpkg:wells --model model.json --at all.gpkg:fields -o o.csv")
    assert pd.read_csv("o.csv").area.tolist() == [225, 225]
    assert "replace its layers" in run(f"{KRIGE} --at fields.shp -o all.gpkg", 1).err


def test_files_that_lack_a_part(run):
    Path("fields.prj").unlink()
    assert (
        "fields.shp states no coordinate system, and its extent"
        in run(f"{KRIGE} --at fields.shp -o o.csv", 1).err
    )
    Path("wells.prj").unlink()
    assert "--crs" in run(f"{KRIGE} --to-crs 4326 -o o.csv", 1).err
    Path("wells.dbf").unlink()
    assert "Copy wells.dbf" in run(f"{KRIGE} -o o.csv", 1).err


def test_a_file_that_only_names_another_source_is_not_opened(run):
    Path("a.gpkg").write_text(
        "<OGRVRTDataSource><OGRVRTLayer "
        "name='wells'><SrcDataSource>wells.shp</SrcDataSource></OGRVRTLayer></OGRVRTDataSource>"
    )
    assert "Cannot read a.gpkg" in run("krige a.gpkg -o o.csv", 1).err


def test_snow_in_utah(run, data_path):
    snow, basins = data_path("gis/utah/utsnow.shp"), data_path("gis/utah/utws.shp")
    run(f"krige {snow} --value WESD --to-crs EPSG:26912 --mask {basins} -o snow.tif")
    run(f"krige {snow} --value WESD --at {basins} -o watersheds.gpkg")
    means, projected = read("watersheds.gpkg"), read(str(basins))
    projected.geometry = shapely.segmentize(projected.geometry.array, 0.05)  # Parallels bend.
    projected = projected.to_crs(26912)
    assert means.crs.to_epsg() == 4326 and means.HUC2.tolist() == projected.HUC2.tolist()
    np.testing.assert_allclose(means["area"], projected.to_crs(5070).area / 1e6, rtol=1e-3)
    with rasterio.open("snow.tif") as written:
        band, cell = written.read(1), written.res[0]
        assert written.crs.to_epsg() == 26912
    assert np.isfinite(band).sum() * cell**2 == pytest.approx(projected.area.sum(), rel=0.01)
    assert np.nanmean(band) == pytest.approx(
        np.average(means["mean"], weights=means["area"]), rel=0.05
    )


def test_the_meuse_raster_and_lines(run, data_path):
    soil, raster = data_path("gis/meuse/meuse.csv"), data_path("gis/meuse/meuse.tif")
    out, err = run(
        f"krige {soil} --value zinc --model exponential --covariates {raster} --like {raster} -o "
        "m.tif --json"
    )
    assert "no data at 13 of the 155 sites" in err and json.loads(out)["shape"] == [115, 80]
    assert "is a LineString" in run(f"krige {data_path('gis/storms_xyz.shp')} -o o.csv", 1).err


def test_draws_of_polygons_keep_their_columns_and_centre_on_the_kriged_means(run):
    line = "simulate wells.shp --model model.json --at fields.shp --seed 1 --size 200"
    run(f"{line} -o draws.gpkg")
    found, kriged = read("draws.gpkg"), jk.krige(WELLS, "head", FIELDS, MODEL)
    assert list(found["name"]) == list(FIELDS["name"])
    errors = found.filter(like="draw_").to_numpy().mean(axis=1) - kriged.mean
    assert (abs(errors) < 4 * kriged.std / 200**0.5).all()
    assert "no picture" in run(f"{line} -o draws.png", 1).err
