"""Areas as weighted nodes, and the correction that makes a few of them enough."""

from __future__ import annotations

from itertools import product
from typing import Any

import numpy as np
from scipy import special
from scipy.sparse import csr_array

from jaxkrige._extras import require
from jaxkrige._models import Model, evaluate, half_sphere, without_nugget
from jaxkrige._records import Record

_FINELY_SPLIT = 4096  # Nodes. With more, the edge matters less.
_MOST_SPOTS = 2**22  # Of one part's bounding box.
_WINDOW, _WINDOW_REACH = 2.0, 7  # In cells.


class Mesh(Record):
    """q nodes, in order of the areas that they belong to.

    Attributes:
        points, drift: `(q, d)` and `(q, p)`.
        weights: They sum to 1 over an area.
        own: What stands for γ between a node and itself. In cokriging, each variable has a column.
        owners: The number of each one's area.
    """

    points: np.ndarray
    drift: np.ndarray
    weights: np.ndarray
    own: np.ndarray
    owners: np.ndarray

    @property
    def count(self) -> int:
        """The number of areas."""
        return int(self.owners[-1]) + 1

    def take(self, rows: Any) -> Mesh:
        return Mesh(*(array[rows] for array in self.__getstate__().values()))

    def total(self, values: np.ndarray, count: int) -> np.ndarray:
        """The weighted sum of `(q, c)` over each of `count` areas."""
        shares = self.weights, (self.owners, np.arange(len(values)))
        return csr_array(shares, (count, len(values))) @ values


class Infill(Record):
    """A fine lattice inside a polygon: `coords`, their `areas`, and the `nodes` that they join."""

    coords: np.ndarray
    areas: np.ndarray
    nodes: np.ndarray


def nodes_for(crowd: Any) -> Any:
    """The number of nodes for an area with that many sites, which leave finer detail."""
    return 128 + np.minimum(20 * crowd, 800) + 4 * crowd


def spots_in(shape: Any, metric: np.ndarray, count: float) -> Infill:
    """Fill a polygon with about `count` nodes, in cells that are square under `metric`, as areas
    are.
    """
    shapely = require("shapely", "geo")
    scale, back = abs(np.linalg.det(metric)), np.linalg.inv(metric)
    usual, split = np.sqrt(scale * shape.area / count), 3 if count < _FINELY_SPLIT else 2
    found, first = [], 0
    for part in shapely.get_parts(shape):
        shapely.prepare(part)
        corners, area = shapely.get_coordinates(part.exterior) @ metric.T, scale * part.area
        low, sides = corners.min(axis=0), np.ptp(corners, axis=0)
        # A strip or an islet needs cells no wider than itself.
        width = 4 * area / (part.length * np.sqrt(scale))
        finest = split * np.sqrt(sides.prod() / _MOST_SPOTS)
        step = max(min(usual, max(width, np.sqrt(area / count) / 4)), finest)
        if min(step, finest) > 2 * width:  # No lattice that fits its bounding box could follow it.
            pieces = _cut_up(part, part.length / 2 / (4 * count))
            centres = shapely.get_coordinates(shapely.centroid(pieces))
            found.append((centres, scale * shapely.area(pieces), first + np.arange(len(pieces))))
            first += len(pieces)
            continue
        cells = np.ceil(sides / step).astype(int)
        index = np.indices(cells * split).reshape(2, -1).T
        coords = (low + (index + 0.5) * sides / (cells * split)) @ back.T
        if not (inside := shapely.contains_xy(part, *coords.T)).any():
            coords[0], inside[0] = shapely.get_coordinates(part.point_on_surface())[0], True
        nodes = np.unique(index[inside] // split @ [cells[1], 1], return_inverse=True)[1]
        found.append((coords[inside], np.full(len(nodes), area / len(nodes)), first + nodes))
        first += nodes.max() + 1
    return Infill(*map(np.concatenate, zip(*found)))


def _cut_up(strip: Any, length: float) -> np.ndarray:
    """Halve a thin polygon again and again, into pieces of at most that `length`."""
    shapely, pieces, done = require("shapely", "geo"), np.array([strip]), []
    while len(pieces):
        low, high = np.hsplit(shapely.bounds(pieces), 2)
        sides = high - low
        long = sides.max(axis=1) > length
        done.append(pieces[~long])
        half = sides / 2 * np.eye(2)[sides.argmax(axis=1)]
        boxes = [
            shapely.box(*np.hstack(ends)[long].T)
            for ends in ((low, high - half), (low + half, high))
        ]
        pieces = shapely.get_parts(shapely.intersection(pieces[long], boxes).ravel())
        pieces = pieces[shapely.area(pieces) > 0]
    return np.concatenate(done)


def own_gamma(model: Model, back: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """The γ(0) that makes a lattice's sum the integral, for nodes in cells of these `sides`.

    A sum over nodes misses the integral of γ only near its cusp, so the difference can be found
    once, under a Gaussian window. It is 0.229 γ(side) for a linear γ in the plane, and 0 for a
    parabola. `back`, `(d, axes)`, takes a lag in cells to one of the model's.
    """
    dim, table = back.shape[1], np.geomspace(sides.min(), sides.max() * 1.01, 16)
    lattice = np.array(list(product(range(-_WINDOW_REACH, _WINDOW_REACH + 1), repeat=dim)))
    roots, shares = special.roots_legendre(48)
    radii = _WINDOW_REACH * ((roots + 1) / 2) ** 3
    rays = half_sphere(dim)[:: 4 if dim == 2 else 1]
    summed = np.exp(-(lattice**2).sum(axis=1) / _WINDOW**2)
    integrated = shares * (roots + 1) ** 2 * radii ** (dim - 1) * np.exp(-((radii / _WINDOW) ** 2))
    integrated *= summed.sum() / integrated.sum()
    smooth = without_nugget(model)
    on_rays = evaluate(smooth, table[:, None, None, None] * radii[:, None, None] * (rays @ back.T))
    on_lattice = evaluate(smooth, table[:, None, None] * (lattice @ back.T))
    return np.interp(sides, table, on_rays.mean(axis=2) @ integrated - on_lattice @ summed)
