"""Ten conditional draws on a million cells, against GSTools."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from benchmarks.measure import measure

DRAWS, SITES, NUGGET, RANGE = 10, 300, 0.05, 0.3
PEER_SHARE = 0.04  # Of the rows. GSTools' work is in proportion to the number of cells.


def _data() -> tuple[np.ndarray, np.ndarray]:
    random = np.random.default_rng(0)
    sites = random.uniform(0, 1, (SITES, 2))
    distances = np.linalg.norm(sites[:, None] - sites, axis=-1)
    covariance = np.exp(-3 * distances / RANGE) + NUGGET * np.eye(SITES)
    return sites, np.linalg.cholesky(covariance) @ random.standard_normal(SITES)


def _spread(draws: np.ndarray, rows: int) -> float:
    """The mean variance between draws, over the rows that both tools make."""
    return float(draws[:, :rows].var(axis=0, ddof=1).mean())


def _ours(side: int, rows: int, automatic: bool) -> Callable[[], float]:
    import jaxkrige as jk

    (sites, values), axis = _data(), np.linspace(0, 1, side)
    model = jk.fit(sites, values) if automatic else jk.Nugget(NUGGET) + jk.Exponential(1, RANGE)
    options = {"seed": 0, "size": DRAWS, "coords": sites, "values": values}
    return lambda: _spread(jk.simulate(model, jk.Grid(axis, axis), **options), rows)


def _gstools(side: int, rows: int) -> Callable[[], float]:
    import gstools

    (sites, values), axis = _data(), np.linspace(0, 1, side)
    model = gstools.Exponential(dim=2, var=1, len_scale=RANGE / 3, nugget=NUGGET)

    def work() -> float:
        field = gstools.CondSRF(gstools.krige.Ordinary(model, sites.T, values, exact=True))
        field.set_pos([axis, axis[:rows]], "structured")  # It then kriges once for all the draws.
        return _spread(np.array([field(seed=seed).T for seed in range(DRAWS)]), rows)

    return work


def run(quick: bool = False) -> list[dict]:
    side, calls = (100, 1) if quick else (1000, 2)
    rows, case = round(PEER_SHARE * side), f"{DRAWS} conditional draws, {side} x {side}"
    ours, peer = (
        measure(_ours, side, rows, False, calls=calls),
        measure(_gstools, side, rows, calls=1),
    )
    part = f"timed on {rows} of the {side} rows and scaled up; the memory is of that part"
    found = [
        ours.row(f"{case}, exponential", "jaxkrige", mean_variance=ours.answer),
        peer.row(
            f"{case}, exponential", "GSTools", side / rows, mean_variance=peer.answer, note=part
        ),
    ]
    if not quick:
        fitted = measure(_ours, side, rows, True)
        about = {"mean_variance": fitted.answer, "note": "the fit is not timed"}
        found.append(fitted.row(f"{case}, automatic model", "jaxkrige", **about))
    return found
