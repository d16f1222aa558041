"""Transforms of the values."""

from __future__ import annotations

from numbers import Real
from typing import Any

import numpy as np
from scipy import special

from jaxkrige._records import Record

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(40)


class Transform(Record, eq=True):
    """A map from the values to the scale on which they are kriged. This one changes nothing."""

    power: float | None = None

    @staticmethod
    def of(power: float | None) -> Transform:
        return Transform() if power is None else BoxCox(power)

    @property
    def logarithmic(self) -> bool:
        return self.power == 0

    def forward(self, values: Any) -> Any:
        return values

    def backward(self, latent: Any) -> Any:
        return latent

    def slope(self, values: Any) -> Any:
        """The derivative of `backward`, where it gives these values."""
        return 1.0

    def moments(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance in the original units, of a Gaussian on the transformed scale."""
        return mean, variance

    def __bool__(self) -> bool:
        return self.power is not None


class BoxCox(Transform):
    """y = (v^λ - 1) / λ for a `power` λ, which is log v for λ = 0."""

    power: float

    def forward(self, values: Any) -> Any:
        """Values at or below zero go to the bottom of the transformed scale."""
        return np.where(
            np.less(values, 0), -np.inf, special.boxcox(np.maximum(values, 0), self.power)
        )

    def backward(self, latent: Any) -> Any:
        """The Gaussian tail that falls below the transform's range goes to zero."""
        if self.logarithmic:
            return np.exp(latent)
        return np.maximum(1 + self.power * latent, 0) ** (1 / self.power)

    def slope(self, values: Any) -> Any:
        return values if self.logarithmic else np.where(values > 0, values ** (1 - self.power), 0)

    def moments(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.logarithmic:
            expected = np.exp(mean + variance / 2)
            return expected, expected**2 * np.expm1(variance)
        median, spread = self.backward(mean), np.sqrt(variance)
        first, second = np.zeros_like(mean), np.zeros_like(mean)
        for node, weight in zip(_NODES, _WEIGHTS / _WEIGHTS.sum()):
            departure = self.backward(mean + node * spread) - median
            first += weight * departure
            second += weight * departure**2
        return median + first, np.maximum(second - first**2, 0)

    def __str__(self) -> str:
        return "log" if self.logarithmic else f"Box-Cox with power {self.power:g}"


def as_transform(transform: Any, values: np.ndarray) -> Transform:
    """The transform that the option names, once the values are found to suit it."""
    if transform is None:
        return Transform()
    named = isinstance(transform, str) and transform in ("log", "box-cox")
    numeric = isinstance(transform, Real) and not isinstance(transform, bool)
    if not (named or (numeric and 0 <= transform <= 2)):
        raise ValueError(
            f"Unknown transform {transform!r}. Use 'log', 'box-cox' to have the power estimated, "
            "or a Box-Cox power from 0 to 2."
        )
    measured = values[~np.isnan(values)]
    takes_zero = numeric and transform > 0
    if outside := int((measured < 0 if takes_zero else measured <= 0).sum()):
        remedy = "Use no transform: the default allows for skew."
        if measured.min() == 0:
            remedy += " Or use transform=0.5, which takes zeros."
        raise ValueError(
            f"The {transform!r} transform needs positive values, but {outside} are zero or "
            f"negative (the least is {measured.min():g}). {remedy}"
        )
    if transform == "box-cox":
        return BoxCox(_likeliest_power(measured))
    return BoxCox(0.0 if transform == "log" else float(transform))


def _likeliest_power(values: np.ndarray) -> float:
    """The likeliest power from 0 to 1, for independent values.

    Below 0 the mean would be infinite.
    """
    logs = np.log(values) - np.log(values).mean()
    powers = np.arange(21) / 20
    # With the geometric mean scaled to 1, the likelihood falls with the variance alone.
    return float(powers[np.argmin([special.boxcox(np.exp(logs), p).var() for p in powers])])
