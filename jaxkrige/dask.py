"""Lazy maps on Dask, for one machine or a `dask.distributed` cluster. Needs the `dask` extra."""

from __future__ import annotations

import math
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any
from uuid import uuid4

import numpy as np

from jaxkrige._extras import require
from jaxkrige._files.atomic import PathLike, atomic
from jaxkrige._files.writing import check_output
from jaxkrige._grid import Grid, windows
from jaxkrige._labelled import resolve_crs, to_xarray
from jaxkrige._models.base import Model
from jaxkrige._verbs import transforms
from jaxkrige._verbs.fitted import Fit
from jaxkrige._verbs.krige import Job, check_piecewise_options, plan
from jaxkrige._verbs.messages import KrigingWarning
from jaxkrige._verbs.predictor import Predictor
from jaxkrige._verbs.targets import Targets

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
    **options: Any,
) -> xr.Dataset:
    """Check and fit now, and return `mean` and `std` on `grid` as Dask arrays to compute later.

    The data and the fit are one node of the graph, so each worker receives and factorises them
    once, and the scheduler can send them again if a worker is lost.

    Args:
        chunks: Cells along each side of a chunk: one number, or one for each axis of the result.
            By default a chunk has about a million cells.
        crs: The coordinate system to record. Nothing is reprojected.
        **options: Those of `jaxkrige.krige_to_file`.
    """
    dask, arrays = require("dask", "dask"), require("dask.array", "dask")
    if not isinstance(grid, Grid) or not grid.size:
        raise ValueError("A lazy map needs a Grid with cells. For points, use jaxkrige.krige.")
    check_piecewise_options(options)
    sides = None if chunks is None else _sides(chunks, len(grid.shape))
    if crs is not None:
        resolve_crs(crs, bool(options.get("geographic")))
    job = plan(coords, values, grid, model, **options)
    predictor, token = job.predictor, uuid4().hex
    columns, dtype = predictor.data.values.shape[1:], np.dtype(predictor.settings.dtype)
    sides = sides or tuple(part.stop for part in next(job.targets.windows()))

    shared = dask.delayed(predictor, name=f"predictor-{token}", traverse=False)
    counts = [math.ceil(length / side) for length, side in zip(grid.shape, sides)]
    blocks = np.empty(math.prod(counts), object)
    for index, window in enumerate(windows(grid.shape, sides)):
        targets = job.targets[window]
        part = dask.delayed(targets, name=f"targets-{token}-{index}", traverse=False)
        task = dask.delayed(_chunk, name="krige")(shared, part)
        blocks[index] = arrays.from_delayed(task, (2, *targets.shape, *columns), dtype)
    mean, std = arrays.block(blocks.reshape(*counts, *[1] * len(columns)).tolist())
    dataset = to_xarray(
        grid, {"mean": mean, "std": std}, geographic=predictor.fit.geographic, crs=crs
    )
    return dataset.assign_attrs(comment=predictor.fit.summary())


def to_zarr(dataset: xr.Dataset, path: PathLike) -> Path:
    """Compute `dataset` into a Zarr store that appears only when it is complete.

    Each worker writes its own chunks, so `path` must be on a file system that they all share.
    """
    check_output(path, formats=(".zarr",))
    with atomic(path) as scratch:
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


def _chunk(predictor: Predictor, targets: Targets) -> np.ndarray:
    job = Job(predictor, targets)
    mean, variance = transforms.moments(*job.gather(), predictor.fit.transform)
    distributed = require("distributed", "dask")
    with suppress(ValueError):  # Off a cluster, the job's own warnings have reached the user.
        distributed.get_worker()
        for note in job.notes:
            if note not in (*predictor.data.notes, *predictor.fit.notes):
                distributed.warn(note, KrigingWarning)
    return np.stack([mean, np.sqrt(variance)]).astype(predictor.settings.dtype, copy=False)
