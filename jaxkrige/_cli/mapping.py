"""The commands that make maps: krige and simulate."""

from dataclasses import replace
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np

from jaxkrige._cli import console
from jaxkrige._cli.modelling import summarise
from jaxkrige._cli.options import Look, Modelling, Table, Where
from jaxkrige._cli.outputs import REPORT_FORMATS, is_picture, save_pictures
from jaxkrige._cli.previews import Preview, visible
from jaxkrige._cli.secondary import data_and_targets
from jaxkrige._cli.sources import Source, read_source
from jaxkrige._cli.storing import as_given, check_maps, contour_paths, store, store_contours
from jaxkrige._cli.targeting import Sites, choose_targets
from jaxkrige._data import targets_at
from jaxkrige._files.sizes import require_few_bands
from jaxkrige._files.stream import write_map
from jaxkrige._files.writing import check_outputs
from jaxkrige._input.grid import Grid
from jaxkrige._messages import counted, require_memory
from jaxkrige._results import Fit, band_names
from jaxkrige._verbs.fit import fit as fit_verb
from jaxkrige._workflow.mapping import MapRequest

_BYTES_A_CELL = 100  # Of a map that is held whole while its contours are traced.


def krige(
    table: Table,
    modelling: Modelling,
    where: Where,
    settings: dict[str, Any],
    bands: dict[str, Any],
    look: Look,
    outputs: list[Path],
    report: Path | None,
    as_json: bool,
) -> None:
    if not outputs and report is None:
        raise ValueError("Say where the map goes, as in -o map.png, or ask for --report page.html.")
    source, targets = read_with_targets(table, modelling, where)
    given, pictured = as_given(targets, source), bool(report) or any(map(is_picture, outputs))
    lines = contour_paths(outputs, source, given, look.contours, pictured)
    maps = [path for path in outputs if path not in lines]
    require_few_bands(**bands, pictured=pictured)
    check_maps(maps, source, given, band_names(**bands), settings["dtype"])
    check_outputs([report] if report else [], source.files, formats=REPORT_FORMATS)
    options = source.options | settings | targets.options
    coords, values, wanted = data_and_targets(table, modelling, source, targets.wanted)
    job = MapRequest.of(coords, values, wanted, source.model, **options)

    stored = [path for path in maps if not is_picture(path)]
    result: Any = None
    if lines or not isinstance(targets.wanted, Grid):
        needed = _BYTES_A_CELL * job.targets.size
        require_memory(needed, f"Holding {job.targets.in_words()}", "Use larger cells.")
        result = job.result(job.gather(), job.targets)
        files = store(stored, source, given, result._columns(**bands), targets.own)
        files += store_contours(lines, source, result, look.contours, targets.outline)
        if pictured and isinstance(targets.wanted, Grid):
            window = visible(job.targets)
            result = job.result(result._predictive.map(itemgetter(window)), job.targets[window])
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
        outputs, lambda figures: figures.maps(result, source.points, look, targets.outline, **bands)
    )
    console.note(job.notes)

    if report is not None:
        from jaxkrige._cli.findings import Study
        from jaxkrige._cli.report import write_report

        study = Study(source, targets, given, result, without_fitting(options), bands)
        files.append(write_report(report, study, look))
    (text, facts), way = summarise(job.predictor.fit), job.predictor.kriger.name
    text += f"\nKriged {job.targets.in_words()} by the {way} path"
    if given.shapes is not None:
        limits = np.ravel(bands.get("exceed", ()))
        for band, limit in zip(band_names(exceed=limits)[2:], limits):
            text += f"\n{band} is the {given.chance_of(f'{limit:g}')}, not that any part of it does"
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
    source, targets = read_with_targets(table, modelling, where)
    names = [f"draw_{number}" for number in range(1, settings["size"] + 1)]
    given = as_given(targets, source)
    check_maps(outputs, source, given, names)
    if given.shapes is not None and any(map(is_picture, outputs)):
        raise ValueError("Draws of polygons' means have no picture. Write a .csv or a .gpkg.")
    model, options, (coords, values) = source.model, source.options, source.data
    if isinstance(model, str):
        model, options = fit_verb(coords, values, model, **options), without_fitting(options)
    options = options | settings | targets.options
    fields = simulate_verb(model, targets.wanted, coords=coords, values=values, **options)

    files = store(outputs, source, given, dict(zip(names, fields)), targets.own)
    log = getattr(model, "transform", options["transform"]) in ("log", 0)
    shown = fields[:, len(given.times) // 2] if "time" in given.dims else fields
    files += save_pictures(
        outputs, lambda figures: figures.draws(shown, targets.where, source.points, log)
    )
    text, facts = summarise(model) if isinstance(model, Fit) else (repr(model), None)
    size = targets_at(given.where, shapes=given.shapes).in_words()
    text += f"\nDrew {counted(len(fields), 'field')} at {size} with seed {settings['seed']}"
    answer = {"fit": facts, "shape": fields.shape, "seed": settings["seed"]}
    console.answer(as_json, text, answer, files)


def read_with_targets(
    table: Table, modelling: Modelling, where: Where, zones: Any = None
) -> tuple[Source, Sites]:
    """Given the polygons of `--at` as `zones`, the targets are cells that cover them."""
    inputs = where.like, where.at, where.mask, *(where.target_covariates or ())
    where = where if zones is None else replace(where, at=None)
    source = read_source(table, modelling, where, zones)
    source = replace(source, files=(*source.files, *filter(None, inputs)))
    covariates = source.options["covariates"]
    return source, choose_targets(table, where, source.points, source.others, covariates)


def without_fitting(options: dict[str, Any]) -> dict[str, Any]:
    fitting = ("method", "anisotropy", "cokriging")
    return {name: value for name, value in options.items() if name not in fitting}
