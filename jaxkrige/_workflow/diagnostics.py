"""What a practitioner would check after a fit, as scores and plain notes."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from jaxkrige._data import Data, Options
from jaxkrige._fitting.likelihood import detrended
from jaxkrige._fitting.table import NOTHING_TO_FIT
from jaxkrige._messages import counted, warn
from jaxkrige._models import Nugget, Sum
from jaxkrige._results import Fit
from jaxkrige._workflow.holding_out import (
    checked_rows,
    optimism_of_leave_one_out,
    predict_each_site,
)
from jaxkrige._workflow.layouts import layout_of
from jaxkrige._workflow.predictor import Predictor

_FEW_SITES = 20
_STRONG_SKEW = 2.0
_JITTER_TO_SPARE = 10
_TOO_SMOOTH = "The fitted variogram was too smooth to krige with"


def scorer(data: Data, fit: Fit, options: Options) -> Predictor:
    """The predictor that a new fit is appraised with: of points, under the fit's one model."""
    plain = Options(neighbors=options.neighbors, tol=options.tol)
    return Predictor(data.without_gaps(), replace(fit, posterior=None), plain)


def diagnose(fit: Fit, predictor: Predictor) -> Fit:
    """The fit with an empirical variogram, notes, and the leave-one-out scores of its `scorer`."""
    if NOTHING_TO_FIT in fit.notes:
        return fit
    given, data = predictor.data, predictor.data.completed
    if (rows := checked_rows(predictor)) is None:
        rows = predictor.layout.scored_rows()
    held_out = predict_each_site(predictor, rows, relearn=False)
    if np.isnan(held_out.latent_mean).all():  # The search is too narrow to reach another site.
        return fit
    if predictor.kriger.jitter and fit._is_automatic:
        fit = _with_larger_nugget(fit, predictor.kriger.jitter)
        return diagnose(fit, scorer(given, fit, predictor.options))
    if data.cokriging:
        scores = held_out.map(lambda array: array[:, 0]).scores(data.observed[:, 0])
        remark = "The leave-one-out scores are those of the first variable."
        return replace(fit, scores=scores, notes=(*fit.notes, remark))
    if fit.variogram is None and len(data) >= _FEW_SITES:
        with suppress(ValueError):  # No pair is close enough to be binned, and the fit needs none.
            shown = data.without_wild_values() if fit._is_automatic else data
            fit = layout_of(shown).with_variograms(fit)
    errors = data.latent[rows] - held_out.latent_mean.reshape(len(rows), -1)
    # A wild value would decide every remark, and it has a note of its own.
    remarks = (
        ()
        if data.wild
        else (*_remarks(data, fit, rows, errors), *optimism_of_leave_one_out(predictor, errors))
    )
    fit = replace(
        fit,
        scores=held_out.scores(given.observed[rows], given.below_limit[rows]),
        notes=(*fit.notes, *remarks, *_what_is_scored(data, rows)),
    )
    return predictor.carried_by(fit)


def _what_is_scored(data: Data, rows: np.ndarray) -> Iterator[str]:
    """A remark, if `cross_validate` would score other values than the fit does."""
    if len(rows) < 0.9 * len(data):
        yield (
            f"The fit's scores are of a sample of {len(rows):,} values. cross_validate "
            "scores them all."
        )
    elif (data.rows >= 0).sum() > len(data):
        yield "The fit's scores are of each site's average. cross_validate scores every row."


def _with_larger_nugget(fit: Fit, jitter: float) -> Fit:
    """An automatic fit whose own nugget keeps its kriging system sound, with room to spare."""
    nugget, *rest = fit.model._terms()
    share = _JITTER_TO_SPARE * jitter
    model = Sum((Nugget(nugget.sill + share * fit.model.sill), *rest))
    notes = [note for note in fit.notes if not note.startswith(_TOO_SMOOTH)]
    note = (
        f"{_TOO_SMOOTH}, so its nugget was raised to {model._nugget / model.sill:.0e} of the sill."
    )
    warn([note])
    return replace(fit, model=model, notes=(*notes, note))


def _remarks(data: Data, fit: Fit, rows: np.ndarray, errors: np.ndarray) -> Iterator[str]:
    residuals, n = detrended(data.sample).values, len(data)
    if n < _FEW_SITES:
        yield f"With only {counted(n, 'site')}, the variogram and the intervals are rough guesses."
    # Chance alone lets a fit explain a few parts in n of independent values.
    explained = 1 - np.nanmean(errors**2) / np.mean(residuals[rows] ** 2)
    if explained < min(6 / len(rows), 0.25):
        yield (
            "No spatial structure was found: neighbours predict a value no better than the trend "
            "does, so expect "
            f"{'a map of the trend' if data.drift.shape[1] > 1 else 'a nearly flat map'}."
        )
    else:
        yield from layout_of(data).remarks_on_range(fit)
    spreads = residuals.std(axis=0)
    skew = np.mean((residuals - residuals.mean(axis=0)) ** 3) / np.mean(spreads**2) ** 1.5
    if abs(skew) > _STRONG_SKEW and not fit.calibrate:
        helps = skew > 0 and not data.transform and (data.latent > 0).all()
        yield (
            f"The values are strongly skewed (skewness {skew:.1f}), so intervals may be off."
            + (" Consider transform='log'." if helps else "")
        )
    elif abs(skew) > _STRONG_SKEW:
        yield f"The values are strongly skewed (skewness {skew:.1f}), and so are the intervals."
    if spreads.max() > 2 * spreads.min() and not fit.calibrate:
        yield (
            "The columns of values share one variogram, but their spreads differ by more than "
            "twice, so their variances will be wrong. Fit each column on its own."
        )
