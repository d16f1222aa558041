"""Suspect values, under the names that their owner knows them by."""

import pandas as pd

from jaxkrige._cli.sources import Source
from jaxkrige._files.tables.points import own_columns
from jaxkrige._input.dates import as_times, is_dated, time_labels
from jaxkrige._input.headers import is_label, is_time
from jaxkrige._messages import counted
from jaxkrige._results import Validation

_MOST_IDENTIFIERS, _MOST_SHOWN = 2, 10
_FORMATS = {"predicted": "{:.4g}", "chance": "{:.1g}"}


def suspects_table(source: Source, validation: Validation) -> pd.DataFrame:
    """`validation.suspects`, after each one's data row, identifiers, coordinates and time."""
    return identified(source, validation.suspects)


def identified(source: Source, found: pd.DataFrame) -> pd.DataFrame:
    """A table that is indexed by the data's rows, after the columns that say which each is."""
    points, rows = source.points, found.index.to_numpy()
    if not len(rows):
        return found
    own = own_columns(source.files[0], points)
    used = (points.value_name, points.time_name, *points.covariate_names)
    names = [name for name in identifiers(own, points.table) if name not in used]
    table = {"data row": points.table.index[rows] + 1}
    table |= {name: own[name].iloc[rows].array for name in names[:_MOST_IDENTIFIERS]}
    table |= {name: points.table[name].iloc[rows].array for name in points.coord_names}
    if points.times is not None:
        times, zone = as_times(points.times.iloc[rows], "times")
        table[str(points.time_name)] = time_labels(times, zone) if is_dated(times) else times
    table |= {name.replace("column", "variable"): cells.array for name, cells in found.items()}
    return pd.DataFrame(table)


def in_words(table: pd.DataFrame) -> str:
    if table.empty:
        return "No value is suspect."
    lines = [
        f"{counted(len(table), 'suspect value')}, with the chance of so large an error in a clean "
        "survey of this size:",
        as_text(table.head(_MOST_SHOWN), _FORMATS),
    ]
    if len(table) > _MOST_SHOWN:
        lines.append(f"and {len(table) - _MOST_SHOWN:,} more, which --json lists.")
    return "\n".join([*lines, "Check them against the records: a real hot spot looks the same."])


def as_text(table: pd.DataFrame, formats: dict[str, str]) -> str:
    cells = {
        name: [_cell(cell, formats.get(name, "{:.10g}")) for cell in column]
        for name, column in table.items()
    }
    return pd.DataFrame(cells).to_string(index=False)


def records_of(table: pd.DataFrame) -> list[dict]:
    """The rows, as `--json` gives them."""
    return table.astype(object).where(table.notna(), None).to_dict("records")


def identifiers(own: pd.DataFrame, read: pd.DataFrame) -> list[str]:
    """The columns that are named as labels; failing those, text that differs in every row."""
    labels = [name for name in own if is_label(name) and not is_time(name)]
    text = [name for name in own if name in read and read[name].dtype.kind == "O"]
    return labels or [name for name in text if own[name].dropna().is_unique][:1]


def _cell(cell: object, form: str) -> str:
    if pd.isna(cell):
        return ""
    return form.format(cell) if isinstance(cell, float) else str(cell)[:40]
