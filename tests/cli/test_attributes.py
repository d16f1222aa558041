"""Layers' keys, attributes and systems come through unchanged."""

import datetime
import json
import sqlite3
import zipfile
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from edges import COORDS, MODEL, VALUES, by_hand

import jaxkrige as jk

geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
pyogrio, rasterio = pytest.importorskip("pyogrio"), pytest.importorskip("rasterio")
pyarrow, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")

KRIGE = "krige wells.csv --model model.json"
POINTS = shapely.points([[10, 10], [20, 20], [30, 30]])
FIELDS = {"parcel": [2**59 + 1, None, 1001], "dry": [True, None, False], "code": ["007", "é", None]}

pytestmark = pytest.mark.usefixtures("among_wells")


def layer(name, fields, shapes=POINTS, crs="EPSG:32631", **options):
    table = pyarrow.table(fields | {"geom": shapely.to_wkb(shapes)})
    kind = shapes[0].geom_type
    pyogrio.write_arrow(table, name, geometry_name="geom", geometry_type=kind, crs=crs, **options)


def sql(name, *statements):
    with closing(sqlite3.connect(name)) as database, database:
        return [database.execute(statement).fetchall() for statement in statements][-1]


@pytest.mark.parametrize(
    ("shapes", "key"), [(POINTS, "well_id"), (shapely.buffer(POINTS, 2, quad_segs=1), "fid")]
)
def test_a_geopackages_key_is_kept(run, shapes, key):
    layer("at.gpkg", {key: [3, 7, 1001]}, shapes, layer_options={"FID": key})
    run(f"{KRIGE} --at at.gpkg -o o.gpkg -o o.csv")
    assert sql("o.gpkg", f"SELECT {key} FROM o") == [(3,), (7,), (1001,)]
    assert pd.read_csv("o.csv")[key].tolist() == [3, 7, 1001]


def test_an_index_on_a_column_does_not_part_it_from_its_shapes(run):
    layer("at.gpkg", {"parcel": [9, 5, 2]})
    sql("at.gpkg", "CREATE INDEX by_parcel ON at (parcel)")
    run(f"{KRIGE} --at at.gpkg -o o.csv")
    found = pd.read_csv("o.csv")[["x", "parcel"]]
    np.testing.assert_array_equal(found, [[10, 9], [20, 5], [30, 2]])


def test_names_in_latin_1_and_cells_that_hold_lists(run):
    layer("at.shp", {"Höhe": [1, None, 3]}, encoding="latin1")
    Path("at.cpg").unlink()
    run(f"{KRIGE} --at at.shp -o o.gpkg")
    assert sql("o.gpkg", "SELECT Höhe FROM o") == [(1,), (None,), (3,)]
    table = pyarrow.table({"x": [1, 2], "y": [1, 2], "screens": [[1, 2], None]})
    table = table.append_column("h3", pyarrow.array([2**63 + 5, None], "uint64"))
    table = table.append_column("photo", [[b"\x00\xff", None]])
    parquet.write_table(table, "at.parquet")
    run(f"{KRIGE} --at at.parquet -o o.gpkg -o o.geojson")
    assert sql("o.gpkg", "SELECT screens, h3, photo FROM o")[0] == (
        "[1, 2]",
        str(2**63 + 5),
        "00ff",
    )


def test_a_key_is_never_guessed_to_be_the_value(run):
    fields = {"pk": np.arange(32) * 2, "head": VALUES}
    layer("data.gpkg", fields, shapely.points(COORDS), layer_options={"FID": "pk"})
    geopandas.read_file("data.gpkg", fid_as_index=True).rename_axis("pk").to_parquet("data.parquet")
    for name in ("data.gpkg", "data.parquet"):
        assert "value = 'head'" in run(f"krige {name} --model model.json --at {name} -o o.csv").err
        assert pd.read_csv("o.csv").pk.tolist() == fields["pk"].tolist()


