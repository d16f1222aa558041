import json
from pathlib import Path

import numpy as np
import pytest

import jaxkrige as jk
from jaxkrige._kriging.local.search import Search

GSTAT = json.loads((Path(__file__).parents[2] / "fixtures" / "nearest_gstat.json").read_text())
GSTAT = {name: np.array(table, float) for name, table in GSTAT.items()}
COORDS, VALUES, TARGETS = GSTAT["data"][:2].T, GSTAT["data"][2], GSTAT["targets"].T
MODEL = jk.Nugget(0.1) + jk.Exponential(1, 60)
ROTATED = jk.Nugget(0.1) + jk.Anisotropic(jk.Exponential(1, 60), 30, 0.5)


@pytest.mark.parametrize(
    ("case", "model", "trend"),
    [("ordinary", MODEL, None), ("simple", MODEL, 1.0), ("rotated_with_trend", ROTATED, "linear")],
)
def test_equals_gstat(case, model, trend):
    result = jk.krige(COORDS, VALUES, TARGETS, model, trend=trend, neighbors=12)
    assert result.path == "nearest"
    np.testing.assert_allclose([result.mean, result.variance], GSTAT[case], atol=1e-8)


def test_targets_with_too_few_neighbours_are_nan_as_in_gstat_and_counted():
    lacking = np.isnan(GSTAT["radius"][0]).sum()
    assert 1 < lacking < len(TARGETS)
    search = jk.Neighbors(12, radius=14, minimum=6)
    with pytest.warns(jk.KrigingWarning, match=f"NaN at {lacking} targets"):
        result = jk.krige(COORDS, VALUES, TARGETS, MODEL, neighbors=search)
    np.testing.assert_allclose([result.mean, result.variance], GSTAT["radius"], atol=1e-8)


def test_neighbours_on_one_line_cannot_give_a_linear_trend():
    line = np.column_stack([np.linspace(300, 310, 15), np.linspace(0, 7, 15)])
    coords, values = np.vstack([COORDS, line]), np.r_[VALUES, np.arange(15)]
    with pytest.warns(jk.KrigingWarning, match="NaN at 1 target"):
        result = jk.krige(
            coords, values, [[305, 9], TARGETS[0]], ROTATED, trend="linear", neighbors=12
        )
    np.testing.assert_allclose(result.mean, [np.nan, GSTAT["rotated_with_trend"][0, 0]])


def test_cells_that_share_neighbours_equal_cells_taken_in_any_order():
    grid = jk.Grid(np.linspace(40, 60, 50), np.linspace(40, 60, 6))
    order = np.random.default_rng(0).permutation(grid.size)
    whole = jk.krige(COORDS, VALUES, grid, MODEL, neighbors=12)
    shuffled = jk.krige(COORDS, VALUES, grid.points()[order], MODEL, neighbors=12)
    np.testing.assert_allclose(whole.mean.ravel()[order], shuffled.mean, atol=1e-12)


def test_leave_one_out_equals_dropping_the_row():
    found = jk.cross_validate(COORDS, VALUES, MODEL, neighbors=12, noise=0.3)
    for row in (0, 57):
        rest = np.arange(len(VALUES)) != row
        alone = jk.krige(COORDS[rest], VALUES[rest], COORDS[[row]], MODEL, neighbors=12, noise=0.3)
        assert found.mean[row] == pytest.approx(alone.mean[0])
        assert found.variance[row] == pytest.approx(alone.variance[0] + 0.3)


def test_a_model_too_smooth_gets_jitter_and_a_note():
    with pytest.warns(jk.KrigingWarning, match="too smooth"):
        result = jk.krige(COORDS, VALUES, TARGETS, jk.Gaussian(1, 5000), neighbors=12)
    assert np.isfinite(result.mean).all()


def test_the_search_ellipse_points_along_its_azimuth():
    points = np.random.default_rng(1).uniform(-1, 1, (2000, 2))
    rule = jk.Neighbors(200, radius=0.5, azimuth=30, ratio=0.25)
    rows = Search(points, rule).rows(np.zeros((1, 2)))[0]
    along, across = points @ [0.5, 0.75**0.5], points @ [0.75**0.5, -0.5]
    assert set(rows[rows >= 0]) == set(np.flatnonzero(np.hypot(along, 4 * across) <= 0.5))


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_sectors_are_the_nearest_in_each_orthant(dim):
    random = np.random.default_rng(dim)
    points, sites = random.uniform(-1, 1, (1500, dim)), random.uniform(-0.3, 0.3, (10, dim))
    found = Search(points, jk.Neighbors(3 * 2**dim, sectors=2**dim)).rows(sites)
    for site, rows in zip(sites, found):
        order = np.argsort(np.linalg.norm(points - site, axis=1))
        orthants = (points[order] > site) @ 2 ** np.arange(dim)
        assert set(rows) == {row for o in range(2**dim) for row in order[orthants == o][:3]}


def test_sectors_reach_across_a_wide_gap():
    points = np.random.default_rng(0).uniform(-1, 1, (20_000, 2))
    points = points[np.abs(points[:, 0]) > 0.5]
    rows = Search(points, jk.Neighbors(8, sectors=4)).rows(np.array([[-0.49, 0]]))[0]
    assert len(set(rows)) == 8 and (rows >= 0).all() and (points[rows, 0] > 0).sum() >= 2


@pytest.mark.parametrize(
    ("neighbors", "options", "message"),
    [
        (lambda: 0, {}, "whole number"),
        (lambda: True, {}, "whole number"),
        (lambda: 2.5, {}, "Unknown neighbors"),
        (lambda: 2, {"trend": "linear"}, "3 terms"),
        (lambda: jk.Neighbors(4, minimum=5), {}, "cannot exceed"),
        (lambda: jk.Neighbors(10, sectors=4), {}, "multiple"),
        (lambda: jk.Neighbors(4, radius=np.nan), {}, "positive"),
        (lambda: jk.Neighbors(4, ratio=2), {}, "ellipse's ratio"),
        (lambda: jk.Neighbors(4, dip=10), {}, "3-D"),
        (lambda: jk.Neighbors(4, sectors=4), {"geographic": True}, "Project"),
    ],
)
def test_refusals(neighbors, options, message):
    with pytest.raises(ValueError, match=message):
        jk.krige(COORDS / 2, VALUES, TARGETS / 2, MODEL, neighbors=neighbors(), **options)
