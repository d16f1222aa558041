"""Finding the header and the first row of data among the top rows of a table."""

import re
from collections import Counter
from collections.abc import Sequence

from jaxkrige._files.tables.numerals import GAPS, detection_limit, readings
from jaxkrige._input import headers

TOP_ROWS = 300
MAX_COLUMNS = 2000
Row = list[str]


def count_numbers(row: Row) -> int:
    return sum(bool(readings(cell)) for cell in row)


def usual_width(rows: Sequence[Row]) -> int:
    """The commonest length among the rows that hold numbers."""
    widths: Counter[int] = Counter()
    for row in rows:
        widths[len(row)] += count_numbers(row)
    return max(widths, key=widths.__getitem__, default=0)


def locate(rows: Sequence[Row]) -> tuple[Row | None, int, int]:
    """The header if there is one, the index of the table's first row, and that of its data."""
    numbers: Counter[int] = Counter()
    for row in rows:
        numbers.update(k for k, cell in enumerate(row) if readings(cell))
    if not numbers:
        raise ValueError("no rows of numbers were found. It needs coordinates and values.")
    numeric = [k for k, count in numbers.items() if 2 * count >= max(numbers.values())]

    def tally(row: Row) -> tuple[int, int]:
        cells = [row[k] for k in numeric if k < len(row) and row[k] not in GAPS]
        found = count_numbers(cells)
        # Beside a number, a non-detect is data. Without one, ND or <2 may be a column's name.
        found += sum(detection_limit(cell) is not None for cell in cells) if found else 0
        return found, len(cells) - found

    def names_axes(row: Row) -> bool:
        return _axes([row[k] for k in numeric if k < len(row)]) > 1

    def is_data(row: Row) -> bool:
        found, text = tally(row)
        remark = bool(row) and row[0].startswith("#") and not row[0][1:].isdigit()
        return found >= min(2, len(numeric)) and found > text and not (remark or names_axes(row))

    # Whatever stands above the names of the coordinates is a title, even if it holds numbers.
    floor = next((k for k, row in enumerate(rows[:-1]) if names_axes(row)), 0)
    first = next((k for k in range(floor, len(rows)) if is_data(rows[k])), None)
    if first is None:
        first = max(k for k, row in enumerate(rows) if count_numbers(row))
    if widths := next((k for k in range(1, first) if _is_widths(rows[k])), None):
        return rows[widths - 1], widths - 1, widths + 1
    named = [k for k in range(first) if _axes(rows[k]) > 1 or 2 * tally(rows[k])[1] > len(numeric)]
    if not named:
        return None, first, first
    width = usual_width(rows[first:])
    top = max(
        named,
        key=lambda k: (
            _axes(rows[k]) > 1,
            not count_numbers(rows[k]),
            len(rows[k]) == width,
            not _is_units(rows[k]) and any(map(headers.words, rows[k])),
            k,
        ),
    )
    header, start = rows[top], top + 1
    while start < first and not count_numbers(rows[start]):
        if _is_units(rows[start]):
            units = [*(cell.strip("()[]") for cell in rows[start]), *[""] * len(header)]
            header = [f"{name} ({unit})" if unit else name for name, unit in zip(header, units)]
        start += 1
    return header, top, start


def distinct_names(header: Sequence[str]) -> list[str]:
    """Trimmed names. A repeated one gains its position, so that neither is picked by accident."""
    names = [" ".join(name.split()) or "unnamed" for name in header]
    counts = Counter(names)
    return [name if counts[name] == 1 else f"{name} #{k}" for k, name in enumerate(names, 1)]


def check_width(width: int) -> None:
    if width > MAX_COLUMNS:
        raise ValueError(f"it has {width} columns, and the limit is {MAX_COLUMNS}. Keep fewer.")


def _axes(row: Row) -> int:
    return len({headers.role(cell) for cell in row if not readings(cell)} - {None})


def _is_widths(row: Row) -> bool:
    """The USGS's RDB files have a row such as `5s 16n 10d` between the header and the data."""
    return len(row) > 1 and all(re.fullmatch(r"\d+[snd]", cell, re.IGNORECASE) for cell in row)


def _is_units(row: Row) -> bool:
    return not _axes(row) and any(map(headers.is_unit, row))
