"""Paths that allow for an uncertain variogram, by kriging with many and comparing the results.

Each builds one inner path at a time and drops it, so only one factorisation is held.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from jaxkrige._data import Sample
from jaxkrige._kriging.paths import Advance, Cells, Moments, Path, ignore
from jaxkrige._models import Model

Build = Callable[[Model, Sample], Path]
Question = Callable[[Path, Advance], Moments]
Replicate = tuple[Model, np.ndarray]  # A model, and the simulated values it was fitted to.


class Combined(Path):
    """Puts the same question to several paths, which `build` makes."""

    def __init__(self, build: Build, sample: Sample, count: int) -> None:
        self.build, self.sample, self.count = build, sample, count
        self.name = "exact"

    def at(self, sites: np.ndarray, drift: np.ndarray, advance: Advance = ignore) -> Moments:
        return self._combine(lambda path, step: path.at(sites, drift, step), advance)

    def on_grid(self, cells: Cells, advance: Advance = ignore) -> Moments:
        return self._combine(lambda path, step: path.on_grid(cells, step), advance)

    def leave_each_out(self, rows: np.ndarray) -> Moments:
        return self._combine(lambda path, step: path.leave_each_out(rows), ignore)

    def _combine(self, question: Question, advance: Advance) -> Moments:
        raise NotImplementedError

    def _ask(self, path: Path, question: Question, advance: Advance) -> Moments:
        answer = question(path, lambda amount: advance(amount / self.count))
        self.name, self.notes = path.name, self.notes or path.notes
        return answer


class Mixture(Combined):
    """Gives the moments under each of `models`, along an axis before that of the columns."""

    def __init__(self, build: Build, models: Sequence[Model], sample: Sample) -> None:
        super().__init__(build, sample, len(models))
        self.models = models

    def trend(self) -> tuple[np.ndarray, np.ndarray] | None:
        estimates = []
        for path in self._paths():
            if (estimate := path.trend()) is None:
                return None
            estimates.append(estimate)
        coefficients, covariances = map(np.array, zip(*estimates))
        spread = coefficients - coefficients.mean(axis=0)
        between = np.einsum("dik,djk->ij", spread, spread) / spread[:, 0].size
        return coefficients.mean(axis=0), covariances.mean(axis=0) + between

    def _combine(self, question: Question, advance: Advance) -> Moments:
        stacks: list[np.ndarray] = []
        for number, path in enumerate(self._paths()):
            mean, variance = self._ask(path, question, advance)
            variance = variance.reshape(*mean.shape[:-1], -1)
            stacks = stacks or [np.empty((self.count, *a.shape), a.dtype) for a in (mean, variance)]
            stacks[0][number], stacks[1][number] = mean, variance
        return np.moveaxis(stacks[0], 0, -2), np.moveaxis(stacks[1], 0, -2)

    def _paths(self) -> Iterator[Path]:
        return (self.build(model, self.sample) for model in self.models)


class Widened(Combined):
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

    def _combine(self, question: Question, advance: Advance) -> Moments:
        def mean_from(model: Model, values: np.ndarray) -> np.ndarray:
            path = self.build(model, self.sample._replace(values=values))
            return question(path, lambda amount: advance(amount / self.count))[0]

        mean, variance = self._ask(self.plain, question, advance)
        for refitted, values in self.replicates:
            change = mean_from(refitted, values) - mean_from(self.model, values)
            variance = variance + 2 * np.mean(change**2, axis=-1) / len(self.replicates)
        return mean, variance
