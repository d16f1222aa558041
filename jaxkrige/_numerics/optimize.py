"""The one optimiser loop: compiled L-BFGS, differentiable by the implicit function theorem."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxkrige._numerics.arrays import matmul
from jaxkrige._numerics.control import switch, while_loop
from jaxkrige._numerics.settings import broadcasting

Objective = Callable[[Array, Any], Array]

_MEMORY = 24
_MAX_TRIALS = 24
_LONGEST_STEP = 3.0  # Parameters are logarithms, so longer steps leap into flat regions.
_PATIENCE = 4  # Steps in a row that gain nothing before the value counts as settled.


class Minimum(NamedTuple):
    x: Array
    value: Array
    converged: Array
    evaluations: Array


class _Search(NamedTuple):
    """The best point so far, and a bisection for the next step from it."""

    x: Array
    value: Array
    gradient: Array
    memory: Any
    direction: Array
    step: Array
    too_short: Array
    too_long: Array
    trials: Array
    idle_steps: Array
    evaluations: Array
    stopped: Array
    converged: Array


def minimize(
    objective: Objective, start: Array, args: Any, tol: Any = None, max_evaluations: Any = 2000
) -> Minimum:
    """Minimise `objective(x, args)` over a vector x. The result is differentiable in `args`.

    The objective and x should both be unitless and of order one. The loop has converged when no
    component of the gradient exceeds `tol`, or when the value has stopped falling, to `tol²` or
    to rounding, as it does at a kink. Traced values must come through `args`.
    """
    tol = jnp.finfo(start.dtype).eps ** 0.5 if tol is None else tol
    limits = jnp.asarray(tol, start.dtype), jnp.asarray(max_evaluations)
    x, converged, evaluations, value = _solve(objective, start, args, limits)
    return Minimum(x, value, converged, evaluations)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
@jax.default_matmul_precision("highest")
def _solve(objective: Objective, start: Array, args: Any, limits: tuple) -> tuple:
    import optax

    tol, max_evaluations = limits
    lbfgs = optax.scale_by_lbfgs(memory_size=_MEMORY)
    rounding = 8 * jnp.finfo(start.dtype).eps
    zero, infinity = jnp.zeros((), start.dtype), jnp.full((), jnp.inf, start.dtype)
    none = jnp.zeros((), jnp.int32)

    def accept(s: _Search, x: Array, value: Array, gradient: Array) -> _Search:
        ascent, memory = lbfgs.update(gradient, s.memory, x)
        direction = jnp.where(jnp.vdot(ascent, gradient) > 0, -ascent, -gradient)
        idle = s.value - value <= jnp.maximum(tol**2, rounding * jnp.abs(value))
        idle_steps = jnp.where(idle, s.idle_steps + 1, 0)
        converged = (jnp.abs(gradient).max() <= tol) | (idle_steps >= _PATIENCE)
        step = jnp.minimum(1, _LONGEST_STEP / jnp.abs(direction).max())
        search = (step, zero, infinity, none)
        status = (idle_steps, s.evaluations, converged, converged)
        return _Search(x, value, gradient, memory, direction, *search, *status)

    def retry(s: _Search, low_enough: Array) -> _Search:
        short = jnp.where(low_enough, s.step, s.too_short)
        long = jnp.where(low_enough, s.too_long, s.step)
        bisected = jnp.where(short > 0, (short + long) / 2, long / 4)
        stuck = (s.trials >= _MAX_TRIALS) | jnp.isinf(s.value)
        # No step helps. That is a minimum only if little was left to gain.
        promised = -jnp.vdot(s.gradient, s.direction)
        return s._replace(
            step=jnp.where(jnp.isinf(long), 3 * s.step, bisected),
            too_short=short,
            too_long=long,
            trials=s.trials + 1,
            stopped=stuck,
            converged=stuck & jnp.isfinite(s.value) & (promised <= jnp.sqrt(tol)),
        )

    # One flat loop holds the line search too, so the objective is compiled only once.
    def advance(s: _Search) -> _Search:
        x = s.x + s.step * s.direction
        value, gradient = jax.value_and_grad(objective)(x, args)
        slope = jnp.vdot(s.gradient, s.direction)
        allowed = s.value + 1e-4 * s.step * slope + rounding * jnp.abs(s.value)
        low_enough = jnp.isfinite(value) & jnp.isfinite(gradient).all() & (value <= allowed)
        # The weak Wolfe conditions, which also serve at kinks.
        far_enough = jnp.vdot(gradient, s.direction) >= 0.9 * slope
        far_enough |= s.step * jnp.abs(s.direction).max() >= 0.99 * _LONGEST_STEP
        s = s._replace(evaluations=s.evaluations + 1)
        return switch(
            low_enough & (far_enough | (s.trials >= _MAX_TRIALS // 2)),
            [lambda: retry(s, low_enough), lambda: accept(s, x, value, gradient)],
        )

    still, no = jnp.zeros_like(start), jnp.zeros((), bool)
    search, status = (zero, zero, infinity, none), (none, none, no, no)
    first = _Search(start, infinity, still, lbfgs.init(start), still, *search, *status)
    last = while_loop(lambda s: ~s.stopped & (s.evaluations < max_evaluations), advance, first)
    return last.x, last.converged, last.evaluations, last.value


@_solve.defjvp
@jax.default_matmul_precision("highest")
@broadcasting
def _solve_jvp(objective: Objective, primals: tuple, tangents: tuple) -> tuple:
    """At a minimum the gradient g stays zero, so dx = -H⁻¹ dg."""
    args, changes = primals[1], tangents[1]
    x, converged, evaluations, value = solution = _solve(objective, *primals)
    _, (value_change, gradient_change) = jax.jvp(
        partial(jax.value_and_grad(objective), x), (args,), (changes,)
    )
    # The pseudo-inverse leaves alone what the data cannot identify, such as a vanished nugget.
    flat = jnp.finfo(x.dtype).eps ** 0.5
    inverse = jnp.linalg.pinv(jax.hessian(objective)(x, args), rtol=flat, hermitian=True)
    fixed = [jax.custom_derivatives.zero_from_primal(leaf) for leaf in (converged, evaluations)]
    return solution, (-matmul(inverse, gradient_change), *fixed, value_change.astype(value.dtype))
