import numpy as np
import pytest

import jaxkrige as jk
from jaxkrige._files.writing import write_grid
from jaxkrige._input.grid import windows


def read(path):
    """The cells' edges and the arrays, as the format's specification lays them out."""
    with path.open("rb") as file:

        def words():
            return next(line for line in file if line.strip()).decode().split()

        def numbers(count, kind):
            dtype = np.dtype({"double": ">f8", "float": ">f4"}[kind])
            return np.frombuffer(file.read(int(count) * dtype.itemsize), dtype)

        assert words()[:3] == ["#", "vtk", "DataFile"] and words() and words() == ["BINARY"]
        kind, counts = words()[1], np.array(words()[1:], int)
        if kind == "STRUCTURED_POINTS":
            origin, spacing = (np.array(words()[1:], float) for _ in range(2))
            edges = [start + step * np.arange(n) for start, step, n in zip(origin, spacing, counts)]
        else:
            edges = [numbers(*words()[1:]) for _ in "XYZ"]
        assert words() == ["CELL_DATA", str(np.maximum(counts - 1, 1).prod())]
        headers = (words() for _ in range(int(words()[2])))
        arrays = {name: numbers(count, kind) for name, _, count, kind in headers}
        assert not file.read().strip()
    return kind, edges, arrays


@pytest.mark.parametrize(
    ("z", "edges", "kind"),
    [
        ([-1, -3, -5], [-6, -4, -2, 0], "STRUCTURED_POINTS"),
        ([1, 3, 7], [0, 2, 5, 9], "RECTILINEAR_GRID"),
    ],
)
@pytest.mark.parametrize("step", [1, -1])
def test_each_block_holds_its_value_whichever_way_the_axes_run(z, edges, kind, step, tmp_path):
    grid = jk.Grid(500_000 + np.arange(5)[::step], 10.0 * np.arange(4)[::-step], z)
    mean = (grid.points() @ [1, 1e3, 0.01]).reshape(grid.shape)
    pieces = [
        (w, {"mean": mean[w], "std": np.nan * mean[w]}) for w in windows(grid.shape, (2, 3, 2))
    ]
    write_grid(tmp_path / "ore.vtk", grid, pieces)
    found, sides, arrays = read(tmp_path / "ore.vtk")
    assert (found, list(sides[2]), list(sides[1])) == (kind, edges, [-5, 5, 15, 25, 35])
    centres = jk.Grid(*map(np.sort, grid.axes)).points()
    np.testing.assert_array_equal(arrays["mean"], centres @ [1, 1e3, 0.01])
    assert np.isnan(arrays["std"]).all()


def test_a_flat_grid_has_an_array_for_each_time(tmp_path):
    days, mean = np.array(["2020-01-01", "2020-01-02"], "M8[s]"), np.arange(12).reshape(2, 2, 3)
    pieces = [(np.s_[day : day + 1, :, :], {"mean": mean[day : day + 1]}) for day in (0, 1)]
    options = {"bands": ["mean"], "times": days, "dtype": "float32"}
    write_grid(tmp_path / "rain.vtk", jk.Grid([0, 1, 2], [0, 1]), pieces, **options)
    arrays = read(tmp_path / "rain.vtk")[2]
    assert list(arrays) == ["mean_2020-01-01", "mean_2020-01-02"]
    np.testing.assert_array_equal(list(arrays.values()), mean.reshape(2, 6))
