import gzip
import io
import json

import numpy as np
import pytest

from jaxkrige._files.tables import excel
from jaxkrige._files.tables import packing as tables
from jaxkrige._files.tables.points import read_points
from jaxkrige._files.tables.reading import read_table

ROWS = [[181072.5, -611.25, 1022], [181025, 558.5, 0.125], [7.5, 12333.75, 640], [1, 2, 3]]
CLEAN = "x,y,zinc µg\n" + "".join(f"{x},{y},{v}\n" for x, y, v in ROWS)
BODY = CLEAN.split("\n", 1)[1]
SPACED = BODY.replace(",", " ")


def styled(separator, grouping, point):
    marks = str.maketrans({",": grouping, ".": point})
    rows = ([f"{cell:,}".translate(marks) for cell in row] for row in ROWS)
    quote = '"' if separator == "," else ""
    lines = (
        separator.join(quote + cell + quote for cell in row) for row in [["x", "y", "v"], *rows]
    )
    return "\n".join(lines)


def workbook(*sheets):
    book = pytest.importorskip("openpyxl").Workbook()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def geojson(rows=ROWS, kind="Point", **members):
    features = [
        {"type": "Feature", "geometry": {"type": kind, "coordinates": site}, "properties": {"v": v}}
        for *site, v in rows
    ]
    return json.dumps({"type": "FeatureCollection", "features": features, **members})


@pytest.fixture
def saved(tmp_path):
    def save(content):
        path = tmp_path / "points"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


DIALECTS = {
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "padded": CLEAN.replace(",", " ,  "),
    "spaces": "  x   y   v\n" + SPACED.replace(" ", "   "),
    "tabs and spaces": "x y\tv\n" + BODY.replace(",", " \t", 3).replace(",", " "),
    "spaces and units": "X m Y m head\n" + SPACED,
    "spaces and decimal commas": "x y v\n" + SPACED.replace(".", ","),
    "spaces, title and no header": "Wells of the north field\n" + SPACED,
    "semicolons": styled(";", "", "."),
    "decimal commas": styled(";", "", ","),
    "quoted decimal commas": styled(",", "", ","),
    "thousands points": styled(";", ".", ","),
    "thousands commas": styled(",", ",", "."),
    "thousands spaces": styled("\t", " ", ","),
    "thousands narrow spaces": styled(";", "\u202f", ","),
    "thousands apostrophes": styled(";", "'", "."),
    "typographic minus": CLEAN.replace("-", "−"),
    "fortran": CLEAN.replace("640", "6.4D+02"),
    "declared separator": "sep=;\n" + styled(";", "", ","),
    "title": 'Survey of 2024, 3" cores, north\nExported,2024,\n\n' + CLEAN,
    "numeric title": "Run,7,2024\n" + CLEAN,
    "wrapped header": 'x,y,"zinc\n(ppm)"\n' + BODY,
    "units row": "x,y,v\nm,m,ppm\n" + BODY,
    "ruled header": "x y v\n--- --- ---\n" + SPACED,
    "comments": "# made in 2024\n# x y v\n" + SPACED + "# the end\n",
    "empty rows": "\n,,\n" + CLEAN.replace("\n", "\n\n,,\n"),
    "empty columns": "," + CLEAN.replace("\n", ",,\n,"),
    "trailing separator": "x,y,v\n" + BODY.replace("\n", ",\n"),
    "footer": CLEAN + "Total,5,1665.125\nSource: the survey\n",
    "bare totals": CLEAN + "362106,12283,1665.125\n",
    "compass words": "x,y,v,a,b\n" + BODY.replace("\n", ",north,east\n"),
    "aligned with tabs": "x\t\ty\t\tv\n" + BODY.replace(",", "\t"),
    "no header": BODY,
    "year as a name": "x,y,2024\n" + BODY,
    "R row names": '"x" "y" "v"\n'
    + "".join(f'"{k}" {r}\n' for k, r in enumerate(SPACED.splitlines())),
    "pandas index": ",x,y,v\n" + "".join(f"{k},{r}\n" for k, r in enumerate(BODY.split())),
    "names with spaces": "site\tx\ty\tv\n"
    + "".join(f"Well 1\t{r}\n" for r in BODY.split()).replace(",", "\t"),
    "geoeas": "Title, 1999\n3\nX location\nY location\ngrade in %\n" + SPACED,
    "geojson": geojson(),
}


@pytest.mark.parametrize("name", DIALECTS)
def test_every_dialect_gives_the_clean_table(saved, name):
    points = read_points(saved(DIALECTS[name]))
    assert np.c_[points.coords, points.values].tolist() == ROWS


def test_a_large_table_is_read_to_its_last_row(saved):
    text = "x;y;v\n" + styled(";", "", ",").split("\n", 1)[1] + "\n"
    text += text[6:] * 99_999 + "1;2;1.234,5\n"
    points = read_points(saved(text))
    expected = np.vstack([np.tile(ROWS, (100_000, 1)), [1, 2, 1234.5]])
    np.testing.assert_array_equal(np.c_[points.coords, points.values], expected)


def test_names_survive_a_code_page(saved):
    assert list(read_table(saved(CLEAN.encode("cp1252")))) == ["x", "y", "zinc µg"]


def test_excel(saved):
    rows = [["Survey"], [], [None, "x", "y", "v"], *([None, *row] for row in ROWS)]
    rows[3][1] = "181072,5"
    points = read_points(saved(workbook([["Read me"]], rows)))
    assert np.c_[points.coords, points.values].tolist() == ROWS
    assert "Read the sheet" in points.notes[1]


