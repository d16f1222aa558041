import os
import time

import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from edges import COORDS, GRID, MODEL, VALUES, by_hand

import jaxkrige as jk

EXPECTED = np.reshape(by_hand(GRID.points()), (2, *GRID.shape))


def assert_is_the_map(dataset):
    np.testing.assert_allclose([dataset["mean"], dataset["std"]], EXPECTED, atol=1e-6)
    np.testing.assert_array_equal(dataset.x, GRID.x)


def test_the_map_is_lazy_and_chunked_and_threads_compute_it():
    lazy = jk.dask.krige(COORDS, VALUES, GRID, MODEL, chunks=(3, 5))
    assert lazy["mean"].chunks == ((3, 3, 2), (5, 5, 2))
    assert_is_the_map(lazy.compute(scheduler="threads", num_workers=4))


def test_columns_masks_and_transforms_are_as_in_krige():
    grid = jk.Grid(*GRID.axes, mask=np.tri(*GRID.shape, dtype=bool))
    problem = (COORDS, np.column_stack([VALUES, VALUES**2]), grid, MODEL)
    lazy = jk.dask.krige(*problem, chunks=4, transform="log")
    xr.testing.assert_allclose(lazy.compute(), jk.krige(*problem, transform="log").to_xarray())


@pytest.mark.parametrize("chunks", [0, 2.5, (1, 2, 3), "auto"])
def test_bad_chunks_are_refused(chunks):
    with pytest.raises(ValueError, match="positive whole number"):
        jk.dask.krige(COORDS, VALUES, GRID, MODEL, chunks=chunks)


def test_a_failed_run_leaves_no_store(tmp_path):
    drift = {"covariates": COORDS[:, 0], "target_covariates": lambda piece: piece.points()[:, 0]}
    lazy = jk.dask.krige(COORDS, VALUES, GRID, MODEL, **drift)
    broken = lazy["mean"].data.map_blocks(lambda block: block + int("x"), meta=np.empty((0, 0)))
    with pytest.raises(ValueError, match="invalid literal"):
        jk.dask.to_zarr(lazy.assign(mean=(("y", "x"), broken)), tmp_path / "map.zarr")
    assert not list(tmp_path.iterdir())


@pytest.mark.timeout(300)
def test_two_workers_get_the_fit_once_and_one_may_die(tmp_path):
    def watch(dask_worker):
        from jaxkrige._workflow.predictor import Predictor

        predict, seen = Predictor.predict, vars(dask_worker).setdefault("predictors", [])

        def watched(predictor, *arguments):
            seen.append(predictor)
            if len(seen) == getattr(dask_worker, "last_chunk", None):
                os._exit(1)
            time.sleep(0.05)  # So that the other worker cannot finish alone.
            return predict(predictor, *arguments)

        Predictor.predict = watched

    def copies_and_chunks(dask_worker):
        return len(set(dask_worker.predictors)), len(dask_worker.predictors)

    def doom(dask_worker):
        dask_worker.last_chunk = len(dask_worker.predictors) + 3

    local = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path}
    local["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(2, threads_per_worker=1, **local) as cluster, Client(cluster) as client:
        client.run(watch)
        assert_is_the_map(jk.dask.krige(COORDS, VALUES, GRID, MODEL, chunks=2).compute())
        copies, chunks = zip(*client.run(copies_and_chunks).values())
        assert copies == (1, 1) and sum(chunks) == 24

        victim = min(client.run(os.getpid))
        client.run(doom, workers=[victim])
        lazy = jk.dask.krige(COORDS, VALUES, GRID, MODEL, chunks=2)
        assert_is_the_map(xr.open_zarr(jk.dask.to_zarr(lazy, tmp_path / "map.zarr"), chunks=None))
        assert victim not in client.nthreads()
