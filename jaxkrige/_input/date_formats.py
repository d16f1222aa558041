"""The choice of one format for a column of dates, from all its distinct cells."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxkrige._input.date_cells import MONTH, NAMED, PLAIN, QUARTER, Cell

ORDERS = ("dmy", "mdy", "ymd", "ym")
DAY = np.timedelta64(1, "D")
_YEAR = 365 * DAY
_YEARS = 1500, 2400  # Outside them, a run of digits is a number.
_NO_DAY = np.datetime64("NaT", "D")
# Runs of digits. Y, M and D are the date, J is the day of the year, and h, m and s are the time.
_LONG_YEARS = ("YYYYMM", "YYYYJJJ", *(f"YYYYMMDD{'hhmmss'[:k]}" for k in (0, 2, 4, 6)))
_LAYOUTS = (*_LONG_YEARS, "DDMMYYYY", "MMDDYYYY", "DDMMYY", "MMDDYY")
_LAYOUTS += tuple(f"YYMMDD{'hhmmss'[:k]}" for k in (0, 2, 4, 6))


class Hints(NamedTuple):
    """What is known of a column before it is read.

    Attributes:
        name: For messages.
        order: One of `ORDERS`, if the user stated it.
        form: That of the data, which settles a doubt in other dates.
        latest: No year of two digits is taken to be after this day.
    """

    name: str
    order: str | None
    form: str | None
    latest: np.datetime64


class Format(NamedTuple):
    """The `dates` that a column's cells give in its `form`, which is None if they show none.

    Attributes:
        length: Of the period that the last cell names, if it has no time of day.
        short_years: Whether a century had to be supplied.
    """

    form: str | None
    dates: np.ndarray
    length: np.timedelta64 | None
    short_years: bool


def written_format(texts: Sequence[str], cells: Sequence[Cell], hints: Hints) -> Format:
    """Choose the order of day, month and year that reads every cell."""
    _require_one_kind(texts, cells, hints)
    kinds = np.array([cell.kind for cell in cells])
    numbers = np.array([cell.fields for cell in cells]).astype(int)
    widths = np.char.str_len(np.array([cell.fields for cell in cells]))
    stated, named = np.isin(kinds, (PLAIN, MONTH, QUARTER)), kinds == NAMED

    def days_in(order: str) -> np.ndarray:
        places = np.tile([order.index(part) for part in "ymd"], (len(cells), 1))
        places[stated] = 0, 1, 2
        places[named] = (0, 1, 2) if order == "ymd" else (2, 1, 0)
        (year, month, day), (digits, _, day_digits) = (
            np.take_along_axis(array, places, 1).T for array in (numbers, widths)
        )
        days = _calendar(year, month, day, digits == 2, hints.latest)
        return np.where((digits > 1) & (day_digits < 3), days, _NO_DAY)

    orders = [hints.order] if hints.order in ORDERS[:3] else list(ORDERS[:3])
    readings = {order: days_in(order) for order in orders}
    whole = {order: days for order, days in readings.items() if not np.isnat(days).any()}
    if not whole:
        raise _misfit(texts, readings, hints)
    form: str | None = next(iter(whole))
    if not (stated | named).all():
        whole = _on_weekdays(whole, cells)
        # Only with hyphens or spaces is a short year as often first as last.
        form = _only_form(whole, texts, hints, "dmy" if kinds[0] in "/." else None)
    elif named.any() and hints.form in whole:
        form = hints.form
    days = whole[form or next(iter(whole))]
    dates = days + np.array([cell.clock or 0 for cell in cells], "m8[us]")
    months = {MONTH: 1, QUARTER: 3}.get(cells[-1].kind)
    length = np.timedelta64(months, "M") if months else DAY if cells[-1].clock is None else None
    return Format(None if stated.all() else form, dates, length, bool((widths.max(1) < 4).any()))


def compact_format(numbers: np.ndarray, digits: int, hints: Hints) -> Format | None:
    """Read whole numbers of up to so many `digits` as dates, if they all are.

    As numbers, 20050131 and 20050201 would be 70 days apart.
    """
    readings = {
        layout: _laid_out(numbers, layout, hints.latest)
        for layout in _LAYOUTS
        # A table drops the zero that begins 050131.
        if len(layout) == digits or (len(layout) == digits + 1 and layout not in _LONG_YEARS)
    }
    whole = {layout: dates for layout, dates in readings.items() if not np.isnat(dates).any()}
    if not whole:
        for layout in readings.keys() & _LONG_YEARS:
            if (bad := np.isnat(readings[layout])).mean() <= (0.5 if digits == 8 else 0.2):
                raise ValueError(
                    f"The {hints.name} are dates written as {layout}, but {numbers[bad][0]} is "
                    "not one. Correct it, or empty the cell."
                )
        return None
    if meant := [k for k in whole if k == hints.form or _order_of(k) == hints.order]:
        whole = {meant[0]: whole[meant[0]]}
    elif digits % 2 and digits != 7:  # They could as well be Excel's days, or Unix's seconds.
        whole = {k: d for k, d in whole.items() if len(d) > 5 and _turns_over(numbers, d, "D")}
    if not whole:
        return None
    whole = _without_rivals_of_long_years(whole, numbers, hints.latest)
    custom = "ymd" if len(numbers) > 12 else None  # Fewer may be the months of a year, day first.
    layout = _only_form(whole, list(map(str, numbers)), hints, custom) or next(iter(whole))
    length = None if "h" in layout else np.timedelta64(1, "M" if layout == "YYYYMM" else "D")
    return Format(layout, whole[layout], length, "YYYY" not in layout)


def dotted_months(numbers: np.ndarray, hints: Hints) -> Format | None:
    """Read numbers as months, if a table made them of 2020.12 and 2021.01, or 12.2020 and 01.2021.

    Within one year they are as evenly spaced as months, and may stay numbers.
    """
    before, after = np.divmod(numbers, 1)
    for form, compact in (
        ("YYYY.MM", np.where(after < 0.13, 100 * numbers, 0)),
        ("MM.YYYY", np.where(before < 13, 100 * np.round(1e4 * after, 6) + before, 0)),
    ):
        whole = np.round(compact.clip(0, 1e6)).astype(int)
        dates = _laid_out(whole, "YYYYMM", hints.latest)
        fits = (abs(compact - whole) < 1e-6).all() and not np.isnat(dates).any()
        if fits and (hints.form == form or _turns_over(whole, dates, "M")):
            return Format(form, dates, np.timedelta64(1, "M"), False)
    return None


def _calendar(year: Any, month: Any, day: Any, short: Any, latest: np.datetime64) -> np.ndarray:
    """The days with these numbers, or NaT. A `short` year is the last one up to `latest`."""
    last: Any = latest.item()
    recent = last.year - (last.year - year) % 100
    recent -= 100 * ((recent == last.year) & (100 * month + day > 100 * last.month + last.day))
    months = (12 * (np.where(short, recent, year) - 1970) + month - 1).astype("M8[M]")
    days = months + (day - 1) * DAY
    exists = (month >= 1) & (month <= 12) & (days.astype("M8[M]") == months)
    return np.where(exists, days, _NO_DAY)


def _laid_out(numbers: np.ndarray, layout: str, latest: np.datetime64) -> np.ndarray:
    def part(letter: str, default: int) -> Any:
        if letter not in layout:
            return default
        return numbers // 10 ** layout[::-1].index(letter) % 10 ** layout.count(letter)

    year, short = part("Y", 0), "YYYY" not in layout
    first = _calendar(year, part("M", 1), part("D", 1), short, latest)
    days = first + (part("J", 1) - 1) * DAY
    seconds = 3600 * part("h", 0) + 60 * part("m", 0) + part("s", 0)
    exists = (numbers > 0) & (days.astype("M8[Y]") == first.astype("M8[Y]"))
    exists &= (part("m", 0) < 60) & (part("s", 0) < 60) & (seconds <= 86400)
    exists &= short | ((year >= _YEARS[0]) & (year <= _YEARS[1]))
    return np.where(exists, days + seconds * np.timedelta64(10**6, "us"), _NO_DAY)


def _order_of(form: str) -> str:
    """A layout's order, as the user would state it."""
    return form if form in ORDERS else "".join(dict.fromkeys(c.lower() for c in form if c in "YMD"))


