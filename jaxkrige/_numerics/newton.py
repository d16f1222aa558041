"""Newton's method in a trust region, on the host, for costly objectives of a few parameters."""

from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

_LONGEST_STEP = 4.0  # Parameters are logarithms, so longer steps leap into flat regions.
_SHORTEST_STEP = 1e-7
_NEARLY_QUADRATIC = 3.0  # The most that a step may promise, if it is to teach the curvature.
_NUDGE = 1e-5  # Central differences then err by about 1e-10.


class Point(Protocol):
    """An objective at one place. Its derivatives are asked for only if its cost is low enough."""

    cost: float

    def derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        """The gradient, and a positive semidefinite stand-in for the Hessian."""


Visited = TypeVar("Visited", bound=Point)


class Descent(NamedTuple, Generic[Visited]):
    """The best `x` that was found, and the objective's `point` there."""

    x: np.ndarray
    point: Visited
    converged: bool


def descend(
    objective: Callable[[np.ndarray], Visited],
    start: np.ndarray,
    tol: float,
    max_evaluations: int,
    flat: float = 0.0,
) -> Descent[Visited]:
    """Minimise a negative log density, until no step promises to lower it by more than `tol`.

    It also ends where no component of the gradient exceeds `flat`, as along a ridge with no peak.
    """
    x, point, radius = start, objective(start), _LONGEST_STEP / 2
    if not np.isfinite(point.cost):
        return Descent(x, point, False)
    gradient, curvature = point.derivatives()
    correction = np.zeros_like(curvature)
    for _ in range(max_evaluations - 1):
        if not np.isfinite(curvature).all():
            break
        if np.linalg.eigvalsh(curvature + correction)[0] < 0:
            correction *= 0
        hessian = curvature + correction
        left = _bounded_step(gradient, hessian, _LONGEST_STEP)[1]
        if left <= tol or abs(gradient).max() <= flat:
            return Descent(x, point, True)
        step, promised = _bounded_step(gradient, hessian, radius)
        trial, length = objective(x + step), np.linalg.norm(step)
        gain = point.cost - trial.cost
        if not gain > 0:
            radius, correction = length / 3, 0 * correction
            if radius < _SHORTEST_STEP or promised < tol / 10:
                # No step helps, as at a kink. That is a minimum only if little was left to gain.
                return Descent(x, point, bool(left <= np.sqrt(tol) + 100 * tol))
            continue
        if gain < promised / 4:
            radius = length / 2
        elif gain > promised / 2:
            radius = min(max(radius, 2 * length), _LONGEST_STEP)
        previous, (gradient, curvature) = gradient, trial.derivatives()
        x, point = x + step, trial
        # A symmetric secant update learns what the stand-in leaves out of the Hessian.
        missed = gradient - previous - (curvature + correction) @ step
        stable = abs(missed @ step) > 1e-3 * np.linalg.norm(missed) * length
        if stable and promised < _NEARLY_QUADRATIC:
            correction = correction + np.outer(missed, missed) / (missed @ step)
    return Descent(x, point, False)


def jacobian(function: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
    """The derivatives `(outputs, inputs)` of a cheap NumPy function, by central differences."""
    nudges = _NUDGE * np.eye(len(x))
    return np.column_stack([function(x + h) - function(x - h) for h in nudges]) / (2 * _NUDGE)


def _bounded_step(
    gradient: np.ndarray, hessian: np.ndarray, radius: float
) -> tuple[np.ndarray, float]:
    """The best step within `radius` under a quadratic model, and the fall that it promises."""
    curvatures, axes = np.linalg.eigh(hessian)
    slopes, curvatures = axes.T @ gradient, np.maximum(curvatures, 0)
    # The largest of these dampings always keeps the step within the radius.
    dampings = (np.linalg.norm(slopes) / radius + 1e-300) * np.geomspace(1e-9, 1, 256)
    steps = -slopes / (curvatures + dampings[:, None])
    step = steps[np.argmax(np.linalg.norm(steps, axis=1) <= radius * (1 + 1e-9))]
    return axes @ step, float(-slopes @ step - curvatures @ step**2 / 2)
