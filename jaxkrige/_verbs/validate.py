"""The `cross_validate` verb."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jaxkrige._kriging.paths import Moments
from jaxkrige._models.base import Model
from jaxkrige._verbs.fit import fit_data, resolve
from jaxkrige._verbs.fitted import Fit, prepare_for, starting_point
from jaxkrige._verbs.inputs import Data, as_floats, require_estimable_trend
from jaxkrige._verbs.messages import counted, progress_bar, warn
from jaxkrige._verbs.methods import Request
from jaxkrige._verbs.predictor import Predictor, Settings
from jaxkrige._verbs.results import Distribution
from jaxkrige._verbs.scores import Scores


@dataclass(frozen=True, eq=False, repr=False)
class Validation(Distribution):
    """Each value's prediction from the other folds, by row of the data; NaN for dropped rows.

    Attributes:
        mean, variance, std: Of the predictions, in the original units and including any noise.
        observed: The values.
        folds: Each row's fold, or None for leave-one-out.
        refitted: Whether the model was fitted anew in each fold. If it was not, it has seen the
            held-out values, and the scores are a little optimistic.
        notes: Plain remarks.
    """

    observed: np.ndarray
    folds: np.ndarray | None
    refitted: bool
    notes: tuple[str, ...]

    @property
    def residuals(self) -> np.ndarray:
        """Observed less predicted."""
        return self.observed - self.mean

    @property
    def standardized(self) -> np.ndarray:
        """Residuals over their standard deviations, on the transformed scale."""
        return self._standardized(self.observed)

    @property
    def rmse(self) -> float:
        return self._summary.rmse

    @property
    def mae(self) -> float:
        return self._summary.mae

    @property
    def crps(self) -> float:
        """The mean continuous ranked probability score, in the values' units; lower is better."""
        return self._summary.crps

    @property
    def coverage(self) -> float:
        """The share of values inside their 95% interval."""
        return self._summary.coverage

    @cached_property
    def _summary(self) -> Scores:
        return self._scores(self.observed)

    def __repr__(self) -> str:
        design = "Leave-one-out" if self.folds is None else f"{self.folds.max() + 1}-fold"
        how = "refitted in each fold" if self.refitted else "not refitted"
        spread = np.sqrt(np.nanmean(self.standardized**2))
        lines = [
            f"{design} cross-validation, with the model {how}",
            f"  {self._summary}",
            f"  standardised residuals have a root mean square of {spread:.3g}; 1 is ideal",
        ]
        return "\n".join([*lines, *(f"Note: {note}" for note in self.notes)])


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
    neighbors: Any = "auto",
    noise: Any = None,
    transform: str | float | None = None,
    geographic: bool | None = None,
    seed: int = 0,
    progress: bool = False,
) -> Validation:
    """Predict each value from the others, and score the predictions.

    Values at one site are held out together. Those with `noise` are too in a number of folds, but
    leave-one-out and labels take them row by row. The other arguments are those of `krige`.

    Args:
        folds: None for leave-one-out, which takes one factorisation; a number of random folds; or
            a label for each row, such as its drill hole.
        spatial: Make a number of folds from compact blocks of sites, to test prediction far from
            the data.
        refit: Whether to fit again without each fold. By default a name is refitted, except in
            leave-one-out, and a model or a fit is not. A refit starts from the given model, with
            its method's default options: nothing is held, and priors are the default ones.
        seed: For random folds, and for the sampler of `method="bayes"`.
    """
    shared = {"trend": trend, "covariates": covariates, "noise": noise, "transform": transform}
    data = prepare_for(model, coords, values, geographic=geographic, cokriging=cokriging, **shared)
    settings = Settings(neighbors)
    settings.check(data)
    labels = _fold_labels(data, folds, spatial, seed)
    refit = isinstance(model, str) and labels is not None if refit is None else refit
    if refit:
        method = method or (model.method if isinstance(model, Fit) else None)
        source: Fit | Request = Request(starting_point(model), method, anisotropy, seed=seed)
    else:
        source = resolve(
            data, model, method=method, anisotropy=anisotropy, seed=seed, progress=progress
        )

    if labels is None and isinstance(source, Fit):
        predictor = Predictor(data, source, settings)
        (mean, variance), notes = predictor.leave_one_out(), predictor.path.notes
    else:
        each = np.arange(len(data)) if labels is None else labels
        (mean, variance), notes = _by_fold(data, each, source, settings, progress)
    variance = variance.reshape(len(data), -1)
    if lacking := int(np.isnan(variance).all(axis=1).sum()):
        notes += (f"The scores leave out {counted(lacking, 'site')} with too few neighbours.",)
    warn(notes)

    observed, dropped = np.array(as_floats(values, "values")), data.rows < 0
    by_row = (np.broadcast_to(array, mean.shape)[data.rows] for array in (mean, variance))
    latent = [np.where(dropped[:, None], np.nan, a).reshape(observed.shape) for a in by_row]
    row_folds = None if labels is None else np.where(dropped, -1, labels[data.rows])
    about = (observed, row_folds, refit, (*data.notes, *notes))
    return Validation(latent[0], latent[1], data.frame.power, *about)


