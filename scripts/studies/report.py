"""What the studies share: their options, Gaussian draws, and tables with Monte Carlo errors.

Two figures differ, and the scripts print ★, if the published one is outside the central 99% of what
a study of its size would give, allowing for our own error too. A star on a coverage of exactly 1 is
an artefact: a bootstrap of hits cannot produce a miss.
"""

from __future__ import annotations

import argparse
import os
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from operator import itemgetter
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

DATA = Path(os.environ.get("JAXKRIGE_DATA", Path(__file__).parents[3] / "shared" / "data"))
_RESAMPLES = 2000
_ROWS_A_CALL = 60


def parse_repeats(description: str | None, default: int) -> int:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--repeats", type=int, default=default, help="fields for each design")
    repeats = parser.parse_args().repeats
    if repeats < 2:
        parser.error("--repeats must be 2 or more")
    return repeats


def read(name: str) -> pd.DataFrame | None:
    if (DATA / name).exists():
        return pd.read_csv(DATA / name)
    print(f"\nSkipped: {name} is not available. Point JAXKRIGE_DATA at the public data.")
    return None


def draw_fields(model: Any, points: np.ndarray, count: int, seed: int) -> np.ndarray:
    """Gaussian fields of mean zero, `(count, n)`. Smooth models are too singular for Cholesky."""
    covariance = model.sill - np.asarray(model(points[:, None] - points))
    random = np.random.default_rng(seed)
    return random.multivariate_normal(np.zeros(len(points)), covariance, count, method="eigh")


def batched(function: Callable, size: int = 10) -> Callable:
    """`vmap` over the first argument, `size` rows at once, as a batch waits for its slowest fit."""
    compiled = jax.jit(
        lambda rows, *shared: jax.lax.map(lambda row: function(row, *shared), rows, batch_size=size)
    )

    # Calls of one length share their compiled code, whatever the number of repeats.
    def run(rows: Any, *shared: Any) -> Any:
        count = len(jax.tree.leaves(rows)[0])
        calls = np.resize(np.arange(count), (-(-count // _ROWS_A_CALL), _ROWS_A_CALL))
        parts = [compiled(jax.tree.map(itemgetter(call), rows), *shared) for call in calls]
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)

    return run


def quantile(percent: float) -> Callable:
    return partial(np.percentile, q=percent)


def compare(
    draws: Any, published: float | None = None, size: int = 0, statistic: Callable = np.mean
) -> str:
    """Our figure ± its standard error, then in brackets that of a study of `size` repeats.

    A star marks a published figure outside the central 99% of what such a study would give,
    allowing for our own error too. Both come from the bootstrap.
    """
    draws, random = np.asarray(draws, float), np.random.default_rng(0)
    resamples = random.choice(draws, (_RESAMPLES, len(draws)))
    ours = with_error(statistic(draws), statistic(resamples, axis=1).std())
    if published is None:
        return ours
    rows = random.integers(len(draws), size=(_RESAMPLES, size))
    low, high = np.percentile(
        statistic(np.take_along_axis(resamples, rows, 1), axis=1), (0.5, 99.5)
    )
    return f"{ours} ({_figure(published)}){'' if low <= published <= high else ' ★'}"


def compare_extreme(draws: Any, published: float, size: int, statistic: Callable) -> str:
    """An extreme grows with the sample, so give the median and spread of those of `size` draws."""
    extremes = statistic(np.random.default_rng(0).choice(draws, (_RESAMPLES, size)), axis=1)
    return f"{with_error(np.median(extremes), extremes.std())} ({_figure(published)})"


def with_error(value: float, error: float) -> str:
    digits = max(0, 1 - int(np.floor(np.log10(error)))) if error > 0 else 0
    return f"{value:.{digits}f} ± {error:.{digits}f}"


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    print(f"\n### {title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(map(str, row)), "|", flush=True)


def _figure(value: float) -> str:
    return f"{value:.4g}" if value < 1e4 else f"{value:.0f}"
