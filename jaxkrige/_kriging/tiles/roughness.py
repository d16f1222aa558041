"""Which sites are rough for a tile: those whose covariance over it no polynomial holds."""

from __future__ import annotations

from collections.abc import Iterator
from functools import reduce
from itertools import product

import numpy as np

from jaxkrige._kriging.support import Block
from jaxkrige._kriging.tiles.geometry import Outline
from jaxkrige._models import (
    Average,
    Isotropic,
    Model,
    Nugget,
    Piecewise,
    Sum,
    Transformed,
    is_compact,
    unstack,
)
from jaxkrige._numerics import norm
from jaxkrige._records import Record

_WIDER = 1 + 1e-9  # So that rounding loses no site on a tile's edge.


class Roughness(Record):
    """A model as plain `terms`, each with the matrix that is applied to its lags, if any.

    Arrays of vectors have their components first.
    """

    terms: tuple[tuple[Model, np.ndarray | None], ...]
    block: Block | None

    @classmethod
    def of(cls, model: Model, block: Block | None) -> Roughness:
        terms = list(_terms(model, None))
        # A nugget is rough only inside a tile, and there the other terms are too.
        wider = [
            term
            for term in terms
            if not (isinstance(term[0], Nugget | Piecewise) or is_compact(term[0]))
        ]
        kept = [term for term in terms if not (wider and isinstance(term[0], Nugget))]
        return cls(tuple(kept), block)

    @property
    def multilinear(self) -> bool:
        """Whether γ is linear along each axis between its kinks, so that two nodes hold it."""
        return all(isinstance(t, Nugget | Piecewise) and m is None for t, m in self.terms)

    @property
    def frequency(self) -> float:
        """The frequency of the fastest slowly damped wave in γ, in radians a unit length."""
        return max(
            getattr(term, "_frequency", 0)
            * (1 if matrix is None else float(np.linalg.norm(matrix, 2)))
            for term, matrix in self.terms
        )

    def clearance(self, points: np.ndarray, outline: Outline, margin: float) -> np.ndarray:
        """How far each site is from being rough, in tile radii; negative for those that are.

        Args:
            points: The sites for each tile, `(d, ..., sites)`.
            margin: The distance to keep from a cusp, in tile radii.
        """
        lag, hull = outline.centre - points, outline.hull
        if self.block is not None:
            reaches = np.abs(self.block.offsets).max(axis=0)
            corners = np.array(list(product(*((-reach, reach) for reach in reaches))))
            hull = np.concatenate([(hull.T + corner).T for corner in corners], axis=-1)
        seen_from_sites = lag, hull, outline.spokes
        each = (
            _clearance(term, Outline(*(_mapped(matrix, v) for v in seen_from_sites)), margin)
            for term, matrix in self.terms
        )
        return reduce(np.minimum, each)


def _terms(model: Model, matrix: np.ndarray | None) -> Iterator[tuple[Model, np.ndarray | None]]:
    if isinstance(model, Transformed):
        own = np.asarray(model._matrix)
        yield from _terms(model.model, own if matrix is None else own @ matrix)
    elif isinstance(model, Sum | Average):
        for inner in model.models if isinstance(model, Sum) else unstack(model.draws):
            yield from _terms(inner, matrix)
    else:
        yield model, matrix


def _mapped(matrix: np.ndarray | None, vectors: np.ndarray) -> np.ndarray:
    return vectors if matrix is None else np.einsum("ij,j...->i...", matrix, vectors)


def _clearance(term: Model, seen_from_sites: Outline, margin: float) -> np.ndarray:
    lag, hull, spokes = seen_from_sites
    radius = _WIDER * norm(hull).max(axis=-1, keepdims=True) + np.finfo(float).tiny ** 0.25
    if isinstance(term, Nugget | Piecewise):
        halves = np.abs(hull).max(axis=-1, keepdims=True) + 1e-9 * radius
        if isinstance(term, Nugget):
            return (np.abs(lag) - halves).max(axis=0) / radius
        to_knots, to_support = [], []
        for along, half, pieces, extent in zip(lag, halves, term._pieces, term._extent):
            box, away = extent / pieces, np.abs(along)
            to_knots.append(np.abs(away - box * np.rint(away / box)) - half)
            to_support.append(away - (extent + half))
        return reduce(np.maximum, to_support, reduce(np.minimum, to_knots)) / radius
    # The margin is set for a cube. A long tile needs that of the cube around it.
    longest = norm(spokes).max(axis=-1, keepdims=True) * spokes.shape[-1] ** 0.5
    distance, clear = norm(lag) / radius, margin * np.maximum(longest / radius, 1)
    if not (isinstance(term, Isotropic) and term.compact):
        return distance - clear
    beyond = distance - term.range / radius
    return np.maximum(np.minimum(distance - clear, -beyond - 1), beyond - 1)
