"""The headline: 1,000 points on 1000 × 1000 cells, mean and variance, factorisation included."""

from __future__ import annotations

import tempfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.measure import Measurement, measure, measure_r, process_seconds

SIDE, NUGGET, SILL, RANGE = 1000.0, 0.1, 1.0, 300.0
# Peers do this many evenly spread rows of the grid, and their times are scaled up to all of it.
ROWS = {"PyKrige": 25, "GSTools": 8, "gstat": 8, "SciPy": 100}
CALLS = 6  # For jaxkrige and PyKrige alike. The warm time is the best after the first.

# Finer boxes put more kinks in each tile. Barry and Ver Hoef's extent is the whole survey.
EXTENTS = {"5 × 4 moving average": (SIDE, SIDE), "5 × 4 moving average, fine boxes": (500, 400)}

_DEFAULT_JOB = """
import numpy as np, jaxkrige as jk
points, values, axis = np.load({path!r}).values()
result = jk.krige(points, values, jk.Grid(axis, axis))
result.mean, result.variance
"""

GSTAT = f"""
found <- krige(V3 ~ 1, ~ V1 + V2, as.data.frame(data), as.data.frame(cells), debug.level = 0,
               model = vgm({SILL}, "Exp", {RANGE / 3}, {NUGGET}))
c(found$var1.pred, found$var1.var)
"""


