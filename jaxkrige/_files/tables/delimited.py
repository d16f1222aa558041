"""Text tables: delimited, space-separated and GeoEAS."""

import codecs
import csv
import io
import re
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import islice, zip_longest
from pathlib import Path

import pandas as pd

from jaxkrige._files.tables import layout
from jaxkrige._files.tables.numerals import (
    GAPS,
    VERBATIM,
    convert_numbers,
    decimal_marks,
    is_ambiguous,
    readings,
)
from jaxkrige._input import headers

MAX_LINE_BYTES = 100_000
_PARALLEL_BYTES = 5 * 2**20
_SPACES = r"\s+"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_GEOEAS_COUNT = re.compile(r"\s*(\d{1,4})([\s,;].*)?")
_FORTRAN_FORMAT = re.compile(r"\s+\(?([FEGD]\d+\.\d+|I\d+)\)?$", re.IGNORECASE)
_SPACED_DATE = re.compile(r"\d+\. \d+\. \d+\.?|\d\d \d\d \d{4}|\d{4} \d\d \d\d")
_COMMENT = re.compile(rb"^#(?:[ #].*|[^\d\n]*)$", re.MULTILINE)


def as_utf8(data: bytes, notes: list[str]) -> bytes:
    """The same text in UTF-8, with no byte-order mark."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and 3 * data[:600].count(0) > len(data[:600]):
        encoding = "utf-16-le" if data[1:600:2].count(0) > data[:600:2].count(0) else "utf-16-be"
    if encoding is not None:
        try:
            data = data.decode(encoding).encode()
        except UnicodeError as error:
            raise ValueError("it is damaged, or not text. Save it again as CSV.") from error
    while data.startswith(codecs.BOM_UTF8):
        data = data[3:]
    if b"\0" in data:
        raise ValueError("it is damaged, or not text. Save it again as CSV.")
    if not data.isascii():
        try:
            data.decode()
        except UnicodeError:
            notes.append("The file is not UTF-8; its letters were read as Windows-1252.")
            data = data.decode("cp1252", errors="replace").encode()
    return data


def read_text(data: bytes, decimal: str | None, notes: list[str]) -> pd.DataFrame:
    """The table in UTF-8 `data`. Its top lines decide the layout, and pandas reads the rest."""
    data = data.rstrip(b"\x1a")  # The end-of-file mark of DOS.
    if re.search(rb"\r(?!\n)", data[:MAX_LINE_BYTES]) and data[:MAX_LINE_BYTES].count(b"\r") > 1:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    top = _top_lines(data)
    lines = [line.decode().rstrip("\r\n") for line in top]
    if found := _geoeas_layout(lines):
        names, separator = found
        frame = _parse(data, top[: len(names) + 2], separator, len(names), ".", notes)
        frame = convert_numbers(frame, {"."}).set_axis(layout.distinct_names(names), axis=1)
        return _without_geoeas_codes(frame, notes)

    separator = _separator(lines)
    rows = [_split(line, separator) for line in lines]
    layout.check_width(max(map(len, rows), default=0))
    header, first, start = layout.locate(rows)
    width = layout.usual_width(rows[start:])
    if header is not None and not (header := _fit_header(header, lines[first], width, separator)):
        first = start
    if skipped := sum(any(row) for row in rows[:first]):
        notes.append(f"Skipped {skipped} line(s) above the table.")
    if separator != _SPACES:
        width = max(width, len(header or ()), *(len(row) for row in rows[start:] if any(row)))

    cells = [cell for row in rows[start:] for cell in row]
    marks = {decimal} if decimal else decimal_marks(cells)
    if not marks and _points_are_decimal(rows[start:], separator):
        marks = {"."}
    # Without one proven mark, the whole file must be seen before any number is converted.
    point = next(iter(marks)) if len(marks) == 1 else None
    if not marks and not re.search(rb"\d[.,]\d", data):
        point = "."
    frame = _parse(data, top[:start], separator, width, point, notes)
    frame = convert_numbers(frame, marks)
    if header is not None and len(header) < width:
        extra = frame.iloc[:, len(header) :].notna().any(axis=1)
        if extra.any():
            raise ValueError(
                f"data row {extra.idxmax() + 1} has more fields than the header's {len(header)}. "
                "Name every column, and quote any number or text that holds the separator."
            )
    return name_columns(frame, header)


def name_columns(frame: pd.DataFrame, header: list[str] | None) -> pd.DataFrame:
    """Apply the header, or number the columns from 1; drop those with no name and no content."""
    names = [*(header or ()), *[""] * frame.shape[1]]
    kept = [k for k in range(frame.shape[1]) if names[k] or frame.iloc[:, k].notna().any()]
    labels = [names[k] if header else str(place) for place, k in enumerate(kept, 1)]
    return frame.iloc[:, kept].set_axis(layout.distinct_names(labels), axis=1)


def _top_lines(data: bytes) -> list[bytes]:
    stream = io.BytesIO(data)
    lines: list[bytes] = []
    remarks = 0  # An agency's file may begin with a line for each of its sites.
    for line in islice(iter(lambda: stream.readline(MAX_LINE_BYTES + 1), b""), 10**4):
        if len(line) > MAX_LINE_BYTES:
            raise ValueError(
                f"line {len(lines) + 1} is over the limit of {MAX_LINE_BYTES} bytes. "
                "A table has one point on each line."
            )
        # A quoted cell that runs over a line break, as a wrapped header does.
        opened = bool(lines) and lines[-1].count(b'"') % 2 and len(lines[-1]) < MAX_LINE_BYTES
        if opened and re.search(rb'(?:^|[,;\t|])"[^"]*$', lines[-1]):
            lines[-1] += line
        else:
            lines.append(line)
        remarks += len(lines) == remarks + 1 and line.startswith((b"# ", b"#\r", b"#\n"))
        count = _GEOEAS_COUNT.fullmatch(lines[1].decode().rstrip()) if len(lines) > 1 else None
        declared = int(count[1]) if count else 0
        enough = len(lines) >= layout.TOP_ROWS + declared + remarks
        if enough or stream.tell() > 3 * MAX_LINE_BYTES + 200 * remarks:
            break
    return lines


def _geoeas_layout(lines: list[str]) -> tuple[list[str], str] | None:
    """The names and the separator. GeoEAS has a title, a count of columns, and a name a line."""
    count = _GEOEAS_COUNT.fullmatch(lines[1]) if len(lines) > 2 else None
    if count is None or not 0 < int(count[1]) < len(lines) - 2:
        return None
    names = [_FORTRAN_FORMAT.sub("", line.strip(" \t,;")) for line in lines[2 : 2 + int(count[1])]]
    if not all(names) or any(readings(re.split(r"[\s,;]", name)[0]) for name in names):
        return None
    for separator in (",", ";", _SPACES):
        rows = (_split(line, separator) for line in lines[2 + len(names) :])
        if any(len(row) == len(names) == layout.count_numbers(row) for row in rows):
            return names, separator
    fits = any(len(line.split()) == len(names) for line in lines[2 + len(names) :])
    return (names, _SPACES) if fits else None


def _without_geoeas_codes(frame: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    for name in frame.select_dtypes("number"):
        coded = (frame[name].abs() >= 1e21) | (frame[name] == -999.9999)
        if coded.any():
            codes = ", ".join(f"{code:.9g}" for code in frame[name][coded].unique()[:3])
            notes.append(f"{name!r}: {coded.sum()} cell(s) of {codes} were read as missing.")
            frame[name] = frame[name].mask(coded)
    return frame


def _split(line: str, separator: str) -> list[str]:
    if separator == _SPACES:
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|[^ \t]+', line)]
    flat = line.replace("\r", " ").replace("\n", " ")
    cells = next(csv.reader([flat], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def _separator(lines: list[str]) -> str:
    """The separator that yields the most numbers, in rows of one length."""
    sample = [line for line in lines if line.strip() and not line.startswith("# ")][-60:]
    scores = {}
    for separator in ("\t", ";", "|", ",", _SPACES):
        rows = [_split(line, separator) for line in sample]
        width = layout.usual_width(rows)
        full = [row for row in rows if len(row) == width > 1]
        scores[separator] = sum(map(layout.count_numbers, full))
        # Spaces inside the cells of a regular table are not separators, unless they part numbers.
        cells = [cell for row in full for cell in row if " " in cell and not readings(cell)]
        cells = [cell for cell in cells if not _SPACED_DATE.fullmatch(cell)]
        parted = any(all(map(readings, cell.split())) for cell in cells)
        regular = len(full) >= 0.8 * sum(bool(layout.count_numbers(row)) for row in rows)
        if (
            separator in "\t;|"
            and regular
            and not parted
            and scores[separator] >= 1.5 * len(full) > 0
        ):
            return separator
    return max(scores, key=scores.__getitem__)


def _points_are_decimal(rows: list[layout.Row], separator: str) -> bool:
    """Whether 1.234 may be read as it stands, in rows that prove no decimal mark."""
    if separator == ";" or any("," in cell and readings(cell) for row in rows for cell in row):
        return False
    # A column such as 640, 1.022, 1.141 looks like whole numbers with a thousands point.
    return separator == "," or not any(
        any(map(str.isdigit, column)) and any(map(is_ambiguous, column))
        for column in zip_longest(*rows, fillvalue="")
    )


def _fit_header(header: list[str], line: str, width: int, separator: str) -> list[str] | None:
    """One name for each column; None if the line turns out to be a title."""
    if header[0].startswith(("#", "%")) and (len(header[0]) > 1 or separator == _SPACES):
        bare = header[0].lstrip("#% ")
        header = [bare, *header[1:]] if bare else header[1:]
    if len(header) == width - 1 and line.startswith('"') and separator in (_SPACES, "\t"):
        return ["", *header]  # R leaves the column of row names without a heading.
    if separator == "\t" and sum(map(bool, header)) == width:
        return [name for name in header if name]  # Extra tabs only line the names up.
    if separator != _SPACES or len(header) == width:
        return header
    joined: list[str] = []
    for word in header:
        if joined and headers.is_unit(word):
            joined[-1] += f" {word}"
        else:
            joined.append(word)
    for names in (re.split(r"\s{2,}|\t", line.strip("#% \t")), joined):
        if len(names) == width:
            return names
    if sum(headers.role(word) is not None for word in header) > 1:
        raise ValueError(
            f"the header has {len(header)} words, but the rows have {width} fields. "
            "Quote the names that hold spaces, or save the table with commas."
        )
    return None


def _parse(
    data: bytes, above: list[bytes], separator: str, width: int, point: str | None, notes: list[str]
) -> pd.DataFrame:
    """The rows after the lines `above`; as text, if no decimal `point` is given."""
    # A full first row stops pandas from taking surplus fields for an index.
    padding = (" " if separator == _SPACES else separator).join("0" * width) + "\n"
    start = sum(map(len, above))
    if data.find(b"#", start) >= 0:
        (data, comments), start = _COMMENT.subn(b"", data[start:]), 0
        if comments:
            notes.append(f"Skipped {comments} line(s) that begin with #.")
    pieces = padding.encode(), memoryview(data)[start:]
    options = {"dtype": object} if point in (None, separator, VERBATIM) else {"decimal": point}
    try:
        # Columns that mix text and numbers are sorted out afterwards.
        with (
            warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning),
            _source(pieces) as source,
        ):
            frame = pd.read_csv(
                source,
                sep=separator,
                header=None,
                na_values=[""] if point == VERBATIM else GAPS,
                keep_default_na=False,
                skipinitialspace=data.find(b" ", start) >= 0,  # It slows the parser down.
                **options,
            )
    except pd.errors.ParserError as error:
        if found := re.search(r"line (\d+), saw (\d+)", str(error)):
            raise ValueError(
                f"line {int(found[1]) - 1 + len(above)} has {found[2]} fields, not {width}. "
                "Correct it, and quote any number or text that holds the separator."
            ) from error
        raise ValueError("a quotation mark is never closed. Remove it, or close it.") from error
    frame = frame.iloc[1:].reset_index(drop=True)
    if frame.iloc[:, -1].hasnans:
        _check_short_rows(frame, b"".join(pieces), len(above), separator, notes)
    return frame


@contextmanager
def _source(pieces: tuple[bytes, memoryview]) -> Iterator[Path | io.BytesIO]:
    """pandas parses on several cores, but only from a file on disk."""
    source = None
    with ExitStack() as stack:
        if sum(map(len, pieces)) > _PARALLEL_BYTES:
            with suppress(OSError):  # With no room for the copy, one core will do.
                copy = Path(stack.enter_context(tempfile.TemporaryDirectory()), "table.csv")
                with copy.open("wb") as file:
                    file.writelines(pieces)
                source = copy
        yield source or io.BytesIO(b"".join(pieces))


def _check_short_rows(
    frame: pd.DataFrame, body: bytes, offset: int, separator: str, notes: list[str]
) -> None:
    """pandas pads a short row at its end, although the gap may belong anywhere in it."""
    width = frame.shape[1]
    if separator != _SPACES:
        if body.count(separator.encode()) < (width - 1) * (len(frame) + 1):
            notes.append(f"Some rows have fewer than {width} fields; their last cells are missing.")
        return
    for number, line in enumerate(body.splitlines(), offset):
        if len(fields := line.split()) < width and any(readings(f.decode()) for f in fields[:2]):
            raise ValueError(
                f"line {number} has {len(fields)} fields, not {width}, and spaces do not show "
                "which is missing. Write NA in the gap."
            )
