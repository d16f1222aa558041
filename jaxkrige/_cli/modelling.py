"""The commands that study the variogram: fit, variogram and validate."""

from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from jaxkrige._cli import console
from jaxkrige._cli.options import Modelling, Table
from jaxkrige._cli.outputs import is_picture, write_each
from jaxkrige._cli.sources import Source, read_source
from jaxkrige._cli.suspects import in_words, records_of, suspects_table
from jaxkrige._data import NAMED_FOLDS
from jaxkrige._files.atomic import atomic
from jaxkrige._files.store import encode, load, save
from jaxkrige._files.tables import columns
from jaxkrige._files.tables.points import own_columns
from jaxkrige._files.writing import PICTURE_FORMATS, POINT_FORMATS, check_outputs, write_points
from jaxkrige._input.dates import as_times, in_zone
from jaxkrige._results import Fit, Validation
from jaxkrige._verbs.fit import fit as fit_verb
from jaxkrige._verbs.validate import cross_validate
from jaxkrige._verbs.variogram import empirical_variogram
from jaxkrige._workflow.preparation import agreed


def fit(
    table: Table, modelling: Modelling, options: dict[str, Any], outputs: list[Path], as_json: bool
) -> None:
    source = read_source(table, modelling)
    check_outputs(outputs, source.files, formats=(".json", *PICTURE_FORMATS))
    found = fit_verb(*source.data, source.model, **(source.options | options))
    console.note(found.notes)
    files = write_each(
        outputs, partial(save, found), lambda figures: _variogram_figure(figures, source, found)
    )
    console.answer(as_json, *summarise(found), files)


def variogram(
    table: Table, model: Path | None, options: dict[str, Any], outputs: list[Path], as_json: bool
) -> None:
    source = read_source(table, None)
    check_outputs(outputs, (*source.files, model), formats=(".csv", *PICTURE_FORMATS))
    curve, shared = None if model is None else load(model), source.options
    if curve is not None and (options["map"] or not any(map(is_picture, outputs))):
        raise ValueError("--model draws a curve over the bins. Give -o bins.png, and no --map.")
    if isinstance(curve, Fit):
        shared = shared | agreed(curve, shared)
    bins = empirical_variogram(*source.data, **(shared | options))
    console.note(bins.notes)
    frame = bins.to_dataframe()

    def write(path: Path) -> None:
        with atomic(path) as scratch:
            frame.to_csv(scratch, index=False)

    files = write_each(
        outputs, write, lambda figures: _variogram_figure(figures, source, bins, curve)
    )
    text = f"{len(frame)} bins, by the {bins.estimator} estimator"
    if not outputs:
        text = frame.to_string(index=False, float_format="{:.6g}".format)
    facts = {"estimator": bins.estimator, "bins": frame.to_dict("records")}
    console.answer(as_json, text, facts, files)


def validate(
    table: Table, modelling: Modelling, options: dict[str, Any], outputs: list[Path], as_json: bool
) -> None:
    source, formats = read_source(table, modelling), (*POINT_FORMATS, *PICTURE_FORMATS)
    check_outputs(outputs, source.files, source.points.coords, formats=formats, **source.place)
    named = options["folds"] in NAMED_FOLDS and source.points.times is not None
    if isinstance(options["folds"], str) and not named:
        options = options | {"folds": _labels(source.points.table, options["folds"])}
    found = held_out(source, source.model, **source.options, **options)
    console.note(found.notes)

    def write(path: Path) -> None:
        rows = {name: getattr(found, name) for name in ("observed", "mean", "std", "standardized")}
        rows |= {} if found._below_limit is None else {"below_limit": 1 * found._below_limit}
        rows |= {} if found.folds is None else {"fold": found.folds}
        times = (
            None
            if source.points.times is None
            else in_zone(*as_times(source.points.times, "times"))
        )
        own = own_columns(table.file, source.points)
        own = own.drop(columns=[source.points.time_name], errors="ignore")
        write_points(path, source.points.coords, rows, own=own, times=times, **source.place)

    files = write_each(outputs, write, lambda figures: figures.checks(found))
    facts = {name: getattr(found, name) for name in ("rmse", "mae", "crps", "coverage", "refitted")}
    facts["folds"] = None if found.folds is None else found.folds.max() + 1
    suspects = suspects_table(source, found)
    facts["suspects"] = records_of(suspects)
    text = repr(replace(found, notes=(), _suspects=None))
    console.answer(as_json, f"{text}\n{in_words(suspects)}", facts, files)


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


def _labels(frame: Any, name: str) -> np.ndarray:
    column = frame[columns.find(list(frame.columns), name)]
    if column.isna().any():
        raise ValueError(f"Column {column.name!r} has empty cells. Give every row a fold.")
    return column.factorize()[0]


def _variogram_figure(figures: Any, source: Source, shown: Any, model: Any = None) -> Any:
    from jaxkrige import plot

    figure, (ax,) = figures.canvas(7, 4.6)
    if getattr(shown, "cells", None) is None:
        plot.variogram(shown, model, ax=ax)
    else:
        plot.variogram_surface(shown, ax=ax)
    ax.set_title(f"Variogram of {source.points.value_name}", parse_math=False)
    return figure
