"""Train a neural mean and a variogram together on 50,000 sites, in float32, and krige with them.

Usage: python learned_mean.py [sites] [steps]
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxkrige as jk

count, steps = (int(word) for word in sys.argv[1:] or (50_000, 150))
random = np.random.default_rng(0)

# A property that follows two covariates in a curved way, plus a spatial field, plus noise.
grid = jk.Grid(*[np.linspace(-1, 1, 1000)] * 2)
cells = random.choice(grid.size, count + 2000, replace=False)
everywhere = grid.points()[cells].astype("float32")
covariates = random.uniform(-1, 1, (len(everywhere), 2)).astype("float32")
curved = np.sin(3 * covariates[:, 0]) * covariates[:, 1] + covariates[:, 1] ** 2
truth = jk.Nugget(0.01) + jk.Exponential(0.25, 0.3)
field = jk.simulate(truth, grid, seed=0)[0].ravel()[cells]
measured = (curved + field).astype("float32")
(sites, targets), (inputs, target_inputs), (values, observed) = (
    np.split(array, [count]) for array in (everywhere, covariates, measured)
)

plan = jk.plan_likelihood(sites)
free, build = jk.unconstrained(jk.Nugget(0.1) + jk.Exponential(0.5, 0.5))
parameters = {
    "inner": jnp.asarray(random.normal(0, 1.5, (2, 32))),
    "bias": jnp.asarray(random.normal(0, 1, 32)),
    "outer": jnp.zeros(32),
    "variogram": free,
}


def network(parameters, inputs):
    return jnp.tanh(inputs @ parameters["inner"] + parameters["bias"]) @ parameters["outer"]


def loss(parameters, plan):
    residuals = values - network(parameters, inputs)
    return -jk.log_likelihood(build(parameters["variogram"]), sites, residuals, plan=plan) / count


optimizer = optax.adam(optax.cosine_decay_schedule(0.1, steps, 0.1), b2=0.9)


@jax.jit
def step(parameters, state, plan):
    updates, state = optimizer.update(jax.grad(loss)(parameters, plan), state)
    return optax.apply_updates(parameters, updates), state


state = optimizer.init(parameters)
for _ in range(steps):
    parameters, state = step(parameters, state, plan)

model, near = build(parameters["variogram"]), jk.plan_neighbors(sites, targets, 32)
kriged = jk.predict_local(model, sites, values - network(parameters, inputs), targets, near)
errors = observed - network(parameters, target_inputs) - kriged.mean
learned_error = float(jnp.sqrt(jnp.mean(errors**2)))
coverage = float(jnp.mean(errors**2 < 1.96**2 * kriged.variance))

options = {"covariates": inputs, "target_covariates": target_inputs}
linear = jk.krige(sites, values, targets, "exponential", **options)
linear_error = float(np.sqrt(np.mean((observed - linear.mean) ** 2)))

print(f"Learned: {model}\nTrue:    {truth}")
print(
    f"RMSE at held-out sites: {learned_error:.3f}, against {linear_error:.3f} with a linear drift"
)
print(f"The 95% intervals cover {coverage:.1%}")
