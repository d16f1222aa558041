"""Non-detects on a laboratory's sheet: `<0.5` in the value, or a column of qualifiers beside it."""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from jaxkrige._files.tables import columns
from jaxkrige._files.tables.numerals import (
    convert_numbers,
    detection_limit,
    holds_numbers,
    readings,
)
from jaxkrige._input.headers import is_label, role, words
from jaxkrige._messages import counted

NEGATIVE, NONE = "negative", "none"  # In place of a column of qualifiers.

_BELOW = re.compile(r"\b(cens(ored)?|nd|bdl|bql|non ?detect(ed)?|not detected|below|less than)\b")
_DETECTED = re.compile(r"\bdetect(ed)?\b")
_QUALIFIER = re.compile(r"\b(q|qual(ifiers?)?|flags?|remarks?|rmk|prefix|operator|sign|cond\w*)\b")
_LIMIT = re.compile(
    r"(?<!g )\b(m?dl|l?lo[dq]|mrl|pql|rl|(detection|reporting|quantitation) ?limit)\b"
)
_FILLER = re.compile(r"\b(is|lab|result|value|data|code|limit|method|detection|final|\d+)\b")
_LETTERS = re.compile(r"[BDJN*]*U[BDJN*]*|LT", re.IGNORECASE)
_ESTIMATED = re.compile(r"(?:=\s*)?(.*?\d)\s*[JE]?")
_TRUE, _FALSE = {"true", "t", "yes", "y", "1", "1.0"}, {"false", "f", "no", "n", "0", "0.0"}

Numbers = Callable[[pd.Series], np.ndarray]


def never_the_value(frame: pd.DataFrame) -> list[str]:
    """The numbers that are qualifiers or limits, if there is a measurement to describe."""
    numeric = [name for name in frame if _holds_results(frame[name])]
    found = [name for name in numeric if _flags(frame[name]) is not None or _names_a_limit(name)]
    return found if len(found) < len(numeric) else []


def read_values(
    frame: pd.DataFrame,
    name: str,
    qualifiers: str | None,
    limits: str | float | None,
    missing: list[str] | None,
    numbers: Numbers,
    notes: list[str],
) -> tuple[np.ndarray, np.ndarray | None]:
    """The values, with a limit in place of each non-detect; and which those are, if any is.

    Args:
        qualifiers: A column, `NEGATIVE` or `NONE`. By default one is looked for.
        limits: A column or a number, for the non-detects that state none. Likewise.
    """
    cells, below = _without_marks(frame[name], frame.attrs.get("marks", ()), missing or [], notes)
    values, by = numbers(cells), ""
    if qualifiers == NEGATIVE and qualifiers not in frame:
        values, below = abs(values), below | (values < 0)
    elif qualifiers != NONE or qualifiers in frame:
        marked, column = _qualified(frame, name, qualifiers)
        if marked.any():
            below, by = below | marked, f", as {column!r} says"
    if not below.any():
        return values, None
    if (lacking := below & ~(abs(values) > 0)).any():
        values[lacking] = _stated_limits(frame, name, limits, numbers)[lacking]
    if (lacking := below & ~(abs(values) > 0)).any():
        raise ValueError(
            f"Column {name!r}, data row {frame.index[lacking.argmax()] + 1}: a non-detect has no "
            f"limit ({lacking.sum():,} in all). Write it as <0.5, or give a number or a column "
            "with --detection-limit."
        )
    notes.append(
        f"{name!r}: {below.sum():,} of {np.isfinite(values).sum():,} values are non-detects{by}, "
        f"with {_in_words(np.unique(values[below]))}. Each counts as lying below its own limit."
    )
    return values, below


def _without_marks(
    column: pd.Series, marks: tuple[str, ...], missing: list[str], notes: list[str]
) -> tuple[pd.Series, np.ndarray]:
    """The column with `<0.5` as 0.5 and `ND` as a gap, and which cells those were."""
    if column.dtype.kind in "iufb":
        return column, np.zeros(len(column), bool)
    texts = [cell for cell in column.unique() if isinstance(cell, str)]
    limits = {cell: limit for cell in texts if (limit := detection_limit(cell)) is not None}
    if lost := [cell for cell in limits if cell.strip() in missing]:
        count = counted(column.isin(lost).sum(), "non-detect")
        notes.append(
            f"{column.name!r}: --missing leaves out {count}, which are the lowest values, so the "
            "map will be too high. Keep them instead."
        )
    limits = {cell: limit for cell, limit in limits.items() if cell not in lost}
    estimates = {cell: _ESTIMATED.fullmatch(cell.strip()) for cell in texts}
    plain = {cell: found[1] for cell, found in estimates.items() if found and readings(found[1])}
    plain = {cell: text for cell, text in plain.items() if cell.strip() not in missing}
    plain |= {cell: limit or np.nan for cell, limit in limits.items()}
    cells = pd.Series([plain.get(cell, cell) for cell in column], column.index, object)
    converted = convert_numbers(cells.to_frame(column.name), set(marks))[column.name]
    return converted, column.isin(list(limits)).to_numpy()


