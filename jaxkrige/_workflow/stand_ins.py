"""Non-detects as noisy values that any kriger can take, by expectation propagation.

Each gets a stand-in: the value and noise with which kriging gives its site the mean and variance
of what the other data predict there, cut off at its limit. A limit far above that prediction says
nothing, and so its stand-in has a very large noise.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from jaxkrige._data import Data, Inferred, Options, Targets, Transform, Truncated
from jaxkrige._kriging.kriger import Moments
from jaxkrige._messages import warn
from jaxkrige._models import Model, with_reach
from jaxkrige._numerics import own_settings
from jaxkrige._results import Fit
from jaxkrige._simulation.fields import Scattered
from jaxkrige._workflow.layouts import layout_of

_MOST_SWEEPS, _SETTLED = 40, 1e-3  # Of the held-out deviation.
_LEAST_STEP = 0.25
# The least share of the held-out variance that a stand-in removes. More is needed to move the mean
# to one that was found on another scale.
_LEAST_SHARE, _LEAST_SHARE_TO_MOVE = 1e-4, 0.2
_DEPTH = 5  # Deviations below all the data. Without a floor, a class of non-detects has no level.
_NEGATIVE = (
    "Under this model some non-detects are likely to be negative, though no value is. If none can "
    "be, give bounds=(0, None), or let a model be fitted."
)


def with_stand_ins(data: Data, fit: Fit) -> Data:
    """The data as they are kriged under `fit`. Only non-detects change, and only once."""
    if data.non_detects is None or isinstance(data.non_detects, Inferred):
        return data
    # A fit is scored and then mapped, and both want the same stand-ins.
    model, limits, found = vars(data).get("_stand_ins", (None, None, None))
    if model is not fit.model or limits != fit._limits:
        with own_settings():
            found = _inferred(data, fit)
        vars(data)["_stand_ins"] = fit.model, fit._limits, found
    return found


def propagated(data: Data, fit: Fit, start: Data | None = None) -> tuple[Data, Truncated]:
    """Plain data that hold the stand-ins, and the law of each non-detect on their centred scale."""
    below, sample = data.below_limit, data.sample
    high = data.transform.forward(data.observed[below]) - data.offset
    sill = fit.model.sill if fit.model._bounded else sample.values.var()
    deepest = sample.values.min() - max(_DEPTH * np.sqrt(sill), np.ptp(sample.values))
    least = max(fit._limits[0], 0) if data.transform else fit._limits[0]
    low = np.maximum(data.transform.forward(least) - data.offset, deepest)
    low = np.minimum(np.where(data.noise[below] > 0, deepest, low), high)

    def law(mean: np.ndarray, variance: np.ndarray) -> Truncated:
        return Truncated(mean, np.sqrt(variance), low, high)

    found, held_out = _matched(data, fit.model, lambda *m: law(*m).moments(), _LEAST_SHARE, start)
    return found, law(*held_out)


def on_scale(data: Data, power: float) -> Data:
    """Untransformed data that are never negative, under that Box-Cox power instead."""
    transform, values = Transform.of(power), data.latent[:, 0]
    latent = transform.forward(np.where(values > 0, values, 0))
    slope = transform.slope(np.maximum(values, np.sqrt(data.noise)))
    noise = data.noise / np.where(data.noise > 0, slope, 1) ** 2
    offset, drift = latent.mean(keepdims=True), data.drift
    changes: dict[str, Any] = {"values": latent - offset, "offset": offset, "noise": noise}
    if not drift.shape[1]:  # A known mean is not known on another scale.
        changes |= {"drift": np.ones((len(data), 1)), "kind": "constant"}
    return replace(data, transform=transform, **changes)


def suits_a_scale(data: Data, power: float = 1.0) -> bool:
    """Whether the values are untransformed amounts, which that power can take."""
    rounding = 1e-12 * abs(data.observed).max()
    least = data.observed.min() + (rounding if power > 0 else -rounding)
    return not data.transform and least > 0 and data.observed[data.below_limit].min() > 0


def as_measured(data: Data, model: Model, simulated: np.ndarray, random: Any) -> np.ndarray:
    """Joint draws of the centred values, `(count, n)`, with each non-detect below its limit.

    Args:
        data: With their stand-ins.
        simulated: Unconditional draws of the measurements, with their own noise.
    """
    inferred, below = data.non_detects, data.below_limit
    assert isinstance(inferred, Inferred)
    added = data.noise - inferred.noise
    errors = random.normal(0, np.sqrt(added), simulated.shape)
    misfits = data.values - simulated - errors
    mean, variance = _held_out(data, model, misfits.T, data.noise, np.flatnonzero(below))
    # Kriging moves a noisy datum toward what the others predict, by its noise's share.
    moves = np.nan_to_num((mean.T - misfits[:, below]) * added[below] / variance)
    drawn = np.tile(data.values, (len(simulated), 1))
    gaussian = (data.values - errors)[:, below] + moves
    drawn[:, below] = data.transform.forward(inferred.at_same_quantile(gaussian)) - data.offset
    return drawn


def on_non_detects(data: Data, targets: Targets) -> np.ndarray:
    """The flattened targets that lie on the site of a non-detect with no noise."""
    wanted, sites = np.flatnonzero(targets.wanted()), data.below_limit & (data.completed.noise == 0)
    tree, points = KDTree(data.points[sites]), targets.points(data)[wanted]
    return wanted[np.isfinite(tree.query(points, distance_upper_bound=data.resolution)[0])]


def _inferred(data: Data, fit: Fit) -> Data:
    pilot, below = fit._pilot, data.below_limit
    if below.all() and data.drift.shape[1]:
        raise ValueError(
            "No value was detected, so the data only say that the level is below their limits. "
            "To map that, give a model and the mean with trend=number."
        )
    if not fit.model.sill:  # Nothing varies, so there is nothing to infer from.
        return replace(data, non_detects=None)
    if pilot is not None and suits_a_scale(data, pilot.transform or 0.0):
        scaled = on_scale(data, pilot.transform or 0.0)
        found, law = propagated(scaled, replace(pilot, bounds=fit.bounds))
        drawn = _with_laws(scaled, found, law, pilot.model).completed.observed - data.offset
        moments = law.moments(lambda v: scaled.transform.backward(v + scaled.offset) - data.offset)
        found, held_out = _matched(data, fit.model, lambda *_: moments, _LEAST_SHARE_TO_MOVE)
        moments = moments[0], _within_reach(moments[1], held_out[1], _LEAST_SHARE_TO_MOVE)
        drawn = np.where(below, drawn, data.values)
        return replace(found, non_detects=_record(data, scaled, law, moments, drawn))
    found, law = propagated(data, fit)
    if suits_a_scale(data) and not fit.method and (law.moments()[0] + data.offset < 0).any():
        warn([_NEGATIVE])
        found = replace(found, notes=(*found.notes, _NEGATIVE))
    return _with_laws(data, found, law, fit.model)


def _with_laws(data: Data, found: Data, law: Truncated, model: Model) -> Data:
    """The data that were `found`, with the non-detects' laws and one draw from them."""
    record = partial(_record, data, data, law, law.moments())
    found, random = replace(found, non_detects=record(data.values)), np.random.default_rng(0)
    field = Scattered(_kriged_with(data, model), data.points[:0], data.points, "")
    simulated = field.draw(random, 1)[1] + random.normal(0, np.sqrt(data.noise))
    return replace(found, non_detects=record(as_measured(found, model, simulated, random)[0]))


