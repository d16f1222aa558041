"""Empirical variograms against the answers of gstat that scripts/ recorded."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxkrige._verbs.variogram import empirical_variogram, variogram_cloud

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

RECORD = json.loads((Path(__file__).parents[1] / "fixtures" / "variogram_gstat.json").read_text())
ANSWERS, PLANE = RECORD["answers"], RECORD["data"]["plane"]
CASES = {
    "default": ("plane", {}),
    "cressie": ("plane", {"estimator": "cressie-hawkins"}),
    "uneven": ("plane", {"edges": [0, 3, 10, 12, 30, 70]}),
    "cutoff": ("plane", {"max_lag": 60, "bins": 6}),
    "directions": ("plane", {"azimuths": [0, 45, 90, 135]}),
    "overlapping": ("plane", {"azimuths": [20, 60], "tolerance": 40}),
    "linear": ("plane", {"trend": "linear"}),
    "quadratic": ("plane", {"trend": "quadratic"}),
    "covariate": ("plane", {"covariates": PLANE["cover"]}),
    "transect": ("line", {}),
    "space": ("space", {}),
    "upright": (
        "space",
        {"azimuths": [0, 90], "dips": [0, 90], "tolerance": 30, "dip_tolerance": 30},
    ),
    "oblique": ("space", {"azimuths": 0, "dips": 35, "tolerance": 40, "dip_tolerance": 25}),
    "lattice": ("lattice", {}),
    "lattice_ties": ("lattice", {"max_lag": 30, "bins": 6}),
    "lattice_directions": ("lattice", {"azimuths": [10, 70, 130]}),
    "polish": ("lattice", {"trend": "median-polish"}),
}


def data(name):
    table = RECORD["data"][name]
    return np.column_stack([table[axis] for axis in "xyz" if axis in table]), table["value"]


@pytest.mark.parametrize("case", CASES)
def test_equals_gstat(case):
    name, options = CASES[case]
    reach = {"max_lag": 45} if name == "space" else {}
    ours = empirical_variogram(*data(name), **options, **reach)
    assert_array_equal(ours.counts, ANSWERS[case]["counts"])
    assert_allclose(ours.lags, ANSWERS[case]["lags"], rtol=1e-10)
    assert_allclose(ours.gamma, ANSWERS[case]["gamma"], rtol=1e-10)


def test_cross_variograms_equal_gstat():
    ours = empirical_variogram(data("plane")[0], np.column_stack([PLANE["value"], PLANE["other"]]))
    for name, (i, j) in {"a": (0, 0), "b": (1, 1), "a.b": (1, 0)}.items():
        theirs = ANSWERS["cross"][name]
        # gstat counts both orders of each pair in a cross-variogram.
        assert_array_equal(ours.counts[:, i, j] * (1 if i == j else 2), theirs["counts"])
        assert_allclose(ours.gamma[:, i, j], theirs["gamma"], rtol=1e-10)
        assert_allclose(ours.lags, theirs["lags"], rtol=1e-10)


def test_map_equals_gstat():
    ours = empirical_variogram(*data("plane"), map=True, max_lag=40, bins=4)
    theirs = ANSWERS["map"]
    x, y = (np.searchsorted(edges, theirs[d]) - 1 for edges, d in zip(ours.edges, ("dx", "dy")))
    assert ours.to_image().size == len(theirs["var1"])
    assert_allclose(ours.to_image()[y, x], theirs["var1"], rtol=1e-10)
    assert 2 * ours.counts.sum() == sum(theirs["np.var1"])


def test_cloud_equals_gstat():
    ours = variogram_cloud(*data("plane"), max_lag=8).to_dataframe().set_index(["first", "second"])
    theirs = ANSWERS["cloud"]
    assert len(ours) == len(theirs["dist"])
    ours = ours.loc[[(a - 1, b - 1) for a, b in zip(theirs["right"], theirs["left"])]]
    assert_allclose(ours.lag, theirs["dist"], rtol=1e-10)
    assert_allclose(ours.gamma, theirs["gamma"], rtol=1e-9)
