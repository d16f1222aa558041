"""The default fit against kriging with the true variogram, on three published simulations."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

import jaxkrige as jk


class Design(NamedTuple):
    """`held_out` picks the rows to predict, and `published` is the paper's best flexible ratio."""

    name: str
    sites: np.ndarray
    covariance: np.ndarray
    held_out: Callable[[np.random.Generator], np.ndarray]
    repeats: int
    published: float


def run(quick: bool = False) -> list[dict]:
    """A row a design. The `_se` columns are Monte Carlo standard errors over the repeats."""
    return [_score(design, 3 if quick else design.repeats) for design in designs()]


def designs() -> list[Design]:
    line = np.arange(1.0, 102.0)[:, None]
    lag = cdist(line, line)
    wave = 0.2 * (lag == 0) + 15 * np.sinc(lag / (2 * np.pi)) + 25 * np.sinc(lag / (3 * np.pi))

    transect = np.linspace(0, 100, 100)[:, None]
    lattice = np.stack(np.meshgrid(*[np.linspace(0, 20, 20)] * 2), axis=-1).reshape(-1, 2)
    turned = lattice @ (np.diag([1, 5]) @ np.array([[1, -1], [1, 1]]) / np.sqrt(2)).T

    def matern(sites: np.ndarray, length: float) -> np.ndarray:
        scaled = cdist(sites, sites) / length
        return length / 2 * (1 + scaled) * np.exp(-scaled)

    def quarter(count: int) -> Callable[[np.random.Generator], np.ndarray]:
        return lambda rng: rng.choice(count, count // 4, replace=False)

    diagonal = matern(turned, 20 * np.sqrt(2))
    return [
        Design("Barry and Ver Hoef's wave", line, wave, lambda _: np.array([50]), 200, 1.5),
        Design("Castruccio's γ3", transect, matern(transect, 100), quarter(100), 100, 2.4),
        Design("Castruccio's θ = π/4, λ = 5", lattice, diagonal, quarter(400), 20, 3.5),
    ]


def _score(design: Design, repeats: int) -> dict:
    rng, root = np.random.default_rng(0), np.linalg.cholesky(design.covariance)
    records = []
    for _ in range(repeats):
        field = 10 + root @ rng.standard_normal(len(root))
        test = design.held_out(rng)
        train = np.setdiff1d(np.arange(len(field)), test)
        result = jk.krige(design.sites[train], field[train], design.sites[test])
        ideal = _ordinary_kriging(design.covariance, field, train, test)
        low, high = result.interval(0.95)
        inside = (low <= field[test]) & (field[test] <= high)
        squares = [(mean - field[test]) ** 2 for mean in (result.mean, ideal)]
        records.append(np.mean([*squares, inside], axis=1))
    ours, best, covered = np.transpose(records)
    ratio = np.sqrt(ours.mean() / best.mean())
    # The delta method, on paired repeats.
    relative_error = np.std(ours / ours.mean() - best / best.mean(), ddof=1) / 2
    return {
        "case": design.name,
        "tool": "jaxkrige",
        "rmse": float(np.sqrt(ours.mean())),
        "rmse_ratio": float(ratio),
        "rmse_ratio_se": float(ratio * relative_error / np.sqrt(repeats)),
        "coverage": float(covered.mean()),
        "coverage_se": float(covered.std(ddof=1) / np.sqrt(repeats)),
        "note": f"{repeats} repeats; the paper's best flexible fit is about {design.published}",
    }


def _ordinary_kriging(
    covariance: np.ndarray, field: np.ndarray, train: np.ndarray, test: np.ndarray
) -> np.ndarray:
    bordered = np.pad(covariance[np.ix_(train, train)], (0, 1), constant_values=1)
    bordered[-1, -1] = 0
    right = np.vstack([covariance[np.ix_(train, test)], np.ones(len(test))])
    return field[train] @ np.linalg.solve(bordered, right)[:-1]
