"""The report says in numbers what the library computes."""

import hashlib
import re
from html import unescape
from importlib.metadata import version
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from edges import COORDS, GRID, MODEL, VALUES, by_hand

import jaxkrige as jk

KRIGE = "krige wells.csv --model model.json --report page.html"
WELLS = pd.DataFrame({"well_id": [f"<i>{k:03}" for k in range(len(VALUES))], "head": VALUES})
WELLS[["x", "y"]] = COORDS


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # Rendering is most of the time, and the tests of the command line cover it.
    monkeypatch.setattr("jaxkrige._cli.page.image", lambda figure, description: "")
    WELLS.to_csv("wells.csv", index=False)
    jk.save(MODEL, "model.json")


def rows(heading):
    """The cells of the first table under a heading."""
    section = Path("page.html").read_text(encoding="utf-8").split(f"<h2>{heading}")[1]
    lines = re.findall("<tr>(.*?)</tr>", section.split("</table>")[0], re.S)
    return [[unescape(cell) for cell in re.findall("<t[hd].*?>(.*?)</t", r, re.S)] for r in lines]


def numbers(cells):
    return [float(n.replace(",", "")) for n in re.findall(r"\d[\d,.]*", " ".join(cells))]


def test_a_map_s_report_says_how_it_was_made_and_what_is_suspect(run):
    WELLS.assign(head=VALUES + 30 * (WELLS.index == 7)).to_csv("wells.csv", index=False)
    line = f"{KRIGE} --cell 5 --crs 32631 --trend linear --title <script>&"
    run(line)
    page = Path("page.html").read_text(encoding="utf-8")
    assert "<h1>&lt;script&gt;&amp;</h1>" in page and "<script" not in page and "<i>" not in page
    method = dict(rows("Method"))
    assert method["Coordinate system"] == "EPSG:32631 (WGS 84 / UTM zone 31N)"
    assert (method["Cell size"], method["Trend"]) == ("5 × 5 m", "linear")
    assert method["Program"] == f"jaxkrige {version('jaxkrige')}"
    assert method["Command"] == "jaxkrige " + line.replace("<script>&", "'<script>&'")
    assert (
        method["SHA-256 of the data"] == hashlib.sha256(Path("wells.csv").read_bytes()).hexdigest()
    )
    header, suspect = rows("Suspect values")
    assert suspect[:2] == ["8", "<i>007"]
    assert float(suspect[header.index("Value")]) == pytest.approx(VALUES[7] + 30)


def test_non_detects_are_counted_and_kept_out_of_the_values(run):
    below, high = VALUES < 2.5, WELLS.index == VALUES.argmax()
    cells = np.select([below, high], ["<2.5", "<50"], VALUES.astype(str))
    WELLS.assign(head=cells).to_csv("wells.csv", index=False)
    run(f"{KRIGE} --cell 5")
    data, found = dict(rows("Data")), VALUES[~below & ~high]
    assert f"{below.sum()} below 2.5, 1 below 50" in data["Not detected"]
    expected = found.min(), found.max(), np.median(found)
    np.testing.assert_allclose(numbers([data["Detected values"]]), expected, 1e-5)


def test_a_map_s_range_and_totals(run):
    run(f"{KRIGE} --cell 5 --exceed 3")
    spans = np.quantile(by_hand(GRID.points()), [0, 0.5, 1], axis=1).T
    np.testing.assert_allclose([numbers(row) for row in rows("Results")[1:]], spans, 1e-3)
    table = jk.totals(COORDS, VALUES, GRID, MODEL, above=3).set_index("quantity")
    expected = table.loc[["size", "total", "average"], ["mean", "low", "high"]].to_numpy()
    np.testing.assert_allclose(numbers(rows("Totals")[1]), [3, *expected.ravel()], 1e-2)
    listed = rows("Totals")
    run("totals wells.csv --model model.json --cell 5 --above 3 --report page.html")
    assert rows("Totals") == listed


def test_each_polygon_has_its_row_and_its_totals(run, monkeypatch):
    monkeypatch.setattr("jaxkrige._cli.findings.Grid.covering", lambda zones: GRID)  # For speed.
    boxes = [shapely.box(10, 10, 30, 20), shapely.box(30, 10, 55, 35)]
    fields = gpd.GeoDataFrame({"owner": ["<b>A & B", "$C$"]}, geometry=boxes, crs=32631)
    fields.to_file("fields.gpkg")
    run(f"{KRIGE} --at fields.gpkg --exceed -9,2.5")
    header, *listed = rows("Results")
    assert header[:2] == ["owner", "Area (m²)"] and [row[0] for row in listed] == list(fields.owner)
    assert header[-1] == "Chance that the polygon's mean exceeds 2.5"
    result = jk.krige(COORDS, VALUES, fields, MODEL)
    expected = np.transpose([[200, 625], result.mean, result.std, *result.interval()])
    np.testing.assert_allclose([numbers(row[1:-2]) for row in listed], expected, 1e-3)
    assert [row[-2] for row in listed] == ["over 99.9%"] * 2
    whole = [(row[0], numbers(row[2:])[0]) for row in rows("Totals") if row[1] == "-9"]
    assert whole == [("<b>A & B", 0.02), ("$C$", 0.0625)]  # Hectares.
