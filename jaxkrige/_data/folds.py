"""Which rows are held out together."""

from typing import Any

import numpy as np

from jaxkrige._data.measurements import Data
from jaxkrige._data.schedule import Schedule
from jaxkrige._data.spacing import compact_blocks
from jaxkrige._messages import counted
from jaxkrige._numerics import distinct_rows

NAMED_FOLDS = ("station", "gap")


def fold_labels(data: Data, folds: Any, spatial: bool, seed: int) -> np.ndarray | None:
    """The fold of each row of `data`, numbered from 0."""
    n = len(data)
    if n <= max(data.drift.shape[1], 1):
        raise ValueError(f"{counted(n, 'site')} leave too few to predict from. Give more data.")
    if spatial and not isinstance(folds, int | np.integer):
        raise ValueError("spatial=True needs a number of folds, such as folds=5.")
    if folds is None:
        return None
    if isinstance(folds, str):
        labels = _named(data, folds)
    elif isinstance(folds, int | np.integer):
        sites, site_of = distinct_rows(data.places)
        if not 2 <= folds <= len(sites):
            raise ValueError(
                f"folds must be from 2 to the number of sites, {len(sites)}, not {folds}."
            )
        if spatial:
            return compact_blocks(sites, int(folds))[site_of]
        labels = np.random.default_rng(seed).permutation(len(sites))[site_of] % folds
    else:
        if np.shape(folds) != data.rows.shape:
            raise ValueError(
                f"folds has shape {np.shape(folds)}. Give None, a whole number, or one label for "
                f"each of the {counted(len(data.rows), 'row')}."
            )
        kept = np.flatnonzero(data.rows >= 0)
        labels = np.asarray(folds)[kept[np.unique(data.rows[kept], return_index=True)[1]]]
    names, numbers = np.unique(labels, return_inverse=True)
    if len(names) < 2:
        raise ValueError("Every site is in the same fold. Give at least two different labels.")
    return numbers


def _named(data: Data, name: str) -> np.ndarray:
    if name not in NAMED_FOLDS or data.clock is None:
        raise ValueError(
            f"folds cannot be {name!r} here. With times it may be 'station' or 'gap'; otherwise "
            "give None, a whole number, or one label for each row."
        )
    schedule = Schedule.of(data.points)
    return schedule.stations if name == "station" else schedule.gaps
