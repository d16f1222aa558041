"""Columns of values that share a variogram, each kriged from its own sites.

One factorisation of all the sites serves every column. With P the inverse kriging matrix, a column
that lacks the sites h is first filled in there by kriging, which leaves its map as it should be.
If λ are a target's weights, its variance then lacks only λ_hᵀ P_hh⁻¹ λ_h.

Beyond 3,000 sites, and with `neighbors`, each pattern of gaps is kriged alone instead.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from jaxkrige._data import Sample
from jaxkrige._kriging.exact import Exact
from jaxkrige._kriging.holdout import inverse_root
from jaxkrige._kriging.kriger import Advance, Kriger, Moments, ignore
from jaxkrige._kriging.supports import Cells, Support

_ENTRIES = 2**25  # Of the weights that are held at once.


class Gapped(Kriger):
    """Each column has its own variance. Unless `build` makes a global kriger, each goes alone."""

    def __init__(self, build: Callable[[Sample], Kriger], sample: Sample, is_global: bool) -> None:
        self.build, self.sample, self.is_global = build, sample, is_global
        self.name, self.groups = "exact", column_groups(sample.values)
        self.lacking = np.flatnonzero(np.isnan(sample.values).any(axis=1))
        # The solver judges its accuracy over all columns at once, so they must be alike in size.
        self.unit = float(np.nanstd(sample.values)) or 1.0

    def predict(self, support: Support, advance: Advance = ignore) -> Moments:
        if self.is_global and not support.averages:
            return super().predict(support, advance)
        return self._alone(support, advance)

    def hold_out(self, rows: np.ndarray, groups: np.ndarray | None = None) -> Moments:
        ways = () if groups is None else groups.shape[:-1]
        found = np.full((2, *ways, *self.sample.values.shape), np.nan)
        for columns, measured, kriger in self._each_group():
            own = np.flatnonzero(np.isin(measured, rows))
            mean, variance = kriger.hold_out(own, None if groups is None else groups[..., measured])
            found[..., measured[own, None], columns] = np.broadcast_arrays(
                mean, variance[..., None]
            )
        return found[0][..., rows, :], found[1][..., rows, :]

    def at(self, sites: np.ndarray, drift: np.ndarray, advance: Advance = ignore) -> Moments:
        size = _ENTRIES // len(self.lacking)
        found = [
            self._widened(self._shared[0].at(sites[i : i + size], drift[i : i + size], advance))
            for i in range(0, len(sites), size)
        ]
        mean, variance = map(np.concatenate, zip(*found))
        return mean, variance

    def on_grid(self, cells: Cells, advance: Advance = ignore) -> Moments:
        most = max(4 * self.sample.values.shape[1], _ENTRIES // cells.grid.size)
        if len(self.lacking) <= most:
            return self._widened(self._shared[0].on_grid(cells, advance))
        return self._alone(cells, advance)

    def trend(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The coefficients, `(p, k)`, and each column's covariance of them, `(k, p, p)`."""
        if not self.is_global:
            return None
        (kriger, roots), k = self._shared, self.sample.values.shape[1]
        coefficients, covariance = kriger.trend()
        each = np.repeat(covariance[None], k, axis=0)
        for columns, held, root in roots:
            part = coefficients[:, k:][:, held] @ root.T / self.unit
            each[columns] += part @ part.T
        return coefficients[:, :k], each

    def filled(self, random: np.random.Generator | None = None) -> np.ndarray:
        """The values with their gaps kriged, or drawn given the rest."""
        values = np.nan_to_num(self.sample.values)
        for columns, held, root in self._roots:
            rows = self.lacking[held]
            errors = root @ self._precision[rows] @ values[:, columns]
            errors += 0 if random is None else random.standard_normal(errors.shape)
            values[np.ix_(rows, columns)] = -root.T @ errors
        return values

    @cached_property
    def _precision(self) -> np.ndarray:
        kriger: Any = self.build(self.sample._replace(values=np.nan_to_num(self.sample.values)))
        return kriger.inverse[0].astype(float)

    @cached_property
    def _roots(self) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Each group's columns, which of the `lacking` it lacks, and a root of P_hh⁻¹."""
        held = (np.isnan(self.sample.values[self.lacking, own[0]]) for own in self.groups)
        return [
            (own, mask, inverse_root(self._precision, self.lacking[mask]))
            for own, mask in zip(self.groups, held)
        ]

    @cached_property
    def _shared(self) -> tuple[Exact, list]:
        """Kriging a column that is 1 at one site gives that site's weight."""
        ones = self.unit * (np.arange(len(self.sample.points))[:, None] == self.lacking)
        kriger: Any = self.build(self.sample._replace(values=np.hstack([self.filled(), ones])))
        return kriger, self._roots

    def _widened(self, moments: Moments) -> Moments:
        (kriger, roots), k = self._shared, self.sample.values.shape[1]
        self.name, self.notes = kriger.name, kriger.notes
        mean, weights = np.split(moments[0], [k], axis=-1)
        variance = np.repeat(moments[1][..., None], k, axis=-1)
        for columns, held, root in roots:
            unknown = weights[..., held] @ (root.T / self.unit)
            variance[..., columns] += np.einsum("...h,...h->...", unknown, unknown)[..., None]
        return mean.copy(), variance

    def _each_group(self) -> Iterator[tuple[np.ndarray, np.ndarray, Kriger]]:
        """Each group's columns, the rows at which they were measured, and a kriger of those."""
        for columns in self.groups:
            own = self.sample._replace(values=self.sample.values[:, columns])
            measured = np.flatnonzero(~np.isnan(own.values[:, 0]))
            yield columns, measured, self.build(own.take(measured))

    def _alone(self, support: Support, advance: Advance) -> Moments:
        whole: list[np.ndarray] = []
        for columns, _, kriger in self._each_group():
            own = support.of_columns(columns)
            mean, variance = kriger.predict(own, lambda amount: advance(amount / len(self.groups)))
            variance = variance.reshape(*mean.shape[:-1], -1)
            self.name, self.notes = kriger.name, self.notes or kriger.notes
            shape = *mean.shape[:-1], self.sample.values.shape[1]
            whole = whole or list(np.empty((2, *shape), mean.dtype))
            whole[0][..., columns], whole[1][..., columns] = mean, variance
        return whole[0], whole[1]


def column_groups(values: np.ndarray) -> list[np.ndarray]:
    """The columns that have the same gaps."""
    groups: dict[bytes, list[int]] = {}
    for number, gaps in enumerate(np.isnan(values).T):
        groups.setdefault(gaps.tobytes(), []).append(number)
    return [np.array(columns) for columns in groups.values()]
