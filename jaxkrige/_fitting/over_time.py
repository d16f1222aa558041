"""The automatic fit of records over time: one sum of products, by likelihood with weak priors."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jaxkrige._data import Data, Options, Schedule
from jaxkrige._fitting.likelihood import Blocks, require_restricted
from jaxkrige._fitting.methods import Estimate, by_likelihood
from jaxkrige._fitting.named import fit_by_scoring
from jaxkrige._fitting.parameters import held_names, with_free_metric
from jaxkrige._fitting.record_blocks import record_blocks
from jaxkrige._fitting.scoring import deviance_of
from jaxkrige._fitting.starts import FAMILIES, Scales, family_names
from jaxkrige._kriging.spacetime.slopes import Loadings
from jaxkrige._messages import progress_bar
from jaxkrige._models import (
    TIME,
    Exponential,
    Model,
    Nugget,
    Piecewise,
    Sloped,
    SpaceTime,
    Spectral,
    VaryingSlope,
    varying_slopes,
    with_angles,
    with_sills,
)

_PRIOR_SPREAD = 2.0  # Of each parameter's logarithm. It settles only what the data leave open.
_TOL = 0.1  # Of the log posterior.
_EVALUATIONS = 100
_EVIDENCE = 5.0  # Of the log likelihood, that a varying slope must add. Chance seldom gives 3.
_AMONG_SITES = 0.01  # The least share of a covariate's variance that can show a slope at one time.


def over_time(data: Data, options: Options) -> Estimate:
    """A named family takes the place of the spatial shapes. A given model is the start."""
    if options.anisotropy or options.starts is not None:
        raise ValueError(
            "anisotropy and starts do not go with times. Start from a SpaceTime of your own, whose "
            "spatial part may be Anisotropic."
        )
    if not np.ptp(data.points[:, TIME]):
        raise ValueError("Every row has the same time. Leave times out.")
    start = options.model if isinstance(options.model, Model) else _start(data, options)
    data.require_suitable(start)
    require_restricted(start, restricted := options.method == "reml")
    loadings, automatic = Loadings.of(start, data), isinstance(options.model, str)
    blocks = record_blocks(loadings.model, loadings.sample(data.sample))
    found = _most_probable(loadings.model, blocks, options, restricted)
    if not isinstance(fitted := found.model, Sloped):
        return found
    if automatic:
        fitted, deviance = _without_idle_slopes(fitted, blocks, restricted)
        found = found._replace(objective=deviance)
    each = zip(varying_slopes(start), fitted.times)
    slopes = (slope._replace(time=time) for slope, time in each if time.sill or not automatic)
    return found._replace(model=sum(slopes, fitted.model))


def _most_probable(start: Model, blocks: Blocks, options: Options, restricted: bool) -> Estimate:
    held = held_names(start, options.hold, options.free)
    spread = _PRIOR_SPREAD if isinstance(options.model, str) else 10 * _PRIOR_SPREAD
    if not start._bounded or any(isinstance(part, Piecewise | Spectral) for part in start._walk()):
        return by_likelihood([start], blocks, held, options)
    with progress_bar("Fitting", 1, options.progress):
        start = with_free_metric(start, held)
        found = fit_by_scoring(
            start, blocks, held, restricted, lambda x, _: x / spread, _TOL, _EVALUATIONS
        )
    return Estimate(with_angles(found.model), found.converged, found.objective)


def _without_idle_slopes(model: Sloped, blocks: Blocks, restricted: bool) -> tuple[Sloped, float]:
    """The model with a sill of zero for each slope that the data do not show; and its deviance."""
    deviance = deviance_of(model, blocks, restricted)
    for k, time in enumerate(model.times):
        idle = with_sills(time, 0.0)
        trial = model._replace(times=(*model.times[:k], idle, *model.times[k + 1 :]))
        if (without := deviance_of(trial, blocks, restricted)) < deviance + _EVIDENCE:
            model, deviance = trial, without
    return model, deviance


def _start(data: Data, options: Options) -> Model:
    """Patterns that are new each step, that pass, linger and last; and the region's own course.

    Any slopes on covariates vary too.
    """
    names = family_names(options.model)
    if options.hold or (names != ["auto"] and not set(names) <= FAMILIES.keys() - {"power"}):
        raise ValueError(
            "With times, a name is 'auto' or a family with a sill, and has no values to hold. For "
            "anything else, start from a SpaceTime of your own."
        )
    schedule = Schedule.of(data.points)
    share = Scales.of(data.sample).variance / 16
    width, span = np.linalg.norm(np.ptp(data.places, axis=0)) or 1.0, np.ptp(data.points[:, TIME])
    step = schedule.interval or span

    def pattern(*usual: str) -> Model:
        shapes = usual if names == ["auto"] else names
        parts = (FAMILIES[name](share, width * 0.4 * 2**k) for k, name in enumerate(shapes))
        return sum(parts, Nugget(share / 4))

    def fading(length: float, sill: float = 1.0) -> Model:
        return Exponential(sill, min(length, span))

    regional = Nugget(share) + fading(10 * step, share) + fading(300 * step, 2 * share)
    slopes = _slopes(data, schedule, Nugget(share / 4) + fading(10 * step, share / 4))
    return sum(
        slopes,
        (
            SpaceTime(pattern("exponential", "gaussian"), Nugget(1.0))
            + SpaceTime(pattern("exponential", "gaussian"), fading(5 * step))
            + SpaceTime(pattern("exponential"), fading(60 * step))
            + SpaceTime(pattern("exponential"), None)
            + SpaceTime(None, regional)
        ),
    )


def _slopes(data: Data, schedule: Schedule, time: Model) -> Iterator[VaryingSlope]:
    """A slope that varies as `time` does, on each number that differs among one step's sites."""
    names = data.covariates.names
    for k, classes in enumerate(data.covariates.levels):
        if classes:
            continue
        slope = VaryingSlope(time, k, name=names[k] if names else None)
        values = Loadings.of(slope, data).at(data.drift)[:, 0]
        if (values - schedule.step_means(values)).var() > _AMONG_SITES * values.var():
            yield replace(slope, centre=values.mean(), scale=values.std())
