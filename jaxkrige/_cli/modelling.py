"""The commands that study the variogram: fit, variogram and validate."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxkrige._cli import console
from jaxkrige._cli.options import Modelling, Table
from jaxkrige._cli.sources import Source, read_source
from jaxkrige._data import NAMED_FOLDS
from jaxkrige._files.atomic import atomic
from jaxkrige._files.store import encode, load, save
from jaxkrige._files.tables import columns
from jaxkrige._files.writing import POINT_FORMATS, check_output, write_points
from jaxkrige._input.dates import as_times
from jaxkrige._results import Fit, Validation
from jaxkrige._verbs.fit import fit as fit_verb
from jaxkrige._verbs.validate import cross_validate
from jaxkrige._verbs.variogram import empirical_variogram
from jaxkrige._workflow.preparation import agreed


def fit(
    table: Table, modelling: Modelling, options: dict[str, Any], out: Path | None, as_json: bool
) -> None:
    source, files = read_source(table, modelling), []
    if out is not None:
        check_output(out, source.files, formats=(".json", ".png"))
    found = fit_verb(*source.data, source.model, **(source.options | options))
    console.note(found.notes)
    if out is not None and is_picture(out):
        files = _draw_variogram(out, source.points.value_name, found)
    elif out is not None:
        save(found, out)
        files = [out]
    console.answer(as_json, *summarise(found), files)


def variogram(
    table: Table, model: Path | None, options: dict[str, Any], out: Path | None, as_json: bool
) -> None:
    source, files = read_source(table, None), []
    if out is not None:
        check_output(out, (*source.files, model), formats=(".csv", ".png"))
    curve, shared = None if model is None else load(model), source.options
    if curve is not None and (options["map"] or out is None or not is_picture(out)):
        raise ValueError("--model draws a curve over the bins. Give -o bins.png, and no --map.")
    if isinstance(curve, Fit):
        shared = shared | agreed(curve, shared)
    bins = empirical_variogram(*source.data, **(shared | options))
    console.note(bins.notes)
    frame = bins.to_dataframe()
    if out is not None and is_picture(out):
        files = _draw_variogram(out, source.points.value_name, bins, curve)
    elif out is not None:
        with atomic(out) as scratch:
            frame.to_csv(scratch, index=False)
        files = [out]
    text = f"{len(frame)} bins, by the {bins.estimator} estimator"
    if out is None:
        text = frame.to_string(index=False, float_format="{:.6g}".format)
    facts = {"estimator": bins.estimator, "bins": frame.to_dict("records")}
    console.answer(as_json, text, facts, files)


def validate(
    table: Table, modelling: Modelling, options: dict[str, Any], out: Path | None, as_json: bool
) -> None:
    source, files = read_source(table, modelling), []
    if out is not None:
        formats = (*POINT_FORMATS, ".png")
        check_output(out, source.files, source.points.coords, formats=formats, **source.place)
    named = options["folds"] in NAMED_FOLDS and source.points.times is not None
    if isinstance(options["folds"], str) and not named:
        options = options | {"folds": _labels(source.points.table, options["folds"])}
    found = held_out(source, source.model, **source.options, **options)
    console.note(found.notes)
    if out is not None and is_picture(out):
        from jaxkrige._cli import figures

        files = figures.save_png(figures.checks(found), out)
    elif out is not None:
        rows = {name: getattr(found, name) for name in ("observed", "mean", "std", "standardized")}
        rows |= {} if found.folds is None else {"fold": found.folds}
        times = None if source.points.times is None else as_times(source.points.times, "times")[0]
        files = write_points(out, source.points.coords, rows, times=times, **source.place)
    facts = {name: getattr(found, name) for name in ("rmse", "mae", "crps", "coverage", "refitted")}
    facts["folds"] = None if found.folds is None else found.folds.max() + 1
    console.answer(as_json, repr(replace(found, notes=())), facts, files)


def held_out(source: Source, model: Any, **options: Any) -> Validation:
    """Cross-validation of the value alone, since scores cannot be pooled over variables."""
    found = cross_validate(*source.data, model, **options)
    if found.observed.ndim == 1:
        return found
    first = found._predictive.map(lambda array: array[:, 0])
    return replace(found, _predictive=first, observed=found.observed[:, 0], _roughness=None)


def summarise(found: Fit) -> tuple[str, dict[str, Any]]:
    """A fit without its notes, as text and as facts."""
    names = "nugget sill range converged method trend transform geographic sites objective"
    names += " calibrate bounds"
    facts = {name: getattr(found, name) for name in names.split()}
    facts |= {"scores": found.scores and asdict(found.scores), "model": encode(found.model)}
    return replace(found, notes=()).summary(), facts


def is_picture(path: Path) -> bool:
    return path.suffix.lower() == ".png"


def _labels(frame: Any, name: str) -> np.ndarray:
    column = frame[columns.find(list(frame.columns), name)]
    if column.isna().any():
        raise ValueError(f"Column {column.name!r} has empty cells. Give every row a fold.")
    return column.factorize()[0]


def _draw_variogram(path: Path, name: str | None, source: Any, model: Any = None) -> list[Path]:
    from jaxkrige import plot
    from jaxkrige._cli import figures

    figure, (ax,) = figures.canvas(7, 4.6)
    if getattr(source, "cells", None) is None:
        plot.variogram(source, model, ax=ax)
    else:
        plot.variogram_surface(source, ax=ax)
    ax.set_title(f"Variogram of {name}", parse_math=False)
    return figures.save_png(figure, path)
