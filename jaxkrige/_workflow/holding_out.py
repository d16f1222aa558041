"""Each site predicted from all the others, with a distribution that it had no part in."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from jaxkrige._data import Data, outward
from jaxkrige._kriging.kriger import Moments
from jaxkrige._kriging.supports import Locations, Support
from jaxkrige._numerics import own_settings
from jaxkrige._results import Predictive
from jaxkrige._workflow.layouts import layout_of
from jaxkrige._workflow.predictor import Predictor

CROSS_FOLDS = 5


def predict_each_site(
    predictor: Predictor, rows: np.ndarray, labels: np.ndarray | None = None, relearn: bool = True
) -> Predictive:
    """Predict those rows. Repeats at a site go out together, and so do records that share a label.

    With `relearn`, the calibration is learnt again without each fold. Otherwise the rows are judged
    as the predictor's own calibration judged them, and those that it did not check are NaN.
    """
    if predictor.data.has_gaps:
        return _by_column(predictor, rows, labels, relearn)
    data, (sites, site_of) = predictor.data, predictor.sites
    alone, own = predictor if sites is data else replace(predictor, data=sites), site_of[rows]
    groups = None if labels is None else labels[np.unique(site_of, return_index=True)[1]]
    with own_settings():
        mean, variance = alone.kriger.hold_out(own, groups)
        if sites is not data and not data.cokriging and (trend := alone.kriger.trend()):
            change = (data.drift[rows] - sites.drift[own]) @ trend[0]
            mean = mean + (change[:, None] if predictor.draws else change)
    variance = (variance.T - sites.noise[own] + data.completed.noise[rows]).T
    if not (predictor.calibrating and (relearn or predictor.calibration)):
        return predictor.errors_from(None).distribution((mean, variance), Support())
    if not relearn:
        return _as_checked(predictor, own, (mean, variance))
    # A fold's calibration comes from the data without that fold.
    count = min(CROSS_FOLDS, math.ceil(CROSS_FOLDS * len(rows) / len(data)))
    folds = (np.argsort(outward(sites.points)) if groups is None else groups)[own] % count
    whole = predictor.blank((len(rows),))
    for held in (folds == fold for fold in np.unique(folds)):
        calibration = predictor.calibration_from(predictor.holdout.dropping(np.unique(own[held])))
        errors, support = predictor.errors_from(calibration), _at(sites, own[held])
        whole.put(held, errors.distribution((mean[held], variance[held]), support))
    return whole


def predict_rows(predictor: Predictor, held_out: Data) -> Predictive:
    """Predict other rows of the same data. The variance includes their noise."""
    support = _at(held_out, slice(None))
    with own_settings():
        mean, variance = predictor.kriger.predict(support)
    return predictor.errors.distribution((mean, (variance.T + held_out.noise).T), support)


def _at(data: Data, rows: Any) -> Locations:
    return Locations(data.points[rows], data.drift[rows])


def checked_rows(predictor: Predictor) -> np.ndarray | None:
    """The rows that the calibration held out to check itself on; None if there is none."""
    rows = []
    for columns, part in predictor.parts:
        if part.calibration is None:
            return None
        measured = np.flatnonzero(~np.isnan(predictor.data.sample.values[:, columns[0]]))
        rows.append(measured[np.isin(part.sites[1], part.calibration.near.checks.rows)])
    return np.unique(np.concatenate(rows))


def _as_checked(predictor: Predictor, sites: np.ndarray, moments: Moments) -> Predictive:
    """Give each site the spread and shape that the errors of the other folds showed."""
    assert predictor.calibration is not None
    checks, whole = predictor.calibration.near.checks, predictor.blank((len(sites),))
    place = np.full(len(predictor.sites[0]), -1)
    place[checks.rows] = np.arange(len(checks.rows))
    place, (mean, variance) = place[sites], moments
    mean[place < 0] = np.nan
    for fold in range(CROSS_FOLDS):
        held = place % CROSS_FOLDS == fold
        own = predictor.calibration.without(slice(fold, None, CROSS_FOLDS))
        errors: Any = predictor.errors_from(own)
        whole.put(
            held, errors.with_factor((mean[held], variance[held]), checks.factor[place[held]])
        )
    return whole


def _by_column(
    predictor: Predictor, rows: np.ndarray, labels: np.ndarray | None, relearn: bool
) -> Predictive:
    whole = predictor.blank((len(rows),))
    for columns, part in predictor.parts:
        measured = ~np.isnan(predictor.data.values[:, columns[0]])
        own = (np.cumsum(measured) - 1)[rows][measured[rows]]
        whole.put(
            np.ix_(measured[rows], columns),
            predict_each_site(part, own, None if labels is None else labels[measured], relearn),
        )
    return whole


def optimism_of_leave_one_out(predictor: Predictor, errors: np.ndarray) -> Iterator[str]:
    """A remark, if leave-one-out `errors` are much smaller than most of a map's will be."""
    predictor = predictor.parts[0][1]
    return layout_of(predictor.sites[0]).optimism(predictor.calibration, errors)


def nearest_rows(data: Data, count: int) -> np.ndarray:
    """Up to `count` other rows nearest to each."""
    points = layout_of(data).by_nearness()
    ranks = range(2, min(count, len(data) - 1) + 2)
    return KDTree(points, balanced_tree=False).query(points, ranks)[1]


def roughness_at(data: Data) -> np.ndarray:
    """How much the values nearest to each site vary, without its own. It is in their shape."""
    near = nearest_rows(data, 8)
    with warnings.catch_warnings(action="ignore"):  # Of a variable that no neighbour has.
        return np.nan_to_num(np.nanstd(data.observed[near], axis=1))
