"""Predicting and fitting columns of values that were measured at different sites."""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from jaxkrige._data import Data, Options, Sample
from jaxkrige._kriging.averaging import Replicate
from jaxkrige._kriging.gapped import Gapped, column_groups
from jaxkrige._kriging.paths import Path
from jaxkrige._models import Model
from jaxkrige._numerics import own_settings
from jaxkrige._results import Fit, Predictive
from jaxkrige._steps.predictor import Averaged, Predictor


class GappedPredictor(Predictor):
    """The columns share the kriging, and each is calibrated on its own sites."""

    @cached_property
    def parts(self) -> list[tuple[np.ndarray, Predictor]]:
        return [
            (columns, Predictor(self.data.part(columns), replace(self.fit), self.options))
            for columns in column_groups(self.data.values)
        ]

    @cached_property
    def law(self) -> Any:
        return [part.law for _, part in self.parts] if self.calibrating else None

    def distribution(
        self, mean: np.ndarray, variance: np.ndarray, law: Any, where: Any
    ) -> Predictive:
        whole = super().distribution(mean, variance, None, None)
        if law is not None:
            whole = whole.map(np.array)
            for (columns, part), own in zip(self.parts, law):
                place = Averaged(where.scale[:, columns]) if isinstance(where, Averaged) else where
                piece = part.distribution(mean[..., columns], variance[..., columns], own, place)
                whole.put((..., columns), piece)
        return whole

    def _path_for(self, model: Model, sample: Sample) -> Path:
        is_global = not (self._searches or self._is_large or self.data.frame.clock)
        return Gapped(partial(self._choose_path, model), sample, is_global)


def predictor_of(
    data: Data, fit: Fit, options: Options, replicates: tuple[Replicate, ...] = ()
) -> Predictor:
    return (GappedPredictor if data.has_gaps else Predictor)(data, fit, options, replicates)


def with_gaps_drawn(data: Data, fit: Fit) -> Data | None:
    """Filled with one draw given the rest, so a fit may use it all. None if that is too large."""
    path = GappedPredictor(data, replace(fit, posterior=None), Options()).path
    if not (isinstance(path, Gapped) and path.is_global):
        return None
    with own_settings():
        return replace(data, values=path.filled(np.random.default_rng(0)))
