"""Numbers as people write them."""

import re
from collections.abc import Iterable
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

GAPS = frozenset(
    {"", "-", "--", "–", "—", ".", "?", "<NA>", "#N/A", "#NV", "\\N", "NaN", "-nan"}
    | {
        case(word)
        for word in ("na", "n/a", "n.a.", "nan", "null", "none", "missing")
        for case in (str.lower, str.upper, str.title)
    }
)
VERBATIM = "verbatim"  # In place of a decimal mark: no text is to become a number.
UNCALCULATED = "=formula"  # In a workbook's cell that holds a formula, but not its result.
_PLAIN = str.maketrans("−–－．’\u00a0\u202f\u2009dD", "---.'   ee")


def _style(point: str, grouping: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{grouping} ']\d{{3}})+|[1-9]\d?(?:,\d\d)+,\d{{3}}"
    mantissa = rf"(?:{whole})(?:[{point}]\d*)?" if point == "." else rf"(?:{whole})(?:,\d+)?"
    return re.compile(rf"[+-]?(?:{mantissa}|[{point}]\d+)(?:[eE][+-]?\d+)?")


_STYLES = {".": _style(".", ","), ",": _style(",", ".")}
_UNDETECTED = r"n\.?d\.?|n/d|b\.?d\.?l?\.?|b[qr]l|blo[dq]|(?:non|not)[ -]?detect(?:ed)?|below det.*"
_NO_LIMIT = re.compile(rf"{_UNDETECTED}|<|[<≤]\s*(?:m?[dr]l|l?lo[dqr]|pql|d\.l\.|det.*)", re.I)
_LIMITS = [
    re.compile(form, re.IGNORECASE)
    for form in (
        rf"(?:(?:{_UNDETECTED})\s*)?\(?(?:<=?|≤|＜)\s*(.*?\d)\s*\)?(?:\s*(?:UJ?|ND))?",
        rf"(?:{_UNDETECTED})\s*\(\s*(.*\d)\s*\)",
        r"(.*\d)\s*(?:UJ?|ND)",
    )
]


@lru_cache(maxsize=4096)  # Finding the layout looks at the top cells many times.
def readings(text: str) -> dict[str, float]:
    """The number that the text spells with each decimal mark: `1,234` has two readings."""
    text = text.strip().translate(_PLAIN)
    if len(text) > 64:
        return {}
    found = {}
    for point, style in _STYLES.items():
        if style.fullmatch(text):
            bare = text.replace(" ", "").replace("'", "")
            if point == "." or bare.count(",") > 1:
                bare = bare.replace(",", "")
            else:
                bare = bare.replace(".", "").replace(",", ".")
            if bare.count(".") < 2:
                found[point] = float(bare)
    return found


def detection_limit(text: str) -> str | None:
    """The numeral in a non-detect such as `<0.5`, `ND<10` or `0.5 U`; "" in `ND`; or else None."""
    text = text.strip()[:64]
    if _NO_LIMIT.fullmatch(text):
        return ""
    forms = (form.fullmatch(text) for form in _LIMITS)
    return next((found[1] for found in forms if found and readings(found[1])), None)


def is_ambiguous(text: str) -> bool:
    return len(set(readings(text).values())) > 1


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that the cells prove, by having one reading only."""
    return {next(iter(found)) for found in map(readings, cells) if len(found) == 1}


def convert_numbers(frame: pd.DataFrame, proven: set[str]) -> pd.DataFrame:
    """Turn text that spells numbers into numbers, leaving whatever is unclear as text.

    A cell with two readings follows the rest of its column, or else the rest of the table, which
    includes the decimal marks already `proven`.
    """
    if VERBATIM in proven:
        return frame
    spelled, frame = {}, frame.copy(deep=False)
    for name in frame:
        column = frame[name]
        if column.dtype == object and pd.api.types.infer_dtype(column) == "decimal":
            frame[name] = column.astype(float)  # As Parquet and databases keep exact numbers.
        elif column.dtype.kind == "O" and holds_numbers(column):
            spelled[name] = {
                cell: readings(cell) for cell in column.unique() if isinstance(cell, str)
            }
    marks = {
        name: {next(iter(found)) for found in cells.values() if len(found) == 1}
        for name, cells in spelled.items()
    }
    everywhere = proven.union(*marks.values())
    frame.attrs["marks"] = tuple(everywhere)  # For the numerals in non-detects, which stay text.
    for name, cells in spelled.items():
        allowed = marks[name] or everywhere
        meaning: dict[Any, Any] = {}
        for cell, found in cells.items():
            numbers = set(found.values())
            if len(numbers) > 1 and len(allowed) == 1:
                numbers = {found[next(iter(allowed))]}
            if len(numbers) == 1:
                meaning[cell] = numbers.pop()
            elif cell.strip() in GAPS:
                meaning[cell] = np.nan
        converted = [meaning.get(cell, cell) for cell in frame[name].tolist()]
        frame[name] = pd.Series(converted, frame.index, dtype=object).infer_objects()
    return frame


def typed(cells: pd.DataFrame) -> pd.DataFrame:
    """Columns of objects in their own types. Whole numbers and booleans stay so beside a null."""
    frame = cells.infer_objects()
    for name, column in cells.items():
        kind = pd.api.types.infer_dtype(column)
        if kind == "boolean" or (kind == "integer" and column.dropna().abs().max() < 2**63):
            frame[name] = column.astype("boolean" if kind == "boolean" else "Int64")
    return frame


def holds_numbers(column: pd.Series) -> bool:
    """Whether a column has numbers in it, judged by a thousand cells spread along it."""
    if column.dtype.kind != "O":
        return column.dtype.kind in "iuf" and bool(column.notna().any())
    filled = column if len(column) > 10**5 else column.dropna()
    cells = filled.iloc[:: len(filled) // 1000 + 1].dropna()
    return any(readings(str(cell)) or cell == UNCALCULATED for cell in cells)
