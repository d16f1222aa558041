"""Fits are compared with SciPy's optimisers, on sums written out here in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import least_squares, minimize, nnls

import jaxkrige as jk
from jaxkrige._numerics import optimize

RANDOM = np.random.default_rng(0)
SITES = RANDOM.uniform(0, 100, (90, 2))
DISTANCES = np.linalg.norm(SITES[:, None] - SITES, axis=-1)
VALUES = np.linalg.cholesky(np.exp(-3 * DISTANCES / 40) + 0.3 * np.eye(90)) @ RANDOM.normal(size=90)
BINNED = jk.empirical_variogram(SITES, VALUES)
START = jk.Nugget(0.2) + jk.Exponential(1, 30)


def exponential(h, nugget, sill, length):
    return nugget + sill * (1 - np.exp(-3 * h / length))


def spherical(h, sill, length):
    u = np.minimum(h / length, 1)
    return sill * (1.5 * u - 0.5 * u**3)


def moving_average(heights, extent, lags):
    """½ ∫ (f(x) - f(x - h))² dx, from the overlap of every box with every other."""
    side = np.asarray(extent) / heights.shape
    corners = np.indices(heights.shape).reshape(heights.ndim, -1).T * side
    offsets = corners[:, None] - corners - lags[:, None, None]
    overlaps = np.maximum(side - np.abs(offsets), 0).prod(axis=-1)
    return side.prod() * (heights**2).sum() - overlaps @ heights.ravel() @ heights.ravel()


def variogram(vectors, gamma, **layout):
    lags = np.linalg.norm(vectors, axis=1)
    return jk.EmpiricalVariogram(lags, gamma, np.full(len(lags), 100), vectors, lags, **layout)


def scipy_fit(residuals, start):
    found = least_squares(residuals, start, bounds=(0, np.inf), xtol=1e-14, ftol=1e-14, gtol=1e-14)
    return found.x, 2 * found.cost


def binned_residuals(parameters, weights="distance"):
    fitted, n = exponential(BINNED.lags, *parameters), BINNED.counts
    choices = {"cressie": n / fitted**2, "counts": n, "distance": n / BINNED.lags**2, "none": 1}
    return np.sqrt(choices[weights]) * (BINNED.gamma - fitted)


def fit(model="exponential", values=VALUES, method="wls", **options):
    return jk.fit(SITES, values, model, method=method, **options)


@pytest.mark.parametrize("weights", ["cressie", "counts", "distance", "none"])
def test_each_weighting_matches_scipy_from_automatic_starts(weights):
    expected, total = scipy_fit(lambda p: binned_residuals(p, weights), [0.2, 1, 30])
    found = fit(weights=weights)
    assert found.converged
    assert found.objective == pytest.approx(total, rel=1e-6)
    np.testing.assert_allclose(jax.tree.leaves(found.model), expected, rtol=1e-3, atol=1e-5)


def test_meuse_matches_gstat(table):
    meuse = table("meuse.csv")
    found = jk.fit(meuse[["x", "y"]], meuse["zinc"], "spherical", method="wls", transform="log")
    # fit.variogram(variogram(log(zinc) ~ 1, meuse), vgm(1, "Sph", 900, 0.1))
    np.testing.assert_allclose(
        jax.tree.leaves(found.model), [0.050662, 0.590608, 897.02], rtol=1e-3
    )


def test_absolute_loss_matches_the_simplex_method_and_resists_an_outlier(x64):
    def absolute(gamma):
        return jk.fit_least_squares(START, BINNED.lags, gamma, BINNED.counts, loss="absolute")

    def total(parameters):
        return np.abs(binned_residuals(np.abs(parameters))).sum()

    simplex = minimize(total, [0.2, 1, 30], method="Nelder-Mead", tol=1e-12)
    found = absolute(BINNED.gamma)
    assert found.converged
    assert found.objective == pytest.approx(total(jax.tree.leaves(found.model)))
    assert found.objective <= simplex.fun * (1 + 1e-6)
    spoiled = absolute(exponential(BINNED.lags, 0.3, 2, 20) + 5 * (np.arange(15) == 7))
    np.testing.assert_allclose(jax.tree.leaves(spoiled.model), [0.3, 2, 20], rtol=1e-4)


def test_cloud_minimises_barry_and_ver_hoefs_sum():
    i, j = np.triu_indices(len(SITES), 1)
    squares = (VALUES[i] - VALUES[j]) ** 2
    expected, total = scipy_fit(
        lambda p: squares - 2 * exponential(DISTANCES[i, j], *p), [1, 1, 30]
    )
    found = fit(method="cloud")
    assert found.converged
    assert found.objective == pytest.approx(total, rel=1e-9)
    np.testing.assert_allclose(jax.tree.leaves(found.model), expected, rtol=1e-3, atol=1e-4)


def test_nested_sum_is_recovered_from_its_name():
    h = np.linspace(2, 80, 30)
    gamma = exponential(h, 0.2, 0.5, 10) + spherical(h, 1.5, 60)
    found = fit("exponential+spherical", variogram=variogram(np.outer(h, [1, 0]), gamma))
    np.testing.assert_allclose(jax.tree.leaves(found.model), [0.2, 0.5, 10, 1.5, 60], rtol=1e-3)


def test_anisotropy_is_recovered():
    azimuths, h = np.repeat([0, 45, 90, 135], 8), np.tile(np.linspace(4, 60, 8), 4)
    angles, turned = np.radians(azimuths), np.radians(azimuths - 30)
    gamma = exponential(h * np.hypot(np.cos(turned), np.sin(turned) / 0.4), 0.1, 2, 50)
    vectors = h[:, None] * np.column_stack([np.sin(angles), np.cos(angles)])
    found = fit(anisotropy=True, variogram=variogram(vectors, gamma, azimuths=azimuths))
    np.testing.assert_allclose(jax.tree.leaves(found.model), [0.1, 2, 50, 30, 0.4], rtol=1e-3)


def test_held_parameter_comes_back_exactly():
    expected, _ = scipy_fit(lambda p: binned_residuals([0.2, *p]), [1, 30])
    nugget, *others = jax.tree.leaves(fit(START, hold="nugget", starts=3).model)
    assert nugget == 0.2
    np.testing.assert_allclose(others, expected, rtol=1e-4)


def test_nugget_first_is_the_intercept_of_a_weighted_line_through_five_lags():
    h, gamma, counts = BINNED.lags[:5], BINNED.gamma[:5], BINNED.counts[:5]
    intercept = np.polyfit(h, gamma, 1, w=np.sqrt(counts) / gamma)[1]
    expected, _ = scipy_fit(lambda p: binned_residuals([intercept, *p]), [1, 30])
    found = fit(nugget_first=True)
    np.testing.assert_allclose(jax.tree.leaves(found.model), [intercept, *expected], rtol=1e-4)
    assert fit(nugget_first=True, noise=0.05).nugget == pytest.approx(intercept - 0.05)
    convex = variogram(BINNED.vectors, BINNED.lags**2)
    assert fit(nugget_first=True, variogram=convex).nugget == 0


def test_noise_is_taken_out_of_the_nugget():
    exact = variogram(BINNED.vectors, exponential(BINNED.lags, 0.3, 1, 40))
    found = fit(variogram=exact, noise=0.1)
    np.testing.assert_allclose(jax.tree.leaves(found.model), [0.2, 1, 40], rtol=1e-4)


@pytest.mark.parametrize(
    "ties",
    [np.minimum(np.arange(25), 4), np.array([[0, 1, 3], [2, 3, 3], [3, 3, 3]])],
    ids=["section 8", "2-D"],
)
def test_tied_heights_stay_tied_and_reach_scipys_minimum(x64, ties):
    random, levels = np.random.default_rng(1), np.array([10.0, -10, 20, -20, 4])[: ties.max() + 1]
    lags = random.uniform(-25, 25, (60, ties.ndim))
    gamma = moving_average(levels[ties], 25, lags) * random.uniform(0.97, 1.03, 60)
    start = levels * random.uniform(0.9, 1.1, len(levels))
    expected = least_squares(lambda p: moving_average(p[ties], 25, lags) - gamma, start, ftol=1e-14)
    found = jk.fit_least_squares(
        jk.MovingAverage(start[ties], 25, ties), lags, gamma, weights="none"
    )
    assert found.converged
    assert len(np.unique(found.model.heights)) == len(levels)
    np.testing.assert_allclose(found.model.heights, expected.x[ties], rtol=1e-4)


def test_starts_run_under_vmap_and_a_symmetric_one_stays_symmetric(x64):
    lags = np.linspace(0.25, 4, 16)[:, None]
    gamma = moving_average(np.array([3.0, 2, 1, 0.5]), 4, lags)

    def from_start(heights):
        return jk.fit_least_squares(jk.MovingAverage(heights, 4), lags, gamma, weights="none")

    found = jax.jit(jax.vmap(from_start))(np.array([[1.0, 2, 2, 1], [2, 2, 1, 1]]))
    symmetric, lopsided = np.asarray(found.model.heights)
    assert np.all(found.converged)
    np.testing.assert_allclose(symmetric, symmetric[::-1], rtol=1e-6)
    np.testing.assert_allclose(moving_average(lopsided, 4, lags), gamma, rtol=1e-5)
    assert found.objective[1] < 1e-8 < 1e-2 < found.objective[0]


def test_gradient_in_the_data_matches_refitting_with_scipy(x64):
    def length(gamma):
        return jk.fit_least_squares(jk.Exponential(1, 30), BINNED.lags, gamma).model.range

    def refitted(gamma):
        return scipy_fit(
            lambda p: (gamma - exponential(BINNED.lags, 0, *p)) / BINNED.lags, [1, 30]
        )[0][1]

    step = 1e-3 * np.cos(np.arange(15))
    expected = (refitted(BINNED.gamma + step) - refitted(BINNED.gamma - step)) / 2
    assert jax.jit(jax.grad(length))(BINNED.gamma) @ step == pytest.approx(expected, rel=1e-3)


def test_core_ignores_empty_bins_and_reports_failure_as_a_status():
    def core(gamma, counts=BINNED.counts, lags=BINNED.lags):
        return jk.fit_least_squares(START, lags, gamma, counts)

    empty, exact = np.arange(15) % 4 == 1, exponential(BINNED.lags, 0.3, 2, 20)
    gaps = np.where(empty, np.nan, exact)
    found = core(gaps, ~empty * BINNED.counts, np.where(empty, np.nan, BINNED.lags))
    assert found.converged
    assert found.objective.dtype == jnp.float32
    np.testing.assert_allclose(jax.tree.leaves(found.model), [0.3, 2, 20], rtol=0.02)
    assert not core(gaps).converged
    assert not core(np.zeros(15)).converged
    assert not core(exact, np.zeros(15)).converged
    assert not core(exact, np.arange(15) < 2).converged


@pytest.mark.parametrize("weights", ["cressie", "counts", "distance", "none"])
def test_spectral_verb_matches_scipy(weights):
    h, gamma, n = BINNED.lags, BINNED.gamma, BINNED.counts
    w = {"cressie": n / gamma**2, "counts": n, "distance": n / h**2, "none": n**0}[weights]
    root, nodes = np.sqrt(w / w.mean()), jk.spectral_nodes(h, "cherry")
    basis = 1 - np.sinc(np.outer(h, nodes) / np.pi)
    jumps, _ = nnls(np.vstack([root[:, None] * basis, np.full(200, 0.1)]), np.r_[root * gamma, 0])
    found = fit("spectral", weights=weights, nodes="cherry", dim=3, nugget=False, penalty=0.01)
    assert found.model.sill == pytest.approx(jumps.sum(), rel=1e-6)
    assert found.objective == pytest.approx(np.sum((root * (basis @ jumps - gamma)) ** 2), rel=1e-6)


def test_spectral_verb_keeps_a_nugget_unless_told_otherwise():
    smooth = variogram(BINNED.vectors, 1 - np.exp(-((BINNED.lags / 20) ** 2)))
    default = jk.fit(SITES, VALUES, "spectral", variogram=smooth)
    assert default.method == "wls"
    assert default.nugget == pytest.approx(smooth.gamma[0] / 10)
    assert default.sill == pytest.approx(1, rel=0.05)
    assert fit("spectral", variogram=smooth, min_nugget=0).nugget < default.nugget / 2


def test_spectral_verb_passes_on_its_constraints(x64):
    wave = variogram(BINNED.vectors, 1 - np.sinc(BINNED.lags / 12))
    limits = {"monotone": True, "concave": True, "max_slope": 0.05}
    found = fit("spectral", variogram=wave, dim=3, penalty=0, **limits)
    h = np.linspace(BINNED.lags[0], BINNED.lags[-1], 65)
    slopes = np.diff(jax.jit(found.model)(h[:, None])) / np.diff(h)
    assert slopes.min() > -1e-6
    assert slopes.max() == pytest.approx(0.05, rel=1e-4)
    assert np.diff(slopes).max() < 1e-6


@pytest.mark.parametrize("model", ["exponential", "spectral"])
def test_empty_and_thin_bins_are_reported(model):
    with pytest.warns(jk.KrigingWarning, match="Empty bins"):
        assert fit(model, edges=np.r_[0, 1e-6, BINNED.edges[1:]]).converged
    with pytest.warns(jk.KrigingWarning, match="fewer than 30 pairs"):
        fit(model, edges=np.linspace(2, 9, 16))


@pytest.mark.parametrize(
    ("model", "method"), [("exponential", "wls"), ("exponential", "cloud"), ("spectral", "wls")]
)
def test_constant_values_are_reported(model, method):
    with pytest.warns(jk.KrigingWarning, match="constant"):
        assert fit(model, np.full(90, 7.0), method).sill == 0


def test_a_fit_that_runs_out_of_steps_says_so(monkeypatch):
    # No other test compiles this model, so the lower limit takes effect and does not leak.
    monkeypatch.setattr(optimize.minimize, "__defaults__", (None, 2))
    with pytest.warns(jk.KrigingWarning, match="did not converge"):
        found = fit(jk.RationalQuadratic(9, 300), weights="counts", hold="sill")
    assert not found.converged
    assert "did not converge" in repr(found)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": "equal"}, "Unknown weights"),
        ({"loss": "huber"}, "Unknown loss"),
        ({"edges": [0, 10, 20]}, "only 2 bins"),
        ({"edges": [0, 1e-6, 2e-6, 3e-6]}, "pair"),
        ({"edges": [0, 10, 20, 30], "variogram": BINNED}, "not both"),
        ({"variogram": (BINNED.lags, BINNED.gamma)}, "empirical_variogram"),
        ({"variogram": BINNED, "anisotropy": True}, "omnidirectional"),
        ({"variogram": variogram(BINNED.vectors, np.zeros(15))}, "zero"),
        ({"model": jk.Exponential(1, 30), "nugget_first": True}, "one Nugget"),
        ({"model": START, "nugget_first": True, "hold": "nugget"}, "it is held"),
        ({"model": jk.Nugget(1), "nugget_first": True}, "nothing is left"),
        ({"method": "cloud", "weights": "counts"}, "no option 'weights'"),
        ({"noise": 50}, "above the noise"),
        ({"model": "spectral", "noise": 50}, "above the noise"),
        ({"model": "spectral", "dim": 1}, "at most 1 dimension"),
        ({"model": "spectral", "weights": "equal"}, "Unknown weights"),
        ({"model": "spectral", "anisotropy": True}, "isotropic"),
        ({"model": "spectral", "edges": [0, 10, 20]}, "only 2 bins"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        fit(**options)
