"""Effective samples a second for both samplers, by the least well mixed value of the variogram.

Times are of the whole `fit`: warm-up, sampling, the evidence and the checks. One chain's effective
size is a noisy figure, so the rate is pooled over several seeds.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable

import numpy as np

from benchmarks.measure import DATA, measure

RUNS: dict[str, dict] = {
    "NUTS": {"sampler": "nuts"},
    "Gibbs": {"sampler": "gibbs"},
    "NUTS, short": {"sampler": "nuts", "chains": 2, "draws": 100, "warmup": 60},
    "Gibbs, short": {"sampler": "gibbs", "chains": 2, "draws": 200, "warmup": 60},
}


def run(quick: bool = False) -> list[dict]:
    """`agreement` is the largest relative difference in mean γ from that by NUTS."""
    if not (DATA / "wolfcamp.csv").exists():
        note = "missing: no wolfcamp.csv in JAXKRIGE_DATA"
        return [{"case": "Wolfcamp posterior", "tool": "jaxkrige", "note": note}]
    model, seeds = ("exponential", 1) if quick else ("moving-average", 6)
    rows, reference = [], None
    for name, options in RUNS.items():
        found, scores = measure(_setup, model, options, calls=1 + seeds), {}
        if not found.missing:
            gammas, sizes, r_hats = map(np.array, zip(*found.answer[1:]))
            reference = gammas.mean(axis=0) if reference is None else reference
            scores = {"ess_per_s": sizes.sum() / sum(found.seconds[1:]), "r_hat": r_hats.max()}
            scores["agreement"] = float(np.abs(gammas.mean(axis=0) / reference - 1).max())
        rows.append(found.row(f"Wolfcamp posterior, {model}, {name}", "jaxkrige", **scores))
    return rows


def _setup(model: str, options: dict) -> Callable[[], list]:
    import jaxkrige as jk

    if options["sampler"] == "nuts":
        import blackjax  # noqa: F401  A missing extra becomes the row's note.
    warnings.simplefilter("ignore", jk.KrigingWarning)  # The row itself gives R-hat.
    table = np.loadtxt(DATA / "wolfcamp.csv", delimiter=",", skiprows=1)
    lags, found = np.kron([[10.0], [40.0], [100.0]], np.eye(2)), []

    def work() -> list:
        seed = max(len(found) - 1, 0)  # The cold call and the first warm one are the same.
        fit = jk.fit(table[:, :2], table[:, 2], model, method="bayes", seed=seed, **options)
        found.append((np.asarray(fit.model(lags)), fit.posterior.ess, fit.posterior.r_hat))
        return found

    return work
