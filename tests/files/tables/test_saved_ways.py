"""Workbooks, GeoEAS files and archives as other programs write them."""

import bz2
import io
import lzma
import zipfile

import numpy as np
import pytest

from jaxkrige._files.tables import packing
from jaxkrige._files.tables.points import read_points

ROWS = [[1.5, 2, 10], [1.5, 3, 20], [4, 5, 30], [6, 7, 45]]
TEXT = "\n".join(",".join(map(str, row)) for row in ROWS) + "\n"
SPACED = TEXT.replace(",", " ")
CLEAN = f"x,y,zinc\n{TEXT}".encode()


def zipped(files):
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return data.getvalue()


def workbook(rows, merged=(), changes=()):
    book = pytest.importorskip("openpyxl").Workbook()
    for row in rows:
        book.active.append(row)
    for cells in merged:
        book.active.merge_cells(cells)
    book.save(data := io.BytesIO())
    with zipfile.ZipFile(data) as archive:
        files = {name: archive.read(name) for name in archive.namelist()}
    for old, new in changes:
        assert any(old in text for text in files.values())
        files = {name: text.replace(old, new) for name, text in files.items()}
    return zipped(files)


STRICT = [
    (
        b"http://schemas.openxmlformats.org/spreadsheetml/2006/main",
        b"http://purl.oclc.org/ooxml/spreadsheetml/main",
    ),
    (
        b"http://schemas.openxmlformats.org/officeDocument/2006/relationships",
        b"http://purl.oclc.org/ooxml/officeDocument/relationships",
    ),
]
HEADER = ["x", "y", "zinc"]
WAYS = {
    "xz": lambda: lzma.compress(CLEAN),
    "bz2": lambda: bz2.compress(CLEAN),
    "zip": lambda: zipped({"a/wells.csv": CLEAN, "__MACOSX/._wells.csv": b"\0", "README": b"hi"}),
    "geoeas commas": lambda: f"Wells\n3\nx\ny\nzinc\n{TEXT}".encode(),
    "geoeas count": lambda: f"Wells\n3 variables\nx\ny\nzinc\n{SPACED}".encode(),
    "geoeas formats": lambda: (
        f"Wells\n3\nEasting m F7.1\nNorthing m F7.1\nzinc G16.9\n{SPACED}".encode()
    ),
    "merged coordinates": lambda: workbook([HEADER, *ROWS], ["A2:A3"]),
    "merged header": lambda: workbook([HEADER, [None] * 3, *ROWS], ["A1:A2", "B1:B2", "C1:C2"]),
    "header of two tiers": lambda: workbook(
        [["Place", None, "zinc"], ["x", "y"], *ROWS], ["A1:B1", "C1:C2"]
    ),
    "strict": lambda: workbook([HEADER, *ROWS], changes=STRICT),
}


@pytest.fixture
def read(tmp_path):
    def saved(content, part="", **options):
        (tmp_path / "table.dat").write_bytes(content)
        return read_points(f"{tmp_path}/table.dat{part}", **options)

    return saved


@pytest.mark.parametrize("way", WAYS)
def test_the_clean_result(way, read):
    points = read(WAYS[way]())
    np.testing.assert_array_equal(np.c_[points.coords, points.values], ROWS)
    assert points.value_name.startswith("zinc")


@pytest.mark.parametrize("zero", [False, True])
def test_formulas_that_were_never_calculated(zero, read):
    rows = [[*HEADER, "ppb"], *([*row, f"=C{k}*1000"] for k, row in enumerate(ROWS, 2))]
    content = workbook(rows, changes=[(b"*1000</f>", b"*1000</f><v>0</v>")] * zero)
    with pytest.raises(ValueError, match="Open the workbook and save it first"):
        read(content, value="ppb")
    with pytest.raises(ValueError, match="Several columns could be the value"):
        read(content)
    assert read(content, value="zinc").values.tolist() == [10, 20, 30, 45]


def test_archives_have_the_same_limit_and_name_their_tables(read, monkeypatch):
    both = zipped({"a.csv": b"x,y,z\n1,2,3\n", "b.csv": CLEAN})
    with pytest.raises(ValueError, match=r"'a\.csv', 'b\.csv'"):
        read(both)
    assert len(read(both, ":b.csv").values) == 4
    monkeypatch.setattr(packing, "MAX_BYTES", 1000)
    for pack in (lzma.compress, bz2.compress, lambda data: zipped({"a.csv": data})):
        with pytest.raises(ValueError, match="limit"):
            read(pack(CLEAN * 100))
        with pytest.raises(ValueError, match="damaged"):
            read(pack(CLEAN)[:-9])
