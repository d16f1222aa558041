"""`method="bayes"`."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from itertools import product
from numbers import Real
from typing import Any

import jax
import numpy as np

from jaxkrige._data import Data, Options, as_floats
from jaxkrige._extras import require
from jaxkrige._fitting.bayes import diagnostics
from jaxkrige._fitting.bayes.density import Density, evaluate_at
from jaxkrige._fitting.bayes.evidence import log_integral
from jaxkrige._fitting.bayes.posterior import Posterior
from jaxkrige._fitting.bayes.priors import Prior
from jaxkrige._fitting.bayes.samplers import SAMPLERS, sample
from jaxkrige._fitting.likelihood import detrended
from jaxkrige._fitting.methods import Estimate, starting_points
from jaxkrige._fitting.starts import Scales, family_names
from jaxkrige._fitting.vecchia import likelihood_blocks
from jaxkrige._messages import progress_bar
from jaxkrige._models import Model, gamma_of_each, mean_model, one_draw
from jaxkrige._numerics import require_whole
from jaxkrige._records import Record

_LENGTHS = {"nuts": (250, 150), "gibbs": (1000, 200)}  # Draws and warm-up, for each chain.
_FEWEST_DRAWS = 20
_TREND_SPREAD = 10  # The prior standard deviation of a coefficient, over the values'.
_WORST_R_HAT = 1.05
_FEWEST_EFFECTIVE = 100
_MOST_DIVERGENT = 0.02


def bayes(
    data: Data,
    options: Options,
    *,
    sampler: str = "nuts",
    chains: int = 4,
    draws: int | None = None,
    warmup: int | None = None,
    acceptance: float | None = None,
    height_mean: float | None = None,
    nugget_sd_mean: float | None = None,
    trend_prior: Any = None,
    pieces: Any = None,
    extent: Any = None,
) -> Estimate:
    draws, warmup = _checked_lengths(sampler, chains, draws, warmup)
    if not (acceptance is None or (isinstance(acceptance, Real) and 0 < float(acceptance) < 1)):
        raise ValueError(f"acceptance must be between 0 and 1, not {acceptance!r}.")
    prior = _prior(data, options, pieces, extent, height_mean, nugget_sd_mean)
    trend = _Trend.of(data, trend_prior, flat_level=not prior.centre._bounded)
    density = Density(prior, likelihood_blocks(data.sample), trend.rows)
    random = np.random.default_rng(options.seed)
    with progress_bar("Sampling", warmup + draws, options.progress) as advance:
        positions, divergences = sample(
            density, sampler, chains, draws, warmup, acceptance, random, advance
        )
    found = evaluate_at(density, positions.reshape(-1, prior.size), random)

    log_evidence = error = None
    if prior.centre._bounded:
        log_evidence, error = log_integral(
            lambda xs: evaluate_at(density, xs, random).log_density,
            positions,
            found.log_density.reshape(chains, draws),
            prior.mirror,
            random,
        )
        log_evidence += trend.log_normaliser
    posterior = Posterior(
        found.models,
        trend.raw(found.trend),
        data.terms,
        sampler,
        int(chains),
        *_mixing(found.models, data, chains),
        int(divergences),
        log_evidence,
        error,
        np.array([data.latent.size, data.latent.mean(), data.latent.std()]),
    )
    notes = _doubts(posterior, chains * draws)
    return Estimate(mean_model(found.models), not notes, posterior=posterior, notes=notes)


def _checked_lengths(sampler: Any, chains: Any, draws: Any, warmup: Any) -> tuple[int, int]:
    if not isinstance(sampler, str) or sampler not in SAMPLERS:
        raise ValueError(f"Unknown sampler {sampler!r}. Use one of {', '.join(SAMPLERS)}.")
    draws = _LENGTHS[sampler][0] if draws is None else draws
    warmup = _LENGTHS[sampler][1] if warmup is None else warmup
    require_whole("chains", chains, 1)
    require_whole("draws", draws, _FEWEST_DRAWS)
    require_whole("warmup", warmup, 0)
    if sampler == "nuts":
        require("blackjax", "bayes")
    return draws, warmup


def _prior(
    data: Data, options: Options, pieces: Any, extent: Any, height_mean: Any, nugget_sd_mean: Any
) -> Prior:
    if options.starts is not None:
        raise ValueError("starts does not go with method='bayes'. Use chains.")
    if not isinstance(options.model, str):
        options = replace(options, model=one_draw(options.model))
    elif family_names(options.model) == ["auto"]:
        name = "exponential" if data.geographic else "moving-average"
        options = replace(options, model=name)
    scales = Scales.of(data.sample)
    names = family_names(options.model) if isinstance(options.model, str) else []
    if extent is None and "moving-average" in names:
        # As in the papers. Positive heights with one prior mean fade out well inside their box.
        extent = scales.box
    (family,), held = starting_points(data, options, pieces, extent, several=False)
    means = {"heights": ("height_mean", height_mean), "nugget": ("nugget_sd_mean", nugget_sd_mean)}
    for option, mean in means.values():
        if not (mean is None or (isinstance(mean, Real) and 0 < float(mean) < math.inf)):
            raise ValueError(f"{option} must be a positive number, not {mean!r}.")
    prior = Prior.scaled(family, held, scales, height_mean, nugget_sd_mean)
    for name, (option, mean) in means.items():
        if mean is not None and name not in prior.names:
            raise ValueError(f"The model has no free {name}, so leave {option} out.")
    return prior


class _Trend(Record):
    """The prior's `rows` [A b] for the values less their `least_squares` trend."""

    data: Data
    rows: np.ndarray
    least_squares: np.ndarray

    @classmethod
    def of(cls, data: Data, given: Any, flat_level: bool) -> _Trend:
        values, p = data.sample.values, data.drift.shape[1]
        fitted = values - detrended(data.sample).values
        least_squares = np.linalg.lstsq(data.drift, fitted)[0]
        if given is None:
            level = np.eye(p, 1) * values.mean(axis=0)  # Not zero in a fold of the data.
            root = np.eye(p) / (_TREND_SPREAD * values.std(axis=0).mean())
            targets = root @ level
        else:
            mean, covariance = _checked_trend_prior(given, data.terms)
            if flat_level:
                covariance[0, 1:] = covariance[1:, 0] = 0
            whitener = np.linalg.inv(np.linalg.cholesky(covariance))
            root = whitener @ data.trend.to_raw(data.space.origin)
            targets = whitener @ (mean[:, None] - np.eye(p, 1) * data.offset)
        if flat_level:  # With no sill, the data say nothing of the level.
            root[0] = targets[0] = 0
        return cls(data, np.hstack([root, targets - root @ least_squares]), least_squares)

    @property
    def log_normaliser(self) -> float:
        p, k = self.least_squares.shape
        return k * float(np.linalg.slogdet(self.rows[:, :p])[1])

    def raw(self, draws: np.ndarray) -> np.ndarray:
        raw = self.data.raw_coefficients(draws + self.least_squares)
        if len(self.rows) and not self.rows[0].any():
            raw[:, 0] = np.nan
        return raw.reshape(*raw.shape[:2], *self.data.values.shape[1:])


