"""The truncated normal distribution, however far into a tail it is cut."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(32)


class Truncated(NamedTuple):
    """Normals with that `centre` and `spread`, given that they lie from `low` to `high`."""

    centre: Any
    spread: Any
    low: Any
    high: Any

    def at_score(self, score: Any) -> np.ndarray:
        """The quantile at a standard normal score."""
        low, high = ((end - self.centre) / self.spread for end in (self.low, self.high))
        side = np.where(low > -high, -1, 1)  # A lower tail keeps its digits.
        shares = (
            special.log_ndtr(side * end) + special.log_ndtr(sign * score)
            for end, sign in ((low, -1), (high, 1))
        )
        found = side * special.ndtri_exp(np.minimum(np.logaddexp(*shares), -1e-300))
        return np.clip(self.centre + self.spread * found, self.low, self.high)

    def moments(self, of: Callable = lambda values: values) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance of the values, or of a function of them."""
        values = np.stack([of(self.at_score(node)) for node in _NODES], axis=-1)
        weights = _WEIGHTS / _WEIGHTS.sum()
        mean = values @ weights
        return mean, (values - mean[..., None]) ** 2 @ weights
