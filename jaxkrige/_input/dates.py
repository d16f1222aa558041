"""Times as people write them, made into numbers or into dates in UTC."""

import re
import warnings
from contextlib import suppress
from typing import Any

import numpy as np

ORDERS = ("dmy", "mdy")
_DAY_AND_MONTH = re.compile(r"(\d{1,2})[./-](\d{1,2})[./-](\d{4}|\d\d)(?!\d),?(.*)")
_EXCEL_DAYS = 10_000, 80_000  # From 1927 to 2119.


def as_times(given: Any, name: str, order: str | None = None) -> tuple[np.ndarray, Any]:
    """Read times as `(n,)` float64 with NaN or datetime64 with NaT, and any zone they state."""
    import pandas as pd

    if np.ndim(given) > 1:
        raise ValueError(f"The {name} have shape {np.shape(given)}. Give one time a row.")
    column = pd.Series(
        given if hasattr(given, "isna") or isinstance(given, list | tuple) else np.atleast_1d(given)
    )
    if np.ma.isMaskedArray(given):
        column = column.mask(np.ma.getmaskarray(given))
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if column.dtype.kind == "m":
        column = column / pd.Timedelta(days=1)
    if column.dtype.kind not in "iufM":
        column = _parsed(column.astype(object), name, order)
    if column.dtype.kind != "M":
        column = _compact_dates(column.astype(float), name)
    if column.dtype.kind != "M":
        return column.to_numpy(), None
    zone = column.dt.tz
    return (column if zone is None else column.dt.tz_convert(None)).to_numpy("M8[us]"), zone


def from_excel(times: np.ndarray) -> np.ndarray | None:
    """The dates, if these could all be Excel's numbers for dates."""
    known = times[~np.isnan(times)]
    if (
        is_dated(times)
        or not len(known)
        or not _EXCEL_DAYS[0] < known.min() <= known.max() < _EXCEL_DAYS[1]
    ):
        return None
    return (np.datetime64("1899-12-30") + np.round(times * 86400).astype("m8[s]")).astype("M8[us]")


def is_dated(times: np.ndarray) -> bool:
    return times.dtype.kind == "M"


def time_labels(times: np.ndarray) -> list[str]:
    """The times in ISO form, all as short as they can be; empty where missing."""
    if not is_dated(times):
        return ["" if np.isnan(time) else f"{time:.15g}" for time in times]
    known = times[~np.isnan(times)]
    unit: Any = next(u for u in ("D", "m", "s", "us") if (known.astype(f"M8[{u}]") == known).all())
    return [text.replace("NaT", "") for text in np.datetime_as_string(times, unit).tolist()]


def _compact_dates(numbers: Any, name: str) -> Any:
    """Read whole numbers as dates, since as numbers 20050131 and 20050201 are 70 days apart."""
    import pandas as pd

    if np.isinf(numbers).any():
        raise ValueError(f"The {name} hold infinity. Remove such rows, or mark them with NaN.")
    known = numbers.dropna()
    if known.empty or (known % 1).any() or not known.between(18000101, 22000101).all():
        return numbers
    dates = pd.to_datetime(numbers.map("{:.0f}".format), format="%Y%m%d", errors="coerce")
    return dates if dates.count() == len(known) else numbers


def _parsed(column: Any, name: str, order: str | None) -> Any:
    import pandas as pd

    codes, entries = pd.factorize(
        column.map(lambda cell: (cell.strip() or None) if isinstance(cell, str) else cell)
    )
    numbers = pd.to_numeric(pd.Series([str(entry) for entry in entries]), errors="coerce")
    if numbers.notna().all():
        return pd.Series(np.append(numbers, np.nan)[codes])
    if numbers.notna().any():
        raise ValueError(
            f"The {name} mix numbers, such as {entries[numbers.notna().argmax()]!r}, with other "
            f"entries, such as {entries[numbers.isna().argmax()]!r}. Write them all one way."
        )
    stamps = [_stamp(text, name) for text in _year_first(list(map(str, entries)), name, order)]
    if len({stamp.tz is None for stamp in stamps}) > 1:
        raise ValueError(f"Some of the {name} state a time zone and some do not. Give one to all.")
    found = pd.Series(pd.to_datetime([*stamps, pd.NaT], utc=stamps[0].tz is not None)[codes])
    zone = getattr(entries[0], "tzinfo", None) or stamps[0].tz
    return found if zone is None else found.dt.tz_convert(zone)


def _stamp(text: str, name: str) -> Any:
    import pandas as pd

    with suppress(ValueError, OverflowError), warnings.catch_warnings(action="error"):
        # pandas would complete a time of day, or a day with no year, from today's date.
        if re.search(r"\d{4}|[a-z]{3}\W+\d\d?,?\W+\d\d\b|\d\W*[a-z]{3,}\W*\d\d\b", text, re.I):
            with suppress(Warning):
                return pd.Timestamp(text)
    raise ValueError(f"The {name} hold {text[:40]!r}, which is not a date. Write it as 2005-01-31.")


def _year_first(texts: list[str], name: str, order: str | None) -> list[str]:
    found = [_DAY_AND_MONTH.fullmatch(text) for text in texts]
    if order not in (None, *ORDERS):
        raise ValueError(f"The order of dates is dmy or mdy, not {order!r}.")
    pairs = np.array([[int(m[1]), int(m[2])] for m in found if m]).reshape(-1, 2)
    shown = [own for own, days in zip(ORDERS, pairs.T) if (days > 12).any()]
    if order is None and len(shown) != 1 and np.diff(pairs).any():
        doubt = (
            "some have the day first and some the month"
            if shown
            else "day and month could be either way round"
        )
        raise ValueError(
            f"The {name} are ambiguous: in dates such as "
            f"{next(m[0] for m in found if m and int(m[1]) != int(m[2]))!r}, {doubt}. Write them "
            "as 2005-01-31, or parse them with pandas.to_datetime; on the command line, give "
            "--date-order dmy or mdy."
        )
    day = 1 + ORDERS.index(order or (*shown, "dmy")[0])

    def rewritten(match: re.Match) -> str:
        year = int(match[3]) + (len(match[3]) == 2) * (1900 if int(match[3]) > 68 else 2000)
        return f"{year}-{int(match[3 - day]):02}-{int(match[day]):02}{match[4]}"

    return [rewritten(match) if match else text for match, text in zip(found, texts)]
