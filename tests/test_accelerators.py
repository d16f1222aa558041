"""The forms that a GPU runs: their shape, by lowering them, and their answers, on the CPU."""

import jax
import numpy as np
import pytest
from lowering import factorised_shapes, lone
from reference import field

import jaxkrige as jk
from jaxkrige._fitting import scoring
from jaxkrige._kriging.local import blended, nearest

POINTS, VALUES = field(0, 700, noise=0.3)
TARGETS = np.random.default_rng(1).random((900, 2))
MODEL = jk.Nugget(0.1) + jk.Exponential(1.2, 0.7)
NEAR, PLAN = jk.plan_neighbors(POINTS, TARGETS, 12), jk.plan_likelihood(POINTS)
CORE = {
    "map": lambda v: jk.predict_local(MODEL, POINTS, v, TARGETS, NEAR, trend="linear").mean.sum(),
    "likelihood": lambda v: jk.log_likelihood(MODEL, POINTS, v, plan=PLAN),
    "fit": lambda v: jk.maximize_likelihood(MODEL, POINTS, v, plan=PLAN, hold="range").model.sill,
}
VERBS = {
    "blended": lambda: jk.krige(POINTS, VALUES, TARGETS, MODEL, trend="linear", calibrate=True),
    "nearest": lambda: jk.krige(
        POINTS, VALUES, TARGETS, MODEL, trend="linear", neighbors=jk.Neighbors(12, radius=0.04)
    ),
    "jitter": lambda: jk.krige(POINTS, np.sin(9 * POINTS[:, 0]), TARGETS, jk.Gaussian(1, 0.4)),
    "fit": lambda: jk.krige(POINTS, VALUES, TARGETS[:5], "exponential", neighbors="all"),
}


def test_the_reader_finds_a_lone_factorisation_in_a_loop():
    def in_turn(matrices):
        return jax.lax.map(jax.numpy.linalg.cholesky, matrices)

    assert lone(factorised_shapes(in_turn, np.ones((3, 9, 9), "float32"))) == [(9, 9)]


@pytest.mark.parametrize("name", CORE)
def test_the_core_and_its_gradients_lower_to_batches(name, x64):
    shapes = factorised_shapes(jax.value_and_grad(CORE[name]), VALUES)
    assert max(shape[0] for shape in shapes if len(shape) > 2) >= 30 and not lone(shapes)


@pytest.mark.filterwarnings("ignore::jaxkrige.KrigingWarning")
@pytest.mark.parametrize(
    ("verb", "module", "program"),
    [
        ("blended", blended, "_predict"),
        ("blended", blended, "_leave_out"),
        ("nearest", nearest, "_predict"),
        ("fit", scoring, "_whiteners"),
    ],
)
def test_the_verbs_programs_lower_to_batches(verb, module, program, take_path, monkeypatch, x64):
    honest, calls = getattr(module, program), []
    monkeypatch.setattr(module, program, lambda *args: (calls.append(args), honest(*args))[1])
    take_path("local")
    VERBS[verb]()
    shapes = factorised_shapes(lambda *args: honest(*args), *calls[0])
    assert shapes and not lone(shapes)


@pytest.mark.filterwarnings("ignore::jaxkrige.KrigingWarning")
def test_the_batched_forms_give_the_same_answers(take_path, monkeypatch, x64):
    def answers():
        core = {name: jax.jit(jax.value_and_grad(own))(VALUES) for name, own in CORE.items()}
        results = {name: verb() for name, verb in VERBS.items()}
        assert (
            np.isnan(results["nearest"].mean).any() and "too smooth" in results["jitter"].notes[-1]
        )
        return core, {name: (own.mean, own.variance) for name, own in results.items()}

    take_path("local")
    expected, chosen = answers(), []

    def off_the_cpu(*args, cpu, default):
        """Only the innermost calls to LAPACK stay in a loop, since a batch of them can deadlock."""
        chosen.append(default)
        return (cpu if getattr(cpu, "__name__", "") == "in_turn" else default)(*args)

    monkeypatch.setattr("jaxkrige._numerics.platforms._cpu_alone", _NeverAlone())
    monkeypatch.setattr("jaxkrige._kriging.local.small_systems.BATCHED_ENTRIES", 2**18)
    monkeypatch.setattr(jax.lax, "platform_dependent", off_the_cpu)
    jax.clear_caches()
    try:
        found = answers()
    finally:
        jax.clear_caches()
    assert len(chosen) > 8
    jax.tree.map(lambda *pair: np.testing.assert_allclose(*pair, atol=1e-6), found, expected)


class _NeverAlone:
    def get(self):
        return False

    set = reset = staticmethod(lambda _: None)
