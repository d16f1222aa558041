"""Shapiro and Botha's fit of a spectral sum to an empirical variogram, with Cherry's penalty."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import block_diag
from jax.typing import ArrayLike

from jaxkrige._fitting.least_squares import check_rule
from jaxkrige._models import Model, Nugget, Spectral
from jaxkrige._numerics import (
    Pytree,
    broadcasting,
    check_method,
    floating,
    is_traced,
    matmul,
    namespace,
    nnls,
    omega,
    safe_norm,
    safe_sqrt,
    scan,
)
from jaxkrige._records import static

# Cherry's 45 penalties were for 20 bins. The misfit grows with the bins, so the penalties do too.
_PENALTIES_PER_BIN = np.logspace(-9, 2, 45) / 20
_CONSTRAINT_POINTS = 64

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
    form = _Form(dim, nugget, monotone, concave, loss, method)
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
    form = _Form(dim, nugget, monotone, concave, loss, method)
    problem = _problem(lags, gamma, bin_weights, nodes, min_nugget, max_slope, form)
    return _path(problem)[0]


class _Form(NamedTuple):
    """The options that shape the compiled program."""

    dim: float
    nugget: bool
    monotone: bool
    concave: bool
    loss: str
    method: str | None


class _Problem(Pytree):
    lags: Array
    gamma: Array
    weights: Array
    nodes: Array
    min_nugget: Array
    max_slope: Array | None
    form: _Form = static()


def _require_number(name: str, value: Any) -> None:
    if np.ndim(value) or not (is_traced(value) or 0 <= float(value) < math.inf):
        raise ValueError(f"{name} must be one finite number, zero or more, not {value!r}.")


def _faults(lags: Any, gamma: Any, weights: Any, nodes: Any, xp: Any) -> dict[str, Any]:
    used = weights > 0
    return {
        "Weights must be finite, and zero or more.": ~xp.all(xp.isfinite(weights) & (weights >= 0)),
        "A lag or a semivariance is negative or not finite: give its bin the weight 0.": xp.any(
            used & ~(xp.isfinite(lags) & xp.isfinite(gamma) & (lags >= 0) & (gamma >= 0))
        ),
        "A spectral fit needs two or more bins of positive lag and weight: use more bins or "
        "more data.": xp.sum(used & (lags > 0)) < 2,
        "Every semivariance is zero, so the values are constant and there is no variogram to "
        "fit.": ~xp.any(used & (gamma > 0)),
        "Nodes must be finite and positive.": ~xp.all(xp.isfinite(nodes) & (nodes > 0)),
    }


def _problem(
    lags: Any, gamma: Any, weights: Any, nodes: Any, min_nugget: Any, max_slope: Any, form: _Form
) -> _Problem:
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
        for message, found in _faults(lags, gamma, weights, nodes, np).items():
            if found:
                raise ValueError(message)
    if max_slope is not None:
        _require_number("max_slope", max_slope)
        max_slope = jnp.asarray(max_slope, dtype)
    _require_number("min_nugget", min_nugget)
    if not form.nugget and (is_traced(min_nugget) or min_nugget > 0):
        raise ValueError("min_nugget conflicts with nugget=False: leave out one of them.")
    floor = jnp.asarray(min_nugget, dtype)
    return _Problem(lags, gamma, weights, nodes, floor, max_slope, form)


class _System(Pytree):
    """The least-squares problem for [nugget - floor, spectral weights, slacks] / scale.

    For the absolute loss, the slacks end with each bin's shortfall and then each one's excess.
    """

    basis: Array
    target: Array
    constraints: Array
    limits: Array
    floor: Array
    scale: Array
    bins: Array
    form: _Form = static()

    def solve(self, penalty: Array, start: Array | None) -> tuple[Array, Array]:
        dtype, (misfit, target, equations, limits) = self.basis.dtype, self._rows(penalty)

        def attempt(start: Array | None, weight: ArrayLike) -> tuple[Array, Array]:
            matrix = jnp.vstack([misfit, weight * equations])
            rhs = jnp.concatenate([target, weight * limits])
            solution = nnls(matrix, rhs, start=start, method=self.form.method)
            # Where only zero meets the constraints, what is fitted is all violation.
            violations = (matmul(equations, solution.x) - limits)[: len(self.limits)]
            sill = self.jumps(solution.x).sum() / self.scale
            return solution.x, solution.converged & (
                abs(violations).max(initial=0) * weight <= sill
            )

        # Each inequality becomes a heavy equation with a slack. This weight balances its
        # violation against the rounding it adds to the misfit: both are about √eps.
        heavy = float(jnp.finfo(dtype).eps) ** -0.25
        if start is not None or not len(limits):
            return attempt(start, heavy)
        # Tightening by stages takes far fewer steps than crawling along stiff constraints.
        stages = jnp.asarray(np.geomspace(0.1, heavy, 8), dtype)
        x, converged = scan(attempt, self.flat_fit(), stages)
        return x, converged[-1]

    def flat_fit(self) -> Array:
        """A start with no spectral weights, at which every slack that takes up room is free."""
        bins = len(self.target) * (self.form.loss == "absolute")
        slacks = jnp.ones(len(self.limits) + bins, self.basis.dtype)
        return jnp.pad(slacks, (self.basis.shape[1], bins))

    def jumps(self, x: Array) -> Array:
        return x[: self.basis.shape[1]].at[0].add(self.floor) * self.scale

    def residual_norm(self, x: Array) -> Array:
        residuals = matmul(self.basis, self.jumps(x)) - self.target * self.scale
        if self.form.loss == "absolute":
            return abs(residuals).sum() / jnp.sqrt(self.bins)
        return safe_norm(residuals)

    def _rows(self, penalty: Array) -> tuple[Array, Array, Array, Array]:
        """The misfit's rows and their target; the equations that must hold, and their limits."""
        slacks, bins, dtype = len(self.limits), len(self.target), self.basis.dtype
        root = jnp.where(penalty < 0, jnp.nan, safe_sqrt(penalty))
        misfit = jnp.vstack([self.basis, jnp.full_like(self.basis[:1], root)])
        misfit = jnp.pad(misfit, ((0, 0), (0, slacks)))
        target = jnp.pad(self.target, (0, 1)) - misfit[:, 0] * self.floor
        equations = jnp.hstack([self.constraints, jnp.eye(slacks, dtype=dtype)])
        if self.form.loss == "squared":
            return misfit, target, equations, self.limits
        # Each bin's fit becomes an equation, and the sum of what closes them is the misfit.
        unit = jnp.eye(bins, dtype=dtype)
        closing = jnp.pad(jnp.hstack([unit, -unit]), ((slacks, 0), (0, 0)))
        equations = jnp.hstack([jnp.vstack([equations, misfit[:-1]]), closing])
        total = jnp.full((1, 2 * bins), self.bins**-0.5, dtype)
        limits = jnp.concatenate([self.limits, target[:-1]])
        return block_diag(misfit[-1:], total), jnp.pad(target[-1:], (0, 1)), equations, limits


