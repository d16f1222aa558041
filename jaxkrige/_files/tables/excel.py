"""Excel workbooks as a table."""

import io
import warnings
import zipfile
from typing import Any

import pandas as pd

from jaxkrige._extras import require
from jaxkrige._files.tables import layout
from jaxkrige._files.tables.delimited import name_columns
from jaxkrige._files.tables.numerals import convert_numbers

MAX_UNPACKED_BYTES = 2**28
MAX_CELLS = 20_000_000


def read_excel(data: bytes, decimal: str | None, notes: list[str]) -> pd.DataFrame:
    """The first visible sheet that holds rows of numbers."""
    openpyxl = require("openpyxl", "excel")
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise OverflowError(f"it unpacks to over {MAX_UNPACKED_BYTES >> 20} MiB")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About styles and extensions, which hold no data.
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
            for sheet in sheets:
                rows = _rows(sheet)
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
    width = max(map(len, rows), default=0)
    layout.check_width(width)
    header, first, start = layout.locate(top)
    if len(sheets) > 1:
        notes.append(f"Read the sheet {sheet.title!r}, the first of {len(sheets)} with numbers.")
    if first:
        notes.append(f"Skipped {first} line(s) above the table.")
    padded = [(*row, *[None] * (width - len(row))) for row in rows[start:]]
    frame = pd.DataFrame(padded, dtype=object).infer_objects()
    return name_columns(convert_numbers(frame, {decimal} if decimal else set()), header)


def _rows(sheet: Any) -> list[tuple[Any, ...]]:
    sheet.reset_dimensions()  # Some programs record a wrong size, which would cut the table.
    rows, cells = [], 0
    for row in sheet.iter_rows(values_only=True):
        cells += len(row) or 1
        if cells > MAX_CELLS:
            raise OverflowError(f"a sheet has over {MAX_CELLS:,} cells")
        if any(cell is not None for cell in row):
            rows.append(row)
    return rows
