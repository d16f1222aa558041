import pickle
from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy import signal, stats

import jaxkrige as jk
from jaxkrige._fitting.bayes import diagnostics
from jaxkrige._fitting.bayes.evidence import log_integral
from jaxkrige._fitting.bayes.priors import Prior
from jaxkrige._fitting.parameters import held_names
from jaxkrige._fitting.starts import Scales
from jaxkrige._models.average import Average, unstack
from jaxkrige._models.parametric import without_nugget

EXTENT, HEIGHT_MEAN, NUGGET_SD_MEAN, TREND_PRIOR = 8.0, 0.5, 0.4, (4.0, 3.0)
SMALL = {"method": "bayes", "extent": EXTENT, "trend_prior": TREND_PRIOR}
SMALL |= {"height_mean": HEIGHT_MEAN, "nugget_sd_mean": NUGGET_SD_MEAN}
LAGS, TARGETS = np.array([0.5, 4.0, 10.0]), np.array([3.3, 11.0, 27.0])

RANDOM = np.random.default_rng(0)
SITES = np.sort(RANDOM.uniform(0, 24, 12))
VALUES = 5 + np.sin(SITES / 2) + RANDOM.normal(0, 0.3, 12)


def covariance(first, second, nugget_sd, lags):
    """Of a moving average with two heights, plus a nugget. Parameters lead, and lags follow."""
    tent = lambda knot: np.maximum(1 - np.abs(np.abs(lags) / (EXTENT / 2) - knot), 0)  # noqa: E731
    outer = np.multiply.outer
    smooth = outer(first**2 + second**2, tent(0)) + outer(first * second, tent(1))
    return EXTENT / 2 * smooth + outer(nugget_sd**2, lags == 0)


@pytest.fixture(scope="module")
def quadrature():
    """The posterior on a grid, by NumPy alone."""
    roots = (np.arange(28) + 0.5) / 28 * 1.7  # The parameters are their squares.
    a, b, sd = (axis.ravel() ** 2 for axis in np.meshgrid(roots, roots, roots))
    prior = stats.expon.pdf([a, b, sd], scale=[[HEIGHT_MEAN], [HEIGHT_MEAN], [NUGGET_SD_MEAN]])
    prior = (prior * 2 * np.sqrt([a, b, sd]) * (roots[1] - roots[0])).prod(axis=0)
    matrices = covariance(a, b, sd, SITES[:, None] - SITES)
    level, spread = TREND_PRIOR
    solved = np.linalg.inv(matrices + spread**2) @ (VALUES - level)
    log_determinant = np.linalg.slogdet(2 * np.pi * (matrices + spread**2))[1]
    weights = prior * np.exp(-(solved @ (VALUES - level) + log_determinant) / 2)

    bordered = np.pad(matrices, ((0, 0), (0, 1), (0, 1)), constant_values=1)
    bordered[:, -1, -1] = 0
    between = covariance(a, b, sd, SITES[:, None] - TARGETS)
    between = np.pad(between, ((0, 0), (0, 1), (0, 0)), constant_values=1)
    kriging, sill = np.linalg.solve(bordered, between), covariance(a, b, sd, np.zeros(1))
    return {
        "log_evidence": np.log(weights.sum()),
        "weights": weights / weights.sum(),
        "gamma": sill - covariance(a, b, sd, LAGS),
        "trend": level + spread**2 * solved.sum(axis=1),
        "mean": VALUES @ kriging[:, :-1],
        "variance": sill - (kriging * between).sum(axis=1),
    }


@pytest.fixture(scope="module")
def gibbs():
    return jk.fit(SITES, VALUES, pieces=2, sampler="gibbs", draws=800, **SMALL)


@pytest.fixture(scope="module", params=["nuts", "gibbs"])
def sampled(request, gibbs):
    if request.param == "gibbs":
        return gibbs
    pytest.importorskip("blackjax")
    return jk.fit(SITES, VALUES, pieces=2, draws=300, **SMALL)


def moments(quadrature, name):
    mean = quadrature["weights"] @ quadrature[name]
    return mean, np.sqrt(quadrature["weights"] @ (quadrature[name] - mean) ** 2)


def test_mean_variogram_and_trend_match_quadrature(sampled, quadrature):
    posterior = sampled.posterior
    assert sampled.converged and posterior.ess > 200
    mean, spread = moments(quadrature, "gamma")
    assert (np.abs(sampled.model(LAGS[:, None]) - mean) < 4 * spread / posterior.ess**0.5).all()
    error = posterior.trend.std() / posterior.ess**0.5
    assert posterior.trend_terms == ("constant",)
    assert posterior.trend.mean() == pytest.approx(moments(quadrature, "trend")[0], abs=4 * error)


