"""Suspect values: a typo is named, its neighbours are not, and a clean survey has none."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

import jaxkrige as jk
from jaxkrige._workflow.suspects import _chances

N = 100
SITES = np.random.default_rng(0).uniform(0, 100, (N, 2))
MODEL = jk.Nugget(0.02) + jk.Exponential(1.0, 150.0)
ROOT = np.linalg.cholesky(np.exp(-cdist(SITES, SITES) / 50) + 0.02 * np.eye(N))
FIELDS = np.random.default_rng(1).normal(size=(40, N)) @ ROOT.T


def mistyped(*rows, by=3.0):
    values = 10 + FIELDS[0]
    values[list(rows)] += by
    return values


@pytest.mark.parametrize(
    "skew", [lambda u: u, np.exp, lambda u: 100 - np.exp(u), lambda u: np.maximum(u, 0) ** 2]
)
def test_clean_surveys_have_none(skew):
    found = [jk.cross_validate(SITES, skew(field), MODEL).suspects for field in FIELDS]
    assert sum(not table.empty for table in found) <= 1
    assert list(found[0].columns) == ["value", "predicted", "chance"]


@pytest.mark.parametrize("options", [{}, {"neighbors": 12}, {"folds": 3}, {"trend": "linear"}])
def test_typos_are_named_and_their_neighbours_are_not(options):
    rows = [7, int(np.argsort(cdist(SITES, SITES)[7])[1]), 60]  # Two of them side by side.
    values = mistyped(*rows, by=[4, -4, 4])
    found = jk.cross_validate(SITES, values, MODEL, **options).suspects
    assert sorted(found.index) == sorted(rows) and found.chance.is_monotonic_increasing
    np.testing.assert_array_equal(found.value, values[found.index])
    rest = np.delete(np.arange(N), rows)
    without = jk.krige(SITES[rest], values[rest], SITES[found.index], MODEL)
    assert (abs(found.predicted - without.mean) < without.std).all()


def test_the_chance_is_that_of_the_largest_of_so_many_errors():
    sizes = abs(stats.t(6).ppf((np.arange(3000) + 0.5) / 3000))
    sizes[0] = 30
    chance = _chances(sizes, np.array([0]), np.ones(3000, bool))
    assert chance == pytest.approx(3000 * 2 * stats.t(6).sf(30), rel=0.25)


def test_the_table_agrees_with_the_note_on_a_wild_value():
    values = pd.Series(mistyped(5, by=900), [f"well {k}" for k in range(N)])
    with pytest.warns(jk.KrigingWarning, match="labelled well 5,") as said:
        found = jk.cross_validate(SITES, values, calibrate=False)
    assert list(found.suspects.index) == ["well 5"] and "1 value out of line" in repr(found)
    assert f"near {found.suspects.predicted.iloc[0]:.3g}." in str(said[0].message)


def test_a_stated_error_explains_a_value():
    noise = np.where(np.arange(N) == 7, 9.0, 0.0)
    assert jk.cross_validate(SITES, mistyped(7), MODEL, noise=noise).suspects.empty


def test_the_command_line_uses_the_owners_names_and_keeps_their_columns(tmp_path, run):
    names = [f"{k:03}" for k in range(N)]
    table = pd.DataFrame({"Sample ID": names, "x": SITES[:, 0], "y": SITES[:, 1]})
    table = table.assign(ph=mistyped(7).round(2), crew="north")
    table.loc[2, "ph"] = np.nan
    table.to_csv(tmp_path / "soil.csv", index=False)
    line = f"validate {tmp_path / 'soil.csv'} --no-calibrate"
    shown = run(f"{line} -o {tmp_path / 'out.csv'}").out.splitlines()
    assert shown[3].startswith("1 suspect value") and shown[5].split()[:2] == ["8", "007"]
    written = pd.read_csv(tmp_path / "out.csv", dtype={"Sample ID": str})
    assert list(written["Sample ID"]) == names and (written.crew == "north").all()
    (listed,) = json.loads(run(f"{line} --json").out)["suspects"]
    assert (listed["Sample ID"], listed["value"]) == ("007", table.ph[7])