def _checked_trend_prior(given: Any, terms: tuple[str, ...]) -> tuple[np.ndarray, np.ndarray]:
    if not terms:
        raise ValueError("A known mean has no coefficients, so leave trend_prior out.")
    with suppress(TypeError, ValueError):  # LinAlgError is a ValueError.
        mean, spread = (np.array(as_floats(part, "trend_prior")) for part in given)
        if spread.ndim < 2:
            spread = np.diag(np.where(spread > 0, spread**2, np.nan).ravel())
        sound = np.isfinite(mean).all() and np.allclose(spread, spread.T, atol=0)
        if sound and np.linalg.cholesky(spread).shape == (len(terms),) * 2:
            return mean.reshape(len(terms)), spread
    raise ValueError(
        f"trend_prior is {given!r}. Give (means, standard deviations above zero), or (means, a "
        f"positive definite covariance matrix), for every term of the trend: {', '.join(terms)}."
    )


def _mixing(draws: Model, data: Data, chains: int) -> tuple[float, float]:
    """The worst R-hat and effective size, of γ: many heights give the same variogram."""
    n, dim = data.points.shape
    directions = [d for d in product((1, 0, -1), repeat=dim) if d > (0,) * dim]
    shares = np.geomspace(0.25 / n ** (1 / dim), 0.7, 6)[:, None, None]
    lags = (shares * directions * np.ptp(data.points, axis=0)).reshape(-1, dim)
    gamma = np.asarray(gamma_of_each(jax.device_put(draws), lags)).reshape(chains, -1, len(lags))
    # Held parameters can fix γ at some lags, but at all of them only if the chains are stuck.
    varies = np.ptp(gamma, axis=(0, 1)) > 1e-9 * gamma.max()
    if not varies.any():
        return math.inf, 1.0
    gamma = gamma[..., varies]
    sizes = diagnostics.effective_size(diagnostics.normal_scores(gamma))
    return float(diagnostics.r_hat(gamma).max()), float(sizes.min())


def _doubts(posterior: Posterior, total: int) -> tuple[str, ...]:
    notes = []
    if posterior.r_hat > _WORST_R_HAT or posterior.ess < _FEWEST_EFFECTIVE:
        notes.append(
            f"The sampler did not converge: R-hat is {posterior.r_hat:.3g} and the effective "
            f"sample size {posterior.ess:.0f}, where at most {_WORST_R_HAT} and at least "
            f"{_FEWEST_EFFECTIVE} are needed. Use more draws and warmup, or a simpler model."
        )
    if posterior.divergences > _MOST_DIVERGENT * total:
        notes.append(
            f"NUTS diverged in {posterior.divergences:,} of {total:,} draws, so it may have missed "
            "part of the posterior. Take smaller steps with acceptance=0.95, or use "
            "sampler='gibbs'."
        )
    return tuple(notes)
