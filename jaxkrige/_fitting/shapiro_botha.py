"""Shapiro and Botha's fit of a spectral sum to an empirical variogram, with Cherry's penalty."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxkrige._fitting.least_squares import check_rule
from jaxkrige._fitting.spectral_system import SpectralForm, SpectralProblem, faults_of, system_of
from jaxkrige._models import Model, Nugget, Spectral
from jaxkrige._numerics import (
    Pytree,
    broadcasting,
    check_method,
    floating,
    is_traced,
    namespace,
    scan,
)

# Cherry's 45 penalties were for 20 bins. The misfit grows with the bins, so the penalties do too.
_PENALTIES_PER_BIN = np.logspace(-9, 2, 45) / 20

_UNIT_LAG_NODES = {
    "cherry": np.concatenate([np.linspace(0.04, 4, 100), np.linspace(4.16, 20, 100)]),
    "gorsich-genton": np.pi / 600 + np.pi / 130 * np.arange(260),
}


class SpectralFit(Pytree):
    """A fitted `model`, its total `sill`, and the `penalty` that was used.

    `residual_norm` is √Σ w (γ - model)², with the weights w scaled to a mean of 1. For the
    absolute loss it is Σ √w |γ - model| / √b, over the b bins in use.
    """

    model: Model
    sill: Array
    converged: Array
    residual_norm: Array
    penalty: Array


class PenaltyPath(Pytree):
    """`sills` and `residual_norms` at 45 rising `penalties`, and the index `chosen` at the knee."""

    penalties: Array
    sills: Array
    residual_norms: Array
    chosen: Array
    converged: Array


@broadcasting
def spectral_nodes(lags: ArrayLike, kind: str = "scaled", *, dim: float = math.inf) -> Any:
    """Nodes that suit lag distances `(b,)`, in radians a unit length.

    Args:
        lags: Those that are zero or NaN are ignored.
        kind: "scaled" is 16 nodes for `dim=math.inf` and 64 otherwise, spaced geometrically so
            that the basis functions level off between half the shortest lag and twice the longest.
            "cherry" (200 nodes up to 20) and "gorsich-genton" (260 up to 2π) were published for
            lags a unit apart, and are divided by the spacing of these lags.
        dim: The dimension of the basis.
    """
    if kind != "scaled" and kind not in _UNIT_LAG_NODES:
        raise ValueError(f"Unknown nodes {kind!r}: use 'scaled', 'cherry' or 'gorsich-genton'.")
    xp = namespace(lags)
    lags = xp.asarray(lags)
    usable = xp.isfinite(lags) & (lags > 0)
    if not is_traced(lags) and not usable.any():
        raise ValueError("No lag is positive, so nodes cannot be scaled: pass lag distances.")
    shortest, longest = xp.where(usable, lags, xp.inf).min(), xp.where(usable, lags, 0).max()
    if kind != "scaled":
        # Past 50 steps the lowest published node would be too fast for the longest lag.
        spacing = xp.maximum(shortest, longest / xp.minimum(usable.sum(), 50))
        return xp.asarray(_UNIT_LAG_NODES[kind], spacing.dtype) / spacing
    # Near the origin Ω(x) is exp(-x² / 2d), so √(2d) puts every dimension on one scale.
    count, unit = (16, 1.0) if dim == math.inf else (64, math.sqrt(2 * dim))
    return unit / xp.geomspace(2 * longest, xp.maximum(shortest, longest / 500) / 2, count)


@broadcasting
def fit_spectral(
    lags: ArrayLike,
    gamma: ArrayLike,
    bin_weights: ArrayLike | None = None,
    *,
    nodes: ArrayLike,
    dim: float,
    nugget: bool = True,
    min_nugget: ArrayLike = 0.0,
    penalty: ArrayLike | str = 0.0,
    monotone: bool = False,
    concave: bool = False,
    max_slope: ArrayLike | None = None,
    loss: str = "squared",
    method: str | None = None,
) -> SpectralFit:
    """Minimise Σ w (gamma - model(lag))² + penalty sill² over spectral sums with these nodes.

    The fit works under `jit` and `vmap`, and is differentiable in its arrays. Traced input that
    would be refused gives NaN, with `converged` false.

    Args:
        lags: Distances, `(b,)`.
        gamma: Empirical semivariances, `(b,)`.
        bin_weights: `(b,)`, scaled to a mean of 1 over the bins in use. A weight of 0 drops a bin.
        nodes: `(m,)`, as from `spectral_nodes`.
        dim: The dimension of the basis: at least that of the coordinates, or `math.inf`.
        nugget: Whether to fit a nugget. It counts toward the sill.
        min_nugget: The least nugget. Spectral sums are infinitely smooth, and kriging with one
            and no nugget can overshoot wildly. A tenth of the first bin's γ prevents that.
        penalty: Cherry's λ, which has no units, or "auto" for the choice of `penalty_path`.
        monotone: Forbid γ to fall, up to the longest lag.
        concave: Forbid its slope to rise, between the shortest lag and the longest.
        max_slope: Bound the size of its slope up to the longest lag, the nugget's jump aside, in
            squared units of the values a unit length. All three constraints apply to
            differences between the origin and 64 even steps across the lags.
        loss: `"absolute"` is Cherry's L₁ fit, which resists outlying bins. It puts
            (Σ √w |gamma - model(lag)|)² / b in place of the sum of squares, so that a penalty
            has the same scale.
        method: As for `nnls`. Constraints and the absolute loss are stiff equations, which only
            the active set solves, so with them it is the default on every device.
    """
    form = SpectralForm(dim, nugget, monotone, concave, loss, method)
    problem = _problem(lags, gamma, bin_weights, nodes, min_nugget, max_slope, form)
    if isinstance(penalty, str):
        if penalty != "auto":
            raise ValueError(f"Unknown penalty {penalty!r}: use 'auto' or a number, zero or more.")
        return _fit(problem, None)
    _require_number("penalty", penalty)
    return _fit(problem, jnp.asarray(penalty, problem.gamma.dtype))


@broadcasting
def penalty_path(
    lags: ArrayLike,
    gamma: ArrayLike,
    bin_weights: ArrayLike | None = None,
    *,
    nodes: ArrayLike,
    dim: float,
    nugget: bool = True,
    min_nugget: ArrayLike = 0.0,
    monotone: bool = False,
    concave: bool = False,
    max_slope: ArrayLike | None = None,
    loss: str = "squared",
    method: str | None = None,
) -> PenaltyPath:
    """`fit_spectral` at 45 penalties: 1e-9 to 100 for 20 bins, and in proportion for others.

    The choice is the point of greatest curvature of the residual norm against the log penalty,
    drawn in a unit square: the first over the norm of `gamma`, the second over its span. So it
    depends on the units of neither lags nor values.
    """
    form = SpectralForm(dim, nugget, monotone, concave, loss, method)
    problem = _problem(lags, gamma, bin_weights, nodes, min_nugget, max_slope, form)
    return _path(problem)[0]


def _require_number(name: str, value: Any) -> None:
    if np.ndim(value) or not (is_traced(value) or 0 <= float(value) < math.inf):
        raise ValueError(f"{name} must be one finite number, zero or more, not {value!r}.")


def _problem(
    lags: Any,
    gamma: Any,
    weights: Any,
    nodes: Any,
    min_nugget: Any,
    max_slope: Any,
    form: SpectralForm,
) -> SpectralProblem:
    check_rule("none", form.loss)
    check_method(form.method)
    if form.monotone or form.concave or max_slope is not None or form.loss == "absolute":
        if form.method == "projected-gradient":
            raise ValueError(
                "Projected gradient cannot solve the stiff equations of monotone, concave, "
                "max_slope or loss='absolute'. Leave method out."
            )
        form = form._replace(method="active-set")
    dtype = floating(gamma).dtype
    given = (lags, gamma, np.ones(np.shape(lags)) if weights is None else weights, nodes)
    xp = namespace(given)
    lags, gamma, weights, nodes = arrays = [xp.asarray(array, dtype) for array in given]
    if not lags.shape == gamma.shape == weights.shape or any(
        array.ndim != 1 or array.size == 0 for array in arrays
    ):
        raise ValueError(
            f"lags, gamma, bin_weights and nodes have shapes {[a.shape for a in arrays]}: "
            "pass 1-D arrays, the first three of one length, and use jax.vmap for several fits."
        )
    if xp is np:
        for message, found in faults_of(lags, gamma, weights, nodes, np).items():
            if found:
                raise ValueError(message)
    if max_slope is not None:
        _require_number("max_slope", max_slope)
        max_slope = jnp.asarray(max_slope, dtype)
    _require_number("min_nugget", min_nugget)
    if not form.nugget and (is_traced(min_nugget) or min_nugget > 0):
        raise ValueError("min_nugget conflicts with nugget=False: leave out one of them.")
    floor = jnp.asarray(min_nugget, dtype)
    return SpectralProblem(lags, gamma, weights, nodes, floor, max_slope, form)


@jax.jit
def _path(problem: SpectralProblem) -> tuple[PenaltyPath, Array]:
    """The path, and the solution at its knee."""
    system = system_of(problem)
    penalties = jnp.asarray(_PENALTIES_PER_BIN, system.bins.dtype) * system.bins

    def step(start: Array, penalty: Array) -> tuple[Array, tuple]:
        x, converged = system.solve(penalty, start)
        return x, (x, system.jumps(x).sum(), system.residual_norm(x), converged)

    # The heaviest penalty has the simplest solution, so the path starts there.
    _, (xs, sills, norms, converged) = scan(step, system.flat_fit(), penalties, reverse=True)

    height = lax.stop_gradient(norms / (system.scale * jnp.sqrt(system.bins)))
    steps = len(penalties) - 1
    slope, bend = (height[2:] - height[:-2]) * steps / 2, jnp.diff(height, 2) * steps**2
    chosen = 1 + jnp.argmax(bend / (1 + slope**2) ** 1.5)
    return PenaltyPath(penalties, sills, norms, chosen, converged.all()), xs[chosen]


@jax.jit
def _fit(problem: SpectralProblem, penalty: Array | None) -> SpectralFit:
    system = system_of(problem)
    if penalty is None:
        path, x = _path(problem)
        penalty, converged = path.penalties[path.chosen], path.converged
    else:
        x, converged = system.solve(penalty, None)
    jumps = system.jumps(x)
    model: Model = Spectral(jumps[-len(problem.nodes) :], problem.nodes, problem.form.dim)
    if problem.form.nugget:
        model = Nugget(jumps[0]) + model
    return SpectralFit(model, jumps.sum(), converged, system.residual_norm(x), penalty)
