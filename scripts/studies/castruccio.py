"""Castruccio, Bonaventura and Sangalli's (2012) studies, beside the published figures.

    python -m scripts.studies.castruccio table1 table2    # --help lists the other studies
    python -m scripts.studies.castruccio bootstrap --repeats 60

Each fit's scores are added to `results/castruccio.jsonl`, so a run resumes where the last stopped.
Delete that file to start anew. The paper does not give the extent of its moving averages; here it
is the side of the domain. A figure after ± is a Monte Carlo standard error, and one in brackets is
published. Kriging with the true variogram stands beside the paper's Bayesian Matérn fit.

A quarter of each field is held out, and the error is the median of the root mean square error
there, over 20 fields; the paper has 100. Lags reach half the side. Chains run until they pass the
fit's own checks, and all 360 did. Starting anew takes several hours. These results differ from the
paper's:

The Bayesian error is lower in one design: 0.71 (0.80). Chance. Those 20 fields are easier for the
true variogram too, and 100 give 0.76 ± 0.02. Halving or doubling the extent moves the error by 3%
at most, and on smooth fields by up to a third. A prior mean of 0.1 for 10 moves it by 8% at most,
though 2 of those 40 fits do not converge (See `more_fields`, `priors`.)

Least squares errs more in seven designs, up to 2.8 times on smooth transects. It is sensitive to
what the paper leaves unstated. Half the extent removes the difference in six of them, all the lags
in five, and all the lags with a simplex search in five of the six transects. More starts change
nothing. The paper's own setting cannot be told from these (See `baseline`.)

Least squares covers less in three designs, by up to 0.12. The same. With half the extent, all three
are within 0.03 (See `coverage`.)

On the plane, the true variogram errs more than the paper's Matérn fit: 0.0138 (0.0126). The paper
puts 20 sites on [0, 20], as we do, but a step of 1 gives 0.0127. Its errors on the plane would then
be about 8% lower for that reason alone (See `spacing`.)

`heights`: the log Bayes factor of 6 heights against 8 is 4.7 ± 0.4 (4.4, on one field), and all 20
fields favour 6.

The paper's 173.2 ft for Barry and Ver Hoef's printed Wolfcamp model does not reproduce on this copy
of the data.
"""

from __future__ import annotations

import argparse
import warnings
import zlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np

import jaxkrige as jk
from scripts.studies.ledger import FOLDER, Ledger
from scripts.studies.report import compare, print_table, read, with_error
from scripts.studies.simplex import simplex_fit

MEAN = 10.0
PRIORS = {"height_mean": 10.0, "trend_prior": (11.0, 10.0)}
Covariance = Callable[[np.ndarray], np.ndarray]
TRANSECTS: dict[str, Covariance] = {
    "γ1": lambda h: 50 * np.exp(-np.abs(h[..., 0]) / 100),
    "γ2": lambda h: 50 * np.exp(-np.abs(h[..., 0]) / 25),
    "γ3": lambda h: 50 * matern(np.abs(h[..., 0]) / 100),
}

# Median RMSPE by Bayesian Matérn, Bayesian black box and WLS; then the last two's coverage.
TABLE_1 = {
    ("γ1", 100, 6): (0.79, 0.78, 0.88, 0.958, 0.855),
    ("γ1", 100, 8): (0.79, 0.80, 0.89, 0.954, 0.828),
    ("γ1", 160, 8): (0.77, 0.81, 0.98, 0.949, 0.730),
    ("γ1", 160, 12): (0.77, 0.76, 0.94, 0.963, 0.782),
    ("γ2", 100, 6): (1.59, 1.55, 1.75, 0.954, 0.826),
    ("γ2", 100, 8): (1.59, 1.62, 1.74, 0.950, 0.809),
    ("γ2", 160, 8): (1.55, 1.62, 1.97, 0.942, 0.669),
    ("γ2", 160, 12): (1.55, 1.53, 1.83, 0.962, 0.779),
    ("γ3", 100, 6): (0.005, 0.013, 0.014, 0.9996, 1.0),
    ("γ3", 100, 8): (0.005, 0.012, 0.016, 0.998, 1.0),
    ("γ3", 160, 8): (0.005, 0.012, 0.016, 0.999, 0.997),
    ("γ3", 160, 12): (0.005, 0.014, 0.017, 1.0, 0.9998),
}
# The paper's Matérn fit is isotropic, so it stands for the true variogram in the first row alone.
TABLE_2 = {
    ("0", 1): (0.0126, 0.0185, 0.0222),
    ("0", 3): (None, 0.038, 0.042),
    ("0", 5): (None, 0.0486, 0.0549),
    ("π/16", 5): (None, 0.0799, 0.0870),
    ("π/4", 3): (None, 0.079, 0.097),
    ("π/4", 5): (None, 0.1621, 0.2142),
}
ANGLES = {"0": 0.0, "π/16": np.pi / 16, "π/4": np.pi / 4}
ERRORS = ["True γ (Bayes Matérn)", "Bayes", "WLS", "Bayes wins", "Converged"]
# Draws, warm-up and acceptance. The last takes smaller steps, for chains that diverge.
ATTEMPTS = (160, 80, 0.8), (500, 150, 0.8), (2000, 500, 0.8), (800, 300, 0.95)
PUBLISHED_REPEATS = 100


