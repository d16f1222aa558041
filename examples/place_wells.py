"""Place new wells where they most reduce the mean kriging variance of a map."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxkrige as jk

random = np.random.default_rng(0)
model = jk.Exponential(sill=1.0, range=6.0)
old_wells = random.uniform(0, [5, 10], (20, 2))  # The east of the map has none.
cells = jk.Grid(np.linspace(0, 10, 25), np.linspace(0, 10, 25)).points()


def mean_variance(new_wells):
    wells = jnp.vstack([old_wells, new_wells])
    # The variance does not depend on the values, so wells can be judged before they are drilled.
    system = jk.condition(model, wells, jnp.zeros(len(wells)), noise=0.01)
    return jk.predict(system, cells).variance.mean()


optimizer = optax.adam(0.2)


@jax.jit
def step(new_wells, state):
    variance, gradient = jax.value_and_grad(mean_variance)(new_wells)
    updates, state = optimizer.update(gradient, state)
    return jnp.clip(optax.apply_updates(new_wells, updates), 0, 10), state, variance


new_wells = jnp.asarray(random.uniform(4, 6, (6, 2)))
state, history = optimizer.init(new_wells), []
for _ in range(100):
    new_wells, state, variance = step(new_wells, state)
    history.append(float(variance))

print(f"Mean kriging variance: {history[0]:.3f} at the start, {history[-1]:.3f} with wells at")
print(np.round(new_wells, 1))
