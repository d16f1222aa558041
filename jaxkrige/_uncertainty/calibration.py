"""The law of the errors at any target: mean + kriging deviation × scale × shape."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from jaxkrige._data import Space, Wake
from jaxkrige._kriging.holdout import Holdout
from jaxkrige._kriging.supports import Support
from jaxkrige._records import Record
from jaxkrige._results import KNOTS, with_mean_zero
from jaxkrige._uncertainty.errors import FEWEST_ERRORS, NearAndFar
from jaxkrige._uncertainty.kernels import Kernels
from jaxkrige._uncertainty.scale import Checks, Scale, likeliest_offset, shape_of

# Where nearby sites weigh this little in all, errors far from the data count for half.
_LONELY = 0.1
_LOWEST = 10  # The fewest predictions nearest a bound that show how wrong such ones are.
_LEAST_CLEARANCE = 0.02  # Spreads.
_BIAS = 0.005  # Of the values' deviation: the most that the clearance may add to an average draw.
_FAMILIAR = 0.8  # The share of held-out errors whose kriging deviation counts as well tried.
_TAILS = np.array([-2.0, 2.0])  # Normal scores.


class Calibration(Record):
    """What held-out errors show of k columns of values, on the centred and transformed scale.

    Attributes:
        near, far: The scale beside the data, and in the gaps between lines or clusters, if any.
        wake: If those are lines, the ground on them.
        shapes: The quantiles of the rescaled errors at `KNOTS`, `(k, knots)`.
        clearances: The least distance from a distribution's mean to a bound, in spreads, `(k,)`.
        extremes: The least and the most of the values, `(2, k)`.
        usual: The kriging deviation of a typical point.
        offset: The deviation that errors in the gaps have beyond kriging's own.
        familiar: The largest kriging deviation that the held-out errors speak for.
        scatter: The spread of the values about their trend, `(k,)`: that of errors far from all.
        gap_rmse: Of the errors in those gaps.
    """

    near: Scale
    far: Scale | None
    wake: Wake | None
    shapes: np.ndarray
    clearances: np.ndarray
    extremes: np.ndarray
    usual: float
    offset: float
    familiar: float
    scatter: np.ndarray
    gap_rmse: float | None

    @classmethod
    def of(
        cls,
        data: Holdout,
        errors_of: Callable[[Holdout], NearAndFar],
        bounds: Any,
        stretch: np.ndarray,
        space: Space,
    ) -> "Calibration | None":
        """Learn from the data's held-out errors; None if too few sites can be predicted."""
        if len(data.sample.points) < FEWEST_ERRORS:
            return None
        close, distant = errors_of(data)
        if close is None:
            return None
        near = Scale.of(close, bounds, stretch, space)
        far, offset = None, 0.0
        if distant is not None:
            offset = likeliest_offset(distant)
            far = Scale.of(
                replace(distant, std=np.hypot(distant.std, offset)), bounds, stretch, space
            )
        rescaled = _pooled(near, far)
        if far is not None:  # Errors in the gaps may have longer tails than the shared shape.
            own, shared = (
                np.ptp(shape_of(e, _TAILS), axis=0) for e in (far.checks.rescaled, rescaled)
            )
            far = far.times(np.maximum(own / np.where(shared > 0, shared, 1), 1))
        wake = Wake(data.sample.points) if distant and distant.lines else None
        usual = float(np.nanmedian(close.std))
        familiar = float(np.nanquantile((distant or close).std[:, -1], _FAMILIAR))
        drift, values = data.sample.drift, data.sample.values
        scatter = abs(values - drift @ np.linalg.lstsq(drift, values)[0]).mean(axis=0)
        scatter /= np.maximum(abs(rescaled).mean(axis=0), 1e-300)
        extremes = np.array([values.min(axis=0), values.max(axis=0)])
        deviations = extremes, usual, offset, familiar, scatter, distant.rmse if distant else None
        return cls(
            near, far, wake, _shapes(rescaled), _clearances(near.checks, bounds), *deviations
        )

    def spread(self, variance: np.ndarray, factor: np.ndarray, sill: float) -> np.ndarray:
        """The spread of errors `(..., k)` with that kriging variance and that `factor`.

        Calm neighbours say nothing of the variance that lies beyond any that was held out. That
        part is at least its share of the values' own scatter.
        """
        unfamiliar = np.maximum(variance - self.familiar**2, 0)
        added = unfamiliar * np.maximum(self.scatter**2 / sill - factor**2, 0)
        return np.sqrt(variance * factor**2 + added).astype(variance.dtype, copy=False)

    def without(self, checks: slice) -> "Calibration":
        """The calibration with shapes that some of the near scale's checks had no say in."""
        near = np.arange(len(self.near.checks.rows))
        return replace(
            self, shapes=_shapes(np.delete(_pooled(self.near, self.far), near[checks], 0))
        )

    def factor(
        self, mean: np.ndarray, variance: Any, support: Support, blur: Any = 0.0
    ) -> np.ndarray:
        """The spread over the kriging deviation, for predictions `(..., k)` on a `support`.

        `variance` is kriging's at those points. For parts of a larger support it is None.
        """

        def sums(kernels: Kernels) -> np.ndarray:
            return support.sample(kernels, blur)

        if self.far is None:
            return self.near.factor(mean, map(sums, self.near.kernels))
        close = self.near.kernels if self.near.trust.any() or not self.wake else ()
        nearby = list(map(sums, close))
        near = self.near.factor(mean, nearby)
        far = self.far.factor(mean, map(sums, self.far.kernels))
        if self.offset:  # Right at a site, the error is zero all the same.
            own = self.far.checks.std.mean() ** 2 if variance is None else variance
            # Calm neighbours say nothing of the next line's offset.
            offset = self.offset * np.maximum(far, self.far.overall if self.wake else 0)
            far = np.sqrt(far**2 + offset**2 / (own + (0.1 * self.usual) ** 2))
        if self.wake is None:
            return near + (far - near) / (1 + nearby[-1][..., -1:] / _LONELY)
        off_line = self.wake.off_line(support.sites, blur)
        return near + (far - near) * off_line.reshape(*mean.shape[:-1], 1)


