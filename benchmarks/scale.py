"""Many data points: against peers on a large grid, up to a million points, and on real data."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.measure import DATA, measure, measure_r

RANGE, NUGGET = 0.15, 0.05
GSTAT = """
known <- data.frame(x = data[, 1], y = data[, 2], z = data[, 3])
wanted <- data.frame(x = sites[, 1], y = sites[, 2])
model <- vgm(1, "Exp", %(scale).17g, %(nugget).17g)
found <- krige(z ~ 1, ~ x + y, known, wanted, model, nmax = %(count)d, debug.level = 0)
c(found$var1.pred, found$var1.var)
"""


def run(quick: bool = False) -> list[dict]:
    return [*_against_peers(quick), *_growth(quick), *_real_data(quick)]


def held_out_scores(observed: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> dict:
    from jaxkrige._results.scores import gaussian_crps

    errors, std = observed - mean, np.sqrt(variance)
    return {
        "rmse": _rms(errors),
        "crps": float(gaussian_crps(errors, std).mean()),
        "coverage": float(np.mean(np.abs(errors) <= 1.959964 * std)),
    }


def fit_and_krige(*problem: Any) -> Callable[[], np.ndarray]:
    """The arguments are those of `krige`, and then its options as a dict."""
    import jaxkrige as jk

    warnings.simplefilter("ignore", jk.KrigingWarning)
    krige = jk.krige  # Importing is not timed, for any tool.

    def work() -> np.ndarray:
        result = krige(*problem[:-1], **problem[-1])
        return np.stack([result.mean, result.variance])

    return work


def krigekit(data: np.ndarray, sites: np.ndarray) -> Callable[[], np.ndarray]:
    from krigekit import ordinary_kriging

    model = {"vtype": "exp", "nugget": NUGGET, "sill": 1, "a_major": RANGE}
    return lambda: np.stack(ordinary_kriging(data[:, :2], data[:, 2], sites, model, nmax=32))


def boitata(data: np.ndarray, sites: np.ndarray) -> Callable[[], np.ndarray]:
    import boitata as bt

    def work() -> np.ndarray:
        model = bt.Variogram([("exponential", 1, RANGE)], nugget=NUGGET)
        # A radius of 2 holds the whole unit square, so only the count limits the search.
        kriging = bt.OrdinaryKriging(model, bt.Search(2.0, max_samples=32))
        return np.stack(kriging.fit(data[:, :2], data[:, 2]).predict(sites, return_variance=True))

    return work


def _against_peers(quick: bool) -> list[dict]:
    """Agreement is the largest difference from our 32 neighbours; errors are from gstat's 400."""
    import jaxkrige as jk

    count, side = (12_000, 128) if quick else (100_000, 1024)
    case, data = f"{count:,} points on {side} × {side} cells", _field(count)
    grid, model = _grid(side), jk.Nugget(NUGGET) + jk.Exponential(1, RANGE)
    # Whole rows, so that gstat has the same locality as on the full grid.
    part = np.arange(grid.size).reshape(grid.shape)[4::8].ravel()
    checked = np.random.default_rng(0).choice(len(part), 50 if quick else 2000, replace=False)

    def gstat(cells: np.ndarray, neighbors: int) -> Any:
        body = GSTAT % {"scale": RANGE / 3, "nugget": NUGGET, "count": neighbors}
        return measure_r(body, 1, data=data, sites=grid.points()[cells])

    peer, reference, setup = gstat(part, 32), gstat(part[checked], 400), gstat(part[:1], 32)

    def errors(answer: np.ndarray) -> dict:
        if peer.missing:
            return {}
        mean, variance = answer.reshape(2, -1)[:, checked] - reference.answer.reshape(2, -1)
        return {"mean_error": _rms(mean), "variance_error": _rms(variance)}

    rows = []
    for tool, neighbors in (("jaxkrige", "auto"), ("jaxkrige, neighbors=32", 32)):
        options = {"neighbors": neighbors}
        ours = measure(fit_and_krige, data[:, :2], data[:, 2], grid, model, options, calls=3)
        answer = ours.answer.reshape(2, -1)[:, part]
        rows.append(ours.row(case, tool, **errors(answer)))
    for name, tool in (("KrigeKit", krigekit), ("boitata", boitata)):
        theirs = measure(tool, data, grid.points(), calls=3)
        if theirs.missing:
            rows.append(theirs.row(case, name))
            continue
        found = theirs.answer.reshape(2, -1)
        agreement = float(np.abs(found - ours.answer.reshape(2, -1)).max())
        note = f"{min(theirs.seconds) / min(ours.seconds):.2f} × our neighbors=32"
        rows.append(
            theirs.row(case, name, **errors(found[:, part]), agreement=agreement, note=note)
        )
    if peer.missing:
        return [*rows, peer.row(case, "gstat")]
    agreement = float(np.abs(answer.ravel() - peer.answer).max())
    # Reading the data happens once, however many cells there are.
    whole = setup.seconds[0] + 8 * (peer.seconds[0] - setup.seconds[0])
    note = "timed on every eighth row, and scaled up"
    scale = whole / peer.seconds[0]
    return [
        *rows,
        peer.row(
            case, "gstat, nmax=32", scale, **errors(peer.answer), agreement=agreement, note=note
        ),
    ]


