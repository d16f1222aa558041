"""The error models, which turn a kriger's moments into a distribution at each target."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from jaxkrige._data import Transform
from jaxkrige._kriging.kriger import Moments
from jaxkrige._kriging.supports import Locations, Support
from jaxkrige._kriging.tiles.run import least_tol
from jaxkrige._records import Record
from jaxkrige._results import KNOTS, Calibrated, Mixed, Predictive, Tails, normal_rule, pooled
from jaxkrige._uncertainty.calibration import Calibration

_Latent = tuple[np.ndarray, np.ndarray, Transform]  # The mean and variance, and their scale.

_HERMITE_TERMS = 10
_AT_BOUND = 1e-6  # Of the sill, or of its root: the default tolerance of tiles.


class Scaling(Record):
    """How k columns of centred values relate to the user's.

    Attributes:
        offset: What was subtracted from each on the scale of the `transform`, `(k,)`.
        limits: The bounds, in the original units; infinite at an open end.
        sill: Or for a model with none, the variance of the values. It is zero if nothing varies.
        one_column: Whether the values, and so the results, have no axis of columns.
    """

    offset: np.ndarray
    transform: Transform
    limits: tuple[float, float]
    sill: Any
    one_column: bool

    @property
    def bounded(self) -> bool:
        return bool(np.isfinite(self.limits).any())

    @property
    def centred_limits(self) -> np.ndarray:
        """The bounds on the krigers' scale, `(2, k)`."""
        return self.transform.forward(np.array(self.limits))[:, None] - self.offset


