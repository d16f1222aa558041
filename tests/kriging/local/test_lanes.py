"""The CPU's quick ways to each target's neighbours and to their systems, against brute force."""

import numpy as np
import pytest
from reference import dense_kriging, field
from scipy.spatial import KDTree

import jaxkrige as jk
from jaxkrige._kriging.local import nearest
from jaxkrige._kriging.local.search import Search

POINTS, VALUES = field(0, 300)
TARGETS = np.vstack([np.random.default_rng(1).random((20, 2)), POINTS[:1]])
MODEL = jk.Nugget(0.1) + jk.Anisotropic(jk.Exponential(1.2, 0.7), 30, 0.5)


@pytest.fixture
def only_lanes(monkeypatch):
    monkeypatch.setattr("jaxkrige._kriging.local.lanes._REPAYING", 0)
    monkeypatch.delattr(nearest, "_predict")


@pytest.mark.parametrize(
    ("options", "close"),
    [
        ({}, 1e-10),
        ({"trend": 0.3}, 1e-10),
        ({"trend": "linear"}, 1e-9),
        ({"dtype": "float32"}, 1e-4),
    ],
)
def test_lanes_give_the_textbooks_answer(options, close, only_lanes):
    noise, values = np.linspace(0, 0.1, 300), np.c_[VALUES, VALUES**2]
    found = jk.krige(POINTS, values, TARGETS, MODEL, neighbors=10, noise=noise, **options)
    options = {name: value for name, value in options.items() if name != "dtype"}
    for target, mean, variance in zip(TARGETS, found.mean, found.variance):
        rows = np.argsort(((POINTS - target) ** 2).sum(axis=1))[:10]
        own = POINTS[rows], values[rows], target[None]
        expected = dense_kriging(MODEL, *own, noise=noise[rows], **options)
        np.testing.assert_allclose(
            [*mean, variance[0]], [*expected[0][0], *expected[1]], atol=close
        )


def test_lanes_krige_blocks_as_the_solver_does(request):
    expected = jk.krige(POINTS, VALUES, TARGETS, MODEL, neighbors=10, block=0.1)
    request.getfixturevalue("only_lanes")
    found = jk.krige(POINTS, VALUES, TARGETS, MODEL, neighbors=10, block=0.1)
    np.testing.assert_allclose([found.mean, found.variance], [expected.mean, expected.variance])


def test_lanes_leave_a_target_with_too_few_neighbours_empty(only_lanes):
    counts = KDTree(POINTS).query_ball_point(TARGETS, 0.08, return_length=True)
    with pytest.warns(jk.KrigingWarning):
        rule = jk.Neighbors(12, radius=0.08, minimum=5)
        found = jk.krige(POINTS, VALUES, TARGETS, MODEL, neighbors=rule)
    assert np.array_equal(np.isnan(found.mean), counts < 5)
    near = np.hypot(*(POINTS - TARGETS[(row := list(counts).index(6))]).T) <= 0.08
    expected = dense_kriging(MODEL, POINTS[near], VALUES[near], TARGETS[[row]])
    np.testing.assert_allclose([found.mean[row], found.variance[row]], np.ravel(expected))


def test_doubtful_systems_go_to_the_solver_and_get_its_jitter(monkeypatch):
    monkeypatch.setattr("jaxkrige._kriging.local.lanes._REPAYING", 0)
    with pytest.warns(jk.KrigingWarning, match="too smooth"):
        found = jk.krige(POINTS, VALUES, TARGETS, jk.Gaussian(1, 5), neighbors=10)
    assert np.isfinite(found.mean).all()


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("layout", ["even", "lattice", "clustered"])
@pytest.mark.parametrize("radius", [np.inf, 0.25])
def test_close_targets_share_a_search_and_get_the_trees_own_rows(dim, layout, radius):
    random = np.random.default_rng(dim)
    points = random.random((900, dim)) ** (3 if layout == "clustered" else 1)
    if layout == "lattice":
        side = round(900 ** (1 / dim))
        points = np.indices((side,) * dim).reshape(dim, -1).T / side
    search = Search(points, jk.Neighbors(9, radius=radius))
    line = np.column_stack([np.linspace(-0.1, 1.1, 3001), *[np.full(3001, 0.4)] * (dim - 1)])
    placed = line @ search.metric.T
    expected = -np.sort(-search._nearest(0, placed, 9), axis=1)
    assert np.array_equal(search.rows(line), expected)
    assert layout == "lattice" or search._in_company(placed)[1].mean() < 0.7
