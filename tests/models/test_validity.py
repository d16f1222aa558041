import jax
import numpy as np
import pytest
from scipy.spatial.distance import cdist

from jaxkrige._models.validity import is_valid_variogram

SITES = np.stack(np.meshgrid(np.arange(12.0), np.arange(12.0)), axis=-1).reshape(-1, 2)
H = cdist(SITES, SITES)
VALID = [1 - np.exp(-H / 3), 1 - np.exp(-((H / 9) ** 2)), H**1.9, H**2, 1.0 * (H > 0), 0 * H]
# The bounded linear model and the cosine hold only on a line, and no power above 2 holds anywhere.
INVALID = [np.minimum(H / 2**0.5, 1), 1 - np.cos(H), H**2.05, -H]


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("unit", [1e-20, 1, 1e20])
def test_known_models(unit, dtype):
    assert all(is_valid_variogram((unit * matrix).astype(dtype)) for matrix in VALID)
    assert not any(is_valid_variogram((unit * matrix).astype(dtype)) for matrix in INVALID)


def test_under_jit_and_vmap():
    verdicts = jax.jit(jax.vmap(is_valid_variogram))(np.stack(VALID + INVALID))
    assert verdicts.tolist() == [True] * len(VALID) + [False] * len(INVALID)


def test_tolerance():
    assert not is_valid_variogram(H**2.000001)
    assert is_valid_variogram(H**2.000001, tol=1e-5)


def test_other_matrices_are_not_variograms():
    assert is_valid_variogram([[0, 1], [1, 0]])
    for matrix in ([[0, 1], [2, 0]], [[1, 2], [2, 1]], [[0, np.nan], [np.nan, 0]]):
        assert not is_valid_variogram(matrix)
    with pytest.raises(ValueError, match=r"\(n, n\)"):
        is_valid_variogram(np.ones((2, 3)))
