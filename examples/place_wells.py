"""Place new wells where they most reduce the mean kriging variance of a million-cell map.

An optional argument gives the cells along each side, for a quicker run.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxkrige as jk

random = np.random.default_rng(0)
model = jk.Exponential(sill=1.0, range=6.0)
old_wells = random.uniform(0, [6, 10], (150, 2))  # The east of the map has none.
axis = np.linspace(0, 10, int(sys.argv[1]) if sys.argv[1:] else 1000)
grid, tol = jk.Grid(axis, axis), 1e-3


def plan(new_wells):
    return jk.plan_tiles(model, np.vstack([old_wells, new_wells]), grid, tol / 10)


def mean_variance(new_wells, tiles):
    wells = jnp.vstack([old_wells, new_wells])
    # The variance does not depend on the values, so wells can be judged before they are drilled.
    found = jk.predict(jk.condition(model, wells, jnp.zeros(len(wells)), noise=0.01), tiles)
    return found.variance.mean(), found.error


judge = jax.jit(jax.value_and_grad(mean_variance, has_aux=True))
optimizer = optax.adam(optax.cosine_decay_schedule(0.4, 40))
new_wells = random.uniform([6, 3], [8, 7], (10, 2))
tiles, state, history, plans = plan(new_wells), optimizer.init(new_wells), [], 1
for _ in range(40):
    (variance, error), gradient = judge(new_wells, tiles)
    if error > tol:  # The wells have left the places that the tiles were planned for.
        tiles, plans = plan(new_wells), plans + 1
        (variance, error), gradient = judge(new_wells, tiles)
    updates, state = optimizer.update(gradient, state)
    new_wells = jnp.clip(optax.apply_updates(new_wells, updates), 0, 10)
    history.append(float(variance))

print(f"Mean variance of {grid.size:,} cells: {history[0]:.3f} at first, {history[-1]:.3f} at last")
print(f"after {len(history)} steps and {plans} plans, with new wells at")
print(np.round(new_wells, 1))
