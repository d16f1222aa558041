"""Which of a model's parameters a fit may move, and the loop that moves them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkrige._data import Names, as_names
from jaxkrige._models import (
    Anisotropic,
    Coregionalization,
    FreeMetric,
    Model,
    Nugget,
    components,
    is_built_in,
    long_lags,
    with_angles,
)
from jaxkrige._numerics import Pytree, minimize

HELD_UNLESS_FREED = frozenset({"extent", "nodes", "smoothness"})
_SHAPE_OF_ANISOTROPY = frozenset({"azimuth", "ratio", "dip", "roll", "ratio2"})
_SILL_LIMIT = 1000


class Optimum(Pytree):
    """A fitted `model`, whether the optimiser `converged`, and the `objective` it reached."""

    model: Model
    converged: Array
    objective: Array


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


def move(start: Model, held: frozenset[str], x: Array) -> Model:
    """The model at x, a vector of `count_free` unitless steps from `start`."""
    leaves, structure = jax.tree.flatten(start)
    steps, used = [], 0
    for name, leaf in zip(parameter_names(start), leaves):
        size = 0 if name in held else np.size(leaf)
        steps.append(x[used : used + size].reshape(leaf.shape) if size else jnp.zeros_like(leaf))
        used += size
    moved = jax.tree.leaves(start._moved(jax.tree.unflatten(structure, steps)))
    # A step of zero can still round, and a held value must come back exactly.
    kept = (a if name in held else b for name, a, b in zip(parameter_names(start), leaves, moved))
    return jax.tree.unflatten(structure, kept)


def _runaway(model: Model, sides: Array) -> Any:
    """A penalty once the sill dwarfs γ within the data.

    Data that never level off send the range and sill to infinity together. That changes no map,
    until sill - γ has no digits left.
    """
    if isinstance(model, Coregionalization):  # Its sites end with the variable's number.
        return sum(_runaway(part, sides[:-1]) for part in model.structures)
    if not model._bounded:
        return 0
    seen = model._gamma(components(jnp.asarray(long_lags(sides)))).max()
    return jnp.maximum(jnp.log(model.sill / (_SILL_LIMIT * seen)), 0) ** 2 / 100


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
        return loss(model, args[1]) + (0 if "range" in held else _runaway(model, args[2]))

    origin = jnp.zeros(count_free(start, held), jax.tree.leaves(start)[0].dtype)
    found = minimize(objective, origin, (start, data, sides), tol)
    return Optimum(with_angles(move(start, held, found.x)), found.converged, found.value)
