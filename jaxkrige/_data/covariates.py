"""Covariates: numbers, which get a slope, and classes, which get a level each."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from jaxkrige._data.coercion import as_floats
from jaxkrige._input.alignment import column_names, is_pandas, take_columns
from jaxkrige._messages import counted
from jaxkrige._records import Record

_REACH = 3.0  # Spans of the data. Peaks may well be a span or two above the highest station.


class Covariates(Record):
    """What the data's c covariates are like. In `coded` form a class is its place in `levels`.

    Attributes:
        levels: Each one's classes, or None if it is a number.
        names: Their columns' names, if they had any.
        spans: The least and the most of each, `(2, c)`.
    """

    levels: tuple[tuple | None, ...] = ()
    names: tuple[str, ...] | None = None
    spans: Any = None

    @classmethod
    def of(cls, given: Any, n: int) -> Covariates:
        shape = np.shape(given)
        if len(shape) not in (1, 2) or shape[0] != n:
            raise ValueError(
                f"The covariates have shape {shape}, but there are {counted(n, 'site')}. "
                "Give one row a site."
            )
        return cls(tuple(map(_classes, _columns(given, n))), column_names(given))

    def __len__(self) -> int:
        return len(self.levels)

    @property
    def class_terms(self) -> int:
        return sum(len(levels) - 1 for levels in self.levels if levels)

    def at_sites(self, coded: np.ndarray) -> tuple[Covariates, np.ndarray]:
        """Narrowed to what the rows `coded` hold, and those rows coded anew."""
        levels, coded = list(self.levels), coded.copy()
        for k, own in enumerate(levels):
            if own:
                used, coded[:, k] = np.unique(coded[:, k].astype(int), return_inverse=True)
                levels[k] = tuple(own[code] for code in used)
        spans = np.array([coded.min(axis=0), coded.max(axis=0)])
        return replace(self, levels=tuple(levels), spans=spans), coded

    def coded(self, given: Any, shape: tuple[int, ...], wanted: Any = True) -> np.ndarray:
        """`(*shape, c)`, with NaN where one is missing. Only `wanted` rows need a known class."""
        given, size = self._by_name(given), math.prod(shape)
        accepted = [(*shape, len(self)), (size, len(self))]
        if np.shape(given) not in accepted + [a[:-1] for a in accepted if len(self) == 1]:
            raise ValueError(
                f"The target_covariates have shape {np.shape(given)}, but the data have "
                f"{counted(len(self), 'covariate')} and the targets have shape {shape}. "
                f"Give an array of shape {accepted[0]}."
            )
        if not any(self.levels):
            return as_floats(given, "covariates").reshape(accepted[0])
        columns = [
            self._codes(k, column, wanted) if self.levels[k] else as_floats(column, "covariates")
            for k, column in enumerate(_columns(given, size) if size else [[]] * len(self))
        ]
        return np.stack(columns, axis=-1).reshape(accepted[0])

    def terms(self, coded: np.ndarray) -> np.ndarray:
        """The trend's terms from coded `(m, c)`: the numbers, then an indicator of each class but
        the first.
        """
        if not any(self.levels):
            return coded
        numbers = [coded[:, [k]] for k, own in enumerate(self.levels) if not own]
        classes = [coded[:, [k]] == np.arange(1, len(v)) for k, v in enumerate(self.levels) if v]
        return np.hstack([*numbers, *classes], dtype=float)

    def term_names(self) -> list[str]:
        numbers = [f"covariate {k}" for k, own in enumerate(self.levels, 1) if not own]
        each = enumerate(self.levels, 1)
        return numbers + [f"covariate {k} = {name}" for k, own in each for name in (own or ())[1:]]

    def out_of_reach(self, spans: np.ndarray) -> Iterator[str]:
        """Remarks on covariates whose least and most at the targets, `spans`, are implausible."""
        for k, ((low, high), (least, most)) in enumerate(zip(self.spans.T, spans.T)):
            far = max(low - least, most - high) > _REACH * (high - low)
            # As from kilometres beside metres: all of them in a sliver next to the data's.
            sliver = (most < low or least > high) and 0 < most - least < (high - low) / 100
            if not self.levels[k] and (far or sliver):
                yield (
                    f"{self._label(k).capitalize()} runs from {least:g} to {most:g} at the "
                    f"targets, but from {low:g} to {high:g} at the data, so the trend is "
                    "extrapolated far. Check its units, and any code for missing values."
                )

    def _label(self, k: int) -> str:
        return f"covariate {self.names[k]!r}" if self.names else f"covariate {k + 1}"

    def _by_name(self, given: Any) -> Any:
        names = column_names(given)
        if self.names is None or names is None:
            return given
        if set(self.names) <= set(names):
            return take_columns(given, [names.index(name) for name in self.names])
        if len(names) == len(self.names) == 1:
            return given
        raise ValueError(
            f"The target_covariates have the columns {', '.join(names)}, but the data's are "
            f"{', '.join(self.names)}. Give both the same names, or pass .to_numpy()."
        )

    def _codes(self, k: int, column: Any, wanted: Any) -> np.ndarray:
        import pandas as pd

        levels, column = self.levels[k] or (), np.ma.filled(_as_objects(column), None)
        codes = pd.Index(levels, object).get_indexer(pd.Index(column, object))
        if (unseen := (codes < 0) & pd.notna(column) & wanted).any():
            raise ValueError(
                f"The class {column[unseen][0]!r} of {self._label(k)} is at "
                f"{counted(int((column[unseen] == column[unseen][0]).sum()), 'target')} but at no "
                "site, so its level is unknown. The data have "
                f"{', '.join(map(repr, levels[:20]))}. Merge it with one of those, or leave those "
                "targets out."
            )
        return np.where(codes < 0, np.nan, codes)


def _columns(given: Any, rows: int) -> list[Any]:
    if is_pandas(given):
        return [given] if given.ndim == 1 else [column for _, column in given.items()]
    return list(np.asanyarray(given).reshape(rows, -1).T)


def _as_objects(column: Any) -> Any:
    if np.ma.isMaskedArray(column):
        return np.where(column.mask, np.array(None), column.data.astype(object))
    return np.asarray(column, object)


def _classes(column: Any) -> tuple | None:
    """The distinct entries of a column of categories, or of text that does not spell numbers."""
    if column.dtype.kind not in "OUST":
        return None
    import pandas as pd

    entries = pd.Series(_as_objects(column)).dropna()
    if str(column.dtype) != "category":
        numbers = pd.to_numeric(entries, errors="coerce").notna()
        if numbers.all():
            return None
        if numbers.mean() > 0.5 and entries[numbers].nunique() > entries[~numbers].nunique():
            raise ValueError(
                f"A covariate holds numbers, but also {entries[~numbers].iloc[0]!r}. Correct that, "
                "mark it as missing with NaN, or use .astype('category') if they are classes."
            )
    return tuple(sorted(entries.unique().tolist(), key=str)) or None
