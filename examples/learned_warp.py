"""Learn a warp of the coordinates, so that one variogram suits a field with a sharp front."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxkrige as jk

random = np.random.default_rng(0)
sites = random.uniform(-1, 1, (600, 2))
values = np.tanh(12 * (sites[:, 0] - 0.6 * sites[:, 1])) + 0.5 * np.sin(2 * sites[:, 1])
values += random.normal(0, 0.05, len(sites))
train, test = slice(100), slice(100, None)


def warped(parameters, points):
    hidden = jnp.tanh(points @ parameters["inner"] + parameters["bias"])
    return points + hidden @ parameters["outer"]


def variogram(parameters):
    nugget, sill, reach = jnp.exp(parameters["logs"])
    return jk.Nugget(nugget) + jk.Gaussian(sill, reach)


def loss(parameters):
    moved = warped(parameters, sites[train])
    return -jk.log_likelihood(variogram(parameters), moved, values[train])


@jax.jit
def held_out_error(parameters):
    system = jk.condition(variogram(parameters), warped(parameters, sites[train]), values[train])
    predicted = jk.predict(system, warped(parameters, sites[test])).mean
    return jnp.sqrt(jnp.mean((predicted - values[test]) ** 2))


optimizer = optax.adam(0.03)


@jax.jit
def step(parameters, state, may_warp):
    gradient = jax.grad(loss)(parameters)
    gradient["outer"] *= may_warp
    updates, state = optimizer.update(gradient, state)
    return optax.apply_updates(parameters, updates), state


def trained(may_warp):
    parameters = {
        "inner": np.random.default_rng(1).normal(0, 2, (2, 4)),
        "bias": np.zeros(4),
        "outer": np.zeros((4, 2)),  # The warp starts as the identity.
        "logs": np.log([0.05, 1.0, 1.0]),
    }
    state = optimizer.init(parameters)
    for _ in range(400):
        parameters, state = step(parameters, state, may_warp)
    return parameters


plain_error, warped_error = (float(held_out_error(trained(may_warp))) for may_warp in (0.0, 1.0))
print(f"RMSE at held-out sites: {plain_error:.3f} without the warp, {warped_error:.3f} with it")