def test_band_holds_its_share_of_the_posterior(sampled, quadrature):
    error = (0.1 * 0.9 / sampled.posterior.ess) ** 0.5
    for end, share in zip(sampled.posterior.band(LAGS[:, None], 0.8), (0.1, 0.9)):
        below = quadrature["weights"] @ (quadrature["gamma"] < end)
        np.testing.assert_allclose(below, share, atol=4 * error)


def test_evidence_matches_quadrature(sampled, quadrature):
    found, error = sampled.posterior.log_evidence, sampled.posterior.log_evidence_error
    assert error < 0.05
    assert found == pytest.approx(quadrature["log_evidence"], abs=4 * error)


def test_predictions_match_quadrature(sampled, quadrature):
    result = jk.krige(SITES, VALUES, TARGETS, sampled)
    (mean, between), (within, spread) = (moments(quadrature, n) for n in ("mean", "variance"))
    assert (np.abs(result.mean - mean) < 4 * between / 8).all()  # A map mixes 64 draws.
    assert (np.abs(result.variance - within - between**2) < 4 * spread / 8).all()


def test_maps_and_validation_mix_the_draws_exactly(gibbs):
    draws = jax.tree.map(lambda leaf: leaf[::1000], gibbs.posterior.draws)
    few = replace(gibbs, posterior=replace(gibbs.posterior, draws=draws))
    for verb in (
        lambda model: jk.krige(SITES, VALUES, jk.Grid(np.arange(25.0)), model),
        lambda model: jk.cross_validate(SITES, VALUES, model),
    ):
        mixed, each = verb(pickle.loads(pickle.dumps(few))), [verb(m) for m in unstack(draws)]
        means, variances = [r.mean for r in each], [r.variance for r in each]
        np.testing.assert_allclose(mixed.mean, np.mean(means, axis=0))
        np.testing.assert_allclose(mixed.variance, np.mean(variances, 0) + np.var(means, 0))


def test_bayes_factor_of_two_priors(gibbs):
    options = SMALL | {"height_mean": 50.0, "pieces": 2, "sampler": "gibbs", "draws": 500}
    vague = jk.fit(SITES, VALUES, **options)
    # The evidence under one prior is that under another times the posterior mean of their ratio.
    heights = vague.posterior.draws.models[1].heights
    ratio = stats.expon.pdf(heights, scale=HEIGHT_MEAN) / stats.expon.pdf(heights, scale=50)
    factor = jk.bayes_factor(gibbs, vague)
    assert factor.value == pytest.approx(ratio.prod(axis=1).mean(), rel=4 * factor.log_error + 0.05)
    with pytest.warns(jk.KrigingWarning, match="did not converge"):
        other = jk.fit(SITES, VALUES + 1e-3, **options | {"draws": 20, "warmup": 0})
    with pytest.raises(ValueError, match="different values"):
        jk.bayes_factor(gibbs, other)
    with pytest.raises(ValueError, match="method='bayes'"):
        jk.bayes_factor(gibbs, replace(gibbs, posterior=None))


def test_short_chains_warn_and_units_do_not_matter():
    options = {"method": "bayes", "pieces": 2, "sampler": "gibbs", "draws": 20, "warmup": 5}
    with pytest.warns(jk.KrigingWarning, match="did not converge"):
        plain = jk.fit(SITES, VALUES, **options)
        scaled = jk.fit(1e3 * SITES + 1e6, 1e-4 * VALUES - 3, **options)
    assert not plain.converged and "R-hat" in plain.summary()
    np.testing.assert_allclose(
        scaled.model(1e3 * LAGS[:, None]) * 1e8, plain.model(LAGS[:, None]), 1e-5
    )
    shift = scaled.posterior.log_evidence - plain.posterior.log_evidence
    assert shift == pytest.approx(len(SITES) * np.log(1e4), abs=1e-4)


def test_a_family_with_a_sloping_trend_and_replicates():
    """With all but the sill held, the posterior is a curve that SciPy can evaluate."""
    columns = np.column_stack([VALUES, 2 + SITES / 10 + np.cos(SITES / 2)])
    means, spreads = np.array([3.0, 0.1]), np.array([2.0, 0.05])
    options = {"hold": "range", "trend": "linear", "trend_prior": (means, spreads), "draws": 400}
    fit = jk.fit(SITES, columns, jk.Exponential(9, 6), method="bayes", sampler="gibbs", **options)

    drift, steps = np.column_stack([np.ones(12), SITES]), np.linspace(-3, 3, 301)
    sills = np.mean((columns - drift @ np.linalg.lstsq(drift, columns)[0]) ** 2) * np.exp(
        1.5 * steps
    )
    trend_part, shape = drift * spreads**2 @ drift.T, np.exp(-np.abs(SITES[:, None] - SITES) / 2)
    laws = [stats.multivariate_normal(drift @ means, sill * shape + trend_part) for sill in sills]
    weights = stats.norm.pdf(steps) * 0.02 * [law.pdf(columns.T).prod() for law in laws]
    posterior = fit.posterior
    error = posterior.log_evidence_error
    assert posterior.log_evidence == pytest.approx(np.log(weights.sum()), abs=4 * error)
    residuals = columns - (drift @ means)[:, None]
    trends = [(drift * spreads**2).T @ np.linalg.solve(law.cov, residuals) for law in laws]
    expected = means[:, None] + np.average(trends, axis=0, weights=weights)
    errors = posterior.trend.std(axis=0) / posterior.ess**0.5
    assert (np.abs(posterior.trend.mean(axis=0) - expected) < 4 * errors).all()
    spread = posterior.draws.sill.std()
    assert fit.sill == pytest.approx(np.average(sills, weights=weights), abs=4 * spread / 128**0.5)
    assert fit.range == pytest.approx(6, rel=2e-3)


