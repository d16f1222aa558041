"""Starting models for named families, scaled to the data."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from jaxkrige._data import Sample
from jaxkrige._fitting.likelihood import detrended
from jaxkrige._models import (
    Anisotropic,
    FreeMetric,
    Isotropic,
    Model,
    MovingAverage,
    Spectral,
    parametric,
    with_angles,
)
from jaxkrige._records import Record

FAMILIES: dict[str, Callable[[float, float], Model]] = {
    **{
        re.sub("(?<=.)(?=[A-Z])", "-", name).lower(): family
        for name, family in vars(parametric).items()
        if isinstance(family, type) and Isotropic in family.__bases__
    },
    "power": lambda sill, length: parametric.Power(sill / length, 1.0),
    "spectral": lambda sill, length: Spectral(
        np.geomspace(1, 0.03, 12) * sill / 3.6, np.geomspace(0.25, 100, 12) / length, math.inf
    ),
}
NAMES = ("auto", "moving-average", *FAMILIES)

# Ranges as fractions of the data's diameter, and the nugget's share of the variance.
_GUESSES = ((0.3, 0.1), (0.08, 0.3), (1.0, 0.02))
# Beyond the first ratio of ranges, a site's nearest neighbours are not its most telling ones.
# Beyond the second, the shorter axis is rounding.
ELONGATED, MOST_ELONGATED = 4.0, 1e6
_PIECES = {1: 15, 2: 5, 3: 3}


class Scales(Record):
    """The `variance` of the values about their trend, and the `sides` of the sites' box."""

    variance: float
    sides: np.ndarray

    @classmethod
    def of(cls, sample: Sample) -> Scales:
        variance = float(np.mean(detrended(sample).values ** 2))
        return cls(variance, np.ptp(sample.points, axis=0))

    @property
    def diameter(self) -> float:
        return float(np.linalg.norm(self.sides))

    @property
    def box(self) -> np.ndarray:
        """The sides, with some width even where the sites have none."""
        return np.maximum(self.sides, self.diameter / 100)


def rounding_metric(points: np.ndarray) -> np.ndarray | None:
    """The matrix of determinant 1 that makes long, thin sites `(n, d)` round; None for others.

    Such a survey, as a section is, is often laid out to suit a field of the same shape.
    """
    _, spreads, axes = np.linalg.svd(np.linalg.qr(points - points.mean(axis=0), mode="r"))
    if (
        len(spreads) < len(axes)
        or not ELONGATED * spreads[-1] < spreads[0] < MOST_ELONGATED * spreads[-1]
    ):
        return None
    return axes.T * (np.exp(np.log(spreads).mean()) / spreads) @ axes


def elongation(metric: np.ndarray) -> float:
    """The longest range over the shortest, under a metric."""
    return float(np.linalg.cond(metric))


def family_names(name: str) -> list[str]:
    """The families in a name such as "spherical+exponential"."""
    names = [part.strip().lower().replace("_", "-").replace(" ", "-") for part in name.split("+")]
    if any(part not in NAMES for part in names) or (len(names) > 1 and "auto" in names):
        raise ValueError(
            f"Unknown model {name!r}. Use one of {', '.join(NAMES)}; join families with '+' for a "
            "nested model; or pass a model or a fit."
        )
    return names


def starting_models(
    names: list[str],
    scales: Scales,
    *,
    anisotropy: bool = False,
    pieces: Any = None,
    extent: Any = None,
) -> list[Model]:
    """Guesses of one structure, each a nugget plus the named families; the likeliest first."""
    dim = len(scales.sides)

    def part(name: str, sill: float, length: float) -> Model:
        if name == "moving-average":
            return moving_average_start(sill, length, scales, pieces, extent)
        model = FAMILIES[name](sill, length)
        if not anisotropy or dim == 1:
            return model
        return Anisotropic(model, 0.0, 1.0, ratio2=1.0 if dim == 3 else None)

    def guess(fraction: float, nugget: float) -> Model:
        sill = (1 - nugget) * scales.variance / len(names)
        lengths = fraction * scales.diameter * 3.0 ** (np.arange(len(names)) - len(names) // 2)
        parts = (part(name, sill, length) for name, length in zip(names, lengths))
        return reduce(add, parts, parametric.Nugget(nugget * scales.variance))

    return [guess(*pair) for pair in _GUESSES]


def shaped_like_the_sites(guess: Model, points: np.ndarray) -> list[Model]:
    """A further guess for long, thin sites, in which each anisotropy takes their shape."""
    if (metric := rounding_metric(points)) is None:
        return []
    # Ranges along the longest axis stay as they are.
    metric = metric / np.linalg.svd(metric)[1][-1]

    def shaped(part: Model) -> Model:
        if isinstance(part, Anisotropic):
            return with_angles(FreeMetric(part.model, metric))
        return part._map(shaped)

    return [shaped(guess)]


def moving_average_start(
    sill: float, length: float, scales: Scales, pieces: Any = None, extent: Any = None
) -> MovingAverage:
    """A bump about `length` wide. It is lopsided, because a symmetric start stays symmetric."""
    dim = len(scales.sides)
    counts = np.atleast_1d(_PIECES[dim] if pieces is None else pieces)
    if counts.dtype.kind not in "iu" or counts.size not in (1, dim) or (counts < 1).any():
        raise ValueError(
            f"pieces is {pieces!r}. Give a positive whole number, or one for each of {dim} axes."
        )
    shape = tuple(np.broadcast_to(counts, dim).tolist())
    if extent is None:
        extent = scales.box * (0.5 if dim == 1 else 0.75)
    unit = MovingAverage(np.ones(shape), extent)
    centres = np.meshgrid(*((np.arange(k) + 0.5) / k for k in shape), indexing="ij")
    offsets = [(centre - 0.45) * side for centre, side in zip(centres, unit.extent)]
    heights: Any = 1 / (1 + sum((3 * offset / length) ** 2 for offset in offsets))
    heights *= 1 + 0.1 * np.random.default_rng(0).standard_normal(shape)
    return MovingAverage(heights * math.sqrt(sill / MovingAverage(heights, extent).sill), extent)
