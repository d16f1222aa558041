"""The `totals` verb."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxkrige._data import Targets
from jaxkrige._input.cells import cell_edges
from jaxkrige._input.grid import Grid
from jaxkrige._kriging.block_rule import block_sides
from jaxkrige._messages import counted, require_memory, warn
from jaxkrige._models import Model
from jaxkrige._numerics import require_whole
from jaxkrige._results import Fit
from jaxkrige._workflow.drawing import draw_in_batches
from jaxkrige._workflow.map_warnings import left_empty
from jaxkrige._workflow.mapping import fitted_predictor
from jaxkrige._workflow.request import Request, options_of_krige
from jaxkrige._workflow.summing import FEWEST_DRAWS, Sums, as_limits
from jaxkrige._workflow.zones import Zones

if TYPE_CHECKING:
    import pandas as pd


def totals(
    coords: Any,
    values: Any,
    grid: Any,
    model: str | Model | Fit = "auto",
    *,
    above: Any = None,
    zones: Any = None,
    size: int = 400,
    seed: int = 0,
    **options: Any,
) -> pd.DataFrame:
    """The area or volume above each limit, the amount there and its average, with intervals.

    A kriged map is too smooth to be cut at a limit, so conditional draws z are summed instead:
    size = Σ a [z > limit] and total = Σ a z [z > limit], over cells of area or volume a.
    Under calibration, the intervals also allow for its having been learnt from few errors.

    Args:
        coords, values, model: As for `krige`, with one value a site.
        grid: A `Grid`, a DataArray, or points that form a grid. Sizes are the ground's: in the
            coordinates' unit squared or cubed, and for longitude and latitude in km².
        above: One limit or several, in the original units. With none, whole zones are summed.
        zones: Polygons in a GeoDataFrame, named by its index, which take their exact share of each
            cell; in 3-D, of each layer. Or a label for each cell. By default the whole map.
        size: How many draws. Only a few are in memory at once.
        seed: The same seed and arguments give the same table.
        **options: Those of `krige`. A cell has the value at its centre, or with `block` set to the
            cells' sides, its mean.

    Returns:
        A row for each `zone`, limit `above` and `quantity`, and for a record each `time`, with the
        `mean` and the 95% interval from `low` to `high`. The quantities are `size`, `total` and
        `average`, whose mean is that of the total over that of the size. Its interval is over the
        draws that pass the limit somewhere.
    """
    require_whole("seed", seed, 0)
    require_whole("size, the number of draws,", size, FEWEST_DRAWS)
    limits = as_limits(above)
    given = options_of_krige(options) | {"targets": grid, "seed": seed}
    request = Request.of(coords, values, model, **given, purposes=("totals",))
    data, where = request.data, _cells_of(request)
    _require_cells_as_blocks(request, where.where)
    what = f"A draw of {counted(where.size, 'cell')}"
    require_memory(8 * 20 * where.size, what, "Use larger cells.")
    parts, cells = Zones.of(zones, where.where, data), where.where.size
    where = where.only(np.resize(parts.holds(cells), where.size)).read(data.covariates)
    parts = parts.within(where.wanted()[:cells])
    if not len(parts.cells):
        raise ValueError(
            "The map has no cell to sum. Check that the grid, its mask and any zones overlap, and "
            "are in one coordinate system."
        )
    warn([*left_empty(where.lacking), *parts.remarks()])
    sums = Sums(parts, limits, where.zoned_times, size)
    draw_in_batches(sums.add, fitted_predictor(request), where, size, seed, recalibrated=True)
    return sums.table()


def _cells_of(request: Request) -> Targets:
    """The targets as a grid, which points must form."""
    if isinstance(request.targets.where, Grid):
        return request.targets
    points = request.targets.read(request.data.covariates)
    if (gridded := points.gridded()) is None:
        raise ValueError(
            "Totals are summed over cells, and these points have no area, since they form no grid. "
            "Give a grid, such as Grid.covering(points, cell)."
        )
    cells, spread = gridded
    covariates = None if points.covariates is None else spread(np.asarray(points.covariates))
    cells = replace(cells, covariates=covariates, lacking=points.lacking)
    return cells.only(spread(np.ones(points.size)).ravel() == 1)


def _require_cells_as_blocks(request: Request, grid: Grid) -> None:
    if (block := block_sides(request.options.block, request.data.dim)) is None:
        return
    sides = [abs(np.diff(edges)) for edges in cell_edges(grid, False)]
    if not all(np.allclose(own, side, 1e-5, 0) for own, side in zip(sides, block)):
        usual = ", ".join(f"{own.mean():g}" for own in sides)
        raise ValueError(
            f"Totals count each block once, so block must be the sides of the cells ({usual}), "
            "and those must be even. Change one to match the other."
        )
