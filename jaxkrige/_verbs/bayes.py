"""`method="bayes"`, and Bayes factors between its fits."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from itertools import product
from numbers import Real
from typing import Any

import jax
import numpy as np

from jaxkrige._extras import require
from jaxkrige._fitting import diagnostics
from jaxkrige._fitting.density import Density, evaluate
from jaxkrige._fitting.evidence import log_integral
from jaxkrige._fitting.likelihood import detrended
from jaxkrige._fitting.priors import Prior
from jaxkrige._fitting.samplers import SAMPLERS, sample
from jaxkrige._fitting.starts import Scales, family_names
from jaxkrige._fitting.vecchia import likelihood_blocks
from jaxkrige._models.average import gamma_of_each, mean_model, one_draw
from jaxkrige._models.base import Model
from jaxkrige._numerics.checks import require_whole
from jaxkrige._verbs.fitted import Fit, new_fit
from jaxkrige._verbs.inputs import Data, as_floats
from jaxkrige._verbs.messages import progress_bar, warn
from jaxkrige._verbs.methods import Request, starting_points
from jaxkrige._verbs.posterior import Posterior

_LENGTHS = {"nuts": (250, 150), "gibbs": (1000, 200)}  # Draws and warm-up, for each chain.
_FEWEST_DRAWS = 20
_TREND_SPREAD = 10  # The prior standard deviation of a coefficient, over the values'.
_WORST_R_HAT = 1.05
_FEWEST_EFFECTIVE = 100
_MOST_DIVERGENT = 0.02


def bayes(
    data: Data,
    request: Request,
    *,
    sampler: str = "nuts",
    chains: int = 4,
    draws: int | None = None,
    warmup: int | None = None,
    height_mean: float | None = None,
    nugget_sd_mean: float | None = None,
    trend_prior: Any = None,
    pieces: Any = None,
    extent: Any = None,
) -> Fit:
    draws, warmup = _checked_lengths(sampler, chains, draws, warmup)
    prior = _prior(data, request, pieces, extent, height_mean, nugget_sd_mean)
    trend = _Trend.of(data, trend_prior, flat_level=not prior.centre._bounded)
    density = Density(prior, likelihood_blocks(data.sample), trend.rows)
    random = np.random.default_rng(request.seed)
    with progress_bar("Sampling", warmup + draws, request.progress) as advance:
        positions, divergences = sample(density, sampler, chains, draws, warmup, random, advance)
    found = evaluate(density, positions.reshape(-1, prior.size), random)

    log_evidence = error = None
    if prior.centre._bounded:
        log_evidence, error = log_integral(
            lambda xs: evaluate(density, xs, random).log_density,
            positions,
            found.log_density.reshape(chains, draws),
            prior.mirror,
            random,
        )
        log_evidence += trend.log_normaliser
    latent = data.sample.values + data.frame.offset
    posterior = Posterior(
        found.models,
        trend.raw(found.trend),
        data.frame.trend.names(),
        sampler,
        int(chains),
        *_mixing(found.models, data, chains),
        int(divergences),
        log_evidence,
        error,
        np.array([latent.size, latent.mean(), latent.std()]),
    )
    notes = _doubts(posterior, chains * draws)
    model = mean_model(found.models)
    return new_fit(data, model, "bayes", not notes, posterior=posterior, notes=notes)


@dataclass(frozen=True)
class BayesFactor:
    """The natural `log` of the factor, with its Monte Carlo `log_error`."""

    log: float
    log_error: float

    @property
    def value(self) -> float:
        """Above 1, the data favour the first fit."""
        return math.exp(self.log) if self.log < 700 else math.inf


def bayes_factor(first: Fit, second: Fit) -> BayesFactor:
    """p(values | first) / p(values | second), for two Bayesian fits to the same values.

    The result has `.value`, its logarithm `.log`, and `.log_error`, a Monte Carlo standard error.
    Like any Bayes factor it depends on the priors, and a vaguer one counts against its model.
    """
    a, b = (getattr(fit, "posterior", None) for fit in (first, second))
    if a is None or b is None:
        raise ValueError("A Bayes factor compares two fits made with method='bayes'.")
    if a.log_evidence is None or b.log_evidence is None:
        raise ValueError(
            "A model with no sill, such as Power, has no evidence. Compare by cross_validate."
        )
    if not np.allclose(a.checksum, b.checksum, rtol=1e-12, atol=1e-9 * a.checksum[2]):
        raise ValueError(
            "The two fits are of different values or transforms, so their evidence cannot be "
            "compared. Fit both to the same data, with the same transform."
        )
    if not (first.converged and second.converged):
        warn(["A sampler did not converge, so the Bayes factor may be off by more than its error."])
    error = math.hypot(a.log_evidence_error, b.log_evidence_error)
    return BayesFactor(a.log_evidence - b.log_evidence, error)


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
    data: Data, request: Request, pieces: Any, extent: Any, height_mean: Any, nugget_sd_mean: Any
) -> Prior:
    if request.starts is not None:
        raise ValueError("starts does not go with method='bayes'. Use chains.")
    if not isinstance(request.model, str):
        request = replace(request, model=one_draw(request.model))
    elif family_names(request.model) == ["auto"]:
        name = "exponential" if data.frame.geographic else "moving-average"
        request = replace(request, model=name)
    scales = Scales.of(data.sample)
    names = family_names(request.model) if isinstance(request.model, str) else []
    if extent is None and "moving-average" in names:
        # As in the papers. Positive heights with one prior mean fade out well inside their box.
        extent = scales.box
    (family,), held = starting_points(data, request, pieces, extent, several=False)
    means = {"heights": ("height_mean", height_mean), "nugget": ("nugget_sd_mean", nugget_sd_mean)}
    for option, mean in means.values():
        if not (mean is None or (isinstance(mean, Real) and 0 < float(mean) < math.inf)):
            raise ValueError(f"{option} must be a positive number, not {mean!r}.")
    prior = Prior.scaled(family, held, scales, height_mean, nugget_sd_mean)
    for name, (option, mean) in means.items():
        if mean is not None and name not in prior.names:
            raise ValueError(f"The model has no free {name}, so leave {option} out.")
    return prior


@dataclass(frozen=True, eq=False)
class _Trend:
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
            root = np.eye(p) / (_TREND_SPREAD * np.sqrt(np.mean(values**2)))
            targets = np.zeros_like(least_squares)
        else:
            mean, spread = _checked_trend_prior(given, data.frame.trend.names())
            root = data.frame.trend.to_raw(data.frame.origin) / spread[:, None]
            targets = (mean[:, None] - np.eye(p, 1) * data.frame.offset) / spread[:, None]
        if flat_level:  # With no sill, the data say nothing of the level.
            root[0] = targets[0] = 0
        return cls(data, np.hstack([root, targets - root @ least_squares]), least_squares)

    @property
    def log_normaliser(self) -> float:
        p, k = self.least_squares.shape
        return k * float(np.linalg.slogdet(self.rows[:, :p])[1])

    def raw(self, draws: np.ndarray) -> np.ndarray:
        frame = self.data.frame
        raw = frame.trend.to_raw(frame.origin) @ (draws + self.least_squares)
        raw[:, :1] += frame.offset
        if len(self.rows) and not self.rows[0].any():
            raw[:, 0] = np.nan
        return raw.reshape(*raw.shape[:2], *self.data.values.shape[1:])


def _checked_trend_prior(given: Any, terms: tuple[str, ...]) -> tuple[np.ndarray, np.ndarray]:
    if not terms:
        raise ValueError("A known mean has no coefficients, so leave trend_prior out.")
    pair = as_floats(given, "trend_prior")
    if pair.ndim and len(pair) == 2 and pair.size == 2 * len(terms) and np.isfinite(pair).all():
        mean, spread = pair.reshape(2, -1)
        if (spread > 0).all():
            return mean, spread
    raise ValueError(
        f"trend_prior is {given!r}. Give (means, standard deviations above zero), with one of "
        f"each for every term of the trend: {', '.join(terms)}."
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
            "part of the posterior. Use more warmup, or sampler='gibbs'."
        )
    return tuple(notes)
