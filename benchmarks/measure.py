"""Time one tool in a fresh process, so that its first call is cold and its peak memory its own."""

from __future__ import annotations

import os
import pickle
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

ROOT = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("JAXKRIGE_DATA", ROOT.parent / "shared" / "data"))

# These would slow a peer unfairly, or hand jaxkrige code that is already compiled.
_UNSET = (
    "OPENBLAS_CORETYPE",
    "OPENBLAS_L2_SIZE",
    "OPENBLAS_NUM_THREADS",
    "JAX_COMPILATION_CACHE_DIR",
    "PYTHONDONTWRITEBYTECODE",  # An installed package has its bytecode, as the peers do.
)

_R_DRIVER = """
suppressMessages({library(sp); library(gstat)})
folder <- commandArgs(TRUE)
load_array <- function(name, rows, columns)
  matrix(readBin(file.path(folder, name), "double", rows * columns), rows, byrow = TRUE)
%(arrays)s
work <- function() { %(body)s }
seconds <- c()
for (call in 1:%(calls)d) seconds[call] <- system.time(answer <- work())[["elapsed"]]
writeBin(as.double(c(seconds, answer)), file.path(folder, "answer"))
if (file.exists("/proc/self/status")) writeLines(readLines("/proc/self/status"))
"""


@dataclass
class Measurement:
    """The `seconds` of each call, the last call's `answer`, and why a tool is `missing`, if so."""

    seconds: tuple[float, ...] = ()
    peak_mib: float | None = None
    answer: Any = None
    missing: str = ""

    def row(self, case: str, tool: str, scale: float = 1.0, **columns: Any) -> dict:
        """`scale` multiplies the times, for a tool that did only part of the work."""
        if self.missing:
            return {"case": case, "tool": tool, "note": self.missing}
        first, warm = self.seconds[0] * scale, min(self.seconds[1:] or self.seconds) * scale
        timing = {"first_s": first, "warm_s": warm, "peak_mib": self.peak_mib}
        return {"case": case, "tool": tool, **timing, **columns}


def measure(setup: Callable[..., Callable[[], Any]], *args: Any, calls: int = 2) -> Measurement:
    """`setup(*args)`, a module-level function, imports the tool and returns the work to time."""
    with tempfile.TemporaryDirectory() as folder:
        job = Path(folder, "job")
        job.write_bytes(pickle.dumps((setup.__module__, setup.__name__, args, calls)))
        _run([sys.executable, "-m", "benchmarks.measure", str(job)])
        return Measurement(*pickle.loads(job.read_bytes()))


def measure_r(body: str, calls: int = 2, **arrays: np.ndarray) -> Measurement:
    """Time R code with gstat loaded. `arrays` become matrices; its value comes back flattened."""
    if not _has_gstat():
        return Measurement(missing="missing: R with gstat is not installed")
    with tempfile.TemporaryDirectory() as folder:
        loads = []
        for name, array in arrays.items():
            matrix = np.asarray(array, float).reshape(len(array), -1)
            matrix.tofile(Path(folder, name))
            loads.append(f'{name} <- load_array("{name}", {len(matrix)}, {matrix.shape[1]})')
        script = Path(folder, "driver.R")
        script.write_text(_R_DRIVER % {"arrays": "\n".join(loads), "body": body, "calls": calls})
        status = _run(["Rscript", str(script), folder])
        found = np.fromfile(Path(folder, "answer"))
    return Measurement(tuple(found[:calls]), _peak_mib(status), found[calls:])


def process_seconds(code: str) -> float:
    """From starting Python to its exit."""
    start = time.perf_counter()
    _run([sys.executable, "-c", code])
    return time.perf_counter() - start


def _run(command: list[str]) -> str:
    environment = {name: value for name, value in os.environ.items() if name not in _UNSET}
    return subprocess.check_output(command, cwd=ROOT, env=environment, text=True)


@cache
def _has_gstat() -> bool:
    if shutil.which("Rscript") is None:
        return False
    return subprocess.run(["Rscript", "-e", "library(gstat)"], capture_output=True).returncode == 0


def _peak_mib(status: str) -> float | None:
    peak = re.search(r"VmHWM:\s*(\d+)", status)
    return int(peak[1]) / 1024 if peak else None


def _work(module: str, name: str, args: tuple, calls: int) -> tuple:
    try:
        work = getattr(import_module(module), name)(*args)
    except ModuleNotFoundError as error:
        return (), None, None, f"missing: {error.name} is not installed"
    seconds = []
    for _ in range(calls):
        answer = None  # Free the last answer first, or the peak would count two.
        start = time.perf_counter()
        answer = work()
        seconds.append(time.perf_counter() - start)
    status = Path("/proc/self/status")
    return tuple(seconds), _peak_mib(status.read_text() if status.exists() else ""), answer, ""


if __name__ == "__main__":
    job = Path(sys.argv[1])
    job.write_bytes(pickle.dumps(_work(*pickle.loads(job.read_bytes()))))
