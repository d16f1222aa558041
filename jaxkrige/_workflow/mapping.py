"""A map that is checked and fitted, to be predicted piece by piece."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from jaxkrige._data import Targets
from jaxkrige._input.crs import one_label
from jaxkrige._input.grid import Window
from jaxkrige._messages import progress_bar, warn
from jaxkrige._results import Predictive, Result
from jaxkrige._workflow.bootstrap import replicates
from jaxkrige._workflow.map_warnings import MapWarnings
from jaxkrige._workflow.modelling import fit_and_diagnose, resolve
from jaxkrige._workflow.predictor import Predictor
from jaxkrige._workflow.rehearsal import rehearse
from jaxkrige._workflow.request import Request, options_of_krige


def fitted_predictor(request: Request) -> Predictor:
    """Fit or accept the request's model, and make ready for its targets."""
    data, options = request.data, request.options
    rehearse(data, options, 0 if request.targets is None else request.targets.size)
    named = isinstance(options.model, str)
    fit, scorer = fit_and_diagnose(data, options) if named else (resolve(data, options), None)
    predictor = Predictor(data, fit, options, replicates(data, fit, options))
    if scorer:
        predictor.take_over(scorer)
    return predictor


@dataclass(eq=False)
class MapRequest:
    """A `predictor` and its `targets`, with the `warnings` that their pieces have given so far."""

    predictor: Predictor
    targets: Targets
    warnings: MapWarnings = field(default_factory=MapWarnings)

    @classmethod
    def of(cls, coords: Any, values: Any, targets: Any, model: Any, **options: Any) -> MapRequest:
        """Check and fit, for a function that takes `krige`'s options and holds no whole result."""
        request = Request.of(coords, values, model, targets=targets, **options_of_krige(options))
        return cls(fitted_predictor(request), request.targets)

    def pieces(self) -> Iterator[tuple[Window, Predictive]]:
        """Every piece in row-major order. Afterwards `notes` is complete, and warned of."""
        predictor, self.warnings = self.predictor, MapWarnings()
        with progress_bar("Kriging", self.targets.size, predictor.options.progress) as advance:
            for window in self.targets.windows(self.predictor.choice.may_tile):
                targets, piece = predictor.predict(self.targets[window], advance)
                self.warnings.see(targets, piece)
                advance(int((~targets.wanted()).sum()))
                yield window, piece
        warn(self.new_notes())

    def gather(self) -> Predictive:
        """Predict all the pieces, and join them."""
        if len(list(self.targets.windows(self.predictor.choice.may_tile))) == 1:
            ((_, whole),) = self.pieces()
            return whole
        whole = self.predictor.blank(self.targets.shape)
        for window, piece in self.pieces():
            whole.put(window, piece)
        return whole

    def result(self, predictive: Predictive, targets: Targets, **matrices: Any) -> Result:
        """The result at `targets`, which are all of the map's or a part."""
        predictor = self.predictor
        fit = predictor.carried_by(predictor.fit)
        about: Any = fit, targets.where, predictor.kriger.name, predictor.trend(), self.notes
        return Result(predictive, *about, **(matrices | Result._placed(predictor.data, targets)))

    def system(self, label: Any) -> Any:
        """The coordinate system to record with the result."""
        return one_label(self.predictor.data.crs, label)

    @property
    def notes(self) -> tuple[str, ...]:
        earlier = (*self.predictor.data.notes, *self.predictor.fit.notes, *self.targets.notes)
        return tuple(dict.fromkeys((*earlier, *self.new_notes())))

    def new_notes(self) -> tuple[str, ...]:
        """The notes that the data and the fit did not bring."""
        return (*self.predictor.kriger.notes, *self.warnings.remarks(self.predictor.data))
