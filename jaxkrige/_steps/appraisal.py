"""What a practitioner would check after a fit, as scores and plain notes."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from jaxkrige._data import Data, Options
from jaxkrige._fitting.likelihood import detrended
from jaxkrige._fitting.starts import Scales
from jaxkrige._fitting.table import NOTHING_TO_FIT
from jaxkrige._messages import counted, warn
from jaxkrige._results import Fit
from jaxkrige._steps.predictor import Predictor
from jaxkrige._variography.default import variogram_of

_FEW_SITES = 20
_MOST_SCORED = 4000
_STRONG_SKEW = 2.0
_PAIRS_FOR_A_PLOT = 4e6


def appraise(data: Data, fit: Fit) -> Fit:
    """The fit with its leave-one-out scores, an empirical variogram and notes."""
    doubts = fit.notes
    if not (fit.converged or doubts):
        doubts = ("The fit did not converge. Try more starts, a simpler model, or model='auto'.",)
    warn(doubts)
    fit = replace(fit, notes=(*data.notes, *doubts))
    if NOTHING_TO_FIT in doubts:
        return fit
    rows = np.arange(len(data))
    if len(data) > _MOST_SCORED and not data.cokriging:
        rows = np.random.default_rng(0).choice(len(data), _MOST_SCORED, replace=False)
    held_out = Predictor(data, replace(fit, posterior=None), Options()).leave_one_out(rows)
    latent = data.latent[rows].reshape(held_out.latent_mean.shape)
    observed = data.frame.transform.backward(latent)
    if data.cokriging:
        scores = held_out.map(lambda array: array[:, 0]).scores(observed[:, 0])
        remark = "The leave-one-out scores are those of the first variable."
        return replace(fit, scores=scores, notes=(*fit.notes, remark))
    if fit.variogram is None and len(data) >= _FEW_SITES:
        with suppress(ValueError):  # No pair is close enough to be binned, and the fit needs none.
            fit = replace(fit, variogram=variogram_of(data, max_pairs=_PAIRS_FOR_A_PLOT))
    remarks = _remarks(data, fit, rows, latent - held_out.latent_mean)
    return replace(fit, scores=held_out.scores(observed), notes=(*fit.notes, *remarks))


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
        helps = skew > 0 and not data.frame.transform and (data.latent > 0).all()
        yield (
            f"The values are strongly skewed (skewness {skew:.1f}), so intervals may be off."
            + (" Consider transform='log'." if helps else "")
        )
    if spreads.max() > 2 * spreads.min():
        yield (
            "The columns of values share one variogram, but their spreads differ by more than "
            "twice, so their variances will be wrong. Fit each column on its own."
        )
