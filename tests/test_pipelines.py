"""The core inside other people's JAX programs: ragged, sharded, exported and differentiated."""

import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import dense_kriging, dense_log_likelihood, field

import jaxkrige as jk

pytestmark = pytest.mark.usefixtures("x64")

POINTS, VALUES = field(0, 40, noise=0.3)
TARGETS = np.random.default_rng(1).random((8, 2))
MODEL = jk.Nugget(0.1) + jk.Exponential(1.2, 0.7)
GRID = jk.Grid(*[np.linspace(0, 1, 60)] * 2)
KEY = jax.random.key(0)


class Cauchy(jk.Isotropic):
    def curve(self, u):
        return 1 - 1 / jnp.sqrt(1 + u * u)


def test_ragged_surveys_under_vmap_whatever_their_padding_holds():
    counts = [40, 25, 12]
    present = np.arange(40)[::-1] < np.array(counts)[:, None]
    points = np.where(present[..., None], POINTS, np.nan)
    values, noise = np.where(present, VALUES, np.inf), np.where(present, 0, np.inf)

    def each(model, points, values, noise):
        options = {"trend": "linear", "noise": noise}
        system = jk.condition(model, points, values, **options)
        held = jnp.where(noise == 0, jk.leave_one_out(system).mean, 0)
        score = jk.log_likelihood(model, points, values, **options)
        mean = jk.predict(system, TARGETS).mean
        return score + mean.sum() + held.sum(), (score, mean)

    both = jax.jit(jax.value_and_grad(each, has_aux=True))
    (_, (scores, means)), slopes = jax.vmap(both, (None, 0, 0, 0))(MODEL, points, values, noise)
    for row, count in enumerate(counts):
        own = MODEL, POINTS[-count:], VALUES[-count:]
        assert scores[row] == pytest.approx(dense_log_likelihood(*own, "linear"))
        np.testing.assert_allclose(means[row], dense_kriging(*own, TARGETS, "linear")[0])
    alone = both(*own, np.zeros(count))[1]
    np.testing.assert_allclose(np.array(jax.tree.leaves(slopes))[:, -1], jax.tree.leaves(alone))


@pytest.mark.parametrize("model", [MODEL, jk.Matern(1, 2, 1.2), jk.Spectral([1, 2], [1, 3])])
def test_models_that_are_valid_everywhere_take_any_dimension(model):
    points, values = field(3, 70, 7)
    targets = points[:4] + 0.1
    expected = dense_kriging(model, points, values, targets, "linear")[0]
    near, plan = jk.plan_neighbors(points, targets, 70), jk.plan_likelihood(points)
    for found in (
        jk.predict(jk.condition(model, points, values, trend="linear"), targets),
        jk.predict_local(model, points, values, targets, near, trend="linear"),
    ):
        np.testing.assert_allclose(found.mean, expected, atol=1e-8)
    found = jk.log_likelihood(model, points, values, plan=plan)
    assert found == pytest.approx(dense_log_likelihood(model, points, values))


def test_other_models_and_tools_refuse_many_dimensions():
    points, values = field(3, 20, 40)
    for model in (jk.Spherical(1, 1), jk.Anisotropic(MODEL, 0, 0.5), jk.MovingAverage([1], 1)):
        with pytest.raises(ValueError, match=r"dimension|40-D"):
            jk.condition(model, points, values)
    with pytest.raises(ValueError, match="up to 3 dimensions"):
        jk.predict(jk.condition(MODEL, points, values), points, block=0.1)
    with pytest.raises(ValueError, match="up to 3 dimensions"):
        jk.plan_tiles(MODEL, points, points)


USES = {
    "mean": lambda system: jk.predict(system, TARGETS).mean,
    "variance": lambda system: jk.predict(system, TARGETS).variance,
    "covariance": lambda system: jk.joint_covariance(system, TARGETS),
    "draw": lambda system: jk.draw(system, TARGETS, KEY),
    "held out": lambda system: jk.leave_one_out(system).mean,
    "tiles": lambda system: jk.predict(system, jk.plan_tiles(MODEL, POINTS, GRID)).mean,
}


