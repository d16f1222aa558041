"""Kriging errors found by holding sites out: near the other data, and far from them."""

import math
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from jaxkrige._data import Schedule, Space, Spacing, lines_of, outward, patches_of
from jaxkrige._kriging.holdout import GlobalHoldout, Holdout
from jaxkrige._kriging.kriger import dealt_into
from jaxkrige._kriging.spacetime.districts import sampled_rows
from jaxkrige._models import PLACE
from jaxkrige._records import Record

_FOLDS, _COLOURS = 10, 6
_ENOUGH_SCORED, _MOST_SCORED, _MOST_SITES = 1000, 3000, 40_000
# Errors in the gaps are pooled over wide areas, so a sample of them will do. Those along lines on a
# surface share their neighbourhoods, so more of them cost little.
_MOST_FAR, _MOST_ON_LINES = 3000, 12_000
_PATCH_RADIUS = 2.0  # In gaps. Sites in such a patch are as far from the rest as targets are.
_BESIDE = 1.001  # Spacings. A site nearer than this to the rest is not in a gap.
_FEWEST_PATCHES = 6
_ERRORS_IN_A_GROUP = 4  # Roughly, the independent ones: a patch is a few gaps across.
_RECORD_WINDOWS, _RECORD_ERRORS = 24, 12_000
FEWEST_ERRORS = 12


class Errors(Record):
    """Predictions at n sites, from the data without each of f folds.

    Attributes:
        rows: Of the sites, in the data.
        points, values: `(n, d)` and `(n, k)`.
        mean, std: `(n, f, k)` and `(n, f)`; NaN where there is none. A site is never used to
            predict itself. The last of the f is the one to learn from.
        folds: Each site's, or -1 if it is in none.
        patch: The radius of the groups in which sites were held out; 0 if singly.
        count: How many independent errors the folds hold.
        worth: Of one error, beside an independent one. Those of a group are much alike.
        lines: How many lines those groups were; 0 if they were not lines.
    """

    rows: np.ndarray
    points: np.ndarray
    values: np.ndarray
    mean: np.ndarray
    std: np.ndarray
    folds: np.ndarray
    patch: float
    count: int
    worth: float = 1.0
    lines: int = 0

    @property
    def rmse(self) -> float:
        return float(np.sqrt(np.mean((self.values - self.mean[:, -1]) ** 2)))


NearAndFar = tuple[Errors | None, Errors | None]


def near_errors(data: Holdout) -> Errors | None:
    """Leave-one-out errors without each fold, so that no site has a say in how it is judged."""
    rows = _thinned(data.sample.points, _MOST_SITES)
    size = min(math.ceil(len(rows) / _FOLDS), _MOST_SCORED)
    folds = np.arange(len(rows)) % math.ceil(len(rows) / size)
    enough = len(rows) if isinstance(data, GlobalHoldout) else min(_ENOUGH_SCORED, len(rows))
    folds[folds >= math.ceil(enough / size)] = -1
    # A last, empty fold gives errors from all the data. One small fold of many sites is as good.
    count = folds.max() + 1 + (folds.max() > 0)
    found = [data.without(rows[folds == fold], rows) for fold in range(count)]
    mean, variance = (np.stack(parts, axis=1) for parts in zip(*found))
    return _collected(data, rows, mean, variance, folds, 0.0, int((folds >= 0).sum()))


