"""The table of fitting methods, and the choice among them."""

from collections.abc import Callable
from dataclasses import replace

import jax
import numpy as np

from jaxkrige._data import Data, Options
from jaxkrige._fitting import methods
from jaxkrige._fitting.bayes.method import bayes
from jaxkrige._fitting.coregionalisation import coregionalise_by_bins, coregionalise_by_likelihood
from jaxkrige._fitting.methods import Estimate
from jaxkrige._fitting.over_time import over_time
from jaxkrige._fitting.starts import Scales, family_names
from jaxkrige._messages import counted, suggestion
from jaxkrige._models import Nugget
from jaxkrige._numerics import own_settings, to_host

NOTHING_TO_FIT = "The values are constant or follow the trend exactly, so there is nothing to fit."

Method = Callable[..., Estimate]

METHODS: dict[str, Method] = {
    "reml": methods.likelihood,
    "ml": methods.likelihood,
    "wls": methods.weighted_least_squares,
    "gls": methods.generalized_least_squares,
    "cloud": methods.cloud,
    "bayes": bayes,
}
_FOR_MAPS = "neighbors", "block", "within", "tol", "dtype", "bootstrap"
_FOR_COKRIGING: dict[str, Method] = {
    "reml": coregionalise_by_likelihood,
    "ml": coregionalise_by_likelihood,
    "wls": coregionalise_by_bins,
}


def estimate(data: Data, options: Options) -> tuple[str, Estimate]:
    """The method that suits `options.model`, a name or a model to start from; and what it finds."""
    method, run = _choose(data, options)
    _check_own(run, method, options)
    if not data.cokriging:
        _require_enough(data)
        if nothing_varies(data):
            return method, Estimate(Nugget(0.0), True, notes=(NOTHING_TO_FIT,))
    with own_settings():
        found = run(data, replace(options, method=method), **dict(options.own))
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(found.model)):
        raise ValueError("The fit failed: a parameter is not finite. Try model='auto'.")
    return method, found._replace(model=to_host(found.model), converged=bool(found.converged))


def _choose(data: Data, options: Options) -> tuple[str, Method]:
    names = family_names(options.model) if isinstance(options.model, str) else None
    method = options.method or ("wls" if names == ["spectral"] else "reml")
    if data.clock:
        if data.cokriging or method not in ("reml", "ml"):
            raise ValueError(
                "With times, the fit is by 'reml' or 'ml', of one variable. Leave method and "
                "cokriging out."
            )
        return method, over_time
    if data.cokriging:
        if method not in _FOR_COKRIGING:
            raise ValueError(f"cokriging is fitted by 'reml', 'ml' or 'wls', not by {method!r}.")
        return method, _FOR_COKRIGING[method]
    if method not in METHODS:
        raise ValueError(f"Unknown method {method!r}. Use one of {', '.join(METHODS)}.")
    if names == ["auto"] and method != "bayes":
        if method != "reml" or options.hold or options.free:
            raise ValueError(
                "model='auto' is fitted by 'reml' or 'bayes', with every parameter free. To use "
                "another method, hold or free, name a family such as 'moving-average'."
            )
        return method, methods.automatic
    spectral = names == ["spectral"] and method == "wls"
    return method, methods.shapiro_botha if spectral else METHODS[method]


def _check_own(run: Method, method: str, options: Options) -> None:
    """A method's own options are its keyword arguments."""
    known = list(run.__kwdefaults__ or ())
    if unknown := sorted(set(dict(options.own)) - set(known)):
        if unknown[0] in _FOR_MAPS:
            raise ValueError(
                f"{unknown[0]} says how to map, and a fit does not depend on it. Give it to krige."
            )
        for_fits = [name for name in vars(options) if name not in (*_FOR_MAPS, "own")]
        hint = suggestion(unknown[0], [*known, *for_fits, "covariates", "noise"])
        raise ValueError(
            f"This model, fitted by {method!r}, has no option {unknown[0]!r}.{hint} "
            f"Its own options are: {', '.join(known) or 'none'}."
        )


def _require_enough(data: Data) -> None:
    needed = data.sites_needed
    sites = len(np.unique(data.points, axis=0)) if data.noise.any() else len(data)
    if sites < needed:
        raise ValueError(
            f"A variogram cannot be fitted to {counted(sites, 'distinct site')}: with this trend "
            f"it takes {needed}, and a few dozen to be of use. Give more data, or krige with a "
            "model of your own, such as Exponential(sill, range)."
        )


def nothing_varies(data: Data) -> bool:
    size = np.abs(data.latent).max()
    return Scales.of(data.sample).variance <= (1e-13 * size) ** 2
