"""The default fit's held-out scores on real data, over those of the best peer on each case."""

from __future__ import annotations

import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import special

from benchmarks.cases import Case, other_cases, recorded_cases
from benchmarks.measure import DATA
from jaxkrige._results.scores import gaussian_crps

Tool = Callable[[np.ndarray, np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


def run(quick: bool = False) -> list[dict]:
    """Two blocks of rows, each ending in a summary: geometric means of ratios, mean coverage.

    The first is against recorded scores of five peers. The second is on other data, against
    scikit-learn and PyKrige run here.
    """
    if not (DATA / "peer_scores.csv").exists():
        return [{"case": "accuracy", "tool": "jaxkrige", "note": "missing: no JAXKRIGE_DATA"}]
    some = slice(1 if quick else None)
    return recorded_block(list(recorded_cases())[some]) + live_block(list(other_cases())[some])


def recorded_block(cases: list[Case]) -> list[dict]:
    peers = pd.read_csv(DATA / "peer_scores.csv").set_index(["case", "peer"])
    rows = [_row(case, peers.loc[case.name]) for case in cases]
    return [*rows, _summary(rows, "best of five recorded peers")]


def live_block(cases: list[Case]) -> list[dict]:
    tools = {"sklearn": _sklearn, "pykrige-default": _pykrige("linear")}
    tools["pykrige-spherical"] = _pykrige("spherical")
    try:
        peers = [pd.DataFrame({n: score(c, tool) for n, tool in tools.items()}).T for c in cases]
    except ModuleNotFoundError as error:
        note = f"missing: {error.name} is not installed"
        return [{"case": "other data", "tool": "jaxkrige", "note": note}]
    rows = [_row(case, scores) for case, scores in zip(cases, peers)]
    return [*rows, _summary(rows, "best of scikit-learn and two PyKrige models")]


def score(case: Case, tool: Tool) -> dict:
    """Pooled over the case's test points."""
    parts = []
    for test in case.tests:
        with warnings.catch_warnings(action="ignore"):
            mean, std = tool(case.sites[~test], case.values[~test], case.sites[test])
        parts.append((case.values[test] - mean, std))
    errors, std = np.hstack(parts)
    return {
        "rmse": float(np.sqrt(np.mean(errors**2))),
        "crps": float(gaussian_crps(errors, std).mean()),
        "coverage": float(np.mean(np.abs(errors) <= special.ndtri(0.975) * std)),
    }


def sklearn_process(sites: np.ndarray, values: np.ndarray) -> Callable:
    """Fit Matérn 3/2 with a length scale an axis and white noise; returns its predictor."""
    from sklearn.gaussian_process import GaussianProcessRegressor
    from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

    centre, unit = sites.mean(axis=0), sites.std(axis=0).max()
    kernel = ConstantKernel() * Matern(np.ones(sites.shape[1]), nu=1.5) + WhiteKernel(0.1)
    process = GaussianProcessRegressor(kernel, normalize_y=True)
    process.fit((sites - centre) / unit, values)
    return lambda targets: process.predict((targets - centre) / unit, return_std=True)


def _jaxkrige(sites: np.ndarray, values: np.ndarray, targets: np.ndarray) -> tuple:
    import jaxkrige as jk

    result = jk.krige(sites, values, targets)
    return result.mean, result.std


def _sklearn(sites: np.ndarray, values: np.ndarray, targets: np.ndarray) -> tuple:
    return sklearn_process(sites, values)(targets)


def _pykrige(family: str) -> Tool:
    def predict(sites: np.ndarray, values: np.ndarray, targets: np.ndarray) -> tuple:
        from pykrige.ok import OrdinaryKriging

        mean, variance = OrdinaryKriging(*sites.T, values, family).execute("points", *targets.T)
        return np.asarray(mean), np.sqrt(np.maximum(np.asarray(variance), 0))

    return predict


def _row(case: Case, peers: pd.DataFrame) -> dict:
    ours = score(case, _jaxkrige)
    ratios = {f"{name}_ratio": ours[name] / float(peers[name].min()) for name in ("rmse", "crps")}
    note = f"best peer in RMSE: {peers.rmse.idxmin()}"
    return {"case": case.name, "tool": "jaxkrige", **ours, **ratios, "note": note}


def _summary(rows: list[dict], against: str) -> dict:
    table = pd.DataFrame(rows).set_index("case")
    means = {n: float(np.exp(np.log(table[n]).mean())) for n in ("rmse_ratio", "crps_ratio")}
    worst = f"worst RMSE ratio {table.rmse_ratio.max():.3f}, on {table.rmse_ratio.idxmax()}"
    label = {"case": f"all {len(rows)} cases", "tool": "jaxkrige"}
    return {
        **label,
        **means,
        "coverage": float(table.coverage.mean()),
        "note": f"{against}; {worst}",
    }
