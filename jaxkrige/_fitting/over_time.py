"""The automatic fit of records over time: one sum of products, by likelihood with weak priors."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jaxkrige._data import Data, Options, Schedule
from jaxkrige._fitting.likelihood import Blocks, require_restricted
from jaxkrige._fitting.methods import Estimate, by_likelihood
from jaxkrige._fitting.named import fit_by_scoring
from jaxkrige._fitting.parameters import count_free, held_names, with_free_metric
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
_TRIED_SHARES = 4.0 ** np.arange(-6, 1)  # Of the sill, for a slope; in turn while they help.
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
    require_restricted(start, options.method == "reml")
    blocks = record_blocks(start, data.sample)
    found = _most_probable(start, data, blocks, options)
    untried = list(_slopes(data)) if isinstance(options.model, str) else []
    # One slope that varies can hide another, so the rest are tried again after it has joined.
    while shown := [slope for slope in untried if _is_shown(slope, found, data, blocks, options)]:
        start, untried = sum(shown, start), [slope for slope in untried if slope not in shown]
        found = _most_probable(start, data, blocks, options)
    return found


def _most_probable(start: Model, data: Data, blocks: Blocks, options: Options) -> Estimate:
    model, blocks = _as_solved(start, data, blocks)
    held, restricted = held_names(model, options.hold, options.free), options.method == "reml"
    spread = _PRIOR_SPREAD if isinstance(options.model, str) else 10 * _PRIOR_SPREAD
    if not model._bounded or any(isinstance(part, Piecewise | Spectral) for part in model._walk()):
        found = by_likelihood([model], blocks, held, options)
    else:
        with progress_bar("Fitting", 1, options.progress):
            model = with_free_metric(model, held)
            best = fit_by_scoring(
                model, blocks, held, restricted, lambda x, _: x / spread, _TOL, _EVALUATIONS
            )
        found = Estimate(with_angles(best.model), best.converged, best.objective)
    if not isinstance(fitted := found.model, Sloped):
        return found
    slopes = (slope._replace(time=time) for slope, time in zip(varying_slopes(start), fitted.times))
    return found._replace(model=sum(slopes, fitted.model))


def _as_solved(model: Model, data: Data, blocks: Blocks) -> tuple[Model, Blocks]:
    loadings = Loadings.of(model, data)
    return loadings.model, blocks._replace(sample=loadings.sample(blocks.sample))


def _is_shown(
    slope: VaryingSlope, found: Estimate, data: Data, blocks: Blocks, options: Options
) -> bool:
    """Whether the slope, at some size, lowers the deviance by what Schwarz's criterion asks."""
    assert found.objective is not None
    price = count_free(slope.time, frozenset()) / 2 * np.log(blocks.count)
    least = np.inf
    for sill in found.model.sill * _TRIED_SHARES:
        trial = found.model + slope._replace(time=with_sills(slope.time, sill))
        deviance = deviance_of(*_as_solved(trial, data, blocks), options.method == "reml")
        if not found.objective - price < deviance < min(least, found.objective):
            return deviance <= found.objective - price
        least = deviance
    return False


def _start(data: Data, options: Options) -> Model:
    """Patterns that are new each step, that pass, linger and last; and the region's own course."""
    names = family_names(options.model)
    if options.hold or (names != ["auto"] and not set(names) <= FAMILIES.keys() - {"power"}):
        raise ValueError(
            "With times, a name is 'auto' or a family with a sill, and has no values to hold. For "
            "anything else, start from a SpaceTime of your own."
        )
    share, (step, span) = _share(data), _step_and_span(data)
    width = np.linalg.norm(np.ptp(data.places, axis=0)) or 1.0

    def pattern(*usual: str) -> Model:
        shapes = usual if names == ["auto"] else names
        parts = (FAMILIES[name](share, width * 0.4 * 2**k) for k, name in enumerate(shapes))
        return sum(parts, Nugget(share / 4))

    def fading(length: float, sill: float = 1.0) -> Model:
        return Exponential(sill, min(length, span))

    regional = Nugget(share) + fading(10 * step, share) + fading(300 * step, 2 * share)
    return (
        SpaceTime(pattern("exponential", "gaussian"), Nugget(1.0))
        + SpaceTime(pattern("exponential", "gaussian"), fading(5 * step))
        + SpaceTime(pattern("exponential"), fading(60 * step))
        + SpaceTime(pattern("exponential"), None)
        + SpaceTime(None, regional)
    )


def _slopes(data: Data) -> Iterator[VaryingSlope]:
    """The start of a slope that varies, on each number that differs among one step's sites."""
    if not (numbers := [k for k, classes in enumerate(data.covariates.levels) if not classes]):
        return
    share, (step, span) = _share(data) / 4, _step_and_span(data)
    time = Nugget(share) + Exponential(share, min(10 * step, span))
    names, schedule = data.covariates.names, Schedule.of(data.points)
    for k in numbers:
        slope = VaryingSlope(time, k, name=names[k] if names else None)
        values = Loadings.of(slope, data).at(data.drift)[:, 0]
        if (values - schedule.step_means(values)).var() > _AMONG_SITES * values.var():
            yield replace(slope, centre=values.mean(), scale=values.std())


def _share(data: Data) -> float:
    """The sill that most parts start with."""
    return Scales.of(data.sample).variance / 16


def _step_and_span(data: Data) -> tuple[float, float]:
    span = np.ptp(data.points[:, TIME])
    return Schedule.of(data.points).interval or span, span
