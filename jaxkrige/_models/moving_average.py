"""Barry and Ver Hoef's variograms: white noise averaged by a piecewise-constant function."""

from itertools import product
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkrige._models.base import Components, Model
from jaxkrige._numerics import is_traced, safe_sqrt
from jaxkrige._records import static


class Piecewise(Model):
    """γ is multilinear between knots, which are evenly spaced from -extent to extent."""

    def _knots(self) -> Array:
        """γ at the knots: 2k + 1 along an axis with k pieces."""
        raise NotImplementedError

    @property
    def _pieces(self) -> tuple[int, ...]:
        raise NotImplementedError

    @property
    def _extent(self) -> Any:
        return vars(self)["extent"]

    def _require_extent(self) -> None:
        self._require("extent", "positive", ndim=(0, 1))
        dim = len(self._pieces)
        if np.size(self._extent) not in (1, dim):
            raise ValueError(
                f"The extent needs one length, or one for each of the {dim} axes, "
                f"but has {np.size(self._extent)}."
            )
        xp = jnp if isinstance(self._extent, Array) else np
        self._set(extent=xp.broadcast_to(self._extent, (dim,)))

    def _gamma(self, lag: Components) -> Array:
        table = self._knots()
        box: Any = 0
        fractions = []
        for part, pieces, extent in zip(lag, self._pieces, self._extent):
            position = jnp.clip(part * (pieces / extent), -pieces, pieces)
            below = jnp.minimum(jnp.floor(position), pieces - 1)
            box = box * (2 * pieces) + below.astype(jnp.int32) + pieces
            fractions.append(position - below)
        # One gather of all of a box's corners is twice as fast as one for each.
        ends = product((slice(-1), slice(1, None)), repeat=len(lag))
        boxes = jnp.stack([table[end].ravel() for end in ends], axis=1)
        found = boxes.at[box].get(mode="clip", wrap_negative_indices=False)
        corners = [found[..., corner] for corner in range(boxes.shape[1])]
        for fraction in reversed(fractions):
            corners = [a + fraction * (b - a) for a, b in zip(corners[::2], corners[1::2])]
        return corners[0]

    def _check_dimension(self, dim: int) -> None:
        if dim != len(self._pieces):
            raise ValueError(
                f"This moving average is {len(self._pieces)}-dimensional, but the coordinates "
                f"have {dim} dimension(s). Give its heights one axis for each coordinate."
            )


class MovingAverage(Piecewise):
    """γ(h) = ½ ∫ (f(x) - f(x - h))² dx, for a function f that is constant on equal boxes.

    Any heights give a valid model. γ is multilinear between knots, flat beyond the extent, and
    its sill is the volume of one box times the sum of the squared heights.

    Args:
        heights: The values of f, of either sign, with 1 to 3 axes; `heights[i, j]` has i along x
            and j along y.
        extent: The side lengths of f's support, one for all axes or one for each.
        ties: Whole numbers in the shape of `heights`. A fit moves heights with the same number
            together, so that fine boxes can be spent near the origin alone.
    """

    heights: Any
    extent: Any
    ties: Any = static(default=None)

    def __post_init__(self) -> None:
        self._require("heights", "finite", ndim=(1, 2, 3))
        self._require_extent()
        if self.ties is not None:
            ties = np.asarray(self.ties)
            if ties.size != self.heights.size or ties.shape not in (self._pieces, (ties.size,)):
                raise ValueError(
                    f"The ties have shape {ties.shape}, but the heights have {self._pieces}. "
                    "Give one group number for each height."
                )
            self._set(ties=tuple(np.unique(ties.ravel(), return_inverse=True)[1].tolist()))

    @property
    def sill(self) -> Any:
        return self._box_volume * (self.heights**2).sum()

    @property
    def _box_volume(self) -> Any:
        return self.extent.prod() / self.heights.size

    @property
    def _pieces(self) -> tuple[int, ...]:
        return self.heights.shape

    def _knots(self) -> Array:
        overlap = jax.scipy.signal.correlate(self.heights, self.heights, precision="highest")
        overlap = jnp.pad(overlap, 1)
        return self._box_volume * (overlap[self._pieces] - overlap)

    def _stretched(self, factor: Any) -> Model:
        heights = self.heights / factor ** (self.heights.ndim / 2)
        return self._replace(heights=heights, extent=self.extent * factor)

    def _moved(self, step: Self) -> Self:
        change = step.heights
        if self.ties is not None:
            groups = np.array(self.ties)
            totals = jax.ops.segment_sum(change.ravel(), groups, int(groups.max()) + 1)
            change = (totals / np.sqrt(np.bincount(groups)).astype(change.dtype))[groups]
        unit = jax.lax.stop_gradient(safe_sqrt(jnp.mean(self.heights**2)))
        heights = self.heights + unit * change.reshape(self._pieces)
        return self._replace(heights=heights, extent=self.extent * jnp.exp(step.extent))


class KnotTable(Piecewise):
    """The mean of moving-average variograms that share their boxes, such as a posterior mean.

    It is valid, though beyond one dimension it need not have heights of its own.

    Args:
        gamma: γ at the knots, 2k + 1 along an axis with k boxes, zero at the centre.
        extent: As for `MovingAverage`.
    """

    gamma: Any
    extent: Any

    def __post_init__(self) -> None:
        self._require("gamma", "finite", ndim=(1, 2, 3))
        if any(side % 2 == 0 or side < 3 for side in self.gamma.shape):
            raise ValueError(f"A knot table has 2k + 1 values an axis, not {self.gamma.shape}.")
        if not is_traced(self.gamma) and np.asarray(self.gamma)[self._pieces] != 0:
            raise ValueError("A knot table must be zero at its centre, since γ(0) = 0.")
        self._require_extent()

    @property
    def sill(self) -> Any:
        return self.gamma.ravel()[0]

    @property
    def _pieces(self) -> tuple[int, ...]:
        return tuple(side // 2 for side in self.gamma.shape)

    def _knots(self) -> Array:
        return jnp.asarray(self.gamma)

    def _stretched(self, factor: Any) -> Model:
        return self._replace(extent=self.extent * factor)

    def _moved(self, step: Self) -> Self:
        # Only a common factor is sure to keep the table valid.
        gamma = self.gamma * jnp.exp(step.gamma.mean())
        return self._replace(gamma=gamma, extent=self.extent * jnp.exp(step.extent))
