"""The automatic fit of records over time: one sum of products, by likelihood with weak priors."""

import numpy as np

from jaxkrige._data import Data, Options, Schedule
from jaxkrige._fitting.likelihood import require_restricted
from jaxkrige._fitting.methods import Estimate, by_likelihood
from jaxkrige._fitting.named import fit_by_scoring
from jaxkrige._fitting.parameters import held_names, with_free_metric
from jaxkrige._fitting.record_blocks import record_blocks
from jaxkrige._fitting.starts import FAMILIES, Scales, family_names
from jaxkrige._messages import progress_bar
from jaxkrige._models import (
    TIME,
    Exponential,
    Model,
    Nugget,
    Piecewise,
    SpaceTime,
    Spectral,
    with_angles,
)

_PRIOR_SPREAD = 2.0  # Of each parameter's logarithm. It settles only what the data leave open.
_TOL = 0.1  # Of the log posterior.
_EVALUATIONS = 100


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
    held, blocks = held_names(start, options.hold, options.free), record_blocks(data.sample)
    spread = _PRIOR_SPREAD if isinstance(options.model, str) else 10 * _PRIOR_SPREAD
    if not start._bounded or any(isinstance(part, Piecewise | Spectral) for part in start._walk()):
        return by_likelihood([start], blocks, held, options)
    with progress_bar("Fitting", 1, options.progress):
        start = with_free_metric(start, held)
        found = fit_by_scoring(
            start, blocks, held, restricted, lambda x, _: x / spread, _TOL, _EVALUATIONS
        )
    return Estimate(with_angles(found.model), found.converged, found.objective)


def _start(data: Data, options: Options) -> Model:
    """Patterns that are new each step, that pass, linger and last; and the region's own course."""
    names = family_names(options.model)
    if options.hold or (names != ["auto"] and not set(names) <= FAMILIES.keys() - {"power"}):
        raise ValueError(
            "With times, a name is 'auto' or a family with a sill, and has no values to hold. For "
            "anything else, start from a SpaceTime of your own."
        )
    share = Scales.of(data.sample).variance / 16
    width, span = np.linalg.norm(np.ptp(data.places, axis=0)) or 1.0, np.ptp(data.points[:, TIME])
    step = Schedule.of(data.points).interval or span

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
