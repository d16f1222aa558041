"""Non-negative least squares on Cherry's 20 × 200 problems, against a loop over SciPy's solver."""

from __future__ import annotations

import time
from collections.abc import Callable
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


def _compare(case: str, ours: Callable[[], Any], peer: Callable[[], Any]) -> list[dict]:
    """`agreement` is the largest relative difference between the tools' residual norms."""
    (norms, converged), our_seconds = _timed(ours)
    expected, peer_seconds = _timed(peer)
    agreement = float(np.max(np.abs(np.asarray(norms) / expected - 1)))
    if not (np.all(converged) and agreement <= TOLERANCE):
        raise AssertionError(
            f"{case}: {np.mean(converged):.1%} converged, and residual norms differ from SciPy's "
            f"by {agreement:.1e}, where {TOLERANCE:.0e} is allowed."
        )
    return [
        {"case": case, "tool": "jaxkrige", **our_seconds, "agreement": agreement},
        {"case": case, "tool": "SciPy", **peer_seconds, "agreement": None},
    ]


def run(quick: bool = False) -> list[dict]:
    count = 50 if quick else 1000
    gammas = cherry.sample_variograms(cherry.exponential(), count)
    basis = cherry.design_matrix()
    penalised = [cherry.design_matrix(penalty) for penalty in cherry.PENALTIES]

    @jax.jit
    @jax.vmap
    def solve(gamma: jax.Array) -> tuple:
        solution = nnls(basis, gamma)
        return solution.residual_norm, solution.converged

    @jax.jit
    @jax.vmap
    def trace(gamma: jax.Array) -> tuple:
        path = penalty_path(cherry.LAGS, gamma, nodes=cherry.NODES, dim=3, nugget=False)
        return path.residual_norms, path.converged

    def scipy_path(gamma: np.ndarray) -> np.ndarray:
        rhs = np.append(gamma, 0)
        jumps = np.array([scipy.optimize.nnls(matrix, rhs)[0] for matrix in penalised])
        return np.linalg.norm(jumps @ basis.T - gamma, axis=1)

    with jax.enable_x64():
        return _compare(
            f"{count:,} problems, 20 × 200",
            lambda: solve(gammas),
            lambda: np.array([scipy.optimize.nnls(basis, gamma)[1] for gamma in gammas]),
        ) + _compare(
            f"45-penalty path, {count:,} problems",
            lambda: trace(gammas),
            lambda: np.array([scipy_path(gamma) for gamma in gammas]),
        )