def _turns_over(numbers: np.ndarray, dates: np.ndarray, unit: str) -> bool:
    """Whether the numbers jump where the dates take one step, as from 0131 to 0201."""
    order = np.argsort(dates)
    steps = np.diff(dates[order].astype(f"M8[{unit}]")).astype(int)
    return bool(((steps == 1) & (abs(np.diff(numbers[order])) > 60)).any())


def _without_rivals_of_long_years(
    readings: dict[str, np.ndarray], numbers: np.ndarray, latest: np.datetime64
) -> dict[str, np.ndarray]:
    """A whole year that comes first wins, but 201003 is as good a day as it is a month."""
    layout, dates = next(iter(readings.items()))
    if layout == "YYYYMM" and len(readings) > 1:
        if dates.min() > latest:
            return {other: own for other, own in readings.items() if other != layout}
        if len(dates) < 12 and not _turns_over(numbers, dates, "M"):
            return readings
    return {layout: dates} if layout in _LONG_YEARS else readings


def _on_weekdays(readings: dict[str, np.ndarray], cells: Sequence[Cell]) -> dict[str, np.ndarray]:
    """The readings that fall on the days of the week that are named; all, if none does."""
    named = np.array([-1 if cell.weekday is None else cell.weekday for cell in cells])
    return {
        order: days
        for order, days in readings.items()
        if ((named < 0) | ((days.astype(int) + 3) % 7 == named)).all()  # Day 0 was a Thursday.
    } or readings


