"""Cokriging's secondary variables where the targets hold them, which are measurements too."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from jaxkrige._data.coercion import as_floats
from jaxkrige._data.measurements import Data
from jaxkrige._data.plausibility import coded_gaps
from jaxkrige._data.repeats import merge_repeats
from jaxkrige._data.targets import Targets
from jaxkrige._input.alignment import column_names, is_pandas
from jaxkrige._messages import counted, warn

_MOST_VALUES = 4000  # They join one system.


def with_secondary(data: Data, values: Any, table: Any, targets: Targets) -> Data:
    """Add to the data each column of the targets' `table` that names one of the later `values`."""
    names = column_names(values) or ()
    held = [
        name for name in names[1:] if is_pandas(table) and name in getattr(table, "columns", ())
    ]
    if not (data.cokriging and held) or data.clock:
        return data
    listed = ", ".join(map(repr, held))
    if targets.shapes is not None:
        return _noted(
            data, f"The polygons' own {listed} was not used: only points add to the data."
        )
    targets = targets.read(data.covariates)
    points, known = targets.points(data), np.full((targets.size, len(names)), np.nan)
    for name in held:
        column = names.index(name)
        known[:, column] = as_floats(table[name], f"targets' {name}")
        sites = KDTree(data.points[~np.isnan(data.values[:, column])])
        repeated = sites.query(np.nan_to_num(points))[0] <= data.resolution
        known[repeated | ~targets.wanted(), column] = np.nan
    rows = np.flatnonzero(~np.isnan(known).all(axis=1))
    if not (count := len(rows)):
        return data
    note = f"Used {listed} at {counted(count, 'target')} as measurements."
    if count > (most := _MOST_VALUES // len(held)):
        rows = np.random.default_rng(0).choice(rows[np.lexsort(points[rows].T)], most, False)
        note = (
            f"Used {listed} at only {most:,} of {count:,} targets, as cokriging solves one system. "
            "A covariate would be used at them all."
        )
    terms = targets.covariate_rows(data.covariates)
    terms = np.empty((len(rows), 0)) if terms is None else terms[rows]
    added = {
        "points": points[rows],
        "values": data.transform.forward(known[rows]) - data.offset,
        "drift": data.trend.columns(points[rows], terms),
        "noise": np.full(len(rows), np.median(data.noise)),
    }
    joined: Any = {
        name: np.concatenate([getattr(data, name), more]) for name, more in added.items()
    }
    merged = replace(merge_repeats(replace(data, **joined)), notes=data.notes)
    return _noted(merged, note, *coded_gaps(known[rows], "targets"))


def _noted(data: Data, *notes: str) -> Data:
    warn(notes)
    return replace(data, notes=(*data.notes, *notes))
