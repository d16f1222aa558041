"""The `simulate` verb."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxkrige._data import dimension_of, earth_centred, tangent_axes
from jaxkrige._messages import counted, require_memory, warn
from jaxkrige._models import Coregionalization, Model, steady
from jaxkrige._numerics import require_whole
from jaxkrige._results import Fit
from jaxkrige._workflow.compatibility import require_compatible
from jaxkrige._workflow.drawing import draw
from jaxkrige._workflow.map_warnings import left_empty
from jaxkrige._workflow.modelling import resolve
from jaxkrige._workflow.predictor import Predictor
from jaxkrige._workflow.preparation import starting_point
from jaxkrige._workflow.request import Request

_NEEDING_DATA = "covariates", "target_covariates", "noise", "below_limit", "within", "times"


def simulate(
    model: str | Model | Fit,
    targets: Any,
    *,
    seed: int,
    size: int = 1,
    coords: Any = None,
    values: Any = None,
    method: str | None = None,
    anisotropy: bool = False,
    trend: str | float | None = None,
    covariates: Any = None,
    target_covariates: Any = None,
    times: Any = None,
    target_times: Any = None,
    neighbors: Any = "auto",
    within: Any = None,
    noise: Any = None,
    below_limit: Any = None,
    transform: str | float | None = None,
    geographic: bool | None = None,
    calibrate: bool | None = None,
    bounds: Any = None,
    progress: bool = False,
) -> np.ndarray:
    """Draw Gaussian random fields with the model's variogram, through the data if any are given.

    A conditional draw is u + krige(z - u), for an unconditional draw u and data z, so over many
    draws the distribution is that of `krige`. Under calibration or bounds, each value is then moved
    to the same quantile of its own distribution. The other arguments are those of `krige`.

    Args:
        model: A model or a fit; or, with data, a name to fit first.
        targets: A `Grid`, or points `(m, d)`; or, with data, polygons, whose means are drawn.
        seed: The same seed and arguments give the same draws.
        size: How many independent draws.
        coords, values: The data, `(n, d)` and `(n,)`.
        trend: Without data, the mean as a number on the transformed scale; 0 by default. With no
            sill either, the level is arbitrary, and each draw is made to average that number.

    Returns:
        `(size, *shape)` for targets of that shape, in the original units; NaN where masked.
    """
    arguments = {name: value for name, value in locals().items() if name not in ("size", "seed")}
    require_whole("seed", seed, 0)
    require_whole("size", size, 1)
    if (coords is None) != (values is None):
        raise ValueError("Give both coords and values to condition on data, or neither.")
    if isinstance(starting_point(model), Coregionalization):
        require_compatible(("cokriging", "simulate"))
    if coords is not None:
        request, mean = Request.of(**arguments, purposes=("simulate",)), None
    else:
        request, mean = _without_data(arguments), _known_mean(model, trend)
    data, options, where = request.data, request.options, request.targets
    where = where.read(data.covariates)
    warn(left_empty(where.lacking))
    what = f"{counted(size, 'draw')} of {counted(where.size, 'target')}"
    require_memory(8 * (size + 12) * where.size, f"Making {what}", "Use fewer, or larger cells.")
    return draw(Predictor(data, resolve(data, options), options), where, size, seed, mean)


def _without_data(arguments: dict[str, Any]) -> Request:
    """A request with one made-up datum, to check the options and to place the targets."""
    model, targets, times = (arguments[name] for name in ("model", "targets", "target_times"))
    if isinstance(model, Fit):  # Its covariates are left out, with their slopes.
        arguments["model"] = model = replace(model, model=steady(model.model))
    given = {name: arguments.pop(name) for name in _NEEDING_DATA}
    given["calibrate"] = arguments.pop("calibrate") or None
    if unused := [name for name, option in given.items() if option is not None]:
        raise ValueError(f"{unused[0]} needs data. Give coords and values, or leave it out.")
    if isinstance(model, str):
        raise ValueError(
            f"The name {model!r} needs data to be fitted to. Give coords and values, or a model "
            "such as Exponential(1, 10)."
        )
    if arguments["transform"] == "box-cox" and not isinstance(model, Fit):
        raise ValueError("Without data the Box-Cox power cannot be estimated. Give it as a number.")
    dim = dimension_of(targets, arguments["geographic"])
    if times is not None:
        import pandas as pd

        times = pd.Series(times if np.ndim(times) else [times]).dropna()[:1].reset_index(drop=True)
    plain: Any = {"trend": "constant", "covariates": 0, "mean_noise": 0.0}
    datum = {"coords": np.zeros((1, dim)), "values": [1.0], "times": times, "trend": None}
    datum |= {"model": replace(model, **plain) if isinstance(model, Fit) else model}
    datum |= {"bounds": (None, None), "purposes": ("simulate without data",)}
    request = Request.of(**arguments | datum)
    data, where = request.data, request.targets
    if data.geographic:
        sites = np.column_stack(earth_centred(*where.coords()[where.wanted()].T))
        plane = tangent_axes(sites) if len(sites) else None
        data = replace(data, plane=plane)
    # A calibration, and the bound that it assumes, belong to the data.
    own = {name: arguments[name] for name in ("model", "trend", "bounds")}
    return replace(request, data=data, options=replace(request.options, calibrate=False, **own))


def _known_mean(model: Any, trend: Any) -> float:
    own = model.trend if isinstance(model, Fit) else None
    if trend is None and isinstance(own, str):
        warn(["A fit does not hold its trend's level, so the mean is 0. Set it with trend=number."])
    known = None if isinstance(own, str) else own
    mean = (known or 0.0) if trend is None else trend
    if not isinstance(mean, int | float | np.number) or not np.isfinite(mean):
        raise ValueError(
            f"Without data, trend={trend!r} cannot be estimated. Give the mean as a finite number, "
            "or give coords and values."
        )
    if known is not None and known != mean:
        raise ValueError(f"trend={trend!r} conflicts with the fit's mean, {known:g}. Leave it out.")
    return float(mean)
