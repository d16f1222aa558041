"""Empirical variograms: scattered data against gstat, and a grid by FFT against pairs."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from benchmarks.measure import DATA, Measurement, measure, measure_r

GSTAT = "variogram(V3 ~ 1, ~ V1 + V2, as.data.frame(data))$gamma"


def run(quick: bool = False) -> list[dict]:
    """`agreement` is the largest relative difference in γ from jaxkrige."""
    rng = np.random.default_rng(0)
    sites = rng.random((4_000 if quick else 20_000, 2))
    values = np.sin(6 * sites).sum(axis=1) + rng.normal(0, 0.3, len(sites))
    ours = measure(_default, sites, values)
    gstat = measure_r(GSTAT, data=np.column_stack([sites, values]))
    rows = _compared(f"{len(sites):,} scattered points, 15 bins", ours, "gstat", gstat)

    if not (source := DATA / "heaton_satellite.csv.gz").exists():
        missing = Measurement(missing=f"missing: no {source.name} in JAXKRIGE_DATA")
        return [*rows, missing.row("Heaton grid", "jaxkrige")]
    import pandas as pd

    cells = pd.read_csv(source)[["lon", "lat", "mask_temp"]].dropna().to_numpy()
    if quick:
        cells = cells[cells[:, 0] < np.quantile(cells[:, 0], 0.1)]
    data = cells[:, :2].copy(), cells[:, 2].copy()
    # Pairs take long, and have nothing to warm up.
    ours, pairs = measure(_default, *data), measure(_by_pairs, *data, calls=1)
    return rows + _compared(f"Heaton grid, {len(cells):,} cells, 15 bins", ours, "pairs", pairs)


def _compared(case: str, ours: Measurement, tool: str, peer: Measurement) -> list[dict]:
    agreement = None if peer.missing else float(np.abs(peer.answer / ours.answer - 1).max())
    return [ours.row(case, "jaxkrige"), peer.row(case, tool, agreement=agreement)]


def _default(sites: np.ndarray, values: np.ndarray) -> Callable[[], np.ndarray]:
    from jaxkrige import empirical_variogram

    return lambda: empirical_variogram(sites, values).gamma


def _by_pairs(sites: np.ndarray, values: np.ndarray) -> Callable[[], np.ndarray]:
    from jaxkrige._variography.binning import choose_bins
    from jaxkrige._variography.estimators import matheron

    return lambda: matheron(sites, values[None], choose_bins(sites)).gamma[0]
