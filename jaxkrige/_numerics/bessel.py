"""Schoenberg's basis and the Matérn correlation: the two uses of Bessel functions.

Each family is closed under differentiation, so a derivative is another member of it, as accurate
as the value and right at zero, and reverse mode stores one array rather than every intermediate.
"""

import math
from collections.abc import Callable
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.scipy.special import gammaln
from jax.typing import ArrayLike
from numpy.polynomial import chebyshev

from jaxkrige._numerics.arrays import floating, is_traced, matmul
from jaxkrige._numerics.settings import broadcasting

MAX_DIM = 200


def omega(x: ArrayLike, dim: float) -> Array:
    """Ω(x) = Γ(d/2) (2/x)^(d/2-1) J_(d/2-1)(x), elementwise, for a static dimension d.

    That is cos x, J0(x), sin(x)/x, 2 J1(x)/x, ... for d = 1, 2, 3, 4, ..., and exp(-x²) for
    `math.inf`.
    """
    x = floating(x)
    if dim == math.inf:
        return jnp.exp(-x * x)
    if not 1 <= dim <= MAX_DIM or dim != int(dim):
        raise ValueError(f"dim is {dim}: use a whole number from 1 to {MAX_DIM}, or math.inf.")
    return jnp.cos(x) if dim == 1 else _omega(x, int(dim))


def matern_correlation(x: ArrayLike, smoothness: ArrayLike) -> Array:
    """2^(1-ν) / Γ(ν) x^ν K_ν(x), elementwise for x ≥ 0 and a scalar smoothness ν > 0.

    It is 1 at x = 0. Derivatives in x that do not exist there (the first for ν ≤ ½, the second
    for ν ≤ 1) are given finite values, so that a matrix's diagonal cannot spoil a gradient.
    """
    x = floating(x)
    if np.ndim(smoothness):
        raise ValueError("smoothness must be one number: use jax.vmap for several.")
    if not is_traced(smoothness):
        closed_form = _HALF_INTEGER_FACTORS.get(np.asarray(smoothness).item())
        if closed_form:
            return closed_form(x) * jnp.exp(-x)
    return _matern(x, jnp.asarray(smoothness, x.dtype), 0, 0)


def _horner(coefficients: list, x: Array) -> Array:
    total = jnp.zeros_like(x)
    for coefficient in reversed(coefficients):
        total = total * x + coefficient
    return total


@cache
def _omega_series(dim: int, eps: float) -> tuple[float, list[float], list[float]]:
    """The switch point, Chebyshev coefficients in x² below it, and Hankel's terms at it."""
    from scipy.special import hyp0f1

    order = dim / 2 - 1
    # Hankel's series diverges, and its least term is about exp(-2x).
    switch = max(-0.55 * math.log(eps), 0.6 * dim)
    near = chebyshev.chebinterpolate(
        lambda z: hyp0f1(dim / 2, -(switch**2) * (z + 1) / 8), int(0.6 * switch) + 14
    )
    log_size = math.lgamma(dim / 2) + (order + 0.5) * math.log(2 / switch)
    far = [math.exp(log_size) / math.sqrt(math.pi)]
    for k in range(1, int(2 * switch)):
        term = far[-1] * (4 * order**2 - (2 * k - 1) ** 2) / (8 * k * switch)
        if abs(term) < 10 * eps * far[0]:
            break
        far.append(term)
    return switch, chebyshev.chebtrim(near, eps / 4).tolist(), far


@partial(jax.custom_jvp, nondiff_argnums=(1,))
@partial(jax.jit, static_argnums=1)
def _omega(x: Array, dim: int) -> Array:
    x = jnp.abs(x)
    if dim == 3:
        return jnp.where(x == 0, 1, jnp.sin(x) / x)
    switch, near, far = _omega_series(dim, float(jnp.finfo(x.dtype).eps))

    z = 2 * (x / switch) ** 2 - 1
    current = previous = jnp.zeros_like(x)
    for coefficient in reversed(near[1:]):
        current, previous = coefficient + 2 * z * current - previous, current
    inner = jnp.minimum(near[0] + z * current - previous, 1)

    ratio = switch / x
    even, odd = _horner(far[::2], -(ratio**2)), ratio * _horner(far[1::2], -(ratio**2))
    # Rotating by the phase, rather than subtracting it from x, keeps large arguments exact.
    phase = (dim - 1) % 8 * math.pi / 4
    cos, sin = math.cos(phase), math.sin(phase)
    wave = (even * cos + odd * sin) * jnp.cos(x) + (even * sin - odd * cos) * jnp.sin(x)
    outer = jnp.sqrt(ratio) ** (dim - 1) * wave
    return jnp.where(x == 0, 1, jnp.where(x < switch, inner, outer))


