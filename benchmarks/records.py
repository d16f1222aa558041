"""Station records: accuracy in gaps and at new stations, a year of maps, and memory."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.measure import DATA, measure, measure_r

# RMSE of kriging each day alone with one pooled exponential variogram: new stations, then gaps.
DAY_BY_DAY = {"germany_pm10": (6.758, 6.056), "noaa_tmax": (2.492, 2.521)}
WEATHER = ["tmax", "wind", "humidity"]
FITTED = {"germany_pm10": [], "noaa_tmax": [], "newyork_ozone": WEATHER}  # With these covariates.
TIMED_CELLS = 1500  # That krigeST predicts.
GSTAT = """
suppressMessages(library(spacetime))
days <- function(steps) as.POSIXct("2005-01-01", tz = "UTC") + 86400 * steps
full <- STFDF(SpatialPoints(stations), days(0:364), data.frame(z = as.vector(t(values))))
model <- vgmST("separable", space = vgm(0.85, "Exp", 3e5, 0.15), time = vgm(1, "Exp", 2.5),
               sill = 124)
attr(model, "temporal unit") <- "days"
wanted <- STF(SpatialPoints(cells), days(100:102))
found <- krigeST(z ~ 1, as(full, "STSDF"), wanted, model, nmax = 50, stAni = 1.2e5 / 86400,
                 computeVar = TRUE, progress = FALSE)
found$var1.pred
"""


def read(name: str) -> pd.DataFrame:
    table = pd.read_csv(next((DATA / "spacetime").glob(f"{name}.csv*")), parse_dates=["date"])
    numbers = {"step": table.date, "station": table.site}
    return table.assign(
        **{key: pd.factorize(column, sort=True)[0] for key, column in numbers.items()}
    )


def predict(train: pd.DataFrame, test: pd.DataFrame, covariates: list | None = None) -> dict:
    import jaxkrige as jk

    drift = (
        {"covariates": train[covariates], "target_covariates": test[covariates]}
        if covariates
        else {}
    )
    found = jk.krige(
        train[["x", "y"]],
        train.z,
        test[["x", "y"]],
        times=train.date,
        target_times=test.date,
        **drift,
    )
    low, high = found.interval()
    return {
        "rmse": np.sqrt(np.mean((found.mean - test.z) ** 2)),
        "coverage": test.z.between(low, high).mean(),
    }


def accuracy() -> Iterator[dict]:
    import jaxkrige as jk

    for name, baselines in DAY_BY_DAY.items():
        table = read(name).query("step < 365")
        tasks = {
            "stations": table.station % 5 == 0,
            "gaps": (table.step // 7 + table.station) % 10 == 0,
        }
        for (task, held), baseline in zip(tasks.items(), baselines):
            found = predict(table[~held], table[held])
            yield {"case": f"{name}, {task}", **found, "over_day_by_day": found["rmse"] / baseline}
    table = read("germany_pm10")
    found = jk.cross_validate(table[["x", "y"]], table.z, times=table.date, folds="station")
    yield {
        "case": "germany_pm10, each station",
        "rmse": found.rmse,
        "coverage": found.coverage,
        "note": "published: 6.05",
    }
    table = read("newyork_ozone").dropna(subset="z")
    found = predict(table[table.holdout == 0], table[table.holdout == 1], WEATHER)
    yield {"case": "newyork_ozone", **found, "note": "published: 6.36"}


def year_of_maps(table: pd.DataFrame, axes: list) -> Callable:
    import jaxkrige as jk

    fit, days = jk.fit(table[["x", "y"]], table.z, times=table.date), np.unique(table.date)
    fit = replace(fit)  # A copy carries no calibration, which is part of the work.

    def work() -> float:
        found = jk.krige(
            table[["x", "y"]], table.z, jk.Grid(*axes), fit, times=table.date, target_times=days
        )
        return found.std.mean()

    return work


def first_year(name: str, covariates: list) -> Callable[[], Any]:
    import jaxkrige as jk

    table = read(name).query("step < 365").dropna(subset="z")
    drift = table[covariates] if covariates else None
    return lambda: jk.fit(table[["x", "y"]], table.z, times=table.date, covariates=drift).objective


def whole_record(table: pd.DataFrame) -> Callable[[], Any]:
    return lambda: predict(table, table[table.step % 30 == 0].assign(x=table.x + 10))


def run(quick: bool = False) -> list[dict]:
    if quick or not (DATA / "spacetime").exists():
        return [
            {
                "case": "records",
                "tool": "jaxkrige",
                "note": "missing: needs JAXKRIGE_DATA, and no --quick",
            }
        ]
    warnings.simplefilter("ignore", UserWarning)
    table, case = read("germany_pm10"), "365 maps of 100 × 100 cells"
    axes = [np.linspace(table[axis].min(), table[axis].max(), 100) for axis in "xy"]
    cells = np.random.default_rng(0).permutation(np.stack(np.meshgrid(*axes), -1).reshape(-1, 2))
    stations, values = (
        table.groupby("station")[["x", "y"]].first(),
        table.pivot(index="step", columns="station", values="z"),
    )
    peer = measure_r(GSTAT, 1, stations=stations, values=values, cells=cells[: TIMED_CELLS // 3])
    return [
        measure(year_of_maps, table, axes, calls=1).row(case, "jaxkrige"),
        peer.row(
            case, "krigeST, nmax=50", 365e4 / TIMED_CELLS, note=f"timed on {TIMED_CELLS:,} targets"
        ),
        measure(whole_record, read("noaa_tmax"), calls=1).row(
            "All of noaa_tmax, fitted and kriged every 30th day", "jaxkrige"
        ),
        *(
            measure(first_year, name, covariates, calls=1).row(f"Fit {name}", "jaxkrige")
            for name, covariates in FITTED.items()
        ),
        *({"tool": "jaxkrige"} | row for row in accuracy()),
    ]
