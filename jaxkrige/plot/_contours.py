"""Contours on a map, labelled where there is room."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from scipy.spatial import KDTree

from jaxkrige.plot._style import INK

_MOST_HEAVY = 20  # Among more levels, only some are heavy: the index contours.
# These are in points.
_FONT = 7
_SAMPLE = 2  # Between the places along a line that a label is tried at.
_REPEAT = 160  # Of line, for each of its labels.


def draw_contours(
    ax: Axes, lines: list[tuple[float, np.ndarray]], sites: np.ndarray, veiled: np.ndarray
) -> None:
    """Draw lines, each a level and its vertices. Labels avoid `sites` and `veiled`, `(n, 2)`."""
    if not lines:
        return
    levels = np.array([level for level, _ in lines])
    heavy, paths = _is_index(levels), [line for _, line in lines]
    widths = np.where(heavy, 0.75, 0.3)
    drawn = LineCollection(paths, colors="black", linewidths=widths, zorder=1.1)
    ax.add_collection(drawn, autolim=False)

    ax.apply_aspect()
    inches = ax.figure.dpi_scale_trans
    to_points = (ax.transData - inches).get_matrix()[:2] * 72
    scale, shift = to_points.diagonal(), to_points[:, 2]
    corners = ax.bbox.transformed(inches.inverted()).get_points() * 72
    samples = [_resampled(path * scale + shift) for path in paths]
    # A site counts for as much as a line that crosses the label.
    ink = KDTree(np.vstack([*samples, (sites * scale + shift).repeat(_FONT, axis=0)]))
    pale, placed = KDTree(veiled * scale + shift), np.empty((0, 2))

    for row in sorted(range(len(lines)), key=lambda row: (not heavy[row], -len(samples[row]))):
        along, text = samples[row], f"{levels[row]:.10g}".replace("-", "−")
        half = 0.35 * _FONT * max(len(text), 2)
        if len(along) < 5 * (reach := round(half / _SAMPLE)):
            continue
        spots, chords = along[reach:-reach], along[2 * reach :] - along[: -2 * reach]
        crowding = ink.query_ball_point(spots, half, return_length=True) / (2 * reach + 1)
        free = ((corners[0] + half < spots) & (spots < corners[1] - half)).all(axis=1)
        free &= np.isinf(pale.query(spots, distance_upper_bound=_FONT / 2)[0])
        free &= heavy[row] | (crowding < 2)
        for part in np.array_split(np.arange(len(spots)), len(spots) * _SAMPLE // _REPEAT + 1):
            clear = np.linalg.norm(spots[part, None] - placed, axis=-1).min(1, initial=np.inf)
            if len(rows := part[free[part] & (clear > 2 * half + _FONT)]):
                # Of places that are equally clear, the middle of the stretch.
                best = rows[np.argmin(crowding[rows] + abs(rows - part.mean()) / len(part))]
                _label(ax, (spots[best] - shift) / scale, chords[best], text)
                placed = np.vstack([placed, spots[best]])


def _is_index(levels: np.ndarray) -> np.ndarray:
    """Whether each is a heavy contour: all of them, or every second, fifth or tenth, and so on."""
    if len(distinct := np.unique(levels)) <= _MOST_HEAVY:
        return np.ones(len(levels), bool)
    choices = np.outer([1, 10, 100, 1000], [2, 5, 10]).ravel()
    every = choices[np.searchsorted(choices, len(distinct) / _MOST_HEAVY)]
    roundest = np.argmax(abs(distinct / (every * np.diff(distinct).min()) % 1 - 0.5))
    return (np.searchsorted(distinct, levels) - roundest) % every == 0


def _resampled(path: np.ndarray) -> np.ndarray:
    lengths = np.r_[0, np.hypot(*np.diff(path, axis=0).T).cumsum()]
    even = np.arange(0, lengths[-1], _SAMPLE)
    return np.column_stack([np.interp(even, lengths, along) for along in path.T])


def _label(ax: Axes, place: np.ndarray, chord: np.ndarray, text: str) -> None:
    upright = (np.degrees(np.arctan2(chord[1], chord[0])) + 90) % 180 - 90
    box = {"boxstyle": "round,pad=0.1", "fc": "white", "alpha": 0.8, "lw": 0}
    label = ax.text(place[0], place[1], text, size=_FONT, color=INK, bbox=box, in_layout=False)
    label.set(ha="center", va="center_baseline", rotation=upright, rotation_mode="anchor")
