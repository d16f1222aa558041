"""The one reader of times, which makes them numbers or dates in UTC; and their labels."""

from __future__ import annotations

import re
from dataclasses import replace
from datetime import UTC, timezone
from typing import Any

import numpy as np

from jaxkrige._input.date_cells import split_cell
from jaxkrige._input.date_formats import (
    DAY,
    ORDERS,
    Format,
    Hints,
    compact_format,
    dotted_months,
    written_format,
)
from jaxkrige._records import Record

NUMBERS, EXCEL = "numbers", "Excel"  # Forms, beside the orders and the layouts of digits.
_EXCEL_DAYS = 10_000, 80_000  # From 1927 to 2119.
# Of zones that keep the same time, these are the best known.
_CITIES = re.compile("London|Berlin|Athens|New_York|Chicago|Denver|Los_Angeles|Sydney|Auckland")
_GAPS = ("", "nat", "nan", "na", "n/a", "null", "none")


class Times(Record):
    """A column of times, as it was read.

    Attributes:
        values: `(n,)`: float64 with NaN, or datetime64 with NaT. Dates with a `zone` are in UTC.
        form: How they were written, if other times could be read by that.
        length: Of the day or the month that the last distinct cell names, if it names no instant.
        notes: What had to be assumed.
    """

    values: np.ndarray
    zone: Any = None
    form: str | None = None
    length: np.timedelta64 | None = None
    notes: tuple[str, ...] = ()


def read_times(
    given: Any,
    name: str,
    order: str | None = None,
    *,
    form: str | None = None,
    near: np.datetime64 | None = None,
    excel: bool = False,
) -> Times:
    """Read a column in the one format that fits all its cells, or refuse it.

    Args:
        order: Of day, month and year, if the user stated it.
        form, near: The form and a date of the data, for times that go with them. Otherwise a year
            of two digits is never in the future.
        excel: Whether numbers may be Excel's count of days.
    """
    import pandas as pd

    if order not in (None, *ORDERS):
        raise ValueError(f"The order of dates is one of {', '.join(ORDERS)}, not {order!r}.")
    column = _as_column(given, name)
    if column.dtype.kind == "M":
        zone = column.dt.tz
        return Times((column.dt.tz_convert(None) if zone else column).to_numpy("M8[us]"), zone)
    if column.dtype.kind not in "iuf":
        column = column.astype(object).map(_trimmed, na_action="ignore")
    codes, entries = pd.factorize(column)
    # Somewhere it is tomorrow already.
    latest = np.datetime64("today") + DAY if near is None else near.astype("M8[D]") + 50 * 365 * DAY
    hints = Hints(name, order, form, latest)
    numbers, digits = _as_numbers(entries, name)
    if numbers is None:
        found = _from_text(list(entries), hints)
    else:
        found = _from_numbers(numbers, digits, hints, excel or form == EXCEL)
    values = np.append(found.values, np.array([None], found.values.dtype))[codes]
    return replace(found, values=values, notes=found.notes * (near is None))


def as_times(given: Any, name: str, order: str | None = None) -> tuple[np.ndarray, Any]:
    """The `values` and the `zone` of a column of times."""
    found = read_times(given, name, order)
    return found.values, found.zone


def is_dated(times: np.ndarray) -> bool:
    return times.dtype.kind == "M"


def in_zone(times: Any, zone: Any) -> Any:
    """Dates in UTC as a pandas array in their zone, or any times as they are if there is none."""
    if zone is None or times is None:
        return times
    import pandas as pd

    return pd.DatetimeIndex(times, tz=UTC).tz_convert(zone).array


def on_the_clock(times: np.ndarray, zone: Any) -> np.ndarray:
    """Dates in UTC as the clocks of the zone show them."""
    return times if zone is None else in_zone(times, zone).tz_localize(None).to_numpy("M8[us]")


def time_labels(times: np.ndarray, zone: Any = None) -> list[str]:
    """The times in ISO form, with any zone, all as short as they can be; empty where missing."""
    if not is_dated(times):
        return ["" if np.isnan(time) else f"{time:.15g}" for time in times]
    local = on_the_clock(times, zone)
    known, units = local[~np.isnan(local)], ("D", "m", "s", "us")[zone is not None :]
    unit: Any = next(u for u in units if (known.astype(f"M8[{u}]") == known).all())
    labels = [text.replace("NaT", "") for text in np.datetime_as_string(local, unit).tolist()]
    if zone is None:
        return labels
    offsets = (local - times).tolist()
    names = {own: str(timezone(own))[3:] or "Z" for own in set(offsets) - {None}}
    return [label + names.get(offset, "") for label, offset in zip(labels, offsets)]


def span_of(times: np.ndarray, zone: Any = None) -> str:
    """The first and the last of the times, of which one at least is known."""
    known = times[~np.isnan(times)]
    return " to ".join(dict.fromkeys(time_labels(np.array([known.min(), known.max()]), zone)))


def _as_column(given: Any, name: str) -> Any:
    import pandas as pd

    if np.ndim(given) > 1:
        raise ValueError(f"The {name} have shape {np.shape(given)}. Give one time a row.")
    if hasattr(given, "to_pandas") and np.ndim(given):  # NumPy would drop an Arrow array's zone.
        given = given.to_pandas()
    column = pd.Series(
        given if hasattr(given, "isna") or isinstance(given, list | tuple) else np.atleast_1d(given)
    )
    if np.ma.isMaskedArray(given):
        column = column.mask(np.ma.getmaskarray(given))
    if isinstance(column.dtype, pd.ArrowDtype):
        column = column.array.__arrow_array__().to_pandas()
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    return column / pd.Timedelta(days=1) if column.dtype.kind == "m" else column


