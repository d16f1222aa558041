import math

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from jaxkrige._numerics.bessel import MAX_DIM, matern_correlation, omega

pytestmark = pytest.mark.usefixtures("x64")

X = np.concatenate([[0], np.geomspace(1e-12, 1e6, 400), np.linspace(0.05, 200, 2000)])


def scipy_omega(x, dim):
    order = dim / 2 - 1
    large = np.maximum(x, 3)
    size = np.exp(special.gammaln(dim / 2) + order * np.log(2 / large))
    terms = [(-x * x / 4) ** k / (math.factorial(k) * special.poch(dim / 2, k)) for k in range(20)]
    return np.where(x < 3, sum(terms), size * special.jv(order, large))


def scipy_matern(x, nu, lowered=0):
    """2^(1-ν) / Γ(ν) x^μ K_μ(x) with μ = ν - lowered. It is not finite where K overflows."""
    mu = nu - lowered
    with np.errstate(all="ignore"):
        logs = mu * np.log(x) + np.log(special.kve(mu, x)) - x
        return np.exp((1 - nu) * np.log(2) - special.gammaln(nu) + logs)


@pytest.mark.parametrize("dim", [1, 2, 3, 4, 7, MAX_DIM])
def test_omega_matches_scipy(dim):
    assert_allclose(omega(X, dim), scipy_omega(X, dim), rtol=0, atol=1e-12)
    assert_allclose(omega(-X, dim), omega(X, dim), rtol=0, atol=0)
    assert omega(X, dim)[0] == 1


def test_omega_of_infinite_dimension_is_gaussian():
    assert_allclose(omega(X, math.inf), np.exp(-(X**2)), atol=1e-15)


def test_omega_derivatives():
    first = jax.grad(lambda x: omega(x, 2))
    slopes, bends = jax.jit(jax.vmap(lambda x: jax.jvp(first, (x,), (1.0,))))(X)
    assert_allclose(slopes, -special.jv(1, X), rtol=0, atol=1e-11)
    assert_allclose(bends, special.jvp(0, X, 2), rtol=0, atol=1e-11)
    assert jax.jit(jax.grad(jax.grad(lambda x: omega(x, 3))))(0.0) == pytest.approx(-1 / 3)


@pytest.mark.parametrize(
    "nu", [0.02, 0.05, 0.5, 0.99, 1.0, 1.5, 2.0, 2.5, 11.9, 12.1, 100.0, 300.0]
)
def test_matern_matches_scipy(nu):
    expected = scipy_matern(X, nu)
    series = 1 - X**2 / (4 * (nu - 1)) if nu > 2 else np.ones_like(X)
    expected = np.where(np.isfinite(expected) | (X > 1e-3), expected, series)
    known = np.isfinite(expected)
    for function in (matern_correlation, jax.jit(matern_correlation)):
        values = np.asarray(function(X, nu))
        assert_allclose(values[known], expected[known], rtol=1e-10, atol=1e-290)
        assert values[0] == 1 and np.all((values >= 0) & (values <= 1 + 1e-12))


def test_matern_tends_to_the_gaussian():
    nu = 1e5
    scaled = np.minimum(X, 10)
    assert_allclose(matern_correlation(2 * nu**0.5 * scaled, nu), np.exp(-(scaled**2)), atol=1e-5)


@jax.jit
def matern_derivatives(x, nu):
    def one(x):
        gradient = jax.grad(matern_correlation, (0, 1))
        (dx, dnu), (dxx, dxnu) = jax.jvp(gradient, (x, nu), (1.0, 0.0))
        return dx, dnu, dxx, dxnu, jax.grad(lambda nu: gradient(x, nu)[1])(nu)

    return jax.vmap(one)(x)


@pytest.mark.parametrize("nu", [0.05, 0.5, 1.0, 1.3, 2.0, 15.0])
def test_matern_derivatives(nu):
    x = np.concatenate([[0], np.geomspace(1e-10, 300, 60)])
    derivatives = np.array(matern_derivatives(x, nu))
    x, (dx, dnu, dxx, dxnu, dnunu), at_zero = x[1:], derivatives[:, 1:], derivatives[:, 0]

    step = 2e-4 * min(nu, 1)
    below, middle, above = (scipy_matern(x, nu + k * step) for k in (-1, 0, 1))
    lower, slope, upper = (-x * scipy_matern(x, nu + k * step, 1) for k in (-1, 0, 1))
    assert_allclose(dx, slope, rtol=1e-10)
    bend = slope / x + x**2 * scipy_matern(x, nu, 2)
    assert np.all(np.abs(dxx - bend) <= 1e-10 * (np.abs(bend) + np.abs(slope / x)))
    assert_allclose(dnu, (above - below) / (2 * step), rtol=1e-5, atol=1e-8)
    assert_allclose(dxnu, (upper - lower) / (2 * step), rtol=1e-4, atol=1e-8)
    assert_allclose(dnunu, (above - 2 * middle + below) / step**2, rtol=1e-3, atol=2e-5)
    assert_allclose(at_zero, [0, 0, -1 / (2 * (nu - 1)) if nu > 1 else 0, 0, 0])


def test_float32_is_kept():
    x = X.astype("float32")
    basis, correlation = omega(x, 2), matern_correlation(x, np.float64(1.2))
    assert basis.dtype == correlation.dtype == "float32"
    assert_allclose(basis, special.jv(0, x.astype(float)), atol=2e-6)
    assert_allclose(correlation[1:], scipy_matern(X[1:], 1.2), atol=2e-5)


def test_nan_propagates_and_bad_arguments_are_refused():
    holed = np.where(X > 1, np.nan, X)
    assert np.array_equal(np.isnan(omega(holed, 2)), X > 1)
    assert np.array_equal(np.isnan(matern_correlation(holed, 1.0)), X > 1)
    for dim in (0, 2.5, MAX_DIM + 1):
        with pytest.raises(ValueError, match="whole number"):
            omega(X, dim)
    with pytest.raises(ValueError, match="vmap"):
        matern_correlation(X, np.ones(2))
