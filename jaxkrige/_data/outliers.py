"""Rows that would mislead a variogram: wild values, and copies of a value at almost one site."""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from jaxkrige._data.sample import Sample

_NEIGHBOURS = 7  # Their median withstands as many wild values as are looked for.
_MOST_WILD = 3
_TAIL_SIZE = 12  # The next largest departures, which show how heavy the survey's own tail is.
# A tail that falls as a power has log spacings with exponential distributions, so a gap of five
# times their mean happens once in 150 surveys. The ratio across the gap is held within these.
_GAP, _LEAST_RATIO, _MOST_RATIO = 5.0, 4.0, 8.0
_EXAMINED, _EXTREMES = 20_000, 200
# Of the distance to a site's neighbours, and of its mean squared difference from them.
_CLOSE, _ALIKE = 0.1, 0.01


class WildValue(NamedTuple):
    """The place of a value that is out of line, and the `usual` value around it.

    `chance` is that of so large a departure anywhere in a clean survey of this size.
    """

    row: int
    column: int
    usual: float
    chance: float


def wild_values(points: np.ndarray, values: np.ndarray) -> Iterator[WildValue]:
    """Find the `values`, `(n, k)`, that are far out of line with their neighbours, worst first.

    A value is wild if it departs from them several times as far as any but the other wild ones.
    The heavier the survey's tail, the wider that gap must be. Columns are judged together, each
    in its own units, so that many of them raise no more alarms than one.
    """
    rows = np.arange(len(values))
    if len(rows) <= _MOST_WILD + _TAIL_SIZE:
        return
    if len(rows) > _EXAMINED:
        extremes = np.argpartition(np.nansum(values**2, axis=1), -_EXTREMES)[-_EXTREMES:]
        rows = np.union1d(rows[:: len(rows) // _EXAMINED], extremes)
    near = KDTree(points, balanced_tree=False).query(points[rows], range(2, _NEIGHBOURS + 2))[1]
    with warnings.catch_warnings(action="ignore"):  # Of a column that no neighbour has.
        median = np.nanmedian if np.isnan(values).any() else np.median
        usual = np.column_stack([median(column[near], axis=1) for column in values.T])
    departures = np.nan_to_num(abs(values[rows] - usual))
    unit = np.partition(departures, -_MOST_WILD - _TAIL_SIZE - 1, axis=0)[
        -_MOST_WILD - _TAIL_SIZE - 1
    ]
    # Where nearly all the values are equal, as on a dry day, the few others are the signal.
    departures /= np.where(unit > 1e-9 * departures.max(axis=0), unit, np.inf)
    worst = np.argsort(-departures, axis=None, kind="stable")[: _MOST_WILD + _TAIL_SIZE + 1]
    logs = np.log(np.maximum(departures.flat[worst], 1))
    for count in range(_MOST_WILD, 0, -1):
        heaviness = logs[count : count + _TAIL_SIZE].mean() - logs[count + _TAIL_SIZE]
        needed = np.clip(_GAP * heaviness, np.log(_LEAST_RATIO), np.log(_MOST_RATIO))
        if (gap := logs[count - 1] - logs[count]) > needed:
            # An exponential spacing, whose mean is itself estimated.
            chance = float((1 + gap / (_TAIL_SIZE * heaviness + 1e-9)) ** -_TAIL_SIZE)
            for row, column in zip(*np.unravel_index(worst[:count], usual.shape)):
                yield WildValue(int(rows[row]), int(column), float(usual[row, column]), chance)
            return


def near_copies(sample: Sample) -> np.ndarray:
    """The rows that nearly repeat an earlier one, in both site and values.

    The likelihood would take a few such pairs as proof that there is no nugget.
    """
    points, values = sample.points, sample.values
    tree, asked = KDTree(points, balanced_tree=False), slice(None, None, len(points) // 2000 + 1)
    ranks = range(2, min(2 * points.shape[1], len(points) - 1) + 2)
    spacing = np.median(tree.query(points[asked], ranks)[0])
    first, second = tree.query_pairs(_CLOSE * spacing, output_type="ndarray").T
    near = tree.query(points[first], min(_NEIGHBOURS + 1, len(points)))[1]
    # Judged against its own neighbours, since skewed values are all alike where they are low.
    usual = np.mean((values[first, None] - values[near]) ** 2, axis=(1, 2))
    apart = np.mean((values[first] - values[second]) ** 2, axis=1) + 2 * sample.noise[second]
    return np.unique(second[apart <= _ALIKE * usual])
