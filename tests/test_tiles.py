"""The tiled path keeps its tolerance on hard layouts, or says that it took the exact path."""

import numpy as np
import pytest
from reference import field

import jaxkrige as jk
from jaxkrige._kriging import tile_plan, tiled

pytestmark = pytest.mark.usefixtures("always_tile")

POINTS, VALUES = field(0, 250)
RANDOM = np.random.default_rng(1)
CLUSTERS = RANDOM.random((5, 2))[np.arange(250) % 5] + 0.02 * RANDOM.normal(size=(250, 2))
MODEL = jk.Nugget(0.1) + jk.Exponential(0.9, 0.4)
GRID = jk.Grid(np.linspace(0, 1, 131), np.linspace(0, 1, 120))
UNEVEN = jk.Grid(np.linspace(0, 1, 131) ** 2, np.linspace(1, 0, 120))
PAST_THE_DATA = jk.Grid(np.linspace(-2, 3, 131), np.linspace(-0.5, 4, 120))


def assert_within_tolerance(points, values, grid, model, tol=1e-6, path="tiled", **options):
    found, exact = (jk.krige(points, values, grid, model, tol=t, **options) for t in (tol, 0))
    assert (found.path, exact.path) == (path, "exact")
    np.testing.assert_allclose(found.mean, exact.mean, atol=tol * model.sill**0.5, rtol=0)
    np.testing.assert_allclose(found.variance, exact.variance, atol=tol * model.sill, rtol=0)
    return found


@pytest.mark.parametrize(
    ("points", "grid", "model"),
    [
        (CLUSTERS, GRID, jk.Nugget(0) + jk.Exponential(1, 0.4)),
        (POINTS, PAST_THE_DATA, MODEL),
        (POINTS, UNEVEN, MODEL),
        (GRID.points()[RANDOM.choice(GRID.size, 250, replace=False)], GRID, MODEL),
        (POINTS, GRID, jk.Anisotropic(jk.Exponential(1, 1), 35, 0.05)),
        (POINTS, jk.Grid(np.linspace(0, 1, 3000), [0.5]), MODEL),
    ],
    ids=["clusters", "past the data", "uneven axes", "data on cells", "anisotropy", "one row"],
)
def test_hard_layouts(points, grid, model):
    assert_within_tolerance(points, VALUES, grid, model)


def test_smooth_model_with_almost_no_nugget():
    model = jk.Nugget(1e-9) + jk.Gaussian(1, 0.5)
    assert_within_tolerance(POINTS, field(0, 250, noise=0)[1], GRID, model)


@pytest.mark.parametrize("tol", [1e-3, 1e-9])
def test_other_tolerances(tol):
    assert_within_tolerance(POINTS, VALUES, GRID, MODEL, tol)


@pytest.mark.parametrize("options", [{}, {"trend": "linear", "block": 0.02}, {"trend": 0.0}])
def test_a_moving_average_is_exact_from_lines_through_each_leaf(options, monkeypatch):
    offered = tile_plan._as_leaves
    monkeypatch.setattr(tile_plan, "_as_leaves", lambda *a: (x for x in offered(*a) if x.crossed))
    honest, lined = tiled.fill_alike, []

    def watched(leaves):
        lined.append(leaves[0][1].lined)
        return honest(leaves)

    monkeypatch.setattr(tiled, "fill_alike", watched)
    model = jk.Nugget(0.1) + jk.MovingAverage([[1, -0.3], [2, 0.5], [0.2, 1.4]], (0.9, 0.7))
    assert_within_tolerance(POINTS, VALUES, UNEVEN, model, 1e-11, **options)
    assert max(lined) > 0


def test_a_poor_plan_is_refined(monkeypatch):
    monkeypatch.setattr(tile_plan, "_margin", lambda *wishes: 0.8)
    assert_within_tolerance(POINTS, 30 * VALUES, GRID, MODEL)


def test_errors_that_the_probes_miss_end_in_exact_kriging(monkeypatch):
    honest = tiled.whole_form

    def biased(*args):
        form = honest(*args)
        return form._replace(linear=form.linear * (1 + 1e-4))

    monkeypatch.setattr(tiled, "whole_form", biased)
    assert_within_tolerance(POINTS, VALUES, GRID, MODEL, path="exact")


def test_no_work_is_spent_under_a_mask(monkeypatch):
    honest, cells = tiled.fill_alike, []

    def counting(leaves):
        cells.extend(len(at.sites) for _, at in leaves)
        return honest(leaves)

    monkeypatch.setattr(tiled, "fill_alike", counting)
    mask = (GRID.points() < 0.2).all(axis=1).reshape(GRID.shape)
    found = assert_within_tolerance(POINTS, VALUES, jk.Grid(*GRID.axes, mask=mask), MODEL)
    assert (np.isnan(found.mean) == ~mask).all()
    assert 0 < sum(cells) < GRID.size / 3


def test_pieces_of_a_large_grid_join_up(monkeypatch):
    whole = jk.krige(POINTS, VALUES, GRID, MODEL, tol=0)
    monkeypatch.setattr("jaxkrige._verbs.targets._PIECE_SIDES", {2: (60, 131)})
    np.testing.assert_allclose(jk.krige(POINTS, VALUES, GRID, MODEL).mean, whole.mean, atol=1e-6)


def test_small_grids_take_the_exact_path(monkeypatch):
    monkeypatch.undo()
    assert jk.krige(POINTS, VALUES, GRID[:30, :30], MODEL).path == "exact"
