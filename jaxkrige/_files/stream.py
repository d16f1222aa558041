"""Kriging straight to a file, for maps larger than memory."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxkrige._data import require_grid
from jaxkrige._files.atomic import PathLike
from jaxkrige._files.sizes import require_few_bands
from jaxkrige._files.writing import GRID_FORMATS, check_output, write_grid
from jaxkrige._input.grid import Grid, Window
from jaxkrige._messages import require_memory
from jaxkrige._models import Model
from jaxkrige._records import Record
from jaxkrige._results import Fit, Predictive, band_names
from jaxkrige._results.labelled import split_columns
from jaxkrige._workflow.mapping import MapRequest


class Written(Record):
    """What `krige_to_file` did.

    Attributes:
        files: Those that hold the map: one, or for ESRI ASCII one a band.
        fit, path, notes: As in the result of `krige`; `path` is how the map was computed.
    """

    files: tuple[Path, ...]
    fit: Fit
    path: str
    notes: tuple[str, ...]


def krige_to_file(
    path: PathLike,
    coords: Any,
    values: Any,
    grid: Grid,
    model: str | Model | Fit = "auto",
    *,
    crs: Any = None,
    quantiles: Any = (),
    exceed: Any = (),
    progress: bool = False,
    **options: Any,
) -> Written:
    """Krige `grid` piece by piece into a file, in memory that does not grow with the grid.

    The bands are `mean` and `std`, or `mean_0`, `mean_1`, ..., `std_0`, ... for several columns of
    values. With times, a GeoTIFF has such bands for each. The file appears only when it is
    complete.

    Args:
        path: Its extension picks the format: .tif, .zarr, .nc, .asc or .csv.
        crs: The coordinate system to record, such as "EPSG:28992". Nothing is reprojected.
        quantiles, exceed: Further bands, as in `Result.to_xarray`.
        **options: Those of `krige`, but for `return_weights` and `return_covariance`.
            `target_covariates` may be a function from a piece of the grid to its covariates.
    """
    grid = require_grid(grid, "krige_to_file")
    geographic = bool(options.get("geographic"))
    require_few_bands(quantiles, exceed)
    names = band_names(quantiles, exceed)
    check_output(
        path,
        (),
        grid,
        bands=names,
        crs=crs,
        geographic=geographic,
        formats=GRID_FORMATS,
        timed=options.get("times") is not None,
        layers=np.size(options.get("target_times", 0)),
        dtype=options.get("dtype", "float64"),
    )
    job = MapRequest.of(coords, values, grid, model, progress=progress, **options)
    files = write_map([path], job, job.pieces(), crs=crs, quantiles=quantiles, exceed=exceed)
    return Written(tuple(files), job.predictor.fit, job.predictor.kriger.name, job.notes)


def write_map(
    paths: Sequence[PathLike],
    job: MapRequest,
    pieces: Iterable[tuple[Window, Predictive]],
    *,
    crs: Any = None,
    quantiles: Any = (),
    exceed: Any = (),
) -> list[Path]:
    """Write the `pieces` of a job's grid to each of the `paths`, and return the files."""

    def bands(piece: Predictive) -> dict[str, Any]:
        return split_columns(piece.bands(quantiles, exceed), len(job.targets.shape))

    names = tuple(bands(job.predictor.blank((0,) * len(job.targets.shape))))
    piece = job.targets[next(job.targets.windows())]
    what = f"A piece of {len(names):,} bands"
    require_memory(16 * piece.size * len(names), what, "Ask for fewer quantiles and limits.")
    return write_grid(
        paths,
        job.targets.where,
        ((window, bands(piece)) for window, piece in pieces),
        bands=names,
        crs=job.system(crs),
        geographic=job.predictor.fit.geographic,
        dtype=job.predictor.options.dtype,
        times=job.targets.zoned_times,
    )
