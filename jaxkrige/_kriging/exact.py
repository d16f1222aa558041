"""Global kriging: every target from all the data, through one factorisation."""

from collections.abc import Iterator
from functools import cached_property
from itertools import cycle
from typing import Any

import jax
import numpy as np

from jaxkrige._data import Sample
from jaxkrige._kriging import system as solver
from jaxkrige._kriging.core import batch_size
from jaxkrige._kriging.paths import Advance, Moments, Path, Solved, ignore
from jaxkrige._kriging.support import Block
from jaxkrige._kriging.system import System
from jaxkrige._models import Model
from jaxkrige._numerics import cast, in_threads, on_each_device, pad_rows, quick_jit, serial_jit

JITTERS = (0.0, *(10.0**power for power in range(-12, -1)))


class Exact(Path):
    name = "exact"

    def __init__(self, model: Model, sample: Sample, block: Block | None, dtype: Any) -> None:
        super().__init__(model, sample, block, dtype)
        self.system, self.jitter = stable_system(*cast((model, sample.padded()), dtype))
        self._shared = on_each_device((self.system, cast(block, dtype)))
        if self.jitter:
            self.notes = (jitter_note(self.jitter),)

    @staticmethod
    def rehearse(model: Model, sample: Sample, block: Block | None, dtype: Any, count: int) -> None:
        """Compile what kriging `count` targets will need, for any model of this structure."""
        problem = *cast((model, sample.padded()), dtype), JITTERS[0]
        _factorize.prepare(*problem)
        system = _factorize.shapes(*problem)
        if count:
            size = _batch_for(count, len(system.points))
            targets = (np.empty((size, a.shape[1]), dtype) for a in (sample.points, sample.drift))
            _at.prepare(system, *targets, cast(block, dtype))

    def at(self, sites: np.ndarray, drift: np.ndarray, advance: Advance = ignore) -> Moments:
        size = _batch_for(len(sites), len(self.system.points))
        mean, variance = self.blank(len(sites))

        def fill(job: tuple[int, tuple]) -> None:
            first, (system, block) = job
            rows = slice(first, first + size)
            targets = (pad_rows(array[rows].astype(self.dtype), size) for array in (sites, drift))
            count = len(sites[rows])
            found = jax.device_get(_at(system, *targets, block))
            mean[rows], variance[rows] = (part[:count] for part in found)
            advance(count)

        in_threads(fill, list(zip(range(0, len(sites), size), cycle(self._shared))))
        return mean, variance

    def leave_each_out(self, rows: np.ndarray) -> Moments:
        precision, alpha = self.inverse
        variance = 1 / precision.diagonal()[rows]
        return self.sample.values[rows] - alpha[rows] * variance[:, None], variance

    def systems(
        self, points: np.ndarray, drift: np.ndarray, owners: np.ndarray
    ) -> Iterator[Solved]:
        yield Solved(np.arange(len(points)), self.system, drift)

    @cached_property
    def inverse(self) -> tuple[np.ndarray, np.ndarray]:
        """P and α, without the padding."""
        n = len(self.sample.points)
        return np.asarray(_precision(self.system))[:n, :n], np.asarray(self.system.alpha)[:n]

    def trend(self) -> tuple[np.ndarray, np.ndarray]:
        root = np.linalg.inv(np.asarray(self.system.drift_r, float))
        return np.asarray(self.system.coefficients, float), root @ root.T

    def weights(self, sites: np.ndarray, drift: np.ndarray) -> np.ndarray:
        found = _weights(self.system, *cast((sites, drift, self.block), self.dtype))
        return np.asarray(found)[:, : len(self.sample.points)]

    def covariance(self, sites: np.ndarray, drift: np.ndarray) -> np.ndarray:
        return np.asarray(_covariance(self.system, *cast((sites, drift, self.block), self.dtype)))


def stable_system(model: Model, sample: Sample) -> tuple[System, float]:
    """Factorised with the least jitter that gives an accurate solution, and that jitter."""
    for jitter in JITTERS:
        if 0 < jitter < np.finfo(sample.points.dtype).eps:
            continue
        system = _factorize(model, sample, jitter)
        if system.ok:
            return system, jitter
    raise ValueError(
        f"The kriging system is singular for {model!r}, even with jitter. Check that the model's "
        "sill is above zero and that the trend's terms differ, or add a Nugget."
    )


def _batch_for(targets: int, sites: int) -> int:
    """One of two sizes, so that most calls share their compiled code."""
    return min(batch_size(sites), 256 if targets <= 4096 else 1024)


def jitter_note(jitter: float) -> str:
    return (
        f"The model is too smooth for sites this close, so {jitter:.0e} of the sill was added to "
        "the data's variances. A Nugget, or noise, would avoid that."
    )


_factorize = quick_jit(solver.factorize)
_precision = quick_jit(solver.data_precision)
_weights = quick_jit(solver.kriging_weights)
_covariance = quick_jit(solver.joint_covariance)
_at = serial_jit(solver.predict_sites)
