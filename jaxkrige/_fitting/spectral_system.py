"""A spectral fit as a non-negative least-squares problem, with its constraints.

Constraints on the shape, and Cherry's absolute loss, become heavily weighted equations with slack
variables.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import block_diag
from jax.typing import ArrayLike

from jaxkrige._numerics import (
    Pytree,
    matmul,
    nnls,
    omega,
    safe_norm,
    safe_sqrt,
    scan,
)
from jaxkrige._records import static

_CONSTRAINT_POINTS = 64


class SpectralForm(NamedTuple):
    """The options that shape the compiled program."""

    dim: float
    nugget: bool
    monotone: bool
    concave: bool
    loss: str
    method: str | None


class SpectralProblem(Pytree):
    """An empirical variogram, the nodes to fit to it, and the limits on the fit."""

    lags: Array
    gamma: Array
    weights: Array
    nodes: Array
    min_nugget: Array
    max_slope: Array | None
    form: SpectralForm = static()


def faults_of(lags: Any, gamma: Any, weights: Any, nodes: Any, xp: Any) -> dict[str, Any]:
    """Each message that would refuse this input, and whether it applies."""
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


class SpectralSystem(Pytree):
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
    form: SpectralForm = static()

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


def system_of(problem: SpectralProblem) -> SpectralSystem:
    faults = faults_of(problem.lags, problem.gamma, problem.weights, problem.nodes, jnp)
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
    return SpectralSystem(basis, target, constraints, limits, floor, scale, bins, problem.form)


def _inequalities(problem: SpectralProblem, lags: Array, scale: Array) -> tuple[Array, Array]:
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
