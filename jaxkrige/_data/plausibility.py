"""Remarks on input that is allowed, but is likely a mistake that the map would not show."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxkrige._data.codes import missing_codes, repeated_negatives
from jaxkrige._data.space import Space
from jaxkrige._data.transforms import Transform
from jaxkrige._input.covering import bounding_box
from jaxkrige._input.globe import near_span

_INFLATED = 3.0  # A mean that a transform implies, over the values' own.
_FAR_BELOW = 30  # The ratio of nearly all the other values to the least.


def coded_gaps(array: np.ndarray, name: str) -> Iterator[str]:
    for column in array.T if array.ndim > 1 else [array]:
        if name == "values" and (codes := repeated_negatives(column)):
            yield (
                f"The values hold {codes[0]:g} {np.sum(column == codes[0]):,} times, which was "
                f"kept as a number. If it means below a limit of {-codes[0]:g}, give "
                "abs(values) with below_limit=values < 0; on the command line, --below-limit "
                f"negative. Only if nothing was measured, make it NaN or pass "
                f"--missing={codes[0]:g}."
            )
            return
        certain, doubtful = missing_codes(column)
        if codes := certain + [code for code in doubtful if -10 < code < 0]:
            yield (
                f"The {name} hold {codes[0]:g}, which was kept as a number. If it marks a missing "
                f"value, make it NaN; on the command line, pass --missing={codes[0]:g}."
            )
            return


def unsuited_transform(transform: Transform, values: np.ndarray) -> Iterator[str]:
    """Zeros plus a small constant lie far below the rest, and so inflate every variance.

    Values that merely span many orders, as a plume's do, are judged by their map instead.
    """
    if not transform:
        return
    for column in values.reshape(len(values), -1).T:
        column = column[~np.isnan(column)]
        least, latent = column.min(initial=np.inf), transform.forward(column)
        rest = column[column > least]
        if not 0 < len(rest) < len(column) - 1 or np.quantile(rest, 0.1) < _FAR_BELOW * least:
            continue
        with np.errstate(over="ignore", invalid="ignore"):
            implied = transform.moments(*np.array([[latent.mean()], [latent.var()]]))[0][0]
        if implied > _INFLATED * column.mean():
            yield (
                f"The transform does not suit these values: {len(column) - len(rest):,} of them "
                f"are {least:g}, far below the rest, which inflates the map. If that constant was "
                "added to zeros, take it off, and use no transform."
            )
            return


def far_targets(points: np.ndarray, space: Space, coords: np.ndarray) -> Iterator[str]:
    """Targets in another system or unit would get a flat map, with nothing else to show it."""
    coords, span = coords[~np.isnan(coords).any(axis=1)], np.ptp(points, axis=0).max()
    if not (len(coords) and span):
        return
    sites = space.embed(coords)
    beyond = np.maximum(points.min(axis=0) - sites, sites - points.max(axis=0))
    outside, solid = beyond.max(axis=1), coords.shape[1] == 3
    # Thin data are missed by a height that is small beside their width.
    missed = solid and 0 < np.ptp(points[:, 2]) < beyond[:, 2].min()
    if missed or (outside > span).all() or (outside > 10 * span).mean() > 0.9:
        yield (
            f"The targets are far from all the data: they cover {_extent(coords)}, and the data "
            f"{_extent(space.coords(points))}. Check that both use the same coordinates, units "
            "and order."
        )


def long_way_round(points: np.ndarray, space: Space, axes: Any) -> Iterator[str]:
    """A grid's `axes` that fit the sites' latitudes, and circle the globe to join their sides."""
    if not space.geographic or axes is None or len(axes[1]) < 2 or np.ptp(axes[0]) < 270:
        return
    x, y = axes
    (west, south), (east, north) = bounding_box(space.coords(points), True)
    ends = near_span(x[[0, -1]], west, east)
    fitted = np.allclose([y.min(), y.max()], [south, north], rtol=0, atol=abs(y[1] - y[0]))
    if fitted and east - west < 180 and ((west < ends) & (ends < east)).any():
        yield (
            f"The grid runs round the world, but the data span only {east - west:.3g}° of "
            "longitude, across its ends. To cover just them, use Grid.covering(coords, "
            "geographic=True)."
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
