import numpy as np
import pandas as pd
import pytest

from jaxkrige._files.tables.points import read_points


def frame(header):
    """Two rows, in which column k holds k and 10 k, counting from 1."""
    names = header.split("|")
    return pd.DataFrame(np.outer([1, 10], range(1, len(names) + 1)), columns=names)


@pytest.mark.parametrize(
    ("header", "options", "coords", "value", "geographic"),
    [
        ("head| NORTHING |Easting", {}, [3, 2], 1, False),
        ("lat|Longitude|t", {}, [2, 1], 3, True),
        ("decimalLatitude|decimalLongitude|t", {}, [2, 1], 3, True),
        ("Latitude (°N)|Longitude (°E)|t", {}, [2, 1], 3, True),
        ("x (deg)|y (deg)|t", {}, [1, 2], 3, True),
        ("OBJECTID|POINT_X|POINT_Y|Well ID|head", {}, [2, 3], 5, False),
        ("UTM_N|UTM_E|N", {}, [2, 1], 3, False),
        ("E|N|pH", {}, [1, 2], 3, False),
        ("x|y|lon|lat|Cd", {}, [1, 2], 5, False),
        ("x|y|lon|lat|Cd", {"x": "lon"}, [3, 4], 5, True),
        ("X m|y (km)|v", {}, [1, 2000], 3, False),
        ("x_m|y_m|z_ft|v", {}, [1, 2, 0.9144], 4, False),
        ("x (km)|y (km)|v", {"unit": "m"}, [1000, 2000], 3, False),
        ("x|y|z", {}, [1, 2], 3, False),
        ("x (m)|y (m)|z (ft)|id", {}, [1, 2], 3, False),
        ("x|y|z|cu", {}, [1, 2, 3], 4, False),
        ("x|y|z|cu", {"value": "z"}, [1, 2], 3, False),
        ("x|y|z|cu", {"value": "cu", "z": "none"}, [1, 2], 4, False),
        ("x|y|z|cu", {"z": "none"}, [1, 2], 4, False),
        ("x|y|z|cu", {"covariates": ["z"]}, [1, 2], 4, False),
        ("x|y|z|error", {"noise": "error"}, [1, 2], 3, False),
        ("x|y|z", {"need_value": False}, [1, 2, 3], None, False),
        ("lon|lat|z|t", {"value": "t"}, [1, 2], 4, True),
        ("x|v", {}, [1], 2, False),
        ("x|y", {"value": "y"}, [1], 2, False),
        ("a|b|c|d", {"x": "B", "y": 3, "value": "1"}, [2, 3], 1, False),
        ("1|2|3|4", {"x": 2, "y": 3, "value": 4}, [2, 3], 4, False),
        ("1|2", {"need_value": False}, [1, 2], None, False),
        ("x|y|=$a<b", {}, [1, 2], 3, False),
    ],
)
def test_columns_are_found_by_name(header, options, coords, value, geographic):
    points = read_points(frame(header), **options)
    assert points.coords[0].tolist() == pytest.approx(coords)
    assert (None if points.values is None else points.values[0]) == value
    assert points.geographic == geographic
    assert all(repr(name) in points.notes[0] for name in points.coord_names)


@pytest.mark.parametrize(
    ("header", "options", "message"),
    [
        ("x|y|Cd|Zn", {}, "could be the value: 'Cd', 'Zn'"),
        ("x|y|v|v", {"value": "v"}, "could be 'v #3', 'v #4'"),
        ("x|easting|y|v", {}, "could be the x"),
        ("x|y|v", {"value": "zinc"}, "no column 'zinc'. The columns are 'x', 'y', 'v'"),
        ("x|y", {}, "No column is left"),
        ("a|b|c", {}, "--x and --y"),
        ("x|yy|v", {"value": "v"}, "clearly y"),
        ("x|lat|v", {}, "clearly y"),
        ("1|2|3|4", {}, "no header"),
        ("lon|lat|v", {"x": "lat", "y": "lon"}, "swap"),
        ("x (m)|y (deg)|v", {}, "mix degrees"),
        ("x (chains)|y (m)|v", {}, "different units"),
        ("x|y|v", {"x": "x", "y": "x"}, "named twice"),
        ("x|y|a|\x1b[2J", {}, r"'\\x1b\[2J'"),
    ],
)
def test_unclear_columns_are_refused(header, options, message):
    with pytest.raises(ValueError, match=message):
        read_points(frame(header), **options)


def test_with_times_z_is_never_a_coordinate():
    assert read_points(frame("x|y|z|t|v"), time="t", value="v").coord_names == ("x", "y")
    assert read_points(frame("x|y|z|t"), time="t").value_name == "z"
    with pytest.raises(ValueError, match="could be the value: 'z', 'elev'"):
        read_points(frame("x|y|z|t|elev"), time="t")


def test_decisions_are_stated():
    assert "converted from km to m" in read_points(frame("X m|y (km)|v")).notes[-1]
    assert "taken to be in km" in read_points(frame("x|y (km)|v")).notes[-1]
    assert "'z' is the value" in read_points(frame("x|y|z")).notes[-1]
    assert "'z' is the third coordinate" in read_points(frame("x|y|z|v")).notes[-1]


@pytest.mark.parametrize("cell", [">0.5", "n.d.", "inf"])
def test_text_in_the_value_names_the_row_and_column(tmp_path, cell):
    path = tmp_path / "a.csv"
    path.write_text(f"x,y,Cd\n1,2,3\n2,3,{cell}\n3,4,NA\n")
    with pytest.raises(ValueError, match="Column 'Cd', data row 2"):
        read_points(path)
    if cell != "inf":
        np.testing.assert_array_equal(read_points(path, missing=cell).values, [3, np.nan, np.nan])


@pytest.mark.parametrize(
    ("values", "missing", "gaps", "note"),
    [
        ([1000, 3600, -999], None, [2], "read as missing"),
        ([-5, 8, -9999], None, [2], "read as missing"),
        ([-5, 8, 1e31], None, [2], "read as missing"),
        ([-2000, 8, -999], None, [], "kept as a number"),
        ([1, 8, 9999], None, [], "kept as a number"),
        ([1, 8, -999], (), [], "kept as a number"),
        ([1, 0, -1], [0, "-1"], [1, 2], "read as missing"),
        ([1e22, 3e22, 2e22], None, [], "Columns"),
    ],
)
def test_missing_codes_are_never_passed_over_in_silence(values, missing, gaps, note):
    table = pd.DataFrame({"x": [0, 1, -1], "y": [0, 1, 2], "v": values})
    points = read_points(table, missing=missing)
    assert np.flatnonzero(np.isnan(points.values)).tolist() == gaps
    assert note in points.notes[-1]
    assert np.isfinite(points.coords).all()


def test_a_frame_is_read_as_float64_and_left_alone():
    table = frame("x (m)|y (km)|v|dist|error").astype(
        {"x (m)": "float32", "y (km)": float, "v": "Int64"}
    )
    table.loc[1, "v"] = pd.NA
    before = table.copy()
    points = read_points(table, covariates=["dist", "x"], noise="error")
    assert points.coords.dtype == points.values.dtype == np.float64
    np.testing.assert_array_equal(points.values, [3, np.nan])
    assert (points.covariates.tolist(), points.noise.tolist()) == ([[4, 1], [40, 10]], [5, 50])
    pd.testing.assert_frame_equal(table, before)
