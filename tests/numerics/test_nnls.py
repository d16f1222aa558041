from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
import numpy as np
import pytest
import scipy.optimize
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxkrige._numerics.nnls import nnls
from scripts.studies import cherry_design as cherry

pytestmark = pytest.mark.usefixtures("x64")

BASIS = cherry.design_matrix()
GAMMAS = cherry.sample_variograms(cherry.exponential(), 1000)
both_methods = pytest.mark.parametrize("method", ["active-set", "projected-gradient"])


@partial(jax.jit, static_argnums=2)
def solve_all(matrix, gammas, method=None):
    return jax.vmap(partial(nnls, matrix, method=method))(gammas)


@both_methods
def test_cherrys_problems_match_scipy(method):
    jumps, expected = map(np.array, zip(*(scipy.optimize.nnls(BASIS, gamma) for gamma in GAMMAS)))
    result = solve_all(BASIS, GAMMAS, method)
    assert_allclose(result.x @ BASIS.T, jumps @ BASIS.T, rtol=1e-7)
    assert np.all(result.converged)
    assert_allclose(result.residual_norm, expected, rtol=1e-7)

    single = solve_all(BASIS.astype("float32"), GAMMAS.astype("float32"), method)
    assert single.x.dtype == "float32" and np.all(single.converged)
    # The stopping rule allows a gradient of 8 roundings, hence 16 in the sum of squares.
    gap = (np.asarray(single.residual_norm) ** 2 - expected**2) / np.sum(GAMMAS**2, axis=1)
    assert np.abs(gap).max() <= 16 * np.finfo("float32").eps


def test_threads_can_share_a_batched_solver():
    def work(_):
        with jax.enable_x64():
            return np.asarray(solve_all(BASIS, GAMMAS).x)

    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(work, range(2))
    assert np.array_equal(first, second)


def awkward_problem(shape, rank, kind, seed):
    rng = np.random.default_rng(seed)
    m, n = shape
    matrix = rng.normal(size=(m, rank)) @ rng.normal(size=(rank, n))
    if kind == "repeated":
        matrix = matrix[:, rng.integers(n // 2, size=n)] * rng.integers(-1, 3, size=n)
    if kind == "integer":
        matrix = rng.integers(-1, 2, size=shape).astype(float)
    if kind == "scaled":
        matrix = matrix * 10.0 ** rng.uniform(-8, 8, size=n)
    exact = matrix @ np.maximum(rng.normal(size=n), 0)
    return matrix, exact if kind == "exact" else rng.normal(size=m), rng.normal(size=n)


@both_methods
@pytest.mark.parametrize(("shape", "warm"), [((6, 14), True), ((25, 8), False)])
@settings(max_examples=100)
@example(rank=3, kind="scaled", seed=0)
@example(rank=2, kind="repeated", seed=59)
@given(
    rank=st.integers(0, 8),
    kind=st.sampled_from(["plain", "repeated", "integer", "scaled", "exact"]),
    seed=st.integers(0, 2**32),
)
def test_kuhn_tucker_conditions(method, shape, warm, rank, kind, seed):
    matrix, rhs, start = awkward_problem(shape, rank, kind, seed)
    result = nnls(matrix, rhs, start=start if warm else None, method=method)
    x = np.asarray(result.x)
    descent = matrix.T @ (rhs - matrix @ x)
    allowed = 1e-9 * np.linalg.norm(matrix, axis=0) * np.linalg.norm(rhs)
    assert result.converged and np.all(x >= 0)
    assert np.all(np.where(x > 0, np.abs(descent), descent) <= allowed)
    residual = np.linalg.norm(matrix @ x - rhs)
    assert result.residual_norm == pytest.approx(residual, abs=1e-10 * np.linalg.norm(rhs))


@both_methods
def test_derivatives_match_differences_of_scipy(method):
    rng = np.random.default_rng(0)
    matrix, dmatrix = rng.normal(size=(2, 9, 6))
    rhs, drhs = rng.normal(size=(2, 9))
    probe = rng.normal(size=6)

    def ours(t):
        result = nnls(matrix + t * dmatrix, rhs + t * drhs, method=method)
        return probe @ result.x + result.residual_norm

    def theirs(t):
        x, norm = scipy.optimize.nnls(matrix + t * dmatrix, rhs + t * drhs)
        assert 1 < np.count_nonzero(x) < 6
        return probe @ x + norm

    def derivatives(t):
        (_, reverse), (forward, second) = jax.jvp(jax.value_and_grad(ours), (t,), (1.0,))
        return forward, reverse, second

    forward, reverse, second = jax.jit(derivatives)(0.0)
    below, middle, above = map(theirs, (-1e-4, 0, 1e-4))
    assert_allclose([forward, reverse], (above - below) / 2e-4, rtol=1e-6)
    assert_allclose(second, (above - 2 * middle + below) / 1e-8, rtol=1e-5)


def test_lowers_for_cuda():
    gradient = jax.vmap(jax.grad(lambda rhs: nnls(BASIS, rhs).x.sum()))
    exported = jax.export.export(jax.jit(gradient), platforms=["cuda"])(GAMMAS[:3])
    assert "lapack" not in exported.mlir_module() and "callback" not in exported.mlir_module()


def test_a_gpus_default_is_a_loop_of_products_alone():
    text = jax.export.export(solve_all, platforms=["cuda"])(BASIS, GAMMAS[:3]).mlir_module()
    assert "stablehlo.while" in text and "stablehlo.dot_general" in text
    assert "custom_call" not in text and "triangular_solve" not in text


def test_the_curves_derivative_holds_where_columns_repeat():
    rng = np.random.default_rng(0)
    matrix = rng.random((9, 3))
    rhs = matrix @ [1, 2, 3] + rng.normal(0, 0.01, 9)
    twice = np.hstack([matrix, 2 * matrix])
    found = jax.jacobian(lambda b: twice @ nnls(twice, b, method="projected-gradient").x)(rhs)
    assert_allclose(found, matrix @ np.linalg.pinv(matrix), atol=1e-9)


@both_methods
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_input_that_is_not_finite_is_reported(bad, method):
    matrix, rhs = np.ones((25, 8)), np.ones(25)
    for result in (
        nnls(np.where(np.eye(25, 8), bad, 1), rhs, method=method),
        nnls(matrix, np.append(rhs[1:], bad), method=method),
    ):
        assert not result.converged and np.all(np.isnan(result.x))


def test_wrong_shapes_are_refused():
    with pytest.raises(ValueError, match="vmap"):
        nnls(BASIS, GAMMAS)
    with pytest.raises(ValueError, match="Unknown method"):
        nnls(BASIS, GAMMAS[0], method="fista")
    with pytest.raises(ValueError, match="start has shape"):
        nnls(BASIS, GAMMAS[0], start=np.ones(3))
