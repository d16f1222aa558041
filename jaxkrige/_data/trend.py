"""The mean of the field: known, or a sum of polynomial terms and covariates."""

from __future__ import annotations

import math
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from jaxkrige._numerics import Pytree, namespace
from jaxkrige._records import static

DEGREES = {"constant": 0, "linear": 1, "quadratic": 2}


class Trend(Pytree):
    """Builds the drift matrix F, whose columns are products of centred and scaled inputs.

    The inputs are the coordinates followed by the covariates. Each of `powers` gives one column's
    exponents. A known `mean` has no columns.
    """

    mean: Any
    centre: Any
    scale: Any
    powers: tuple[tuple[int, ...], ...] = static()
    covariates: int = static()

    @classmethod
    def build(
        cls, kind: Any, points: Any, covariates: Any = None, *, sphere: bool = False
    ) -> Trend:
        """The trend for data at `points`, `(n, d)`, with `covariates`, `(n, c)`.

        On a `sphere`, z² is left out: it follows from the other terms.
        """
        xp = namespace(points, covariates)
        inputs = _joined(xp, points, covariates)
        dim, width = points.shape[1], inputs.shape[1]
        if not isinstance(kind, str):
            if width > dim:
                raise ValueError(
                    "A known mean leaves no coefficients to estimate, so it cannot take "
                    "covariates. Use trend='constant', or subtract their effect yourself."
                )
            return cls(kind, xp.zeros(dim, inputs.dtype), xp.ones(dim, inputs.dtype), (), 0)
        if kind not in DEGREES:
            raise ValueError(
                f"Unknown trend {kind!r}. Use 'constant', 'linear', 'quadratic', or a number for "
                "a known mean."
            )
        terms = [
            tuple(axes.count(axis) for axis in range(dim))
            for degree in range(DEGREES[kind] + 1)
            for axes in combinations_with_replacement(range(dim), degree)
        ]
        terms = [p for p in terms if not (sphere and p[-1] == 2)]
        powers = [p + (0,) * (width - dim) for p in terms]
        powers += [tuple(int(i == j) for i in range(width)) for j in range(dim, width)]
        centre = inputs.mean(axis=0)
        spread = xp.abs(inputs - centre).max(axis=0)
        # One scale for all coordinates, so that an axis holding only rounding stays negligible.
        spread = xp.concatenate([xp.broadcast_to(spread[:dim].max(), (dim,)), spread[dim:]])
        return cls(0.0, centre, xp.where(spread > 0, spread, 1), tuple(powers), width - dim)

    def columns(self, points: Any, covariates: Any = None) -> Any:
        """F at `points`, shape `(m, p)`."""
        given = 0 if covariates is None else math.prod(covariates.shape[1:])
        if given != self.covariates:
            raise ValueError(
                f"The trend has {self.covariates} covariate(s), but the targets have {given}. "
                "Give the same covariates at the targets as at the data."
            )
        xp = namespace(self, points, covariates)
        if len(self.powers) < 2:
            return xp.ones((len(points), len(self.powers)), points.dtype)
        inputs = (_joined(xp, points, covariates) - self.centre) / self.scale
        one = xp.ones(len(points), inputs.dtype)
        factors = ([inputs[:, i] ** e for i, e in enumerate(p) if e] for p in self.powers)
        return xp.stack([math.prod(parts, start=one) for parts in factors], axis=1)

    def names(self, covariates: list[str]) -> tuple[str, ...]:
        inputs = [*"xyz"[: len(self.centre) - self.covariates], *covariates]
        return tuple(
            " ".join(name + "²" * (e == 2) for name, e in zip(inputs, p) if e) or "constant"
            for p in self.powers
        )

    def to_raw(self, origin: np.ndarray) -> np.ndarray:
        """The matrix that turns coefficients of F into those of plain, uncentred inputs.

        `origin` is what had been subtracted from the coordinates before `build` saw them.
        """
        centre = self.centre + np.pad(origin, (0, self.covariates))

        def share(raw: tuple[int, ...], column: tuple[int, ...]) -> float:
            return math.prod(
                math.comb(e, r) * (-c) ** max(e - r, 0) / s**e
                for r, e, c, s in zip(raw, column, centre, self.scale)
            )

        shares = [[share(raw, column) for column in self.powers] for raw in self.powers]
        return np.reshape(shares, (len(self.powers),) * 2)


def _joined(xp: Any, points: Any, covariates: Any) -> Any:
    if covariates is None:
        return xp.asarray(points)
    columns = xp.reshape(covariates, (len(points), math.prod(covariates.shape[1:])))
    return xp.concatenate([points, columns.astype(points.dtype)], axis=1)
