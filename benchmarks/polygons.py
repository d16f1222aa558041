"""Means over 1,000 parcels from 1,000 points, with their variances."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks import grid
from benchmarks.measure import measure, measure_r

CHECKED = 40  # Parcels on which accuracy is judged.
GSTAT = """
rings <- split(as.data.frame(corners[, 1:2]), corners[, 3])
areas <- SpatialPolygons(lapply(names(rings), function(k) Polygons(list(Polygon(rings[[k]])), k)))
sites <- SpatialPointsDataFrame(data[, 1:2], data.frame(value = data[, 3]))
known <- gstat(formula = value ~ 1, data = sites, model = vgm(%g, "Exp", %g, %g))
found <- predict(known, areas, debug.level = 0,
                 sps.args = list(n = %d, type = "regular", offset = c(0.5, 0.5)))
c(found$var1.pred, found$var1.var)
"""


def parcels(count: int) -> np.ndarray:
    import shapely

    seeds = shapely.multipoints(grid.SIDE * np.random.default_rng(1).random((count, 2)))
    cells = shapely.get_parts(shapely.voronoi_polygons(seeds, ordered=True))
    return shapely.intersection(cells, shapely.box(0, 0, grid.SIDE, grid.SIDE))


def ours(points: Any, values: Any, shapes: Any, model: Any) -> Callable:
    from geopandas import GeoSeries

    from jaxkrige import krige

    def work() -> tuple:
        result = krige(points, values, GeoSeries(shapes), model)
        return result.mean, result.variance

    return work


def run(quick: bool = False) -> list[dict]:
    """The error is the largest relative one in a variance, from gstat with 8,000 nodes."""
    import shapely

    (points, values), shapes = (
        grid.survey(200 if quick else 1000),
        parcels(CHECKED if quick else 1000),
    )

    def gstat(nodes: int, count: int = CHECKED) -> Any:
        corners = np.column_stack(shapely.get_coordinates(shapes[:count], return_index=True))
        body = GSTAT % (grid.SILL, grid.RANGE / 3, grid.NUGGET, nodes)
        return measure_r(body, 1, data=np.column_stack([points, values]), corners=corners)

    def error(answer: Any) -> dict:
        if reference.missing:
            return {}
        variances = np.reshape(answer, (2, -1))[1, :CHECKED]
        return {"error": float(abs(variances / reference.answer[CHECKED:] - 1).max())}

    case, reference = f"{len(shapes):,} parcels", gstat(1000 if quick else 8000)
    own = measure(ours, points, values, shapes, grid.model("exponential", points, values), calls=3)
    rows = [own.row(case, "jaxkrige", **error(own.answer))]
    for nodes in (128, 500):
        found = gstat(nodes, len(shapes))
        rows.append(found.row(case, f"gstat, {nodes} nodes", **error(found.answer)))
    default = measure(ours, points, values, shapes, "auto")
    return [*rows, default.row(f"{case}, with the default's fit and calibration", "jaxkrige")]
