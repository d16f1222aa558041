"""The commands that make maps: krige and simulate."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxkrige._cli import console
from jaxkrige._cli.modelling import held_out, summarise
from jaxkrige._cli.options import Modelling, Table, Where
from jaxkrige._cli.outputs import is_picture, save_pictures
from jaxkrige._cli.previews import Preview, visible
from jaxkrige._cli.sources import Source, read_source
from jaxkrige._cli.targeting import Sites, choose_targets
from jaxkrige._data import Targets, targets_at
from jaxkrige._files.stream import write_map
from jaxkrige._files.writing import POINT_FORMATS, check_outputs, write_grid, write_points
from jaxkrige._input.dates import as_times
from jaxkrige._input.grid import Grid
from jaxkrige._input.shapes import inner_points, is_features, polygons_of
from jaxkrige._messages import counted
from jaxkrige._results import Fit, band_names
from jaxkrige._verbs.fit import fit as fit_verb
from jaxkrige._workflow.mapping import MapRequest


def krige(
    table: Table,
    modelling: Modelling,
    where: Where,
    settings: dict[str, Any],
    bands: dict[str, Any],
    outputs: list[Path],
    report: Path | None,
    as_json: bool,
) -> None:
    if not outputs and report is None:
        raise ValueError("Say where the map goes, as in -o map.png, or ask for --report page.html.")
    source, targets = _read(table, modelling, where)
    _check(outputs, source, where, targets.where, bands=band_names(**bands))
    _check([report] if report else [], source, where, formats=(".html", ".htm"))
    options = source.options | settings | targets.options
    job = MapRequest.of(*source.data, targets.wanted, source.model, **options)

    stored = [path for path in outputs if not is_picture(path)]
    pictured = report is not None or stored != outputs
    result: Any = None
    if not isinstance(targets.wanted, Grid):
        result, files = job.result(job.gather(), job.targets), list(stored)
        sites = result.targets if is_features(targets.wanted) else targets.where
        columns = result._columns(**bands)
        for path in stored:
            write_points(path, sites, columns, own=targets.own, times=result.times, **source.place)
    elif not stored:
        job = replace(job, targets=job.targets[visible(job.targets)])
        result, files = job.result(job.gather(), job.targets), []
    elif pictured:
        preview = Preview(job)
        files = write_map(stored, job, preview.pieces(), crs=source.points.crs, **bands)
        result = preview.result()
    else:
        files = write_map(stored, job, job.pieces(), crs=source.points.crs, **bands)
    files += save_pictures(
        outputs, lambda figures: figures.maps(result, source.points, targets.outline, **bands)
    )
    console.note(job.notes)

    if report is not None:
        from jaxkrige._cli.report import write_report

        shared = _without_fitting(source.options) | {"neighbors": settings["neighbors"]}
        shared |= {} if source.points.times is None else {"folds": "station"}
        try:
            validation = held_out(source, result.fit, **shared)
        except ValueError as error:
            validation = None
            console.note([f"The report has no cross-validation. {error}"])
        files.append(
            write_report(
                report, source.points, result, validation, bands | {"outline": targets.outline}
            )
        )
    (text, facts), way = summarise(job.predictor.fit), job.predictor.kriger.name
    text += f"\nKriged {_extent(job.targets)} by the {way} path"
    console.answer(as_json, text, {"fit": facts, "path": way, "shape": job.targets.shape}, files)


def simulate(
    table: Table,
    modelling: Modelling,
    where: Where,
    settings: dict[str, Any],
    outputs: list[Path],
    as_json: bool,
) -> None:
    from jaxkrige._verbs.simulate import simulate as simulate_verb  # Spares `krige` the wait.

    if modelling.cokriging:
        raise ValueError("simulate draws one variable at a time. Leave --cokriging out.")
    if settings["size"] < 1:
        raise ValueError(f"--size must be 1 or more, not {settings['size']}.")
    source, targets = _read(table, modelling, where)
    names = [f"draw_{number}" for number in range(1, settings["size"] + 1)]
    _check(outputs, source, where, targets.where, bands=names)
    places = targets.where
    if is_features(places):
        if any(map(is_picture, outputs)):
            raise ValueError("Draws of polygons' means have no picture. Write a .csv or a .gpkg.")
        places = inner_points(polygons_of(places, "the targets", source.points.crs))
    model, options, (coords, values) = source.model, source.options, source.data
    if isinstance(model, str):
        model, options = fit_verb(coords, values, model, **options), _without_fitting(options)
    options = options | settings | targets.options
    fields = simulate_verb(model, targets.wanted, coords=coords, values=values, **options)

    bands, times = dict(zip(names, fields)), None
    if "target_times" in options:
        times = as_times(options["target_times"], "target_times")[0]
    files = [path for path in outputs if not is_picture(path)]
    if files and isinstance(grid := targets.where, Grid):
        whole = [((slice(None),) * (fields.ndim - 1), bands)]
        files = write_grid(files, grid, whole, bands=names, times=times, **source.place)
    else:
        for path in files:
            write_points(path, places, bands, own=targets.own, times=times, **source.place)
    log = getattr(model, "transform", options["transform"]) in ("log", 0)
    shown = fields[:, len(times) // 2] if times is not None and fields.ndim > 2 else fields
    files += save_pictures(
        outputs, lambda figures: figures.draws(shown, targets.where, source.points, log)
    )
    text, facts = summarise(model) if isinstance(model, Fit) else (repr(model), None)
    size = _extent(targets_at(places, shapes=targets.where if is_features(targets.where) else None))
    text += f"\nDrew {counted(len(fields), 'field')} at {size} with seed {settings['seed']}"
    answer = {"fit": facts, "shape": fields.shape, "seed": settings["seed"]}
    console.answer(as_json, text, answer, files)


def _read(table: Table, modelling: Modelling, where: Where) -> tuple[Source, Sites]:
    source = read_source(table, modelling, where)
    covariates = source.options["covariates"]
    return source, choose_targets(table, where, source.points, source.others, covariates)


def _check(
    paths: list[Path], source: Source, where: Where, targets: Any = None, **options: Any
) -> None:
    targets = np.empty((len(targets), 2)) if is_features(targets) else targets
    if isinstance(targets, np.ndarray):
        options["formats"] = (*POINT_FORMATS, ".png")
    inputs = (*source.files, where.like, where.at, where.mask, *(where.target_covariates or ()))
    check_outputs(paths, inputs, targets, **source.place, **options)


def _without_fitting(options: dict[str, Any]) -> dict[str, Any]:
    fitting = ("method", "anisotropy", "cokriging")
    return {name: value for name, value in options.items() if name not in fitting}


def _extent(targets: Targets) -> str:
    lengths = dict(zip(targets.dims, targets.shape))
    when = f" at {counted(lengths.pop('time'), 'time')}" if "time" in lengths else ""
    if "point" in lengths:
        return counted(targets.size, targets.noun)
    return " × ".join(f"{length:,}" for length in reversed(lengths.values())) + f" cells{when}"
