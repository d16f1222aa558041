"""The `simulate` verb."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxkrige._grid import Grid, even_step
from jaxkrige._kriging.circulant import NoEmbedding
from jaxkrige._kriging.fields import EXACT_UP_TO, Field, Lattice, Scattered
from jaxkrige._models.base import Model
from jaxkrige._models.coregionalization import Coregionalization
from jaxkrige._numerics.checks import require_whole
from jaxkrige._verbs import transforms
from jaxkrige._verbs.fit import resolve
from jaxkrige._verbs.fitted import Fit, prepare_for
from jaxkrige._verbs.frame import Frame
from jaxkrige._verbs.inputs import Data, as_coords
from jaxkrige._verbs.krige import Job
from jaxkrige._verbs.messages import counted, progress_bar, require_memory, warn
from jaxkrige._verbs.predictor import Predictor, Settings
from jaxkrige._verbs.targets import Targets, as_targets

_BATCH_ENTRIES = 2**24  # Values drawn and corrected at once.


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
    neighbors: Any = "auto",
    noise: Any = None,
    transform: str | float | None = None,
    geographic: bool | None = None,
    progress: bool = False,
) -> np.ndarray:
    """Draw Gaussian random fields with the model's variogram, through the data if any are given.

    A conditional draw is u + krige(z - u), for an unconditional draw u and data z, so over many
    draws the mean and variance are those of `krige`. The other arguments are those of `krige`.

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
    if isinstance(model.model if isinstance(model, Fit) else model, Coregionalization):
        raise ValueError("simulate draws one variable, so it cannot take a Coregionalization.")
    conditional = coords is not None
    if conditional:
        about = {"trend": trend, "covariates": covariates, "noise": noise, "transform": transform}
        data = prepare_for(model, coords, values, geographic=geographic, **about)
        if data.values.ndim != 1:
            raise ValueError("simulate draws one variable at a time. Give values of shape (n,).")
    else:
        given = {"covariates": covariates, "target_covariates": target_covariates, "noise": noise}
        if unused := [name for name, option in given.items() if option is not None]:
            raise ValueError(f"{unused[0]} needs data. Give coords and values, or leave it out.")
        data, mean = _stand_in(model, targets, transform, geographic), _known_mean(model, trend)
    where, settings = as_targets(targets, data.frame, target_covariates), Settings(neighbors)
    settings.check(data)
    what = f"{counted(size, 'draw')} of {counted(where.size, 'target')}"
    require_memory(8 * (size + 12) * where.size, f"Making {what}", "Use fewer, or larger cells.")
    fit = resolve(data, model, method=method, anisotropy=anisotropy, progress=progress)

    draws, wanted = np.full((size, where.size), np.nan), where.wanted()
    if not wanted.any():
        return draws.reshape(size, *where.shape)
    random, batch = np.random.default_rng(seed), max(1, _BATCH_ENTRIES // (where.size + len(data)))
    with jax.enable_x64(), progress_bar("Simulating", size, progress) as advance:
        field, drawn = _field(fit.model, where, data.frame, data.points[: len(data) * conditional])
        notes = list(field.notes)
        for start in range(0, size, batch):
            part = draws[start : start + batch]
            part[:, drawn], at_sites = field.draw(random, len(part))
            part[:, ~wanted] = np.nan
            if conditional:
                misfit = data.values - at_sites - random.normal(0, data.noise**0.5, at_sites.shape)
                # Kriging must not take the blur of approximate draws for signal, and amplify it.
                blur = np.maximum(data.noise, 10 * field.jitter - fit.model._nugget)
                blurred = replace(data, noise=blur)
                notes += _correct(part, misfit, blurred, fit, settings, where)
            else:
                part += mean if fit.model._bounded else mean - np.nanmean(part, 1, keepdims=True)
            part[:] = transforms.backward(part, data.frame.power)
            advance(len(part))
    warn(dict.fromkeys(notes))
    return draws.reshape(size, *where.shape)


def _field(model: Model, where: Targets, frame: Frame, sites: np.ndarray) -> tuple[Field, Any]:
    """The field, and which of the flattened targets it draws."""
    grid, wanted = where.where, where.wanted()
    obstacle = "they are not an evenly spaced grid"
    even = isinstance(grid, Grid) and all(len(axis) == 1 or even_step(axis) for axis in grid.axes)
    large = wanted.sum() + len(sites) > EXACT_UP_TO and where.size > 1
    if frame.geographic:
        obstacle = "longitude and latitude are not evenly spaced on the Earth"
    elif isinstance(grid, Grid) and even and large:
        axes = [axis - origin for axis, origin in zip(grid.axes, frame.origin)]
        try:
            return Lattice(model, axes, sites), slice(None)
        except NoEmbedding as reason:
            obstacle = str(reason)
    return Scattered(model, frame.embed(where.coords()[wanted]), sites, obstacle), wanted


def _correct(
    draws: np.ndarray, misfit: np.ndarray, data: Data, fit: Fit, settings: Settings, where: Targets
) -> list[str]:
    """Add the kriged `misfit`, `(count, n)`, to `draws`, `(count, m)`, and return any notes."""
    frame = replace(data.frame, offset=np.repeat(data.frame.offset, len(draws)))
    columns = replace(data, values=misfit.T, frame=frame, notes=())
    job = Job(Predictor(columns, replace(fit, posterior=None, notes=()), settings), where)
    for window in where.windows():
        mean, _ = job.predictor.predict(where[window])
        job.unpredicted += int((np.isnan(mean[..., 0]).ravel() & where[window].wanted()).sum())
        draws.reshape(-1, *where.shape)[:, *window] += np.moveaxis(mean, -1, 0)
    return list(job.notes)


def _stand_in(model: Any, targets: Any, transform: Any, geographic: bool | None) -> Data:
    """One made-up datum, so that the options are checked and the frame is built as usual."""
    if isinstance(model, str):
        raise ValueError(
            f"The name {model!r} needs data to be fitted to. Give coords and values, or a model "
            "such as Exponential(1, 10)."
        )
    if transform == "box-cox" and not isinstance(model, Fit):
        raise ValueError("Without data the Box-Cox power cannot be estimated. Give it as a number.")
    if isinstance(targets, Grid):
        dim = len(targets.axes)
    else:
        dim = as_coords(targets, "targets", geographic).shape[1]
    plain = replace(model, trend="constant", covariates=0) if isinstance(model, Fit) else model
    return prepare_for(plain, np.zeros((1, dim)), [1.0], transform=transform, geographic=geographic)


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
