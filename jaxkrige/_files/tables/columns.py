"""Choosing the columns of a table that hold the coordinates and the value."""

from collections.abc import Iterable, Sequence

import pandas as pd

from jaxkrige._files.tables.numerals import holds_numbers
from jaxkrige._input import headers


def find(names: Sequence[str], wanted: str | int) -> str:
    """The column meant by its name, its name in any case, its first words or its position."""
    wanted = str(wanted)
    words = headers.words(wanted)
    for matches in (
        [name for name in names if name == wanted],
        [name for name in names if name.casefold() == " ".join(wanted.split()).casefold()],
        [name for k, name in enumerate(names, 1) if str(k) == wanted],
        [name for name in names if words and headers.words(name)[: len(words)] == words],
    ):
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise ValueError(f"{wanted!r} could be {listed(matches)}. Give the full name.")
    raise ValueError(f"There is no column {wanted!r}. The columns are {listed(names)}.")


def listed(names: Iterable[str]) -> str:
    """Names in quotes, with control characters escaped so that a terminal shows them as text."""
    shown = [repr(name[:60]) for name in names]
    return ", ".join(shown[:30]) + (f" and {len(shown) - 30} more" if len(shown) > 30 else "")


def choose(
    frame: pd.DataFrame,
    given: dict[str, str],
    taken: Sequence[str],
    *,
    flat: bool,
    timed: bool,
    need_value: bool,
    notes: list[str],
) -> tuple[list[str], str | None]:
    """The coordinate columns and the value column.

    Args:
        given: The columns that the user named, under "x", "y", "z" and "value".
        taken: Columns in use for something else.
        flat: Never take a third coordinate.
        timed: The rows have times, so z is no coordinate, and as likely a value as any column.
    """
    names = list(frame.columns)
    free = [name for name in names if name not in (*given.values(), *taken)]
    value = given.get("value")
    wants_value = need_value and value is None
    if names == [str(k) for k in range(1, len(names) + 1)]:
        return _by_position(frame, given, free, wants_value, notes)

    labels = {*frame.attrs.get("key", ()), *filter(headers.is_label, free)}
    numeric = [name for name in free if name not in labels and holds_numbers(frame[name])]
    coords = _horizontal(frame, given, free, notes)
    others = [name for name in numeric if name not in coords]
    if len(coords) == 1 and "x" not in given and len(others) > wants_value:
        raise ValueError(
            f"No column is clearly y: the columns are {listed(names)}. "
            "Name it with --y, or name --x alone for a transect."
        )
    candidates = [name for name in others if headers.role(name) is None]
    vertical = [name for name in others if headers.role(name) == "z"]
    if "z" in given:
        if len(coords) < 2:
            raise ValueError("A z coordinate needs a y coordinate too. Name it with --y.")
        coords.append(given["z"])
    elif len(vertical) == 1 and wants_value and not candidates:
        candidates = vertical
        notes.append(f"{vertical[0]!r} is the value, as no other column could be.")
    elif timed and not flat:
        candidates = vertical + candidates
    elif flat or len(coords) < 2 or is_geographic(coords):
        candidates = candidates or vertical
    elif vertical:
        coords.append(_only(vertical, "z"))
        notes.append(
            f"{coords[2]!r} is the third coordinate, so the data are 3-D. "
            "For a 2-D map pass --z none, or make it the value with --value."
        )
    if wants_value:
        if not candidates:
            raise ValueError(
                f"No column is left to be the value: the columns are {listed(names)}. "
                "Name one with --value."
            )
        value = _only(candidates, "value")
    return coords, value


def is_geographic(coords: Sequence[str]) -> bool:
    """Whether the names of the coordinates say that they are longitude and latitude."""
    roles = [headers.role(name) for name in coords[:2]]
    if roles == ["lat", "lon"]:
        raise ValueError(f"x is the longitude and y the latitude: swap {listed(coords[:2])}.")
    angles = [r in ("lon", "lat") or headers.unit(n) == "degrees" for r, n in zip(roles, coords)]
    if len(angles) == 2 and angles[0] != angles[1]:
        other = coords[angles.index(False)]
        if headers.role(other) or headers.unit(other):
            raise ValueError(
                f"{listed(coords[:2])} mix degrees with a planar coordinate. "
                "Name a matching pair with --x and --y."
            )
    return len(angles) == 2 and any(angles)


def _only(matches: Sequence[str], option: str) -> str:
    if len(matches) > 1:
        raise ValueError(
            f"Several columns could be the {option}: {listed(matches)}. Name one with --{option}."
        )
    return matches[0]


def _horizontal(
    frame: pd.DataFrame, given: dict[str, str], free: list[str], notes: list[str]
) -> list[str]:
    if "geometry" in frame.attrs:
        return [given.get(axis, name) for axis, name in zip("xy", frame.attrs["geometry"])]
    pairs = [
        [[name for name in free if headers.role(name) == role] for role in roles]
        for roles in (("x", "y"), ("lon", "lat"))
    ]
    if any(headers.role(given.get(axis, "")) in ("lon", "lat") for axis in "xy"):
        pairs.reverse()
    # Alone, N is as likely to be nitrogen.
    letters = [[name for name in free if headers.words(name)[:1] == [c]] for c in "en"]
    pairs += [letters] if all(letters) else []
    pairs = [[[given[a]] if a in given else found for a, found in zip("xy", p)] for p in pairs]
    if complete := [pair for pair in pairs if all(pair)]:
        coords = [_only(found, axis) for axis, found in zip("xy", complete[0])]
        if all(pairs[0]) and all(pairs[1]) and not given.keys() & {"x", "y"}:
            unused = listed(found[0] for found in pairs[1])
            notes.append(f"{unused} were not used; name them with --x and --y to use them.")
        return coords
    if pairs[0][0]:
        return [_only(pairs[0][0], "x")]
    raise ValueError(
        f"No columns are clearly the coordinates: the columns are {listed(frame.columns)}. "
        "Name them with --x and --y."
    )


def _by_position(
    frame: pd.DataFrame, given: dict[str, str], free: list[str], wants_value: bool, notes: list[str]
) -> tuple[list[str], str | None]:
    numeric = [name for name in free if holds_numbers(frame[name])]
    coords = [given[axis] for axis in "xyz" if axis in given]
    has_value = wants_value or "value" in given
    if not given.keys() & {"x", "y"}:
        count = len(numeric) - wants_value
        if 1 <= count <= (2 if has_value else 3):
            coords, numeric = numeric[:count] + coords, numeric[count:]
            notes.append("There is no header, so the columns were taken in order.")
    elif "x" not in given:
        coords = []
    if len(coords) <= 2 * ("z" in given) or (wants_value and len(numeric) != 1):
        raise ValueError(
            f"The table has no header, and {frame.shape[1]} column(s). Add one, or give the "
            "columns by number, as in --x 1 --y 2 --value 3."
        )
    return coords, numeric[0] if wants_value else given.get("value")
