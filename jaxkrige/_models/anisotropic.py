"""Geometric anisotropy: a model evaluated at linearly transformed lags."""

from collections.abc import Iterator
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkrige._models.base import Components, Model, Sum
from jaxkrige._numerics import matmul, namespace

_SLIGHT = np.log(3) / 2  # Of each horizontal axis, for ranges in a ratio of three.


class Transformed(Model):
    """γ(h) = model(A h). Subclasses supply the matrix A."""

    model: Model

    @property
    def _matrix(self) -> Any:
        raise NotImplementedError

    @property
    def sill(self) -> Any:
        return self.model.sill

    def _gamma(self, lag: Components) -> Array:
        rows = jnp.asarray(self._matrix, lag[0].dtype)
        mapped = (sum((a * h for a, h in zip(row[1:], lag[1:])), row[0] * lag[0]) for row in rows)
        return self.model._gamma(tuple(mapped))

    @property
    def _isotropic(self) -> bool:
        return False


class Anisotropic(Transformed):
    """`model` with its ranges along the major axis, and shorter ones across it, as in gstat.

    Giving `dip`, `roll` or `ratio2` makes the model three-dimensional; together they are gstat's
    `anis = c(azimuth, dip, roll, ratio, ratio2)`.

    Args:
        model: Evaluated at lags along (major, minor, second minor), each divided by its ratio.
        azimuth: Of the major axis, in degrees clockwise from north.
        ratio: The minor range over the major range.
        dip: Of the major axis, in degrees up from the horizontal.
        roll: About the major axis, in degrees.
        ratio2: The second minor range, vertical when dip and roll are 0, over the major range.
    """

    azimuth: Any
    ratio: Any
    dip: Any = None
    roll: Any = None
    ratio2: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.model, Model) or np.ndim(self.model.sill):
            raise ValueError(f"Anisotropic wraps a model such as Exponential, not {self.model!r}.")
        self._require("azimuth", "finite")
        self._require("ratio", "above 0 and at most 1")
        neutral = {"dip": 0.0, "roll": 0.0, "ratio2": 1.0}
        if any(getattr(self, name) is not None for name in neutral):
            self._set(**{name: v for name, v in neutral.items() if getattr(self, name) is None})
            self._require("dip", "finite")
            self._require("roll", "finite")
            self._require("ratio2", "above 0 and at most 1")

    @property
    def _matrix(self) -> Any:
        xp = namespace(self.azimuth, self.ratio, self.dip, self.roll, self.ratio2)
        east, north = xp.sin(xp.deg2rad(self.azimuth)), xp.cos(xp.deg2rad(self.azimuth))
        if self.dip is None:
            return xp.array([[east, north], [-north / self.ratio, east / self.ratio]])
        dip, roll = xp.deg2rad(self.dip), xp.deg2rad(self.roll)
        major = xp.array([east * xp.cos(dip), north * xp.cos(dip), xp.sin(dip)])
        level = xp.array([-north, east, 0 * east])
        upward = xp.cross(major, level)
        minor = xp.cos(roll) * level + xp.sin(roll) * upward
        return xp.stack([major, minor / self.ratio, xp.cross(major, minor) / self.ratio2])

    def _check_dimension(self, dim: int) -> None:
        if dim != (2 if self.dip is None else 3):
            remedy = {
                1: "A transect has one direction, so use the model inside it.",
                2: "Leave out dip, roll and ratio2.",
                3: "Give ratio2, the vertical range over the major one, and dip and roll if any.",
            }
            advice = remedy.get(dim, "Use an isotropic model, and scale the coordinates yourself.")
            raise ValueError(f"This Anisotropic model does not suit {dim}-D data. {advice}")
        self.model._check_dimension(dim)

    def _moved(self, step: Self) -> Self:
        xp = namespace(self, step)
        moved: dict[str, Any] = {"model": self.model._moved(step.model)}
        for name in ("azimuth", "dip", "roll"):
            if getattr(self, name) is not None:
                moved[name] = getattr(self, name) + xp.rad2deg(getattr(step, name))
        for name in ("ratio", "ratio2"):
            if getattr(self, name) is not None:
                # Reflecting at 1 keeps the ratio legal without stalling a fit that starts there.
                log_ratio = xp.log(getattr(self, name)) - getattr(step, name)
                moved[name] = xp.exp(xp.where(log_ratio > 0, -log_ratio, log_ratio))
        return self._replace(**moved)


