"""How long the default fit takes: warm at 1,000 points, and from a new process to a map."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from benchmarks.measure import DATA, measure, process_seconds

_MAP = """
import numpy as np, jaxkrige as jk
table = np.genfromtxt({path!r}, delimiter=",", names=True)
coords = np.column_stack([table["x"], table["y"]])
jk.krige(coords, table["zinc"], jk.Grid.covering(coords))
"""


def run(quick: bool = False) -> list[dict]:
    return _warm(200 if quick else 1000) + _cold()


def _warm(count: int) -> list[dict]:
    """The fit's time includes its leave-one-out scores and its empirical variogram."""
    rng = np.random.default_rng(0)
    sites = rng.random((count, 2))
    lags = np.linalg.norm((sites[:, None] - sites) * [1, 2], axis=-1)
    covariance = np.exp(-3 * lags / 0.4) + 0.1 * np.eye(count)
    values = np.linalg.cholesky(covariance) @ rng.standard_normal(count)
    case = f"fit to {count:,} points"
    ours = measure(_jaxkrige, sites, values, calls=3).row(case, "jaxkrige", note="")
    peer = measure(_sklearn, sites, values).row(case, "scikit-learn", note="Matérn 3/2")
    if "warm_s" in peer:
        ours["note"] = f"warm, {ours['warm_s'] / peer['warm_s']:.2f} times scikit-learn's time"
    return [ours, peer]


def _cold() -> list[dict]:
    """Whole processes, turn about, and the best of five of each."""
    case, source = "a new process, to the default map of meuse zinc", DATA / "meuse.csv"
    if not source.exists():
        return [{"case": case, "tool": "jaxkrige", "note": f"missing: no {source.name}"}]
    programs = _MAP.format(path=str(source)), "import jax; jax.jit(lambda x: x + 1)(1.0)"
    ours, bare = np.min([[process_seconds(code) for code in programs] for _ in range(5)], axis=0)
    return [
        {"case": case, "tool": "jaxkrige", "first_s": ours, "note": f"{ours / bare:.1f} × JAX"},
        {"case": case, "tool": "jax", "first_s": bare, "note": "import jax and one tiny jit"},
    ]


def _jaxkrige(sites: np.ndarray, values: np.ndarray) -> Callable[[], str]:
    def work() -> str:
        import jaxkrige as jk  # Here, so that the first call pays for it.

        return jk.fit(sites, values).summary()

    return work


def _sklearn(sites: np.ndarray, values: np.ndarray) -> Callable[[], None]:
    import sklearn.gaussian_process  # noqa: F401  # So that a missing peer is reported as such.

    from benchmarks.peers import sklearn_process

    def work() -> None:
        sklearn_process(sites, values)

    return work
