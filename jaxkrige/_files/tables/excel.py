"""Excel workbooks as a table."""

import io
import re
import warnings
import zipfile
from typing import Any

import pandas as pd

from jaxkrige._extras import require
from jaxkrige._files.tables import layout
from jaxkrige._files.tables.columns import listed
from jaxkrige._files.tables.delimited import name_columns
from jaxkrige._files.tables.numerals import UNCALCULATED, VERBATIM, convert_numbers, typed

MAX_UNPACKED_BYTES = 2**28
MAX_CELLS = 20_000_000


_STRICT = {
    b"http://purl.oclc.org/ooxml/spreadsheetml/main": (
        b"http://schemas.openxmlformats.org/spreadsheetml/2006/main"
    ),
    b"http://purl.oclc.org/ooxml/officeDocument/relationships": (
        b"http://schemas.openxmlformats.org/officeDocument/2006/relationships"
    ),
}
_MERGED = re.compile(rb'<(?:\w+:)?mergeCell\b[^>]*?ref="([A-Z]+\d+:[A-Z]+\d+)"')
_FORMULA = re.compile(rb"<(?:\w+:)?f[\s>/]")
_RECALCULATED = re.compile(rb'fullCalcOnLoad="(?:1|true)"')


class Uncalculated(float):
    """Stands for a formula whose result the file does not hold. It is a number to the layout."""


def read_excel(
    data: bytes, decimal: str | None, notes: list[str], name: str | None = None
) -> pd.DataFrame:
    """The sheet of that `name`, or else the first visible one that holds rows of numbers."""
    require("openpyxl", "excel")
    try:
        with warnings.catch_warnings(action="ignore"):  # Of styles and extensions, not data.
            book = _Workbook(data)
            sheets = [name] if name and name in book.values.sheetnames else book.visible
            for sheet in sheets:
                rows = book.rows(sheet)
                top = [
                    ["" if cell is None else str(cell).strip() for cell in row]
                    for row in rows[: layout.TOP_ROWS]
                ]
                if any(layout.count_numbers(row) > 1 for row in top):
                    break
            else:
                rows, top = [], []
    except OverflowError as error:
        raise ValueError(f"{error}, which is the limit. Save the sheet as CSV.") from error
    except Exception as error:  # A damaged workbook fails in zipfile, zlib, XML or openpyxl.
        raise ValueError(
            "it is not a readable .xlsx workbook. Save it again, or as CSV."
        ) from error
    if name not in (None, *sheets):
        raise ValueError(f"it has no sheet {name!r}. The sheets are {listed(sheets)}.")
    width = max(map(len, rows), default=0)
    layout.check_width(width)
    header, first, start = layout.locate(top)
    if len(sheets) > 1:
        notes.append(f"Read the sheet {sheet!r}, the first of {len(sheets)} with numbers.")
    if first:
        notes.append(f"Skipped {first} line(s) above the table.")
    padded = [[*row, *[None] * (width - len(row))] for row in rows[start:]]
    # Such cells become text, which is refused only if its column is used.
    padded = [[UNCALCULATED if type(c) is Uncalculated else c for c in row] for row in padded]
    frame = pd.DataFrame(padded, dtype=object)
    frame = typed(frame) if decimal == VERBATIM else frame.infer_objects()
    return name_columns(convert_numbers(frame, {decimal} if decimal else set()), header)


class _Workbook:
    def __init__(self, data: bytes) -> None:
        self.archive = zipfile.ZipFile(io.BytesIO(data))
        if sum(entry.file_size for entry in self.archive.infolist()) > MAX_UNPACKED_BYTES:
            raise OverflowError(f"it unpacks to over {MAX_UNPACKED_BYTES >> 20} MiB")
        names = [name for name in self.archive.namelist() if name.endswith("workbook.xml")]
        self.settings = b"".join(map(self.archive.read, names))
        self.data = self._transitional() if any(key in self.settings for key in _STRICT) else data
        self.values = self._loaded(results=True)
        self.visible = [s.title for s in self.values.worksheets if s.sheet_state == "visible"]

    def rows(self, name: str) -> list[list[Any]]:
        rows, text = _cells(self.values[name]), self.archive.read(self.values[name]._worksheet_path)
        if _FORMULA.search(text):
            self._mark_uncalculated(name, rows)
        for cells in _MERGED.findall(text):
            _fill_merged(rows, cells.decode())
        return [row for row in rows if any(cell is not None for cell in row)]

    def _mark_uncalculated(self, name: str, rows: list[list[Any]]) -> None:
        """Libraries that write formulas store no result, or a zero for every one."""
        sheet = self._loaded(results=False)[name]
        sheet.reset_dimensions()
        cells = (cell for row in sheet.iter_rows() for cell in row if cell.data_type == "f")
        places = [(rows[cell.row - 1], cell.column - 1) for cell in cells]
        results = {row[k] for row, k in places}
        if results == {None} or (_RECALCULATED.search(self.settings) and results <= {0, None}):
            for row, k in places:
                row[k] = Uncalculated()

    def _loaded(self, results: bool) -> Any:
        openpyxl = require("openpyxl", "excel")
        return openpyxl.load_workbook(io.BytesIO(self.data), read_only=True, data_only=results)

    def _transitional(self) -> bytes:
        """Strict OOXML holds the same cells under other namespaces, which openpyxl ignores."""
        copy = io.BytesIO()
        with zipfile.ZipFile(copy, "w") as archive:
            for name in self.archive.namelist():
                text = self.archive.read(name)
                for strict, usual in _STRICT.items():
                    text = text.replace(strict, usual)
                archive.writestr(name, text)
        return copy.getvalue()


def _cells(sheet: Any) -> list[list[Any]]:
    sheet.reset_dimensions()  # Some programs record a wrong size, which would cut the table.
    rows, cells = [], 0
    for row in sheet.iter_rows(values_only=True):
        cells += len(row) or 1
        if cells > MAX_CELLS:
            raise OverflowError(f"a sheet has over {MAX_CELLS:,} cells")
        rows.append(list(row))
    return rows


def _fill_merged(rows: list[list[Any]], cells: str) -> None:
    """A cell that is merged downward holds for each of its rows."""
    left, top, right, bottom = require("openpyxl.utils", "excel").range_boundaries(cells)
    if left == right <= layout.MAX_COLUMNS and top <= len(rows) and left <= len(rows[top - 1]):
        for row in rows[top:bottom]:
            row += [None] * (left - len(row))
            row[left - 1] = rows[top - 1][left - 1]
