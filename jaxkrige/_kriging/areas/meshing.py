"""Polygons turned into the weighted nodes that the solver takes.

A strip too thin for a lattice over its bounding box is cut along its length, and each piece is a
node.
"""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array

from jaxkrige._data import EARTH_RADIUS_KM, Data, Layers, Targets
from jaxkrige._extras import require
from jaxkrige._input.globe import turns_onto
from jaxkrige._kriging.areas.mesh import Infill, Mesh, nodes_for, own_gamma, spots_in
from jaxkrige._models import Model, at_one_time, direct_models, metric_of
from jaxkrige._numerics import distinct_rows, groups_of

_NODES_AT_ONCE = 2**12


def batches(data: Data, targets: Targets) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The rows of a few polygons at a time, and the number of nodes for each."""
    shapely = require("shapely", "geo")
    sites = data.space.coords(distinct_rows(data.places)[0])
    if data.geographic:
        spanned = np.nan_to_num(shapely.total_bounds(targets.shapes)[::2])
        sites = (sites + np.outer(turns_onto(sites[:, 0], spanned), [1, 0])[:, None]).reshape(-1, 2)
    inside = shapely.STRtree(shapely.points(sites)).query(targets.shapes, "intersects")[0]
    counts = nodes_for(np.bincount(inside, minlength=targets.size))
    rows = np.flatnonzero(targets.wanted())
    if targets.times is not None:  # Polygons of one time share a factorisation.
        rows = rows[np.argsort(targets.times[rows], kind="stable")]
    for batch in groups_of((np.cumsum(counts[rows]) - counts[rows]) // _NODES_AT_ONCE):
        yield rows[batch], counts[rows[batch]]


def meshed(
    model: Model, data: Data, targets: Targets, rows: np.ndarray, counts: np.ndarray
) -> tuple[Mesh, np.ndarray, np.ndarray]:
    """The mesh of those polygons, the share of each that has covariates, and their means."""
    spots, owners = _infill(model, data, targets, rows, counts)
    polygons, node_areas = owners[spots.nodes], np.bincount(spots.nodes, spots.areas)

    coded = _covariates_at(spots.coords, targets, rows[polygons], data)
    known, coded = ~np.isnan(coded).any(axis=1, keepdims=True), np.nan_to_num(coded)
    terms, known_areas = data.covariates.terms(coded), spots.areas * known[:, 0]
    terms = np.where(known, terms, _mean(terms, polygons, known_areas)[polygons])
    drift = data.trend.columns(data.space.embed(spots.coords), terms)

    points = data.space.embed(_mean(spots.coords, spots.nodes, spots.areas))
    if data.clock is not None and targets.times is not None:
        points = np.column_stack([points, data.clock.numbers(targets.times[rows])[owners]])
    back = np.linalg.inv(metric_of(model, len(data.space.origin)))[:, :2]
    own = [own_gamma(each, back, np.sqrt(node_areas)) for each in direct_models(at_one_time(model))]
    mesh = Mesh(
        points,
        _mean(drift, spots.nodes, spots.areas),
        node_areas / np.bincount(owners, node_areas)[owners],
        own[0] if len(own) == 1 else np.column_stack(own),
        owners,
    )
    return mesh, _mean(known, polygons, spots.areas)[:, 0], _mean(coded, polygons, known_areas)


def _infill(
    model: Model, data: Data, targets: Targets, rows: np.ndarray, counts: np.ndarray
) -> tuple[Infill, np.ndarray]:
    """The infill of all those polygons as one, and the polygon of each node."""
    assert targets.shapes is not None
    if data.geographic:
        widths = np.cos(np.radians(targets.coords()[rows, 1]))
        metrics = [np.radians(EARTH_RADIUS_KM) * np.diag([width, 1]) for width in widths]
    else:
        metrics = [metric_of(model, 2)] * len(rows)
    each = list(map(spots_in, targets.shapes[rows], metrics, counts))
    sizes = np.array([spots.nodes.max() + 1 for spots in each])
    owners = np.repeat(np.arange(len(rows)), sizes)
    nodes = np.concatenate([s.nodes + first for s, first in zip(each, np.cumsum(sizes) - sizes)])
    coords, areas = np.vstack([s.coords for s in each]), np.concatenate([s.areas for s in each])
    if data.geographic:
        areas = areas * np.cos(np.radians(coords[:, 1])) / widths[owners[nodes]]
    return Infill(coords, areas, nodes), owners


def _covariates_at(
    coords: np.ndarray, targets: Targets, rows: np.ndarray, data: Data
) -> np.ndarray:
    """Coded, at points that lie in the polygons of `rows`; NaN where a raster has no data."""
    if (given := targets.covariates) is None:
        return np.empty((len(coords), 0))
    given = given[rows] if isinstance(given, np.ndarray | Layers) else given
    return np.asarray(Targets(coords, given).read(data.covariates).covariates)


def _mean(values: np.ndarray, groups: np.ndarray, weights: np.ndarray) -> np.ndarray:
    shares = csr_array((weights, (groups, np.arange(len(groups)))))
    return shares @ values / np.maximum(shares.sum(axis=1), 1e-300)[:, None]
