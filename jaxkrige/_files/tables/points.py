"""From a table to coordinates and values."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxkrige._data import Clock, missing_codes, repeated_negatives
from jaxkrige._files.atomic import PathLike
from jaxkrige._files.tables import columns
from jaxkrige._files.tables.layout import distinct_names
from jaxkrige._files.tables.numerals import (
    UNCALCULATED,
    VERBATIM,
    convert_numbers,
    detection_limit,
    is_ambiguous,
    readings,
)
from jaxkrige._files.tables.qualifiers import never_the_value, read_values
from jaxkrige._files.tables.reading import read_table
from jaxkrige._input import headers
from jaxkrige._input.dates import in_zone, read_times
from jaxkrige._records import Record

Column = str | int


class Points(Record):
    """The rows of a table as float64 arrays. Missing cells are NaN; their rows are kept."""

    coords: np.ndarray  # (n, d)
    values: np.ndarray | None  # (n,)
    covariates: Any  # (n, k), or None; a data frame if any holds classes.
    noise: np.ndarray | None  # (n,)
    secondary: tuple[np.ndarray, ...]  # Further variables, each (n,).
    coord_names: tuple[str, ...]
    value_name: str | None
    covariate_names: tuple[str, ...]
    geographic: bool
    crs: str | None
    unit: str | None  # Of `coords`, where the header gives one: a key of `headers.METRES`.
    notes: tuple[str, ...]  # The columns chosen and anything converted, for the user to read.
    times: Any  # A series of numbers or dates, or None.
    clock: Clock | None  # By which to read other times as these were.
    time_name: str | None
    table: pd.DataFrame  # All the columns.
    name: str  # Of the file.
    moved: bool = False  # Whether `coords` have since been converted to another system.
    below_limit: np.ndarray | None = None  # (n,), if any value is a detection limit.


def read_points(
    source: PathLike | pd.DataFrame,
    *,
    x: Column | None = None,
    y: Column | None = None,
    z: Column | None = None,
    value: Column | None = None,
    covariates: Sequence[Column] = (),
    classes: Sequence[Column] = (),
    time: Column | None = None,
    date_order: str | None = None,
    noise: Column | None = None,
    secondary: Sequence[Column] = (),
    missing: float | str | Sequence[float | str] | None = None,
    below_limit: str | None = None,
    limit: str | float | None = None,
    need_value: bool = True,
    decimal: str | None = None,
    unit: str | None = None,
) -> Points:
    """Read points from a file or a data frame, finding by name the columns that are not given.

    Args:
        x, y, z, value, covariates, noise, secondary: Column names, or positions from 1.
            `z="none"` keeps a table with a column called z in two dimensions.
        classes: Further covariates, whose numbers label classes. Text always does.
        time, date_order: The column of times, and an order such as "dmy" if they show none.
        missing: Numbers or text that stand for a missing value. By default, customary codes such
            as -9999 do where they cannot be data.
        below_limit, limit: The qualifiers and the limits of non-detects, as in `read_values`.
        need_value: False for a table of targets.
        decimal: The decimal mark, for a file that does not show which it uses.
        unit: Convert coordinates that state a unit to this one; by default, to that of x.
    """
    if isinstance(source, pd.DataFrame):
        names = [str(name) for name in source.columns]
        if isinstance(source.columns, pd.RangeIndex):
            names = [str(k) for k in range(1, len(names) + 1)]
        frame = source.set_axis(distinct_names(names), axis=1).reset_index(drop=True)
        frame = convert_numbers(frame, {decimal} if decimal else set())
    else:
        frame = read_table(source, decimal=decimal)
    names, notes = list(frame.columns), list(frame.attrs.get("notes", ()))
    flat = str(z).casefold() in ("none", "") and z is not None and z not in names
    wanted = {"x": x, "y": y, "z": None if flat else z, "value": value}
    given = {key: columns.find(names, name) for key, name in wanted.items() if name is not None}
    if len(set(given.values())) < len(given):
        raise ValueError(f"One column is named twice in {given}. Each needs a column of its own.")
    covariates = [covariates] if isinstance(covariates, str) else covariates
    class_names = [columns.find(names, name) for name in classes]
    covariate_names = [
        *dict.fromkeys([*(columns.find(names, name) for name in covariates), *class_names])
    ]
    noise_names = [] if noise is None else [columns.find(names, noise)]
    secondary_names = [columns.find(names, name) for name in secondary]
    time_names = [] if time is None else [columns.find(names, time)]
    # A coordinate may serve as a covariate too.
    taken = [
        n
        for n in covariate_names + noise_names + secondary_names + time_names
        if headers.role(n) in (None, "z")
    ]
    if need_value and value is None:
        taken += never_the_value(frame)
    coord_names, value_name = columns.choose(
        frame, given, taken, flat=flat, timed=bool(time_names), need_value=need_value, notes=notes
    )
    geographic = columns.is_geographic(coord_names)
    codes = None if missing is None else [str(code) for code in np.ravel(np.array(missing, object))]

    numbers = partial(_numbers, codes=codes, notes=notes, is_coordinate=False)

    def measured(name: str) -> np.ndarray:
        return numbers(frame[name])

    def covariate(name: str) -> Any:
        cells = frame[name].dropna()
        labels = cells.map(lambda cell: isinstance(cell, str) and cell != UNCALCULATED)
        # Among numbers, <2 is a non-detect. Among other text it is a class.
        assays = not labels.all() and all(map(detection_limit, cells[labels].unique()))
        if name in class_names or (labels.mean() > 0.5 and not assays):
            return pd.Categorical(frame[name].mask(frame[name].astype(str).isin(codes or ())))
        return measured(name)

    terms: Any = pd.DataFrame({name: covariate(name) for name in covariate_names})
    if not any(dtype == "category" for dtype in terms.dtypes):
        terms = terms.to_numpy() if covariate_names else None
    coords = np.stack(
        [_numbers(frame[name], codes, notes, is_coordinate=True) for name in coord_names], axis=1
    )
    unit = None if geographic else _to_one_unit(coords, coord_names, unit, notes)
    chosen = [f"{axis} = {name!r}" for axis, name in zip("xyz", coord_names)]
    chosen += [] if value_name is None else [f"value = {value_name!r}"]
    chosen += [f"variable {k} = {name!r}" for k, name in enumerate(secondary_names, 1)]
    chosen += [f"covariate = {name!r}" for name in covariate_names]
    chosen += [f"noise = {name!r}" for name in noise_names]
    times, clock = None, None
    for name in time_names:
        times, clock = _times(frame[name], date_order, codes, notes)
        chosen.append(f"time = {name!r} ({clock.span})")
    summary = f"Columns: {', '.join(chosen)}{' (longitude and latitude)' if geographic else ''}."
    values, below = None, None
    if value_name is not None:
        values, below = read_values(frame, value_name, below_limit, limit, codes, numbers, notes)
    return Points(
        coords=coords,
        values=values,
        below_limit=below,
        covariates=terms,
        noise=measured(noise_names[0]) if noise_names else None,
        secondary=tuple(map(measured, secondary_names)),
        coord_names=tuple(coord_names),
        value_name=value_name,
        covariate_names=tuple(covariate_names),
        geographic=geographic,
        crs=frame.attrs.get("crs"),
        unit=unit,
        notes=(summary, *notes),
        times=times,
        clock=clock,
        time_name=time_names[0] if time_names else None,
        table=frame,
        name="the table" if isinstance(source, pd.DataFrame) else Path(source).name,
    )


def own_columns(source: PathLike, points: Points) -> pd.DataFrame:
    """The columns beside the coordinates, as they are written: 007 stays 007."""
    own = read_table(source, decimal=VERBATIM).loc[points.table.index]
    own = own.drop(columns=list(points.coord_names), errors="ignore")
    return own.rename(columns=lambda name: name.removesuffix(" property"))


def _numbers(
    column: pd.Series, codes: list[str] | None, notes: list[str], *, is_coordinate: bool
) -> np.ndarray:
    name = column.name
    if column.dtype.kind not in "iufb":
        cells = column.astype(object)
        column = cells.mask(cells.astype(str).str.strip().isin(codes or ()))
        for row, cell in column.dropna().items():
            if isinstance(cell, bool) or not isinstance(cell, int | float | np.number):
                raise ValueError(f"Column {name!r}, data row {row + 1}: {_complaint(str(cell))}")
    values = column.to_numpy(dtype=float, na_value=np.nan, copy=True)
    if np.isinf(values).any():
        row = column.index[np.isinf(values).argmax()]
        raise ValueError(f"Column {name!r}, data row {row + 1} is infinite. Correct or empty it.")

    certain, doubtful = missing_codes(values)
    stated = [found["."] for found in map(readings, codes or ()) if "." in found]
    if is_coordinate:  # Codes such as 0 and -99 are ordinary places.
        gaps = [code for code in certain + [c for c in doubtful if c in stated] if abs(code) > 100]
        doubtful = []
    elif codes is None:
        gaps = certain
    else:
        gaps, doubtful = stated, [code for code in certain + doubtful if code not in stated]
    for code in gaps:
        if count := np.count_nonzero(values == code):
            notes.append(f"{name!r}: {count} cell(s) of {code:.9g} were read as missing.")
            values[values == code] = np.nan
    queried = [] if is_coordinate else repeated_negatives(values)  # The verbs ask about those.
    notes += [
        f"{name!r} holds {code:.9g}, which was kept as a number. "
        f"If it marks a missing value, pass --missing={code:.9g}."
        for code in doubtful
        if code not in queried
    ]
    return values


def _times(
    column: pd.Series, order: str | None, codes: list[str] | None, notes: list[str]
) -> tuple[pd.Series, Clock]:
    name = f"times in {column.name!r}"
    if codes:
        numbers = [found["."] for found in map(readings, codes) if "." in found]
        column = column.mask(column.astype(object).isin([*codes, *numbers]))
    read = read_times(column, name, order, excel=headers.is_date(column.name))
    notes += read.notes
    return pd.Series(in_zone(read.values, read.zone)), Clock.of_column(read, name)


def _complaint(text: str) -> str:
    if text == UNCALCULATED:
        return "its formula was never calculated. Open the workbook and save it first."
    if is_ambiguous(text):
        first, second = readings(text).values()
        return (
            f"{text!r} is ambiguous: {first:g} or {second:g}? Nothing in the table shows its "
            "decimal mark. Give it with --decimal, or save without thousands separators."
        )
    if detection_limit(text) is not None:
        return (
            f"{text[:40]!r} is a non-detect, which only the value can be. Leave this column out, "
            "or write half the limit there."
        )
    if text.lstrip().startswith("<"):
        return f"{text[:40]!r} looks like a non-detect. Write its limit alone, as in <0.5."
    if text.lstrip().startswith(">"):
        return f"{text[:40]!r} is above a limit, by an unknown amount. Write an estimate of it."
    return f"{text[:40]!r} is not a number. Correct it, empty the cell, or list it in --missing."


def _to_one_unit(
    coords: np.ndarray, names: Sequence[str], target: str | None, notes: list[str]
) -> str | None:
    """Rescale `coords` in place to one unit of length, and return that unit."""
    units = [headers.unit(name) for name in names]
    remarks = {unit or headers.remark(name) for name, unit in zip(names, units)} - {""}
    if len(remarks) > 1 and not remarks <= headers.METRES.keys():
        unknown = [n for n, u in zip(names, units) if u not in headers.METRES and headers.remark(n)]
        if any(units) or not all(headers.role(headers.remark(name)) for name in unknown):
            raise ValueError(
                f"{columns.listed(names)} seem to be in different units. Convert them to one, "
                f"or give each as one of {', '.join(headers.METRES)}."
            )
    known = [unit for unit in units if unit in headers.METRES]
    if not known:
        return None
    if len(set(known)) > 1 and None in units:
        raise ValueError(f"{columns.listed(names)} differ in unit, and one gives none. Add it.")
    target = target or known[0]
    for axis, (name, unit) in enumerate(zip(names, units)):
        if unit is None:
            notes.append(f"{name!r} gives no unit, and was taken to be in {known[0]}.")
        if (unit := unit or known[0]) != target:
            coords[:, axis] *= headers.METRES[unit] / headers.METRES[target]
            notes.append(f"{name!r} was converted from {unit} to {target}.")
    return target
