"""The tiled path keeps its tolerance on hard layouts, or says that it took the exact path."""

import numpy as np
import pytest
from reference import field

import jaxkrige as jk
from jaxkrige._data import Space
from jaxkrige._kriging.tiles import costs, run, sizing, tiled
from jaxkrige._kriging.tiles.geometry import Level
from jaxkrige._kriging.tiles.plan import plan
from jaxkrige._kriging.tiles.problem import Problem

pytestmark = pytest.mark.usefixtures("always_tile")

POINTS, VALUES = field(0, 250)
RANDOM = np.random.default_rng(1)
CLUSTERS = RANDOM.random((5, 2))[np.arange(250) % 5] + 0.02 * RANDOM.normal(size=(250, 2))
MODEL = jk.Nugget(0.1) + jk.Exponential(0.9, 0.4)
BOXES = jk.Nugget(0.1) + jk.MovingAverage([[1, -0.3], [2, 0.5], [0.2, 1.4]], (0.9, 0.7))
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
def test_a_moving_average_is_exact(options):
    assert_within_tolerance(POINTS, VALUES, UNEVEN, BOXES, 1e-11, **options)


@pytest.fixture
def plans(monkeypatch):
    """Every plan that is made, as its tiling and its branches."""
    honest, made = tiled.cheapest_plan, []
    monkeypatch.setattr(tiled, "cheapest_plan", lambda *a: made.append(honest(*a)) or made[-1])
    return made


@pytest.fixture
def deep(monkeypatch):
    """Plan for small grids as for large ones, where compiling more levels and sizes pays."""
    for name in ("COMPILE", "_LEAF", "_INNER", "_HOSTED", "_TOP", "_CALL"):
        monkeypatch.setattr(costs, name, 1.0)


def test_clustered_sites_get_several_sizes_of_leaf(plans, deep):
    assert_within_tolerance(CLUSTERS, VALUES, GRID, MODEL, trend="linear")
    assert len(plans[0][0].levels[-1].sizes) > 1


def test_cells_on_the_globe_find_their_data_despite_rounding():
    grid = jk.Grid(np.linspace(150, 210, 131), np.linspace(40, 89, 120))
    cells = RANDOM.choice(grid.size, 250, replace=False)
    model = jk.Nugget(0.3) + jk.Matern(1, 2000, 0.8)
    found = assert_within_tolerance(grid.points()[cells], VALUES, grid, model, geographic=True)
    np.testing.assert_allclose(found.mean.ravel()[cells], VALUES, atol=2e-6)


def test_a_poor_plan_is_refined(monkeypatch, plans, deep):
    monkeypatch.setattr(sizing, "_LEAF_ERROR", 1000)
    assert_within_tolerance(POINTS, 30 * VALUES, GRID, MODEL)
    assert len(plans) > 1


def test_errors_that_the_probes_miss_end_in_exact_kriging(monkeypatch):
    honest = run.from_system

    def biased(*args):
        nodes, errors = honest(*args)
        return nodes._replace(mean=nodes.mean + 1e-4), errors

    monkeypatch.setattr(run, "from_system", biased)
    assert_within_tolerance(POINTS, VALUES, GRID, MODEL, path="exact")


def test_a_few_poor_leaves_are_done_exactly_with_no_second_plan(monkeypatch, plans, deep):
    honest, left = tiled.Sweep.cells_above, []
    monkeypatch.setattr(tiled.Sweep, "cells_above", lambda *a: left.append(honest(*a)) or left[-1])
    monkeypatch.setattr(costs, "worth_tiling", lambda problem, *_: problem.mask is None)
    monkeypatch.setattr(sizing, "_LEAF_ERROR", 2000)
    assert_within_tolerance(POINTS, VALUES, GRID, MODEL)
    assert len(plans) == 1 and 0 < left[0].mean() < 1


@pytest.mark.parametrize("targets", [UNEVEN, RANDOM.random((9000, 2))], ids=["grid", "points"])
@pytest.mark.parametrize("model", [MODEL, BOXES], ids=["cusps", "kinks"])
def test_the_form_for_accelerators_gives_the_same_map(monkeypatch, deep, targets, model):
    for module in ("_numerics.devices", "_kriging.exact", "_kriging.tiles.tiled"):
        monkeypatch.setattr(f"jaxkrige.{module}.uses_host", lambda: False)
    monkeypatch.setattr(costs, "COMPILE", 1e8)
    assert_within_tolerance(POINTS, VALUES, targets, model, trend="linear")


def test_no_work_is_spent_under_a_mask(plans):
    mask = (GRID.points() < 0.2).all(axis=1).reshape(GRID.shape)
    found = assert_within_tolerance(POINTS, VALUES, jk.Grid(*GRID.axes, mask=mask), MODEL)
    assert (np.isnan(found.mean) == ~mask).all()
    leaves = plans[0][1]
    while leaves.children is not None:
        leaves = leaves.children
    assert 0 < np.mean(leaves.size > 0) < 1 / 3


def test_pieces_share_compiled_levels(monkeypatch, plans):
    monkeypatch.setattr("jaxkrige._data.targets._PIECE_SIDES", {2: (40, 40)})
    assert_within_tolerance(POINTS, VALUES, GRID[:, :120], MODEL)
    used = [tuple(own for own in made[0].levels if not own.hosted) for made in plans]
    assert len(set(used)) <= len(used) / 3


def test_levels_made_for_more_sites_are_not_used_for_fewer():
    def problem(count):
        where = GRID.axes[::-1], None, Space(np.zeros(2))
        return Problem(MODEL, None, POINTS[:count], *where, 1e-6, hosted=True)

    levels = plan(problem(250), (Level((1, 1), (6, 6), (8, 8), 3.0),)).tiling.levels
    assert plan(problem(250), levels) and plan(problem(200), levels) is None


def test_pieces_of_a_large_grid_join_up(monkeypatch):
    whole = jk.krige(POINTS, VALUES, GRID, MODEL, tol=0)
    monkeypatch.setattr("jaxkrige._data.targets._PIECE_SIDES", {2: (60, 131)})
    np.testing.assert_allclose(jk.krige(POINTS, VALUES, GRID, MODEL).mean, whole.mean, atol=1e-6)


def test_small_grids_take_the_exact_path(monkeypatch):
    monkeypatch.undo()
    assert jk.krige(POINTS, VALUES, GRID[:30, :30], MODEL).path == "exact"
