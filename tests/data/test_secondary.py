"""A secondary variable of cokriging is used where the targets hold it."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import block_diag

import jaxkrige as jk

pytestmark = pytest.mark.filterwarnings("error::jaxkrige.KrigingWarning")

NUGGETS, SILLS = np.diag([0.02, 10]), np.array([[1, -90], [-90, 1e4]])
MODEL = jk.Coregionalization([jk.Nugget(1), jk.Exponential(1, 30)], [NUGGETS, SILLS])
random = np.random.default_rng(0)
PLACES = random.uniform(0, 100, (32, 2))
APART = np.linalg.norm(PLACES[:, None] - PLACES, axis=-1)
AMONG = np.kron(NUGGETS, np.eye(32)) + np.kron(SILLS, np.exp(-APART / 10))
FIELD = (np.linalg.cholesky(AMONG) @ random.standard_normal(64)).reshape(2, 32).T + np.array(
    [5, 900]
)
TABLE = pd.DataFrame(
    np.c_[PLACES, FIELD, random.normal(size=32)], columns=["x", "y", "t", "elev", "tilt"]
)
SITES, TARGETS = TABLE[:16], TABLE[16:].drop(columns="t")


def by_hand(with_elev, terms=("one",)):
    """The mean and the standard deviation of t at the targets, given elev at those rows."""
    known, wanted = np.r_[:16, 32:48, 32 + np.array(with_elev, int)], np.r_[16:32]
    drift = block_diag(*[TABLE.assign(one=1)[list(terms)]] * 2)
    corner = np.zeros((drift.shape[1],) * 2)
    bordered = np.block([[AMONG[np.ix_(known, known)], drift[known]], [drift[known].T, corner]])
    right = np.vstack([AMONG[np.ix_(known, wanted)], drift[wanted].T])
    weights = np.linalg.solve(bordered, right)
    return FIELD.T.ravel()[known] @ weights[: len(known)], np.sqrt(1.02 - (weights * right).sum(0))


def krige(targets, **options):
    found = jk.krige(SITES[["x", "y"]], SITES[["t", "elev"]], targets, MODEL, **options)
    return found.mean[:16, 0], found.std[:16, 0]


def test_the_targets_column_joins_the_measurements():
    np.testing.assert_allclose(krige(TARGETS[["x", "y"]]), by_hand([]))
    # The first variable is never taken from the targets, and a site's own value stands.
    targets = pd.concat([TABLE[16:], SITES.assign(elev=0.0)])
    with pytest.warns(jk.KrigingWarning, match="Used 'elev' at 16 targets"):
        np.testing.assert_allclose(krige(targets), by_hand(range(16, 32)))
    gapped = TARGETS.assign(elev=TARGETS.elev.where(TARGETS.index < 24))
    with pytest.warns(jk.KrigingWarning, match="Used 'elev' at 8 targets"):
        found = krige(gapped, covariates=SITES.tilt, target_covariates=TARGETS.tilt)
    np.testing.assert_allclose(found, by_hand(range(16, 24), ("one", "tilt")))


def test_too_many_are_thinned_and_told(monkeypatch):
    monkeypatch.setattr("jaxkrige._data.secondary._MOST_VALUES", 8)
    with pytest.warns(jk.KrigingWarning, match="at only 8 of 16 targets"):
        found = jk.krige(SITES[["x", "y"]], SITES[["t", "elev"]], TARGETS, MODEL)
    used = TARGETS.index[found.std[:, 1] < 1e-3]
    assert len(used) == 8
    np.testing.assert_allclose(found.mean[:, 0], by_hand(used)[0])


def test_the_command_line(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    SITES.to_csv("a.csv", index=False)
    gapped = TARGETS.assign(elev=TARGETS.elev.where(TARGETS.index < 30, -9999))
    gapped.rename(columns={"elev": "ELEV"}).to_csv("b.csv", index=False)
    jk.save(MODEL, "model.json")
    err = run("krige a.csv --value t --cokriging elev --model model.json --at b.csv -o c.csv").err
    assert "Used 'ELEV' at 14 targets" in err
    found = pd.read_csv("c.csv")
    np.testing.assert_allclose(found[["mean_0", "std_0"]].T, by_hand(range(16, 30)), atol=1e-6)
