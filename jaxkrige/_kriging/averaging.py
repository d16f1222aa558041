"""Paths that allow for an uncertain variogram, by kriging with many and comparing the results.

Each builds one inner path at a time and drops it, so memory is that of a single path.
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
    """The moments of an equal mixture over `models`.

    The variance is the mean of the kriging variances plus the variance of the kriged means.
    Columns of values share one variance, so that last term is averaged over them.
    """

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
        answers = (self._ask(path, question, advance) for path in self._paths())
        mean, total = next(answers)
        for count, (new, variance) in enumerate(answers, 2):  # Welford's update.
            change = new - mean
            mean = mean + change / count
            total = total + variance + np.mean(change * (new - mean), axis=-1)
        return mean, total / self.count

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
