"""Which measurements does a total rest on? Differentiate bins, a flexible fit and a tiled map.

The function fits the variogram too, so each value's influence includes its pull on the fit.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxkrige as jk

jax.config.update("jax_enable_x64", True)

sites = np.random.default_rng(0).uniform(0, 10, (300, 2))
values = jk.simulate(jk.Nugget(0.1) + jk.Exponential(1, 4), sites, seed=1)[0]
grid = jk.Grid(*[np.linspace(0, 10, 200)] * 2)

bins = jk.plan_bins(sites)
nodes = jk.spectral_nodes(bins.lags)


def variogram(values):
    gamma = jk.semivariance(values, bins)
    weights = bins.counts / bins.lags**2
    options = {"nodes": nodes, "dim": np.inf, "min_nugget": gamma[0] / 10, "penalty": 1e-3}
    return jk.fit_spectral(bins.lags, gamma, weights, **options).model


def area_above(values, tiles, limit=1.0):
    """The expected area in which the field exceeds the limit, and the error of the tiles."""
    kriged = jk.predict(jk.condition(variogram(values), sites, values), tiles)
    chance = jax.scipy.stats.norm.sf(limit, kriged.mean, jnp.sqrt(kriged.variance))
    return 100 * chance.mean(), kriged.error


tiles = jk.plan_tiles(variogram(values), sites, grid)
with_influence = jax.jit(jax.value_and_grad(area_above, has_aux=True))
(area, error), influence = with_influence(values, tiles)

print(f"Expected area above 1: {area:.2f} of 100. The tiles are within {error:.0e} of exact.")
for row in np.argsort(-abs(influence))[:3]:
    print(f"A unit more at site {row}, whose value is {values[row]:.2f}, adds {influence[row]:.2f}")
