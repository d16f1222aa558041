"""Empirical variograms: scattered data against gstat, and a grid by FFT against pairs.

Each tool runs in a process of its own, so that its first call is cold and its peak memory its own.
"""

from __future__ import annotations

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

ROOT = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("JAXKRIGE_DATA", ROOT.parent / "shared" / "data"))

GSTAT = """
suppressMessages({library(sp); library(gstat)})
data <- as.data.frame(matrix(readBin(commandArgs(TRUE), "double", 3e7), ncol = 3, byrow = TRUE))
coordinates(data) <- ~ V1 + V2
seconds <- c()
for (call in 1:2) seconds[call] <- system.time(found <- variogram(V3 ~ 1, data))[["elapsed"]]
status <- if (file.exists("/proc/self/status")) readLines("/proc/self/status") else ""
cat(sprintf('{"seconds": [%s], "gamma": [%s], "status": "%s"}', toString(seconds),
            toString(found$gamma), gsub("\\t", " ", toString(grep("VmHWM", status, value = TRUE)))))
"""


def run(quick: bool = False) -> list[dict]:
    """Rows of timings. `agreement` is the largest relative difference in γ from jaxkrige."""
    rng = np.random.default_rng(0)
    sites = rng.random((4_000 if quick else 20_000, 2))
    values = np.sin(6 * sites).sum(axis=1) + rng.normal(0, 0.3, len(sites))
    case = f"{len(sites):,} scattered points, 15 bins"
    rows = _compare(case, np.column_stack([sites, values]), "gstat")

    source = DATA / "heaton_satellite.csv.gz"
    if not source.exists():
        return [*rows, _row("Heaton grid", "jaxkrige", note=f"no {source.name} in JAXKRIGE_DATA")]
    import pandas as pd

    cells = pd.read_csv(source)[["lon", "lat", "mask_temp"]].dropna().to_numpy()
    if quick:
        cells = cells[cells[:, 0] < np.quantile(cells[:, 0], 0.1)]
    return rows + _compare(f"Heaton grid, {len(cells):,} cells, 15 bins", cells, "pairs")


def _row(case: str, tool: str, **found: object) -> dict:
    blank = dict.fromkeys(("first_s", "warm_s", "peak_mib", "agreement"))
    return {"case": case, "tool": tool, **blank, "note": ""} | found


def _compare(case: str, table: np.ndarray, rival: str) -> list[dict]:
    rows, ours = [], None
    with tempfile.TemporaryDirectory() as folder:
        data, script = Path(folder, "data.bin"), Path(folder, "gstat.R")
        table.tofile(data)
        script.write_text(GSTAT)
        for tool in ("jaxkrige", rival):
            if tool == "gstat" and not _has_gstat():
                rows.append(_row(case, tool, note="R with gstat is not installed"))
                continue
            ourselves = [sys.executable, "-m", "benchmarks.variogram", tool]
            command = ["Rscript", str(script)] if tool == "gstat" else ourselves
            output = subprocess.check_output([*command, str(data)], cwd=ROOT, text=True)
            found = json.loads(output)
            seconds, gamma = found["seconds"], np.array(found["gamma"])
            peak = re.search(r"VmHWM:\s*(\d+)", found["status"])
            row = _row(case, tool, first_s=seconds[0], warm_s=min(seconds[1:] or seconds))
            row["peak_mib"] = int(peak[1]) / 1024 if peak else None
            if ours is None:
                ours = gamma
            else:
                row["agreement"] = float(np.abs(gamma / ours - 1).max())
                row["note"] = f"{row['warm_s'] / rows[0]['warm_s']:.1f} times jaxkrige's time"
                row["note"] += "; run once" * (len(seconds) == 1)
            rows.append(row)
    return rows


def _has_gstat() -> bool:
    if shutil.which("Rscript") is None:
        return False
    return subprocess.run(["Rscript", "-e", "library(gstat)"], capture_output=True).returncode == 0


def _measure(tool: str, path: str) -> dict:
    from jaxkrige._variography.estimators import matheron
    from jaxkrige._variography.layout import choose_bins
    from jaxkrige._verbs.variogram import empirical_variogram

    table = np.fromfile(path).reshape(-1, 3)
    sites, values = table[:, :2].copy(), table[:, 2].copy()
    seconds = []
    for _ in range(1 if tool == "pairs" else 2):  # Pairs take long, and have nothing to warm up.
        start = time.perf_counter()
        if tool == "pairs":
            gamma = matheron(sites, values[None], choose_bins(sites)).gamma[0]
        else:
            gamma = empirical_variogram(sites, values).gamma
        seconds.append(time.perf_counter() - start)
    status = Path("/proc/self/status")
    return {
        "seconds": seconds,
        "gamma": gamma.tolist(),
        "status": status.read_text() if status.exists() else "",
    }