def _qualified(frame: pd.DataFrame, value: str, named: str | None) -> tuple[np.ndarray, str | None]:
    """The rows that the value's column of qualifiers marks as non-detects, and that column."""
    if named is not None:
        column = frame[columns.find(list(frame.columns), named)]
        if (flags := _flags(column, named=True)) is None:
            raise ValueError(
                f"Column {column.name!r} marks no non-detect. It should hold <, U or ND; or True "
                "and False, 1 and 0, or Y and N."
            )
        return flags, str(column.name)
    # A column such as "below ground" says yes or no to something else.
    others = [n for n in frame if _says_yes_or_no(n) and _stem(n) and not _carries(n, value)]
    each = {name: _flags(frame[name]) for name in frame if name not in (value, *others)}
    marked = {name: flags for name, flags in each.items() if flags is not None and flags.any()}
    own = _belonging_to(value, list(marked), list(frame.columns))
    partners = {name: value if _carries(name, value) else _partner(frame, name) for name in own}
    after = frame.columns[frame.columns.get_loc(value) + 1 :][:1]
    if value in partners.values() or any(_QUALIFIER.search(_plain(name)) for name in after):
        own = [name for name in own if partners[name] in (value, None)]
    doubtful = any(partners[name] not in (value, None) for name in own)
    if doubtful or len({marked[name].tobytes() for name in own}) > 1:
        raise ValueError(
            f"It is unclear whether the non-detects in {columns.listed(own)} are those of "
            f"{value!r}. Name its column with --below-limit, or pass --below-limit none."
        )
    return (marked[own[0]], own[0]) if own else (np.zeros(len(frame), bool), None)


def _partner(frame: pd.DataFrame, name: str) -> str | None:
    """The column of measurements that qualifiers adjoin: a sign comes first, and a letter last."""
    place = frame.columns.get_loc(name) + (1 if (frame[name] == "<").any() else -1)
    if not 0 <= place < frame.shape[1]:
        return None
    other = frame.iloc[:, place]
    return other.name if _holds_results(other) and not _names_a_limit(other.name) else None


def _holds_results(column: pd.Series) -> bool:
    return holds_numbers(column) and role(column.name) in (None, "z") and not is_label(column.name)


def _names_a_limit(name: str) -> bool:
    """Alone, RL is as likely to be a mine's reduced level."""
    return bool(_LIMIT.search(_plain(name))) and _plain(name) != "rl" and not _says_yes_or_no(name)


def _says_yes_or_no(name: str) -> bool:
    return bool(_BELOW.search(_plain(name)) or _DETECTED.search(_plain(name)))


def _flags(column: pd.Series, named: bool = False) -> np.ndarray | None:
    """Which rows a column marks as non-detects; None if it is no column of qualifiers."""
    name = _plain(column.name)
    yes_or_no = _says_yes_or_no(name)
    if not (named or yes_or_no or column.dtype.kind == "O"):
        return None
    cells = {cell: str(cell).strip().casefold() for cell in column.dropna().unique()[:1000]}
    if (named or yes_or_no) and cells and set(cells.values()) <= _TRUE | _FALSE:
        meant = _FALSE if yes_or_no and not _BELOW.search(name) else _TRUE
        return column.isin([cell for cell, text in cells.items() if text in meant]).to_numpy()
    marks = [cell for cell, text in cells.items() if detection_limit(text) == ""]
    marks += [cell for cell, text in cells.items() if _LETTERS.fullmatch(text)]
    signs = set(cells.values()) <= {"<", "=", ">"}
    if marks and (named or signs or yes_or_no or _QUALIFIER.search(name)):
        return column.isin(marks).to_numpy()
    return None


def _belonging_to(value: str, names: list[str], every: list[str]) -> list[str]:
    """The `names` that carry the value's name; failing any, those that carry no other's."""
    others = [name for name in every if name not in (value, *names)]
    unclaimed = [name for name in names if not any(_carries(name, other) for other in others)]
    return [name for name in names if _carries(name, value)] or unclaimed


def _carries(name: str, value: str) -> bool:
    """Whether a name is another's with words for a qualifier or a limit, as `Cd flag` is."""
    return bool(set(_stem(name)) & set(_stem(value)[:1]))


def _stem(name: str) -> list[str]:
    text = _plain(name).replace("unnamed", "").replace("remark cd", "")
    for pattern in (_LIMIT, _BELOW, _DETECTED, _QUALIFIER, _FILLER):
        text = pattern.sub("", text)
    return text.split()


def _stated_limits(
    frame: pd.DataFrame, value: str, given: str | float | None, numbers: Numbers
) -> np.ndarray:
    if isinstance(given, int | float):
        return np.full(len(frame), float(given))
    if given is not None:
        return numbers(frame[columns.find(list(frame.columns), given)])
    named = [name for name in frame if name != value and _names_a_limit(name)]
    own = _belonging_to(value, named, list(frame.columns))
    return numbers(frame[own[0]]) if len(own) == 1 else np.full(len(frame), np.nan)


def _plain(name: object) -> str:
    """A name's words, with those that run together as ZincFlag set apart."""
    return " ".join(words(re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", str(name))))


def _in_words(limits: np.ndarray) -> str:
    if len(limits) > 3:
        return f"{len(limits):,} limits from {limits[0]:g} to {limits[-1]:g}"
    shown = [f"{limit:g}" for limit in limits]
    first = f"limits of {', '.join(shown[:-1])} and" if shown[1:] else "a limit of"
    return f"{first} {shown[-1]}"
