"""From a caller's options to bins, with gstat's defaults."""

from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from jaxkrige._data import Lattice, find_lattice
from jaxkrige._variography.bins import SLACK, Bins, MapBins, PolarBins

DEFAULT_BINS = 15
# gstat's share of the diagonal. Just short of a third, it keeps round lags off the edges.
DIAGONAL_SHARE = 0.33333
_MOST_OFFSETS = 2e7


def longest_lag(points: np.ndarray, max_lag: float | None, geographic: bool = False) -> float:
    """`max_lag` once checked, or else a third of the diagonal of the bounding box."""
    if len(points) < 2 or not np.ptp(points, axis=0).any():
        raise ValueError(
            f"A variogram needs pairs of distinct sites, but the data has {min(len(points), 1)} "
            "site. Add measurements from other places."
        )
    if max_lag is None and geographic:  # A box of Earth-centred axes would turn with the globe.
        return (
            DIAGONAL_SHARE * 2 * float(np.linalg.norm(points - points.mean(axis=0), axis=1).max())
        )
    if max_lag is None:
        return DIAGONAL_SHARE * float(np.linalg.norm(np.ptp(points, axis=0)))
    if not 0 < max_lag < np.inf:
        raise ValueError(f"max_lag must be a positive, finite distance, not {max_lag}.")
    return float(max_lag)


def choose_bins(
    points: np.ndarray,
    *,
    edges: ArrayLike | None = None,
    bins: int | str | None = None,
    max_lag: float | None = None,
    azimuths: ArrayLike | None = None,
    tolerance: float | None = None,
    dips: ArrayLike | None = None,
    dip_tolerance: float | None = None,
    map: bool = False,
    geographic: bool = False,
) -> Bins:
    """Bins for `points`, `(n, d)`, from the options that `empirical_variogram` describes."""
    reach, dim = longest_lag(points, max_lag, geographic), points.shape[1]
    if edges is not None and (bins is not None or max_lag is not None):
        raise ValueError("edges already fixes the bins: pass either edges, or bins and max_lag.")
    exact = isinstance(bins, str) and bins == "exact"
    if not (bins is None or exact or (isinstance(bins, Integral) and int(bins) > 0)):
        raise ValueError(
            f'bins must be a positive integer or "exact", not {bins!r}. Limits go in edges.'
        )
    count = DEFAULT_BINS if bins is None or exact else int(bins)
    if map:
        if any(option is not None for option in (edges, azimuths, tolerance, dips, dip_tolerance)):
            raise ValueError("A map takes no edges or directions: size it with bins and max_lag.")
        if dim != 2:
            raise ValueError(f"A map needs 2-D coordinates, not {dim}-D. In 3-D, use azimuths.")
        if exact:
            steps = _lattice(points, reach).steps
            return MapBins(steps, max(int(reach / steps.min() * (1 + SLACK)), 1))
        return _map_bins(points, reach, count, snap=bins is None)
    if azimuths is not None and dim < 2:
        raise ValueError("A transect has only one direction: leave out azimuths.")
    if dips is not None and dim < 3:
        raise ValueError(f"dips needs 3-D coordinates, not {dim}-D: leave it out.")
    if dim == 3 and azimuths is not None and dips is None:
        dips = 0.0
    if edges is None:
        edges = _exact_edges(points, reach) if exact else np.linspace(0, reach, count + 1)
    return PolarBins(
        _checked_edges(edges),
        *_directions("azimuths", azimuths, "tolerance", tolerance, 360, exact),
        *_directions("dips", dips, "dip_tolerance", dip_tolerance, 90, exact),
    )


def _map_bins(points: np.ndarray, reach: float, rings: int, snap: bool) -> MapBins:
    widths = np.full(2, reach / rings)
    if snap and (lattice := find_lattice(points)) is not None:
        # Cells of an odd number of steps hold equally many lattice lags, so no stripes appear.
        widths = lattice.steps * (2 * np.floor(widths / lattice.steps / 2) + 1)
        rings = int(np.clip(round(reach / widths.min()), 1, 2 * rings))
    return MapBins(widths, rings)


def _lattice(points: np.ndarray, reach: float) -> Lattice:
    lattice = find_lattice(points)
    if lattice is None or np.prod(2.0 * lattice.span(reach) + 1) > _MOST_OFFSETS:
        raise ValueError(
            'bins="exact" needs sites on a regular lattice with a modest number of lags up to '
            "max_lag. Pass a number of bins, or edges."
        )
    return lattice


def _exact_edges(points: np.ndarray, reach: float) -> np.ndarray:
    """Limits halfway between the distinct distances of the lattice."""
    lattice = _lattice(points, reach)
    lags = np.unique(np.linalg.norm(lattice.offsets(reach) * lattice.steps, axis=1))
    lags = lags[lags <= reach * (1 + 1e-7)]
    if len(lags) < 2:
        raise ValueError(
            f"The lattice's step, {lattice.steps.min():g}, is beyond {reach:g}. Raise max_lag."
        )
    distinct = np.diff(lags) > 1e-7 * lags[1:]
    return np.append((lags[:-1] + lags[1:])[distinct] / 2, lags[-1] * (1 + 1e-7))


def _checked_edges(edges: ArrayLike) -> np.ndarray:
    limits = np.array(edges, dtype=float)
    if limits.ndim != 1 or len(limits) < 2:
        raise ValueError("edges must list at least two distances. A number of bins goes in bins.")
    if not (np.isfinite(limits).all() and limits[0] >= 0 and (np.diff(limits) > 0).all()):
        raise ValueError("edges must be finite, strictly increasing distances, from 0 or above.")
    return limits


def _directions(
    name: str,
    angles: ArrayLike | None,
    tolerance_name: str,
    tolerance: float | None,
    limit: int,
    exact: bool,
) -> tuple[np.ndarray | None, float]:
    if angles is None:
        if tolerance is not None:
            raise ValueError(f"{tolerance_name} has no meaning alone: pass {name} too.")
        return None, 90.0
    degrees = np.atleast_1d(np.array(angles, dtype=float))
    if degrees.ndim != 1 or not len(degrees) or not (np.abs(degrees) <= limit).all():
        raise ValueError(f"{name} must be one or more angles from -{limit} to {limit} degrees.")
    if tolerance is None and exact:
        tolerance = 0.0
    elif tolerance is None:
        # Sharing out the half circle would make a lone direction omnidirectional.
        tolerance = 90 / len(degrees) if len(degrees) > 1 else 22.5
    if not 0 <= tolerance <= 90:
        raise ValueError(f"{tolerance_name} must be from 0 to 90 degrees, not {tolerance}.")
    return degrees, float(tolerance)
