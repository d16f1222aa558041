"""The law of the errors at any target: mean + kriging deviation × scale × shape."""

from typing import Any

import numpy as np

from jaxkrige._calibration.errors import FEWEST_ERRORS, far_errors, near_errors, record_errors
from jaxkrige._calibration.kernels import Kernels
from jaxkrige._calibration.scale import Scale, shape_of
from jaxkrige._data import Space
from jaxkrige._grid import Grid
from jaxkrige._kriging.holdout import Holdout
from jaxkrige._records import Record
from jaxkrige._results import KNOTS

# Where nearby sites weigh this little in all, errors far from the data count for half.
_LONELY = 0.1
_TAILS = np.array([-2.0, 2.0])  # Normal scores.


class ErrorLaw(Record):
    """For k columns of values, on the centred and transformed scale.

    Attributes:
        near, far: The scale beside the data, and in the gaps between lines or clusters, if any.
        shapes: The quantiles of the rescaled errors at `KNOTS`, `(k, knots)`.
        usual: The kriging deviation of a typical point.
        gap_rmse: Of the errors in those gaps.
    """

    near: Scale
    far: Scale | None
    shapes: np.ndarray
    usual: float
    gap_rmse: float | None

    @classmethod
    def of(cls, data: Holdout, bounds: Any, stretch: np.ndarray, space: Space) -> "ErrorLaw | None":
        """None if too few sites can be predicted."""
        if len(data.sample.points) < FEWEST_ERRORS:
            return None
        timed = data.sample.points.shape[1] > len(space.origin)
        close, distant = record_errors(data) if timed else (near_errors(data), None)
        if close is None:
            return None
        distant = distant if timed else far_errors(data, stretch, space)
        near = Scale.of(close, bounds, stretch, space)
        far = None if distant is None else Scale.of(distant, bounds, stretch, space)
        rescaled = np.vstack([scale.rescaled for scale in (near, far) if scale])
        shapes = shape_of(rescaled, KNOTS).T
        shapes[near.overall == 0] = KNOTS
        if far is not None:  # Errors in the gaps may have longer tails than the shared shape.
            own, shared = (np.ptp(shape_of(e, _TAILS), axis=0) for e in (far.rescaled, rescaled))
            far = far.times(np.maximum(own / np.where(shared > 0, shared, 1), 1))
        usual = float(np.nanmedian(close.std))
        return cls(near, far, shapes, usual, distant.rmse if distant else None)

    def factor(self, mean: np.ndarray, where: Grid | np.ndarray, blur: Any = 0.0) -> np.ndarray:
        """The spread over the kriging deviation, for predictions `(..., k)` on a grid
        or at sites.
        """

        def sums(kernels: Kernels) -> np.ndarray:
            if isinstance(where, Grid):
                return kernels.on_grid(where, blur)
            return kernels.at(where[:, : len(kernels.stretch)], blur)

        if self.far is None:
            return self.near.factor(mean, map(sums, self.near.kernels))
        wide, narrow = map(sums, self.near.kernels)
        near, far = (
            self.near.factor(mean, (wide, narrow)),
            self.far.factor(mean, map(sums, self.far.kernels)),
        )
        return near + (far - near) / (1 + narrow[..., -1:] / _LONELY)
