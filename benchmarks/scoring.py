"""Held-out scores of any tool that gives a mean and quantiles."""

import warnings
from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from benchmarks.cases import Case

# A hundred levels for the CRPS, and last the ends of the 95% interval.
LEVELS = np.r_[np.arange(100) / 100 + 0.005, 0.025, 0.975]
# From sites, values and targets to the mean, `(m,)`, and the quantiles at `LEVELS`.
Tool = Callable[[np.ndarray, np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


def jaxkrige(
    sites: np.ndarray, values: np.ndarray, targets: np.ndarray, **options: object
) -> tuple:
    import jaxkrige as jk

    result = jk.krige(sites, values, targets, **options)
    return result.mean, np.column_stack([result.quantile(level) for level in LEVELS])


def score(case: Case, tool: Tool) -> dict:
    """Pooled over the case's test points. Calm and rough are the fifths of those whose 8 nearest
    training values vary the least, and the most.
    """
    parts = []
    for test in case.tests:
        sites, values, targets = case.sites[~test], case.values[~test], case.sites[test]
        with warnings.catch_warnings(action="ignore"):
            found = tool(sites, values, targets)
        parts.append(
            (case.values[test], values[KDTree(sites).query(targets, 8)[1]].std(axis=1), *found)
        )
    truth, spread, mean, quantiles = map(np.concatenate, zip(*parts))
    excess, (low, high) = quantiles[:, :-2] - truth[:, None], quantiles[:, -2:].T
    inside = ((low <= truth) & (truth <= high))[np.argsort(spread, kind="stable")]
    return {
        "rmse": float(np.sqrt(np.mean((truth - mean) ** 2))),
        "crps": float(2 * np.mean(excess * ((excess > 0) - LEVELS[:-2]))),
        "interval": float(np.mean(high - low + 40 * abs(truth - np.clip(truth, low, high)))),
        "coverage": float(inside.mean()),
        "calm": float(inside[: len(inside) // 5].mean()),
        "rough": float(inside[-(len(inside) // 5) :].mean()),
        "negative": float(np.mean(low < 0)) if case.values.min() >= 0 else None,
    }


def geometric_mean(ratios: np.ndarray) -> float:
    return float(np.exp(np.log(ratios).mean()))
