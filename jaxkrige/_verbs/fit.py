"""The `fit` verb: check that the data can be fitted, run a method, and remark on the outcome."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxkrige._fitting.parameters import Names
from jaxkrige._fitting.starts import Scales, family_names
from jaxkrige._kriging.core import require_unknown_mean
from jaxkrige._kriging.stacking import require_a_column_each
from jaxkrige._models.base import Model
from jaxkrige._models.coregionalization import Coregionalization
from jaxkrige._models.parametric import Nugget
from jaxkrige._numerics.arrays import to_host
from jaxkrige._verbs import methods
from jaxkrige._verbs.appraisal import appraise
from jaxkrige._verbs.bayes import bayes
from jaxkrige._verbs.cokriging import fit_together
from jaxkrige._verbs.fitted import Fit, new_fit, prepare_for, starting_point
from jaxkrige._verbs.inputs import Data
from jaxkrige._verbs.messages import counted, suggestion, warn
from jaxkrige._verbs.methods import Request

METHODS: dict[str, Callable[..., Fit]] = {
    "reml": methods.likelihood,
    "ml": methods.likelihood,
    "wls": methods.weighted_least_squares,
    "cloud": methods.cloud,
    "bayes": bayes,
}


def fit(
    coords: Any,
    values: Any,
    model: str | Model | Fit = "auto",
    *,
    method: str | None = None,
    trend: str | float | None = None,
    covariates: Any = None,
    noise: Any = None,
    transform: str | float | None = None,
    geographic: bool | None = None,
    anisotropy: bool = False,
    cokriging: bool = False,
    hold: Names = (),
    free: Names = (),
    starts: int | None = None,
    seed: int = 0,
    progress: bool = False,
    **options: Any,
) -> Fit:
    """Fit a variogram to measurements. Print the result for a summary.

    Args:
        coords: Sites, `(n, d)`, or `(n,)` on a transect.
        values: `(n,)`, or `(n, k)` for several fields that share one variogram.
        model: A name, fitted with a nugget: `"auto"`, `"moving-average"`, `"spectral"`,
            `"exponential"`, `"spherical"`, `"gaussian"`, `"matern"`, `"rational-quadratic"`,
            `"hole-effect"`, `"bounded-linear"`, `"power"`, or several joined by `+`. A model or a
            fit is the starting point instead, and nothing is added to it.
        method: `"reml"`, the default; `"ml"`; `"wls"`, least squares on the empirical variogram
            and the default for `"spectral"`; `"cloud"`, least squares on all pairs; or `"bayes"`.
        trend, covariates, noise, transform, geographic: As for `krige`.
        anisotropy: Fit geometric anisotropy to a named family. `"auto"` always does.
        cokriging: The columns of values are different variables, with NaN where one was not
            measured. Fit a `Coregionalization` of the named structures, by "reml", "ml" or "wls".
        hold: Names of parameters to keep at their starting values, such as `"range"` or
            `"nugget"`.
        free: Any of `"extent"`, `"nodes"` and `"smoothness"`, which are otherwise held.
        starts: How many starting points to try; the best is kept. `"auto"` and the
            least squares fit of `"spectral"` have none to choose.
        seed: For extra starting points and for sampling.
        progress: Show a progress bar on a terminal.
        **options: Those of the method. `"moving-average"` takes `pieces` and `extent`. `"wls"`
            takes `variogram` (an `EmpiricalVariogram`) or `edges`, and `weights`, `loss` and
            `nugget_first`; `"cloud"` takes the last two. `"spectral"` takes `variogram`, `edges`,
            `weights`, `nodes`, `dim`, `nugget`, `min_nugget` (a tenth of the first bin's γ by
            default), `penalty`, `monotone`, `concave` and `max_slope`. `"bayes"` takes `sampler`
            (`"nuts"` or `"gibbs"`), `chains`, `draws` and `warmup` for each chain, and the priors
            `height_mean`, `nugget_sd_mean` and `trend_prior`. A `variogram` must have been made
            with the same `trend`, `covariates` and `transform`; it does not record them.
    """
    shared = {"trend": trend, "covariates": covariates, "noise": noise, "transform": transform}
    data = prepare_for(model, coords, values, geographic=geographic, cokriging=cokriging, **shared)
    request = Request(starting_point(model), method, anisotropy, hold, free, starts, seed, progress)
    return fit_data(data, request, options)


def resolve(
    data: Data,
    model: Any,
    *,
    method: str | None,
    anisotropy: bool,
    seed: int = 0,
    progress: bool = False,
) -> Fit:
    """The fit that the other verbs work with: a name is fitted, and anything else stands."""
    if isinstance(model, str):
        return fit_data(data, Request(model, method, anisotropy, seed=seed, progress=progress))
    if method is not None or anisotropy:
        raise ValueError(
            "method and anisotropy say how to fit a name, but a model or a fit is used as it "
            "stands. Call jaxkrige.fit with them first, and pass its result."
        )
    if isinstance(model, Fit):
        _check_model(data, model.model)
        return model
    _check_model(data, model)
    return new_fit(data, to_host(model), None, True)


def fit_data(
    data: Data, request: Request, options: dict[str, Any] | None = None, *, appraised: bool = True
) -> Fit:
    """`fit` for prepared data. Without `appraised` it skips the scores, notes and warnings."""
    if not isinstance(request.model, str):
        _check_model(data, request.model)
    if data.cokriging:
        return fit_together(data, request, options or {}, appraised)
    request, run = _choose_method(request)
    _check_options(run, request, options or {})
    _require_enough(data)
    if nothing_varies(data):
        note = "The values are constant or follow the trend exactly, so there is nothing to fit."
        warn([note] if appraised else [])
        return new_fit(data, Nugget(0.0), request.method, True, notes=(*data.notes, note))
    with jax.enable_x64():
        found = run(data, request, **(options or {}))
        found = replace(found, model=to_host(found.model))
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(found.model)):
            raise ValueError("The fit failed: a parameter is not finite. Try model='auto'.")
        return appraise(data, found) if appraised else found


def _choose_method(request: Request) -> tuple[Request, Callable[..., Fit]]:
    names = family_names(request.model) if isinstance(request.model, str) else None
    method = request.method or ("wls" if names == ["spectral"] else "reml")
    if method not in METHODS:
        raise ValueError(f"Unknown method {method!r}. Use one of {', '.join(METHODS)}.")
    run = METHODS[method]
    if names == ["auto"] and method != "bayes":
        if method != "reml" or request.hold or request.free:
            raise ValueError(
                "model='auto' is fitted by 'reml' or 'bayes', with every parameter free. To use "
                "another method, hold or free, name a family such as 'moving-average'."
            )
        run = methods.automatic
    elif names == ["spectral"] and method == "wls":
        run = methods.shapiro_botha
    return replace(request, method=method), run


def _check_options(run: Callable[..., Fit], request: Request, options: dict[str, Any]) -> None:
    parameters = inspect.signature(run).parameters.values()
    known = [p.name for p in parameters if p.kind is p.KEYWORD_ONLY]
    if unknown := sorted(set(options) - set(known)):
        hint = suggestion(unknown[0], [*known, *inspect.signature(fit).parameters])
        raise ValueError(
            f"This model, fitted by {request.method!r}, has no option {unknown[0]!r}.{hint} "
            f"Its own options are: {', '.join(known) or 'none'}."
        )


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
    data.frame.check(model)
    require_unknown_mean(model, data.frame.kind)


def _require_enough(data: Data) -> None:
    needed = methods.sites_needed(data)
    sites = len(np.unique(data.points, axis=0)) if data.noise.any() else len(data)
    if sites < needed:
        raise ValueError(
            f"A variogram cannot be fitted to {counted(sites, 'distinct site')}: with this trend "
            f"it takes {needed}, and a few dozen to be of use. Give more data, or krige with a "
            "model of your own, such as Exponential(sill, range)."
        )


def nothing_varies(data: Data) -> bool:
    size = np.abs(data.sample.values + data.frame.offset).max()
    return Scales.of(data.sample).variance <= (1e-13 * size) ** 2