class ErrorModel(Record):
    """Gaussian errors on the transformed scale, clipped at any bounds. The others extend it.

    Attributes:
        draws: How many posterior draws the moments have, on an axis before the columns; or 0.
    """

    scaling: Scaling
    draws: int

    def distribution(self, moments: Moments, support: Support) -> Predictive:
        """The distribution at the support's targets, from the moments at its nodes."""
        nodes, variance = self._by_column(*moments)
        if not support.averages:
            return self._shaped_like_values(self._around(nodes, variance, support, nodes))
        variance = support.by_target(variance)
        if self.scaling.transform:
            return self._shaped_like_values(self._lognormal(support.by_target(nodes), variance))
        # Held within the bounds node by node, so that totals agree with the map.
        mean = support.by_target(np.clip(nodes, *self.scaling.centred_limits))
        return self._shaped_like_values(self._around(mean, variance, support, nodes))

    def blank(self, shape: tuple[int, ...], dtype: Any, averages: bool = False) -> Predictive:
        """A distribution of NaN for targets of that shape, from a model with no calibration yet."""
        nothing = np.empty((0, *[self.draws] * bool(self.draws), len(self.scaling.offset)), dtype)
        if averages and self.scaling.transform:
            none = self._lognormal(nothing, nothing)
        else:
            none = self._around(nothing, nothing, Support(), nothing)

        def filled(array: np.ndarray) -> np.ndarray:
            return np.full(
                (*shape, *array.shape[1:]), 0 if array.dtype.kind == "i" else np.nan, array.dtype
            )

        return self._shaped_like_values(none).map(filled)

    def expansion(self, mean: np.ndarray, variance: np.ndarray, points: np.ndarray) -> Moments:
        """Each node's expected value under one model, and its Hermite coefficients."""
        alone = replace(self, scaling=replace(self.scaling, one_column=False), draws=0)
        at_nodes = alone.distribution((mean, variance), Locations(points, points))
        scores, weights = normal_rule(49)
        orders = np.arange(1, _HERMITE_TERMS + 1)[:, None]
        rule = special.eval_hermitenorm(orders, scores) / np.sqrt(special.factorial(orders))
        values = np.array([at_nodes.at_score(score) for score in scores])
        return at_nodes.mean, np.tensordot(rule * weights, values - values[len(scores) // 2], 1)

    def of_columns(self, columns: np.ndarray) -> ErrorModel:
        return replace(self, scaling=replace(self.scaling, offset=self.scaling.offset[columns]))

    @property
    def reshapes(self) -> bool:
        """Whether its distribution differs from kriging's own Gaussians, clipped."""
        return self.scaling.bounded and not self.draws

    def clipped(self, latent: np.ndarray) -> np.ndarray:
        """Transform values back, and hold them within the bounds."""
        return np.clip(self.scaling.transform.backward(latent), *self.scaling.limits)

    def _around(
        self, mean: np.ndarray, variance: np.ndarray, support: Support, nodes: np.ndarray
    ) -> Predictive:
        """The distribution around the targets' moments, with an axis of columns."""
        latent = self._latent(mean, variance)
        if self.draws:
            return Mixed.of(*latent, self.scaling.limits)
        return self._of_any_shape(latent) if self.scaling.bounded else Predictive(*latent)

    def _of_any_shape(
        self,
        latent: _Latent,
        spread: Any = None,
        smoothed: Any = 0,
        shapes: Any = None,
        tails: Any = None,
    ) -> Calibrated:
        """A bounded distribution, which is Gaussian unless told otherwise."""
        shape, count = latent[0].shape, len(self.scaling.offset)
        return Calibrated(
            *latent,
            np.sqrt(latent[1]) if spread is None else spread,
            np.broadcast_to(np.arange(count, dtype=np.int32), shape),
            np.broadcast_to(smoothed if np.ndim(smoothed) else np.float32(0), shape),
            [KNOTS] * count if shapes is None else list(shapes),
            self.scaling.limits,
            tails or [None] * count,
        )

    def _lognormal(self, mean: np.ndarray, variance: np.ndarray) -> Predictive:
        """The lognormal with these moments in the original units, for areas under a transform."""
        mean, variance = self._pooled(mean, variance)
        mean = np.maximum(mean, 1e-150)
        spread = np.log1p(variance / mean**2)
        low, high = self.scaling.limits
        limits = (low, high) if low > 0 or high < np.inf else (-np.inf, np.inf)
        return Mixed.of(
            (np.log(mean) - spread / 2)[:, None], spread[:, None], Transform.of(0.0), limits
        )

    def _pooled(self, mean: np.ndarray, variance: np.ndarray) -> Moments:
        """The moments of the mixture over any posterior draws."""
        return pooled(mean, variance) if self.draws else (mean, variance)

    def _by_column(self, mean: np.ndarray, variance: np.ndarray) -> Moments:
        """Give each column a variance. It is zero if nothing varies, whatever was kriged with."""
        variance = variance[..., None] if variance.ndim < mean.ndim else variance
        variance = variance * bool(np.any(self.scaling.sill))
        return mean, variance.repeat(mean.shape[-1] // variance.shape[-1], -1)

    def _latent(self, mean: np.ndarray, variance: np.ndarray) -> _Latent:
        """Undo the centring. A datum at a bound comes back exactly, and not just inside it."""
        scaling = self.scaling
        mean = mean + scaling.offset.astype(mean.dtype)
        close = max(_AT_BOUND, least_tol(mean.dtype))
        for end in filter(np.isfinite, scaling.transform.forward(np.array(scaling.limits))):
            known = (variance <= close * scaling.sill) & (
                abs(mean - end) <= close * scaling.sill**0.5
            )
            if known.any():
                mean[known], variance = end, np.where(known, 0, variance)
        return mean, variance, scaling.transform

    def _shaped_like_values(self, found: Predictive) -> Predictive:
        return found.map(lambda array: array[..., 0]) if self.scaling.one_column else found


class CalibratedErrors(ErrorModel):
    """Errors whose size and shape were learnt from held-out data. A posterior is pooled first.

    Attributes:
        calibration: None if the data are too few. The errors are then Gaussian.
        sill: The model's own, which may be infinite.
        blur: The variance of a block along an axis; 0 for points.
    """

    calibration: Calibration | None
    sill: float
    blur: float

    @property
    def reshapes(self) -> bool:
        return True

    def with_factor(self, moments: Moments, factor: np.ndarray) -> Predictive:
        """The distribution at points whose errors are known to be `factor` times kriging's."""
        mean, variance = self._pooled(*self._by_column(*moments))
        return self._shaped_like_values(self._scaled(mean, variance, factor, averages=False))

    def _around(
        self, mean: np.ndarray, variance: np.ndarray, support: Support, nodes: np.ndarray
    ) -> Predictive:
        mean, variance = self._pooled(mean, variance)
        if self.calibration is None:
            return self._of_any_shape(self._latent(mean, variance))
        if support.averages:
            nodes = nodes.mean(axis=-2) if self.draws else nodes
            factor = self.calibration.factor(nodes, None, support)
            factor = np.sqrt(support.by_target(factor**2))
        else:
            at_points = None if self.blur else variance
            factor = self.calibration.factor(mean, at_points, support, self.blur)
        return self._scaled(mean, variance, factor, support.averages or self.blur > 0)

    def _scaled(
        self, mean: np.ndarray, variance: np.ndarray, factor: np.ndarray, averages: bool
    ) -> Calibrated:
        assert self.calibration is not None
        learnt, latent, smoothed = self.calibration, self._latent(mean, variance), 0
        variance, tails = latent[1], self._tails(learnt)
        if averages:  # Skewness falls with the deviation, as it does for a mean of many errors.
            smoothed = np.nan_to_num(1 - np.minimum(np.sqrt(variance) / learnt.usual, 1))
        spread = learnt.spread(variance, factor, self.sill or np.inf)
        # The mean size of an error is kept under half the data's range, as any guess's would be.
        sizes = abs(learnt.shapes) @ special.softmax(-(KNOTS**2) / 2)
        for column, own in enumerate([] if self.scaling.transform else tails):
            most = own.reach(variance[..., column]) / (2 * sizes[column])
            np.minimum(spread[..., column], most, out=spread[..., column], casting="same_kind")
        return self._of_any_shape(latent, spread, smoothed, learnt.shapes, tails)

    def _tails(self, learnt: Calibration) -> list[Tails]:
        spans = np.ptp(
            self.scaling.transform.backward(learnt.extremes + self.scaling.offset), axis=0
        )
        # With a constant trend, kriging's variance is never more than twice the sill.
        deviation = np.sqrt(2 * self.sill) if self.sill < np.inf else learnt.usual
        each = zip(spans.tolist(), learnt.clearances.tolist())
        return [Tails(span, float(deviation) or np.inf, clearance) for span, clearance in each]


class ErrorsByColumn(CalibratedErrors):
    """Calibrated errors for columns with gaps. Each of the `parts` has its columns and its own."""

    parts: tuple[tuple[np.ndarray, ErrorModel], ...]

    def distribution(self, moments: Moments, support: Support) -> Predictive:
        mean, variance = self._by_column(*moments)
        whole = None
        for columns, errors in self.parts:
            piece = errors.distribution((mean[..., columns], variance[..., columns]), support)
            shape = piece.latent_mean.shape[:-1]
            whole = whole or self.blank(shape, mean.dtype, support.averages)
            whole.put((..., columns), piece)
        assert whole is not None
        return whole

    def of_columns(self, columns: np.ndarray) -> ErrorModel:
        return next(errors for own, errors in self.parts if np.array_equal(own, columns))