def matern(u: np.ndarray) -> np.ndarray:
    return np.exp(-u) * (1 + u)


def stretched_matern(angle: float, stretch: float) -> Covariance:
    length, cos, sin = 20 * np.sqrt(2), np.cos(angle), np.sin(angle)
    metric = np.array([[cos, -sin], [stretch * sin, stretch * cos]])
    return lambda h: length / 2 * matern(np.linalg.norm(h @ metric.T, axis=-1) / length)


def lattice(side: int, dim: int) -> np.ndarray:
    return np.stack(np.meshgrid(*[np.linspace(0, side, side)] * dim), axis=-1).reshape(-1, dim)


@dataclass(frozen=True)
class Design:
    """One row of a table. Every method meets the same fields, which its name seeds."""

    name: str
    side: int
    pieces: tuple[int, ...]
    covariance: Covariance

    def field(self, repeat: int) -> tuple[np.ndarray, ...]:
        """Sites and values to train on, and then to test on."""
        sites = lattice(self.side, len(self.pieces))
        random = np.random.default_rng([zlib.crc32(self.name.encode()), repeat])
        root = np.linalg.cholesky(self.covariance(sites[:, None] - sites))
        values = MEAN + root @ random.standard_normal(len(sites))
        test, train = np.split(random.permutation(len(sites)), [len(sites) // 4])
        return sites[train], values[train], sites[test], values[test]

    def trial(self, method: str, repeat: int) -> dict:
        sites, values, targets, truth = self.field(repeat)
        if method == "true":  # A large constant in the covariance stands for the unknown mean.
            weights = np.linalg.solve(self.covariance(sites[:, None] - sites) + 1e4, values)
            mean = (self.covariance(targets[:, None] - sites) + 1e4) @ weights
            return {"rmspe": rms(mean - truth)}
        model, converged = fitted(sites, values, repeat, **METHODS[method](self))
        result = jk.krige(sites, values, targets, model)
        low, high = result.interval(0.95)
        covered = float(np.mean((low <= truth) & (truth <= high)))
        return {"rmspe": rms(result.mean - truth), "coverage": covered, "converged": converged}

    def scores(self, method: str, repeats: int, score: str = "rmspe") -> np.ndarray:
        keys = {repeat: f"{self.name}; {method}; {repeat}" for repeat in range(repeats)}
        rows = (ledger().get(key, partial(self.trial, method, k)) for k, key in keys.items())
        return np.array([row[score] for row in rows])

    def model(self, extent: float = 1) -> jk.Model:
        """The paper's, which has no nugget."""
        heights = np.linspace(0.5, 1, np.prod(self.pieces)).reshape(self.pieces)
        return jk.MovingAverage(heights, extent * self.side)

    def bayes(self, extent: float = 1, **priors: float) -> dict:
        return {"model": self.model(extent), "method": "bayes", **PRIORS, **priors}

    def wls(self, extent: float = 1, reach: float = 0.5, **options: Any) -> dict:
        bins = {"weights": "cressie", "edges": np.arange(0.5, reach * self.side)}
        return {"model": self.model(extent), "method": "wls", **bins, **options}


METHODS: dict[str, Callable[[Design], dict]] = {
    "Bayes": Design.bayes,
    "WLS": Design.wls,
    "Bayes, half the extent": partial(Design.bayes, extent=0.5),
    "Bayes, twice the extent": partial(Design.bayes, extent=2),
    "Bayes, prior mean 0.1": partial(Design.bayes, height_mean=0.1),
    "WLS, half the extent": partial(Design.wls, extent=0.5),
    "WLS, twice the extent": partial(Design.wls, extent=2),
    "WLS, all lags": partial(Design.wls, reach=1),
    "WLS, five starts": partial(Design.wls, starts=5),
    "WLS, by simplex": partial(Design.wls, method="simplex"),
    "WLS, all lags, by simplex": partial(Design.wls, reach=1, method="simplex"),
}
LINES = {
    (name, side, k): Design(f"{name}, N = {side}, k = {k}", side, (k,), TRANSECTS[name])
    for name, side, k in TABLE_1
}
PLANES = {
    (a, s): Design(f"θ = {a}, λ = {s}", 20, (4, 4), stretched_matern(ANGLES[a], s))
    for a, s in TABLE_2
}
DESIGNS: dict[tuple, Design] = {**LINES, **PLANES}


@cache
def ledger() -> Ledger:
    return Ledger(FOLDER / "castruccio.jsonl")


def rms(errors: np.ndarray) -> float:
    return float(f"{np.sqrt(np.mean(errors**2)):.6g}")


def fitted(sites: np.ndarray, values: np.ndarray, seed: int, **options: Any) -> tuple[Any, bool]:
    """A fit or a model to krige with, and whether it converged."""
    if options["method"] == "simplex":
        bins = jk.empirical_variogram(sites, values / values.std(), edges=options["edges"])
        (pieces,), (extent,) = options["model"].heights.shape, options["model"].extent
        shape, settled = simplex_fit(bins.lags, bins.gamma, bins.counts, pieces, extent)
        return jk.MovingAverage(shape.heights * values.std(), extent), bool(settled)
    verb = sampled if options["method"] == "bayes" else jk.fit
    fit = verb(sites, values, seed=seed, **options)
    return fit, fit.converged


def sampled(sites: np.ndarray, values: np.ndarray, **options: Any) -> jk.Fit:
    """Two chains, run again with more care until R-hat, the effective size and divergences pass."""
    for attempt in ATTEMPTS:
        care = dict(zip(("draws", "warmup", "acceptance"), attempt))
        fit = jk.fit(sites, values, chains=2, **care, **options)
        if fit.converged:
            break
    return fit


def beside(design: Design, repeats: int, published: tuple) -> list[str]:
    """The median errors, the share of fields on which Bayes beats WLS, and its convergence."""
    true, bayes, wls = errors = [design.scores(name, repeats) for name in ("true", "Bayes", "WLS")]
    medians = [compare(*pair, PUBLISHED_REPEATS, np.median) for pair in zip(errors, published)]
    converged = design.scores("Bayes", repeats, "converged").sum()
    return [*medians, f"{(bayes < wls).sum()} of {len(true)}", f"{converged} of {repeats}"]


def table1(repeats: int, keys: Iterable[tuple] = TABLE_1) -> Iterator[list]:
    yield ["Design", *ERRORS, "Bayes coverage", "WLS coverage"]
    for key in keys:
        design = LINES[key]
        covered = (design.scores(name, repeats, "coverage") for name in ("Bayes", "WLS"))
        coverages = [compare(*pair, PUBLISHED_REPEATS) for pair in zip(covered, TABLE_1[key][3:])]
        yield [design.name, *beside(design, repeats, TABLE_1[key]), *coverages]


def table2(repeats: int) -> Iterator[list]:
    yield ["Design", *ERRORS]
    for key, design in PLANES.items():
        yield [design.name, *beside(design, repeats, TABLE_2[key])]


def changes(family: str, keys: list[tuple], repeats: int, score: str = "rmspe") -> Iterator[list]:
    """One `family` of methods, with what the paper leaves unstated changed."""
    column, statistic = {"rmspe": (1, np.median), "coverage": (3, np.mean)}[score]

    def cell(method: str, key: tuple) -> str:
        if key in PLANES and "simplex" in method:
            return ""
        published = (TABLE_1 | TABLE_2)[key][column + (family == "WLS")]
        ours = DESIGNS[key].scores(method, repeats, score)
        return compare(ours, published, PUBLISHED_REPEATS, statistic)

    yield ["Method", *(DESIGNS[key].name for key in keys)]
    for method in (name for name in METHODS if name.startswith(family)):
        yield [method, *(cell(method, key) for key in keys)]


def baseline(repeats: int) -> Iterator[list]:
    """On the rows where our least squares errs more than the paper's."""
    keys = [
        ("γ2", 100, 8),
        ("γ2", 160, 12),
        *(key for key in TABLE_1 if key[0] == "γ3"),
        ("π/16", 5),
    ]
    return changes("WLS", keys, repeats)


def coverage(repeats: int) -> Iterator[list]:
    """On the rows where our least squares covers less than the paper's."""
    return changes("WLS", [("γ1", 100, 6), ("γ3", 160, 8), ("γ3", 160, 12)], repeats, "coverage")


def priors(repeats: int) -> Iterator[list]:
    """On the one row where our Bayesian fit differs from the paper's, and on a smooth field."""
    return changes("Bayes", [("γ1", 100, 8), ("γ3", 100, 8)], repeats)


def more_fields(repeats: int) -> Iterator[list]:
    """That one row again, with as many fields as the paper has."""
    return table1(max(repeats, PUBLISHED_REPEATS), [("γ1", 100, 8)])


def spacing(repeats: int) -> Iterator[list]:
    """The paper puts 20 sites on [0, 20], but its errors suit a step of 1 rather than 20 / 19."""
    wide = PLANES["0", 1]
    unit = replace(wide, name="step 1", covariance=lambda h: wide.covariance(h * 19 / 20))
    yield ["Step", ERRORS[0]]
    for step, design in (("20 / 19", wide), ("1", unit)):
        errors = design.scores("true", max(repeats, PUBLISHED_REPEATS))
        yield [step, compare(errors, TABLE_2["0", 1][0], PUBLISHED_REPEATS, np.median)]


def heights(repeats: int) -> Iterator[list]:
    """The paper finds a factor of 84.75, or 4.4 in logarithms, for 6 against 8 on one field."""

    def log_factor(repeat: int) -> dict:
        sites, values, *_ = LINES["γ1", 100, 6].field(repeat)
        fits = (sampled(sites, values, seed=repeat, **LINES["γ1", 100, k].bayes()) for k in (6, 8))
        return {"log": round(jk.bayes_factor(*fits).log, 3)}

    rows = (ledger().get(f"heights; {k}", partial(log_factor, k)) for k in range(repeats))
    logs = np.array([row["log"] for row in rows])
    yield ["Log Bayes factor, 6 heights against 8", "Spread", "Fields that favour 6"]
    yield [compare(logs), f"{logs.std():.1f}", f"{(logs > 0).sum()} of {repeats}"]


def bootstrap(repeats: int) -> Iterator[list]:
    """Not in the paper: an exponential fit by restricted likelihood to 15 values from γ2."""
    sites, random = lattice(20, 1), np.random.default_rng(300)
    root, scores = np.linalg.cholesky(TRANSECTS["γ2"](sites[:, None] - sites)), []
    yield ["Replicates", "Mean z²", "Coverage"]
    for repeat in range(repeats):
        values = MEAN + root @ random.standard_normal(len(sites))
        test, train = np.split(random.permutation(len(sites)), [5])
        fit = jk.fit(sites[train], values[train], "exponential")
        for count in (0, 20):
            result = jk.krige(
                sites[train], values[train], sites[test], fit, bootstrap=count, seed=repeat
            )
            scores.append((values[test] - result.mean) / result.std)
    for count, z in ((0, np.array(scores[::2])), (20, np.array(scores[1::2]))):
        yield [count, compare(np.mean(z**2, axis=1)), compare(np.mean(np.abs(z) < 1.96, axis=1))]


def wolfcamp(repeats: int) -> Iterator[list]:
    """Leave-one-out errors in feet. The paper prints 175.90 for its own priors."""
    yield ["Model and priors", "RMSE", "Coverage", "Mean z²", "R-hat", "ESS", "Log evidence"]
    if (wells := read("wolfcamp.csv")) is None:
        return
    sites, head = wells[["x", "y"]], wells["head"]
    paper = {"model": jk.MovingAverage(np.ones((5, 4)), (259, 176)), "height_mean": 10.0}
    cases = {"Defaults": {}, "The paper's": paper | {"trend_prior": (1500.0, 1000.0)}}
    for name, options in cases.items():
        fit = jk.fit(sites, head, method="bayes", **options)
        check, drawn = jk.cross_validate(sites, head, fit), fit.posterior
        yield [
            name,
            f"{check.rmse:.1f}",
            f"{check.coverage:.3f}",
            f"{np.mean(check.standardized**2):.2f}",
            f"{drawn.r_hat:.3f}",
            f"{drawn.ess:.0f}",
            with_error(drawn.log_evidence, drawn.log_evidence_error),
        ]


def main() -> None:
    each = (
        table1,
        table2,
        baseline,
        coverage,
        priors,
        more_fields,
        spacing,
        heights,
        wolfcamp,
        bootstrap,
    )
    studies = {study.__name__: study for study in each}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("studies", nargs="+", choices=studies)
    parser.add_argument("--repeats", type=int, default=20)
    given = parser.parse_args()
    warnings.simplefilter("ignore", jk.KrigingWarning)  # The tables count what did not converge.
    for name in given.studies:
        rows = studies[name](given.repeats)
        print_table(name, next(rows), rows)


if __name__ == "__main__":
    main()
