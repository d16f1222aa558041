"""Grids with a size for each axis, and layers that suit thin data."""

import numpy as np
import pandas as pd
import pytest
from edges import MODEL, VALUES, by_hand

import jaxkrige as jk

pytestmark = pytest.mark.filterwarnings("error::jaxkrige.KrigingWarning")

CORES = np.c_[
    np.random.default_rng(0).uniform(0, 1000, (8, 2)).repeat(4, 0), [0.1, 0.5, 1, 1.5] * 8
]


def test_a_size_for_each_axis():
    grid = jk.Grid.covering(CORES, cell=(20, 10, 0.25))
    np.testing.assert_allclose(grid.z, np.arange(0.125, 1.5, 0.25))
    np.testing.assert_array_equal(grid.x, jk.Grid.covering(CORES[:, 0], 20).x)
    np.testing.assert_array_equal(grid.y, jk.Grid.covering(CORES[:, :2], (20, 10)).y)
    assert np.ptp(np.diff(grid.y)) == 0 and grid.y[1] - grid.y[0] == 10
    for cell, cause in (
        ((20, 20), "2 cell sizes for 3"),
        ((20, 0, 1), "positive"),
        ("a", "positive"),
    ):
        with pytest.raises(ValueError, match=cause):
            jk.Grid.covering(CORES, cell)


@pytest.mark.parametrize("scale", [1e-3, 1, -1, 30])
def test_layers_lie_among_the_data(scale):
    depths = scale * CORES[:, 2] + 312
    cores = np.c_[CORES[:, :2], depths]
    for cell, fewest in (None, 12), (50, 12), ((50, 50, 100), 1):
        z = jk.Grid.covering(cores, cell).z
        half = np.ptp(depths) / len(z) / 2
        assert fewest <= len(z) <= 40
        np.testing.assert_allclose(
            [z[0] - half, z[-1] + half], np.sort(depths)[[0, -1]], 0, 2 * half
        )
        assert depths.min() - half <= z[0] and z[-1] <= depths.max() + half


def test_a_thick_body_has_cubes_and_a_deep_one_has_a_plan():
    corners = np.array([[0, 0, 0], [590, 590, 290]])
    assert jk.Grid.covering(corners).shape == (30, 60, 60)
    assert jk.Grid.covering(corners * [0.01, 0.01, 2]).shape == (58, 24, 24)


def test_layers_that_miss_thin_data_are_told():
    for z in [10], [-1.5, -3]:
        with pytest.warns(jk.KrigingWarning, match="far from all the data"):
            jk.krige(CORES, VALUES, jk.Grid([100, 500], [100, 500], z), MODEL)


def test_the_command_line(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cores = CORES * [0.06, 0.04, 1]
    pd.DataFrame(cores, columns=["x", "y", "depth"]).assign(c=VALUES).to_csv("a.csv", index=False)
    jk.save(MODEL, "model.json")
    line = "krige a.csv --value c --model model.json -o map.csv --cell"
    run(f"{line} 20,20,0.25 --z depth")
    found = pd.read_csv("map.csv")
    np.testing.assert_allclose(found.z.unique(), np.arange(0.125, 1.5, 0.25))
    expected = by_hand(found[["x", "y", "z"]].to_numpy(), coords=cores)
    np.testing.assert_allclose(found[["mean", "std"]].T, expected, atol=1e-6)
    assert "--z names a third" in run(f"{line} 20,20,0.25", 1).err