@pytest.mark.parametrize(
    ("text", "comma", "point"),
    [
        ('x,y,v\n1,2,"1,234"\n3,4,5\n', 1.234, 1234),
        ("x;y;v\n1;2;1.234\n3;4;5\n", 1234, 1.234),
        ("x y v\n1 2 1.234\n3 4 5\n", 1234, 1.234),
    ],
)
def test_a_number_with_two_readings_is_refused_until_the_mark_is_given(saved, text, comma, point):
    with pytest.raises(ValueError, match=r"'v', data row 1: '1.234' is ambiguous"):
        read_points(saved(text))
    assert read_points(saved(text), decimal=",").values[0] == comma
    assert read_points(saved(text), decimal=".").values[0] == point


def test_the_decimal_mark_may_show_itself_late(saved):
    points = read_points(saved("x;y;v\n" + "1;2;1.234\n" * 400 + "1,5;2;3\n"))
    assert (points.values[0], points.coords[-1, 0]) == (1234, 1.5)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows of numbers"),
        ("x,y,v\n", "no rows of numbers"),
        ("x,y,v\n1,5,2,5,3,5\n", "more fields than the header"),
        ("x,y,v\n" + "1,2,3\n" * 400 + "1,2,3,4\n", "line 402 has 4 fields"),
        ("x y v w\n1 2 3 4\n1 2 3 4\n1 3 4\n", "line 4 has 3 fields"),
        ("x y water level\n1 2 3\n", "header has 4 words"),
        ('x,y,v\n1,2,3\n1,2,3\n1,2,"3\n', "never closed"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "cut short"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not text"),
        (b"\xd0\xcf\x11\xe0", "old or password-protected"),
        (geojson(kind="Polygon"), "feature 1 is 'Polygon'"),
        ('{"a":' * 10**5, "nested more than 32"),
        ("1," * 10**5, "line 1 is over the limit"),
        ("1," * 3000, "limit is 2000"),
    ],
    ids=lambda case: str(case)[:25],
)
def test_refusals_name_the_cause(saved, content, message):
    with pytest.raises(ValueError, match=message):
        read_table(saved(content))


def test_size_limits(saved, monkeypatch, tmp_path):
    with (tmp_path / "sparse").open("wb") as file:
        file.truncate(tables.MAX_BYTES + 1)
    with pytest.raises(ValueError, match="limit of 512 MiB"):
        read_table(tmp_path / "sparse")
    monkeypatch.setattr(excel, "MAX_UNPACKED_BYTES", 1000)
    with pytest.raises(ValueError, match="unpacks to over"):
        read_table(saved(workbook(ROWS)))
    monkeypatch.setattr(tables, "MAX_BYTES", 1000)
    with pytest.raises(ValueError, match="limit"):
        read_table(saved(gzip.compress(b"1,2,3\n" * 1000)))
    with pytest.raises(ValueError, match="No such file"):
        read_table(tmp_path / "absent")


def test_geojson_coordinate_systems(saved):
    rows = [[5, 50, 1], [6, 51, None]]
    assert read_points(saved(geojson(rows))).geographic
    pytest.importorskip("rasterio")
    crs = {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::28992"}}
    points = read_points(saved(geojson(rows, crs=crs)))
    assert (points.geographic, points.crs) == (False, "EPSG:28992")


def test_a_row_that_opens_with_a_count_is_not_geoeas(saved):
    with pytest.raises(ValueError, match="data row 2: 'x' is not a number"):
        read_points(saved("x y v\n1 2 3\nx y v\n4 5 6\n"))


def test_geoeas_missing_codes(saved):
    path = saved("t\n3\nx\ny\nv\n0 0 1E31\n0 1 -999.9999\n1 0 -2000\n1 1 5\n")
    np.testing.assert_array_equal(read_table(path)["v"], [np.nan, np.nan, -2000, 5])
    assert "2 cell(s) of 1e+31, -999.9999" in read_points(path).notes[1]


def test_public_files(data_path, table):
    wolfcamp = read_points(data_path("wolfcamp.csv"))
    np.testing.assert_array_equal(np.c_[wolfcamp.coords, wolfcamp.values], table("wolfcamp.csv"))
    cluster = read_points(data_path("raw/cluster.dat"), value="primary")
    expected = np.loadtxt(data_path("raw/cluster.dat"), skiprows=7)[:, :3]
    np.testing.assert_array_equal(np.c_[cluster.coords, cluster.values], expected)
    walker = read_points(data_path("raw/walker.dat"), value="U")
    np.testing.assert_array_equal(walker.values, table("walker_sample.csv")["U"])


def damage(data, rng):
    for _ in range(rng.integers(1, 4)):
        start, stop = np.sort(rng.integers(len(data) + 1, size=2))
        junk = bytes(rng.choice(list(b'\n\r\t ",;#.-e09{}[]\xff'), rng.integers(1, 4)).tolist())
        data = (
            data[:stop],
            data[:start] + data[stop:],
            data[:stop] + data[start:],
            data[:start] + junk + data[start:],
            data[:start] + rng.bytes(1) + data[start + 1 :],
        )[rng.integers(5)]
    return data


@pytest.mark.filterwarnings("error")
def test_damaged_files_are_read_or_refused_in_our_own_words(saved):
    rng, refused = np.random.default_rng(0), 0
    originals = [*DIALECTS.values(), *[geojson(), workbook([["x", "y", "v"], *ROWS])] * 3] * 8
    for original in originals:
        data = damage(original.encode() if isinstance(original, str) else original, rng)
        try:
            points = read_points(saved(data))
        except ValueError as error:
            refused += 1
            origin = (error.__cause__ or error).__traceback__
            while origin.tb_next:
                origin = origin.tb_next
            assert origin.tb_frame.f_globals["__name__"].startswith("jaxkrige"), data
        else:
            assert points.values.shape == points.coords.shape[:1]
    assert 0 < refused < len(originals)
