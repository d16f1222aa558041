"""Global kriging: every target from all the data, through one factorisation."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np

from jaxkrige._kriging import system as solver
from jaxkrige._kriging.core import batch_size
from jaxkrige._kriging.paths import Advance, Moments, Path, ignore
from jaxkrige._kriging.support import Block
from jaxkrige._kriging.system import Sample, System
from jaxkrige._models.base import Model
from jaxkrige._numerics.arrays import cast, pad_rows
from jaxkrige._numerics.compiling import quick_jit
from jaxkrige._numerics.devices import over_devices, replicate

JITTERS = (0.0, *(10.0**power for power in range(-12, -1)))


class Exact(Path):
    """`model`, `sample` and `block` are NumPy; the work is done in `dtype`."""

    name = "exact"

    def __init__(
        self, model: Model, sample: Sample, block: Block | None = None, dtype: Any = np.float64
    ) -> None:
        self.model, self.sample, self.block, self.dtype = model, sample, block, np.dtype(dtype)
        self.system, self.jitter = stable_system(*cast((model, sample.padded()), dtype))
        self._shared = replicate((self.system, cast(block, dtype)))
        if self.jitter:
            self.notes = (jitter_note(self.jitter),)

    def at(self, sites: np.ndarray, drift: np.ndarray, advance: Advance = ignore) -> Moments:
        size = min(batch_size(len(self.system.points)), 256 if len(sites) <= 1024 else 4096)
        size *= jax.local_device_count()
        mean = np.empty((len(sites), self.sample.values.shape[1]), self.dtype)
        variance = np.empty(len(sites), self.dtype)
        for start in range(0, len(sites), size):
            rows, count = slice(start, start + size), min(size, len(sites) - start)
            batch = [pad_rows(array[rows].astype(self.dtype), size) for array in (sites, drift)]
            mean[rows], variance[rows] = (np.asarray(a)[:count] for a in _at(self._shared, batch))
            advance(count)
        return mean, variance

    def leave_one_out(self) -> Moments:
        n = len(self.sample.points)
        residuals, variance = (np.asarray(a)[:n] for a in _leave_one_out(self.system))
        return self.sample.values - residuals, variance

    def trend(self) -> tuple[np.ndarray, np.ndarray]:
        root = np.linalg.inv(np.asarray(self.system.drift_r, float))
        covariance = root @ root.T
        if not self.model._bounded:
            covariance[0] = covariance[:, 0] = np.nan  # With no sill, the level is arbitrary.
        return np.asarray(self.system.coefficients, float), covariance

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


def jitter_note(jitter: float) -> str:
    return (
        f"The model is too smooth for sites this close, so {jitter:.0e} of the sill was added to "
        "the data's variances. A Nugget, or noise, would avoid that."
    )


_factorize = quick_jit(solver.factorize)
_leave_one_out = quick_jit(solver.leave_one_out)
_weights = quick_jit(solver.kriging_weights)
_covariance = quick_jit(solver.joint_covariance)
_at = over_devices(
    lambda shared, rows: solver.predict_sites(shared[0], rows[0], rows[1], shared[1])
)
