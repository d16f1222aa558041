"""Lazy maps on Dask, for one machine or a `dask.distributed` cluster. Needs the `dask` extra."""

from __future__ import annotations

import math
import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any
from uuid import uuid4

import numpy as np

from jaxkrige._data import Targets, require_grid
from jaxkrige._extras import require
from jaxkrige._files.atomic import PathLike, atomic
from jaxkrige._files.encoders import zarr_at_rest
from jaxkrige._files.sizes import require_disk
from jaxkrige._files.writing import check_output
from jaxkrige._input.crs import resolve_crs
from jaxkrige._input.grid import Grid, windows
from jaxkrige._messages import KrigingWarning
from jaxkrige._models import Model
from jaxkrige._results import Fit, band_names
from jaxkrige._results.labelled import to_xarray
from jaxkrige._workflow.mapping import MapRequest
from jaxkrige._workflow.predictor import Predictor

if TYPE_CHECKING:
    import xarray as xr

__all__ = ["krige", "to_zarr"]


def krige(
    coords: Any,
    values: Any,
    grid: Grid,
    model: str | Model | Fit = "auto",
    *,
    chunks: int | tuple[int, ...] | None = None,
    crs: Any = None,
    quantiles: Any = (),
    exceed: Any = (),
    **options: Any,
) -> xr.Dataset:
    """Check and fit now, and return `mean` and `std` on `grid` as Dask arrays to compute later.

    The data and the fit are one node of the graph, so each worker receives and factorises them
    once, and the scheduler can send them again if a worker is lost.

    Args:
        chunks: Cells along each side of a chunk: one number, or one for each axis of the result.
            By default a chunk has about a million cells.
        crs: The coordinate system to record. Nothing is reprojected.
        quantiles, exceed: Further bands, as in `Result.to_xarray`.
        **options: Those of `jaxkrige.krige_to_file`.
    """
    dask, arrays = require("dask", "dask"), require("dask.array", "dask")
    grid = require_grid(grid, "A lazy map")
    sides = (
        None
        if chunks is None
        else _sides(chunks, len(grid.shape) + (options.get("times") is not None))
    )
    if crs is not None:
        resolve_crs(crs, bool(options.get("geographic")))
    names = band_names(quantiles, exceed)
    job = MapRequest.of(coords, values, grid, model, **options)
    predictor = replace(job.predictor, options=replace(job.predictor.options, progress=False))
    token = uuid4().hex
    columns, dtype = predictor.data.values.shape[1:], np.dtype(predictor.options.dtype)
    sides = sides or tuple(part.stop for part in next(job.targets.windows()))

    shared = dask.delayed(predictor, name=f"predictor-{token}", traverse=False)
    counts = [math.ceil(length / side) for length, side in zip(job.targets.shape, sides)]
    blocks = np.empty(math.prod(counts), object)
    for index, window in enumerate(windows(job.targets.shape, sides)):
        targets = job.targets[window]
        part = dask.delayed(targets, name=f"targets-{token}-{index}", traverse=False)
        task = dask.delayed(_chunk, name="krige")(shared, part, quantiles, exceed)
        blocks[index] = arrays.from_delayed(task, (len(names), *targets.shape, *columns), dtype)
    bands = arrays.block(blocks.reshape(*counts, *[1] * len(columns)).tolist())
    dataset = to_xarray(
        job.targets,
        dict(zip(names, bands)),
        geographic=predictor.fit.geographic,
        crs=job.system(crs),
    )
    return dataset.assign_attrs(comment=predictor.fit.summary())


def to_zarr(dataset: xr.Dataset, path: PathLike) -> Path:
    """Compute `dataset` into a Zarr store that appears only when it is complete.

    Each worker writes its own chunks, so `path` must be on a file system that they all share.
    """
    check_output(path, bands=list(map(str, dataset.variables)), formats=(".zarr",))
    require_disk(Path(path).expanduser(), dataset.nbytes / 2, "the dataset")
    # After a failure Dask's own threads would go on writing, while the scratch folder is removed.
    dask = require("dask", "dask")
    with (
        atomic(path) as scratch,
        zarr_at_rest(),
        ThreadPoolExecutor(dask.config.get("num_workers", None) or os.cpu_count()) as pool,
        dask.config.set({} if dask.config.get("scheduler", None) else {"pool": pool}),
    ):
        dataset.to_zarr(scratch, zarr_format=2)
    return Path(path).expanduser()


def _sides(chunks: Any, dim: int) -> tuple[int, ...]:
    sides = np.asarray(chunks)
    if sides.dtype.kind not in "iu" or sides.shape not in ((), (dim,)) or (sides < 1).any():
        raise ValueError(
            f"chunks must be a positive whole number, or one for each of the {dim} axes, "
            f"not {chunks!r}."
        )
    return tuple(np.broadcast_to(sides, dim).tolist())


def _chunk(predictor: Predictor, targets: Targets, quantiles: Any, exceed: Any) -> np.ndarray:
    job = MapRequest(predictor, targets)
    bands = job.gather().bands(quantiles, exceed)
    distributed = require("distributed", "dask")
    with suppress(ValueError):  # Off a cluster, the job's own warnings have reached the user.
        distributed.get_worker()
        for note in job.new_notes():
            distributed.warn(note, KrigingWarning)
    return np.stack(list(bands.values())).astype(predictor.options.dtype, copy=False)
