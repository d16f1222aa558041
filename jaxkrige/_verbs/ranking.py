"""The verbs that help to choose a parametric family."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxkrige._data import Data, Options
from jaxkrige._fitting.derivative import estimate_derivative, match_derivative
from jaxkrige._fitting.methods import binned_variogram
from jaxkrige._fitting.parameters import HELD_UNLESS_FREED, count_free
from jaxkrige._fitting.starts import FAMILIES, Scales, starting_models
from jaxkrige._fitting.table import nothing_varies
from jaxkrige._messages import warn
from jaxkrige._models import Nugget, Spectral
from jaxkrige._numerics import own_settings, to_host
from jaxkrige._results import Fit, Ranking, VariogramDerivative
from jaxkrige._variography.empirical import EmpiricalVariogram
from jaxkrige._workflow.modelling import as_if_measured, fit_data
from jaxkrige._workflow.request import Request

_RANKED = (*(name for name in FAMILIES if name != "spectral"), "nugget")
_CLEAR_LEAD = 2.0  # In BIC; a smaller one is less than 3 to 1 in likelihood.


def variogram_derivative(
    coords: Any,
    values: Any,
    *,
    dims: float | Iterable[float] | None = None,
    nodes: str = "scaled",
    analytic: bool = False,
    variogram: EmpiricalVariogram | None = None,
    edges: Any = None,
    trend: str | float | None = None,
    covariates: Any = None,
    below_limit: Any = None,
    transform: str | float | None = None,
    geographic: bool | None = None,
) -> VariogramDerivative:
    """Estimate dγ/dh with no parametric model, as Gorsich and Genton (2000) do.

    A spectral sum is fitted to the empirical variogram, with weights N / h², and differenced at
    its lags. Families that look alike differ here: an exponential's derivative is convex, a
    spherical's is concave, and a Gaussian's rises before it falls.

    Args:
        coords, values, trend, covariates, below_limit, transform, geographic: As for
            `empirical_variogram`.
        dims: Dimensions of the basis; a higher one is smoother. For sites in d dimensions they
            are d + 1, d + 2 and infinity by default.
        nodes: As for `spectral_nodes`.
        analytic: Differentiate the fit exactly. It can swing between lags, where no data hold it.
        variogram, edges: An empirical variogram in one direction or none, or the limits of its
            bins, in place of the default.
    """
    data = _data(coords, values, trend, covariates, below_limit, transform, geographic)
    return _derivative(data, variogram, edges, dims, nodes, analytic)


def rank_models(
    coords: Any,
    values: Any,
    families: str | Iterable[str] = ("exponential", "spherical", "gaussian", "nugget"),
    *,
    nugget: bool = True,
    dims: float | Iterable[float] | None = None,
    variogram: EmpiricalVariogram | None = None,
    edges: Any = None,
    trend: str | float | None = None,
    covariates: Any = None,
    below_limit: Any = None,
    transform: str | float | None = None,
    geographic: bool | None = None,
) -> Ranking:
    """Rank isotropic families by restricted likelihood, and by the shape of their derivative.

    `jaxkrige.plot.derivatives` draws the result, and its `.best` is a fit to krige with.

    Args:
        families: Parametric names as in `fit`, and `"nugget"` for no spatial structure.
        nugget: Whether each family has a nugget. If the field is known to have none, saying so
            makes both rankings more reliable.

    The other arguments are those of `variogram_derivative`.
    """
    names = list(dict.fromkeys([families] if isinstance(families, str) else families))
    if not names or any(name not in _RANKED for name in names):
        raise ValueError(f"Cannot rank {families!r}. Choose from {', '.join(_RANKED)}.")
    data = _data(coords, values, trend, covariates, below_limit, transform, geographic)
    derivative = _derivative(data, variogram, edges, dims)
    fits = {name: _likeliest(data, name, nugget) for name in names}
    bins = derivative.lags, derivative.gamma.mean(axis=0), derivative.variogram.counts
    with own_settings():
        matched = {n: to_host(match_derivative(n, *bins, len(data), nugget)) for n in names}

    criteria = {name: _bic(fit, data) for name, fit in fits.items()}
    gaps = _best_first({name: bic - min(criteria.values()) for name, bic in criteria.items()})
    misfits = _best_first({name: misfit for name, (_, misfit) in matched.items()})
    doubts = [
        f"The {name} fit did not converge, so it may be ranked too low."
        for name, fit in fits.items()
        if not fit.converged
    ]
    warn(doubts)
    if len(close := [name for name, gap in gaps.items() if gap < _CLEAR_LEAD]) > 1:
        doubts.append(f"The data hardly tell these families apart: {', '.join(close)}.")
    matches = {name: model for name, (model, _) in matched.items()}
    return Ranking(gaps, misfits, fits, matches, derivative, (*data.notes, *doubts))


def _derivative(
    data: Data,
    variogram: EmpiricalVariogram | None,
    edges: Any,
    dims: Any,
    nodes: str = "scaled",
    analytic: bool = False,
) -> VariogramDerivative:
    space = data.points.shape[1]
    chosen = (space + 1, space + 2, math.inf) if dims is None else tuple(np.ravel(dims).tolist())
    if not chosen:
        raise ValueError("dims is empty. Give one or more basis dimensions, or leave it out.")
    for dim in chosen:
        data.require_suitable(Spectral([1.0], [1.0], dim))
    if nothing_varies(data):
        raise ValueError(
            "The values are constant or follow the trend exactly, so they have no variogram. "
            "Check the column of values."
        )
    binned = binned_variogram(data, variogram, edges)
    if (np.diff(binned.lags, prepend=0) <= 0).any():
        raise ValueError(
            "A derivative needs positive lags that rise from bin to bin. Give a variogram of one "
            "direction or none, without a bin of repeated sites."
        )
    with own_settings():
        bins = binned.lags, binned.gamma, binned.counts
        gamma, slopes, converged = to_host(estimate_derivative(*bins, chosen, nodes, analytic))
    if not converged.all():
        warn(["A spectral fit did not converge, so its derivative is in doubt. Try other dims."])
    return VariogramDerivative(binned, chosen, gamma, slopes, bool(converged.all()))


def _likeliest(data: Data, family: str, nugget: bool) -> Fit:
    scales = Scales.of(data.sample)
    starts: list[Any] = [Nugget(scales.variance) if family == "nugget" else family]
    if family != "nugget" and not nugget:
        starts = [guess._terms()[-1] for guess in starting_models([family], scales)]
    fits = (fit_data(data, Options(start)) for start in starts)
    return min(fits, key=lambda fit: _bic(fit, data))


def _bic(fit: Fit, data: Data) -> float:
    assert fit.objective is not None
    return 2 * fit.objective + count_free(fit.model, HELD_UNLESS_FREED) * math.log(data.values.size)


def _best_first(scores: dict[str, float]) -> dict[str, float]:
    return dict(sorted(scores.items(), key=lambda item: item[1]))


def _data(
    coords: Any,
    values: Any,
    trend: Any,
    covariates: Any,
    below_limit: Any,
    transform: Any,
    geographic: Any,
) -> Data:
    return as_if_measured(Request.of(**locals(), model=None).data.without_gaps())
