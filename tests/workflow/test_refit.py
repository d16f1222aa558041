"""A refit repeats every option of the fit, before and after it is saved."""

from pathlib import Path

import numpy as np
import pytest
from reference import field

import jaxkrige as jk
from jaxkrige._workflow.mapping import MapRequest

POINTS, VALUES = field(0, 60, noise=0.3)
FOLDS = np.arange(60) % 2
START = jk.Nugget(0.1) + jk.Exponential(1, 0.37)
BINS = {"bins": 6, "estimator": "cressie-hawkins", "max_lag": 0.6}
CASES = {
    "hold": (START, lambda x, z: {"hold": "range"}),
    "priors": (
        "exponential",
        lambda x, z: {"method": "bayes", "sampler": "gibbs", "draws": 20, "nugget_sd_mean": 3.0},
    ),
    "bins": (
        "spherical",
        lambda x, z: {"method": "wls", "variogram": jk.empirical_variogram(x, z, **BINS)},
    ),
}


@pytest.mark.filterwarnings("ignore::jaxkrige.KrigingWarning")
@pytest.mark.parametrize("name", CASES)
def test_folds_equal_the_same_call_on_the_other_rows(name, tmp_path):
    model, options = CASES[name]
    jk.save(jk.fit(POINTS, VALUES, model, **options(POINTS, VALUES)), tmp_path / "fit.json")
    found = jk.cross_validate(
        POINTS, VALUES, jk.load(tmp_path / "fit.json"), folds=FOLDS, refit=True
    )
    training = POINTS[FOLDS == 1], VALUES[FOLDS == 1]
    own = jk.fit(*training, model, **options(*training))
    expected = jk.krige(*training, POINTS[FOLDS == 0], own)
    np.testing.assert_allclose(found.std[FOLDS == 0], expected.std, rtol=1e-4)


def test_the_bootstrap_holds_what_the_fit_held():
    fit = jk.fit(POINTS, VALUES, START, hold="range")
    replicates = MapRequest.of(POINTS, VALUES, POINTS, fit, bootstrap=3).predictor.replicates
    assert {model.models[1].range for model, _ in replicates} == {0.37}
    assert len({model.sill for model, _ in replicates}) == 3


def test_format_2_still_opens():
    fit = jk.load(Path(__file__).parents[1] / "fixtures" / "format-2" / "held-fit.json")
    assert fit._options.hold == ("range",)
    assert dict(fit._options.own)["edges"] == (0, 0.1, 0.2, 0.4, 0.6)
    assert fit.model.models[1].range == 0.37


def assert_calibrated_alike(std, released):
    """A calibration is learnt anew at each call, and only its general size is promised."""
    assert (std > 0).all() and np.median(std / released) == pytest.approx(1, abs=0.25)


def test_a_calibrated_fit_of_format_2_gives_the_same_map():
    folder = Path(__file__).parents[1] / "fixtures" / "format-2"
    sites, expected = (np.loadtxt(folder / name) for name in ("sites.txt", "calibrated-map.txt"))
    found = jk.krige(
        sites[:, :2], sites[:, 2], expected[:, :2], jk.load(folder / "calibrated.json")
    )
    np.testing.assert_allclose(found.mean, expected[:, 2], rtol=1e-5, atol=1e-8)
    assert_calibrated_alike(found.std, expected[:, 3])


def test_a_fit_over_time_of_format_2_gives_the_same_map():
    folder = Path(__file__).parents[1] / "fixtures" / "format-2"
    rows, expected = (np.loadtxt(folder / name) for name in ("records.txt", "space-time-map.txt"))
    times, wanted = (
        np.datetime64("2005-01-01") + a[:, 2].astype("m8[D]") for a in (rows, expected)
    )
    fit = jk.load(folder / "space-time.json")
    found = jk.krige(
        rows[:, :2], rows[:, 3], expected[:, :2], fit, times=times, target_times=wanted
    )
    np.testing.assert_allclose(found.mean, expected[:, 3], rtol=1e-5)
    assert_calibrated_alike(found.std, expected[:, 4])


@pytest.mark.filterwarnings("ignore::jaxkrige.KrigingWarning")
def test_a_fit_with_non_detects_of_format_3_gives_the_same_map(tmp_path):
    folder = Path(__file__).parents[1] / "fixtures" / "format-3"
    rows, expected = (np.loadtxt(folder / f"non-detects{part}.txt") for part in ("", "-map"))
    fit = jk.load(folder / "non-detects.json")
    found = jk.krige(rows[:, :2], rows[:, 2], expected[:, :2], fit, below_limit=rows[:, 3] > 0)
    np.testing.assert_allclose(found.mean, expected[:, 2], rtol=1e-4)
    assert_calibrated_alike(found.std, expected[:, 3])
    jk.save(fit, tmp_path / "again.json")
    assert '"version": 3' in (tmp_path / "again.json").read_text()