def _trimmed(cell: Any) -> Any:
    cell = cell.decode(errors="replace") if isinstance(cell, bytes) else cell
    if not isinstance(cell, str):
        return cell
    return None if cell.strip().casefold() in _GAPS else cell.strip()


def _as_numbers(entries: Any, name: str) -> tuple[np.ndarray | None, int]:
    """The entries if they are all numbers, and the most digits in one that is written out."""
    import pandas as pd

    if entries.dtype.kind in "iuf":
        return np.asarray(entries, float), 0
    texts = [str(entry) for entry in entries]
    numbers = pd.to_numeric(pd.Series(texts, dtype=object), errors="coerce").astype(float)
    if numbers.notna().all():
        return numbers.to_numpy(), max((len(text) for text in texts if text.isdigit()), default=0)
    if numbers.notna().any():
        raise ValueError(
            f"The {name} mix numbers, such as {entries[numbers.notna().argmax()]!r}, with other "
            f"entries, such as {entries[numbers.isna().argmax()]!r}. Write them all one way."
        )
    return None, 0


def _from_numbers(numbers: np.ndarray, digits: int, hints: Hints, excel: bool) -> Times:
    if np.isinf(numbers).any():
        raise ValueError(f"The {hints.name} hold infinity. Remove such rows, or mark them as NaN.")
    if not len(numbers) or hints.form == NUMBERS:
        return Times(numbers, form=NUMBERS)
    whole = not (numbers % 1).any()
    if whole and abs(numbers).max() < 1e14 and hints.form != EXCEL:
        digits = max(digits, len(f"{np.median(numbers):.0f}"), len(f"{numbers.max():.0f}"))
        if found := compact_format(numbers.astype(np.int64), digits, hints):
            return _checked(found, hints, told=len(found.form or "") < 8)
    if not whole and (found := dotted_months(numbers, hints)):
        return _checked(found, hints, told=True)
    if excel and _EXCEL_DAYS[0] < numbers.min() <= numbers.max() < _EXCEL_DAYS[1]:
        dates = np.datetime64("1899-12-30", "us") + np.round(numbers * 86400).astype("m8[s]")
        note = f"The {hints.name} were read as Excel's dates, from {span_of(dates)}."
        return Times(dates, form=EXCEL, length=None if numbers[-1] % 1 else DAY, notes=(note,))
    return Times(numbers, form=NUMBERS)


def _from_text(entries: list[Any], hints: Hints) -> Times:
    texts = list(map(str, entries))
    cells = [cell for cell in map(split_cell, texts) if cell]
    if len(cells) < len(texts):
        text = next(text for text in texts if not split_cell(text))
        raise ValueError(
            f"The {hints.name} hold {text[:60]!r}, which is not a date. Write it as 2005-01-31, "
            "or with a time and its zone as 2005-01-31 22:00-05:00."
        )
    found = _checked(written_format(texts, cells, hints), hints)
    zoned = [cell.offset is not None for cell in cells]
    if not any(zoned):
        return found
    if not all(zoned):
        raise ValueError(
            f"Some of the {hints.name} state a time zone and some do not, as "
            f"{texts[zoned.index(True)]!r} and {texts[zoned.index(False)]!r}. Give one to all."
        )
    offsets = np.array([cell.offset for cell in cells], "m8[s]")
    found = replace(found, values=found.values - offsets)
    if len(zones := {getattr(entry, "tzinfo", None) for entry in entries}) == 1 and all(zones):
        return replace(found, zone=zones.pop())
    return replace(found, zone=_zone_with(found.values, offsets))


def _zone_with(times: np.ndarray, offsets: np.ndarray) -> Any:
    """A zone that has those offsets at those times, summer time and all; or else UTC."""
    if (offsets == offsets[0]).all():
        return timezone(offsets[0].item())
    from zoneinfo import ZoneInfo, available_timezones

    first = times[0].item().replace(tzinfo=UTC)
    names = sorted(available_timezones(), key=lambda name: (not _CITIES.search(name), name))
    for zone in map(ZoneInfo, names):
        fits = first.astimezone(zone).utcoffset() == offsets[0]
        if fits and (on_the_clock(times, zone) - times == offsets).all():
            return zone
    return UTC


def _checked(found: Format, hints: Hints, told: bool = False) -> Times:
    """The times, with a note if they are to be `told` or were put in an earlier century."""
    span, notes = span_of(found.dates), []
    if found.short_years and np.ptp(found.dates) > 98 * 365 * DAY:
        raise ValueError(
            f"The {hints.name} have years of two digits whose century is unclear: they would run "
            f"from {span}. Write the years in full."
        )
    if told:
        notes.append(
            f"The {hints.name} were read as dates written {found.form}, from {span}. If they are "
            "plain numbers, subtract the first from them all."
        )
    elif found.short_years and found.dates.max() < np.datetime64("2000"):
        notes.append(
            f"The {hints.name} have years of two digits, and were read as {span}. For another "
            "century, write the years in full."
        )
    return Times(found.dates, None, found.form, found.length, tuple(notes))
