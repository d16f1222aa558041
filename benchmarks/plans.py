"""How often the first plan of tiles is right, for the default fit of each field survey."""

from __future__ import annotations

import warnings
from unittest import mock

import numpy as np

from benchmarks.cases import field_cases
from benchmarks.measure import DATA


def run(quick: bool = False) -> list[dict]:
    """`left` is the share of the cells whose leaves missed `tol`, and were done again."""
    import jaxkrige as jk
    from jaxkrige._kriging.tiles.tiled import Tiled

    if not (DATA / "field").exists():
        return [{"case": "plans", "tool": "jaxkrige", "note": "missing: no JAXKRIGE_DATA"}]
    rows, honest, sweeps = [], Tiled._run, []

    def counted(path: Tiled, sweep: object) -> np.ndarray | None:
        sweeps.append(honest(path, sweep))
        return sweeps[-1]

    for case in list(field_cases())[: 2 if quick else None]:
        sides = np.ptp(case.sites, axis=0)
        grid = jk.Grid.covering(case.sites, cell=sides.max() / (400 if quick else 1000))
        sweeps.clear()
        with mock.patch.object(Tiled, "_run", counted), warnings.catch_warnings(action="ignore"):
            jk.krige(case.sites[:3000], case.values[:3000], grid, calibrate=False)
        left = sweeps[0].mean() if sweeps and sweeps[0] is not None else 0.0
        rows.append({"case": case.name, "tool": "jaxkrige", "plans": len(sweeps), "left": left})
    return rows
