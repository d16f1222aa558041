"""The zones that totals are summed over, as the part of each cell that lies in each."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from jaxkrige._data import Data
from jaxkrige._input.alignment import on_axes
from jaxkrige._input.cells import cell_edges, cell_sizes, shares_inside
from jaxkrige._input.crs import system_name
from jaxkrige._input.grid import Grid
from jaxkrige._input.ground import areas_of
from jaxkrige._input.shapes import is_features, polygons_of
from jaxkrige._messages import counted, warn
from jaxkrige._numerics import groups_of
from jaxkrige._records import Record

WHOLE_MAP = "all"
_NEARLY_ALL = 0.99  # Of a zone. Cells that are masked by their centres leave slivers.
_FEW_CELLS = 4


class Zones(Record):
    """Zones with those `names`. They may overlap, so a cell may have several parts.

    Attributes:
        numbers, cells, sizes: For each part, its zone, its flat cell, and its area or volume.
        extents: Each zone's whole size, on the map or off it; NaN for an empty polygon.
        typical: The size of a cell that polygons cut; 0 if zones are made of whole cells.
    """

    names: Any
    numbers: np.ndarray
    cells: np.ndarray
    sizes: np.ndarray
    extents: np.ndarray
    typical: float = 0.0

    @classmethod
    def of(cls, given: Any, grid: Grid, data: Data) -> Zones:
        """Make zones from polygons or from a label for each cell. None makes the whole map one."""
        sizes = cell_sizes(grid, data.crs, data.geographic)
        if is_features(given):
            return cls._of_polygons(given, grid, sizes, data)
        numbers, names = _labels(given, grid)
        kept = numbers >= 0 if grid.mask is None else (numbers >= 0) & grid.mask.ravel()
        parts = numbers[kept], np.flatnonzero(kept), sizes.ravel()[kept]
        return cls(names, *parts, np.zeros(len(names)))

    @classmethod
    def _of_polygons(cls, features: Any, grid: Grid, sizes: np.ndarray, data: Data) -> Zones:
        import shapely

        if grid.y is None:
            raise ValueError("Polygons are zones of a map, not of a transect. Label its cells.")
        if features.crs is None and data.crs:
            warn([f"The zones state no system, and were taken to be in {system_name(data.crs)}."])
        polygons = polygons_of(features, "the zones", data.crs, data.geographic)
        labels, names = features.index.to_flat_index().factorize(use_na_sentinel=False)
        if not len(names):
            raise ValueError("The zones hold no polygon. Check the layer.")
        shapes = np.array([shapely.union_all(polygons[rows]) for rows in groups_of(labels)])
        edges, plan = cell_edges(grid, data.geographic), len(grid.x) * len(grid.y)
        layers, parts = np.arange(0, grid.size, plan)[:, None], []
        for number, shape in enumerate(shapes):
            cells, shares = shares_inside(shape, edges, data.geographic)
            cells = layers + cells
            parts.append((np.full(cells.size, number), cells, shares * sizes.flat[cells]))
        numbers, cells, inside = (np.concatenate(each, axis=None) for each in zip(*parts))
        depth = np.ptp(edges[2]) if edges[2:] else 1.0
        extents = depth * areas_of(shapes, data.crs, data.geographic)
        return cls(names, numbers, cells, inside, extents, float(sizes.mean()) * len(layers))

    @property
    def covered(self) -> np.ndarray:
        """The size of each zone's part of the map."""
        return np.bincount(self.numbers, self.sizes, len(self.names))

    def holds(self, count: int) -> np.ndarray:
        """Whether any zone has a part of each of that many cells."""
        return np.bincount(self.cells, minlength=count) > 0

    def within(self, mapped: np.ndarray) -> Zones:
        """The parts in the cells that a flat mask keeps."""
        kept = mapped[self.cells]
        return replace(
            self, numbers=self.numbers[kept], cells=self.cells[kept], sizes=self.sizes[kept]
        )

    def remarks(self) -> Iterator[str]:
        covered = self.covered
        if (missed := covered == 0).any():
            yield f"The totals are NaN in {self._listed(missed)}, where the map has no cell."
        if (partial := ~missed & (covered < _NEARLY_ALL * self.extents)).any():
            least = (covered[partial] / self.extents[partial]).min()
            yield (
                f"The map leaves out part of {self._listed(partial)}, and covers as little as "
                f"{np.floor(100 * least):.0f}% of one. The totals are of the mapped part alone."
            )
        if (small := ~missed & (covered < _FEW_CELLS * self.typical)).any():
            yield (
                f"Under {_FEW_CELLS} cells fit in {self._listed(small)}, so the totals there are "
                "rough and their intervals too wide. Use smaller cells."
            )

    def _listed(self, chosen: np.ndarray) -> str:
        names = [str(self.names[number]) for number in np.flatnonzero(chosen)]
        return f"{counted(len(names), 'zone')} ({', '.join(names[:3])}{', ...' * (len(names) > 3)})"


def _labels(given: Any, grid: Grid) -> tuple[np.ndarray, Any]:
    """Each cell's zone, with -1 for none, and the zones' names."""
    import pandas as pd

    if given is None:
        return np.zeros(grid.size, int), pd.Index([WHOLE_MAP])
    labels = np.asanyarray(on_axes(given, grid.axes, "zones"))
    if labels.shape not in (grid.shape, grid.shape[-2:], (grid.size,)):
        raise ValueError(
            "zones must be polygons in a GeoDataFrame, or a label for each cell in the grid's "
            f"shape, {grid.shape}; not {type(given).__name__} of shape {labels.shape}."
        )
    column = pd.Series(np.ma.getdata(labels).ravel())[~np.ma.getmaskarray(labels).ravel()]
    numbers = np.full(labels.size, -1)
    numbers[column.index], names = column.factorize(sort=True)
    return np.resize(numbers, grid.size), names
