"""The report's results as numbers: the map, each polygon or point, totals and suspect values."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxkrige._cli import console, figures, page
from jaxkrige._cli.amounts import as_rows, for_people, units_of
from jaxkrige._cli.sources import Source
from jaxkrige._cli.suspects import identifiers, suspects_table
from jaxkrige._cli.targeting import Sites
from jaxkrige._data import Raster, Targets
from jaxkrige._input.dates import is_dated, time_labels
from jaxkrige._input.grid import Grid
from jaxkrige._messages import counted
from jaxkrige._records import Record
from jaxkrige._results import Result, Validation
from jaxkrige._verbs.totals import totals as totals_verb

_MOST_POINTS = 200  # That are listed. More are a map.
_MOST_CELLS = 500_000  # That are summed unasked, which takes a minute or two.
_ROUNDING = 1e-7  # Of the value: the standard deviation that a measured site is left with.
_REMEDY = "Run jaxkrige totals for them."


class Study(Record):
    """What a report describes.

    Attributes:
        targets: All of them, as given.
        result: At all the points or polygons; of a grid, at the cells that a picture shows.
        options: Those of `krige` that go with the result's fit.
        bands: Any `quantiles`, and limits to `exceed`.
        totals, zones: If the totals were the job itself, their table and any polygons.
    """

    source: Source
    sites: Sites
    targets: Targets
    result: Result
    options: dict[str, Any]
    bands: dict[str, Any]
    totals: pd.DataFrame | None = None
    zones: Any = None

    @property
    def beyond(self) -> float:
        """The share of the result that is extrapolated."""
        known = np.isfinite(self.result._of_column(self.result.mean, 0))
        return (known & self.result._extrapolated).sum() / max(known.sum(), 1)


def results(study: Study) -> Iterator[str]:
    yield page.heading("Results")
    targets, name = study.targets, study.source.points.value_name
    if targets.shapes is not None:
        yield page.text(
            f"The mean of {name} over each polygon, with an interval that holds the true mean 95 "
            "times in 100."
            + " A chance of exceeding is the chance for that mean: part of a polygon may pass a "
            "limit that its mean does not." * ("exceed" in study.bands)
        )
    elif "point" in targets.dims and targets.size <= _MOST_POINTS:
        yield page.text(
            f"The expected {name} at each point, with an interval that holds the truth 95 times "
            "in 100."
        )
    else:
        yield from _ranges(study)
        return
    yield page.table(names_of(study), _estimates(study))


def _ranges(study: Study) -> Iterator[str]:
    result = study.result
    mean, std = (result._of_column(band, 0) for band in (result.mean, result.std))
    if not (known := np.isfinite(mean)).any():
        return
    part = ", in and beside the part of the map that is pictured" * (mean.size < study.targets.size)
    yield page.text(
        f"Over {counted(int(known.sum()), result._targets.noun)}{part}. Of those, "
        f"{study.beyond:.0%} lie beyond the sites, and are extrapolated."
    )
    rows = {f"Expected {study.source.points.value_name}": mean, "Its standard deviation": std}
    spans = np.quantile([band[known] for band in rows.values()], [0, 0.5, 1], axis=1)
    numbers = zip(("Lowest", "Median", "Highest"), spans)
    labels = pd.DataFrame({"": list(rows)})
    yield page.table(labels, {title: map(page.rounded, span) for title, span in numbers})


def names_of(study: Study) -> pd.DataFrame:
    """How the user knows each point or polygon: its row, its identifiers, its place and time."""
    targets, own = study.targets, study.sites.own
    own = pd.DataFrame(own).drop(columns="geometry", errors="ignore").reset_index(drop=True)
    names = own[identifiers(own, own)[:2]]
    if names.empty and targets.shapes is not None:
        names = pd.DataFrame({"Row": np.arange(targets.size) + 1})
    places: dict[str, Any] = {} if targets.shapes is not None else targets.axes
    places = places | (
        {}
        if (times := targets.times) is None
        else {"time": time_labels(times) if is_dated(times) else times}
    )
    return pd.concat([names, pd.DataFrame(places)], axis=1)


def _estimates(study: Study) -> dict[str, Any]:
    result = study.result
    columns: dict[str, Any] = {}
    if result.area is not None:
        columns[f"Area ({units_of(study.source)['size']})"] = map(page.rounded, result.area)
    std = np.where(result.std < _ROUNDING * abs(result.mean), 0, result.std)
    bands = {"Mean" if columns else "Expected": result.mean, "Standard deviation": std}
    for share in np.ravel(study.bands.get("quantiles", ())):
        bands[f"{100 * share:g}% quantile"] = result.quantile(share)
    columns |= {name: map(page.rounded, result._of_column(bands[name], 0)) for name in bands}
    ends = (result._of_column(end, 0) for end in result.interval())
    columns["95% interval"] = map(_interval, *ends)
    for limit in np.ravel(study.bands.get("exceed", ())):
        title = result._targets.chance_of(f"{limit:g}").capitalize()
        columns[title] = map(page.chance, result._of_column(result.exceedance(limit), 0))
    return columns


def _interval(low: float, high: float) -> str:
    return "–" if np.isnan(low) else f"{page.rounded(low)} to {page.rounded(high)}"


def totals(study: Study) -> Iterator[str]:
    """The area or volume above each limit, with its total and its average."""
    source, targets, table, grid = study.source, study.targets, study.totals, study.sites.wanted
    if table is None:
        if "exceed" not in study.bands or (targets.shapes is None and targets.gridded() is None):
            return
        try:
            table, grid = _summed(study)
        except ValueError as error:
            console.note([f"The report has no totals. {error}"])
            return
    shown = for_people(table, units_of(source))
    labels, amounts = as_rows(*shown)
    zoned, zones = targets.shapes is not None or study.zones is not None, labels.pop("zone")
    if targets.shapes is not None:
        labels = pd.concat([names_of(study).iloc[zones].reset_index(drop=True), labels], axis=1)
    elif zoned:
        labels.insert(0, "zone", zones)
    where, name = "each polygon" if zoned else "the whole map", source.points.value_name
    what = f"The size of {where}"
    if "above" in labels:
        what = f"How much of {where} is above each limit"
    yield page.heading("Totals")
    yield page.text(
        f"{what}, and the total and the average of {name} there, with 95% intervals. They are sums "
        "over simulated fields that honour the measurements, since a kriged map is too smooth to "
        f"be cut at a limit. Each cell, of {source.sides(grid)}, counts with "
        + ("the value at its centre." if study.options["block"] is None else "its mean.")
    )
    if study.beyond > 0.1 and not zoned:
        yield page.remarks([f"These include the {study.beyond:.0%} of it that is extrapolated."])
    yield page.table(labels, {k: [c.replace(" (", "\n(") for c in amounts[k]] for k in amounts})
    if study.totals is not None and table.above.nunique() > 2:
        yield page.image(figures.totals(*shown, source.points, None), "Totals against the limit")


def _summed(study: Study) -> tuple[pd.DataFrame, Grid]:
    """The table of `jaxkrige.totals`, and its cells: the map's, or some that cover its polygons."""
    targets, grid, options = study.targets, study.sites.wanted, dict(study.options)
    crs, layers = study.source.points.crs, options.get("target_covariates")
    if "point" in targets.dims and targets.times is not None:
        raise ValueError(f"At several times, it sums only a grid. {_REMEDY}")
    if targets.shapes is not None:
        if layers is not None and not all(isinstance(item, Raster) for item in layers.items):
            raise ValueError("They need each covariate as a raster, in --target-covariates.")
        options["zones"] = zones = grid.geometry.reset_index(drop=True)
        grid = Grid(*Grid.covering(zones).axes, crs=crs)
    elif "point" in targets.dims and (gridded := targets.gridded()):
        cells, spread = gridded
        rows = spread(np.where(np.isnan(grid).any(axis=1), np.nan, np.arange(targets.size)))
        grid = Grid(*cells.where.axes, mask=~np.isnan(rows), crs=crs)
        if layers is not None:
            options["target_covariates"] = layers[np.nan_to_num(rows).astype(int)]
    if max(grid.size, study.targets.size) > _MOST_CELLS:
        raise ValueError(f"On over {_MOST_CELLS:,} cells they take minutes. {_REMEDY}")
    fit, limits = study.result.fit, study.bands["exceed"]
    return totals_verb(*study.source.data, grid, fit, above=limits, **options), grid


def suspects(study: Study, validation: Validation) -> Iterator[str]:
    yield page.heading("Suspect values")
    table = suspects_table(study.source, validation)
    if table.empty:
        yield page.text("No value stands out from its neighbours by more than chance allows.")
        return
    yield page.text(
        f"{counted(len(table), 'value')} stood out from what the other sites predict. The chance "
        "is that of so large an error anywhere in a clean survey of this size. The map uses them "
        "as they are. Check them against the records: a real hot spot looks the same."
    )
    numbers = {
        "Value": [f"{value:,.10g}" for value in table.pop("value")],
        "Predicted": map(page.rounded, table.pop("predicted")),
        "Chance": map(page.chance, table.pop("chance")),
    }
    yield page.table(table, numbers)
