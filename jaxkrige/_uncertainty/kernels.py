"""Sums over sites with Gaussian weights, exp(-2 d² / r²), where each site has its own radius r."""

import math
from itertools import product
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from jaxkrige._data import EARTH_RADIUS_KM, Space
from jaxkrige._input.grid import Grid, Window
from jaxkrige._numerics import in_threads, workers
from jaxkrige._records import Record

_REACH = 3.0  # Radii. The weight there is 2e-8.
_PAIRS_AT_ONCE = 2**17
_FEW_CELLS, _MOST_CELLS = 2**10, 2**16
_EXACT_ON_A_SPHERE = 2**14  # Cells of a lon/lat grid.
_EVEN_WIDTH = 0.02  # How much the cells of one lon/lat window may differ in width.


class Kernels(Record):
    """Each of n sites spreads its row of `columns`, `(n, c)`, over its `radii`.

    Attributes:
        points: `(n, d)`, in `space`.
        stretch: Multiplies the lags along each axis.
    """

    points: np.ndarray
    radii: np.ndarray
    columns: np.ndarray
    stretch: np.ndarray
    space: Space

    def at(self, sites: np.ndarray, blur: Any = 0.0) -> np.ndarray:
        """The kernels' sums `(m, c)` at `sites`, whose times are ignored.

        They are averaged over a support whose variance along an axis is `blur`.
        """
        sites, blur = sites[:, : len(self.stretch)], np.broadcast_to(blur, len(sites))
        found = np.zeros((len(sites), self.columns.shape[1]))

        def fill(targets: np.ndarray, rows: np.ndarray) -> None:
            own, blurs = sites[targets] * self.stretch, blur[targets, None]
            rows = self._near(rows, own, blurs.max())
            if len(targets) > 1 and len(targets) * len(rows) > _PAIRS_AT_ONCE:
                order = np.argpartition(max(own.T, key=np.ptp), len(own) // 2)
                for half in np.split(targets[order], [len(own) // 2]):
                    fill(half, rows)
                return
            rate, height = self._blurred(rows, blurs if np.ptp(blurs) else blurs[:1])
            squares = cdist(own, self.points[rows] * self.stretch, "sqeuclidean")
            found[targets] = (height * _decay(squares, rate)) @ self.columns[rows]

        known = np.flatnonzero(~np.isnan(sites).any(axis=1))
        parts = np.array_split(known, min(len(known) // _MOST_CELLS + 1, workers()))
        if known.size:
            in_threads(lambda part: fill(part, np.arange(len(self.points))), parts)
        return found

    def on_grid(self, grid: Grid, blur: float = 0.0) -> np.ndarray:
        """`(*grid.shape, c)`. The weights are products over the axes, so a sum is a
        matrix product.
        """
        if self.space.geographic and grid.size <= _EXACT_ON_A_SPHERE:
            return self.at(self.space.embed(grid.points()), blur).reshape(*grid.shape, -1)
        found = np.zeros((self.columns.shape[1], *grid.shape))

        def fill(window: Window, rows: np.ndarray) -> None:
            axes = [axis[part] for axis, part in zip(grid.axes[::-1], window)]
            outline = product(*(np.linspace(axis[0], axis[-1], 3) for axis in axes[::-1]))
            outline = self.space.embed(np.array(list(outline))) * self.stretch
            rows, shape = self._near(rows, outline, blur), tuple(map(len, axes))
            if not len(rows) or not (grid.mask is None or grid.mask[window].any()):
                return
            if (axis := self._axis_to_halve(axes, rows, outline)) is not None:
                part = window[axis]
                middle = (part.start + part.stop) // 2
                for half in slice(part.start, middle), slice(middle, part.stop):
                    fill((*window[:axis], half, *window[axis + 1 :]), rows)
                return
            rate, height = self._blurred(rows, blur)
            *slow, fast = (_decay(squares, rate) for squares in self._squares(axes, rows))
            left = self.columns[rows].T * height
            for factor in slow:
                left = (left[:, None] * factor).reshape(-1, len(rows))
            found[:, *window] = (left @ fast.T).reshape(-1, *shape)

        fill(tuple(slice(0, length) for length in grid.shape), np.arange(len(self.points)))
        return np.moveaxis(found, 0, -1)

    def _near(self, rows: np.ndarray, targets: np.ndarray, blur: float) -> np.ndarray:
        """The `rows` that reach the box around `targets`."""
        low, high = targets.min(axis=0), targets.max(axis=0)
        bulge = 0.25 * (high - low).max() * self.space.geographic  # Of a sphere, between samples.
        own = self.points[rows] * self.stretch
        outside = np.maximum(np.maximum(low - own, own - high) - bulge, 0)
        return rows[(outside**2).sum(axis=1) < _REACH**2 * (self.radii[rows] ** 2 + 4 * blur)]

    def _blurred(self, rows: np.ndarray, blur: Any) -> tuple[np.ndarray, np.ndarray]:
        squares, dim = self.radii[rows] ** 2, len(self.stretch) - self.space.geographic
        return 2 / (squares + 4 * blur), (squares / (squares + 4 * blur)) ** (dim / 2)

    def _axis_to_halve(self, axes: list, rows: np.ndarray, outline: np.ndarray) -> int | None:
        shape = [len(axis) for axis in axes]
        if self.space.geographic:
            widths = np.cos(np.radians(axes[0]))
            if np.ptp(widths) > _EVEN_WIDTH * widths.max():
                return 0
        wide = np.ptp(outline, axis=0).max() > 2 * np.median(self.radii[rows])
        entries = len(rows) * math.prod(shape) // shape[-1] if shape[1:] else len(rows) * shape[0]
        most = _FEW_CELLS if entries > _PAIRS_AT_ONCE // 4 and wide else _MOST_CELLS
        return int(np.argmax(shape)) if math.prod(shape) > most else None

    def _squares(self, axes: list, rows: np.ndarray) -> list[np.ndarray]:
        """Each axis's part of the squared distances, `(cells, sites)`, for axes z, y, x."""
        own = self.space.coords(self.points[rows]).T[::-1]
        lags = [axis[:, None] - sites for axis, sites in zip(axes, own)]
        if not self.space.geographic:
            return [(lag * factor) ** 2 for lag, factor in zip(lags, self.stretch[::-1])]
        north, east = ((2 * EARTH_RADIUS_KM * np.sin(np.radians(lag) / 2)) ** 2 for lag in lags)
        return [north, east * np.cos(np.radians(own[0])) * np.cos(np.radians(axes[0])).mean()]


def _decay(squares: np.ndarray, rate: np.ndarray) -> np.ndarray:
    """Held above the numbers so small that a processor slows down for them."""
    return np.exp(np.maximum(squares * -rate, -60))