class FreeMetric(Transformed):
    """The form in which anisotropy is fitted. Unlike angles, it is smooth through isotropy."""

    matrix: Any

    @property
    def _matrix(self) -> Any:
        return self.matrix

    def _moved(self, step: Self) -> Self:
        matrix = matmul(_stretch(step.matrix), self.matrix)
        return self._replace(model=self.model._moved(step.model), matrix=matrix)

    def _with_angles(self) -> Anisotropic:
        """The same variogram as an `Anisotropic`, given that the inner model is isotropic."""
        xp = namespace(self.matrix)
        # The eigenvalues of MᵀM would lose a strong anisotropy to rounding.
        _, stretches, axes = xp.linalg.svd(self.matrix, full_matrices=False)
        stretches, vectors = stretches[::-1], axes[::-1].T
        ratios = stretches[0] / stretches
        # Of the major axis's two directions, take the one with an azimuth below 180.
        major = vectors[:, 0] * xp.where(vectors[0, 0] < 0, -1, 1)
        azimuth = xp.arctan2(major[0], major[1])
        shape = {"azimuth": xp.rad2deg(azimuth), "ratio": ratios[1]}
        if len(major) == 3:
            level = xp.array([-xp.cos(azimuth), xp.sin(azimuth), 0 * azimuth])
            roll = xp.arctan2(*matmul(xp.stack([xp.cross(major, level), level]), vectors[:, 1]))
            shape["dip"] = xp.rad2deg(xp.arctan2(major[2], xp.hypot(major[0], major[1])))
            shape["roll"] = (xp.rad2deg(roll) + 90) % 180 - 90
            shape["ratio2"] = ratios[2]
        inner = self.model._stretched(1 / stretches[0])
        return Anisotropic(self.model, **shape)._replace(model=inner)


def _stretch(square: Any) -> Any:
    """Nearly the exponential of a matrix's traceless symmetric part: a pure stretch.

    It is far quicker to compile than `expm`.
    """
    identity = namespace(square).eye(len(square), dtype=square.dtype)
    small = ((square + square.T) / 2 - identity * square.trace() / len(square)) / 32
    result = identity + small + matmul(small, small) / 2
    for _ in range(5):
        result = matmul(result, result)
    return result


def metric_of(model: Model, dim: int) -> np.ndarray:
    """The matrix under which the model's first anisotropic part is round; else the identity."""
    matrices = (part._matrix for part in model._walk() if isinstance(part, Transformed))
    return np.asarray(next(matrices, np.eye(dim)))


def plain_terms(model: Model, matrix: np.ndarray) -> Iterator[tuple[Model, np.ndarray]]:
    """Each term inside any sums and anisotropies, with the matrix that is applied to its lags."""
    if isinstance(model, Sum):
        for term in model.models:
            yield from plain_terms(term, matrix)
    elif isinstance(model, Transformed):
        yield from plain_terms(model.model, np.asarray(model._matrix) @ matrix)
    elif model.sill > model._nugget:
        yield model, matrix


def with_angles(model: Model) -> Model:
    """`model` with every `FreeMetric` in it turned back into an `Anisotropic`."""
    return model._with_angles() if isinstance(model, FreeMetric) else model._map(with_angles)


def stretch_of(model: Model, dim: int) -> np.ndarray:
    """Factors for the axes that undo a model's layering, and any strong anisotropy along them."""
    logs = np.log(np.linalg.norm(metric_of(model, dim), axis=0))
    logs -= logs[:2].mean()
    logs[:2] -= np.clip(logs[:2], -_SLIGHT, _SLIGHT)
    return np.exp(logs)


def on_sphere(model: Model, axes: np.ndarray | None) -> Model:
    """`model` for Earth-centred lags, with each 2-D anisotropy laid on a tangent plane.

    `axes` holds east, north and up as rows. With None, each becomes isotropic at its mean range.
    """
    if not (isinstance(model, Anisotropic) and model.dip is None and model.model._isotropic):
        return model if isinstance(model, Transformed) else model._map(lambda m: on_sphere(m, axes))
    if axes is None:
        return model.model._stretched(np.sqrt(model.ratio))
    # Lags keep their upward part, so that the far side of the Earth stays far.
    return FreeMetric(model.model, np.vstack([model._matrix @ axes[:2], axes[2:]]))
