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
from jaxkrige._kriging.holdout import group_errors, inverse_root
from jaxkrige._kriging.kriger import Advance, Kriger, Moments, Solved, ignore
from jaxkrige._kriging.support import Block
from jaxkrige._kriging.system import System
from jaxkrige._models import Model
from jaxkrige._numerics import (
    blas_for,
    cast,
    for_solver,
    groups_of,
    hosted,
    in_threads,
    on_each_device,
    pad_rows,
    quick_jit,
    serial_jit,
    uses_host,
)

JITTERS = (0.0, *(10.0**power for power in range(-12, -1)))
_WORTH_COMPILING = 2**25  # Covariances between sites and targets.


class Exact(Kriger):
    name, rebuilds = "exact", False

    def __init__(self, model: Model, sample: Sample, block: Block | None, dtype: Any) -> None:
        super().__init__(model, sample, block, dtype)
        self.system, self.jitter = stable_system(*for_solver((model, sample.padded()), dtype))
        if self.jitter:
            self.notes = (jitter_note(self.jitter),)

    @cached_property
    def on_devices(self) -> list[System]:
        """A copy of the system on each device, for compiled code."""
        return on_each_device(self.system)

    def at(self, sites: np.ndarray, drift: np.ndarray, advance: Advance = ignore) -> Moments:
        n, block = len(self.system.points), for_solver(self.block, self.dtype)
        compiled = not uses_host() or len(sites) * n > _WORTH_COMPILING
        size = min(batch_size(n), 1024 if n < 256 or (compiled and len(sites) > 4096) else 256)
        mean, variance = self.blank(len(sites))

        def fill(job: tuple[int, System]) -> None:
            first, system = job
            count = min(size, len(sites) - first)
            rows = slice(first, first + count)
            targets = [array[rows].astype(self.dtype) for array in (sites, drift)]
            if compiled:
                found = _compiled_at(system, *(pad_rows(part, size) for part in targets), block)
            else:
                found = _at(system, *targets, block)
            mean[rows], variance[rows] = (part[:count] for part in jax.device_get(found))
            advance(count)

        systems = cycle(self.on_devices if compiled else [self.system])
        in_threads(fill, list(zip(range(0, len(sites), size), systems)))
        return mean, variance

    def _singly_held_out(self, rows: np.ndarray) -> Moments:
        precision, alpha = self.inverse
        with np.errstate(divide="ignore", invalid="ignore"):  # Where the trend needs the datum.
            variance = 1 / precision.diagonal()[rows]
            return self.sample.values[rows] - alpha[rows] * variance[:, None], variance

    def _held_out_in_groups(self, rows: np.ndarray, groupings: np.ndarray) -> Moments:
        precision, alpha = self.inverse
        errors, variance = np.zeros((len(groupings), *alpha.shape)), np.zeros(groupings.shape)
        for way, groups in enumerate(groupings):
            for held in groups_of(groups):
                root = inverse_root(precision, held)
                errors[way, held], variance[way, held] = group_errors(root, alpha[held])
        return (self.sample.values - errors)[:, rows], variance[:, rows]

    def systems(
        self, points: np.ndarray, drift: np.ndarray, owners: np.ndarray
    ) -> Iterator[Solved]:
        yield Solved(np.arange(len(points)), self.on_devices[0], points, drift)

    @cached_property
    def bordered(self) -> Any:
        """The inverse of the padded kriging matrix."""
        with blas_for(len(self.system.points)):
            return _bordered_inverse(self.system)

    @cached_property
    def inverse(self) -> tuple[np.ndarray, np.ndarray]:
        """P and α, without the padding."""
        n = len(self.sample.points)
        return np.asarray(self.bordered)[:n, :n], np.asarray(self.system.alpha)[:n]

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
        with blas_for(len(sample.points)):
            system = _factorize(model, sample, jitter)
        if system.ok:
            return system, jitter
    raise ValueError(
        f"The kriging system is singular for {model!r}, even with jitter. Check that the model's "
        "sill is above zero and that the trend's terms differ, or add a Nugget."
    )


def jitter_note(jitter: float) -> str:
    return (
        f"The model is too smooth for sites this close, so {jitter:.0e} of the sill was added to "
        "the data's variances. A Nugget, or noise, would avoid that."
    )


_factorize = hosted(solver.factorize)
_bordered_inverse = hosted(solver.bordered_inverse)
_weights = quick_jit(solver.kriging_weights)
_covariance = quick_jit(solver.joint_covariance)
_at = hosted(solver.predict_sites)
_compiled_at = serial_jit(solver.predict_sites)
