import numpy as np
import pytest
from edges import COORDS, GRID, MODEL, VALUES
from hypothesis import given
from hypothesis import strategies as st

import jaxkrige as jk


def with_gaps(seed, columns=3):
    random = np.random.default_rng(seed)
    values = VALUES[:, None] + random.normal(0, 0.3, (32, columns))
    return np.where(random.random(values.shape) < 0.15, np.nan, values)


def assert_each_as_alone(verb, values):
    together = verb(values)
    for k, column in enumerate(values.T):
        alone = verb(column)
        np.testing.assert_allclose(together.mean[..., k], alone.mean, atol=1e-5)
        np.testing.assert_allclose(together.std[..., k], alone.std, atol=1e-5)


pytestmark = pytest.mark.filterwarnings("ignore:Dropped")


@given(st.integers(0, 2**32))
def test_a_column_with_gaps_is_that_column_alone(seed):
    assert_each_as_alone(lambda values: jk.krige(COORDS, values, GRID, MODEL), with_gaps(seed))


@pytest.mark.parametrize("path", ["tiled", "nearest", "local"])
def test_on_every_path_with_a_trend(path, take_path):
    options = take_path(path) | {"trend": "linear"}
    assert_each_as_alone(
        lambda values: jk.krige(COORDS, values, GRID, MODEL, **options), with_gaps(0)
    )


def test_under_calibration_and_cross_validation():
    assert_each_as_alone(
        lambda values: jk.krige(COORDS, values, GRID, MODEL, calibrate=True), with_gaps(1)
    )
    assert_each_as_alone(lambda values: jk.cross_validate(COORDS, values, MODEL), with_gaps(1))


def test_many_columns_share_their_factorisations_and_all_count_in_a_fit(monkeypatch):
    from jaxkrige._kriging import exact

    calls, solve = [], exact.stable_system
    monkeypatch.setattr(exact, "stable_system", lambda *a: calls.append(1) or solve(*a))
    values = with_gaps(2, 30)
    assert np.isfinite(jk.krige(COORDS, values, GRID, MODEL).std).all() and len(calls) == 2
    assert jk.fit(COORDS, values, "exponential").sites == 32
