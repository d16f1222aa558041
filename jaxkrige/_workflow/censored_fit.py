"""Fitting a variogram to data with non-detects."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jaxkrige._data import Data, Options
from jaxkrige._messages import counted
from jaxkrige._results import Fit
from jaxkrige._workflow.distribution import checked_bounds
from jaxkrige._workflow.stand_ins import on_scale, propagated, suits_a_scale, with_stand_ins

Fitter = Callable[[Data, Options], Fit]

_MOST_ROUNDS, _SETTLED = 6, 0.03  # The move of the non-detects' means, in held-out deviations.
_MOSTLY = 0.8


def fit_censored(data: Data, options: Options, fit_measured: Fitter) -> Fit:
    """Maximise the likelihood in which each non-detect counts as lying below its limit.

    Amounts are skewed and never negative, which a Gaussian field is not. So without a transform
    their non-detects are inferred by a pilot fit, on the Box-Cox scale that suits them. The
    variogram that was asked for is then fitted with one draw of them, as it is by any method that
    has no likelihood.
    """
    below, bounds = data.below_limit, checked_bounds(options.bounds)
    if (detected := int((~below).sum())) < data.sites_needed:
        raise ValueError(
            f"Only {detected} of the {len(data):,} values were detected, and a variogram takes "
            f"{data.sites_needed}. Krige with a model of your own, such as Exponential(1, 10)."
        )
    low = bounds[0] if bounds else 0
    scaled = data
    if suits_a_scale(data) and low is not None and low >= 0:
        assert data.non_detects is not None
        scaled = on_scale(data, data.non_detects.power_for_the_tail(data.observed))
    likely = options.method in (None, "reml", "ml") and options.model != "spectral"
    if scaled is data and likely:
        fit = _by_rounds(data, options, bounds, fit_measured)
    else:
        pilot = _by_rounds(scaled, Options(), bounds, fit_measured)
        drawn = data.transform.forward(with_stand_ins(scaled, pilot).completed.observed)
        values = np.where(below, drawn - data.offset, data.values)
        fit = fit_measured(replace(data, values=values, non_detects=None), options)
        fit = replace(fit, _pilot=None if scaled is data else replace(pilot, notes=()))
    notes = fit.notes
    if below.mean() > _MOSTLY:
        notes += (
            f"With only {counted(detected, 'value')} detected, the map below the limits rests on "
            "the shape of the model more than on the data.",
        )
    own = {"mean_noise": float(data.noise.mean()), "_footprint": data.footprint}
    return replace(fit, notes=notes, _non_detects=int(below.sum()), bounds=None, **own)  # type: ignore[arg-type]


def _by_rounds(data: Data, options: Options, bounds: tuple | None, fit_measured: Fitter) -> Fit:
    """Fit and infer in turn. With the stand-ins held, the two likelihoods share a gradient."""
    plain, start, means = replace(data, non_detects=None), None, data.values[data.below_limit]
    for _ in range(_MOST_ROUNDS):
        fit = replace(fit_measured(start or plain, options), bounds=bounds)
        (start, law), earlier = propagated(data, fit, start), means
        means = law.moments()[0]
        if np.sqrt(np.mean(((means - earlier) / law.spread) ** 2)) < _SETTLED:
            break
    return fit
