"""The default at its worst: real surveys cut small, or given one ordinary flaw.

A case is plainly wrong if any standard deviation passes the training values' range; if 95%
intervals cover under 80%, or 70% with thirty sites; if the model's mean γ over pairs of sites is
over three times the variance; if the average of 1,000 draws misses the map's by 0.03 deviations
plus three standard errors; or if twins or a section raise RMSE by 15%.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

import jaxkrige as jk
from benchmarks.cases import surveys
from benchmarks.measure import DATA

_DRAWS, _DRAWN_SITES = 1000, 200


class Trial(NamedTuple):
    """Training `sites` and `values`, and the `truth` at the `targets`."""

    sites: np.ndarray
    values: np.ndarray
    targets: np.ndarray
    truth: np.ndarray


def run(quick: bool = False) -> list[dict]:
    """A row for each case that is plainly wrong, a row for each kind of case, and the dry days."""
    if not (DATA / "field").exists():
        return [{"case": "worst", "tool": "jaxkrige", "note": "missing: no JAXKRIGE_DATA"}]
    chosen = list(surveys())[: 1 if quick else None]
    table = pd.DataFrame([row for survey in chosen for row in judged(*survey, seed=0)])
    wrong = [
        {"case": f"{row.survey}, {row.kind}", "tool": "jaxkrige", "note": row.faults}
        for row in table[table.faults != ""].itertuples()
    ]
    kinds = [_summary(kind, part) for kind, part in table.groupby("kind", sort=False)]
    return [*wrong, *kinds, _summary("all", table), *_rain_days(20 if quick else None)]


def trials(sites: np.ndarray, values: np.ndarray, seed: int) -> Iterator[tuple[str, Trial]]:
    """The seven kinds of case that one survey gives, the clean one first."""
    random = np.random.default_rng(seed)

    def split(rows: np.ndarray, most: int = 200) -> Trial:
        train, test = np.split(rows, [min(most, 2 * len(rows) // 3)])
        return Trial(sites[train], values[train], sites[test[:800]], values[test[:800]])

    shuffled = random.permutation(len(values))
    yield "clean", (clean := split(shuffled))
    yield "thirty sites", split(shuffled, 30)
    distances = np.linalg.norm(sites - sites[random.integers(len(sites))], axis=1)
    yield "window", split(random.permutation(np.argsort(distances, kind="stable")[:330]))

    count = len(clean.values) // 12
    steps = random.normal(size=(count, sites.shape[1]))
    steps *= 1e-5 * np.ptp(sites, axis=0).max() / np.linalg.norm(steps, axis=1, keepdims=True)
    twins = (
        np.r_[clean.sites, clean.sites[:count] + steps],
        np.r_[clean.values, clean.values[:count]],
    )
    yield "twins", Trial(*twins, clean.targets, clean.truth)

    mistyped = clean.values.copy()
    mistyped[random.integers(len(mistyped))] = mistyped.mean() + 40 * np.ptp(mistyped)
    yield "typo", clean._replace(values=mistyped)

    limit = np.sort(clean.values)[-3]
    raised = np.maximum(clean.values, limit), np.maximum(clean.truth, limit)
    yield "at a limit", clean._replace(values=raised[0], truth=raised[1])
    yield (
        "section",
        clean._replace(sites=clean.sites * [1, 1e-3], targets=clean.targets * [1, 1e-3]),
    )


def judged(survey: str, sites: np.ndarray, values: np.ndarray, seed: int) -> Iterator[dict]:
    """The scores of each kind of case, with the `faults` that make it plainly wrong."""
    clean_rmse = np.nan
    for kind, trial in trials(sites, values, seed):
        with warnings.catch_warnings(action="ignore"):
            scores = _scores(trial)
        clean_rmse = scores["rmse"] if kind == "clean" else clean_rmse
        scores["rmse_over_clean"] = scores["rmse"] / clean_rmse
        failed = {
            "std_over_range": scores["std_over_range"] > 1,
            "coverage": scores["coverage"] < (0.7 if kind == "thirty sites" else 0.8),
            "gamma_over_variance": scores["gamma_over_variance"] > 3,
            "bias_over_allowed": scores["bias_over_allowed"] > 1,
            "rmse_over_clean": kind in ("twins", "section") and scores["rmse_over_clean"] > 1.15,
        }
        faults = [f"{name} {scores[name]:.3g}" for name, fails in failed.items() if fails]
        yield {"survey": survey, "kind": kind, **scores, "faults": "; ".join(faults)}


def _scores(trial: Trial) -> dict:
    sites, values, targets, truth = trial
    result = jk.krige(sites, values, targets)
    (low, high), rounding = result.interval(0.95), 1e-12 * abs(values).max()
    first, second = np.triu_indices(len(sites), 1)
    gamma = np.mean(np.asarray(result.fit.model(sites[first] - sites[second])))
    drawn = targets[:_DRAWN_SITES]
    averages = jk.simulate(
        result.fit, drawn, coords=sites, values=values, size=_DRAWS, seed=0
    ).mean(axis=1)
    bias = abs(averages.mean() - result.mean[:_DRAWN_SITES].mean())
    allowed = 0.03 * values.std() + 3 * averages.std() / np.sqrt(_DRAWS) + rounding
    return {
        "rmse": float(np.sqrt(np.mean((result.mean - truth) ** 2))),
        "coverage": float(np.mean((low - rounding <= truth) & (truth <= high + rounding))),
        "std_over_range": float(np.nan_to_num(result.std, nan=np.inf).max())
        / (np.ptp(values) or rounding or 1),
        "gamma_over_variance": float(gamma / (values.var() or 1)),
        "bias_over_allowed": float(bias / (allowed or 1)),
    }


def _summary(kind: str, table: pd.DataFrame) -> dict:
    largest = table[["std_over_range", "gamma_over_variance", "bias_over_allowed"]].max()
    return {
        "case": f"{kind}: {len(table)} cases",
        "tool": "jaxkrige",
        "plainly_wrong": int((table.faults != "").sum()),
        "lowest_coverage": float(table.coverage.min()),
        **{f"largest_{name}": float(value) for name, value in largest.items()},
    }


def _rain_days(count: int | None) -> Iterator[dict]:
    """Each day of a record that is mostly dry, mapped alone: by default, and with a given model."""
    record = pd.read_csv(DATA / "spacetime" / "boulder_rain.csv.gz")
    grid = jk.Grid.covering(record[["x", "y"]].to_numpy(), cell=np.ptp(record.x) / 40)
    days = [day for _, day in record.groupby("date") if np.ptp(day.z) > 0][:count]
    given = jk.Nugget(1.0) + jk.Exponential(10, 40)
    for label, model in (("the default", "auto"), ("a given model, calibrated", given)):
        with warnings.catch_warnings(action="ignore"):
            ratios = [
                jk.krige(day[["x", "y"]], day.z, grid, model, calibrate=True).std.max()
                / day.z.max()
                for day in days
            ]
        yield {
            "case": f"{len(days)} days of rain: {label}",
            "tool": "jaxkrige",
            "plainly_wrong": int(np.sum(~np.less_equal(ratios, 1))),
            "largest_std_over_range": float(np.max(ratios)),
        }
