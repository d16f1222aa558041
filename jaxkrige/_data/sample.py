"""Data as plain arrays, which is how the solver and the likelihood take them."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxkrige._numerics import Pytree, padded_size

_FEWEST_KEPT = 8  # Sites, beyond those that the trend uses up.


class Sample(Pytree):
    """Data as the solver takes them. Leading batch axes are allowed where a function says so.

    Attributes:
        points: `(n, d)`.
        values: `(n, k)`, less any known mean.
        drift: `(n, p)`.
        noise: `(n,)` measurement-error variances. Infinity marks a row as absent, which is how
            samples are padded to a few compiled shapes.
    """

    points: Any
    values: Any
    drift: Any
    noise: Any

    @property
    def present(self) -> Any:
        return self.noise < jnp.inf

    def take(self, rows: Any) -> Sample:
        """The given rows, in any shape; -1 gives an absent row."""
        taken = jax.tree.map(lambda array: array[rows], self)
        xp = taken.noise.__array_namespace__()
        absent = (rows < 0).reshape(rows.shape + (1,) * (self.noise.ndim - 1))
        return taken._replace(noise=xp.where(absent, xp.inf, taken.noise))

    def determines_trend(self, rows: np.ndarray) -> bool:
        """Whether those rows alone can tell the drift's terms apart."""
        terms = self.drift.shape[1]
        return terms < 2 or np.linalg.matrix_rank(self.drift[rows], rtol=1e-9) == terms

    def can_spare_all_but(self, rows: np.ndarray) -> bool:
        """Whether those rows alone would do for a fit: they are many, and vary about the trend."""
        if len(rows) == len(self.points):
            return True
        drift, values = self.drift[rows], self.values[rows]
        sites = len(np.unique(self.points[rows], axis=0))
        if sites < _FEWEST_KEPT + drift.shape[1] or not self.determines_trend(rows):
            return False
        residuals = values - drift @ np.linalg.lstsq(drift, values)[0]
        return bool(abs(residuals).max() > 1e-10 * abs(self.values).max())

    def padded(self) -> Sample:
        """The sample with absent rows added, up to one of a few sizes."""
        rows = np.arange(padded_size(len(self.points)))
        return self.take(np.where(rows < len(self.points), rows, -1))