def far_errors(data: Holdout, stretch: np.ndarray, space: Space) -> Errors | None:
    """Errors on whole lines, or in patches as wide as the gaps between the sites, if there are
    gaps.
    """
    points = data.sample.points * stretch
    spacing, patches = Spacing.of(points, space), lines_of(data.sample.points)
    if patches is not None and patches.max() < _FEWEST_PATCHES:
        patches = None
    if patches is None and not spacing.uneven:
        return None
    extent = np.linalg.norm(points - points.mean(axis=0), axis=1).max()
    radius = min(_PATCH_RADIUS * spacing.gap, extent / 2)
    cheap = patches is not None and (space.geographic or points.shape[1] == 2)
    rows = _thinned(data.sample.points, _MOST_ON_LINES if cheap else _MOST_FAR)
    if not (lined := patches is not None):
        patches = patches_of(points, radius)
    colours = patches % _COLOURS
    found: dict[frozenset, tuple[np.ndarray, np.ndarray]] = {}

    def without(*held_colours: int) -> tuple[np.ndarray, np.ndarray]:
        """Predict at the sites of those colours, unless they are right beside the rest."""
        if (key := frozenset(held_colours)) not in found:
            found[key] = mean, variance = data.unknown(len(rows))
            held = np.isin(colours, held_colours)
            if (~held).sum() >= FEWEST_ERRORS and (inside := np.flatnonzero(held[rows])).size:
                rest = KDTree(points[~held], balanced_tree=False)
                inside = inside[rest.query(points[rows[inside]])[0] > _BESIDE * spacing.site]
                mean[inside], variance[inside] = data.without(np.flatnonzero(held), rows[inside])
        return found[key]

    # A fold is judged by the errors of the others without it. Of many sites, one fold is enough.
    scored = _COLOURS if len(points) <= _MOST_SCORED else 1
    columns = [(fold,) for fold in range(scored)] + [()] * (scored > 1)
    each = [data.unknown(len(rows)) for _ in columns]
    for (fold, (mean, variance)), colour in product(zip(columns, each), range(_COLOURS)):
        own = colours[rows] == colour
        mean[own], variance[own] = (part[own] for part in without(colour, *fold))
    mean, variance = (np.stack(parts, axis=1) for parts in zip(*each))
    folds = np.where(colours[rows] < scored, colours[rows], -1)
    known = variance[:, -1] > 0
    if (groups := len(np.unique(patches[rows][known]))) < _FEWEST_PATCHES:
        return None
    # A long line holds as many independent errors as the patches that it crosses.
    alike = patches_of(points[rows], radius) if lined else patches[rows]
    count = len(np.unique(alike[known & (folds >= 0)]))
    worth = min(_ERRORS_IN_A_GROUP * len(np.unique(alike[known])) / known.sum(), 1)
    return _collected(data, rows, mean, variance, folds, radius, count, worth, groups * lined)


def _thinned(points: np.ndarray, most: int) -> np.ndarray:
    return outward(points)[:: math.ceil(len(points) / most)]


def _collected(
    data: Holdout,
    rows: np.ndarray,
    mean: np.ndarray,
    variance: np.ndarray,
    folds: np.ndarray,
    *design: Any,
) -> Errors | None:
    std = np.sqrt(np.where(variance > 0, variance, np.nan))
    kept = np.isfinite(std[:, -1])
    if (kept & (folds >= 0)).sum() < FEWEST_ERRORS:
        return None
    sample = data.sample.take(rows[kept])
    return Errors(
        rows[kept], sample.points, sample.values, mean[kept], std[kept], folds[kept], *design
    )


def survey_errors(data: Holdout, stretch: np.ndarray, space: Space) -> NearAndFar:
    near = near_errors(data)
    return near, near and far_errors(data, stretch, space)


def record_errors(data: Holdout) -> NearAndFar:
    """Errors in the gaps of a station's record, and at stations that are left out whole.

    Their points have no time, so each station's scale is pooled over its record.
    """
    schedule = Schedule.of(data.sample.points)
    rows = sampled_rows(schedule, _RECORD_WINDOWS, _RECORD_ERRORS)
    spacing = Spacing.of(schedule.places, Space(0.0)).site if len(schedule.places) > 1 else 1.0
    designs = [(schedule.gaps, spacing / 1000 * schedule.repeats)]
    if schedule.repeats and len(schedule.places) >= FEWEST_ERRORS:
        designs.append((schedule.stations, spacing))
    kriger = data.build(data.sample)
    ways = [dealt_into(_FOLDS, labels) if kriger.rebuilds else labels for labels, _ in designs]
    each = zip(*kriger.hold_out(rows, np.array(ways)))
    found: list[Errors | None] = []
    for (labels, patch), (mean, variance) in zip(designs, each):
        folds = np.where(
            np.random.default_rng(0).integers(3, size=labels.max() + 1)[labels[rows]], -1, 0
        )
        worth = min(_ERRORS_IN_A_GROUP * len(np.unique(labels[rows])) / len(rows), 1)
        count = int(worth * (folds == 0).sum())
        errors = _collected(
            data, rows, mean[:, None], variance[:, None], folds, patch, count, worth
        )
        found.append(errors and replace(errors, points=errors.points[:, PLACE]))
    return found[0], found[1] if found[1:] else None