@_omega.defjvp
@broadcasting
def _omega_jvp(dim: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (x,), (dx,) = primals, tangents
    return _omega(x, dim), -x / dim * _omega(x, dim + 2) * dx


_HALF_INTEGER_FACTORS = {0.5: lambda x: 1, 1.5: lambda x: 1 + x, 2.5: lambda x: 1 + x + x * x / 3}

# The Matérn family is G_k(x) = E[(2S)^-k exp(-x²/4S)] with S ~ Gamma(ν): G_0 is the correlation
# and G_k' = -x G_(k+1). Quadrature gives log G_k at a few hundred values of log x, and polynomial
# pieces carry it to the elements. Below the table x² is lost in rounding; above it G underflows.
_LOG_X_MIN, _PIECE_WIDTH, _PIECES, _DEGREE = -18.0, 0.5, 56, 9
_QUADRATURE_NODES = 176
_LOG_CUTOFF = 34.0


def _log_mixture(log_x: Array, nu: Array, k: int) -> tuple[Array, Array]:
    """log G_k and its slope in log x, by the trapezoid rule in log S about the integrand's peak."""
    x, power = jnp.exp(log_x), nu - k
    # At v from its peak the log integrand is lower by a (e^v - 1 - v) + b (e^-v - 1 + v).
    root = jnp.sqrt(power**2 + x**2)
    larger = (root + jnp.where(power < 0, -power, power)) / 2
    smaller = x**2 / (4 * larger)
    a, b = lax.stop_gradient(
        (jnp.where(power < 0, smaller, larger), jnp.where(power < 0, larger, smaller))
    )
    reach_a, reach_b = (y + jnp.sqrt(2 * y) for y in (_LOG_CUTOFF / a, _LOG_CUTOFF / b))
    low, high = -jnp.minimum(reach_a, jnp.log1p(reach_b)), jnp.minimum(reach_b, jnp.log1p(reach_a))
    step = (high - low) / (_QUADRATURE_NODES - 1)
    v = low[..., None] + step[..., None] * jnp.arange(_QUADRATURE_NODES, dtype=x.dtype)
    pull = b[..., None] * jnp.expm1(-v)
    terms = jnp.exp(power * v - a[..., None] * jnp.expm1(v) - pull)
    total = terms.sum(-1)

    # log Γ(ν) + ν - ν log ν cancels badly for large ν, where Stirling's series takes over.
    series = _horner([1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188], nu**-2) / nu
    stirling = series + jnp.log(2 * math.pi / nu) / 2
    log_norm = jnp.where(nu > 12, stirling, gammaln(nu) + nu - nu * jnp.log(nu))
    peak = nu * jnp.log(a / nu) + (nu - a) - b - k * jnp.log(2 * a)
    return peak - log_norm + jnp.log(total * step), -2 * (b + (terms * pull).sum(-1) / total)


def _tabulated_mixture(x: Array, nu: Array, k: int) -> Array:
    points = chebyshev.chebpts2(_DEGREE + 1)
    knots = _LOG_X_MIN + _PIECE_WIDTH * (np.arange(_PIECES)[:, None] + (points + 1) / 2)
    # The barrier stops XLA from folding the quadrature at compile time, which takes seconds.
    log_x, order = lax.optimization_barrier((jnp.asarray(knots, x.dtype), nu))
    logs, slopes = _log_mixture(log_x, order, k)
    to_powers = jnp.asarray(np.linalg.inv(np.vander(points, increasing=True)), x.dtype)
    table = matmul(to_powers, (logs - logs[:, :1]).T)
    table = table.at[0].add(logs[:, 0])

    above_min = jnp.log(jnp.where(x == 0, 1, x)) - _LOG_X_MIN
    position = jnp.clip(above_min / _PIECE_WIDTH, 0, _PIECES)
    piece = jnp.minimum(position.astype(jnp.int32), _PIECES - 1)
    z = 2 * (position - piece.astype(x.dtype)) - 1
    inside = jnp.exp(_horner([row.at[piece].get(mode="clip") for row in table], z))

    # Below the table G is a constant plus a multiple of x^(2ν - 2k).
    exponent = 2 * (nu - k)
    exponent = exponent + jnp.where(exponent == 0, jnp.finfo(x.dtype).eps ** 0.75, 0)
    below = slopes[0, 0] / exponent * jnp.expm1(exponent * jnp.minimum(above_min, 0))
    value = inside * (1 + below)
    at_zero = jnp.ones_like(nu)
    for j in range(1, k + 1):
        at_zero = jnp.where(nu > j, at_zero / (2 * (nu - j)), 0)
    return jnp.where(x == 0, at_zero, value)


@partial(jax.custom_jvp, nondiff_argnums=(2, 3))
@partial(jax.jit, static_argnums=(2, 3))
def _matern(x: Array, nu: Array, k: int, nu_order: int) -> Array:
    """The derivative of G_k of order `nu_order` in ν."""
    function: Callable[[Array], Array] = partial(_tabulated_mixture, x, k=k)
    for _ in range(nu_order):
        function = jax.jacfwd(function)
    return function(nu)


@partial(_matern.defjvp, symbolic_zeros=True)
@broadcasting
def _matern_jvp(k: int, nu_order: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (x, nu), (dx, dnu) = primals, tangents
    terms = []
    if not isinstance(dx, SymbolicZero):
        terms.append(-x * _matern(x, nu, k + 1, nu_order) * dx)
    if not isinstance(dnu, SymbolicZero):
        terms.append(_matern(x, nu, k, nu_order + 1) * dnu)
    return _matern(x, nu, k, nu_order), sum(terms[1:], terms[0])
