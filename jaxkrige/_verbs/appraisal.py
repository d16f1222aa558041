"""What a practitioner would check after a fit, as scores and plain notes."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from jaxkrige._fitting.likelihood import detrended
from jaxkrige._fitting.starts import Scales
from jaxkrige._verbs import transforms
from jaxkrige._verbs.fitted import Fit
from jaxkrige._verbs.inputs import Data
from jaxkrige._verbs.messages import counted, warn
from jaxkrige._verbs.predictor import Predictor
from jaxkrige._verbs.results import Distribution
from jaxkrige._verbs.variogram import variogram_of

_FEW_SITES = 20
_MOST_SCORED = 4000
_STRONG_SKEW = 2.0
_PAIRS_FOR_A_PLOT = 4e6


def appraise(data: Data, fit: Fit) -> Fit:
    """The fit with its leave-one-out scores, an empirical variogram and notes."""
    rows = np.arange(len(data))
    if len(data) > _MOST_SCORED:
        rows = np.random.default_rng(0).choice(len(data), _MOST_SCORED, replace=False)
    mean, variance = Predictor(data, replace(fit, posterior=None)).leave_one_out(rows)
    latent = data.sample.values[rows] + data.frame.offset
    held_out = Distribution(mean, np.broadcast_to(variance[:, None], mean.shape), fit.transform)
    scores = held_out._scores(transforms.backward(latent, fit.transform))
    fit = replace(fit, scores=scores)
    if fit.variogram is None and len(data) >= _FEW_SITES:
        with suppress(ValueError):  # No pair is close enough to be binned, and the fit needs none.
            fit = replace(fit, variogram=variogram_of(data, max_pairs=_PAIRS_FOR_A_PLOT))
    doubts = fit.notes
    if not (fit.converged or doubts):
        doubts = ("The fit did not converge. Try more starts, a simpler model, or model='auto'.",)
    warn(doubts)
    return replace(fit, notes=(*data.notes, *doubts, *_remarks(data, fit, rows, latent - mean)))


def _remarks(data: Data, fit: Fit, rows: np.ndarray, errors: np.ndarray) -> Iterator[str]:
    residuals, n = detrended(data.sample).values, len(data)
    if n < _FEW_SITES:
        yield f"With only {counted(n, 'site')}, the variogram and the intervals are rough guesses."
    # Chance alone lets a fit explain a few parts in n of independent values.
    explained = 1 - np.nanmean(errors**2) / np.mean(residuals[rows] ** 2)
    if explained < min(6 / len(rows), 0.25):
        yield (
            "No spatial structure was found: neighbours predict a value no better than the trend "
            "does, so expect a nearly flat map."
        )
    elif np.inf > fit.range > Scales.of(data.sample).diameter:
        yield (
            "The range is beyond the extent of the data, so it and the sill are poorly known. "
            "The map between the sites is little affected."
        )
    spreads = residuals.std(axis=0)
    skew = np.mean((residuals - residuals.mean(axis=0)) ** 3) / np.mean(spreads**2) ** 1.5
    if abs(skew) > _STRONG_SKEW:
        helps = skew > 0 and fit.transform is None and (data.values + data.frame.offset > 0).all()
        yield (
            f"The values are strongly skewed (skewness {skew:.1f}), so intervals may be off."
            + (" Consider transform='log'." if helps else "")
        )
    if spreads.max() > 2 * spreads.min():
        yield (
            "The columns of values share one variogram, but their spreads differ by more than "
            "twice, so their variances will be wrong. Fit each column on its own."
        )