def _growth(quick: bool) -> list[dict]:
    side, rows = 64 if quick else 1024, []
    for count in (12_000,) if quick else (100_000, 1_000_000):
        data = _field(count)
        problem = data[:, :2], data[:, 2], _grid(side), "exponential", {}
        case = f"fit {count:,} points, and krige {side} × {side} cells"
        rows.append(measure(fit_and_krige, *problem, calls=1).row(case, "jaxkrige"))
        rows[-1]["note"] = f"{rows[-1]['first_s'] / rows[0]['first_s']:.1f} times the smallest"
    return rows


def _real_data(quick: bool) -> list[dict]:
    """Defaults, with a fifth of the sites or of the drill holes held out."""
    import pandas as pd

    rows = []
    for case, name, axes, value, unit in (
        ("Argo, °C at 100 dbar", "argo2016.csv.gz", ["lon", "lat"], "temp100", ["lon", "lat"]),
        ("Babbitt, % copper", "babbitt_drillholes_3d.csv.gz", ["x", "y", "z"], "cu", ["hole"]),
    ):
        if not (DATA / name).exists():
            rows.append({"case": case, "tool": "jaxkrige", "note": f"no {name} in JAXKRIGE_DATA"})
            continue
        table = pd.read_csv(DATA / name, dtype={"hole": str}).dropna(subset=[*axes, value])
        table = table[:: 5 if quick else 1]
        units = table.groupby(unit).ngroup().to_numpy()
        held = np.random.default_rng(0).permutation(units.max() + 1)[units] % 5 == 0
        coords, values = table[axes].to_numpy(), table[value].to_numpy()
        problem = coords[~held], values[~held], coords[held], {"geographic": "lon" in axes}
        ours = measure(fit_and_krige, *problem, calls=1)
        note = f"the training mean alone has RMSE {_rms(values[held] - values[~held].mean()):.3g}"
        scores = held_out_scores(values[held], *ours.answer)
        plain = measure(fit_and_krige, *problem[:-1], problem[-1] | {"calibrate": False}, calls=1)
        note += f"; calibrated, it takes {ours.seconds[0] / plain.seconds[0]:.1f} times as long"
        rows.append(ours.row(case, "jaxkrige", **scores, note=note))
        rows.append(
            plain.row(case, "calibrate=False", **held_out_scores(values[held], *plain.answer))
        )
    return rows


def _field(count: int) -> np.ndarray:
    """Columns x, y and a sum of random waves whose covariance is exponential, plus a nugget."""
    random = np.random.default_rng(0)
    waves = random.normal(size=(256, 2)) / np.abs(random.normal(size=(256, 1))) * 3 / RANGE
    phases, coords = random.uniform(0, 2 * np.pi, len(waves)), random.random((count, 2))
    values = sum(np.cos(coords @ wave + phase) for wave, phase in zip(waves, phases))
    values = values * np.sqrt(2 / len(waves)) + random.normal(0, np.sqrt(NUGGET), count)
    return np.column_stack([coords, values])


def _grid(side: int) -> Any:
    from jaxkrige import Grid

    return Grid(*[(np.arange(side) + 0.5) / side] * 2)


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))
