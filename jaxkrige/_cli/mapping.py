"""The commands that make maps: krige and simulate."""

from pathlib import Path
from typing import Any

import numpy as np

from jaxkrige._cli import console
from jaxkrige._cli.modelling import held_out, is_picture, summarise
from jaxkrige._cli.options import Modelling, Table, Where
from jaxkrige._cli.sources import Source, read_source
from jaxkrige._cli.targeting import Sites, choose_targets
from jaxkrige._files.stream import krige_to_file
from jaxkrige._files.writing import POINT_FORMATS, check_output, write_grid, write_points
from jaxkrige._input.dates import as_times
from jaxkrige._input.grid import Grid
from jaxkrige._input.shapes import inner_points, is_features, polygons_of
from jaxkrige._messages import counted
from jaxkrige._results import Fit, band_names
from jaxkrige._verbs.fit import fit as fit_verb
from jaxkrige._verbs.krige import krige as krige_verb

_PIXELS = 800  # Along a side of a picture; more cells could not be seen.


def krige(
    table: Table,
    modelling: Modelling,
    where: Where,
    settings: dict[str, Any],
    bands: dict[str, Any],
    out: Path | None,
    report: Path | None,
    as_json: bool,
) -> None:
    if out is None and report is None:
        raise ValueError("Say where the map goes, as in -o map.png, or ask for --report page.html.")
    source, targets = _read(table, modelling, where)
    _check(out, source, where, targets.where, bands=band_names(**bands))
    _check(report, source, where, formats=(".html", ".htm"))
    options = source.options | settings | targets.options
    model, files, wanted = source.model, [], targets.wanted

    result: Any = None
    if isinstance(wanted, Grid) and out is not None and not is_picture(out):
        more: dict[str, Any] = options | bands | {"crs": source.points.crs}
        made: Any = krige_to_file(out, *source.data, wanted, model, **more)
        files += made.files
        if report is not None:
            result = krige_verb(
                *source.data, _visible(wanted), made.fit, **_one_time(_without_fitting(options))
            )
    else:
        if isinstance(wanted, Grid):
            options = _one_time(options)
        made = result = krige_verb(*source.data, _visible(wanted), model, **options)
        if out is not None and is_picture(out):
            from jaxkrige._cli import figures

            files += figures.save_png(
                figures.maps(result, source.points, targets.outline, **bands), out
            )
        elif out is not None:
            sites = result.targets if is_features(wanted) else targets.where
            files += write_points(
                out,
                sites,
                result._columns(**bands),
                own=targets.own,
                times=result.times,
                **source.place,
            )
    console.note(made.notes)

    if report is not None:
        from jaxkrige._cli.report import write_report

        shared = _without_fitting(source.options) | {"neighbors": settings["neighbors"]}
        shared |= {} if source.points.times is None else {"folds": "station"}
        try:
            validation = held_out(source, made.fit, **shared)
        except ValueError as error:
            validation = None
            console.note([f"The report has no cross-validation. {error}"])
        files.append(
            write_report(
                report, source.points, result, validation, bands | {"outline": targets.outline}
            )
        )
    text, facts = summarise(made.fit)
    size, shape = _extent(made.targets if made is result and isinstance(wanted, Grid) else wanted)
    if isinstance(wanted, Grid) and "target_times" in options:
        count = len(options["target_times"])
        size, shape = f"{size} at {counted(count, 'time')}", (count, *shape)
    facts = {"fit": facts, "path": made.path, "shape": shape}
    console.answer(as_json, f"{text}\nKriged {size} by the {made.path} path", facts, files)


def simulate(
    table: Table,
    modelling: Modelling,
    where: Where,
    settings: dict[str, Any],
    out: Path,
    as_json: bool,
) -> None:
    from jaxkrige._verbs.simulate import simulate as simulate_verb  # Spares `krige` the wait.

    if modelling.cokriging:
        raise ValueError("simulate draws one variable at a time. Leave --cokriging out.")
    if settings["size"] < 1:
        raise ValueError(f"--size must be 1 or more, not {settings['size']}.")
    source, targets = _read(table, modelling, where)
    names = [f"draw_{number}" for number in range(1, settings["size"] + 1)]
    _check(out, source, where, targets.where, bands=names)
    places = targets.where
    if is_features(places):
        if is_picture(out):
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
    if is_picture(out):
        from jaxkrige._cli import figures

        log = getattr(model, "transform", options["transform"]) in ("log", 0)
        shown = fields[:, len(times) // 2] if times is not None and fields.ndim > 2 else fields
        files = figures.save_png(figures.draws(shown, targets.where, source.points, log), out)
    elif isinstance(grid := targets.where, Grid):
        whole = [((slice(None),) * (fields.ndim - 1), bands)]
        files = write_grid(out, grid, whole, bands=names, times=times, **source.place)
    else:
        files = write_points(out, places, bands, own=targets.own, times=times, **source.place)
    text, facts = summarise(model) if isinstance(model, Fit) else (repr(model), None)
    size = _extent(targets.where)[0]
    text += f"\nDrew {counted(len(fields), 'field')} at {size} with seed {settings['seed']}"
    answer = {"fit": facts, "shape": fields.shape, "seed": settings["seed"]}
    console.answer(as_json, text, answer, files)


def _read(table: Table, modelling: Modelling, where: Where) -> tuple[Source, Sites]:
    source = read_source(table, modelling, where)
    covariates = source.options["covariates"]
    return source, choose_targets(table, where, source.points, source.others, covariates)


def _check(
    path: Path | None, source: Source, where: Where, targets: Any = None, **options: Any
) -> None:
    if path is None:
        return
    targets = np.empty((len(targets), 2)) if is_features(targets) else targets
    if isinstance(targets, np.ndarray):
        options["formats"] = (*POINT_FORMATS, ".png")
    inputs = (*source.files, where.like, where.at, where.mask, *(where.target_covariates or ()))
    check_output(path, inputs, targets, **source.place, **options)


def _without_fitting(options: dict[str, Any]) -> dict[str, Any]:
    fitting = ("method", "anisotropy", "cokriging")
    return {name: value for name, value in options.items() if name not in fitting}


def _one_time(options: dict[str, Any]) -> dict[str, Any]:
    """The options with a single target time, for a picture of a grid."""
    if len(times := options.get("target_times", ())) < 2:
        return options
    console.note(["The picture shows the middle time. Choose another with --target-times."])
    return options | {"target_times": times[[len(times) // 2]]}


def _visible(targets: Any) -> Any:
    """The cells that a picture shows: of a 3-D grid, the middle layer."""
    if not isinstance(targets, Grid):
        return targets
    window = [slice(None, None, -(-length // _PIXELS)) for length in targets.shape]
    if len(window) == 3:
        middle = targets.shape[0] // 2  # The layer below shows how thick a layer is.
        window[0] = slice(max(middle - 1, 0), middle + 1)
    return targets[tuple(window)]


def _extent(targets: Any) -> tuple[str, tuple[int, ...]]:
    if isinstance(targets, Grid):
        return " × ".join(f"{len(axis):,}" for axis in targets.axes) + " cells", targets.shape
    return counted(len(targets), "polygon" if is_features(targets) else "point"), (len(targets),)