def _record(data: Data, scaled: Data, law: Truncated, moments: Moments, drawn: Any) -> Inferred:
    offset, below = scaled.offset, data.below_limit
    parts = law.centre + offset, law.spread, law.low + offset, law.high + offset
    by_row = np.ones((6, len(data)))
    by_row[:, below] = *parts, moments[0], np.maximum(moments[1], 1e-300)
    limits = np.where(below, data.observed, np.nan)
    return Inferred(limits, data.noise, scaled.transform, *by_row, drawn)  # type: ignore[call-arg]


def _matched(
    data: Data,
    model: Model,
    wanted: Callable[[np.ndarray, np.ndarray], Moments],
    least_share: float,
    start: Data | None = None,
) -> tuple[Data, Moments]:
    """Data whose stand-ins give the moments `wanted` from each held-out prediction; and those."""
    rows = np.flatnonzero(data.below_limit)
    values, noise = (start or data).values.copy(), (start or data).noise.copy()
    own, scatter = data.noise[rows], data.values.var() or 1.0
    if start is None:
        noise[rows] += scatter / 4
    step, last = 1.0, np.inf
    for _ in range(_MOST_SWEEPS):
        added = noise[rows] - own
        mean, variance = _held_out(data, model, values[:, None], noise, rows)
        # A site that the trend needs, alone in its class, has no prediction.
        known = np.isfinite(variance)
        mean = np.where(known, mean[:, 0], data.values[rows])
        variance = np.where(known, np.maximum(variance - added, 1e-12 * scatter), scatter)
        target, spread = wanted(mean, variance)
        share = 1 - _within_reach(spread, variance, least_share) / variance
        now = variance / (variance + added)
        misses = (mean + now * (values[rows] - mean) - target) / np.sqrt(variance), now - share
        if (miss := np.sqrt(np.mean(np.square(misses)))) < _SETTLED:
            break
        # Neighbours all move at once, and may overshoot together.
        step, last = max(step / 2, _LEAST_STEP) if miss > 0.9 * last else step, miss
        old, new = (1 - step) / added, step * share / (variance * (1 - share))
        values[rows] = (old * values[rows] + new * (mean + (target - mean) / share)) / (old + new)
        noise[rows] = own + 1 / (old + new)
    return replace(data, values=values, noise=noise, non_detects=None), (mean, variance)


def _within_reach(wanted: np.ndarray, held_out: np.ndarray, least_share: float) -> np.ndarray:
    return np.clip(wanted, 1e-8 * held_out, (1 - least_share) * held_out)


def _held_out(data: Data, model: Model, values: Any, noise: Any, rows: np.ndarray) -> Moments:
    sample = data.sample._replace(values=values, noise=noise)
    return layout_of(data).choice(Options())(_kriged_with(data, model), sample).hold_out(rows)


def _kriged_with(data: Data, model: Model) -> Model:
    return with_reach(data.placed(model), data.resolution / 2)
