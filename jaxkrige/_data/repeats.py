"""Rows that share a site."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from jaxkrige._data.measurements import Data, require_estimable_trend
from jaxkrige._messages import counted
from jaxkrige._models import TIME


def merge_repeats(data: Data) -> Data:
    """Sort the rows, so that their order cannot matter, and average exact values at one site.

    Rows with noise stay apart, since the solver weighs those itself.
    """
    columns = np.column_stack([data.points, data.noise, data.values, data.drift, data.below_limit])
    order = np.lexsort(columns.T[::-1])
    ordered, n = data.subset(order), len(data)
    count, site = _site_numbers(ordered, np.flatnonzero(ordered.noise == 0))
    rows = np.where(data.rows < 0, -1, site[np.argsort(order)][data.rows])
    if count == n:
        return replace(ordered, rows=rows, notes=data.notes)

    def averaged(array: np.ndarray) -> np.ndarray:
        totals, counts = np.zeros((2, count, *array.shape[1:]))
        np.add.at(totals, site, np.nan_to_num(array))
        np.add.at(counts, site, ~np.isnan(array))
        return totals / np.where(counts, counts, np.nan)

    repeated = np.bincount(site)[np.bincount(site) > 1]
    note = (
        f"Averaged {counted(int(repeated.sum()), 'value')} that share "
        f"{counted(len(repeated), 'site')}{' at one time' * bool(data.clock)}. To keep them "
        "apart, give their error with noise."
    )
    merged = ordered.subset(np.unique(site, return_index=True)[1])
    means: dict[str, Any] = {"values": averaged(ordered.values), "drift": averaged(ordered.drift)}
    if ordered.non_detects:
        means["non_detects"] = ordered.non_detects.merged(site)
    merged = replace(merged, **means, rows=rows, notes=(*data.notes, note))
    require_estimable_trend(merged)
    return merged


def by_site(data: Data) -> tuple[Data, np.ndarray]:
    """One row a site, which gives the same maps, and the row there of each row of sorted `data`.

    Noisy repeats are weighted by their precision. An exact value outweighs them all.
    """
    count, site = _site_numbers(data, np.arange(len(data))) if data.noise.any() else (0, None)
    if site is None or count == len(data):
        return data, np.arange(len(data))
    exact = np.bincount(site, data.noise == 0) > 0
    weights = np.where(exact[site], data.noise == 0, 1 / np.where(data.noise > 0, data.noise, 1))

    def averaged(array: np.ndarray) -> np.ndarray:
        shares = coo_array((weights, (site, np.arange(len(data))))).tocsr()
        with np.errstate(invalid="ignore"):
            return shares @ np.nan_to_num(array) / (shares @ ~np.isnan(array))

    merged = data.subset(np.unique(site, return_index=True)[1])
    noise = np.where(exact, 0, 1 / np.bincount(site, weights))
    return replace(
        merged, values=averaged(data.values), drift=averaged(data.drift), noise=noise
    ), site


def _site_numbers(data: Data, rows: np.ndarray) -> tuple[int, np.ndarray]:
    """How many sites sorted `data` have, and each row's, if only those `rows` may share one."""
    # Equal sites are adjacent. Chaining those first keeps the search for near ones linear.
    equal = np.flatnonzero((np.diff(data.points[rows], axis=0) == 0).all(axis=1))
    distinct = np.delete(rows, equal + 1)
    points = data.points[distinct]
    if clock := data.clock:  # Times that differ at all are apart.
        points[:, TIME] *= 2 * (data.resolution or 1) / clock.tick
    tree = KDTree(points, balanced_tree=False)
    near = distinct[tree.query_pairs(data.resolution, output_type="ndarray")]
    links = np.vstack([near, np.column_stack([rows[equal], rows[equal + 1]])])
    graph = coo_array((np.ones(len(links)), links.T), shape=(len(data), len(data)))
    return connected_components(graph, directed=False)