def _pooled(near: Scale, far: Scale | None) -> np.ndarray:
    return np.vstack([scale.checks.rescaled for scale in (near, far) if scale])


def _shapes(rescaled: np.ndarray) -> np.ndarray:
    """The quantiles of each column's rescaled errors; a Gaussian's if they are all zero."""
    shapes = shape_of(rescaled, KNOTS).T
    return np.array([with_mean_zero(shape) if shape.any() else KNOTS for shape in shapes])


def _clearances(checks: Checks, bounds: np.ndarray) -> np.ndarray:
    """How far from their bound the values were, where the predictions were nearest to one."""
    spread, sides = np.maximum(checks.spread, 1e-300), np.reshape(bounds, (2, 1, -1))
    side = abs(checks.mean - sides).argmin(axis=0)
    predicted, actual = (np.choose(side, abs(a - sides)) for a in (checks.mean, checks.values))
    with np.errstate(over="ignore"):
        ratios = predicted / spread
    lowest = ratios <= np.sort(ratios, axis=0)[:_LOWEST][-1]
    seen = np.sum(actual, axis=0, where=lowest) / np.sum(spread, axis=0, where=lowest)
    # Clipping alone would leave a mean of half the errors' mean size.
    trials = np.linspace(0, 1, 33)[:, None] * np.minimum(seen, abs(checks.rescaled).mean(0) / 2)
    bias = np.maximum(trials[:, None] * spread - predicted, 0).mean(axis=1)
    allowed = np.where(bias <= _BIAS * checks.values.std(axis=0), trials, 0)
    return np.maximum(allowed.max(axis=0), _LEAST_CLEARANCE)
