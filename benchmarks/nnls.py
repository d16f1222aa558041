"""Non-negative least squares on Cherry's 20 × 200 problems, against a loop over SciPy's solver."""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
import scipy.optimize

from jaxkrige._fitting.shapiro_botha import penalty_path
from jaxkrige._numerics.nnls import nnls
from scripts.studies import cherry_design as cherry

TOLERANCE = 1e-7


def _timed(function: Callable[[], Any]) -> tuple[Any, dict[str, float]]:
    seconds = {}
    for name in ("first_s", "warm_s"):
        began = time.perf_counter()
        result = jax.block_until_ready(function())
        seconds[name] = time.perf_counter() - began
    return result, seconds


def _compare(case: str, ours: Callable[[str], Any], peer: Callable[[], Any]) -> list[dict]:
    """`agreement` is the largest difference from SciPy's answer, over its largest value."""
    expected, peer_seconds = _timed(peer)
    rows = []
    for tool, method in (("jaxkrige", "active-set"), ("projected gradient", "projected-gradient")):
        (found, converged), seconds = _timed(partial(ours, method))
        agreement = float(np.max(np.abs(found - expected).max(axis=1) / expected.max(axis=1)))
        if not (np.all(converged) and agreement <= TOLERANCE):
            raise AssertionError(
                f"{case}, {method}: {np.mean(converged):.1%} converged, and answers differ from "
                f"SciPy's by {agreement:.1e}, where {TOLERANCE:.0e} is allowed."
            )
        rows.append({"case": case, "tool": tool, **seconds, "agreement": agreement})
    return [*rows, {"case": case, "tool": "SciPy", **peer_seconds}]


def run(quick: bool = False) -> list[dict]:
    count = 50 if quick else 1000
    gammas = cherry.sample_variograms(cherry.exponential(), count)
    basis = cherry.design_matrix()
    penalised = [cherry.design_matrix(penalty) for penalty in cherry.PENALTIES]

    def for_each(solve: Callable) -> Callable[[str], Any]:
        batched = jax.jit(jax.vmap(solve, (0, None)), static_argnums=1)
        return partial(batched, gammas)

    @for_each
    def curves(gamma: jax.Array, method: str) -> tuple:
        solution = nnls(basis, gamma, method=method)
        return basis @ solution.x, solution.converged

    @for_each
    def paths(gamma: jax.Array, method: str) -> tuple:
        options = {"nodes": cherry.NODES, "dim": 3, "nugget": False, "method": method}
        path = penalty_path(cherry.LAGS, gamma, **options)
        return path.residual_norms, path.converged

    def scipy_path(gamma: np.ndarray) -> np.ndarray:
        rhs = np.append(gamma, 0)
        jumps = np.array([scipy.optimize.nnls(matrix, rhs)[0] for matrix in penalised])
        return np.linalg.norm(jumps @ basis.T - gamma, axis=1)

    with jax.enable_x64():
        return _compare(
            f"Fitted curves of {count:,} problems, 20 × 200",
            curves,
            lambda: np.array([basis @ scipy.optimize.nnls(basis, gamma)[0] for gamma in gammas]),
        ) + _compare(
            f"Residual norms along 45 penalties, {count:,} problems",
            paths,
            lambda: np.array([scipy_path(gamma) for gamma in gammas]),
        )