@pytest.mark.parametrize("source", ["gpkg", "shp", "fgb", "geojson", "parquet"])
def test_whole_numbers_and_booleans_beside_a_null(run, source):
    name = f"at.{source}"
    if source == "parquet":
        parquet.write_table(pyarrow.table({"x": [10, 20, 30], "y": [10, 20, 30]} | FIELDS), name)
    else:
        layer(name, FIELDS, layer_options={"SPATIAL_INDEX": "NO"} if source == "fgb" else None)
    outputs = ["o.gpkg", "o.shp", "o.fgb", "o.geojson", "o.parquet", "o.csv", "o.nc"]
    run(f"{KRIGE} --crs 32631 --at {name} -o {' -o '.join(outputs)}")
    found = [pyogrio.read_arrow(output)[1].to_pydict() for output in outputs[:4]]
    for columns in (*found, parquet.read_table("o.parquet").to_pydict()):
        assert repr({name: columns[name] for name in FIELDS}) == repr(FIELDS)
    rows = [line.split(",", 4)[4] for line in Path("o.csv").read_text("utf-8").splitlines()]
    assert rows[1:] == [f"{2**59 + 1},True,007", ",,é", "1001,False,"]
    with pytest.importorskip("xarray").open_dataset("o.nc", mask_and_scale=False) as dataset:
        assert dataset.parcel.values.tolist() == [2**59 + 1, dataset.parcel._FillValue, 1001]


def test_a_workbooks_whole_numbers_beside_an_empty_cell(run):
    pytest.importorskip("openpyxl")
    cells = {"x": [1, 2], "y": [1, 2], "parcel": [1001, None], "dry": [True, None]}
    pd.DataFrame(cells | {"depth": [1.5, None]}, dtype=object).to_excel("at.xlsx", index=False)
    run(f"{KRIGE} --at at.xlsx -o o.gpkg")
    assert repr(sql("o.gpkg", "SELECT parcel, dry, depth FROM o")) == repr(
        [(1001, 1, 1.5), (None,) * 3]
    )


def test_targets_that_are_left_empty_are_null_in_every_layer(run):
    layer("at.gpkg", {"depth": [1.5, None, 0.0]}, shapely.points([[10, 10], [900, 900], [30, 30]]))
    outputs = ["o.gpkg", "o.shp", "o.fgb", "o.geojson"]
    run(f"{KRIGE} --crs 32631 --at at.gpkg --within 50 -o {' -o '.join(outputs)}")
    for found in (pyogrio.read_arrow(output)[1].to_pydict() for output in outputs):
        assert found["depth"] == [1.5, None, 0.0] and found["mean"][1] is found["std"][1] is None
        assert found["mean"][::2] == pytest.approx(by_hand(np.array([[10, 10], [30, 30]]))[0])


def test_dates_stay_dates_and_a_features_id_is_kept(run):
    days = [datetime.date(1605, 1, 2), None, datetime.date(2020, 3, 4)]
    noon = datetime.datetime(2020, 1, 1, 12, tzinfo=datetime.UTC)
    layer("at.gpkg", {"drilled": days, "read": [noon, None, noon]})
    run(f"{KRIGE} --at at.gpkg -o o.gpkg -o o.shp")
    assert pyogrio.read_dataframe("o.gpkg")["read"].dropna().to_dict() == {0: noon, 2: noon}
    for name in ("o.gpkg", "o.shp"):
        assert pyogrio.read_arrow(name)[1]["drilled"].to_pylist() == days
    features = [{"id": k, "geometry": POINTS[0].__geo_interface__} for k in ("W-1", 7)]
    Path("at.geojson").write_text(json.dumps({"crs": None, "features": features}))
    run(f"{KRIGE} --at at.geojson -o o.gpkg -o o.parquet")
    assert sql("o.gpkg", "SELECT id FROM o") == [("W-1",), ("7",)]


