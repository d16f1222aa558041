"""Cherry's eigenvalue test of semivariogram values, and the checks on a user's own formula."""

from collections.abc import Collection
from dataclasses import fields

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxkrige._messages import warn
from jaxkrige._models.base import Model
from jaxkrige._models.coregionalization import Coregionalization
from jaxkrige._models.describe import evaluate
from jaxkrige._models.isotropic import Isotropic, is_built_in
from jaxkrige._models.parametric import without_nugget
from jaxkrige._numerics import broadcasting, cast, namespace, norm, own_settings, quick_jit

_TRIED = 200
_LAGS = np.geomspace(1e-3, 8, 100)  # In ranges.


@broadcasting
def is_valid_variogram(matrix: ArrayLike, *, tol: float | None = None) -> Array:
    """Whether `matrix[i, j]` = γ(site i - site j), of shape `(n, n)`, could come from a variogram.

    It must be finite and symmetric, with a zero diagonal, and give no contrast of the sites a
    negative variance: with P = I - 11'/n, no eigenvalue of P matrix P may be positive. Passing
    on one set of sites does not prove a model valid on all. Returns a boolean scalar.

    Args:
        matrix: Semivariogram values. NumPy input keeps its precision whatever JAX's flag says.
        tol: The error allowed, as a fraction of n times the largest entry, which bounds the
            eigenvalues. The default is 100 roundings in float64, and 4 in float32.
    """
    xp = namespace(matrix)
    values = xp.asarray(matrix)
    if values.ndim != 2 or values.shape[0] != values.shape[1] or values.size == 0:
        raise ValueError(
            f"The matrix has shape {values.shape}, but must be (n, n). For a model and sites of "
            "shape (n, d), pass model(sites[:, None] - sites)."
        )
    if not jnp.issubdtype(values.dtype, jnp.floating):
        values = values.astype(float)
    if tol is None:
        tol = (100 if values.dtype == "float64" else 4) * float(jnp.finfo(values.dtype).eps)
    finite = xp.isfinite(values)
    values = xp.where(finite, values, 0)
    largest = xp.abs(values).max()
    values = values / xp.where(largest > 0, largest, 1)

    centred = values - values.mean(axis=0)
    centred = centred - centred.mean(axis=1, keepdims=True)
    errors = [
        xp.linalg.eigvalsh(centred)[-1],
        xp.abs(values - values.T).max(),
        xp.abs(xp.diagonal(values)).max(),
    ]
    return finite.all() & (xp.stack(errors).max() <= tol * len(values))


def require_valid(model: Model, points: np.ndarray) -> None:
    """Try a user's own formula on the sites, `(n, d)`: all of a few, or some near and some far."""
    own = [part for part in model._walk() if not is_built_in(part)]
    if isinstance(model, Coregionalization):
        for part in model.structures:
            require_valid(part, points)
    if not own or isinstance(model, Coregionalization):
        return
    nearby = np.argsort(norm((points - points[len(points) // 2]).T))[:_TRIED]
    tried = np.unique(np.vstack([points[:: -(-len(points) // _TRIED)], points[nearby]]), axis=0)
    lags, name = tried[:, None] - tried, type(own[-1]).__name__
    faults = []
    for candidate in (model, without_nugget(model)):
        gamma = evaluate(candidate, lags)
        # A site infinitely far away also tests that the sill is one.
        gamma = np.pad(gamma, (0, int(model._bounded)), constant_values=float(candidate.sill))
        np.fill_diagonal(gamma, 0)
        faults.append(not is_valid_variogram(gamma, tol=1e-10))
    advice = (
        "Check that its curve is finite and rises from 0 to 1, and declare the bounds and max_dim "
        f"within which it is valid. The model is {model!r}."
    )
    if faults[0]:
        raise ValueError(f"{name} is not a valid variogram on these sites. {advice}")
    if faults[1]:
        warn([f"{name} is valid here only with the nugget, so variances may be wrong. {advice}"])


def require_slopes(model: Model, held: Collection[str]) -> None:
    """A fit follows the slope of a user's own formula in each parameter that is not `held`."""
    for part in model._walk():
        if not isinstance(part, Isotropic) or is_built_in(part):
            continue
        with own_settings():
            slopes = vars(_slopes(cast(part, jnp.float64)))
        moved = [
            f.name for f in fields(part) if f.name not in held and not f.metadata.get("static")
        ]
        for name in moved:
            if (lost := ~np.isfinite(slopes[name])).any():
                raise ValueError(
                    f"{type(part).__name__}.curve has no finite derivative at u = "
                    f"{_LAGS[lost][0]:.2g}, so its {name} cannot be fitted. jnp.where computes "
                    "both branches everywhere, and arccos, sqrt, log or a power outside its domain "
                    "spoils even the branch that is not taken. Give them a safe argument, as in "
                    "jnp.where(u < 1, f(jnp.where(u < 1, u, 0.5)), 1)."
                )


@quick_jit
def _slopes(model: Isotropic) -> Isotropic:
    """Each parameter's derivative of γ at the `_LAGS`, in reverse mode as fits take it."""
    slope = jax.grad(lambda own, distance: own._at_distance(distance[None])[0])
    return jax.vmap(slope, (None, 0))(model, _LAGS * model.range)
