import pickle
from dataclasses import replace

import numpy as np
import pytest

import jaxkrige as jk
from jaxkrige._workflow.mapping import MapRequest

RANDOM = np.random.default_rng(0)
SITES, TARGETS = np.sort(RANDOM.uniform(0, 30, 25)), np.array([4.2, 17.0, 31.0])
VALUES = 5 + np.sin(SITES / 2) + RANDOM.normal(0, 0.3, 25)


@pytest.fixture(scope="module")
def fit():
    return jk.fit(SITES, VALUES, "exponential")


def covariance(model, first, second):
    nugget, smooth = model.models
    distance = np.abs(first[:, None] - second)
    return nugget.sill * (distance == 0) + smooth.sill * np.exp(-3 * distance / smooth.range)


def ordinary_kriging(model, values):
    bordered = np.pad(covariance(model, SITES, SITES), (0, 1), constant_values=1)
    bordered[-1, -1] = 0
    between = np.vstack([covariance(model, SITES, TARGETS), np.ones(len(TARGETS))])
    return values @ np.linalg.solve(bordered, between)[:-1]


def test_widening_is_twice_the_mean_squared_effect_of_refitting(fit):
    replicates = MapRequest.of(SITES, VALUES, TARGETS, fit, bootstrap=60).predictor.replicates
    simulated = np.array([values[:, 0] for _, values in replicates])
    white = np.linalg.solve(np.linalg.cholesky(covariance(fit.model, SITES, SITES)), simulated.T)
    assert white.var() == pytest.approx(1, abs=4 * (2 / white.size) ** 0.5)
    assert abs(np.mean(white[1:] * white[:-1])) < 4 / white.size**0.5
    again = jk.fit(SITES, simulated[0], fit).model
    np.testing.assert_allclose(again(TARGETS[:, None]), replicates[0][0](TARGETS[:, None]), 1e-3)

    changes = [
        ordinary_kriging(model, values) - ordinary_kriging(fit.model, values)
        for (model, _), values in zip(replicates, simulated)
    ]
    plain, wide = (jk.krige(SITES, VALUES, TARGETS, fit, bootstrap=count) for count in (0, 60))
    np.testing.assert_array_equal(wide.mean, plain.mean)
    np.testing.assert_allclose(
        wide.variance - plain.variance, 2 * np.mean(np.square(changes), 0), 1e-5
    )
    assert (wide.variance > 1.02 * plain.variance).all()


def test_data_sites_stay_certain_and_the_seed_matters():
    first, second = (
        jk.krige(SITES, VALUES, [SITES[3], 17.0], "exponential", bootstrap=3, seed=seed).variance
        for seed in (0, 1)
    )
    assert first[0] < 1e-12 and first[1] != second[1]


def test_replicates_survive_pickling(fit):
    job = MapRequest.of(SITES, VALUES, TARGETS, fit, bootstrap=2)
    again = pickle.loads(pickle.dumps(job))
    np.testing.assert_array_equal(again.gather().latent_variance, job.gather().latent_variance)


def test_what_cannot_be_bootstrapped_is_refused(fit):
    for model, options, message in [
        (fit, {"bootstrap": True}, "number of replicates"),
        (fit, {"bootstrap": -1}, "number of replicates"),
        (fit.model, {"bootstrap": 5}, "Pass a name or a fit"),
        ("auto", {"bootstrap": 5, "method": "bayes"}, "already allows"),
        (replace(fit, method="bayes"), {"bootstrap": 5}, "already allows"),
        (fit, {"bootstrap": 2, "return_covariance": True}, "leave out bootstrap"),
    ]:
        with pytest.raises(ValueError, match=message):
            jk.krige(SITES, VALUES, TARGETS, model, **options)
