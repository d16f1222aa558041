"""A map that is checked and fitted, to be predicted piece by piece."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxkrige._data import Data, Options, Targets, as_targets
from jaxkrige._grid import Window
from jaxkrige._kriging.paths import Advance, ignore
from jaxkrige._messages import counted, progress_bar, suggestion, warn
from jaxkrige._results import Predictive
from jaxkrige._steps.bootstrap import check_bootstrap, replicates
from jaxkrige._steps.feasibility import check_prediction
from jaxkrige._steps.measuring import measure
from jaxkrige._steps.modelling import resolve
from jaxkrige._steps.predictor import Predictor


def fitted_predictor(data: Data, options: Options) -> Predictor:
    check_bootstrap(data, options)
    fit = resolve(data, options)
    return Predictor(data, fit, options, replicates(data, fit, options))


@dataclass(eq=False)
class Job:
    predictor: Predictor
    targets: Targets
    unpredicted: int = 0

    @classmethod
    def of(cls, coords: Any, values: Any, targets: Any, model: Any, **given: Any) -> Job:
        """For the functions that take `krige`'s options, and never hold a whole result."""
        arrays = {
            name: given.pop(name, None) for name in ("covariates", "noise", "target_covariates")
        }
        known = [*(vars(Options()).keys() - {"hold", "free", "starts", "own"}), *arrays]
        for name in given.keys() - known:
            if name in ("return_weights", "return_covariance"):
                raise ValueError(f"{name} needs the whole result in memory. Use jaxkrige.krige.")
            raise ValueError(
                f"There is no option {name!r}.{suggestion(name, known)} "
                "The options are those of jaxkrige.krige."
            )
        options = Options(model, **given)
        data = measure(coords, values, arrays["covariates"], arrays["noise"], options)
        where = as_targets(targets, data.frame, arrays["target_covariates"])
        check_prediction(data, options)
        return cls(fitted_predictor(data, options), where)

    def piece(self, window: Window, advance: Advance = ignore) -> Predictive:
        return self.predictor.predict(self.targets[window], advance)

    def pieces(self) -> Iterator[tuple[Window, Predictive]]:
        """Every piece in row-major order. Afterwards `notes` is complete, and warned of."""
        self.unpredicted = 0
        with progress_bar("Kriging", self.targets.size, self.predictor.options.progress) as advance:
            for window in self.targets.windows():
                wanted, piece = self.targets[window].wanted(), self.piece(window, advance)
                failed = np.isnan(piece.latent_mean + piece.latent_variance).reshape(
                    len(wanted), -1
                )
                self.unpredicted += int((failed.any(axis=1) & wanted).sum())
                advance(int((~wanted).sum()))
                yield window, piece
        warn(self.new_notes())

    def gather(self) -> Predictive:
        """All the pieces, joined."""
        if len(list(self.targets.windows())) == 1:
            ((_, whole),) = self.pieces()
            return whole
        whole = self.predictor.blank(self.targets.shape)
        for window, piece in self.pieces():
            whole.put(window, piece)
        return whole

    @property
    def notes(self) -> tuple[str, ...]:
        earlier = (*self.predictor.data.notes, *self.predictor.fit.notes)
        return tuple(dict.fromkeys((*earlier, *self.new_notes())))

    def new_notes(self) -> tuple[str, ...]:
        """Those that the data and the fit did not bring."""
        lacking = (
            f"The result is NaN at {counted(self.unpredicted, 'target')} with too few neighbours "
            "to predict from or to estimate the trend. Widen the search, or simplify the trend."
        )
        return (*self.predictor.path.notes, *([lacking] if self.unpredicted else []))