@pytest.mark.parametrize("use", USES)
def test_the_gradient_through_a_failed_system_is_nan(use):
    """The factors are finite here, as they are when a system is only too ill-conditioned."""

    def total(model):
        system = jk.condition(model, POINTS, VALUES)
        return USES[use](system._replace(ok=system.ok & False)).sum()

    assert np.isnan(jax.tree.leaves(jax.jit(jax.grad(total))(MODEL))).all()


def test_the_gradient_is_nan_for_repeated_sites_and_for_unusable_least_squares():
    def mean(values):
        system = jk.condition(MODEL, np.vstack([POINTS[1:], POINTS[-1:]]), values)
        return jk.predict(system, TARGETS).mean.sum()

    assert np.isnan(jax.grad(mean)(VALUES)).all()
    assert np.isnan(jax.grad(lambda b: jk.nnls(POINTS, b).x.sum())(VALUES * np.inf)).all()


def test_a_model_keeps_jaxs_arrays_and_the_verbs_still_take_it(tmp_path):
    one = jnp.ones((), "float32")
    model = (
        jk.Nugget(one / 8)
        + jk.Anisotropic(jk.Exponential(one, jnp.array(2)), 30 * one, one / 2)
        + jk.MovingAverage(jnp.ones((2, 2), "float32"), one)
        + jk.Spectral([one, one], jnp.array([1.0, 2.0]))
    )
    leaves = jax.tree.leaves(model)
    assert all(isinstance(leaf, jax.Array) and leaf.dtype.kind == "f" for leaf in leaves)
    with pytest.raises(ValueError, match="must be positive"):
        jk.Exponential(one, -one)
    plain = jax.tree.map(lambda leaf: np.asarray(leaf, float), model)
    expected = dense_kriging(plain, POINTS, VALUES, TARGETS)[0]
    jk.save(model, tmp_path / "model.json")
    with jax.enable_x64(False):
        for given in (model, jk.load(tmp_path / "model.json")):
            np.testing.assert_allclose(jk.krige(POINTS, VALUES, TARGETS, given).mean, expected)
    sills = jnp.eye(2)[None]
    assert jax.jit(lambda r: jk.Coregionalization([jk.Gaussian(r, r)], sills).sill)(2.0)[0, 0] == 2


@pytest.mark.parametrize(
    "model",
    [
        jk.Gaussian(2, 0.5),
        jk.RationalQuadratic(2, 0.5),
        jk.HoleEffect(2, 0.5),
        jk.Matern(2, 0.5, 1.5),
        jk.Matern(2, 0.5, 2.7),
        jk.Spectral([1, 2], [3, 7], 2),
        jk.Spectral(np.ones(20), np.arange(1, 21)),
        jk.Anisotropic(jk.Gaussian(2, 0.5), 30, 0.5),
        Cauchy(2, 0.5),
    ],
)
def test_the_curvature_at_zero_lag_is_the_limit_of_its_values(model):
    step = 1e-5 * np.array([0.6, 0.8])
    hessian = jax.jit(jax.hessian(model))(np.zeros(2))
    assert step @ hessian @ step / 2 == pytest.approx(float(model(step)), rel=1e-3, abs=0)


def test_the_curvature_of_the_mean_at_a_site():
    model, step = jk.Gaussian(1, 0.25), np.array([1e-4, 0])
    system = jk.condition(model, POINTS, VALUES)
    hessian = jax.hessian(lambda site: jk.predict(system, site[None]).mean[0])(POINTS[0])
    around = dense_kriging(model, POINTS, VALUES, POINTS[0] + np.outer([-1, 0, 1], step))[0]
    assert hessian[0, 0] == pytest.approx(np.diff(around, 2)[0] / 1e-8, rel=1e-4)


def test_a_program_with_models_plans_and_predictions_can_be_serialised():
    model = MODEL + jk.Spectral([0.1], [2.0]) + Cauchy(1, 1)

    def program(model, tiles, near, plan, bins):
        system = jk.condition(model, POINTS, VALUES, trend="linear")
        return (
            system,
            jk.predict(system, tiles),
            jk.predict_local(model, POINTS, VALUES, TARGETS, near),
            jk.log_likelihood(model, POINTS, VALUES, plan=plan),
            jk.fit_spectral(bins.lags, jk.semivariance(VALUES, bins), nodes=np.ones(1), dim=2),
        )

    plans = jk.plan_neighbors(POINTS, TARGETS, 8), jk.plan_likelihood(POINTS), jk.plan_bins(POINTS)
    arguments = model, jk.plan_tiles(model, POINTS, GRID), *plans
    restored = jax.export.deserialize(jax.export.export(jax.jit(program))(*arguments).serialize())
    found = restored.call(*arguments)
    assert jax.tree.structure(found) == jax.tree.structure(jax.eval_shape(program, *arguments))
    expected = dense_kriging(model, POINTS, VALUES, GRID.points(), "linear")[0]
    np.testing.assert_allclose(found[1].mean.ravel(), expected, atol=1e-5)


