"""Draws of the field, made to pass through the data."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from jaxkrige._data import Data, Frame, Options, Targets
from jaxkrige._grid import Grid, even_step
from jaxkrige._messages import progress_bar, warn
from jaxkrige._models import Model, thinned, unstack, with_reach
from jaxkrige._numerics import distinct_rows, own_settings
from jaxkrige._results import Fit, standardized
from jaxkrige._simulation.circulant import NoEmbedding
from jaxkrige._simulation.fields import FACTORISED_UP_TO, Field, Gridded, Scattered
from jaxkrige._simulation.products import Products
from jaxkrige._steps.job import Job
from jaxkrige._steps.predictor import MAPPED_DRAWS, Predictor
from jaxkrige._steps.watch import runaway

_BATCH_ENTRIES = 2**24  # Values drawn and corrected at once.


def draw(
    data: Data, fit: Fit, where: Targets, size: int, seed: int, options: Options, mean: float | None
) -> np.ndarray:
    """`(size, *where.shape)`. Given a `mean`, the draws are unconditional and ignore the data."""
    if fit.posterior is None:
        return _under_one_model(data, fit, where, size, seed, options, mean)
    random, draws = np.random.default_rng(seed), np.empty((size, *where.shape))
    models = unstack(thinned(fit.posterior.draws, MAPPED_DRAWS))
    chosen = np.resize(random.permutation(len(models)), size)
    with progress_bar("Simulating", size, options.progress) as advance:
        for number in np.unique(chosen):
            own, rows = replace(fit, model=models[number], posterior=None), chosen == number
            how = int(rows.sum()), int(random.integers(2**63)), replace(options, progress=False)
            draws[rows] = _under_one_model(data, own, where, *how, mean)
            advance(how[0])
    return draws


def _under_one_model(
    data: Data, fit: Fit, where: Targets, size: int, seed: int, options: Options, mean: float | None
) -> np.ndarray:
    conditional = mean is None
    draws, wanted = np.full((size, where.size), np.nan), where.wanted()
    if not wanted.any():
        return draws.reshape(size, *where.shape)
    random, batch = np.random.default_rng(seed), max(1, _BATCH_ENTRIES // (where.size + len(data)))
    with own_settings(), progress_bar("Simulating", size, options.progress) as advance:
        model = with_reach(data.frame.placed(fit.model), data.resolution / 2)
        field, drawn = _field(model, where, data.frame, data.points[: len(data) * conditional])
        warn(field.notes)
        shaped = _shaping(data, fit, where, options) if conditional else None
        for start in range(0, size, batch):
            part = draws[start : start + batch]
            part[:, drawn], at_sites = field.draw(random, len(part))
            part[:, ~wanted] = np.nan
            if mean is None:
                misfit = data.values - at_sites - random.normal(0, data.noise**0.5, at_sites.shape)
                # Kriging must not take the blur of approximate draws for signal, and amplify it.
                blur = np.maximum(data.noise, 10 * field.jitter - fit.model._nugget)
                blurred = replace(data, noise=blur)
                _correct(part, misfit, blurred, fit, options, where)
            else:
                part += mean if fit.model._bounded else mean - np.nanmean(part, 1, keepdims=True)
            for row in part:
                row[:] = (
                    shaped(row)
                    if shaped
                    else np.clip(data.frame.transform.backward(row), *fit._limits)
                )
            advance(len(part))
    if data.frame.transform and np.isinf(draws).any():
        warn(runaway(np.inf, data))
    return draws.reshape(size, *where.shape)


def _shaping(data: Data, fit: Fit, where: Targets, options: Options) -> Callable | None:
    """From a Gaussian draw on the transformed scale to the same quantiles of a calibrated map."""
    if not fit.calibrate:
        return None
    found = (
        Job(Predictor(data, fit, replace(options, progress=False)), where).gather().map(np.ravel)
    )
    std = np.sqrt(found.latent_variance)
    # At a site both the error and its deviation are rounding, and their ratio could be anything.
    return lambda row: found.at_score(np.clip(standardized(row - found.latent_mean, std), -6, 6))


def _field(model: Model, where: Targets, frame: Frame, sites: np.ndarray) -> tuple[Field, Any]:
    """The field, and which of the flattened targets it draws."""
    if where.times is not None and frame.clock is not None:
        if where.wanted().sum() + len(sites) <= FACTORISED_UP_TO:
            return Scattered(model, where.points(frame)[where.wanted()], sites, ""), where.wanted()
        stations, numbers = distinct_rows(sites[:, :-1])
        times, stack = frame.clock.numbers(where.times), isinstance(where.where, Grid)
        # Every term must draw the same cells, so a grid goes whole.
        places = Targets(
            Grid(*where.where.axes)
            if isinstance(where.where, Grid)
            else where.where[where.wanted()]
        )
        field = Products(
            model,
            lambda part: _field(part, places, frame, stations)[0],
            times if stack else times[where.wanted()],
            stack,
            (numbers, sites[:, -1]),
            (places.size, len(stations)),
        )
        return field, slice(None) if stack else where.wanted()
    grid, wanted = where.where, where.wanted()
    obstacle = "they are not an evenly spaced grid"
    even = isinstance(grid, Grid) and all(len(axis) == 1 or even_step(axis) for axis in grid.axes)
    large = wanted.sum() + len(sites) > FACTORISED_UP_TO and where.size > 1
    if frame.geographic:
        obstacle = "longitude and latitude are not evenly spaced on the Earth"
    elif isinstance(grid, Grid) and even and large:
        axes = [axis - origin for axis, origin in zip(grid.axes, frame.space.origin)]
        try:
            return Gridded(model, axes, sites), slice(None)
        except NoEmbedding as reason:
            obstacle = str(reason)
    return Scattered(model, frame.space.embed(where.coords()[wanted]), sites, obstacle), wanted


def _correct(
    draws: np.ndarray, misfit: np.ndarray, data: Data, fit: Fit, options: Options, where: Targets
) -> None:
    """Add the kriged `misfit`, `(count, n)`, to `draws`, `(count, m)`."""
    frame = replace(data.frame, offset=np.repeat(data.frame.offset, len(draws)))
    columns = replace(data, values=misfit.T, frame=frame, notes=())
    gaussian = replace(fit, notes=(), calibrate=False, bounds=None)
    plain = gaussian, replace(options, progress=False)
    for window, piece in Job(Predictor(columns, *plain), where).pieces():
        draws.reshape(-1, *where.shape)[:, *window] += np.moveaxis(piece.latent_mean, -1, 0)
