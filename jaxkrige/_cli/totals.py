"""The `totals` command."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxkrige._cli import console
from jaxkrige._cli.amounts import as_rows, for_people, units_of
from jaxkrige._cli.mapping import read_with_targets, without_fitting
from jaxkrige._cli.options import Look, Modelling, Table, Where
from jaxkrige._cli.outputs import REPORT_FORMATS, write_each
from jaxkrige._cli.previews import visible
from jaxkrige._cli.sources import Source
from jaxkrige._cli.storing import as_given
from jaxkrige._cli.suspects import identifiers
from jaxkrige._cli.targeting import polygons_in
from jaxkrige._files.atomic import atomic
from jaxkrige._files.tables.columns import find
from jaxkrige._files.vectors import VECTOR_FORMATS
from jaxkrige._files.writing import PICTURE_FORMATS, check_outputs, write_points, write_rows
from jaxkrige._input.grid import Grid
from jaxkrige._messages import counted
from jaxkrige._results import band_names
from jaxkrige._verbs.totals import totals as totals_verb
from jaxkrige._workflow.mapping import MapRequest

_LAYER_FORMATS = (".geojson", *VECTOR_FORMATS)
_MOST_MAPPED = 4  # Limits that a report maps the chance of exceeding.
_MOST_LINES = 24  # That are printed when a file holds them all.


def totals(
    table: Table,
    modelling: Modelling,
    where: Where,
    settings: dict[str, Any],
    by: str | None,
    title: str | None,
    outputs: list[Path],
    report: Path | None,
    as_json: bool,
) -> None:
    zones = None if where.at is None else polygons_in(where.at, False)
    if by is not None and zones is None:
        raise ValueError(
            "--by names a column of the polygons in --at. Give those, or leave it out."
        )
    source, targets = read_with_targets(table, modelling, where, zones)
    zones = None if zones is None else _named(source.others["zones"], by)
    layers = _LAYER_FORMATS if zones is not None and source.points.times is None else ()
    formats = ".csv", *layers, *PICTURE_FORMATS
    check_outputs(outputs, source.files, formats=formats, **source.place)
    check_outputs([report] if report else [], source.files, formats=REPORT_FORMATS)
    if not (where.at or where.mask or where.within or where.like):
        console.note(
            [
                "The totals are over the whole rectangle around the sites. Bound them with "
                "--mask, --at or --within hull."
            ]
        )
    summing: dict[str, Any] = {"above": settings["above"], "size": settings["size"], "zones": zones}
    options = {name: option for name, option in settings.items() if name not in summing}
    model, options = source.model, source.options | targets.options | options
    if report is not None:  # Its map and its totals come from one fit.
        job = MapRequest.of(*source.data, targets.wanted, model, **options)
        model, options = job.predictor.fit, without_fitting(options)
    found = totals_verb(*source.data, targets.wanted, model, **(options | summing))
    units = units_of(source)

    def write(path: Path) -> None:
        if path.suffix.lower() in _LAYER_FORMATS:
            _write_zones(path, found, zones, source)
            return
        with atomic(path) as scratch:
            write_rows(scratch, found)

    def draw(figures: Any) -> Any:
        return figures.totals(*for_people(found, units), source.points, title)

    files = write_each(outputs, write, draw)
    if report is not None:
        from jaxkrige._cli.findings import Study
        from jaxkrige._cli.report import write_report

        limits = np.unique(() if settings["above"] is None else settings["above"])
        bands = {"exceed": limits} if 0 < len(limits) <= _MOST_MAPPED else {}
        job = replace(job, targets=job.targets[visible(job.targets)])
        result = job.result(job.gather(), job.targets)
        study = Study(
            source, targets, as_given(targets, source), result, options, bands, found, zones
        )
        files.append(write_report(report, study, Look(title)))
    stored = any(path.suffix.lower() not in PICTURE_FORMATS for path in outputs)
    lines = _in_words(*for_people(found, units), _MOST_LINES if stored else None)
    cells = (
        f", in cells of {source.sides(targets.wanted)}" if isinstance(targets.wanted, Grid) else ""
    )
    text = f"Means and 95% intervals of {counted(settings['size'], 'draw')}{cells}:\n{lines}"
    text += f"\nFiles give sizes in {units['size']}." * (stored and units["size"] == "m²")
    rows = found.astype({"time": str} if "time" in found else {}).to_dict("records")
    console.answer(as_json, text, {"totals": rows, "units": units, "seed": settings["seed"]}, files)


def _named(zones: Any, by: str | None) -> Any:
    """The polygons, indexed by that column; or else by one that tells them apart, or their row."""
    own = zones.drop(columns=zones.geometry.name)
    if by is not None:
        return zones.set_axis(pd.Index(own[find(list(own), by)].astype(object).fillna("").array))
    labels = [n for n in identifiers(own, own) if own[n].notna().all() and own[n].is_unique]
    console.say(f"Zones are named by {repr(labels[0]) if labels else 'their row, from 1'} (--by).")
    return zones.set_axis(pd.Index(own[labels[0]].array if labels else np.arange(len(own)) + 1))


def _write_zones(path: Path, found: pd.DataFrame, zones: Any, source: Source) -> None:
    """A row for each zone, with a column for each limit, quantity and end of its interval."""
    if not zones.index.is_unique:
        zones = zones[[zones.geometry.name]].dissolve(level=0, sort=False)
        zones.insert(0, "zone", zones.index)
    bands: dict[str, Any] = {}
    for (limit, quantity), own in found.groupby(["above", "quantity"], sort=False, dropna=False):
        name = quantity if np.isnan(limit) else band_names(exceed=limit)[-1]
        name = name.replace("exceed", quantity)
        bands |= {name: own["mean"], f"{name}_low": own.low, f"{name}_high": own.high}
    places = np.zeros((len(zones), 2))  # The polygons take the place of the points.
    write_points(path, places, bands, own=zones.reset_index(drop=True), **source.place)


def _in_words(found: pd.DataFrame, headings: dict[str, str], most: int | None) -> str:
    labels, amounts = as_rows(found, headings)
    lines = labels.assign(**amounts)
    more = f"\nand {len(lines) - most:,} more rows" if most and len(lines) > most else ""
    return lines[:most].to_string(index=False) + more
