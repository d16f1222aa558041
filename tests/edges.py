"""One small problem for the tests of files, plots and adapters, which so share compiled code."""

import numpy as np

import jaxkrige as jk

MODEL = jk.Nugget(0.05) + jk.Exponential(1.0, 30.0)
COORDS = np.random.default_rng(0).uniform([0, 0], [60, 40], (32, 2))
VALUES = 3 + np.sin(COORDS[:, 0] / 9) + np.cos(COORDS[:, 1] / 7)
GRID = jk.Grid(np.arange(2.5, 60, 5), np.arange(2.5, 40, 5))


def by_hand(targets, values=VALUES, drift=None, target_drift=None, coords=COORDS):
    """The mean and standard deviation under MODEL, from the bordered system."""

    def gamma(first, second):
        distance = np.linalg.norm(first[:, None] - second, axis=-1)
        return 0.05 * (distance > 0) + 1 - np.exp(-distance / 10)

    def terms(sites, extra):
        return np.column_stack([np.ones(len(sites)), *([] if extra is None else [extra])])

    border = terms(coords, drift)
    corner = np.zeros((border.shape[1],) * 2)
    right = np.vstack([gamma(coords, targets), terms(targets, target_drift).T])
    weights = np.linalg.solve(
        np.block([[gamma(coords, coords), border], [border.T, corner]]), right
    )
    return weights[: len(coords)].T @ values, np.sqrt(np.abs((weights * right).sum(axis=0)))
