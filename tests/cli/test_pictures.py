"""Contours, pictures for print, tables of cells, and the search."""

from pathlib import Path
from xml.etree import ElementTree

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
from edges import COORDS, GRID, MODEL, VALUES, by_hand
from matplotlib.image import imread
from scipy.interpolate import RegularGridInterpolator

import jaxkrige as jk

KRIGE = "krige wells.csv --model model.json"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"x": COORDS[:, 0], "y": COORDS[:, 1], "head": VALUES}).to_csv(
        "wells.csv", index=False
    )
    pd.DataFrame(GRID.points(), columns=["x", "y"]).sample(90, random_state=0).to_csv(
        "cells.csv", index=False
    )
    jk.save(MODEL, "model.json")


def words_of(name):
    return [text.text for text in ElementTree.parse(name).iterfind(".//{*}text")]


def test_a_water_table_s_contours_pass_by_its_wells(run, table):
    wells = table("field/snake_river_head.csv")[["lon", "lat", "z"]].rename(columns={"z": "head"})
    wells.to_csv("wells.csv", index=False)
    run("krige wells.csv --contours 10 -o head.png -o contours.gpkg")
    lines = gpd.read_file("contours.gpkg")
    assert lines.crs == "EPSG:4326" and imread("head.png").shape[1] > 1000
    assert set(range(900, 1700, 10)) <= set(lines.level) <= set(range(0, 3000, 10))
    sites = shapely.points(wells.lon, wells.lat)
    nearest = lines.level.to_numpy()[lines.sindex.nearest(sites, return_all=False)[1]]
    assert (abs(nearest - wells["head"]) < 10).mean() > 0.9


def test_contours_a_raster_and_pictures_come_from_one_map(run):
    land = shapely.box(0, 0, 59, 39) - shapely.box(28, 0, 32, 30)
    gpd.GeoSeries([land], crs=32631).to_file("land.gpkg")
    outputs = "-o map.tif -o lines.shp -o lines.geojson -o map.svg -o map.PDF"
    run(f"{KRIGE} --crs 32631 --cell 5 --mask land.gpkg --contours 0.5 --title $1<b>$ {outputs}")
    with rasterio.open("map.tif") as raster:
        surface = RegularGridInterpolator(GRID.axes, raster.read(1)[::-1].T)
    for name in "lines.shp", "lines.geojson":
        lines = gpd.read_file(name)
        assert list(lines) == ["level", "geometry"] and lines.crs == "EPSG:32631"
        assert land.covers(lines.geometry.array).all()
        places, rows = shapely.get_coordinates(lines.geometry, return_index=True)
        away = abs(places[:, 0] - 30) > 2.5  # A cut at the ditch falls inside a cell.
        np.testing.assert_allclose(surface(places[away].round(9)), lines.level[rows[away]])
    assert {"$1<b>$", "Kriged head, with contours every 0.5", "3.5"} <= set(words_of("map.svg"))
    printed = Path("map.PDF").read_bytes()
    assert printed.startswith(b"%PDF") and b"/Type3" not in printed


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("-o lines.gpkg", "Give --contours STEP"),
        ("--contours 1 -o map.tif", "such as -o map.png or -o contours.gpkg"),
        ("--contours 0 -o map.png", "must be a positive number"),
        ("--contours 1e-4 -o map.png", "Use a larger step"),
        ("--contours 1 --at wells.csv -o map.png", "the targets are scattered points"),
        ("--at wells.csv -o map.tif", "Cannot write scattered points"),
        ("--radius 9 --neighbors all -o map.png", "--neighbors is the most sites"),
        ("--sectors 4 --neighbors 10 -o map.png", "does not divide among 4 sectors"),
    ],
)
def test_refusals_come_before_any_work(options, message, run, monkeypatch):
    monkeypatch.delattr("jaxkrige._workflow.mapping.fitted_predictor")
    assert message in run(f"{KRIGE} {options}", 1).err


def test_a_table_of_cells_is_written_as_a_grid(run):
    run(f"{KRIGE} --at cells.csv -o map.tif -o map.csv")
    cells = pd.read_csv("cells.csv").to_numpy()
    np.testing.assert_array_equal(pd.read_csv("map.csv")[["x", "y"]], cells)
    with rasterio.open("map.tif") as raster:
        assert tuple(raster.bounds) == (0, 0, 60, 40) and np.isnan(raster.read(1)).sum() == 6
        np.testing.assert_allclose(np.transpose([*raster.sample(cells)]), by_hand(cells), 1e-6)


def test_a_polygon_s_chance_is_said_to_be_of_its_mean(run):
    gpd.GeoSeries([shapely.box(10, 10, 30, 20)], crs=32631).to_file("fields.gpkg")
    said = run(f"{KRIGE} --at fields.gpkg --exceed 3 -o map.svg").out
    assert "exceed_3 is the chance that the polygon's mean exceeds 3" in said
    assert "Chance that the polygon's mean head exceeds 3" in words_of("map.svg")


def test_the_search_is_the_library_s(run):
    search = "--neighbors 8 --radius 12 --sectors 4 --minimum 3"
    run(f"{KRIGE} --cell 5 {search} -o map.csv")
    neighbors = jk.Neighbors(8, radius=12, sectors=4, minimum=3)
    with pytest.warns(jk.KrigingWarning):
        expected = jk.krige(COORDS, VALUES, GRID, MODEL, neighbors=neighbors).mean
    assert 0 < np.isnan(expected).sum() < GRID.size
    np.testing.assert_allclose(pd.read_csv("map.csv")["mean"], expected.ravel())
