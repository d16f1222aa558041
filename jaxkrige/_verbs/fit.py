"""The `fit` verb."""

from typing import Any

import numpy as np

from jaxkrige._data import Names, as_names
from jaxkrige._models import Model
from jaxkrige._results import Fit
from jaxkrige._workflow.modelling import fit_and_diagnose
from jaxkrige._workflow.request import Request


def fit(
    coords: Any,
    values: Any,
    model: str | Model | Fit = "auto",
    *,
    method: str | None = None,
    trend: str | float | None = None,
    covariates: Any = None,
    times: Any = None,
    noise: Any = None,
    below_limit: Any = None,
    transform: str | float | None = None,
    geographic: bool | None = None,
    anisotropy: bool = False,
    cokriging: bool = False,
    calibrate: bool | None = None,
    bounds: Any = None,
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
            and the default for `"spectral"`; `"gls"`, which also allows for the correlation between
            its bins; `"cloud"`, least squares on all pairs; or `"bayes"`.
        trend, covariates, times, noise, below_limit, transform, geographic, calibrate, bounds: As
            for `krige`.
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
            `nugget_first`; `"cloud"` takes the last two, and `"gls"` takes `edges`. `"spectral"`
            takes `variogram`, `edges`, `weights`, `loss`, `nodes`, `dim`, `nugget`, `min_nugget` (a
            tenth of the first bin's γ by default), `penalty`, `monotone`, `concave` and
            `max_slope`. `"bayes"` takes `sampler` (`"nuts"` or `"gibbs"`), `chains`, `draws` and
            `warmup` for each chain, the `acceptance` that tunes its steps, and the priors
            `height_mean`, `nugget_sd_mean` and `trend_prior`.
            A `variogram` must have been made with the same `trend`, `covariates` and `transform`.
    """
    arguments: dict[str, Any] = dict(locals(), hold=as_names(hold), free=as_names(free))
    own = tuple((name, _as_stored(value)) for name, value in arguments.pop("options").items())
    request = Request.of(**arguments, own=own)
    return fit_and_diagnose(request.data, request.options)[0]


def _as_stored(value: Any) -> Any:
    """The fit keeps its options, so it takes its own copy of any that could change."""
    if isinstance(value, list | tuple | range):
        return tuple(map(_as_stored, value))
    return np.array(value) if np.ndim(value) else value
