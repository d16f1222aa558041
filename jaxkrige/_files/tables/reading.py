"""Reading a table of points from any supported file.

A table may have 100,000 bytes in each of its top 300 lines, and JSON may be nested 32 deep.
"""

import csv
import re

import numpy as np
import pandas as pd

from jaxkrige._files.atomic import PathLike
from jaxkrige._files.names import split_name
from jaxkrige._files.tables.delimited import as_utf8, read_text
from jaxkrige._files.tables.excel import read_excel
from jaxkrige._files.tables.geojson import features_as_table, read_geojson
from jaxkrige._files.tables.numerals import VERBATIM
from jaxkrige._files.tables.packing import ZIP_MARK, unpacked
from jaxkrige._files.vectors import is_vector, read_features

_TOTALS = re.compile(r"(grand )?(totals?|sum|summe|mean|average|median|min|max|count):? *", re.I)
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file. Save it as .xlsx or CSV.",
    b"\x00\x00\x27\x0a": "a compressed shapefile. Unpack it, or zip it with its other files.",
    b"SQLite format 3": "a compressed GeoPackage. Unpack it.",
    b"II*\x00": "a raster, not a table of points.",
}


def read_table(path: PathLike, *, decimal: str | None = None) -> pd.DataFrame:
    """Read delimited text, GeoEAS, Excel or GeoJSON, perhaps compressed, or a layer of points.

    The content picks the format. Columns without a header are called "1", "2", ... A cell that is
    not clearly a number stays text. `attrs["notes"]` lists what was skipped or converted.

    Args:
        decimal: "." or ",", for a file whose numbers all read both ways, as 1,234 does.
            `VERBATIM` leaves text as it is.
    """
    if is_vector(path):
        return features_as_table(read_features(path), str(path), decimal)
    if decimal not in (None, ".", ",", VERBATIM):
        raise ValueError(f"The decimal mark must be '.' or ',', not {decimal!r}.")
    notes: list[str] = []
    file, part = split_name(path)
    try:
        data = unpacked(file, part)
        for magic, description in _OTHER_FORMATS.items():
            if data.startswith(magic):
                raise ValueError(f"it is {description}")
        if data.startswith(ZIP_MARK):
            frame = read_excel(data, decimal, notes, None if file.suffix == ".zip" else part)
        else:
            data = as_utf8(data, notes)
            is_json = re.match(rb'\s*(\{|\[\s*[\[{"\]])', data) or str(path).endswith("json")
            frame = (read_geojson if is_json else read_text)(data, decimal, notes)
    except (ValueError, OverflowError, csv.Error) as error:
        raise ValueError(f"Cannot read {path}: {error}") from error
    if frame.iloc[:, :1].isna().any(axis=None):
        frame = frame.dropna(how="all")
    frame = frame if decimal == VERBATIM else _without_footer(frame, notes)
    frame.attrs["notes"] = tuple(notes)
    return frame


def _without_footer(frame: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Drop the remarks and totals that close a table."""
    end = len(frame)
    while frame.shape[1] > 2 and end > max(1, len(frame) - 20):
        cells = frame.iloc[end - 1].dropna().tolist()
        opening = cells[0] if cells and isinstance(cells[0], str) else ""
        if not (_TOTALS.fullmatch(opening) or (opening and len(cells) == 1)):
            break
        end -= 1
    if end > 4 and _ends_in_sums(frame.iloc[:end].select_dtypes("number")):
        end -= 1
    if end == len(frame):
        return frame
    notes.append(f"Skipped {len(frame) - end} line(s) below the table.")
    return frame.iloc[:end].infer_objects()


def _ends_in_sums(numbers: pd.DataFrame) -> bool:
    """Totals may be labelled in any language or not at all, and would pass for a distant point."""
    columns = [numbers[name].to_numpy() for name in numbers]
    filled = [column for column in columns if np.nan_to_num(column[-1])]
    with np.errstate(all="ignore"):
        sums = (np.isclose(np.nansum(c[:-1]), c[-1], rtol=1e-6, atol=0) for c in filled)
        return len(filled) > 2 and all(sums)
