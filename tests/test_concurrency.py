"""Threads and devices. Each runs in a process of its own, as a deadlock cannot be interrupted."""

import os
import subprocess
import sys
from pathlib import Path

SETUP = """
import jax
import numpy as np
from reference import field
import jaxkrige as jk
from jaxkrige._kriging.tiles import costs
from jaxkrige._kriging import choice

costs.worth_tiling = lambda *plan: True
choice.GLOBAL_UP_TO = 100
points, values = field(0, 200)
model = jk.Nugget(0.1) + jk.Exponential(1, 0.5)
grid = jk.Grid(np.linspace(0, 1, 60), np.linspace(0, 1, 50))

def maps(model):
    every = [{"neighbors": "all", "tol": 0}, {"neighbors": "all"}, {"neighbors": 16}, {}]
    results = [jk.krige(points, values, grid, model, **options) for options in every]
    assert [result.path for result in results] == ["exact", "tiled", "nearest", "local"]
    return np.array([[result.mean, result.variance] for result in results])
"""


def run(code, **environment):
    tests = Path(__file__).parent
    environment = os.environ | environment | {"PYTHONPATH": f"{tests}{os.pathsep}{tests.parent}"}
    subprocess.run([sys.executable, "-c", SETUP + code], env=environment, timeout=400, check=True)


def test_four_threads_at_once_finish_and_agree():
    run("""
from concurrent.futures import ThreadPoolExecutor
alone = maps(jk.fit(points, values, model))
with ThreadPoolExecutor(4) as pool:
    for found in pool.map(lambda _: maps(jk.fit(points, values, model)), range(8)):
        np.testing.assert_allclose(found, alone, atol=1e-9)
""")


def test_two_devices_give_the_single_device_map(tmp_path):
    saved = str(tmp_path / "maps.npy")
    run(f"np.save({saved!r}, maps(model))")
    check = f"np.testing.assert_allclose(maps(model), np.load({saved!r}), atol=1e-9)"
    run(f"assert jax.device_count() == 2\n{check}", JAX_NUM_CPU_DEVICES="2")
