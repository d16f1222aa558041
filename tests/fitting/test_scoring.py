"""Scoring, against automatic differentiation and L-BFGS; and the default's checks on itself."""

import jax
import numpy as np
import pytest

import jaxkrige as jk
from jaxkrige._data import Sample
from jaxkrige._fitting import auto
from jaxkrige._fitting.likelihood import block_log_likelihood
from jaxkrige._fitting.mixture import Family
from jaxkrige._fitting.scoring import Scoring, Visit
from jaxkrige._fitting.vecchia import likelihood_blocks
from jaxkrige._numerics import jacobian
from jaxkrige._uncertainty.calibration import Calibration

SITES = np.random.default_rng(0).random((600, 2))
MODEL = jk.Nugget(0.2) + jk.Anisotropic(jk.Exponential(1, 0.5), 30, 0.5)
FIELDS = jk.simulate(MODEL, SITES, seed=0, size=6).T


def sample(count, columns):
    rows = np.lexsort(SITES[:count].T)
    drift = np.column_stack([np.ones(count), SITES[rows, 0]])
    return Sample(SITES[rows], FIELDS[rows, :columns], drift, np.full(count, 0.01))


@pytest.mark.parametrize(("count", "columns", "heights"), [(80, 1, 25), (600, 6, 0)])
def test_the_gradient_is_that_of_the_likelihood(count, columns, heights, x64):
    data = sample(count, columns)
    family, blocks = Family.of(data, False), likelihood_blocks(data, weighted=True)
    x = np.random.default_rng(1).normal(0, 0.3, family.size + heights)
    visit = Visit(Scoring(blocks, family.mixture, lambda *_: np.zeros(1)), x)
    likelihood = jax.jit(block_log_likelihood)

    def deviance(x):
        return -np.array([likelihood(family.mixture(x).variogram(), blocks)])

    assert visit.deviance == pytest.approx(deviance(x)[0], abs=1e-5)
    np.testing.assert_allclose(visit.derivatives()[0], jacobian(deviance, x)[0], atol=1e-4)


def test_held_out_errors_are_those_of_kriging_again(x64):
    data = sample(80, 1)._replace(drift=np.empty((80, 0)))
    family = Family.of(data, False)
    visit = Visit(
        Scoring(likelihood_blocks(data), family.mixture, lambda *_: np.zeros(1)), np.zeros(3)
    )
    system = jk.condition(
        visit.candidate.variogram(), data.points[1:], data.values[1:, 0], trend=0.0, noise=0.01
    )
    error = data.values[0, 0] - jk.predict(system, data.points[:1]).mean[0]
    assert visit.held_out_errors()[0] == pytest.approx(error)


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_scoring_and_the_core_find_one_optimum(method, x64):
    problem = SITES[:80], FIELDS[:80, 0]
    fit = jk.fit(*problem, MODEL, method=method)
    core = jk.maximize_likelihood(MODEL, *problem, restricted=method == "reml")
    assert fit.converged and fit.objective == pytest.approx(80 * float(core.objective), abs=1e-4)


@pytest.mark.parametrize(
    ("changes", "fault"),
    [({"_TOL": 1e-300}, "did not converge"), ({"_WORSE": 0.5}, "times an exponential's")],
)
def test_an_unsound_fit_gives_way_to_an_exponential(changes, fault, monkeypatch):
    problem = SITES[:80], FIELDS[:80, 0]
    for name, value in changes.items():
        monkeypatch.setattr(auto, name, value)
    with pytest.warns(jk.KrigingWarning, match=f"{fault}, so a plain exponential shape"):
        fit = jk.fit(*problem)
    assert fit.converged and "anisotropy    none" in fit.summary()
    assert fit.scores.rmse == pytest.approx(jk.fit(*problem, "exponential").scores.rmse, rel=0.02)


def test_a_fit_that_needs_jitter_gets_a_nugget_instead():
    """A wild value has no say in the fit, but the smooth map must then pass through it."""
    values = np.sin(3 * SITES[:80, 0]) + 50 * (np.arange(80) == 9)
    with pytest.warns(jk.KrigingWarning) as caught:
        result = jk.krige(SITES[:80], values, SITES[:80])
    assert "its nugget was raised" in str(caught[-1].message)
    assert not any("was added to the data's variances" in note for note in result.notes)
    np.testing.assert_allclose(result.mean, values, atol=1e-4)


def test_a_plain_field_is_calibrated_once_and_tries_no_moving_average(monkeypatch):
    learn, laws, start, sizes = Calibration.of, [], Visit.__init__, []
    monkeypatch.setattr(Calibration, "of", lambda *args: laws.append(1) or learn(*args))
    monkeypatch.setattr(Visit, "__init__", lambda *args: sizes.append(len(args[2])) or start(*args))
    jk.krige(SITES[:80], FIELDS[:80, 0], SITES[80:])
    assert len(laws) == 1 and max(sizes) < 25 and len(sizes) < 16