def test_average_is_the_mean_of_its_models():
    models = [
        jk.Nugget(s / 9) + jk.Anisotropic(jk.Spherical(s, 2 * s), 20 * s, 0.5) for s in (1, 3)
    ]
    average, lags = (
        Average(jax.tree.map(lambda *a: np.array(a), *models)),
        RANDOM.normal(size=(9, 2)),
    )
    both, first, second = jax.jit(lambda *each: [m(lags) for m in each])(average, *models)
    np.testing.assert_allclose(both, (first + second) / 2, rtol=1e-5)
    assert (average.sill, average._nugget) == pytest.approx((20 / 9, 2 / 9))
    assert without_nugget(average).sill == pytest.approx(2)


def test_prior_respects_ties_mirrors_and_the_units_of_a_power(x64):
    family = jk.MovingAverage([1, 2, 3], 4, ties=[0, 1, 1]) + jk.MovingAverage([1, 2], 4)
    family += jk.Power(1, 0.5)
    prior = Prior.scaled(family, held_names(family), Scales(6.0, np.array([100.0])), 2.0)
    x = np.r_[stats.norm.ppf(stats.expon.cdf([1, 3, 5, 7])), np.log([1, 4])]
    tied, plain, power = jax.jit(Prior.model)(prior, x[list(prior.mirror)]).models
    np.testing.assert_allclose([*tied.heights, *plain.heights], [2, 6, 6, 14, 10])
    assert power.exponent > 1.5 and power.scale * 100**power.exponent == pytest.approx(2)


def test_bridge_finds_a_mirror_mode_that_the_chains_missed():
    def log_density(xs):
        modes = (stats.multivariate_normal(mode).logpdf(xs) for mode in ([4, -4], [-4, 4]))
        return np.logaddexp(*modes)

    scores = []
    for random in np.random.default_rng(1).spawn(40):
        draws = random.normal([4, -4], 1, (2, 200, 2))
        found, error = log_integral(log_density, draws, log_density(draws), (1, 0), random)
        scores.append((found - np.log(2)) / error)
    assert abs(np.mean(scores)) < 0.6 and 0.6 < np.std(scores) < 1.4


def test_bridge_from_fewer_draws_than_dimensions_admits_its_error():
    law, random = stats.multivariate_normal(np.zeros(15)), np.random.default_rng(3)
    draws = random.standard_normal((1, 20, 15))
    values = law.logpdf(draws)[None]
    found, error = log_integral(law.logpdf, draws, values, tuple(range(15)), random)
    assert error > 0.1 and abs(found) < 4 * error


