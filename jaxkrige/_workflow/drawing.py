"""Draws of the field, made to pass through the data."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jaxkrige._data import Targets
from jaxkrige._kriging.areas.polygons import Areas, areas_in
from jaxkrige._messages import progress_bar, warn
from jaxkrige._models import Model, at_one_time, with_reach
from jaxkrige._numerics import own_settings
from jaxkrige._results import Predictive, standardized
from jaxkrige._simulation.fields import Field, Scattered
from jaxkrige._simulation.products import with_slopes
from jaxkrige._uncertainty.recalibration import Recalibration
from jaxkrige._workflow.map_warnings import runaway
from jaxkrige._workflow.mapping import MapRequest
from jaxkrige._workflow.predictor import Predictor
from jaxkrige._workflow.stand_ins import as_measured, on_non_detects

_BATCH_ENTRIES = 2**24  # Values drawn and corrected at once.


def draw(
    predictor: Predictor, where: Targets, size: int, seed: int, mean: float | None
) -> np.ndarray:
    """Draws `(size, *where.shape)`. Given a `mean`, they are unconditional and ignore the data."""
    draws = np.full((size, where.size), np.nan)
    if where.wanted().any():
        draw_in_batches(draws.__setitem__, predictor, where, size, seed, mean)
    return draws.reshape(size, *where.shape)


def draw_in_batches(
    take: Callable[[np.ndarray, np.ndarray], None],
    predictor: Predictor,
    where: Targets,
    size: int,
    seed: int,
    mean: float | None = None,
    recalibrated: bool = False,
) -> None:
    """Hand `take` the numbers of a few draws at a time, and those draws, `(count, where.size)`.

    Gaussian draws on the transformed scale are carried to the same quantiles of the map itself.
    If `recalibrated`, each draw has its own version of any calibration, as sums need.
    """
    errors, polygons = predictor.errors_from(None), where.shapes is not None
    shaped: Callable = errors.clipped
    if polygons or (mean is None and errors.reshapes):
        quiet = replace(predictor, options=replace(predictor.options, progress=False))
        found: Any = MapRequest(quiet, where).gather().map(np.ravel)
        at_score = found.at_score
        if recalibrated and (learnt := predictor.calibration):
            random = np.random.default_rng([1, seed])
            at_score = Recalibration(found, learnt, predictor.data.offset[0], random).at_score
        shaped = at_score if polygons else partial(_at_same_quantile, found, at_score)
        if predictor.data.non_detects and not polygons and predictor.block is None:
            on_sites = on_non_detects(predictor.data, where)
            shaped = partial(_but_for, on_sites, errors.clipped, shaped)
    gaussian = _scores_of_polygons if polygons else partial(_latent_draws, mean=mean)
    overflowed = False
    with own_settings(), progress_bar("Simulating", size, predictor.options.progress) as advance:
        for model, rows, random in _by_model(predictor, size, seed):
            for numbers, batch in gaussian(rows, _gaussian(predictor, model), where, random):
                for row in batch:
                    row[:] = shaped(row)
                overflowed |= bool(predictor.data.transform and np.isinf(batch).any())
                take(numbers, batch)
                advance(len(batch))
    if overflowed:
        warn(runaway(np.inf, predictor.data))


def _by_model(predictor: Predictor, size: int, seed: int) -> Iterator[tuple[Model, Any, Any]]:
    """Each model that is drawn from, with its rows of the draws and its random numbers."""
    random = np.random.default_rng(seed)
    if not predictor.draws:
        yield predictor.fit.model, np.arange(size), random
        return
    chosen = np.resize(random.permutation(len(predictor.draws)), size)
    for number in np.unique(chosen):
        own = np.random.default_rng(int(random.integers(2**63)))
        yield predictor.draws[number], np.flatnonzero(chosen == number), own


def _gaussian(predictor: Predictor, model: Model) -> Predictor:
    """A predictor with one model, and with neither calibration nor bounds."""
    fit = replace(
        predictor.fit, model=model, posterior=None, notes=(), calibrate=False, bounds=None
    )
    return Predictor(predictor.data, fit, replace(predictor.options, progress=False))


def _at_same_quantile(found: Predictive, at_score: Callable, latent: np.ndarray) -> np.ndarray:
    # At a site both the error and its deviation are rounding, and their ratio could be anything.
    scores = standardized(latent - found.latent_mean, np.sqrt(found.latent_variance))
    return at_score(np.clip(scores, -6, 6))


def _but_for(rows: np.ndarray, there: Callable, elsewhere: Callable, latent: Any) -> np.ndarray:
    """A non-detect's own draws are below its limit already, and the map's shape would lift them."""
    values = elsewhere(latent)
    values[rows] = there(latent[rows])
    return values


def _latent_draws(
    numbers: np.ndarray, plain: Predictor, where: Targets, random: Any, mean: Any
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Batches of those draws, `(count, m)`, on the transformed scale."""
    data, model = plain.data, with_reach(plain.model, plain.data.resolution / 2)
    choose = plain.layout.field if plain.block is None else plain.layout.field_of_blocks
    field, drawn = choose(model, where, data.points[: len(data) * (mean is None)])
    warn(field.notes)
    for batch, part in _in_batches(numbers, where.size, where.size + len(data)):
        part[:, drawn], at_sites = field.draw(random, len(part))
        part[:, ~where.wanted()] = np.nan
        if mean is None:
            for window, piece in MapRequest(
                _of_misfits(plain, field, at_sites, random), where
            ).pieces():
                part.reshape(-1, *where.shape)[:, *window] += np.moveaxis(piece.latent_mean, -1, 0)
        else:
            part += mean if model._bounded else mean - np.nanmean(part, 1, keepdims=True)
        yield batch, part


