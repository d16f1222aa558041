"""The nugget, sill, range and anisotropy of any model, read off its values."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jaxkrige._messages import counted
from jaxkrige._models.anisotropic import Transformed, plain_terms
from jaxkrige._models.base import Model, Sum
from jaxkrige._models.coregionalization import Coregionalization
from jaxkrige._models.isotropic import is_compact
from jaxkrige._models.moving_average import Piecewise
from jaxkrige._models.parametric import Nugget
from jaxkrige._models.spectral import Spectral
from jaxkrige._numerics import in_batches, norm, own_settings, quick_jit
from jaxkrige._records import Record

_BATCH = 64
_ISOTROPIC_ABOVE = 0.98


class Shape(Record):
    """`range` is along `major`, a unit vector; `ratios` are the other axes' ranges over it."""

    nugget: Any
    sill: Any
    range: float
    major: np.ndarray
    ratios: tuple[float, ...]

    def anisotropy(self) -> str | None:
        if not self.ratios:
            return None
        if min(self.ratios) > _ISOTROPIC_ABOVE:
            return "none"
        major = self.major * (-1 if self.major[0] < 0 else 1)
        text = f"longest at azimuth {math.degrees(math.atan2(major[0], major[1])) % 180:.0f}°"
        if len(major) == 3:
            text += f" and dip {math.degrees(math.asin(np.clip(major[2], -1, 1))):z.0f}°"
        return f"{text}, ratio {' and '.join(f'{ratio:.2g}' for ratio in self.ratios)}"


def describe(model: Model, dim: int) -> Shape:
    """Several variables have a nugget and a sill each, and their longest structure's range."""
    if isinstance(model, Coregionalization):
        widest = max((describe(part, dim) for part in model.structures), key=lambda s: s.range)
        return replace(widest, nugget=np.diag(model._nugget), sill=np.diag(model.sill))
    nugget, sill, along_x = float(model._nugget), float(model.sill), np.eye(dim)[0]
    if sill <= nugget:
        return Shape(nugget, sill, 0.0, along_x, ())
    model._check_dimension(dim)
    if model._isotropic or dim == 1:
        reach = _ranges(model, along_x[None])[0]
        return Shape(
            nugget, sill, reach if model._bounded else math.inf, along_x, (1.0,) * (dim - 1)
        )

    # Fit an ellipsoid xᵀMx = 1 to the ranges. It is exact for geometric anisotropy.
    directions = half_sphere(dim)
    ranges = _ranges(model, directions)
    points = directions * (ranges / ranges.max())[:, None]
    products = (points[:, :, None] * points[:, None, :]).reshape(len(points), -1)
    metric = np.linalg.lstsq(products, np.ones(len(points)))[0].reshape(dim, dim)
    axes = np.linalg.eigh(metric)[1].T
    lengths = _ranges(model, axes)
    order = np.argsort(-lengths)
    longest, ratios = lengths[order[0]], tuple(lengths[order[1:]] / lengths[order[0]])
    return Shape(nugget, sill, longest if model._bounded else math.inf, axes[order[0]], ratios)


def evaluate(model: Model, lags: np.ndarray) -> np.ndarray:
    """γ at `(..., d)` in float64, in batches of one shape so that a model compiles once."""
    flat = lags.reshape(-1, lags.shape[-1])
    with own_settings():
        return in_batches(partial(_call, model), flat, _BATCH**2).reshape(lags.shape[:-1])


_call = quick_jit(Model.__call__)


def _ranges(model: Model, directions: np.ndarray) -> np.ndarray:
    """The range along each unit vector: where compact terms meet the sill, or γ reaches 95%."""
    terms = list(plain_terms(model, np.eye(directions.shape[1])))
    meetings = [
        float(vars(term)["range"]) / norm(matrix @ directions.T)
        for term, matrix in terms
        if is_compact(term)
    ]
    if meetings and len(meetings) == len(terms):
        return np.max(meetings, axis=0)
    nugget, sill = float(model._nugget), float(model.sill)
    # A model with no sill has no range, but any level shows its anisotropy.
    level = nugget + 0.95 * (sill - nugget) if model._bounded else 2 * nugget + 1
    return _crossings(model, directions, level)


def _crossings(model: Model, directions: np.ndarray, level: float) -> np.ndarray:
    """The first distance along each direction at which γ reaches `level`."""
    low, high = np.full(len(directions), -60.0), np.full(len(directions), 60.0)
    each = np.arange(len(directions))
    # The first pass is fine enough not to step over the first rise of a wave.
    for count in (4 * _BATCH, _BATCH, _BATCH, _BATCH):
        logs = np.linspace(low, high, count, axis=1)
        reached = evaluate(model, np.exp(logs)[..., None] * directions[:, None]) >= level
        first = np.where(reached.any(axis=1), np.maximum(reached.argmax(axis=1), 1), count - 1)
        low, high = logs[each, first - 1], logs[each, first]
    return np.exp((low + high) / 2)


def half_sphere(dim: int) -> np.ndarray:
    """Unit vectors, evenly spread over half of the circle or sphere."""
    if dim == 1:
        return np.eye(1)
    steps = (np.arange(_BATCH) + 0.5) / _BATCH
    if dim == 2:
        return np.column_stack([np.sin(np.pi * steps), np.cos(np.pi * steps)])
    turn, ring = np.arange(_BATCH) * np.pi * (3 - math.sqrt(5)), np.sqrt(1 - steps**2)
    return np.column_stack([ring * np.cos(turn), ring * np.sin(turn), steps])


def in_words(model: Model) -> str:
    """A family by its parameters, and a flexible model by what it does."""
    if model._timed and len(model._terms()) > 3:
        return f"a sum of {len(model._terms())} parts over space and time"
    if not any(isinstance(part, Spectral | Piecewise) for part in model._walk()):
        return repr(model)
    if isinstance(model, Sum):
        return " plus ".join(
            "a nugget" if isinstance(m, Nugget) else in_words(m) for m in model.models
        )
    if isinstance(model, Transformed):
        return in_words(model.model)
    if isinstance(model, Piecewise):
        return f"a moving average over {' × '.join(map(str, model._pieces))} boxes"
    if isinstance(model, Spectral):
        kind = "smooth" if model.dim == math.inf else "wavy"
        return f"{kind} variation at {counted(model.nodes.size, 'scale')}"
    return repr(model)
