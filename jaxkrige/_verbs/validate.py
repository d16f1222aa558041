"""The `cross_validate` verb."""

from typing import Any

import numpy as np

from jaxkrige._data import (
    Data,
    Options,
    as_floats,
    by_site,
    fold_labels,
    require_estimable_trend,
)
from jaxkrige._kriging.kriger import dealt_into
from jaxkrige._messages import counted, progress_bar, warn
from jaxkrige._models import Model
from jaxkrige._results import Fit, Predictive, Validation
from jaxkrige._workflow.distribution import with_distribution
from jaxkrige._workflow.holding_out import (
    optimism_of_leave_one_out,
    predict_each_site,
    predict_rows,
    roughness_at,
)
from jaxkrige._workflow.map_warnings import runaway
from jaxkrige._workflow.modelling import fit_again, resolve
from jaxkrige._workflow.predictor import Predictor
from jaxkrige._workflow.request import Request
from jaxkrige._workflow.suspects import suspects_of

_FOR_FOLDS = "spatial", "refit"
_REBUILT_ROWS = 2_000_000  # Over all folds, where each needs a search of its own.


def cross_validate(
    coords: Any,
    values: Any,
    model: str | Model | Fit = "auto",
    *,
    folds: Any = None,
    spatial: bool = False,
    refit: bool | None = None,
    method: str | None = None,
    anisotropy: bool = False,
    cokriging: bool = False,
    trend: str | float | None = None,
    covariates: Any = None,
    times: Any = None,
    neighbors: Any = "auto",
    noise: Any = None,
    below_limit: Any = None,
    transform: str | float | None = None,
    geographic: bool | None = None,
    calibrate: bool | None = None,
    bounds: Any = None,
    seed: int = 0,
    progress: bool = False,
) -> Validation:
    """Predict each value from the others, and score the predictions.

    Values at one site are held out together, unless labels part them, and no site helps to
    calibrate its own interval. The other arguments are those of `krige`.

    Args:
        folds: None for leave-one-out, which takes one factorisation; a number of random folds; or
            a label for each row, such as its drill hole. With times, a number deals out whole
            stations, `"station"` leaves out each in turn, and `"gap"` seven steps of one station.
        spatial: Make a number of folds from compact blocks of sites, to test prediction far from
            the data.
        refit: Whether to fit again without each fold. By default a name is refitted, except in
            leave-one-out and those two, and a model or a fit is not. A fit is repeated with all of
            its options, and a model is the start of a default fit.
        seed: For random folds, and for the sampler of `method="bayes"`.
    """
    arguments = {name: value for name, value in locals().items() if name not in _FOR_FOLDS}
    request = Request.of(**arguments)
    given, data, options = request.raw, request.data, request.options
    labels = fold_labels(data, given.folds, spatial, seed)
    one_by_one = labels is None or isinstance(given.folds, str)
    refit = isinstance(model, str) and not one_by_one if refit is None else refit
    fit = None if refit else resolve(data, options)
    remarks: tuple[str, ...] = ()
    if one_by_one and fit is not None:
        predictor = Predictor(data, fit, options)
        if labels is not None:
            labels, remarks = _affordable(predictor, labels)
        found = predict_each_site(predictor, np.arange(len(data)), labels)
        notes = predictor.kriger.notes
        if labels is None:
            errors = predictor.data.completed.latent - found.latent_mean.reshape(len(data), -1)
            remarks = tuple(optimism_of_leave_one_out(predictor, errors))
    else:
        groups = by_site(data)[1] if labels is None else labels
        found, notes, last = _by_fold(data, groups, fit, options)
        predictor = Predictor(data, last, options)
    if lacking := int(np.isnan(found.latent_variance).reshape(len(data), -1).all(axis=1).sum()):
        notes += (
            f"The scores leave out {counted(lacking, 'site')} with too few neighbours, or alone "
            "in a class.",
        )
    if data.transform and np.isinf(found.variance).any():
        notes += tuple(runaway(np.inf, data))
    warn(notes)

    def by_row(array: np.ndarray) -> np.ndarray:
        rows = array[data.rows]
        rows[data.rows < 0] = -1 if array.dtype.kind == "i" else np.nan
        return rows

    observed = np.array(as_floats(given.values, "values"))
    row_folds = None if labels is None else by_row(labels)
    about = row_folds, refit, (*data.notes, *notes, *remarks), by_row(roughness_at(data))
    below = np.nan_to_num(as_floats(given.below_limit, "flags")) == 1 if data.non_detects else None
    suspects = suspects_of(predictor, data, given)
    return Validation(found.map(by_row), observed, *about, suspects, below)


def _affordable(predictor: Predictor, labels: np.ndarray) -> tuple[np.ndarray, tuple[str, ...]]:
    """The folds, merged if there are too many to search anew for each; and a remark if so."""
    count, most = labels.max() + 1, int(np.clip(_REBUILT_ROWS // len(labels), 10, 200))
    if count <= most or not predictor.parts[0][1].kriger.rebuilds:
        return labels, ()
    remark = (
        f"The {count:,} folds were dealt into {most}, since each takes a search of its own. With "
        "more left out at once, the scores are a little worse."
    )
    return dealt_into(most, labels), (remark,)


def _by_fold(
    data: Data, labels: np.ndarray, fit: Fit | None, options: Options
) -> tuple[Predictive, tuple[str, ...], Fit]:
    """Krige each fold from the rest. With no `fit`, each has its own, and the last is returned."""
    whole = None
    notes: list[str] = []
    with progress_bar("Cross-validating", labels.max() + 1, options.progress) as advance:
        for label in range(labels.max() + 1):
            held, training = labels == label, data.subset(labels != label)
            require_estimable_trend(training)
            own = fit or with_distribution(fit_again(training, options), data, options)
            predictor = Predictor(training, own, options)
            whole = whole or predictor.blank((len(data),))
            whole.put(held, predict_rows(predictor, data.subset(held)))
            notes += predictor.kriger.notes
            if not (fit or predictor.fit.converged):
                notes.append("The fit did not converge in every fold.")
            advance(1)
    assert whole is not None
    return whole, tuple(dict.fromkeys(notes)), own
