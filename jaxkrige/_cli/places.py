"""Bringing the inputs into one coordinate system."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxkrige._cli import console
from jaxkrige._input.crs import (
    WGS84,
    has_rotated_pole,
    in_degrees,
    needs_moving,
    reprojected,
    resolve_crs,
    same_projection,
    system_name,
    system_text,
)
from jaxkrige._input.globe import near_span
from jaxkrige._records import Record

_MARGIN = 0.25  # Of an extent. Files of one study overlap, or nearly.


class Extent(Record):
    """The `bounds`, `(2, 2)`, of the input with that `name`, and the `crs` that it states.

    `degrees` says that its columns are longitude and latitude, though it names no system.
    """

    name: str
    bounds: np.ndarray
    crs: str | None
    degrees: bool = False

    def fits(self, other: "Extent", crs: str) -> bool:
        """Whether, taken to be in `crs`, it would lie by the other, which states its system."""
        outline = np.stack(
            np.meshgrid(*np.linspace(other.bounds[0], other.bounds[1], 9).T), axis=-1
        ).reshape(-1, 2)
        outline = reprojected(outline, other.crs, crs)
        if not len(outline := outline[~np.isnan(outline).any(axis=1)]):
            return False
        own, theirs = self.bounds.copy(), np.array([outline.min(axis=0), outline.max(axis=0)])
        if in_degrees(crs):
            if (abs(own) > [720, 90.5]).any():
                return False
            middle = own[:, 0].mean()
            own[:, 0] += near_span(middle, *theirs[:, 0]) - middle
        elif (abs(own) <= [360, 90]).all() and np.ptp(theirs, axis=0).max() > 1000:
            return False  # Degrees would lie by the origin of many a projection.
        gap = np.maximum(own[0] - theirs[1], theirs[0] - own[1]).max()
        return bool(gap <= _MARGIN * np.ptp([own, theirs], axis=1).max())


def settle(
    extents: Sequence[Extent], to_crs: str | None, like: Extent | None
) -> tuple[str | None, dict[Extent, str | None]]:
    """The system to work in, and each input's own. The first is the data."""
    stated = [extent for extent in extents if extent.crs]
    if not (stated or to_crs):
        return None, dict.fromkeys(extents)
    systems = {e: _in_degrees(stated) if e.degrees and not e.crs else e.crs for e in extents}
    known = [replace(extent, crs=crs) for extent, crs in systems.items() if crs]
    systems = {extent: crs or _assumed(extent, known, to_crs) for extent, crs in systems.items()}
    if like is not None and needs_moving(systems[like], to_crs):
        raise ValueError(
            f"{like.name} is in {system_name(systems[like])}, so its cells are not a grid in "
            f"{system_name(to_crs)}. Leave --to-crs out, or give --cell in place of --like."
        )
    work = system_text(to_crs) or systems[like or extents[0]]
    moved = [extent for extent in extents if needs_moving(systems[extent], work)]
    changes = "".join(f" {e.name} is converted from {system_name(systems[e])}." for e in moved)
    console.say(f"Working in {system_name(work)}.{changes}")
    for extent in moved:
        if resolve_crs(work).is_projected and same_projection(systems[extent], work):
            shift = np.hypot(
                *(reprojected(extent.bounds, systems[extent], work) - extent.bounds)[0]
            )
            console.note(
                [
                    f"{extent.name} differs from the rest only in its datum, which moves it by "
                    f"{shift:.3g}. If one is mislabelled, correct that."
                ]
            )
    return work, systems


def _in_degrees(stated: list[Extent]) -> str | None:
    return next((e.crs for e in stated if in_degrees(e.crs) and not has_rotated_pole(e.crs)), WGS84)


def _assumed(extent: Extent, known: list[Extent], to_crs: str | None) -> str | None:
    for other, crs in [(e, e.crs) for e in known] + [(e, to_crs) for e in known]:
        if crs and extent.fits(other, crs):
            console.note(
                [
                    f"{extent.name} states no coordinate system, and was taken to be in "
                    f"{system_name(crs)}."
                ]
            )
            return crs
    reason = "so it cannot be converted"
    if known:
        (west, south), (east, north) = extent.bounds
        reason = (
            f"and its extent, {west:g} to {east:g} by {south:g} to {north:g}, is far from all "
            f"the data of {known[0].name} in {system_name(known[0].crs)}"
        )
    raise ValueError(
        f"{extent.name} states no coordinate system, {reason}. Give it one: with --crs for the "
        "measurements, or for another file in a GIS."
    )