def test_diagnostics_on_autoregressive_chains():
    noise = np.random.default_rng(2).standard_normal((4, 20_000, 1))
    draws = signal.lfilter([1], [1, -0.8], noise, axis=1)
    assert diagnostics.effective_size(draws)[0] == pytest.approx(80_000 * 0.2 / 1.8, rel=0.15)
    assert diagnostics.r_hat(draws)[0] < 1.005
    odd = np.array([0, 0, 0, 1])[:, None, None]
    assert diagnostics.r_hat(draws + 2 * odd)[0] > 1.05
    assert diagnostics.r_hat(draws * (1 + 3 * odd))[0] > 1.05


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sampler": "slice"}, "Unknown sampler"),
        ({"chains": 0}, "chains must be"),
        ({"draws": 5}, "at least 20"),
        ({"warmup": 1.5}, "warmup must be"),
        ({"acceptance": 95}, "between 0 and 1"),
        ({"starts": 3}, "Use chains"),
        ({"height_mean": -1}, "positive number"),
        ({"model": "exponential", "height_mean": 1}, "no free heights"),
        ({"trend_prior": (0, 0)}, "above zero"),
        ({"trend_prior": (0, 1), "trend": "linear"}, "constant, x"),
        ({"trend_prior": (0, 1), "trend": 5.0}, "known mean"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        jk.fit(SITES, VALUES, **{"method": "bayes", "sampler": "gibbs"} | options)


@pytest.mark.parametrize("transform", [None, 0.0])
def test_the_predictive_distribution_is_the_mixture(gibbs, transform):
    draws = jax.tree.map(lambda leaf: leaf[::400], gibbs.posterior.draws)
    few = replace(gibbs, posterior=replace(gibbs.posterior, draws=draws), transform=transform)
    back = (lambda a: a) if transform is None else np.exp
    mixed, each = (
        jk.krige(SITES, back(VALUES), TARGETS, few),
        [jk.krige(SITES, VALUES, TARGETS, m) for m in unstack(draws)],
    )
    means, stds = np.array([r.mean for r in each]), np.array([r.std for r in each])
    for share in (0.001, 0.3, 0.975):
        level = mixed.quantile(share)
        latent = level if transform is None else np.log(level)
        np.testing.assert_allclose(
            stats.norm.cdf(latent, means, stds).mean(axis=0), share, rtol=1e-5
        )
        np.testing.assert_allclose(mixed.exceedance(level), 1 - share, rtol=1e-5)
    expected = means if transform is None else np.exp(means + stds**2 / 2)
    np.testing.assert_allclose(mixed.mean, expected.mean(axis=0), rtol=1e-6)
    values = back(np.random.default_rng(0).normal(means, stds, (20_000, *means.shape))).reshape(
        -1, 3
    )
    truth, values = back(np.full(3, 5.0)), np.random.default_rng(1).permutation(values)
    crps = abs(values - truth).mean(axis=0) - abs(values - values[::-1]).mean(axis=0) / 2
    np.testing.assert_allclose(mixed._predictive.crps(truth), crps, rtol=0.03)
    drawn = jk.simulate(few, TARGETS, seed=0, size=8000, coords=SITES, values=back(VALUES))
    np.testing.assert_allclose((drawn > mixed.quantile(0.95)).mean(axis=0), 0.05, atol=0.01)


def test_draws_share_one_tile_plan(gibbs, always_tile, monkeypatch):
    from jaxkrige._kriging.tiles import tiled

    plans, plan, grid = [], tiled.cheapest_plan, jk.Grid(np.linspace(0, 24, 500))
    monkeypatch.setattr(tiled, "cheapest_plan", lambda *given: plans.append(1) or plan(*given))
    found = jk.krige(SITES, VALUES, grid, gibbs)
    assert found.path == "tiled" and len(plans) == 1
    np.testing.assert_allclose(
        found.std, jk.krige(SITES, VALUES, grid, gibbs, tol=0).std, atol=1e-5
    )


def test_a_full_prior_covariance_for_the_trend():
    mean, spread = np.array([4.0, 0.1]), np.array([[1.0, -0.045], [-0.045, 0.0025]])
    model = jk.Nugget(0.1) + jk.Exponential(0.5, 6)
    options = {
        "method": "bayes",
        "sampler": "gibbs",
        "trend": "linear",
        "hold": ["nugget", "range"],
    }
    fit = jk.fit(SITES, VALUES, model, trend_prior=(mean, spread), **options)
    drift, lags, expected = np.c_[np.ones(12), SITES], abs(SITES[:, None] - SITES), []
    for sill in fit.posterior.draws.models[1].sill[::10]:
        total = 0.1 * np.eye(12) + sill * np.exp(-lags / 2) + drift @ spread @ drift.T
        expected.append(mean + spread @ drift.T @ np.linalg.solve(total, VALUES - drift @ mean))
    error = fit.posterior.trend.std(axis=0) / 10
    assert (abs(fit.posterior.trend.mean(axis=0) - np.mean(expected, axis=0)) < error).all()
    with pytest.raises(ValueError, match="positive definite"):
        jk.fit(SITES, VALUES, model, trend_prior=(mean, [[1, 2], [2, 1]]), **options)


@pytest.mark.parametrize("sampler", ["nuts", "gibbs"])
def test_parameters_from_the_prior_have_uniform_ranks(sampler):
    from scripts.studies.ranks import p_values, ranks_of

    if sampler == "nuts":
        pytest.importorskip("blackjax")
    assert p_values(np.array([ranks_of(sampler, seed) for seed in range(60)])).min() > 0.001


@pytest.mark.filterwarnings("ignore:The sampler did not converge")
@pytest.mark.parametrize("goal", [0.25, 0.75])
def test_warm_up_tunes_the_steps_to_the_acceptance_asked_for(goal):
    lengths = {"sampler": "gibbs", "chains": 4, "draws": 250, "warmup": 600}
    fit = jk.fit(SITES, VALUES, pieces=2, acceptance=goal, **SMALL, **lengths)
    moved = np.diff(fit.posterior.draws.models[1].heights, axis=0) != 0
    assert moved.mean() == pytest.approx(goal, abs=0.1)