def _by_fold(
    data: Data, labels: np.ndarray, source: Fit | Request, settings: Settings, progress: bool
) -> tuple[Moments, tuple[str, ...]]:
    mean, variance = np.empty(data.sample.values.shape), np.empty(len(data))
    if data.cokriging:
        variance = np.empty_like(mean)
    notes: list[str] = []
    with progress_bar("Cross-validating", labels.max() + 1, progress) as advance:
        for label in range(labels.max() + 1):
            held, training = labels == label, data.subset(labels != label)
            require_estimable_trend(training)
            fit = source if isinstance(source, Fit) else fit_data(training, source, appraised=False)
            predictor = Predictor(training, fit, settings)
            mean[held], variance[held] = predictor.predict_data(data.subset(held))
            notes += predictor.path.notes
            if fit is not source and not fit.converged:
                notes.append("The fit did not converge in every fold.")
            advance(1)
    return (mean, variance), tuple(dict.fromkeys(notes))


def _fold_labels(data: Data, folds: Any, spatial: bool, seed: int) -> np.ndarray | None:
    """For each row of `data`, numbered from 0."""
    n = len(data)
    if n <= max(data.drift.shape[1], 1):
        raise ValueError(f"{counted(n, 'site')} leave too few to predict from. Give more data.")
    if spatial and not isinstance(folds, int | np.integer):
        raise ValueError("spatial=True needs a number of folds, such as folds=5.")
    if folds is None:
        return None
    if isinstance(folds, int | np.integer):
        sites, site_of = np.unique(data.points, axis=0, return_inverse=True)
        if not 2 <= folds <= len(sites):
            raise ValueError(
                f"folds must be from 2 to the number of sites, {len(sites)}, not {folds}."
            )
        if spatial:
            return _compact_blocks(sites, int(folds))[site_of.ravel()]
        labels = np.random.default_rng(seed).permutation(len(sites))[site_of.ravel()] % folds
    else:
        if np.shape(folds) != data.rows.shape:
            raise ValueError(
                f"folds has shape {np.shape(folds)}. Give None, a whole number, or one label for "
                f"each of the {counted(len(data.rows), 'row')}."
            )
        kept = np.flatnonzero(data.rows >= 0)
        labels = np.asarray(folds)[kept[np.unique(data.rows[kept], return_index=True)[1]]]
    names, numbers = np.unique(labels, return_inverse=True)
    if len(names) < 2:
        raise ValueError("Every site is in the same fold. Give at least two different labels.")
    return numbers


def _compact_blocks(points: np.ndarray, count: int) -> np.ndarray:
    """Blocks of nearly equal numbers of sites, by cutting the longest side again and again."""
    labels = np.zeros(len(points), int)
    if count > 1:
        order = np.argsort(points[:, np.ptp(points, axis=0).argmax()], kind="stable")
        low, high = np.split(order, [len(points) * (count // 2) // count])
        labels[low] = _compact_blocks(points[low], count // 2)
        labels[high] = count // 2 + _compact_blocks(points[high], count - count // 2)
    return labels
