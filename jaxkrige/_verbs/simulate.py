"""The `simulate` verb."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxkrige._data import (
    Data,
    Given,
    Options,
    as_coords,
    as_grid,
    as_targets,
    earth_centred,
    tangent_axes,
)
from jaxkrige._grid import Grid
from jaxkrige._messages import counted, require_memory, warn
from jaxkrige._models import Coregionalization, Model
from jaxkrige._numerics import require_whole
from jaxkrige._results import Fit
from jaxkrige._shapes import is_features
from jaxkrige._steps.drawing import draw
from jaxkrige._steps.feasibility import check_prediction
from jaxkrige._steps.measuring import measure, starting_point
from jaxkrige._steps.modelling import resolve
from jaxkrige._steps.watch import left_empty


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
        targets: A `Grid`, or points `(m, d)`.
        seed: The same seed and arguments give the same draws.
        size: How many independent draws.
        coords, values: The data, `(n, d)` and `(n,)`.
        trend: Without data, the mean as a number on the transformed scale; 0 by default. With no
            sill either, the level is arbitrary, and each draw is made to average that number.

    Returns:
        `(size, *shape)` for targets of that shape, in the original units; NaN where masked.
    """
    require_whole("seed", seed, 0)
    require_whole("size", size, 1)
    if (coords is None) != (values is None):
        raise ValueError("Give both coords and values to condition on data, or neither.")
    if isinstance(starting_point(model), Coregionalization):
        raise ValueError("simulate draws one variable, so it cannot take a Coregionalization.")
    how = {"method": method, "anisotropy": anisotropy, "neighbors": neighbors, "progress": progress}
    how |= {"calibrate": calibrate, "bounds": bounds}
    options, conditional = Options(model, trend, transform, geographic, **how), coords is not None
    if conditional:
        data = measure(Given.of(coords, values, covariates, noise, times, targets=targets), options)
        if data.values.ndim != 1:
            raise ValueError("simulate draws one variable at a time. Give values of shape (n,).")
    else:
        given = {"covariates": covariates, "target_covariates": target_covariates, "noise": noise}
        given |= {"within": within, "times": times}
        given["calibrate"] = calibrate or None
        if unused := [name for name, option in given.items() if option is not None]:
            raise ValueError(f"{unused[0]} needs data. Give coords and values, or leave it out.")
        data, mean = _stand_in(targets, target_times, options), _known_mean(model, trend)
    where = as_targets(targets, data, target_covariates, within, target_times)
    if where.shapes is not None:
        raise ValueError(
            "simulate draws at points, not over polygons. Draw on Grid.covering(polygons), and "
            "average the cells."
        )
    if data.frame.geographic and not conditional:
        sites = np.column_stack(earth_centred(*where.coords()[where.wanted()].T))
        plane = tangent_axes(sites) if len(sites) else None
        data = replace(data, frame=replace(data.frame, plane=plane))
    where = where.read(data.frame.covariates)
    warn(left_empty(where.lacking))
    check_prediction(data, options)
    what = f"{counted(size, 'draw')} of {counted(where.size, 'target')}"
    require_memory(8 * (size + 12) * where.size, f"Making {what}", "Use fewer, or larger cells.")
    fit = resolve(data, options if conditional else _without_data(options))
    return draw(data, fit, where, size, seed, options, None if conditional else mean)


def _stand_in(targets: Any, times: Any, options: Options) -> Data:
    """One made-up datum, so that the options are checked and the frame is built as usual."""
    model = options.model
    if isinstance(model, str):
        raise ValueError(
            f"The name {model!r} needs data to be fitted to. Give coords and values, or a model "
            "such as Exponential(1, 10)."
        )
    if options.transform == "box-cox" and not isinstance(model, Fit):
        raise ValueError("Without data the Box-Cox power cannot be estimated. Give it as a number.")
    targets = as_grid(targets)
    if isinstance(targets, Grid) or is_features(targets):
        dim = len(targets.axes) if isinstance(targets, Grid) else 2
    else:
        dim = as_coords(targets, "targets", options.geographic).shape[1]
    plain = (
        replace(model, trend="constant", covariates=0, mean_noise=0.0)
        if isinstance(model, Fit)
        else model
    )
    if times is not None:
        import pandas as pd

        times = pd.Series(times if np.ndim(times) else [times]).dropna()[:1].reset_index(drop=True)
    return measure(
        Given.of(np.zeros((1, dim)), [1.0], times=times, targets=targets),
        replace(options, model=plain, trend=None, bounds=(None, None)),
    )


def _without_data(options: Options) -> Options:
    """A calibration, and the bound that it assumes, belong to the data."""
    return replace(options, calibrate=False)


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
