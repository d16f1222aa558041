"""How the headline job's time and memory grow with the points and with the cells."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from benchmarks.grid import SIDE, model, survey
from benchmarks.measure import measure

SIZES = [(100, 1000), (300, 1000), (1000, 1000), (3000, 1000), (10_000, 1000)]
SIZES += [(1000, 316), (1000, 3162)]


def kriging(count: int, side: int) -> Callable[[], str]:
    from jaxkrige import Grid, krige

    (points, values), axis = survey(count), np.linspace(0, SIDE, side)
    variogram = model("exponential", points, values)
    return lambda: krige(points, values, Grid(axis, axis), variogram).path


def writing(side: int) -> Callable[[], float]:
    """The floor: fill two new arrays of the output's size."""
    return lambda: np.full((2, side, side), 1.5)[0, 0, 0]


def run(quick: bool = False) -> list[dict]:
    rows = []
    for count, side in SIZES[:1] if quick else SIZES:
        found, floor = measure(kriging, count, side, calls=4), measure(writing, side, calls=3)
        ratio = min(found.seconds) / min(floor.seconds)
        case = f"{count:,} points, {side} × {side} cells"
        rows.append(
            found.row(case, "jaxkrige", path=found.answer, **{"× writing the output": ratio})
        )
    return rows
