"""Which of a model's parameters a fit may move, and the loop that moves them.

Anisotropy moves as a stretch matrix, which unlike an angle is smooth through isotropy.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxkrige._data import Names, as_names
from jaxkrige._kriging.arguments import require_model
from jaxkrige._models import (
    Anisotropic,
    Coregionalization,
    FreeMetric,
    Model,
    Nugget,
    components,
    evaluate,
    is_built_in,
    long_lags,
    with_angles,
)
from jaxkrige._numerics import Pytree, broadcasting, cast, floating, minimize, namespace

HELD_UNLESS_FREED = frozenset({"extent", "nodes", "smoothness"})
_SHAPE_OF_ANISOTROPY = frozenset({"azimuth", "ratio", "dip", "roll", "ratio2"})
_LONGEST_STEP = 20  # Its exponential, squared, is still within float32.
_SILL_LIMIT = 1000  # Times the largest γ within the data.
_STRETCH_LIMIT = 1e4  # About the factor by which a fit may change a ratio of ranges.


class Optimum(Pytree):
    """A fitted `model`, whether the optimiser `converged`, and the `objective` it reached."""

    model: Model
    converged: Any
    objective: Any


def parameter_names(model: Model) -> list[str]:
    """One name a leaf, in the order of `jax.tree.leaves`. A nugget's sill is called "nugget"."""
    names: list[str] = []
    for path, part in jax.tree.leaves_with_path(model, is_leaf=model._is_part):
        own = "nugget" if isinstance(model, Nugget) else path[0].name
        names += parameter_names(part) if isinstance(part, Model) else [own]
    return names


def held_names(model: Model, hold: Names = (), free: Names = ()) -> frozenset[str]:
    """The parameters that stay fixed: those in `hold`, and the usual ones not in `free`."""
    held, freed = set(as_names(hold)), set(as_names(free))
    known = set(parameter_names(model))
    if unknown := (held | freed) - known:
        raise ValueError(
            f"The model has no parameter called {sorted(unknown)[0]!r} that a fit could move. "
            f"It has {', '.join(sorted(known))}."
        )
    if held & freed:
        raise ValueError(f"{sorted(held & freed)[0]!r} is in both hold and free. Choose one.")
    users = {name for part in model._walk() if not is_built_in(part) for name in vars(part)}
    fixed = frozenset(held | (HELD_UNLESS_FREED - freed - users))
    if known <= fixed:
        raise ValueError("Every parameter is held, so there is nothing to fit. Hold fewer.")
    return fixed


def with_free_metric(model: Model, held: frozenset[str]) -> Model:
    """`model` with each wholly free anisotropy in the form that is fitted."""
    if isinstance(model, Anisotropic) and model.model._isotropic:
        # Turning the matrix back into angles rescales lengths, so those must be free too.
        lengths = {"range", "scale", "nodes"} & set(parameter_names(model))
        if not held & (_SHAPE_OF_ANISOTROPY | lengths):
            return FreeMetric(model.model, model._matrix)
    return model._map(lambda inner: with_free_metric(inner, held))


def count_free(model: Model, held: frozenset[str]) -> int:
    leaves = zip(parameter_names(model), jax.tree.leaves(model))
    return sum(np.size(leaf) for name, leaf in leaves if name not in held)


def move(start: Model, held: frozenset[str], x: Any) -> Model:
    """The model at x, a vector of `count_free` unitless steps from `start`."""
    return mover(start, held)(x)


def mover(start: Model, held: frozenset[str]) -> Callable[[Any], Model]:
    """`move` as a function of x alone."""
    leaves, structure = jax.tree.flatten(start)
    free = [name not in held for name in parameter_names(start)]
    ends = np.cumsum([np.size(leaf) * moves for leaf, moves in zip(leaves, free)])

    def moved(x: Any) -> Model:
        steps = (
            x[end - np.size(leaf) : end].reshape(leaf.shape)
            if moves
            else namespace(x, leaf).zeros_like(leaf)
            for leaf, moves, end in zip(leaves, free, ends)
        )
        new = jax.tree.leaves(start._moved(jax.tree.unflatten(structure, steps)))
        # A step of zero can still round, and a held value must come back exactly.
        kept = (after if moves else before for before, after, moves in zip(leaves, new, free))
        return jax.tree.unflatten(structure, kept)

    return moved


def unconstrained(
    model: Model, *, hold: Names = (), free: Names = ()
) -> tuple[Array, Callable[[ArrayLike], Model]]:
    """A vector for any optimiser to move, and the pure function that builds a model from it.

    The vector is zero at `model`, and unitless: sills and ranges are multiplied by exp(step),
    angles turn by radians, and heights move by their root mean square. Every vector gives a valid
    model of the same structure, and steps count up to ±20. A sill of zero stays there.

    Args:
        hold, free: As for `maximize_likelihood`.
    """
    require_model(model)
    held = held_names(model, hold, free)
    size = count_free(model, held)

    @broadcasting
    def build(vector: ArrayLike) -> Model:
        steps = floating(vector)
        if steps.shape != (size,):
            raise ValueError(
                f"This model has {size} free numbers, but the vector has shape {steps.shape}. "
                "Use jax.vmap for several."
            )
        return move(cast(model, steps.dtype), held, steps.clip(-_LONGEST_STEP, _LONGEST_STEP))

    return jnp.zeros(size), build


def runaways(model: Model, start: Model, held: frozenset[str], sides: Any) -> list:
    """How far the sill and any anisotropy have run away. Their squares penalise each value.

    Data that never level off send the range and sill to infinity together. That changes no map,
    until sill - γ has no digits left. Values that follow one axis alone do the same to the range
    along the others.
    """
    if isinstance(model, Coregionalization):  # Its sites end with the variable's number.
        pairs = zip(model.structures, start.structures)  # type: ignore[attr-defined]
        return [excess for pair in pairs for excess in runaways(*pair, held, sides[:-1])]
    xp = namespace(model, sides)
    ratios = [
        ((now.matrix**2).sum() / (before.matrix**2).sum() / _STRETCH_LIMIT, 1.0)
        for now, before in zip(model._walk(), start._walk())
        if isinstance(now, FreeMetric) and isinstance(before, FreeMetric)
    ]
    if model._bounded and "range" not in held:
        lags = long_lags(sides)
        seen = evaluate(model, lags) if xp is np else model._gamma(components(jnp.asarray(lags)))
        ratios.append((model.sill / (_SILL_LIMIT * seen.max()), 0.1))
    return [weight * xp.maximum(xp.log(ratio), 0) for ratio, weight in ratios]


def optimize_model(
    loss: Callable[[Model, Any], Array],
    start: Model,
    data: Any,
    held: frozenset[str],
    sides: Array,
    tol: Any = None,
) -> Optimum:
    """Minimise `loss(model, data)` from `start`, whose leaves are arrays of one dtype.

    `sides` are the longest lags in the data along each axis.
    """
    start = with_free_metric(start, held)

    def objective(x: Array, args: tuple[Model, Any, Array]) -> Array:
        model = move(args[0], held, x)
        return loss(model, args[1]) + sum(r**2 for r in runaways(model, args[0], held, args[2]))

    origin = jnp.zeros(count_free(start, held), jax.tree.leaves(start)[0].dtype)
    found = minimize(objective, origin, (start, data, sides), tol)
    return Optimum(with_angles(move(start, held, found.x)), found.converged, found.value)
