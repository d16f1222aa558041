"""A map that is checked and fitted, to be predicted piece by piece."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from jaxkrige._data import Data, Given, Options, Targets, as_targets
from jaxkrige._grid import Window
from jaxkrige._messages import progress_bar, suggestion, warn
from jaxkrige._results import Predictive
from jaxkrige._steps.areas import predict_areas
from jaxkrige._steps.bootstrap import check_bootstrap, replicates
from jaxkrige._steps.feasibility import check_prediction
from jaxkrige._steps.gaps import predictor_of
from jaxkrige._steps.measuring import measure
from jaxkrige._steps.modelling import fit_and_appraise, resolve
from jaxkrige._steps.predictor import Predictor
from jaxkrige._steps.rehearsal import rehearse
from jaxkrige._steps.watch import Watch
from jaxkrige._systems import one_label


def fitted_predictor(data: Data, options: Options, targets: int = 0) -> Predictor:
    """Fit or accept the model, and make ready for about that many `targets`."""
    check_bootstrap(data, options)
    rehearse(data, options, targets)
    named = isinstance(options.model, str)
    fit, scored = fit_and_appraise(data, options) if named else (resolve(data, options), None)
    predictor = predictor_of(data, fit, options, replicates(data, fit, options))
    if scored:
        predictor.take_over(scored)
    return predictor


@dataclass(eq=False)
class Job:
    predictor: Predictor
    targets: Targets
    watch: Watch = field(default_factory=Watch)

    @classmethod
    def of(cls, coords: Any, values: Any, targets: Any, model: Any, **given: Any) -> Job:
        """For the functions that take `krige`'s options, and never hold a whole result."""
        arrays = {
            name: given.pop(name, None)
            for name in ("covariates", "noise", "times", "target_covariates", "target_times")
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
        measured = Given.of(
            coords, values, arrays["covariates"], arrays["noise"], arrays["times"], targets=targets
        )
        data = measure(measured, options)
        where = as_targets(
            targets, data, arrays["target_covariates"], options.within, arrays["target_times"]
        )
        check_prediction(data, options, where)
        return cls(fitted_predictor(data, options, where.size), where)

    def pieces(self) -> Iterator[tuple[Window, Predictive]]:
        """Every piece in row-major order. Afterwards `notes` is complete, and warned of."""
        predictor, self.watch = self.predictor, Watch()
        with progress_bar("Kriging", self.targets.size, predictor.options.progress) as advance:
            for window in self.targets.windows(self.predictor.may_tile):
                targets = self.targets[window]
                if targets.shapes is None:
                    targets = targets.read(predictor.data.frame.covariates)
                    piece = predictor.predict(targets, advance)
                else:
                    targets, piece = predict_areas(predictor, targets, advance)
                self.watch.see(targets, piece)
                advance(int((~targets.wanted()).sum()))
                yield window, piece
        warn(self.new_notes())

    def gather(self) -> Predictive:
        """All the pieces, joined."""
        if len(list(self.targets.windows(self.predictor.may_tile))) == 1:
            ((_, whole),) = self.pieces()
            return whole
        whole = self.predictor.blank(self.targets.shape)
        for window, piece in self.pieces():
            whole.put(window, piece)
        return whole

    def system(self, label: Any) -> Any:
        """To record with the result."""
        return one_label(self.predictor.data.frame.crs, label)

    @property
    def notes(self) -> tuple[str, ...]:
        earlier = (*self.predictor.data.notes, *self.predictor.fit.notes, *self.targets.notes)
        return tuple(dict.fromkeys((*earlier, *self.new_notes())))

    def new_notes(self) -> tuple[str, ...]:
        """Those that the data and the fit did not bring."""
        return (*self.predictor.path.notes, *self.watch.remarks(self.predictor.data))
