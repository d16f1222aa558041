"""Many small kriging systems, solved in turn by one compiled loop."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkrige._kriging import system as solver
from jaxkrige._kriging.exact import JITTERS, jitter_note
from jaxkrige._kriging.paths import Moments, Path
from jaxkrige._kriging.support import Block
from jaxkrige._kriging.system import Sample, System
from jaxkrige._models.base import Model
from jaxkrige._numerics.arrays import cast, pad_rows, row_of, with_row
from jaxkrige._numerics.compiling import serial_jit
from jaxkrige._numerics.devices import over_devices, replicate


class SmallSystems(Path):
    """What the paths that krige from neighbourhoods share. Arguments are as for `Exact`."""

    def __init__(
        self, model: Model, sample: Sample, block: Block | None = None, dtype: Any = np.float64
    ) -> None:
        self.model, self.sample, self.block, self.dtype = model, sample, block, np.dtype(dtype)
        self._shared = replicate(cast((model, block), dtype))
        self._jitters: set[float] = set()

    @property
    def notes(self) -> tuple[str, ...]:  # type: ignore[override]
        most = max(self._jitters, default=0)
        return (jitter_note(most),) if most else ()

    def leave_one_out(self) -> Moments:
        return self.leave_each_out(np.arange(len(self.sample.points)))

    def _predict(
        self, samples: Sample, owners: np.ndarray, sites: np.ndarray, drift: np.ndarray, size: int
    ) -> Moments:
        """Krige each row of `sites`, `(c, m, d)`, from the one of `samples` that owns it.

        Rows with one owner should be adjacent, since they then share a factorisation. `size`, at
        least c, is the number of rows to compile for.
        """
        sites = (sites - samples.points[owners, :1]).mT
        return self._run(_predict_each, samples, owners, (sites, drift), size)

    def _errors(self, samples: Sample, size: int) -> Moments:
        """`system.leave_one_out` within each of `samples`."""
        return self._run(_leave_one_out_each, samples, np.arange(len(samples.points)), (), size)

    def _run(
        self, loop: Callable, samples: Sample, owners: np.ndarray, targets: tuple, size: int
    ) -> Moments:
        count, size = len(owners), size + -size % jax.local_device_count()
        owners = pad_rows(owners, size, -1)
        # Each neighbourhood has an origin of its own, or float32 would lose the short lags.
        samples = samples._replace(points=(samples.points - samples.points[:, :1]).mT)
        samples = jax.tree.map(lambda array: array.astype(self.dtype)[owners], samples)
        targets = tuple(pad_rows(array.astype(self.dtype), size) for array in targets)
        found = loop(self._shared, (owners, samples, targets))
        first, second, jitter, ok = (np.asarray(array)[:count] for array in found)
        if not ok.all():
            raise ValueError(
                f"A neighbourhood's kriging system is singular for {self.model!r}, even with "
                "jitter. Check that the model's sill is above zero, or add a Nugget."
            )
        self._jitters.add(float(jitter.max()))
        return first, second


def _for_each(work: Callable[..., tuple[Array, Array]]) -> Callable:
    """Compile `work(system, block, *targets)` over rows, with the least jitter that each needs.

    The loop is sequential because batched LAPACK calls can deadlock between threads. XLA
    vectorises a covariance, for four times the speed, only if each coordinate is contiguous. So
    points and sites arrive transposed, and each sample is copied out a step before it is used.
    """

    def loop(shared: tuple[Model, Block | None], rows: tuple) -> tuple[Array, ...]:
        (model, block), (owners, samples, targets) = shared, rows
        dtype = samples.points.dtype
        jitters = jnp.array([j for j in JITTERS if not 0 < j < jnp.finfo(dtype).eps], dtype)

        # Where each row's run of one owner ends. Padding, owned by -1, comes last and is skipped.
        count = (owners >= 0).sum()
        last = jnp.diff(owners, append=-1) != 0
        ends = jax.lax.cummin(jnp.where(last, jnp.arange(len(owners)) + 1, count), reverse=True)

        def factorize(sample: Sample, tries: Any) -> System:
            return solver.factorize(model, sample._replace(points=sample.points.T), jitters[tries])

        def answer(system: System, row: Any, tries: Any) -> tuple[Array, ...]:
            return *work(system, block, *row_of(targets, row)), jitters[tries], system.ok

        def attempt(state: tuple) -> tuple:
            first, tries, sample, results = state
            system = factorize(sample, tries)
            settled = system.ok | (tries == len(jitters) - 1)
            stop = jnp.where(settled, ends[first], first)

            def store(row: Array, results: tuple) -> tuple:
                return with_row(results, row, answer(system, row, tries))

            results = jax.lax.fori_loop(first, stop, store, results)
            return stop, jnp.where(settled, 0, tries + 1), row_of(samples, stop), results

        shapes = jax.eval_shape(lambda: answer(factorize(row_of(samples, 0), 0), 0, 0))
        blank = tuple(jnp.zeros((len(owners), *like.shape), like.dtype) for like in shapes)
        start = 0, 0, row_of(samples, 0), blank
        return jax.lax.while_loop(lambda state: state[0] < count, attempt, start)[-1]

    return over_devices(loop, serial_jit)


_predict_each = _for_each(
    lambda system, block, sites, drift: solver.predict_sites(system, sites.T, drift, block)
)
_leave_one_out_each = _for_each(lambda system, block: solver.leave_one_out(system))