def survey(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Uniform sites, and a draw of the exponential field with its nugget by random waves."""
    random = np.random.default_rng(0)
    points = SIDE * random.random((count, 2))
    waves = random.normal(size=(2, 2000)) / np.abs(random.normal(size=2000)) * 3 / RANGE
    phases = random.uniform(0, 2 * np.pi, 2000)
    smooth = sum(np.cos(points @ wave + phase) for wave, phase in zip(waves.T, phases))
    return points, (SILL / 1000) ** 0.5 * smooth + NUGGET**0.5 * random.normal(size=count)


def model(name: str, points: np.ndarray, values: np.ndarray) -> Any:
    import jaxkrige as jk

    if name == "default fit":
        return jk.fit(points, values).model
    if name in EXTENTS:
        heights = 1 + np.random.default_rng(0).random((5, 4))
        heights *= (SILL / jk.MovingAverage(heights, EXTENTS[name]).sill) ** 0.5
        return jk.Nugget(NUGGET) + jk.MovingAverage(heights, EXTENTS[name])
    return jk.Nugget(NUGGET) + getattr(jk, name.title())(SILL, RANGE)


def ours(
    points: Any, values: Any, x: Any, y: Any, variogram: Any, dtype: str = "float64"
) -> Callable:
    from jaxkrige import Grid, krige

    def work() -> tuple:
        result = krige(points, values, Grid(x, y), variogram, dtype=dtype)
        return result.mean, result.variance

    return work


def calibrated(points: Any, values: Any, axis: Any, fit: Any) -> Callable:
    """A fit carries its calibration, which is part of the work here. A copy of it does not."""
    return ours(points, values, axis, axis, replace(fit))


def pykrige(points: Any, values: Any, x: Any, y: Any, family: str) -> Callable:
    from pykrige import OrdinaryKriging

    parameters = {"psill": SILL, "range": RANGE, "nugget": NUGGET}
    return lambda: OrdinaryKriging(*points.T, values, family, parameters).execute("grid", x, y)


def gstools(points: Any, values: Any, x: Any, y: Any) -> Callable:
    import gstools as gs

    variogram = gs.Exponential(dim=2, var=SILL, len_scale=RANGE / 3, nugget=NUGGET)
    return lambda: [
        array.T
        for array in gs.krige.Ordinary(variogram, points.T, values, exact=True).structured((x, y))
    ]


def scipy_by_hand(points: Any, values: Any, x: Any, y: Any) -> Callable:
    from scipy.linalg import blas, cholesky, lapack
    from scipy.spatial.distance import cdist

    def work() -> np.ndarray:
        matrix = SILL * np.exp(cdist(points, points) * (-3 / RANGE)) + NUGGET * np.eye(len(points))
        whitener = lapack.dtrtri(cholesky(matrix, lower=True), lower=True)[0]
        ones, data = whitener.sum(axis=1), whitener @ values
        level, found = ones @ data / (ones @ ones), np.empty((2, len(y), len(x)))
        for row, north in enumerate(y):
            between = cdist(np.column_stack([x, np.full_like(x, north)]), points).T
            between = np.exp(np.multiply(between, -3 / RANGE, out=between), out=between)
            white = blas.dtrmm(SILL, whitener, between, lower=True, overwrite_b=True)
            unknown = (1 - ones @ white) ** 2 / (ones @ ones)
            found[0, row] = level + (data - level * ones) @ white
            found[1, row] = SILL + NUGGET - np.einsum("ij,ij->j", white, white) + unknown
        return found

    return work


def run(quick: bool = False) -> list[dict]:
    """`agreement` is the largest difference from jaxkrige in the mean or the variance."""
    import jaxkrige as jk

    points, values = survey(300 if quick else 1000)
    axis = np.linspace(0, SIDE, 200 if quick else 1000)

    def some(tool: str) -> np.ndarray:
        return np.linspace(0, len(axis) - 1, ROWS[tool]).astype(int)

    def peer(tool: str, setup: Callable, *more: Any, calls: int = 2) -> Measurement:
        return measure(setup, points, values, axis, axis[some(tool)], *more, calls=calls)

    cells = jk.Grid(axis, axis[some("gstat")]).points()
    rival = peer("PyKrige", pykrige, "exponential", calls=CALLS)
    peers = {
        "exponential": {
            "PyKrige": rival,
            "GSTools": peer("GSTools", gstools),
            "gstat": measure_r(GSTAT, data=np.column_stack([points, values]), cells=cells),
            "SciPy": peer("SciPy", scipy_by_hand),
        },
        "spherical": {"PyKrige": peer("PyKrige", pykrige, "spherical", calls=CALLS)},
    }
    rows = []
    for case in ("exponential", "spherical", *EXTENTS, "default fit"):
        variogram = model(case, points, values)
        own = measure(ours, points, values, axis, axis, variogram, calls=CALLS)
        checked = some("PyKrige")
        exact = jk.krige(points, values, jk.Grid(axis, axis[checked]), variogram, tol=0)
        error = _difference(own, (exact.mean, exact.variance), checked)
        rows.append(own.row(case, "jaxkrige", agreement=error, note="agreement is with tol=0"))
        for tool, found in peers.get(case, {"PyKrige": rival}).items():
            columns: dict = {"note": f"timed on {ROWS[tool]} rows"}
            if case not in peers:
                columns["note"] += ", with the exponential model"
            elif not found.missing:
                columns["agreement"] = _difference(own, found.answer, some(tool))
            rows.append(found.row(case, tool, len(axis) / ROWS[tool], **columns))
        if case == "exponential":
            single = measure(ours, points, values, axis, axis, variogram, "float32")
            error = float(np.abs(np.subtract(single.answer, own.answer)).max())
            rows.append(single.row(case, "jaxkrige, float32", agreement=error))
    case = "default fit, calibrated"
    rows.append(
        measure(calibrated, points, values, axis, jk.fit(points, values), calls=CALLS).row(
            case, "jaxkrige"
        )
    )
    scale = len(axis) / ROWS["PyKrige"]
    rows.append(rival.row(case, "PyKrige", scale))
    case = "the whole default job"
    job = measure(ours, points, values, axis, axis, "auto", calls=CALLS).row(case, "jaxkrige")
    job |= {"first_s": _new_process(points, values, axis), "note": "first is a whole new process"}
    rows += [job, rival.row(case, "PyKrige", scale)]
    return (
        rows
        + _scattered(points, values, len(axis) ** 2)
        + _volume(points, values, 40 if quick else 100)
    )


def _new_process(points: np.ndarray, values: np.ndarray, axis: np.ndarray) -> float:
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := str(Path(folder, "job.npz")), points, values, axis)
        return min(process_seconds(_DEFAULT_JOB.format(path=path)) for _ in range(3))


def at_points(points: Any, values: Any, targets: Any) -> Callable:
    from jaxkrige import krige

    variogram = model("exponential", points, values)

    def work() -> tuple:
        result = krige(points, values, targets, variogram)
        return result.mean, result.variance

    return work


def pykrige_at_points(points: Any, values: Any, targets: Any) -> Callable:
    from pykrige import OrdinaryKriging

    setting = *points.T, values, "exponential", {"psill": SILL, "range": RANGE, "nugget": NUGGET}
    return lambda: OrdinaryKriging(*setting).execute("points", *targets.T)


def _scattered(points: np.ndarray, values: np.ndarray, count: int) -> list[dict]:
    case, targets = "scattered targets", SIDE * np.random.default_rng(2).random((count, 2))
    some = np.arange(0, count, 1000 // ROWS["PyKrige"])
    own = measure(at_points, points, values, targets, calls=CALLS)
    peer = measure(pykrige_at_points, points, values, targets[some], calls=CALLS)
    columns = {} if peer.missing else {"agreement": _difference(own, peer.answer, some)}
    scaled = peer.row(case, "PyKrige", count / len(some), note=f"timed on {len(some):,}", **columns)
    return [own.row(case, "jaxkrige"), scaled]


def volume(points: Any, values: Any, axis: Any) -> Callable:
    from jaxkrige import Grid, krige

    variogram = model("exponential", points, values)

    def work() -> tuple:
        result = krige(points, values, Grid(axis, axis, axis), variogram)
        return result.mean, result.variance

    return work


def pykrige_volume(points: Any, values: Any, axis: Any, heights: Any) -> Callable:
    from pykrige import OrdinaryKriging3D

    setting = *points.T, values, "exponential", {"psill": SILL, "range": RANGE, "nugget": NUGGET}
    built = OrdinaryKriging3D(*setting)  # It cross-validates here, which is no part of a map.
    return lambda: built.execute("grid", axis, axis, heights)


def _volume(flat: np.ndarray, values: np.ndarray, side: int) -> list[dict]:
    points = np.column_stack([flat, SIDE * np.random.default_rng(1).random(len(flat))])
    case, axis, layers = f"{side}³ cells", np.linspace(0, SIDE, side), np.array([0, side // 2, -2])
    own = measure(volume, points, values, axis, calls=3)
    peer = measure(pykrige_volume, points, values, axis, axis[layers], calls=3)
    columns = {} if peer.missing else {"agreement": _difference(own, peer.answer, layers)}
    scaled = peer.row(case, "PyKrige", side / len(layers), note="timed on 3 layers", **columns)
    return [own.row(case, "jaxkrige"), scaled]


def _difference(own: Measurement, answer: Any, rows: np.ndarray) -> float:
    expected = np.asarray(own.answer)[:, rows]
    difference = float(np.abs(np.reshape(answer, expected.shape) - expected).max())
    if not difference <= 2e-6:
        raise AssertionError(
            f"The answers differ by {difference:.2g}, so the work is not the same."
        )
    return difference
