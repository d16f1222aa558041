"""Effective samples a second for both samplers, by the least well mixed value of the variogram.

Times are of the whole `fit`: warm-up, sampling, the evidence and the checks.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable

import numpy as np

from benchmarks.measure import DATA, measure

CASES = {"moving-average": "5 × 5 heights", "exponential": "exponential"}
LENGTHS = {"nuts": (100, 60), "gibbs": (200, 60)}  # Draws and warm-up, for each of two chains.


def run(quick: bool = False) -> list[dict]:
    """`agreement` is the largest relative difference in mean γ from that by NUTS."""
    if not (DATA / "wolfcamp.csv").exists():
        note = "missing: no wolfcamp.csv in JAXKRIGE_DATA"
        return [{"case": "Wolfcamp posterior", "tool": "jaxkrige", "note": note}]
    model = "exponential" if quick else "moving-average"
    rows, reference = [], None
    for sampler in LENGTHS:
        found, scores = measure(_setup, model, sampler), {}
        if not found.missing:
            gamma, ess, r_hat = found.answer
            reference = gamma if reference is None else reference
            scores = {"ess": ess, "ess_per_s": ess / found.seconds[-1], "r_hat": r_hat}
            scores["agreement"] = float(np.abs(gamma / reference - 1).max())
        rows.append(
            found.row(f"Wolfcamp posterior, {CASES[model]}, {sampler}", "jaxkrige", **scores)
        )
    return rows


def _setup(model: str, sampler: str) -> Callable[[], tuple]:
    import jaxkrige as jk

    if sampler == "nuts":
        import blackjax  # noqa: F401  A missing extra becomes the row's note.
    warnings.simplefilter("ignore", jk.KrigingWarning)  # The row itself gives R-hat.
    table = np.loadtxt(DATA / "wolfcamp.csv", delimiter=",", skiprows=1)
    draws, warmup = LENGTHS[sampler]
    options = {"method": "bayes", "sampler": sampler, "chains": 2, "draws": draws, "warmup": warmup}
    lags = np.kron([[10.0], [40.0], [100.0]], np.eye(2))

    def work() -> tuple:
        fit = jk.fit(table[:, :2], table[:, 2], model, **options)
        return np.asarray(fit.model(lags)), fit.posterior.ess, fit.posterior.r_hat

    return work