def _system(problem: _Problem) -> _System:
    faults = _faults(problem.lags, problem.gamma, problem.weights, problem.nodes, jnp)
    used = problem.weights > 0
    lags, gamma = jnp.where(used, problem.lags, 0), jnp.where(used, problem.gamma, 0)
    bins = used.sum().astype(gamma.dtype)
    root = safe_sqrt(problem.weights * (bins / problem.weights.sum()))
    scale = lax.stop_gradient(safe_norm(root * gamma) / jnp.sqrt(bins))
    scale = jnp.where(jnp.stack(list(faults.values())).any(), jnp.nan, scale)

    basis = 1 - omega(lags[:, None] * problem.nodes, problem.form.dim)
    constraints, limits = _inequalities(problem, lags, scale)
    if problem.form.nugget:
        basis = jnp.hstack([(lags > 0).astype(basis.dtype)[:, None], basis])
        constraints = jnp.pad(constraints, ((0, 0), (1, 0)))
    floor = jnp.where(problem.min_nugget >= 0, problem.min_nugget / scale, jnp.nan)
    basis, target = root[:, None] * basis, root * gamma / scale
    return _System(basis, target, constraints, limits, floor, scale, bins, problem.form)


def _inequalities(problem: _Problem, lags: Array, scale: Array) -> tuple[Array, Array]:
    """Rows and limits with rows @ (spectral weights / scale) ≤ limits."""
    rows, limits = [jnp.zeros((0, len(problem.nodes)), lags.dtype)], [lags[:0]]
    longest = lags.max()
    shortest = jnp.where(lags > 0, lags, longest).min()
    grid = jnp.pad(jnp.linspace(shortest, longest, _CONSTRAINT_POINTS + 1), (1, 0))
    # Slopes are per longest lag, which gives the smooth basis functions slopes near 1.
    rises = -jnp.diff(omega(grid[:, None] * problem.nodes, problem.form.dim), axis=0)
    steps = jnp.diff(grid)[:, None] / longest
    slopes = rises / jnp.where(steps > 0, steps, 1)

    def add(row: Array, limit: Array | float = 0.0) -> None:
        # A loose limit must not swamp the rest of the right side.
        size = jnp.maximum(limit, jnp.ones_like(row[:, 0]))
        rows.append(row / size[:, None])
        limits.append(limit / size)

    if problem.form.concave:
        add(jnp.diff(slopes[1:], axis=0))
        # The steps in between can then be neither the steepest nor the flattest.
        slopes = slopes[np.array([0, 1, -1])]
    if problem.form.monotone:
        add(-slopes)
    if problem.max_slope is not None:
        most = jnp.where(problem.max_slope >= 0, problem.max_slope, jnp.nan) * longest / scale
        add(slopes, most)
        if not problem.form.monotone:
            add(-slopes, most)
    return jnp.vstack(rows), jnp.concatenate(limits)


@jax.jit
def _path(problem: _Problem) -> tuple[PenaltyPath, Array]:
    """The path, and the solution at its knee."""
    system = _system(problem)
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
def _fit(problem: _Problem, penalty: Array | None) -> SpectralFit:
    system = _system(problem)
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
