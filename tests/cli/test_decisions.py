"""The commands `totals` and `next-sites`, whose files are checked against the library."""

import json
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from reference import field

import jaxkrige as jk

POINTS, WAVES = field(3, 60, noise=0.2)
CORNER = np.array([180_000, 330_000])
COORDS, ZINC = (1000 * POINTS + CORNER).round(), (300 * np.exp(WAVES / 2)).round()
MODEL = jk.Nugget(2000) + jk.Exponential(40_000, 600)
BOXES = shapely.box([180_000, 180_430, 180_700], 330_000, [180_430, 180_700, 181_000], 330_990)
PARCELS = geopandas.GeoDataFrame(
    {"name": ["=west", "middle", "east"], "use": ["park", "farm", "park"]},
    geometry=BOXES,
    crs=28992,
)
SITE = shapely.Polygon(CORNER + np.array([(0, 0), (1000, 0), (0, 1000)]))
QUICK = "--value zinc --model model.json --cell 50"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    soil = {"id": [f"S{k}" for k in range(60)], "x": COORDS[:, 0], "y": COORDS[:, 1], "zinc": ZINC}
    pd.DataFrame(soil).to_csv("soil.csv", index=False)
    PARCELS.to_file("parcels.shp")
    geopandas.GeoSeries([SITE], crs=28992).to_file("site.shp")
    jk.save(MODEL, "model.json")


def test_totals_by_parcel(run):
    said = run(
        f"totals soil.csv {QUICK} --above 200,500 --at parcels.shp -o areas.csv -o areas.svg"
    )
    grid = jk.Grid(*jk.Grid.covering(PARCELS, 50).axes)
    expected = jk.totals(COORDS, ZINC, grid, MODEL, above=[200, 500], zones=PARCELS)
    written = pd.read_csv("areas.csv")
    assert list(written.zone[::6]) == ["'=west", "middle", "east"]
    pd.testing.assert_frame_equal(written.drop(columns="zone"), expected.drop(columns="zone"))
    assert "area (ha)" in said.out and f" {expected['mean'][0] / 1e4:.0f} (" in said.out
    assert all(
        text in Path("areas.svg").read_text() for text in ("=west", "above 500", "Area (ha)")
    )


def test_totals_as_a_layer_of_joined_zones(run):
    said = run(f"totals soil.csv {QUICK} --at parcels.shp --by use --size 40 -o uses.gpkg --json")
    layer, facts = geopandas.read_file("uses.gpkg"), json.loads(said.out)
    assert list(layer.zone) == ["park", "farm"] and facts["units"]["size"] == "m²"
    np.testing.assert_allclose(layer["size"], layer.area)
    np.testing.assert_allclose(layer.total_high, [row["high"] for row in facts["totals"][1::3]])


def test_totals_of_an_unbounded_map_say_so(run):
    said = run(f"totals soil.csv {QUICK} --above 100,200,400 --size 40 -o curve.svg")
    assert "whole rectangle" in said.err and "Limit of zinc" in Path("curve.svg").read_text()


def test_next_sites_inside_a_mask(run):
    outputs = "-o next.gpkg -o next.svg --ranking ranks.csv"
    said = run(f"next-sites soil.csv {QUICK} --count 5 --mask site.shp {outputs}")
    job = COORDS, ZINC, jk.Grid.covering(geopandas.GeoSeries([SITE]), 50), MODEL
    layer, expected = geopandas.read_file("next.gpkg"), jk.next_sites(*job)
    assert (
        layer.crs == 28992 and layer.intersects(SITE).all() and list(layer.order) == [1, 2, 3, 4, 5]
    )
    np.testing.assert_allclose(np.c_[layer.get_coordinates(), layer.variance, layer.gain], expected)
    names = [f"S{row}" for row in jk.rank_sites(*job).index]
    assert list(pd.read_csv("ranks.csv").id) == names and f" {names[0]} " in said.out


def test_next_sites_among_candidates_keep_their_names(run):
    near, far = COORDS[0] + 1, CORNER + 1300
    pd.DataFrame([[*near, "near"], [*far, "far"]], columns=["x", "y", "name"]).to_csv(
        "c.csv", index=False
    )
    run("next-sites soil.csv --value zinc --model model.json --at c.csv --count 1 -o n.csv")
    assert list(pd.read_csv("n.csv").name) == ["far"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"totals soil.csv {QUICK} --by use", "polygons in --at"),
        (f"totals soil.csv {QUICK} -o areas.gpkg", "must be one of .csv"),
        (f"totals soil.csv {QUICK} --at parcels.shp -o parcels.shp", "would replace the input"),
        ("next-sites soil.csv --value zinc --at parcels.shp", "give them to --mask"),
        (f"next-sites soil.csv {QUICK} -o a.csv --ranking a.csv", "would both write"),
    ],
)
def test_refusals(run, line, message):
    assert message in run(line, 1).err


def test_the_tutorials_commands_on_meuse(run, table):
    """The commands keep every default but the cells, which would make the test slow."""
    table("meuse.csv").to_csv("soil.csv", index=False)
    x, y = table("meuse_grid.csv")[["x", "y"]].to_numpy().T
    plain = shapely.union_all(shapely.box(x - 20, y - 20, x + 20, y + 20))
    for name in "parcels.shp", "site.shp":
        geopandas.GeoSeries([plain], crs=28992).to_file(name)
    run("totals soil.csv --value zinc --above 200,500 --at parcels.shp -o areas.csv --cell 100")
    for row in pd.read_csv("areas.csv").query("quantity == 'size'").itertuples():
        assert 0 < row.low < row.mean < row.high < plain.area
    run("next-sites soil.csv --value zinc --count 5 --mask site.shp -o next.gpkg --cell 100")
    layer = geopandas.read_file("next.gpkg")
    assert len(layer) == 5 and layer.intersects(plain).all() and (layer.gain > 0).all()
