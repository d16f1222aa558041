"""Kriging as a scikit-learn regressor. Needs the `sklearn` extra."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from jaxkrige._data import (
    SPARE_SITES,
    Covariates,
    Options,
    RawInput,
    as_targets,
    prepare,
    require_quantities,
)
from jaxkrige._extras import require
from jaxkrige._input.alignment import is_pandas
from jaxkrige._messages import counted, warn
from jaxkrige._migration import upgraded
from jaxkrige._models import Model
from jaxkrige._results import Fit
from jaxkrige._workflow.mapping import MapRequest, fitted_predictor
from jaxkrige._workflow.predictor import Predictor
from jaxkrige._workflow.preparation import prepare_data
from jaxkrige._workflow.request import Request

require("sklearn", "sklearn")

from sklearn.base import BaseEstimator, RegressorMixin  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["KrigingRegressor"]


class KrigingRegressor(RegressorMixin, BaseEstimator):
    """Kriging over the coordinate columns of X, with its other columns as a linear drift.

    In a data frame, a column of categories or text gives a level to each class.
    A drift column that cannot be estimated, because it is constant, follows from earlier columns
    or outnumbers the sites, is left out with a warning.

    Args:
        model: A name to fit, or a model or fit to use as it stands.
        coordinates: Positions or names of the one to three columns that are x, y and z. By default
            they are all the columns if there are at most three, and otherwise the first two.
        value_transform: The `transform` of `jaxkrige.krige`. An attribute of that name would make
            scikit-learn take the regressor for a transformer.
        method, anisotropy, trend, neighbors, geographic, calibrate, bounds: As for
            `jaxkrige.krige`.
        noise: One measurement-error variance for all rows.

    Attributes:
        fit_: The variogram with its trend, as from `jaxkrige.fit`.
        coordinates_, covariates_: Positions of the columns in use for each.
    """

    _classes: Mapping[int, Covariates] = {}  # By column.

    def __init__(
        self,
        model: str | Model | Fit = "auto",
        *,
        coordinates: Sequence[int | str] | None = None,
        method: str | None = None,
        anisotropy: bool = False,
        trend: str | float | None = None,
        neighbors: Any = "auto",
        noise: float | None = None,
        value_transform: str | float | None = None,
        geographic: bool | None = None,
        calibrate: bool | None = None,
        bounds: Any = None,
    ) -> None:
        self.model = model
        self.coordinates = coordinates
        self.method = method
        self.anisotropy = anisotropy
        self.trend = trend
        self.neighbors = neighbors
        self.noise = noise
        self.value_transform = value_transform
        self.geographic = geographic
        self.calibrate = calibrate
        self.bounds = bounds

    def fit(self, X: Any, y: Any, below_limit: Any = None) -> Self:
        """Fit to rows `X`, `(n, features)`, and values `y`, `(n,)`; limits where `below_limit`."""
        require_quantities(y)
        self._classes = _classes_in(X)
        X = self._with_codes(X)
        X, y = validate_data(self, X, y, dtype=float, y_numeric=True, ensure_min_samples=2)
        self.coordinates_ = self._coordinate_columns()
        self.covariates_ = self._estimable_columns(X, y)
        coords, covariates = self._split(X)
        flags = None if below_limit is None else np.array(below_limit)
        self._training = coords, y.copy(), covariates, self.noise, None, flags
        names = "trend", "geographic", "method", "anisotropy", "calibrate", "bounds", "neighbors"
        options: Any = {name: getattr(self, name) for name in names} | {
            "transform": self.value_transform,
            "below_limit": flags,
        }
        request = Request.of(
            coords, y, self.model, covariates=covariates, noise=self.noise, **options
        )
        self._settled, self._predictor = request.options, fitted_predictor(request)
        self.fit_ = self._predictor.fit
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """The kriging mean, `(m,)`; with `return_std`, also the standard deviation of its error."""
        check_is_fitted(self, "fit_")
        coords, covariates = self._split(
            validate_data(self, self._with_codes(X), dtype=float, reset=False)
        )
        job = MapRequest(self._predictor, as_targets(coords, self._predictor.data, covariates))
        bands = job.gather().bands()
        return (bands["mean"], bands["std"]) if return_std else bands["mean"]

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: value for name, value in super().__getstate__().items() if name != "_predictor"
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(upgraded(state))
        if hasattr(self, "fit_"):
            with warnings.catch_warnings(action="ignore"):  # They were given when it was fitted.
                data = prepare_data(RawInput.of(*self._training), self._settled)
            self._predictor = Predictor(data, self.fit_, self._settled)

    def _with_codes(self, X: Any) -> Any:
        """Classes pass scikit-learn's checks as numbers."""
        if not self._classes:
            return X
        import pandas as pd

        X = pd.DataFrame(X).copy()
        for k, described in self._classes.items():
            X.isetitem(k, described.coded(X.iloc[:, [k]], (len(X),))[:, 0])
        return X

    def _split(self, X: np.ndarray) -> tuple[np.ndarray, Any]:
        covariates: Any = X[:, self.covariates_] if self.covariates_ else None
        if self._classes.keys() & self.covariates_:
            import pandas as pd

            covariates = pd.DataFrame(covariates, columns=self.covariates_)
            for k in self._classes.keys() & self.covariates_:
                covariates[k] = pd.Categorical.from_codes(
                    X[:, k].astype(int), self._classes[k].levels[0]
                )
        return X[:, self.coordinates_], covariates

    def _coordinate_columns(self) -> list[int]:
        count = self.n_features_in_
        if self.coordinates is None:
            numbers = [k for k in range(count) if k not in self._classes]
            return numbers if len(numbers) <= (2 if self.geographic else 3) else numbers[:2]
        known: dict[Any, int] = {k: k % count for k in range(-count, count)}
        known |= {name: k for k, name in enumerate(getattr(self, "feature_names_in_", ()))}
        found = [known.get(column, -1) for column in np.ravel(np.array(self.coordinates, object))]
        if -1 in found or not 1 <= len(set(found)) == len(found) <= 3:
            raise ValueError(
                f"coordinates must be one to three different columns of X, which has {count}, by "
                f"position or, for a data frame, by name; not {self.coordinates!r}."
            )
        return found

    def _estimable_columns(self, X: np.ndarray, y: np.ndarray) -> list[int]:
        others = [k for k in range(X.shape[1]) if k not in self.coordinates_]
        if not others or isinstance(self.model, Fit):
            return others
        data = prepare(
            RawInput(X[:, self.coordinates_], y), Options(None, self.trend, None, self.geographic)
        )
        # Rows at one site are averaged, so a column must differ between sites.
        _, site, rows = np.unique(data.points, axis=0, return_inverse=True, return_counts=True)

        def by_site(column: np.ndarray) -> np.ndarray:
            return np.bincount(site.ravel(), column) / rows

        drift, kept = [by_site(column) for column in data.drift.T], []
        for k in others:
            column = by_site(X[:, k] - X[0, k] * bool(data.drift.size))
            trial = [*drift, column / (np.abs(column).max() or 1)]
            independent = np.linalg.matrix_rank(np.array(trial), rtol=1e-8) == len(trial)
            if independent and len(trial) + SPARE_SITES <= len(rows):
                drift = trial
                kept.append(k)
        if lost := [k for k in others if k not in kept]:
            warn(
                [
                    f"Left out {counted(len(lost), 'column')} of X, at {lost}, whose effect "
                    f"cannot be estimated from these {counted(len(rows), 'site')}."
                ]
            )
        return kept


def _classes_in(X: Any) -> dict[int, Covariates]:
    columns = range(X.shape[1]) if is_pandas(X) and X.ndim == 2 else ()
    each = {k: Covariates.of(X.iloc[:, [k]], len(X)) for k in columns}
    return {k: described for k, described in each.items() if described.levels[0]}
