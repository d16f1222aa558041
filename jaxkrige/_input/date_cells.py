"""One written date, split into its parts. Which number is the day is for its column to say."""

import re
import unicodedata
from datetime import date, timedelta
from functools import lru_cache
from typing import NamedTuple

# Kinds of cell. Any other kind is the mark between three numbers whose order is open.
PLAIN, NAMED, MONTH, QUARTER = "plain", "named", "month", "quarter"

# English, German, French, Spanish, Portuguese, Italian and Dutch. Three letters or more will do.
_MONTHS = (
    "january januar janner janvier enero janeiro gennaio januari",
    "february februar fevrier febrero fevereiro febbraio februari",
    "march marz maerz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maio maggio mei",
    "june juni juin junio junho giugno",
    "july juli juillet julio julho luglio",
    "august aout agosto augustus",
    "september septembre septiembre setembro settembre",
    "october oktober octobre octubre outubro ottobre",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dezembro dicembre",
)
_WEEKDAY = re.compile(r"\b(mon|tue|wed|thu|fri|sat|sun)(?:|s|rs?|(?:|s|nes|rs|ur)day)\b")
_WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
_FILLER = re.compile(r"(?<=\d)(?:st|nd|rd|th|er)\b|\b(?:of|de|at)\b|[年月日]")
_ZONE = r"""
    (?:\s*(?P<utc>z|utc|gmt|ut)(?![a-z]))?
    (?:\s*(?P<sign>[+-])(?P<zh>\d\d?)(?::?(?P<zm>\d\d)(?::(?P<zs>\d\d))?)?(?!\d)
       (?:\s*(?:utc$|\(.*\)|\[.*\]))?)?
"""
_HALF = r"(?:\s*(?P<half>[ap])\.?\s?m\b\.?)?"
_CLOCKS = [
    re.compile(pattern + _HALF + _ZONE + end, re.VERBOSE)
    for pattern, end in (
        (
            r"""(?:^|(?<=\d)t|(?<=\d{4}):|[\s_,-])
            (?P<h>\d\d?)[:h](?P<m>\d\d?)(?::(?P<s>\d\d?)(?:[.,](?P<part>\d+))?)?(?![\d:])""",
            "",
        ),
        # With no colon, a time of day must follow a whole date.
        (
            r"""(?:(?<=\d)t|[\s_])
            (?P<h>\d\d?)(?:\.?(?P<m>\d\d)(?:\.?(?P<s>\d\d)(?:[.,](?P<part>\d+))?)?)??h?""",
            "$",
        ),
    )
]


class Cell(NamedTuple):
    """A date's three `fields` of digits, and whatever else it states.

    Attributes:
        kind: `NAMED` has a month's name and a short year: its fields are the first number, the
            month and the other. The other named kinds are in the order of year, month and day.
        clock: Microseconds from midnight.
        offset: Seconds ahead of UTC.
        weekday: From 0 for Monday.
    """

    kind: str
    fields: tuple[str, ...]
    clock: int | None = None
    offset: int | None = None
    weekday: int | None = None


def split_cell(text: str) -> Cell | None:
    """The parts of a date, or None if the text is not one."""
    if len(text) > 100:
        return None
    if not text.isascii():
        text = re.sub("[‐-―−]", "-", unicodedata.normalize("NFKD", text))
        text = "".join(c for c in text if unicodedata.category(c) not in ("Mn", "Cf"))
    text = text.casefold().strip()
    if (day := _day(text)) is not None:
        return day
    for pattern in _CLOCKS:
        if found := pattern.search(text):
            day = _day(f"{text[: found.start()]} {text[found.end() :]}")
            clock, offset = _clock(found), _offset(found)
            if day and day.kind not in (MONTH, QUARTER) and clock is not None:
                is_zone = abs(offset or 0) <= 16 * 3600 and int(found["zm"] or 0) < 60
                return day._replace(clock=clock, offset=offset) if is_zone else None
    return None


def _clock(found: re.Match) -> int | None:
    hour, minute, second = (int(found[name] or 0) for name in "hms")
    if found["half"]:
        if hour > 12:
            return None
        hour = hour % 12 + 12 * (found["half"] == "p")
    clock = (3600 * hour + 60 * minute + second) * 10**6 + int(f"{found['part'] or ''}000000"[:6])
    return clock if minute < 60 and second <= 60 and clock <= 86400 * 10**6 else None


def _offset(found: re.Match) -> int | None:
    if not found["sign"]:
        return 0 if found["utc"] else None
    hours, minutes, seconds = (int(found[name] or 0) for name in ("zh", "zm", "zs"))
    return int(f"{found['sign']}1") * (3600 * hours + 60 * minutes + seconds)


@lru_cache(maxsize=1024)  # An hourly record has each day many times.
def _day(text: str) -> Cell | None:
    weekday = _WEEKDAY.search(text)
    text = _FILLER.sub(" ", _WEEKDAY.sub(" ", text, count=1)).strip(" ,.()")
    if not re.fullmatch(r"[a-z0-9][a-z0-9\s,./_'-]*", text):
        return None
    cell = _counted_day(text) or _calendar_day(text)
    return cell._replace(weekday=_WEEKDAYS.index(weekday[1])) if cell and weekday else cell


def _counted_day(text: str) -> Cell | None:
    """A year with a quarter, a month, a week or a day that is counted from its start."""
    if found := re.fullmatch(r"(\d{4})\W?q([1-4])|q([1-4])\W?(\d{4})|([1-4])q(\d{4})", text):
        quarter, year = sorted(filter(None, found.groups()), key=len)
        return Cell(QUARTER, (year, str(3 * int(quarter) - 2), "1"))
    if found := re.fullmatch(r"(\d{4})m(\d\d?)", text):
        return Cell(MONTH, (found[1], found[2], "1"))
    try:
        if re.fullmatch(r"\d{8}|\d{4}-?w\d\d(-?\d)?", text):
            day = date.fromisoformat(text.upper())
        elif found := re.fullmatch(r"(\d{4})\W(\d{3})", text):
            day = date(int(found[1]), 1, 1) + timedelta(int(found[2]) - 1)
            if day.year != int(found[1]):
                return None
        else:
            return None
    except (ValueError, OverflowError):
        return None
    return Cell(PLAIN, tuple(day.isoformat().split("-")))


def _calendar_day(text: str) -> Cell | None:
    numbers, words = re.findall(r"\d+", text), re.findall(r"[a-z]+", text)
    years = [number for number in numbers if len(number) == 4]
    rest = [number for number in numbers if len(number) <= 2]
    if len(years) > 1 or len(years) + len(rest) < len(numbers) or len(words) > 1:
        return None
    if words:
        if (month := _month(words[0])) is None:
            return None
        if years and len(rest) < 2:
            return Cell(PLAIN if rest else MONTH, (years[0], month, *(rest or ["1"])))
        return Cell(NAMED, (rest[0], month, rest[1])) if len(numbers) == 2 else None
    if len(numbers) == 2 and years:
        return Cell(MONTH, (years[0], rest[0], "1"))
    if len(numbers) != 3 or len(numbers[1]) == 4:
        return None
    mark = re.findall(r"\D+", text)[0].strip() or " "
    return Cell(PLAIN if len(numbers[0]) == 4 else mark, tuple(numbers))


def _month(word: str) -> str | None:
    numbers = [k for k, names in enumerate(_MONTHS, 1) if f" {word}" in f" {names}"]
    return str(numbers[0]) if len(numbers) == 1 and len(word) > 2 else None
