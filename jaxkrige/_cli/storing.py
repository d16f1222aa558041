"""A map that is in memory, to each of its files: as cells, points, polygons or contours."""

from pathlib import Path
from typing import Any

import numpy as np

from jaxkrige._cli.outputs import is_picture
from jaxkrige._cli.sources import Source
from jaxkrige._cli.targeting import Sites
from jaxkrige._data import Targets, targets_at
from jaxkrige._extras import require
from jaxkrige._files.vectors import VECTOR_FORMATS
from jaxkrige._files.writing import (
    GRID_FORMATS,
    PICTURE_FORMATS,
    POINT_FORMATS,
    check_outputs,
    write_grid,
    write_points,
)
from jaxkrige._input.crs import resolve_crs
from jaxkrige._input.grid import Grid
from jaxkrige._input.shapes import inner_points, is_features, polygons_of
from jaxkrige._results import Result
from jaxkrige._results.contours import contour_features, require_cells, round_levels
from jaxkrige._results.labelled import split_columns

_LINE_FORMATS = (".geojson", *VECTOR_FORMATS)


def as_given(sites: Sites, source: Source) -> Targets:
    """The targets before any mask, with their times."""
    times = sites.options.get("target_times")
    if not is_features(sites.where):
        return targets_at(sites.where, times)
    shapes = polygons_of(sites.where, "the targets", source.points.crs, source.points.geographic)
    return targets_at(inner_points(shapes), times, shapes)


def check_maps(
    paths: list[Path], source: Source, targets: Targets, bands: list[str], dtype: str = "float64"
) -> None:
    """Refuse, before any work, a format that cannot hold these targets."""
    formats = (*GRID_FORMATS, *PICTURE_FORMATS)
    shared: dict[str, Any] = {"bands": bands, "timed": targets.times is not None} | source.place
    shared |= {"dtype": dtype, "layers": dict(zip(targets.dims, targets.shape)).get("time", 1)}
    rasters = _rasters(paths, targets)
    if rasters and (gridded := targets.gridded()):
        check_outputs(rasters, source.files, gridded[0].where, formats=formats, **shared)
        paths = [path for path in paths if path not in rasters]
    formats = (*POINT_FORMATS, *PICTURE_FORMATS)
    check_outputs(paths, source.files, targets.where, formats=formats, **shared)


def store(
    paths: list[Path], source: Source, targets: Targets, bands: dict[str, np.ndarray], own: Any
) -> list[Path]:
    """Write the bands to those of the `paths` that are no pictures, and return the files."""
    rasters = [path for path in _rasters(paths, targets) if not is_picture(path)]
    files = [path for path in paths if path not in rasters and not is_picture(path)]
    for path in files:
        write_points(path, targets.where, bands, own=own, times=targets.zoned_times, **source.place)
    if rasters and (gridded := targets.gridded()):
        cells, spread = gridded
        bands = split_columns(bands, len(targets.shape))
        whole = (slice(None),) * len(cells.shape), {name: spread(bands[name]) for name in bands}
        layout = {
            "bands": list(bands),
            "times": cells.zoned_times,
            "dtype": next(iter(bands.values())).dtype,
        }
        files += write_grid(rasters, cells.where, [whole], **layout, **source.place)
    return files


def contour_paths(
    paths: list[Path], source: Source, targets: Targets, step: float | None, drawn: bool
) -> list[Path]:
    """Check and list the `paths` that take contours. `drawn` says that a picture does."""
    lines = [path for path in paths if path.suffix.lower() in _LINE_FORMATS]
    if step is None:
        if lines and isinstance(targets.where, Grid):
            raise ValueError(
                f"Cannot write a grid to {lines[0].name}. Give --contours STEP for its contours, "
                f"or write its cells to one of {', '.join(GRID_FORMATS)}."
            )
        return []
    require_cells(targets)
    round_levels(np.asarray(source.points.values), step)  # It refuses a step that is far too fine.
    if not (lines or drawn):
        raise ValueError(
            "--contours are drawn on a picture or written as lines. Add an output such as "
            "-o map.png or -o contours.gpkg."
        )
    for module in ("geopandas", "shapely") if lines else ():
        require(module, "geo")
    check_outputs(lines, source.files, formats=_LINE_FORMATS, **source.place)
    return lines


def store_contours(
    paths: list[Path], source: Source, result: Result, step: float | None, outline: Any
) -> list[Path]:
    if not paths:
        return []
    mean, crs = result._of_column(result.mean, 0), resolve_crs(**source.place)
    lines = contour_features(result._targets, mean, round_levels(mean, step), crs, outline)
    times = lines.pop("time").array if "time" in lines else None
    for path in paths:  # The lines take the place of the points.
        write_points(path, np.zeros((len(lines), 2)), {}, own=lines, times=times, **source.place)
    return paths


def _rasters(paths: list[Path], targets: Targets) -> list[Path]:
    """The outputs that take cells. In any format with rows, points keep their own columns."""
    if isinstance(targets.where, Grid):
        return paths
    return [path for path in paths if path.suffix.lower() in {*GRID_FORMATS} - {*POINT_FORMATS}]
