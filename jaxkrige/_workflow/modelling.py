"""From what the user gave as the model to a `Fit`."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxkrige._data import Data, Options, as_names
from jaxkrige._fitting.methods import Estimate
from jaxkrige._fitting.table import estimate
from jaxkrige._kriging.arguments import require_unknown_mean
from jaxkrige._kriging.gapped import Gapped
from jaxkrige._kriging.stacking import require_a_column_each
from jaxkrige._messages import counted, warn
from jaxkrige._models import Coregionalization, Model, require_slopes, require_valid
from jaxkrige._numerics import own_settings
from jaxkrige._results import Fit
from jaxkrige._variography.default import variogram_like
from jaxkrige._workflow.censored_fit import fit_censored
from jaxkrige._workflow.diagnostics import diagnose, scorer
from jaxkrige._workflow.distribution import with_distribution
from jaxkrige._workflow.predictor import Predictor
from jaxkrige._workflow.preparation import starting_point
from jaxkrige._workflow.reuse import checked_reuse, for_these_sites
from jaxkrige._workflow.stand_ins import with_stand_ins

_MOST_OF_THEM = 0.8  # Of the values.
_UNCONVERGED = "The fit did not converge. Try more starts, a simpler model, or model='auto'."


def resolve(data: Data, options: Options) -> Fit:
    """A name is fitted, and anything else stands."""
    if isinstance(options.model, str):
        return fit_and_diagnose(data, options)[0]
    if options.method is not None or options.anisotropy:
        raise ValueError(
            "method and anisotropy say how to fit a name, but a model or a fit is used as it "
            "stands. Call jaxkrige.fit with them first, and pass its result."
        )
    fit = options.model
    if isinstance(fit, Fit):
        fit = for_these_sites(fit, data)
    _check_model(data, starting_point(fit))
    if not isinstance(fit, Fit):
        fit = Fit._of(data, None, Estimate(fit, True), None)
    return with_distribution(checked_reuse(fit, data), data, options)


def fit_and_diagnose(data: Data, options: Options) -> tuple[Fit, Predictor]:
    """A new fit, and the predictor that scored it, whose work a map may take over."""
    fit = fit_data(data, options)
    if not (fit.converged or fit.notes):
        fit = replace(fit, notes=(_UNCONVERGED,))
    warn(fit.notes)
    fit = with_distribution(fit, data, options)
    fit = replace(fit, notes=tuple(dict.fromkeys((*data.notes, *fit.notes))))
    predictor = scorer(data, fit, options)
    return diagnose(fit, predictor), predictor


def fit_data(data: Data, options: Options) -> Fit:
    """Fit a name, or start from a model or a fit. It has no scores yet."""
    if isinstance(options.model, Fit):
        options = replace(options, model=for_these_sites(options.model, data).model)
    if not isinstance(options.model, str):
        _check_model(data, options.model)
        require_slopes(options.model, as_names(options.hold))
    if data.non_detects:
        return fit_censored(data, options, fit_data)
    method, found = estimate(whole := data.without_gaps(), options)
    if whole.values.size < _MOST_OF_THEM * np.isfinite(data.values).sum() and not data.cokriging:
        # One step of stochastic EM brings in the values that the first fit could not use.
        filled = _with_gaps_drawn(data, Fit._of(data, method, found, None))
        if filled is not None:
            method, found = estimate(filled, options)
    require_valid(data.placed(found.model), data.points)
    return Fit._of(data, method, found, options.fitting)


def fit_again(data: Data, options: Options) -> Fit:
    """Fit other data as `options.model` was or would be fitted, with every option of that fit."""
    bounds = options.bounds  # Non-detects lie within them.
    if isinstance(fit := options.model, Fit):
        if fit._options is None or options.method not in (None, fit.method):
            return fit_data(data, replace(options.fitting, method=options.method or fit.method))
        # Bins that were given hold the first data's values, so only their layout carries over.
        own = [
            (name, variogram_like(data, value) if name == "variogram" and value else value)
            for name, value in fit._options.own
        ]
        options = replace(fit._options, own=tuple(own))
    return fit_data(data, replace(options.fitting, bounds=bounds))


def as_if_measured(data: Data) -> Data:
    """The data with one draw of any non-detects under the default model, for a verb with none."""
    if data.non_detects is None:
        return data
    note = (
        f"Each of {counted(int(data.below_limit.sum()), 'non-detect')} was drawn below its limit, "
        "given its neighbours and the default fit."
    )
    completed = with_stand_ins(data, fit_data(data, Options())).completed
    return replace(completed, notes=(*data.notes, note))


def _with_gaps_drawn(data: Data, fit: Fit) -> Data | None:
    """The data filled with one draw given the rest, for a fit to use; None if they are too many."""
    kriger = Predictor(data, replace(fit, posterior=None), Options()).kriger
    if not (isinstance(kriger, Gapped) and kriger.is_global):
        return None
    with own_settings():
        return replace(data, values=kriger.filled(np.random.default_rng(0)))


def _check_model(data: Data, model: Any) -> None:
    if not isinstance(model, Model):
        raise ValueError(
            f"The model must be a name such as 'auto', a model such as Exponential(1, 10), or a "
            f"fit, not {model!r}."
        )
    if isinstance(model, Coregionalization):
        require_a_column_each(model, data.values.shape)
    elif data.cokriging:
        raise ValueError(f"cokriging needs a name or a Coregionalization, not {model!r}.")
    data.require_suitable(model)
    require_unknown_mean(model, data.kind)
    require_valid(data.placed(model), data.points)