def test_the_error_of_tiles_in_float32_has_a_floor_and_still_shows_a_stale_plan():
    points, values = (array.astype("float32") for array in field(0, 400))
    tiles = jk.plan_tiles(MODEL, points, jk.Grid(*[np.linspace(0, 1, 300)] * 2))
    mapped = jax.jit(lambda model: jk.predict(jk.condition(model, points, values), tiles))
    assert mapped(MODEL).mean.dtype == "float32" and mapped(MODEL).error <= 1e-6
    rough = jk.Nugget(0.1) + jk.Spherical(1.2, 0.2)
    assert jk.predict(jk.condition(rough, points, values), tiles).error > 1e-4


def test_on_several_devices():
    """The number of devices is fixed when JAX starts, so this needs a process of its own."""
    script = Path(__file__).with_name("on_devices.py")
    done = subprocess.run([sys.executable, script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]


def test_a_batch_of_surveys_under_vmap_does_not_deadlock():
    """Batched LAPACK calls hang once they fill XLA's threads, so the program must hold none."""
    random, model = np.random.default_rng(0), jk.Nugget(0.1) + jk.Exponential(1, 0.3)

    def each(points, values):
        system = jk.condition(model, points, values, trend="linear")
        held = jk.leave_one_out(system).mean.sum() + jk.log_likelihood(model, points, values)
        return held + jk.draw(system, points[:20] + 0.01, jax.random.key(0)).sum()

    surveys = random.random((64, 150, 2), "float32"), random.random((64, 150), "float32")
    lowered = jax.jit(jax.vmap(jax.grad(each))).lower(*surveys)
    batch_axes = re.findall(r'@lapack_.*num_batch_dims = "(\d)"', lowered.as_text())
    assert set(batch_axes) == {"0"}
    assert np.isfinite(lowered.compile()(*surveys)).all()


def test_a_batch_of_values_shares_one_factorisation():
    def mean(values):
        return jk.predict(jk.condition(MODEL, POINTS, values), TARGETS).mean

    assert "7x40x40" not in jax.jit(jax.vmap(mean)).lower(np.ones((7, 40))).as_text()


def test_second_derivatives_in_reverse_through_a_callers_loop():
    def one(reach, values):
        model = jk.Nugget(0.1) + jk.Exponential(1, reach)
        system = jk.condition(model, POINTS * reach, values, trend="linear")
        return jk.predict(system, TARGETS).mean.sum() + jk.log_likelihood(model, POINTS, values)

    @jax.jit
    def total(reach):
        return jax.lax.map(
            lambda own: one(*own), (reach * np.ones(2), np.array([VALUES] * 2))
        ).sum()

    expected = np.diff([total(0.7 + step) for step in (-1e-4, 0, 1e-4)], 2)[0] / 1e-8
    assert jax.jit(jax.grad(jax.grad(total)))(0.7) == pytest.approx(expected, rel=1e-4)


def test_sites_that_the_program_scales_are_still_at_zero_lag_from_themselves():
    def answers(scale):
        system = jk.condition(MODEL, POINTS * scale, VALUES)
        likelihood = jk.log_likelihood(MODEL, POINTS * scale, VALUES)
        return likelihood, jk.predict(system, POINTS[:9] * scale).mean

    # The suite's own setting of the compiler is too light to fuse a product into a difference.
    options = {"xla_backend_optimization_level": 2}
    likelihood, mean = jax.jit(answers, compiler_options=options)(0.7)
    assert likelihood == pytest.approx(dense_log_likelihood(MODEL, POINTS * 0.7, VALUES))
    np.testing.assert_allclose(mean, VALUES[:9])
