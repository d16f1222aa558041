"""Totals against known truths and gstat, and the next sites against other choices.

It measures accuracy, not time. Each case is kept in `results/decisions`, and a new run resumes.
"""

from __future__ import annotations

import json
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats
from scipy.spatial import KDTree

import jaxkrige as jk
from benchmarks.measure import DATA, ROOT, measure_r

KEPT = ROOT / "benchmarks" / "results" / "decisions"
AXIS = 2.5 * (np.arange(40) + 0.5)
GRID, CELL = jk.Grid(AXIS, AXIS), 2.5**2
LIMITS = {"the median": 0.0, "the top decile": float(special.ndtri(0.9))}  # As normal scores.
ROUGH = jk.Nugget(0.1) + jk.Exponential(0.9, 40)
NEW_SITES, RANDOM_CHOICES = 10, 20


class Design(NamedTuple):
    """Values are `skewed` from a standard Gaussian field of that `model`, at random `sites`."""

    model: jk.Model
    skewed: Callable[[Any], Any]
    sites: int
    transform: str | None = None


DESIGNS = {
    "Lognormal, σ = 1": Design(ROUGH, np.exp, 150),
    "Lognormal, σ = 1, with the log transform": Design(ROUGH, np.exp, 150, "log"),
    "Lognormal, σ = 0.5": Design(ROUGH, lambda score: np.exp(score / 2), 80),
    "Gamma of shape 1.5": Design(
        jk.Nugget(0.25) + jk.Spherical(0.75, 30),
        lambda score: stats.gamma(1.5).ppf(special.ndtr(score)),
        200,
    ),
}


def run(quick: bool = False) -> list[dict]:
    with warnings.catch_warnings(action="ignore", category=jk.KrigingWarning):
        rows = coverage(2 if quick else 200) + choices(2 if quick else 20)
        if DATA.exists() and not quick:
            rows += kept("walker", walker) + kept("meuse", meuse)
    return rows


def kept(name: str, work: Callable[[], Any]) -> Any:
    """The answer of `work`, which is done once."""
    if not (path := KEPT / f"{name}.json").exists():
        KEPT.mkdir(parents=True, exist_ok=True)
        path.with_suffix(".part").write_text(json.dumps(work(), default=float))
        path.with_suffix(".part").replace(path)
    return json.loads(path.read_text())


def true_totals(values: np.ndarray, limits: Any, cell: float) -> np.ndarray:
    """The size, the total and the average above each limit, for fields along the last axis."""
    over = [values > limit for limit in limits]
    sums = [(cell * each.sum(axis=-1), cell * (values * each).sum(axis=-1)) for each in over]
    with np.errstate(invalid="ignore"):
        return np.array([figure for size, total in sums for figure in (size, total, total / size)])


