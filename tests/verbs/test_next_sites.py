"""The choice and the ranking of sites, against kriging again with each site added or left out."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from reference import field
from scipy import special
from scipy.spatial.distance import cdist

import jaxkrige as jk

POINTS, VALUES = field(3, 60, noise=0.2)
MODEL = jk.Nugget(0.05) + jk.Exponential(1, 0.6)
AXIS = (np.arange(20) + 0.5) / 20
GRID = jk.Grid(AXIS, AXIS[::-1], mask=np.add.outer(AXIS, AXIS) > 0.4)
CELLS = GRID.points()[GRID.mask.ravel()]
FEW = CELLS[::3]


def weights_and_variance(sites, targets=CELLS):
    """Ordinary kriging under the model, from its equations."""

    def covariance(a, b):
        return np.exp(-5 * cdist(a, b)) + 0.05 * (cdist(a, b) == 0)

    matrix = np.pad(covariance(sites, sites), (0, 1), constant_values=1)
    matrix[-1, -1] = 0
    right = np.vstack([covariance(sites, targets), np.ones(len(targets))])
    solution = np.linalg.solve(matrix, right)
    return solution[:-1], np.maximum(1.05 - (solution * right).sum(axis=0), 0)


def variance_with(added, targets=CELLS):
    return weights_and_variance(np.vstack([POINTS, added]), targets)[1].mean()


def test_each_site_is_the_best_given_those_before():
    table, others = jk.next_sites(POINTS, VALUES, FEW, MODEL, count=3), list(FEW)
    assert list(table) == ["x", "y", "variance", "gain"]
    sites, before = table[["x", "y"]].to_numpy(), variance_with(FEW[:0], FEW)
    for step, row in table.iterrows():
        left = [variance_with(np.vstack([sites[:step], cell]), FEW) for cell in others]
        np.testing.assert_array_equal(sites[step], others.pop(np.argmin(left)))
        np.testing.assert_allclose([row.variance, row.gain], [min(left), before - min(left)], 1e-5)
        before = min(left)


def test_the_first_site_for_a_limit_leaves_the_least_doubt():
    first = jk.next_sites(POINTS, VALUES, FEW, MODEL, count=1, above=-0.5).iloc[0]
    weights, variance = weights_and_variance(POINTS, FEW)
    distances, scores = VALUES @ weights + 0.5, special.ndtri((np.arange(400) + 0.5) / 400)
    doubts = []
    for cell in FEW:
        left = weights_and_variance(np.vstack([POINTS, cell]), FEW)[1]
        moved = distances + scores[:, None] * np.sqrt(np.maximum(variance - left, 0))
        doubts.append(special.ndtr(-abs(moved) / np.sqrt(left + 1e-20)).mean())
    np.testing.assert_array_equal([first.x, first.y], FEW[np.argmin(doubts)])
    assert first.doubt == pytest.approx(min(doubts), rel=1e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"trend": "linear", "noise": 0.1},
        {"trend": 0.0},
        {"model": jk.Power(1, 1.2)},
        {"model": MODEL._stretched(100), "geographic": True},
        {"covariates": POINTS[:, 0] ** 2, "target_covariates": CELLS[:, 0] ** 2},
    ],
)
def test_the_variance_left_is_that_of_kriging_again(options):
    options = {"model": MODEL} | options
    table = jk.next_sites(POINTS, VALUES, CELLS, count=2, **options)
    coords = np.vstack([POINTS, table[["x", "y"]]])
    options |= {"covariates": coords[:, 0] ** 2} if "covariates" in options else {}
    again = jk.krige(coords, np.r_[VALUES, 0, 0], CELLS, **options)
    assert table.variance[1] == pytest.approx(again.variance.mean(), rel=1e-5)


def test_the_doubt_left_is_the_share_that_ends_on_the_wrong_side():
    table = jk.next_sites(POINTS, VALUES, GRID, MODEL, count=2, above=0.5)
    sites = table[["x", "y"]].to_numpy()
    new = jk.simulate(MODEL, sites, coords=POINTS, values=VALUES, size=4000, seed=0)

    def doubt(sites, new):
        weights, variance = weights_and_variance(np.vstack([POINTS, sites]))
        means = VALUES @ weights[:60] + new @ weights[60:]
        return special.ndtr(-abs(means - 0.5) / np.sqrt(variance + 1e-20)).mean()

    assert table.doubt[1] == pytest.approx(doubt(sites, new), rel=0.01)
    assert table.doubt[0] + table.gain[0] == pytest.approx(doubt(sites[:0], new[:1, :0]))
    assert table.variance[1] == pytest.approx(variance_with(sites))


def test_a_calibrated_map_starts_from_its_own_variance():
    job = POINTS, np.exp(VALUES), GRID, MODEL
    first = jk.next_sites(*job, count=1, calibrate=True).iloc[0]
    mapped = np.nanmean(jk.krige(*job, calibrate=True).variance)
    assert first.variance + first.gain == pytest.approx(mapped)


@pytest.mark.parametrize("many", ["targets", "sites"])
def test_thinning_loses_little(many, monkeypatch):
    best = jk.next_sites(POINTS, VALUES, GRID, MODEL, count=4).gain.sum()
    if many == "targets":
        monkeypatch.setattr("jaxkrige._workflow.siting.MOST_NODES", 150)
    else:
        monkeypatch.setattr("jaxkrige._kriging.choice.GLOBAL_UP_TO", 50)
    table = jk.next_sites(POINTS, VALUES, GRID, MODEL, count=4, neighbors="all")
    assert table.variance[3] == pytest.approx(variance_with(table[["x", "y"]]), rel=0.002)
    assert table.gain.sum() > 0.9 * best


@pytest.mark.parametrize("in_parts", [False, True])
def test_sites_are_ranked_by_the_variance_without_them(in_parts, monkeypatch):
    if in_parts:
        monkeypatch.setattr("jaxkrige._kriging.design._WHOLE_UP_TO", 0)
        monkeypatch.setattr("jaxkrige._kriging.design._SITES_IN_A_PART", 45)
    values = pd.Series(np.r_[np.nan, VALUES], [f"well {k}" for k in range(-1, 60)])
    with pytest.warns(jk.KrigingWarning, match="Dropped 1 row"):
        table = jk.rank_sites(np.vstack([[0, 0], POINTS]), values, GRID, MODEL)
    assert table.loss.is_monotonic_increasing
    table = table.loc[values.index[1:]]
    without = [weights_and_variance(np.delete(POINTS, k, 0))[1].mean() for k in range(60)]
    np.testing.assert_array_equal(table[["x", "y"]], POINTS)
    loss = without - variance_with(CELLS[:0])
    assert abs(table.loss - loss).max() < (0.2 if in_parts else 1e-6) * np.median(loss)
    np.testing.assert_allclose(table.variance, without, 1e-3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"count": 0}, "at least 1"),
        ({"count": 1001}, "At most 1,000"),
        ({"targets": np.vstack([POINTS, [0.5, 0.5]])}, "only 1 target can be chosen"),
        ({"above": [1, 2]}, "one limit"),
        ({"above": 99}, "below it"),
        ({"targets": geopandas.GeoSeries([shapely.box(0, 0, 1, 1)])}, "Grid.covering"),
        ({"values": np.column_stack([VALUES, VALUES])}, "one variable at a time"),
        ({"block": 0.1}, "does not go with"),
    ],
)
def test_refusals(changes, message):
    job = {"coords": POINTS, "values": VALUES, "targets": GRID, "model": MODEL}
    with pytest.raises(ValueError, match=message):
        jk.next_sites(**job | changes)
