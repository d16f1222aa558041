"""Remarks on input that is allowed, but is likely a mistake that the map would not show."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxkrige._data.codes import missing_codes
from jaxkrige._data.space import Space
from jaxkrige._data.transforms import Transform
from jaxkrige._grid import Grid

_INFLATED = 3.0  # A mean that a transform implies, over the values' own.
_PROBES = 40  # Along each axis of a grid.


def coded_gaps(array: np.ndarray, name: str) -> Iterator[str]:
    for column in array.T if array.ndim > 1 else [array]:
        certain, doubtful = missing_codes(column)
        if codes := certain + [code for code in doubtful if -10 < code < 0]:
            yield (
                f"The {name} hold {codes[0]:g}, which was kept as a number. If it marks a missing "
                f"value, make it NaN; on the command line, pass --missing={codes[0]:g}."
            )
            return


def unsuited_transform(transform: Transform, values: np.ndarray) -> Iterator[str]:
    """Values far below the rest, as zeros plus a small constant are, inflate every variance."""
    if not transform:
        return
    latent = transform.forward(values).reshape(len(values), -1)
    with np.errstate(over="ignore", invalid="ignore"):
        implied = transform.moments(np.nanmean(latent, axis=0), np.nanvar(latent, axis=0))[0]
    actual = np.nanmean(values.reshape(latent.shape), axis=0)
    if (off := implied > _INFLATED * actual).any():
        yield (
            "The transform does not suit these values: it implies a mean of "
            f"{implied[off][0]:.3g}, but theirs is {actual[off][0]:.3g}, so the map will be too "
            "high. If a small constant was added to zeros, take it off, and use no transform or "
            "transform=0.5."
        )


def far_targets(points: np.ndarray, space: Space, where: Grid | np.ndarray) -> Iterator[str]:
    """Targets in another system or unit would get a flat map, with nothing else to show it."""
    if isinstance(where, Grid):
        where = where[
            tuple(slice(None, None, size // _PROBES + 1) for size in where.shape)
        ].points()
    coords = where[:: len(where) // _PROBES**2 + 1]
    coords, span = coords[~np.isnan(coords).any(axis=1)], np.ptp(points, axis=0).max()
    if not (len(coords) and span):
        return
    sites = space.embed(coords)
    outside = np.maximum(points.min(axis=0) - sites, sites - points.max(axis=0)).max(axis=1)
    if (outside > span).all() or (outside > 10 * span).mean() > 0.9:
        yield (
            f"The targets are far from all the data: they cover {_extent(coords)}, and the data "
            f"{_extent(space.coords(points))}. Check that both use the same coordinates, units "
            "and order."
        )


def far_times(known: np.ndarray, clock: Any, times: np.ndarray) -> Iterator[str]:
    wanted, span = clock.numbers(times[~np.isnan(times)]), np.ptp(known)
    if span and len(wanted) and (abs(wanted - known.mean()) > 1.5 * span).all():
        yield (
            "The target_times are all far from the times of the data, so the map has only what "
            "lasts. Check their year, and their units."
        )


def _extent(coords: np.ndarray) -> str:
    return " by ".join(f"{axis.min():.6g} to {axis.max():.6g}" for axis in coords.T)
