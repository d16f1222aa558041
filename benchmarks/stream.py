"""Files and the command line: a grid larger than memory, a long table, and the second run."""

from __future__ import annotations

import compileall
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from benchmarks.measure import DATA, ROOT, measure


def run(quick: bool = False) -> list[dict]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        return [
            *(_geotiff(folder, side) for side in ((300,) if quick else (2000, 10_000))),
            *_table(folder, 20_000 if quick else 1_000_000),
            _second_run(folder, quick),
        ]


def _problem(side: int) -> tuple:
    import jaxkrige as jk

    random = np.random.default_rng(0)
    coords = random.uniform(0, 1000, (1000, 2))
    values = np.sin(coords / 70).sum(axis=1) + random.normal(0, 0.2, len(coords))
    axis = (np.arange(side) + 0.5) * 1000 / side
    return coords, values, jk.Grid(axis, axis), jk.Nugget(0.04) + jk.Exponential(1, 300)


def streaming(path: Path, side: int) -> Callable[[], str]:
    import jaxkrige as jk

    problem = _problem(side)
    return lambda: jk.krige_to_file(path, *problem).path


def _geotiff(folder: Path, side: int) -> dict:
    case, path = f"1,000 points to a GeoTIFF of {side**2:,} cells", folder / "map.tif"
    if shutil.disk_usage(folder).free < 17 * side**2:
        return {"case": case, "tool": "jaxkrige", "note": "missing: not enough free disk"}
    found = measure(streaming, path, side, calls=1)
    import rasterio

    import jaxkrige as jk

    coords, values, grid, model = _problem(side)
    sites = np.random.default_rng(1).choice(grid.x, (500, 2))
    exact = jk.krige(coords, values, sites, model)
    with rasterio.open(path) as raster:
        mean, std = np.array(list(raster.sample(sites))).T
    error = max(np.abs(mean - exact.mean).max(), np.abs(std**2 - exact.variance).max())
    note = f"{found.answer} path; {path.stat().st_size / 2**20:,.0f} MiB written; one call"
    path.unlink()
    return found.row(case, "jaxkrige", agreement=float(error), note=note) | {"warm_s": None}


def our_reader(path: Path) -> Callable[[], np.ndarray]:
    from jaxkrige._files.tables.points import read_points

    return lambda: read_points(path).values


def plain_reader(path: Path) -> Callable[[], np.ndarray]:
    import pandas as pd

    return lambda: pd.read_csv(path)["head"].to_numpy()


def _table(folder: Path, rows: int) -> list[dict]:
    case, path = f"Read a CSV of {rows:,} rows", folder / "long.csv"
    numbers = np.random.default_rng(0).uniform([3e5, 4e6, 0], [4e5, 5e6, 900], (rows, 3))
    np.savetxt(path, numbers, "%.3f", ",", header="x,y,head", comments="")
    ours, plain = (measure(reader, path, calls=10) for reader in (our_reader, plain_reader))
    difference = float(np.abs(ours.answer - plain.answer).max())
    note = f"{min(ours.seconds) / min(plain.seconds):.2f} times the time of read_csv"
    return [ours.row(case, "jaxkrige", agreement=difference, note=note), plain.row(case, "pandas")]


def _second_run(folder: Path, quick: bool) -> dict:
    row = {"case": "jaxkrige krige wolfcamp.csv -o map.png, whole process", "tool": "jaxkrige"}
    if not (wells := DATA / "wolfcamp.csv").exists():
        return row | {"note": "missing: wolfcamp.csv"}
    command = [sys.executable, "-m", "jaxkrige", "krige", wells, "-o", folder / "map.png"]
    command += ["--cell", "10"] * quick
    environment = {name: value for name, value in os.environ.items() if "JAX_" not in name}
    # Matplotlib keeps its own cache, whose rebuilding would flatter the second run.
    from matplotlib import font_manager, get_cachedir  # noqa: F401

    environment["MPLCONFIGDIR"] = get_cachedir()
    compileall.compile_dir(ROOT / "jaxkrige", quiet=1)  # As an installed package is.

    def timed(cache: Path) -> float:
        start, own = time.perf_counter(), environment | {"XDG_CACHE_HOME": str(cache)}
        subprocess.run(command, cwd=ROOT, env=own, check=True, capture_output=True)
        return time.perf_counter() - start

    caches = [folder / f"cache{number}" for number in range(1 if quick else 4)]
    first, second = np.median([(timed(cache), timed(cache)) for cache in caches], axis=0)
    note = f"the second run takes {second / first:.0%} of the first; medians of {len(caches)}"
    return row | {"first_s": first, "warm_s": second, "note": note}