def _only_form(
    readings: dict[str, np.ndarray], texts: Sequence[str], hints: Hints, custom: str | None
) -> str | None:
    """The one form that is left, or None if all agree. `custom` has the year at its usual end."""
    if hints.form in readings:
        return hints.form
    first = {form: own for form, own in readings.items() if _order_of(form) == "ymd"}
    last = {form: own for form, own in readings.items() if _order_of(form) in ("dmy", "mdy")}
    if first and last and len(first) + len(last) == len(readings):
        usual, other = (first, last) if custom == "ymd" else (last, first)
        ours, theirs = (min(map(_oddness, side.values())) for side in (usual, other))
        if ours[0] != theirs[0]:
            readings = other if ours[0] else usual
        elif custom and ours <= theirs:
            readings = usual
    (form, dates), *rivals = readings.items()
    for rival, others in rivals:
        if (differs := dates != others).any():
            row, orders = int(differs.argmax()), list(map(_order_of, readings))
            both = " or ".join(str(own[row].astype("M8[D]")) for own in (dates, others))
            parts = "day and year" if "y" in (form[0] + rival[0]).lower() else "day and month"
            raise ValueError(
                f"The {hints.name} are ambiguous: {parts} could be either way round, so "
                f"{texts[row]!r} is {both}. Write them as 2005-01-31, or parse them with "
                f"pandas.to_datetime; on the command line, give --date-order {' or '.join(orders)}."
            )
    return None if rivals else form


def _oddness(dates: np.ndarray) -> tuple[Any, ...]:
    """Whether a reading leaps half a century, whether it is out of order, and its span.

    Days taken for years do all that: the 31st and the 1st become 1931 and 2001.
    """
    steps, gaps = np.diff(dates).astype(int), np.diff(np.sort(dates))
    return (gaps > 50 * _YEAR).any(), (steps > 0).any() and (steps < 0).any(), np.ptp(dates)


def _require_one_kind(texts: Sequence[str], cells: Sequence[Cell], hints: Hints) -> None:
    """Cells that state their own order may differ. Others would each need a guess of their own."""
    examples: dict[str, str] = {}
    for text, cell in zip(texts, cells):
        is_open = cell.kind not in (PLAIN, NAMED, MONTH, QUARTER)
        kind = PLAIN if cell.kind == NAMED else "" if is_open and hints.order else cell.kind
        examples.setdefault(kind, text)
    if len(examples) > 1:
        raise ValueError(
            "The {} mix formats, such as {!r} and {!r}. Write them all one way, as 2005-01-31. If "
            "a spreadsheet converted some of them, check that it kept day and month.".format(
                hints.name, *examples.values()
            )
        )


def _misfit(texts: Sequence[str], readings: dict[str, np.ndarray], hints: Hints) -> ValueError:
    bad = {order: np.isnat(days) for order, days in readings.items()}
    best = min(bad, key=lambda order: bad[order].sum())
    row = int(bad[best].argmax())
    if other := next((order for order in bad if not bad[order][row]), None):
        year = "ymd" in (best, other)
        return ValueError(
            f"The {hints.name} fit no one format: some have the day first and some the "
            f"{'year' if year else 'month'}, as {texts[int(bad[other].argmax())]!r} and "
            f"{texts[row]!r} do. Correct them, or write them all as 2005-01-31."
        )
    stated = f" in the order {hints.order}" if hints.order else ""
    return ValueError(
        f"The {hints.name} hold {texts[row]!r}, which is not a date{stated}. Correct it, or empty "
        "the cell."
    )