def _scores_of_polygons(
    numbers: np.ndarray, plain: Predictor, where: Targets, random: Any
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Batches of those draws, `(count, polygons)`, as each mean's error over its deviation."""
    data, model = plain.data, with_reach(plain.model, plain.data.resolution / 2)
    rows, parts = zip(*((own.rows, own.parts) for own in areas_in(where, data, plain.model)))
    areas = Areas(np.concatenate(rows), sum(parts, ()))
    (means, variance), mesh = plain.kriger.predict(areas), areas.mesh
    # Few nodes vary more than the area that they stand for, by what `linear_means` takes off.
    surplus = mesh.weights * (mesh.own + at_one_time(model)._nugget)
    deviation = np.sqrt(areas.by_target(variance + surplus))
    field: Field = Scattered(model, mesh.points, data.points, "they are the nodes of polygons")
    field = with_slopes(field, model, data, mesh.points, mesh.drift)
    warn(field.notes)
    for batch, part in _in_batches(numbers, where.size, len(mesh.points) + len(data)):
        at_nodes, at_sites = field.draw(random, len(part))
        corrections = _of_misfits(plain, field, at_sites, random).kriger.predict(areas)[0]
        errors = areas.by_target(at_nodes.T + corrections - means).T
        part[:, areas.rows] = np.clip(standardized(errors, deviation), -6, 6)
        yield batch, part


def _in_batches(numbers: np.ndarray, targets: int, entries: int) -> Iterator[tuple[Any, Any]]:
    """As many of the draws' numbers as fit at `entries` each, and NaN for their `targets`."""
    step = max(1, _BATCH_ENTRIES // entries)
    for batch in np.split(numbers, range(step, len(numbers), step)):
        yield batch, np.full((len(batch), targets), np.nan)


def _of_misfits(plain: Predictor, field: Field, at_sites: np.ndarray, random: Any) -> Predictor:
    """The predictor of the data less each unconditional draw `at_sites`, `(count, n)`."""
    data = plain.data.completed
    simulated = at_sites + random.normal(0, data.noise**0.5, at_sites.shape)
    unseen = plain.data.non_detects
    values = as_measured(plain.data, plain.fit.model, simulated, random) if unseen else data.values
    misfits = values - simulated
    # Kriging must not take the blur of approximate draws for signal, and amplify it.
    noise = np.maximum(data.noise, 10 * field.jitter - plain.fit.model._nugget)
    offset = np.repeat(data.offset, len(at_sites))
    return replace(
        plain, data=replace(data, values=misfits.T, noise=noise, offset=offset, notes=())
    )
