"""The core under `shard_map` and with sharded targets, on four CPU devices. Run as a script."""

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from reference import dense_kriging, field

import jaxkrige as jk

jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)

POINTS, VALUES = field(0, 60, noise=0.3)
TARGETS = np.random.default_rng(1).random((400, 2))
MODEL = jk.Nugget(0.1) + jk.Exponential(1.2, 0.7)
SPLIT = PartitionSpec("devices")
NEAR = jk.plan_neighbors(POINTS, TARGETS, 60)
EXPECTED = dense_kriging(MODEL, POINTS, VALUES, TARGETS, "linear")[0]


def mesh_of(kind):
    return jax.make_mesh((4,), ("devices",), axis_types=(kind,))


def globally(model, targets, near):
    return jk.predict(jk.condition(model, POINTS, VALUES, trend="linear"), targets).mean


def locally(model, targets, near):
    return jk.predict_local(model, POINTS, VALUES, targets, near, trend="linear").mean


def check_sharded_targets(kriged, kind):
    targets = jax.device_put(TARGETS, NamedSharding(mesh_of(kind), SPLIT))
    compiled = jax.jit(kriged).lower(MODEL, targets, NEAR).compile()
    for found in (compiled(MODEL, targets, NEAR), kriged(MODEL, targets, NEAR)):
        np.testing.assert_allclose(found, EXPECTED, atol=1e-9)
        assert [len(shard.data) for shard in found.addressable_shards] == [100] * 4
    # No device ever holds all the targets, so none can do all the work.
    assert "all-gather" not in compiled.as_text() and "f64[400" not in compiled.as_text()
    slope = jax.jit(jax.grad(lambda *own: kriged(*own).sum()))
    with jax.set_mesh(mesh_of(kind)):
        sharded = slope(MODEL, targets, NEAR)
    np.testing.assert_allclose(*map(jax.tree.leaves, (sharded, slope(MODEL, TARGETS, NEAR))))


def check_mapped_targets(kriged):
    specs = {"in_specs": (PartitionSpec(), SPLIT, SPLIT), "out_specs": SPLIT}
    mapped = jax.jit(jax.shard_map(kriged, mesh=mesh_of(AxisType.Auto), **specs))
    np.testing.assert_allclose(mapped(MODEL, TARGETS, NEAR), EXPECTED, atol=1e-9)


def check_mapped_surveys():
    """Each device has other values, or other sites too."""
    plan, bins = jk.plan_likelihood(POINTS), jk.plan_bins(POINTS)
    near = jk.plan_neighbors(POINTS, TARGETS[:4], 8)
    tiles = jk.plan_tiles(MODEL, POINTS, jk.Grid(*[np.linspace(0, 1, 60)] * 2))
    waves = MODEL + jk.Spectral([0.1], [3.0], 2)

    def everything(values):
        fitted = jk.maximize_likelihood(MODEL, POINTS, values, hold="range", plan=plan).model
        system, gamma = jk.condition(fitted, POINTS, values), jk.semivariance(values, bins)
        moved = jk.condition(waves, POINTS + values[:1] / 99, values)
        spectral = {"nodes": 1 / bins.lags[::4], "dim": 2}
        parts = (
            jk.predict(system, tiles).mean,
            jk.predict(moved, TARGETS[:4], block=0.1).variance,
            jk.predict_local(MODEL, POINTS, values, TARGETS[:4], near).mean,
            jk.draw(system, TARGETS[:4], jax.random.key(0)),
            jk.leave_one_out(system).mean,
            jk.fit_least_squares(MODEL, bins.lags, gamma, hold="range").model.sill,
            jk.fit_spectral(bins.lags, gamma, penalty="auto", **spectral).sill,
            jk.nnls(POINTS, values + 2, method="projected-gradient").x,
        )
        return sum(part.sum() for part in parts)

    def one(values):
        return jax.tree.map(lambda part: part[None], jax.value_and_grad(everything)(values[0]))

    surveys = VALUES * np.arange(1, 5)[:, None]
    mapped = jax.shard_map(one, mesh=mesh_of(AxisType.Auto), in_specs=SPLIT, out_specs=SPLIT)
    totals, slopes = map(np.asarray, jax.jit(mapped)(surveys))
    np.testing.assert_allclose(totals[2], jax.jit(everything)(surveys[2]), rtol=1e-6)
    assert np.isfinite(slopes).all() and slopes.any(axis=1).all()


if __name__ == "__main__":
    for kriged in (globally, locally):
        check_mapped_targets(kriged)
        for kind in (AxisType.Auto, AxisType.Explicit):
            check_sharded_targets(kriged, kind)
    check_mapped_surveys()
