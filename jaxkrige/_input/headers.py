"""What a column's name says: its role and its unit."""

import re
import unicodedata

METRES = {"mm": 1e-3, "cm": 1e-2, "m": 1.0, "km": 1e3, "ft": 0.3048, "yd": 0.9144, "mi": 1609.344}


def _index(**groups: str) -> dict[str, str]:
    return {word: meaning for meaning, group in groups.items() for word in group.split()}


_UNITS = _index(
    mm="mm millimeter millimeters millimetre millimetres",
    cm="cm centimeter centimeters centimetre centimetres",
    m="m meter meters metre metres",
    km="km kilometer kilometers kilometre kilometres",
    ft="ft foot feet",
    yd="yd yard yards",
    mi="mi mile miles",
    degrees="deg degree degrees dd °",
)
_ROLES = _index(
    x="x east easting eastings rechtswert este",
    y="y north northing northings hochwert norte",
    z="z",
    lon="lon long lng longitude longitud langengrad",
    lat="lat latitude latitud breitengrad",
)
_FILLER = "coordinates|coordinate|coords|coord|location|loc|position|pos|utm|gps|decimal|point|mid"
_PADDING = re.compile(f"^(?:{_FILLER})|(?:{_FILLER})$")
_IGNORED = re.compile(r"|in|site|wgs|wgs84|84|nad83|etrs89|proj|local")
# The USGS's lat_va and long_va are no coordinates: they run degrees, minutes and seconds together.
_USGS_DEGREES = re.compile(r"^dec_(lat|long)_va$", re.IGNORECASE)
_LABELS = re.compile(
    r"(.* )?(id|fid|objectid)|unnamed.*|date|time|(row|index|record|no|nr|name|identification"
    r"|station|site|well|hole|borehole|bhid|sample|point)( ?(id|no|nr|number|name|code))?|"
)
_TIMES = {"date", "time", "datetime", "timestamp", "day", "month", "year", "datum", "fecha"}
_BRACKETS = re.compile(r"[(\[]([^()\[\]]*)[)\]]")


def words(name: str) -> list[str]:
    """The words of a name in lower case, without accents or punctuation."""
    plain = "".join(c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
    return re.findall(r"[^\W_]+|°", plain.casefold())


def role(name: str) -> str | None:
    """`x`, `y`, `z`, `lon` or `lat`, if the name means that coordinate and nothing more."""
    name = _USGS_DEGREES.sub(r"\1", name)
    stems = [_PADDING.sub("", word) for word in words(_BRACKETS.sub(" ", name))]
    stems = [stem for stem in stems if stem not in _UNITS and not _IGNORED.fullmatch(stem)]
    if stems in (["e"], ["n"]) and "utm" in name.casefold():
        return "x" if stems == ["e"] else "y"
    if stems and _ROLES.get(stems[0]) in ("lon", "lat") and stems[1:] in (["e"], ["n"]):
        del stems[1]
    return _ROLES.get(stems[0]) if len(stems) == 1 else None


def axis_of(name: object) -> str | None:
    """`x`, `y` or `z`, for any name that has a `role`."""
    found = role(name) if isinstance(name, str) else None
    return {"lon": "x", "lat": "y"}.get(found or "", found)


def unit(name: str) -> str | None:
    """The unit of length or angle in a name such as `X m` or `y (km)`."""
    return next((_UNITS[word] for word in words(name)[:0:-1] if word in _UNITS), None)


def remark(name: str) -> str:
    """Whatever a name holds in brackets."""
    return " ".join(_BRACKETS.findall(name)).strip().casefold()


def is_unit(text: str) -> bool:
    """Whether the text is nothing but a unit, or a remark in brackets."""
    return text.casefold() in _UNITS or bool(_BRACKETS.fullmatch(text))


def is_time(name: str) -> bool:
    return bool(_TIMES & set(words(str(name))))


def is_date(name: object) -> bool:
    return bool(re.search("date|datum|fecha", str(name), re.IGNORECASE))


def is_label(name: str) -> bool:
    """Whether the name marks identifiers or dates, which are numbers but not measurements."""
    return bool(_LABELS.fullmatch(" ".join(words(name))))
