"""The headline job through the core, under the caller's `jit` and `grad`; and the host's share."""

from __future__ import annotations

import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.grid import CALLS, SIDE, model, ours, survey
from benchmarks.measure import measure


def under_jit(points: Any, values: Any, axis: Any, variogram: Any, gradient: bool) -> Callable:
    """Every call plans anew, as the verb does. The answer is the compiled program's MiB."""
    import jax

    import jaxkrige as jk

    jax.config.update("jax_enable_x64", True)

    def kriged(problem: tuple, tiles: Any) -> Any:
        return jk.predict(jk.condition(*problem), tiles)

    def loss(problem: tuple, tiles: Any) -> Any:
        found = kriged(problem, tiles)
        return (found.mean**2 + found.variance).mean()

    compiled, problem = jax.jit(jax.grad(loss) if gradient else kriged), (variogram, points, values)

    def work() -> float:
        tiles = jk.plan_tiles(variogram, points, jk.Grid(axis, axis))
        jax.block_until_ready(compiled(problem, tiles))
        memory = compiled.lower(problem, tiles).compile().memory_analysis()
        return (memory.temp_size_in_bytes + memory.output_size_in_bytes) / 2**20

    return work


def host_share(*problem: Any) -> Callable[[], float]:
    """The share of a warm call during which no compiled program is running."""
    import jax

    work, options = ours(*problem), jax.profiler.ProfileOptions()
    options.python_tracer_level = 0

    def profiled() -> float:
        with tempfile.TemporaryDirectory() as folder:
            with jax.profiler.trace(folder, profiler_options=options):
                start = time.perf_counter_ns()
                work()
                total = time.perf_counter_ns() - start
            data = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
        events = (event for plane in data.planes for line in plane.lines for event in line.events)
        starts, ends = np.array(
            sorted((e.start_ns, e.end_ns) for e in events if e.name.startswith("ThunkExecutor"))
        ).T
        reached = np.maximum.accumulate(ends)
        busy = reached[-1] - starts[0] - np.maximum(starts[1:] - reached[:-1], 0).sum()
        return 1 - busy / total

    return profiled


def run(quick: bool = False) -> list[dict]:
    points, values = survey(300 if quick else 1000)
    axis, variogram = (
        np.linspace(0, SIDE, 500 if quick else 1000),
        model("exponential", points, values),
    )
    verb = measure(ours, points, values, axis, axis, variogram, calls=CALLS)
    core, gradient = (
        measure(under_jit, points, values, axis, variogram, wanted, calls=CALLS)
        for wanted in (False, True)
    )
    share = measure(host_share, points, values, axis, axis, variogram, calls=3).answer
    slower = min(core.seconds) / min(verb.seconds), min(gradient.seconds) / min(core.seconds)
    return [
        verb.row("krige", "jaxkrige", note=f"{share:.0%} of it is on the host"),
        core.row("the core", "jaxkrige", program_mib=core.answer, note=f"{slower[0]:.2f} × krige"),
        gradient.row(
            "its gradient",
            "jaxkrige",
            program_mib=gradient.answer,
            note=f"{slower[1]:.1f} × the core",
        ),
    ]
