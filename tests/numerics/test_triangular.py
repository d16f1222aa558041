"""NumPy's arrays go through LAPACK directly, and give what SciPy's own wrappers give."""

import numpy as np
import pytest
from scipy import linalg

from jaxkrige._numerics import cholesky, inverse_from_root, solve_triangular

RANDOM = np.random.default_rng(0)
FACTOR = RANDOM.normal(size=(300, 300))
MATRIX = FACTOR @ FACTOR.T / 300 + np.eye(300)


@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-12), (np.float32, 1e-4)])
def test_the_factor_and_the_inverse(dtype, error):
    root = cholesky(MATRIX.astype(dtype))
    assert root.dtype == dtype
    np.testing.assert_allclose(root, linalg.cholesky(MATRIX, lower=True), atol=error)
    np.testing.assert_allclose(inverse_from_root(root, 0), linalg.inv(MATRIX), atol=error)


def test_a_matrix_with_no_factor_gives_nan():
    assert np.isnan(cholesky(MATRIX - 2 * np.eye(300))).all()


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("lower", [True, False])
@pytest.mark.parametrize("trans", [0, 1])
def test_every_kind_of_solve(order, lower, trans):
    matrix, rhs = np.array(linalg.cholesky(MATRIX, lower), order=order), FACTOR[:, :7]
    found = solve_triangular(matrix, rhs, lower=lower, trans=trans)
    np.testing.assert_allclose(
        found, linalg.solve_triangular(matrix, rhs, trans, lower), atol=1e-12
    )
    assert solve_triangular(matrix, rhs[:, :0], lower=lower).shape == (300, 0)