def survey(design: Design, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The sites, their values, and the truth at the cells."""
    coords = np.random.default_rng(seed).uniform(0, 100, (design.sites, 2))
    field = jk.simulate(design.model, np.vstack([coords, GRID.points()]), seed=seed)[0]
    return coords, *np.split(design.skewed(field), [design.sites])


def coverage(repeats: int) -> list[dict]:
    """How often the intervals hold the truth, and the means' bias with its standard error."""
    fields = [
        [
            kept(f"totals-{number}-{repeat}", partial(_one_field, design, 1000 * number + repeat))
            for number, design in enumerate(DESIGNS.values(), 1)
        ]
        for repeat in range(repeats)
    ]
    names = [f"{kind} above {limit}" for limit in LIMITS for kind in ("size", "total", "average")]
    rows = []
    for case, figures in zip(DESIGNS, np.transpose(fields, (1, 2, 3, 0))):
        for name, own in zip(["whole total", *names], figures[[1, *range(3, 9)]]):
            truth, mean, low, high = own[:, ~np.isnan(own[0])]
            row = {"case": case, "quantity": name, "repeats": len(truth)}
            row["coverage"] = np.mean((low <= truth) & (truth <= high))
            row["bias"] = mean.mean() / truth.mean() - 1
            rows.append(row | {"bias_se": stats.sem(mean - truth) / truth.mean()})
    return rows


def _one_field(design: Design, seed: int) -> list:
    coords, values, truth = survey(design, seed)
    limits = [-1, *map(design.skewed, LIMITS.values())]
    table = jk.totals(coords, values, GRID, above=limits, size=200, transform=design.transform)
    return np.c_[true_totals(truth, limits, CELL), table[["mean", "low", "high"]]].tolist()


def walker() -> list[dict]:
    sample = pd.read_csv(DATA / "walker_sample.csv")
    truth, limits = pd.read_csv(DATA / "walker_exhaustive.csv.gz"), [-1, 100, 300, 500, 800]
    grid = jk.Grid(np.unique(truth.x), np.unique(truth.y))
    table = jk.totals(sample[["x", "y"]], sample.V, grid, above=limits)
    return _rows(
        "Walker Lake", "jaxkrige", table.assign(truth=true_totals(truth.V.array, limits, 1))
    )


def meuse() -> list[dict]:
    """Hectares of zinc, by default and under the model of gstat's own tutorial."""
    data, cells = (pd.read_csv(DATA / name) for name in ("meuse.csv", "meuse_grid.csv"))
    coords, cells, limits = data[["x", "y"]] / 100, cells[["x", "y"]] / 100, [200, 500, 1000]
    model, job = jk.Nugget(0.0507) + jk.Spherical(0.5906, 8.97), (coords, data.zinc, cells)
    table = jk.totals(*job, model, above=limits, transform="log", size=1000)
    rows = _rows("meuse", "jaxkrige, same model", table)
    rows += _rows("meuse", "jaxkrige, default", jk.totals(*job, above=limits, size=1000))
    peer = measure_r(
        """set.seed(1)
        sites <- data.frame(x = coords[, 1], y = coords[, 2], z = log(zinc[, 1]))
        model <- vgm(0.5906, "Sph", 8.97, 0.0507)
        fields <- krige(z ~ 1, ~ x + y, sites, data.frame(x = cells[, 1], y = cells[, 2]), model,
                        nsim = 1000, nmax = 100, debug.level = 0)
        exp(as.matrix(fields[, -(1:2)]))""",
        calls=1,
        coords=coords.to_numpy(),
        zinc=data.zinc.to_numpy(),
        cells=cells.to_numpy(),
    )
    if peer.missing:
        return [*rows, peer.row("meuse", "gstat")]
    sums = true_totals(peer.answer.reshape(1000, -1), limits, 0.4**2)
    low, high = np.quantile(sums, [0.025, 0.975], axis=1)
    return rows + _rows("meuse", "gstat", table.assign(mean=sums.mean(axis=1), low=low, high=high))


def _rows(case: str, tool: str, table: pd.DataFrame) -> list[dict]:
    return table.drop(columns="zone").assign(case=case, tool=tool).to_dict("records")


def choices(repeats: int) -> list[dict]:
    """Each choice's gain over ours: in mean variance, and by default in squared error."""
    rows = []
    for case, trial in ("variance", _variance_gains), ("error", _error_gains):
        gains = pd.DataFrame([kept(f"{case}-{k}", partial(trial, k)) for k in range(repeats)])
        ours = gains.pop("jaxkrige")
        for tool, own in gains.items():
            row = {"case": f"Gain in {case}", "tool": tool, "repeats": repeats}
            row |= {"ratio": own.mean() / ours.mean(), "we_win": int((ours > own).sum())}
            rows.append(row | {"ratio_se": stats.sem(own - ours) / ours.mean()})
    return rows


def _variance_gains(seed: int) -> dict[str, float]:
    """Under the true variogram, by kriging again. Every other survey is half clustered."""
    coords = np.random.default_rng(seed).uniform(0, 100, (60, 2))
    coords[: 30 * (seed % 2)] *= 0.4

    def variance(added: np.ndarray) -> float:
        sites = np.vstack([coords, GRID.points()[added]])
        return jk.krige(sites, sites[:, 0], GRID, ROUGH).variance.mean()

    return _gains(
        variance, coords, jk.next_sites(coords, coords[:, 0], GRID, ROUGH, count=NEW_SITES)
    )


def _error_gains(seed: int) -> dict[str, float]:
    """Score choices on a lognormal field, with the first variogram and the true new values."""
    coords, values, truth = survey(Design(ROUGH, np.exp, 100), seed)
    fit = jk.fit(coords, values)

    def error(added: np.ndarray) -> float:
        more = np.vstack([coords, GRID.points()[added]]), np.r_[values, truth[added]]
        return np.mean((jk.krige(*more, GRID, fit.model).mean.ravel() - truth) ** 2) / truth.var()

    return _gains(error, coords, jk.next_sites(coords, values, GRID, fit, count=NEW_SITES))


def _gains(left: Callable, coords: np.ndarray, ours: pd.DataFrame) -> dict[str, float]:
    cells, random = GRID.points(), np.random.default_rng(0)
    rivals = {
        "jaxkrige": [KDTree(cells).query(ours[["x", "y"]])[1]],
        "random": [random.choice(len(cells), NEW_SITES, False) for _ in range(RANDOM_CHOICES)],
        "farthest point": [farthest(coords, cells)],
        "k-means coverage": [covering(coords, cells)],
    }
    before = left(np.empty(0, int))
    return {name: before - np.mean([*map(left, each)]) for name, each in rivals.items()}


def farthest(coords: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Choose, in turn, the cell that is farthest from any site."""
    chosen: list[int] = []
    for _ in range(NEW_SITES):
        chosen.append(KDTree(np.vstack([coords, cells[chosen]])).query(cells)[0].argmax())
    return np.array(chosen)


def covering(coords: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The cells with the least mean squared distance to a site, by k-means from the farthest."""
    centres = cells[farthest(coords, cells)]
    for _ in range(50):
        nearest = KDTree(np.vstack([centres, coords])).query(cells)[1]
        centres = np.array([cells[nearest == k].mean(axis=0) for k in range(NEW_SITES)])
    return KDTree(cells).query(centres)[1]
