"""The headline job through the core, under the caller's `jit` and `grad`."""

from __future__ import annotations

from collections.abc import Callable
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
    slower = min(core.seconds) / min(verb.seconds), min(gradient.seconds) / min(core.seconds)
    return [
        verb.row("krige", "jaxkrige"),
        core.row("the core", "jaxkrige", program_mib=core.answer, note=f"{slower[0]:.2f} × krige"),
        gradient.row(
            "its gradient",
            "jaxkrige",
            program_mib=gradient.answer,
            note=f"{slower[1]:.1f} × the core",
        ),
    ]
