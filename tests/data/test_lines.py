"""Which ground counts as lying on a track or a drill hole."""

import numpy as np
import pytest

from jaxkrige._data import Wake


@pytest.mark.parametrize("samples", [3, 4, 5, 6, 12])
def test_the_ground_between_drill_holes_is_on_no_line(samples):
    lattice = 150.0 * np.indices((6, 6)).reshape(2, -1).T
    collars = lattice + np.random.default_rng(samples).uniform(0, 130, lattice.shape)
    depths = 0.3 * np.arange(samples)
    wake = Wake(np.array([[*collar, depth] for collar in collars for depth in depths]))
    first, second = np.triu_indices(len(collars), 1)
    between = 0.7 * collars[first] + 0.3 * collars[second]
    between = between[np.linalg.norm(between[:, None] - collars, axis=-1).min(axis=1) > 2]
    assert wake.off_line(np.c_[between, np.full(len(between), 0.3)]).min() > 0.99
    assert wake.off_line(np.c_[collars, np.full(len(collars), 0.45)]).max() < 0.01
