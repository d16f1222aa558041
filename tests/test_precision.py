"""A GPU rounds float32 products to three digits, unless each asks for full precision."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import ClosedJaxpr, Jaxpr
from reference import field

import jaxkrige as jk
from jaxkrige._kriging.local import blended as local
from jaxkrige._kriging.local import nearest

POINTS, VALUES = (array.astype("float32") for array in field(0, 30, 3))
LAGS = np.linspace(0.1, 1, 10, dtype="float32")
TILTED = jk.Nugget(0.1) + jk.Anisotropic(jk.Matern(1, 0.5, 0.8), 30, 0.5, 10, 20, 0.3)
BOXES = jk.Nugget(0.1) + jk.MovingAverage(np.ones((2, 2, 2)), 1)
PAIR = jk.Coregionalization([jk.Exponential(1, 0.5)], [[[1, 0.5], [0.5, 1]]])


def loose_products(jaxpr):
    for equation in jaxpr.eqns:
        if equation.primitive.name in ("dot_general", "conv_general_dilated"):
            asked = np.ravel(equation.params["precision"])
            if (asked != jax.lax.Precision.HIGHEST).any():
                yield jax.extend.source_info_util.summarize(equation.source_info)
        for inner in jax.tree.leaves(equation.params):
            if isinstance(inner, Jaxpr | ClosedJaxpr):
                yield from loose_products(inner)


def on_tiles(values):
    tiles = jk.plan_tiles(TILTED, POINTS, jk.Grid(*[np.linspace(0, 1, 100)] * 3))
    return jk.predict(jk.condition(TILTED, POINTS, values, trend="linear"), tiles).mean


CORE = {
    "points": lambda v: jk.predict(jk.condition(BOXES, POINTS, v, trend="linear"), POINTS).mean,
    "tiles": on_tiles,
    "likelihood": lambda v: jk.log_likelihood(TILTED, POINTS, v, trend="linear"),
    "fit": lambda v: jk.maximize_likelihood(TILTED, POINTS, v).model(POINTS),
    "cokriging": lambda v: jk.maximize_likelihood(PAIR, POINTS, jnp.stack([v, v], 1)).model.sill,
    "least squares": lambda v: jk.fit_least_squares(BOXES, POINTS, v**2).model.sill,
    "spectral": lambda v: jk.fit_spectral(LAGS, v[:10] ** 2, nodes=1 / LAGS, dim=2).sill,
    "nnls": lambda v: jk.nnls(POINTS, v).x,
}


def test_the_reader_finds_a_loose_product_inside_a_loop():
    traced = jax.make_jaxpr(lambda x: jax.lax.map(lambda row: row @ row, x))(POINTS)
    assert len(list(loose_products(traced.jaxpr))) == 1


@pytest.mark.parametrize("name", CORE)
def test_the_core_and_its_gradients(name):
    traced = jax.make_jaxpr(jax.value_and_grad(lambda v: CORE[name](v).sum()))(VALUES)
    assert not set(loose_products(traced.jaxpr))


@pytest.mark.parametrize(("path", "module"), [("local", local), ("nearest", nearest)])
def test_neighbourhoods(path, module, take_path, monkeypatch):
    honest, traced = module._predict, []

    def watched(*args):
        traced.append(jax.make_jaxpr(honest)(*args))
        return honest(*args)

    monkeypatch.setattr(module, "_predict", watched)
    jk.krige(POINTS, VALUES, POINTS, TILTED, trend="linear", dtype="float32", **take_path(path))
    assert not set(loose_products(traced[0].jaxpr))
