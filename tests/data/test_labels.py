"""Where labelled things meet, the labels decide; and classes get a level each."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from edges import COORDS, GRID, MODEL, VALUES, by_hand
from hypothesis import given
from hypothesis import strategies as st

import jaxkrige as jk

pytestmark = pytest.mark.filterwarnings("error::jaxkrige.KrigingWarning")
CELLS = GRID.points()


def terms(sites):
    return pd.DataFrame({"far": np.hypot(*sites.T), "wave": np.sin(sites[:, 1] / 5)})


def zones(sites):
    return np.array(["clay", "sand", "silt"])[(sites[:, 0] // 20).astype(int)]


def indicators(sites):
    return np.column_stack([zones(sites) == name for name in ("sand", "silt")])


def image(band):
    return xr.DataArray(np.reshape(band, GRID.shape), {"y": GRID.y, "x": GRID.x}, ("y", "x"))


def assert_result(found, expected):
    np.testing.assert_allclose([found.mean.ravel(), found.std.ravel()], expected, atol=1e-6)


@given(st.integers(0, 2**32))
def test_permuting_labelled_input_changes_nothing(seed):
    random = np.random.default_rng(seed)

    def shuffled(table):
        table = table.sample(frac=1, random_state=random)
        return table.sample(frac=1, axis=1, random_state=random) if table.ndim == 2 else table

    sites, cells = (pd.DataFrame(a, columns=["x", "y"]) for a in (COORDS, CELLS))
    found = jk.krige(
        sites.sample(frac=1, random_state=random),
        shuffled(pd.Series(VALUES)),
        cells.sample(frac=1, axis=1, random_state=random),
        MODEL,
        covariates=shuffled(terms(COORDS)),
        target_covariates=shuffled(terms(CELLS)),
    )
    assert_result(found, by_hand(CELLS, VALUES, terms(COORDS), terms(CELLS)))


def test_noise_and_folds_follow_their_labels():
    noise, folds = pd.Series(COORDS[:, 0] / 100), pd.Series(np.arange(32) % 3)
    plain = jk.cross_validate(COORDS, VALUES, MODEL, noise=noise.values, folds=folds.values)
    found = jk.cross_validate(
        COORDS, pd.Series(VALUES), MODEL, noise=noise[::-1], folds=folds[::-1]
    )
    np.testing.assert_array_equal([found.mean, found.std], [plain.mean, plain.std])


@pytest.mark.parametrize("turn", [lambda a: a[::-1], lambda a: a.T, lambda a: a.T[::-1, ::-1]])
def test_a_raster_or_a_mask_in_any_orientation(turn):
    far, inside = terms(CELLS).far.values, CELLS[:, 1] < 20
    grid = jk.Grid(*GRID.axes, mask=turn(image(inside)))
    drift = {"covariates": terms(COORDS).far, "target_covariates": turn(image(far))}
    expected = by_hand(CELLS, VALUES, terms(COORDS).far, far)
    assert_result(
        jk.krige(COORDS, VALUES, grid, MODEL, **drift), np.where(inside, expected, np.nan)
    )


def test_labels_that_cannot_be_matched_are_refused():
    named = pd.Series(VALUES, [f"well {k}" for k in range(32)])
    with pytest.raises(ValueError, match="cannot be matched"):
        jk.krige(pd.DataFrame(COORDS, named.index + "a"), named, CELLS, MODEL)
    drift = {"covariates": terms(COORDS), "target_covariates": terms(CELLS).add_prefix("a")}
    with pytest.raises(ValueError, match="same names"):
        jk.krige(COORDS, VALUES, CELLS, MODEL, **drift)
    shifted = image(CELLS[:, 0]).assign_coords(x=GRID.x + 2)
    with pytest.raises(ValueError, match="not the grid's"):
        jk.krige(COORDS, VALUES, GRID, MODEL, covariates=COORDS[:, 0], target_covariates=shifted)


@pytest.mark.parametrize("kind", [list, np.array, lambda a: pd.Series(a, dtype="category")])
def test_each_class_has_its_own_level(kind):
    drift = {"covariates": kind(zones(COORDS)), "target_covariates": kind(zones(CELLS))}
    expected = by_hand(CELLS, VALUES, indicators(COORDS), indicators(CELLS))
    assert_result(jk.krige(COORDS, VALUES, CELLS, MODEL, **drift), expected)


@pytest.mark.parametrize("path", ["tiled", "nearest", "local"])
def test_levels_of_0_3_0_on_every_path(path, take_path):
    values = 3.0 * (zones(COORDS) == "sand")
    drift = {"covariates": zones(COORDS), "target_covariates": zones(CELLS).reshape(GRID.shape)}
    found = jk.krige(COORDS, values, GRID, MODEL, **drift, **take_path(path))
    np.testing.assert_allclose(found.mean.ravel(), 3.0 * (zones(CELLS) == "sand"), atol=1e-5)


def test_an_unseen_class_is_named():
    with pytest.raises(ValueError, match=r"'peat'.* at no site"):
        jk.krige(
            COORDS, VALUES, [[1, 1]], MODEL, covariates=zones(COORDS), target_covariates=["peat"]
        )


def test_the_regressor_takes_classes():
    pytest.importorskip("sklearn")
    train, test = (
        pd.DataFrame({"soil": zones(a), "x": a[:, 0], "y": a[:, 1]}) for a in (COORDS, CELLS)
    )
    found = jk.sklearn.KrigingRegressor(MODEL).fit(train, VALUES).predict(test, return_std=True)
    np.testing.assert_allclose(found, by_hand(CELLS, VALUES, indicators(COORDS), indicators(CELLS)))
