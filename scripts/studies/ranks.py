"""Simulation-based calibration of both samplers (Talts and others, 2018).

Parameters are drawn from the prior, and values given them. If a sampler is right, the truth's rank
among its draws is uniform. The model is a nugget and a moving average of three heights.
"""

from __future__ import annotations

import warnings

import numpy as np
from scipy import stats

import jaxkrige as jk
from scripts.studies.report import parse_repeats, print_table

SITES, EXTENT = np.sort(np.random.default_rng(0).uniform(0, 24, 16)), 9.0
PRIORS = {"height_mean": 0.5, "nugget_sd_mean": 0.4, "trend_prior": (4.0, 3.0)}
THINNING, KEPT = {"nuts": 5, "gibbs": 25}, 19
QUANTITIES = ("Nugget", "Sill", "Covariance at one knot", "Trend")


def knots(heights: np.ndarray) -> np.ndarray:
    """The covariance at lags of 0, 1, 2 and 3 boxes."""
    return EXTENT / 3 * np.append(np.correlate(heights, heights, "full")[2:], 0)


def ranks_of(sampler: str, seed: int) -> np.ndarray:
    """Of the truth among `KEPT` draws, for each of `QUANTITIES`."""
    random = np.random.default_rng([seed, 1])
    heights = random.exponential(PRIORS["height_mean"], 3)
    nugget, level = (
        random.exponential(PRIORS["nugget_sd_mean"]) ** 2,
        random.normal(*PRIORS["trend_prior"]),
    )
    covariance = np.interp(abs(SITES[:, None] - SITES), np.linspace(0, EXTENT, 4), knots(heights))
    values = random.multivariate_normal(np.full(16, level), covariance + nugget * np.eye(16))
    step = THINNING[sampler]
    lengths = {"sampler": sampler, "chains": 1, "draws": step * KEPT, "warmup": 80, "seed": seed}
    with warnings.catch_warnings(action="ignore"):  # One short chain never passes as converged.
        drawn = jk.fit(
            SITES, values, method="bayes", pieces=3, extent=EXTENT, **PRIORS, **lengths
        ).posterior
    jumps, averages = drawn.draws.models
    found = np.column_stack([jumps.sill, [knots(own)[:2] for own in averages.heights], drawn.trend])
    return (found[::step] < [nugget, *knots(heights)[:2], level]).sum(axis=0)


def p_values(ranks: np.ndarray) -> np.ndarray:
    """Of a chi-squared test in five classes, for each column."""
    counts = [np.bincount(5 * column // (KEPT + 1), minlength=5) for column in ranks.T]
    return stats.chisquare(counts, axis=1).pvalue


def main(repeats: int) -> None:
    each = {name: np.array([ranks_of(name, seed) for seed in range(repeats)]) for name in THINNING}
    rows = [[name, *(f"{p:.2f}" for p in p_values(ranks))] for name, ranks in each.items()]
    print_table(f"p-values of uniform ranks, from {repeats} draws", ["Sampler", *QUANTITIES], rows)


if __name__ == "__main__":
    main(parse_repeats(__doc__, 1000))
