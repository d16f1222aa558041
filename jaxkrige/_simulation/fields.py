"""Unconditional Gaussian fields of mean zero, drawn jointly at targets and at data sites."""

from typing import Any

import numpy as np
from scipy.linalg import lapack

from jaxkrige._data import SAME_SITE, Sample
from jaxkrige._kriging.system import data_covariance, shift_of
from jaxkrige._models import Model, evaluate, long_lags, without_nugget
from jaxkrige._numerics import distinct_rows, quick_jit
from jaxkrige._simulation.circulant import Embedding
from jaxkrige._simulation.sequential import NEIGHBORS, Sequence, stencils

FACTORISED_UP_TO = 4096  # Distinct targets and sites that are drawn from one factorisation.
JITTER = 1e-10  # For the small systems of sequential draws, over the largest semivariance.
_NODES_AT_ONCE = 2**22


class Field:
    """A source of draws, with `notes` and the `jitter`, a variance, that blurs them."""

    notes: tuple[str, ...] = ()
    jitter: float = 0.0

    def draw(self, random: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Draw at the targets, `(count, m)`, and at the sites, `(count, n)`."""
        raise NotImplementedError


class Scattered(Field):
    """A field at any `targets`, `(m, d)`. `obstacle` says why they are not drawn as a lattice."""

    def __init__(self, model: Model, targets: np.ndarray, sites: np.ndarray, obstacle: str) -> None:
        points, rows = distinct_rows(np.vstack([targets, sites]))
        self.rows = np.split(rows, [len(targets)])
        self.source: Sequence | Factor
        if len(points) <= FACTORISED_UP_TO:
            self.source = Factor(model, points)
            return
        largest = evaluate(model, long_lags(np.ptp(points, axis=0))).max()
        self.jitter = JITTER * largest
        self.source = Sequence(model, points, self.jitter or 1.0)
        self.notes = (
            f"There are too many targets to draw exactly, and no circulant embedding serves: "
            f"{obstacle}. Each was drawn given its {NEIGHBORS} nearest predecessors, so "
            "covariances are approximate.",
        )

    def draw(self, random: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        drawn = self.source.draw(random, count)
        return drawn[:, self.rows[0]], drawn[:, self.rows[1]]


class Gridded(Field):
    """A field at every cell of evenly spaced `axes`, flattened as a `Grid` is.

    May raise `NoEmbedding`.
    """

    def __init__(self, model: Model, axes: list[np.ndarray], sites: np.ndarray) -> None:
        counts = np.array([len(axis) for axis in axes])
        steps = np.array([axis[-1] - axis[0] for axis in axes]) / np.maximum(counts - 1, 1)
        steps = np.where(counts > 1, steps, np.abs(steps).max())
        smooth, self.nugget = without_nugget(model), float(model._nugget)
        self.embedding = Embedding(smooth, counts, steps)
        self.jitter = JITTER * self.embedding.scale + self.embedding.error

        def centres(cells: tuple[np.ndarray, ...]) -> np.ndarray:
            return np.column_stack([axis[index] for axis, index in zip(axes, cells)])

        points, rows = distinct_rows(sites)
        positions = (points - [axis[0] for axis in axes]) / steps
        self.rows = rows
        self.nearest = tuple(np.clip(np.rint(positions), 0, counts - 1).astype(int).T)
        self.between = (abs(centres(self.nearest) - points) > SAME_SITE * counts * abs(steps)).any(
            axis=1
        )
        if self.between.any():
            around = stencils(positions[self.between], counts)
            used = np.unique(around[around >= 0])
            self.anchors: Any = np.unravel_index(used, tuple(counts))
            anchors = np.where(around < 0, -1, np.searchsorted(used, around))
            known = centres(self.anchors)
            self.sequence = Sequence(smooth, points[self.between], self.jitter or 1, known, anchors)

    def draw(self, random: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        fields, between = self.embedding.draw(random, count), np.empty((count, 0))
        if self.between.any():
            between = self.sequence.draw(random, count, fields[:, *self.anchors])
        if self.nugget:
            for part in (fields, between):
                part += random.normal(0, self.nugget**0.5, part.shape)
        at_sites = fields[:, *self.nearest]
        at_sites[:, self.between] = between
        return np.moveaxis(fields.T, -1, 0).reshape(count, -1), at_sites[:, self.rows]


class BlockMeans(Field):
    """The means over cells of that `shape`, of a field with `count` `nodes` along each side of one.

    The `nugget` averages out of a cell, so it is added at the `sites` alone.
    """

    def __init__(
        self, nodes: Field, shape: tuple[int, ...], count: int, nugget: float, sites: np.ndarray
    ) -> None:
        self.nodes, self.notes, self.jitter = nodes, nodes.notes, nodes.jitter
        self.nested = [side for cells in shape for side in (cells, count)]
        self.nugget, self.rows = nugget, distinct_rows(sites)[1]

    def draw(self, random: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        means, at_sites, within = [], [], tuple(range(2, len(self.nested) + 1, 2))
        step = max(1, _NODES_AT_ONCE // int(np.prod(self.nested)))
        for start in range(0, count, step):
            at_nodes, smooth = self.nodes.draw(random, min(step, count - start))
            means.append(at_nodes.reshape(-1, *self.nested).mean(axis=within))
            at_sites.append(smooth + random.normal(0, self.nugget**0.5, smooth.shape)[:, self.rows])
        return np.concatenate(means).reshape(count, -1), np.concatenate(at_sites)


class Factor:
    """Exact draws. Pivoting copes with the singular matrices of smooth models without jitter."""

    def __init__(self, model: Model, points: np.ndarray) -> None:
        n, nothing = len(points), np.empty((len(points), 0))
        padded = Sample(points, nothing, nothing, np.zeros(n)).padded()
        matrix = np.asarray(_covariance(model, padded))[:n, :n]
        upper, pivots, rank, _ = lapack.dpstrf(matrix.T, tol=1e-14 * matrix.max())
        self.root = np.triu(upper[:rank])[:, np.argsort(pivots)]
        missed = np.abs(np.einsum("ij,ij->j", self.root, self.root) - np.diagonal(matrix)).max()
        if not missed <= 1e-6 * matrix.max():
            raise ValueError(
                f"No field has the variogram {model!r} at these targets: its covariance matrix is "
                "not positive semidefinite. Use a model that is valid in this many dimensions."
            )

    def draw(self, random: np.random.Generator, count: int) -> np.ndarray:
        return random.standard_normal((count, len(self.root))) @ self.root


@quick_jit
def _covariance(model: Model, sample: Sample) -> Any:
    return data_covariance(model, sample, shift_of(model, sample))
