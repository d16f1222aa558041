"""Other calibrations that as few held-out errors could have given.

A calibration's own error is slight at one target. But all the targets share it, so it does not
average out of a sum as their own errors do, and on skewed data it can be half a total's variance.
"""

import numpy as np
from scipy import special

from jaxkrige._results import Calibrated
from jaxkrige._uncertainty.calibration import Calibration

# The standard error of the power of the local scale, times the root of the number of errors. It was
# set on simulated lognormal fields, and allows for the largest errors being missed by a survey.
_SCALE_ERROR = 3.0
_MOST_SCALE_ERROR = 0.7  # In the logarithm of one target's scale.
_SCORES = np.linspace(-3, 3, 13)


class Recalibration:
    """Gives the quantiles of a flat `mapped` distribution under a new calibration at each call.

    Three things vary, none of which moves the mean:
    - the shape, by a Bayesian bootstrap of the errors' quantiles;
    - the slope of the errors on the predicted level, which a wrong variogram would tilt;
    - how far the long tail follows the local scale.
    """

    def __init__(
        self, mapped: Calibrated, learnt: Calibration, offset: float, random: np.random.Generator
    ) -> None:
        checks, self.mapped, self.random = learnt.near.checks, mapped, random
        self.count = count = len(checks.rows)
        self.knots = special.ndtri(np.arange(1, count + 1) / (count + 1))
        predicted, level = np.sort(checks.mean[:, 0]) + offset, mapped.latent_mean
        ranks = np.searchsorted(predicted, level) + np.searchsorted(predicted, level, "right")
        self.levels = special.ndtri((ranks + 1) / (2 * count + 2))

        quantiles = np.array([np.nanmean(mapped.at_score(score)) for score in _SCORES])
        slopes = np.interp(self.knots, _SCORES, np.gradient(quantiles))
        self.weights = slopes / (slopes.sum() or 1)  # Of each knot, in the mean value.

        self.median = mapped.at_score(0.0)
        self.side = 1 if quantiles[0] + quantiles[-1] >= 2 * quantiles[len(_SCORES) // 2] else -1
        with np.errstate(divide="ignore", invalid="ignore"):
            factors = np.log(mapped.spread / np.sqrt(mapped.latent_variance))
            errors = _SCALE_ERROR * (factors - np.log(checks.factor).mean()) / count**0.5
        # A tail that a bound cuts off could only shrink.
        free = np.isfinite(errors) & (
            mapped.at_score(3.0 * self.side) != mapped.bounds[max(self.side, 0)]
        )
        self.scale_errors = np.clip(
            np.where(free, errors, 0), -_MOST_SCALE_ERROR, _MOST_SCALE_ERROR
        )

    def at_score(self, scores: np.ndarray) -> np.ndarray:
        tilt, stretch = self.random.standard_normal(2)
        scores = scores + tilt * self.levels / self.count**0.5
        drawn = np.sort(self.random.standard_normal(self.count))
        shifts = self.knots - drawn
        scores += np.interp(scores, drawn, shifts - self.weights @ shifts)
        values = self.mapped.at_score(np.clip(scores, -6, 6))
        tail = self.side * np.maximum(self.side * (values - self.median), 0)
        values += tail * np.expm1(stretch * self.scale_errors - self.scale_errors**2 / 2)
        return np.clip(values, *self.mapped.bounds)
