"""The measurements as a user gave them, with their names, labels and systems resolved."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxkrige._data.axes import AxisNames
from jaxkrige._data.clock import Clock, one_time_a_row
from jaxkrige._data.coercion import as_coords
from jaxkrige._data.images import Layers, Raster, as_grid, column_of, is_image
from jaxkrige._input.alignment import same_rows
from jaxkrige._input.crs import (
    WGS84,
    has_rotated_pole,
    in_degrees,
    reprojected,
    resolve_crs,
    system_name,
    system_text,
)
from jaxkrige._input.shapes import is_features, points_of
from jaxkrige._records import Record


class RawInput(Record):
    """Arrays with their rows in one order. Nothing has been checked but their labels.

    Attributes:
        crs: The system that the work is done in, if any input states one.
        sources: For each covariate, the raster or the column's name that gives it at the targets.
    """

    coords: Any
    values: Any
    covariates: Any = None
    noise: Any = None
    times: Any = None
    below_limit: Any = None
    folds: Any = None
    crs: str | None = None
    sources: tuple[Any, ...] = ()
    notes: tuple[str, ...] = ()

    @classmethod
    def of(
        cls,
        coords: Any,
        values: Any,
        covariates: Any = None,
        noise: Any = None,
        times: Any = None,
        below_limit: Any = None,
        *,
        folds: Any = None,
        targets: Any = None,
        geographic: bool | None = None,
    ) -> RawInput:
        """A grid's system is the one to work in, and otherwise that of the data."""
        table = coords if is_features(coords) else None
        own = None if table is None else system_text(table.crs)
        theirs, on_grid = _system_of(targets)
        crs = theirs if on_grid and theirs else own or theirs
        notes = [] if table is None else list(_on_systems(own, crs))
        if geographic and not own and theirs and not on_grid and not in_degrees(theirs):
            crs, notes = WGS84, []
        if isinstance(folds, str) and folds in getattr(table, "columns", ()):
            folds = table[folds]  # type: ignore[index]
        if (
            isinstance(values, list)
            and table is not None
            and all(isinstance(v, str) for v in values)
        ):
            values = table[[column_of(table, name).name for name in values]]
        values, noise, times, below_limit = (
            column_of(table, given) for given in (values, noise, times, below_limit)
        )
        layers = Layers.of(covariates, table, crs or (WGS84 if geographic else None))
        coords, values, covariates, noise, times, below_limit, folds = same_rows(
            coords=coords,
            values=values,
            covariates=covariates,
            noise=noise,
            times=times,
            below_limit=below_limit,
            folds=folds,
        )
        if table is not None:
            coords = points_of(table, "the data", crs)
            if table.has_z.any() and np.ptp(
                np.nan_to_num(points_of(table, "the data", height=True)[:, 2])
            ):
                notes.append(
                    "The points' heights were left out. For 3-D work, pass "
                    ".get_coordinates(include_z=True)."
                )
        elif geographic and is_image(targets) and has_rotated_pole(crs):
            sites = as_coords(AxisNames.of(coords).arranged(coords), "coords", True)
            coords = reprojected(sites, WGS84, crs)
            notes.append(
                "The coordinates were taken as true longitudes and latitudes, and turned to the "
                "targets' rotated pole. If they are rotated already, give the targets as a Grid."
            )
        sources: tuple = ()
        if layers is not None:
            sites = as_coords(AxisNames.of(coords).arranged(coords), "coords", None)
            if times is not None and any(isinstance(item, Raster) for item in layers.items):
                read = one_time_a_row(times, sites.shape)
                layers = layers.at_times(read.values, Clock.of_column(read))
            covariates = layers.table(sites)
            sources = tuple(
                i if isinstance(i, Raster) else getattr(i, "name", None) for i in layers.items
            )
            notes += _on_nodata(layers, covariates, sites)
            notes += _on_unused_layers(layers) if times is None else ()
        arrays = coords, values, covariates, noise, times, below_limit, folds
        return cls(*arrays, crs, sources, tuple(notes))

    def is_geographic(self, stated: bool | None) -> bool:
        if self.crs is None or stated is False:
            return bool(stated)
        return resolve_crs(self.crs, bool(stated)).is_geographic


def _system_of(targets: Any) -> tuple[str | None, bool]:
    """The targets' coordinate system, and whether they are a grid."""
    if is_features(targets):
        return system_text(targets.crs), False
    return getattr(as_grid(targets), "crs", None), True


def _on_systems(own: str | None, crs: str | None) -> Iterator[str]:
    if crs and not own:
        yield f"The data state no coordinate system, and were taken to be in {system_name(crs)}."


def _on_nodata(layers: Layers, found: Any, sites: np.ndarray) -> Iterator[str]:
    known = ~np.isnan(sites).any(axis=1)
    for item, lacking in zip(layers.items, found.isna().to_numpy()[known].T):
        if isinstance(item, Raster) and lacking.all():
            raise ValueError(
                f"{item.name} has no data at any site. Check that it covers them, and that both "
                "state their coordinate systems."
            )
        if isinstance(item, Raster) and lacking.any():
            yield f"{item.name} has no data at {lacking.sum():,} of the {len(lacking):,} sites."


def _on_unused_layers(layers: Layers) -> Iterator[str]:
    for item in layers.items:
        stamps = item.stamps() if isinstance(item, Raster) else None
        if stamps is not None and stamps[0] is not None:
            yield (
                f"{item.name} has layers for {len(stamps):,} times, but the data have none, so "
                f"the first was used. Give the data's times, or name a band, as in {item.name}:2."
            )