def test_whole_numbers_with_a_null_serve_as_covariates_and_classes(run):
    zone = [None, *(COORDS[1:, 0] // 20).astype(int).tolist()]
    layer("data.gpkg", {"head": VALUES, "zone": zone}, shapely.points(COORDS))
    layer("at.gpkg", {"zone": [0, None, 1]})
    for option, terms in ("--covariates", np.arange(3)), ("--classes", np.eye(3)[:, 1:]):
        run(f"krige data.gpkg --model model.json {option} zone --at at.gpkg -o o.csv")
        expected = by_hand(
            np.array([[10, 10], [30, 30]]), VALUES[1:], terms[zone[1:]], terms[:2], COORDS[1:]
        )
        np.testing.assert_allclose(pd.read_csv("o.csv")["mean"], np.insert(expected[0], 1, np.nan))


@pytest.mark.parametrize("number", [0, -1])
def test_an_undefined_system_is_no_system(run, number):
    layer("data.gpkg", {"head": VALUES}, shapely.points(COORDS))
    tables = ("gpkg_contents", "gpkg_geometry_columns")
    sql("data.gpkg", *(f"UPDATE {table} SET srs_id = {number}" for table in tables))
    given, expected = geopandas.read_file("data.gpkg"), by_hand(shapely.get_coordinates(POINTS))[0]
    given.to_file("data.shp")
    given.to_parquet("data.parquet")
    layer("at.gpkg", {})
    for name in ("data.gpkg", "data.shp", "data.parquet"):
        run(f"krige {name} --model model.json --crs 32631 --at at.gpkg -o o.csv")
        np.testing.assert_allclose(pd.read_csv("o.csv")["mean"], expected)
    result = jk.krige(given, "head", geopandas.GeoSeries(POINTS, crs=given.crs), MODEL)
    np.testing.assert_allclose(result.mean, expected)
    assert jk.Grid.covering(given, 5).crs is None


def ring(west, south, east, north):
    corners = shapely.get_coordinates(shapely.box(west, south, east, north))
    text = "\n ".join(f"{x},{y},0" for x, y in corners)
    return f"<LinearRing><coordinates>{text}</coordinates></LinearRing>"


KML = f"""<?xml version="1.0" encoding="UTF-8"?>
<kml xmlns="http://www.opengis.net/kml/2.2"><Document>
<Placemark><name>gate</name><Point><coordinates>5,6,0</coordinates></Point></Placemark>
<Folder><name>west</name><Placemark><name>Höhe</name><Polygon>
<outerBoundaryIs>{ring(0, 0, 30, 30)}</outerBoundaryIs>
<innerBoundaryIs>{ring(10, 10, 20, 20)}</innerBoundaryIs></Polygon></Placemark></Folder>
<Folder><name>east</name><Placemark><MultiGeometry>
<Polygon><outerBoundaryIs>{ring(40, 0, 50, 10)}</outerBoundaryIs></Polygon>
<Polygon><outerBoundaryIs>{ring(40, 20, 60, 40)}</outerBoundaryIs></Polygon>
</MultiGeometry></Placemark></Folder></Document></kml>"""


@pytest.mark.parametrize("name", ["farm.kml", "farm.kmz", "farm.kml:east"])
def test_a_kml_mask(run, name):
    Path("farm.kml").write_text(KML, encoding="utf-8")
    with zipfile.ZipFile("farm.kmz", "w") as archive:
        archive.writestr("doc.kml", KML)
        archive.writestr("files/pin.png", "")
    err = run(f"{KRIGE} --crs 4326 --mask {name} --cell 5 -o o.csv").err
    folders = ["east"] if ":" in name else ["east", "west"]
    region = shapely.union_all(
        [geopandas.read_file("farm.kml", layer=f).union_all() for f in folders]
    )
    found = pd.read_csv("o.csv")
    np.testing.assert_array_equal(
        found["mean"].notna(), shapely.contains_xy(region, found.x, found.y)
    )
    assert found["mean"].count() * 25 == region.area and ("left 1 other" in err) == (
        ":" not in name
    )


def test_measurements_from_kml(run):
    layer("data.kml", {"head": VALUES}, shapely.points(COORDS), "EPSG:4326", driver="KML")
    run("krige data.kml --model model.json --at data.kml -o o.csv")
    np.testing.assert_allclose(pd.read_csv("o.csv")[["x", "y", "mean"]], np.c_[COORDS, VALUES])
    Path("data.kml").write_text("<kml><NetworkLink/></kml>")
    assert "no placemarks" in run("krige data.kml -o o.csv", 1).err
