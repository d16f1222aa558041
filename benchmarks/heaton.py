"""The satellite data of Heaton et al. (2019): fit plus prediction, cold, against GPBoost."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from benchmarks.measure import DATA, measure
from benchmarks.scale import fit_and_krige, held_out_scores


def run(quick: bool = False) -> list[dict]:
    """Every tool has a linear trend. The quick run scores training cells, to spare the test set."""
    import pandas as pd

    source = DATA / "heaton_satellite.csv.gz"
    if not source.exists():
        return [
            {"case": "Heaton", "tool": "jaxkrige", "note": f"no {source.name} in JAXKRIGE_DATA"}
        ]
    table = pd.read_csv(source).dropna(subset="true_temp")
    train, test = table[table.mask_temp.notna()], table[table.mask_temp.isna()]
    if quick:
        train, test = train[::33], train[16::330]
    case = f"Heaton, {len(train):,} cells to {len(test):,}"
    known, wanted = (part[["lon", "lat"]].to_numpy() for part in (train, test))
    problem, trend = (known, train.mask_temp.to_numpy(), wanted), {"trend": "linear"}
    runs = {
        "jaxkrige": (fit_and_krige, *problem, "exponential", trend),
        "jaxkrige, two exponentials": (fit_and_krige, *problem, "exponential+exponential", trend),
        "jaxkrige, auto": (fit_and_krige, *problem, "auto", trend),
        "GPBoost": (_gpboost, *problem),
    }
    rows = []
    for tool, job in runs.items():
        found = measure(*job, calls=1)  # type: ignore[arg-type]
        scores = {} if found.missing else held_out_scores(test.true_temp.to_numpy(), *found.answer)
        rows.append(found.row(case, tool, **scores))
    return rows


def _gpboost(known: np.ndarray, values: np.ndarray, wanted: np.ndarray) -> Callable[[], tuple]:
    import gpboost

    def drift(points: np.ndarray) -> np.ndarray:
        return np.column_stack([np.ones(len(points)), points - known.mean(axis=0)])

    def work() -> tuple:
        model = gpboost.GPModel(
            gp_coords=known, cov_function="exponential", gp_approx="vecchia", num_neighbors=20
        )
        model.fit(y=values, X=drift(known))
        found = model.predict(gp_coords_pred=wanted, X_pred=drift(wanted), predict_var=True)
        return found["mu"], found["var"]

    return work
