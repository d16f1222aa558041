import pickle

import numpy as np
import pandas as pd
import pytest
from edges import COORDS, GRID, MODEL, VALUES, by_hand
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.estimator_checks import check_estimator

import jaxkrige as jk
from jaxkrige.sklearn import KrigingRegressor

TARGETS = GRID.points()


@pytest.mark.filterwarnings("ignore")
def test_scikit_learns_own_checks():
    # They use many shapes of data, and a fit would be compiled for each.
    check_estimator(KrigingRegressor(MODEL))


def test_predictions_and_their_std_survive_pickling():
    regressor = pickle.loads(pickle.dumps(KrigingRegressor(MODEL).fit(COORDS, VALUES)))
    np.testing.assert_allclose(regressor.predict(TARGETS, return_std=True), by_hand(TARGETS))


def test_other_columns_are_drift_unless_they_cannot_be_estimated():
    def frame(sites):
        far = np.hypot(*sites.T)
        return pd.DataFrame(
            {"far": far, "n": sites[:, 1], "e": sites[:, 0], "one": 1, "ft": 3 * far}
        )

    with pytest.warns(jk.KrigingWarning, match=r"Left out 2 columns of X, at \[3, 4\]"):
        regressor = KrigingRegressor(MODEL, coordinates=["e", "n"]).fit(frame(COORDS), VALUES)
    assert (regressor.coordinates_, regressor.covariates_) == ([2, 1], [0])
    expected = by_hand(TARGETS, VALUES, np.hypot(*COORDS.T), np.hypot(*TARGETS.T))
    np.testing.assert_allclose(regressor.predict(frame(TARGETS), return_std=True), expected)


@pytest.mark.parametrize("coordinates", [["x"], [0, 0], [2], []])
def test_unknown_coordinates_are_refused(coordinates):
    with pytest.raises(ValueError, match="one to three different columns"):
        KrigingRegressor(MODEL, coordinates=coordinates).fit(COORDS, VALUES)


def test_a_search_over_a_pipeline_prefers_a_fitted_model_to_noise():
    pipeline = make_pipeline(FunctionTransformer(np.negative), KrigingRegressor())
    choices = {"krigingregressor__model": [jk.Nugget(1.0), "exponential"]}
    search = GridSearchCV(pipeline, choices, cv=4, error_score="raise").fit(COORDS, VALUES)
    assert search.best_estimator_[-1].fit_.method == "reml" and search.best_score_ > 0.5
    mean, std = search.best_estimator_.predict(COORDS, return_std=True)
    np.testing.assert_allclose([mean, std], [VALUES, 0 * VALUES], atol=1e-5)
