"""Kernel sums equal the plain double sum, however the targets are given."""

import numpy as np
import pytest

import jaxkrige as jk
from jaxkrige._data import Space
from jaxkrige._uncertainty.kernels import Kernels


def problem(dim, geographic=False):
    random = np.random.default_rng(dim)
    space = Space(np.zeros(dim + geographic), geographic)
    points = space.embed(30 + 20 * random.random((400, dim)) ** 2)
    radii = np.ptp(points) * random.uniform(0.005, 0.1, 400)
    stretch = np.array([1, 1, 1 if geographic else 2.5])[: points.shape[1]]
    return Kernels(points, radii, random.random((400, 2)), stretch, space)


def by_hand(kernels, sites):
    squares = (((sites[:, None] - kernels.points) * kernels.stretch) ** 2).sum(axis=-1)
    return np.exp(-2 * squares / kernels.radii**2) @ kernels.columns


@pytest.mark.parametrize("counts", [(70_000,), (300, 260), (45, 40, 42)])
def test_grids_and_points(counts):
    kernels = problem(len(counts))
    grid = jk.Grid(*(np.linspace(55, 28, count) for count in counts))
    sites = grid.points()[::7]
    expected = by_hand(kernels, sites)
    np.testing.assert_allclose(kernels.at(sites), expected, atol=1e-6)
    np.testing.assert_allclose(kernels.on_grid(grid).reshape(-1, 2)[::7], expected, atol=1e-6)


def test_large_grids_on_a_sphere_are_close():
    kernels, grid = problem(2, True), jk.Grid(*[np.linspace(28, 55, 200)] * 2)
    expected = by_hand(kernels, kernels.space.embed(grid.points()[::5]))
    np.testing.assert_allclose(kernels.on_grid(grid).reshape(-1, 2)[::5], expected, 0.01, 0.01)


def test_a_blur_is_a_mean_over_gaussian_offsets():
    kernels, (nodes, weights) = problem(1), np.polynomial.hermite_e.hermegauss(200)
    expected = weights @ by_hand(kernels, 35 + 0.3 * nodes[:, None]) / weights.sum()
    np.testing.assert_allclose(kernels.at(np.array([[35.0]]), 0.09)[0], expected, rtol=1e-4)
