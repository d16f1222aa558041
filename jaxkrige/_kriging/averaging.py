"""Krigers that allow for an uncertain variogram, by kriging with many and comparing the results.

Each builds one inner kriger at a time and drops it, so only one factorisation is held.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from jaxkrige._data import Sample
from jaxkrige._kriging.kriger import Advance, Kriger, Moments, ignore
from jaxkrige._kriging.supports import Support
from jaxkrige._models import Model

Build = Callable[[Model, Sample], Kriger]
Question = Callable[[Kriger, Advance], Moments]
Replicate = tuple[Model, np.ndarray]  # A model, and the simulated values it was fitted to.


class Combined(Kriger):
    """Puts the same question to several krigers, which `build` makes."""

    def __init__(self, build: Build, sample: Sample, count: int) -> None:
        self.build, self.sample, self.count = build, sample, count
        self.name = "exact"

    def hold_out(self, rows: np.ndarray, groups: np.ndarray | None = None) -> Moments:
        return self._combine(lambda kriger, _: kriger.hold_out(rows, groups), ignore, Support())

    def predict(self, support: Support, advance: Advance = ignore) -> Moments:
        return self._combine(lambda kriger, step: kriger.predict(support, step), advance, support)

    def _combine(self, question: Question, advance: Advance, support: Support) -> Moments:
        raise NotImplementedError

    def _ask(self, kriger: Kriger, question: Question, advance: Advance) -> Moments:
        answer = question(kriger, lambda amount: advance(amount / self.count))
        self.name, self.notes = kriger.name, self.notes or kriger.notes
        return answer


class PosteriorKriger(Combined):
    """Gives the moments under each of `models`, along an axis before that of the columns."""

    def __init__(self, build: Build, models: Sequence[Model], sample: Sample) -> None:
        super().__init__(build, sample, len(models))
        self.models = models

    def trend(self) -> tuple[np.ndarray, np.ndarray] | None:
        estimates = []
        for kriger in self._krigers():
            if (estimate := kriger.trend()) is None:
                return None
            estimates.append(estimate)
        coefficients, covariances = map(np.array, zip(*estimates))
        spread = coefficients - coefficients.mean(axis=0)
        between = np.einsum("dik,djk->ij", spread, spread) / spread[:, 0].size
        return coefficients.mean(axis=0), covariances.mean(axis=0) + between

    def _combine(self, question: Question, advance: Advance, support: Support) -> Moments:
        stacks: list[np.ndarray] = []
        for number, kriger in enumerate(self._krigers()):
            mean, variance = self._ask(kriger, question, advance)
            variance = variance.reshape(*mean.shape[:-1], -1)
            stacks = stacks or [np.empty((self.count, *a.shape), a.dtype) for a in (mean, variance)]
            stacks[0][number], stacks[1][number] = mean, variance
        return np.moveaxis(stacks[0], 0, -2), np.moveaxis(stacks[1], 0, -2)

    def _krigers(self) -> Iterator[Kriger]:
        return (self.build(model, self.sample) for model in self.models)


class BootstrapKriger(Combined):
    """Kriging with an estimated `model`, whose variance is widened by a parametric bootstrap.

    Let D be the mean square by which refitting the model changes the prediction from simulated
    values. The true error exceeds the kriging variance by D (Kackar and Harville), and the
    kriging variance of an estimated model is itself too low by about D, so 2 D is added.
    """

    def __init__(
        self, build: Build, model: Model, replicates: Sequence[Replicate], sample: Sample
    ) -> None:
        super().__init__(build, sample, 2 * len(replicates) + 1)
        self.model, self.replicates = model, replicates
        self.plain = build(model, sample)

    def trend(self) -> tuple[np.ndarray, np.ndarray] | None:
        return self.plain.trend()

    def _combine(self, question: Question, advance: Advance, support: Support) -> Moments:
        def mean_from(model: Model, values: np.ndarray) -> np.ndarray:
            kriger = self.build(model, self.sample._replace(values=values))
            return question(kriger, lambda amount: advance(amount / self.count))[0]

        mean, variance = self._ask(self.plain, question, advance)
        for refitted, values in self.replicates:
            change = support.evened(mean_from(refitted, values) - mean_from(self.model, values))
            variance = variance + 2 * np.mean(change**2, axis=-1) / len(self.replicates)
        return mean, variance
