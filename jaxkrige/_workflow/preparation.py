"""The data as every modelling verb takes them, in the terms of any fit that was given."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from jaxkrige._data import Data, Options, RawInput, WildValue, as_floats, merge_repeats, prepare
from jaxkrige._input.alignment import is_pandas
from jaxkrige._messages import counted, warn
from jaxkrige._models import Coregionalization, Model
from jaxkrige._numerics import require_own_process
from jaxkrige._results import Fit
from jaxkrige._workflow.distribution import check_distribution


def starting_point(model: str | Model | Fit) -> str | Model:
    return model.model if isinstance(model, Fit) else model


def prepare_data(given: RawInput, options: Options, gaps: bool = True) -> Data:
    """Check, merge and centre the data.

    Without `gaps`, and for a bootstrap, a row is dropped if any of its values is missing.
    """
    require_own_process()
    model = options.model
    if isinstance(model, Fit):
        options = replace(options, **agreed(model, vars(options)))
        if model.mean_noise and given.noise is None:
            raise ValueError(
                "The fit was made with noise, and left it out of the nugget. Give noise again, or "
                "noise=0 if these values are exact."
            )
    if isinstance(starting_point(model), Coregionalization):
        options = replace(options, cokriging=True)
    data = merge_repeats(prepare(given, options, gaps and not options.bootstrap))
    if isinstance(model, Fit):
        for name, own, theirs in (
            ("coordinate", model.dim, data.dim),
            ("covariate", model.covariates, len(data.covariates)),
        ):
            if own != theirs:
                raise ValueError(
                    f"The fit was made with {counted(own, name)}, but these data have {theirs}. "
                    "Give the same kind of data, or pass fit.model to use the variogram alone."
                )
    check_distribution(data, options)
    if isinstance(model, str) and (notes := tuple(_on_wild_values(data, given))):
        data = replace(data, notes=(*data.notes, *notes))
    warn(data.notes)
    return data


def agreed(fit: Fit, options: dict[str, Any]) -> dict[str, Any]:
    own = {"trend": fit.trend, "transform": fit.transform, "geographic": fit.geographic}
    for name, value in own.items():
        given = options.get(name)
        if name == "transform" and given == "box-cox" and value is not None:
            continue
        if given is not None and (0.0 if given == "log" else given) != value:
            raise ValueError(
                f"{name}={given!r} conflicts with the fit, which was made with {name}={value!r}. "
                "Leave the option out, fit again with it, or pass fit.model."
            )
    return own


def row_to_blame(data: Data, given: RawInput, wild: WildValue) -> tuple[int, float, float]:
    """The user's row, of any that were averaged; with its value and the usual one, in its units."""
    rows = np.flatnonzero(data.rows == wild.row)
    own = np.reshape(as_floats(given.values, "values"), (len(data.rows), -1))[rows, wild.column]
    usual = float(data.transform.backward(wild.usual + data.offset[wild.column]))
    worst = np.nanargmax(abs(own - usual))
    return int(rows[worst]), float(own[worst]), usual


def _on_wild_values(data: Data, given: RawInput) -> Iterator[str]:
    for wild in data.wild:
        (row, value, usual), site, column = row_to_blame(data, given, wild), wild.row, wild.column
        name = f"row {row} (counting from 0)"
        if is_pandas(given.values) and (label := given.values.index[row]) != row:
            name = f"the row labelled {label}"
        place = ", ".join(f"{axis:.8g}" for axis in data.space.coords(data.points[[site]])[0])
        yield (
            f"The value {value:.6g} in {name}{f', column {column}' * (data.values.ndim > 1)}, at "
            f"({place}), is far out of line with its neighbours, which are near {usual:.3g}. It "
            "was kept, and it distorts the map. If it is a mistake, correct it or drop the row."
        )
