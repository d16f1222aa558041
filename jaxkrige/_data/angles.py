"""Values that are directions, which kriging would average across north to their opposite."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree

# The period, and the share of it that the values must span. Eight compass points span 7/8.
_PERIODS = {360.0: 0.85, 180.0: 0.97, 2 * np.pi: 0.97}
_NEIGHBOURS, _TRIED = 4, 2000
_FEWEST = 3  # Sites on each side of the wrap. One wild value among zeros is no direction.


def wrapped_angles(
    points: np.ndarray, values: np.ndarray, times: np.ndarray | None
) -> Iterator[str]:
    """A remark, if values at the two ends of a turn are neighbours far more often than others."""
    for column in values.reshape(len(values), -1).T:
        known = ~np.isnan(column)
        angles = column[known]
        if (period := _period(angles)) is None:
            continue
        places = points[known]
        if times is not None:  # Neighbours are of one time.
            steps = np.unique(times[known], return_inverse=True)[1]
            places = np.column_stack([places, steps * 2 * (np.ptp(places, axis=0).max() or 1)])
        if _wraps(places, angles / period):
            yield _remark(angles, period)
            return


def _period(values: np.ndarray) -> float | None:
    """The turn that the values fill, from zero or about it."""
    low, high = values.min(initial=np.inf), values.max(initial=-np.inf)
    for period, share in _PERIODS.items():
        limit = period * 1.001
        inside = (low >= 0 and high <= limit) or max(-low, high) <= limit / 2
        if inside and high - low >= share * period and len(np.unique(values)) > 2:
            return period
    return None


def _wraps(places: np.ndarray, turns: np.ndarray) -> bool:
    if len(places) <= _NEIGHBOURS:
        return False
    rows = np.arange(0, len(places), len(places) // _TRIED + 1)
    near = KDTree(places, balanced_tree=False).query(places[rows], _NEIGHBOURS + 1)[1][:, 1:]
    steps = abs(turns[near] - turns[rows, None])
    jumps, opposed = steps > 3 / 4, abs(steps - 1 / 2) < 1 / 6
    sites = np.union1d(near[jumps], rows[jumps.any(axis=1)])
    high = turns[sites] > (turns.min() + turns.max()) / 2
    on_circle = np.minimum(steps, 1 - steps)
    return bool(
        min(high.sum(), (~high).sum()) >= _FEWEST
        and jumps.sum() > 2 * opposed.sum()
        and (on_circle**2).sum() < (steps**2).sum() / 3
    )


def _remark(angles: np.ndarray, period: float) -> str:
    distinct = np.unique(angles)
    gaps = np.diff(distinct)
    remedy = (
        "Krige the sine and the cosine of "
        f"{'twice ' * (period == 180)}the angle, and take {'half ' * (period == 180)}their arctan2."
    )
    if gaps.max() > period / 4:
        unused = distinct[gaps.argmax()] + gaps.max() / 2
        remedy = (
            f"Subtract {period:.7g} from those above {unused:.3g}, and read the map modulo that."
        )
    return (
        f"The values look like directions: {distinct[0]:.3g} and {distinct[-1]:.3g} would be "
        f"nearly the same one, but are averaged to {distinct[[0, -1]].mean():.3g}. {remedy}"
    )
