"""Castruccio, Bonaventura and Sangalli's (2012) studies, beside the published figures.

    python -m scripts.studies.castruccio table1 table2 defaults wolfcamp bootstrap --repeats 100

The paper does not give the extent of its moving averages; here it is the side of the domain. A
figure after ± is a Monte Carlo standard error, and one in brackets is published. Kriging with the
true variogram stands beside the paper's Bayesian Matérn fit.
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable, Iterator

import numpy as np

import jaxkrige as jk
from scripts.studies.report import compare, print_table, read, with_error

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
TABLE_2 = {
    ("0", 1): (0.0126, 0.0185, 0.0222),
    ("0", 3): (0.039, 0.038, 0.042),
    ("0", 5): (0.0781, 0.0486, 0.0549),
    ("π/16", 5): (0.0820, 0.0799, 0.0870),
    ("π/4", 3): (0.049, 0.079, 0.097),
    ("π/4", 5): (0.1033, 0.1621, 0.2142),
}
ANGLES = {"0": 0.0, "π/16": np.pi / 16, "π/4": np.pi / 4}
ERRORS = ["True γ (Bayes Matérn)", "Bayes", "WLS"]
PUBLISHED_REPEATS = 100


def matern(u: np.ndarray) -> np.ndarray:
    return np.exp(-u) * (1 + u)


def stretched_matern(angle: float, stretch: float) -> Covariance:
    length, cos, sin = 20 * np.sqrt(2), np.cos(angle), np.sin(angle)
    metric = np.array([[cos, -sin], [stretch * sin, stretch * cos]])
    return lambda h: length / 2 * matern(np.linalg.norm(h @ metric.T, axis=-1) / length)


def lattice(side: int, dim: int) -> np.ndarray:
    return np.stack(np.meshgrid(*[np.linspace(0, side, side)] * dim), axis=-1).reshape(-1, dim)


def trials(
    sites: np.ndarray, covariance: Covariance, fits: list[dict], repeats: int, seed: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """RMSPE of the true variogram and of each of `fits`, and their coverage and convergence."""
    matrix, random = covariance(sites[:, None] - sites), np.random.default_rng(seed)
    root, found = np.linalg.cholesky(matrix), []
    for repeat in range(repeats):
        values = MEAN + root @ random.standard_normal(len(sites))
        test, train = np.split(random.permutation(len(sites)), [len(sites) // 4])
        # A large constant in the covariance stands for the unknown mean.
        weights = np.linalg.solve(matrix[np.ix_(train, train)] + 1e4, values[train])
        errors = [values[test] - (matrix[np.ix_(test, train)] + 1e4) @ weights]
        covered, converged = [], []
        for options in fits:
            fit = jk.fit(sites[train], values[train], seed=repeat, **options)
            result = jk.krige(sites[train], values[train], sites[test], fit)
            low, high = result.interval(0.95)
            errors.append(values[test] - result.mean)
            covered.append(np.mean((low <= values[test]) & (values[test] <= high)))
            converged.append(fit.converged)
        found.append((np.sqrt(np.mean(np.square(errors), axis=1)), covered, converged))
    errors, covered, converged = (np.transpose(column) for column in zip(*found))
    return errors, covered, converged


def both_fits(side: int, pieces: tuple[int, ...], sampling: dict) -> list[dict]:
    """The paper's model, which has no nugget, by its priors and by Cressie's weights."""
    model = jk.MovingAverage(np.linspace(0.5, 1, np.prod(pieces)).reshape(pieces), side)
    edges = np.arange(0.5, side / 2)
    return [
        {"model": model, "method": "bayes", **PRIORS, **sampling},
        {"model": model, "method": "wls", "weights": "cressie", "edges": edges},
    ]


def beside(samples: np.ndarray, published: tuple, statistic: Callable = np.mean) -> list[str]:
    return [compare(*pair, PUBLISHED_REPEATS, statistic) for pair in zip(samples, published)]


def table1(repeats: int, sampling: dict) -> Iterator[list]:
    yield ["γ", "N", "k", *ERRORS, "Bayes coverage", "WLS coverage"]
    for seed, ((name, side, pieces), published) in enumerate(TABLE_1.items()):
        fits = both_fits(side, (pieces,), sampling)
        errors, covered, _ = trials(lattice(side, 1), TRANSECTS[name], fits, repeats, seed)
        scores = *beside(errors, published, np.median), *beside(covered, published[3:])
        yield [name, side, pieces, *scores]


def table2(repeats: int, sampling: dict) -> Iterator[list]:
    yield ["θ", "λ", *ERRORS, "Bayes over true", "Bayes coverage"]
    for seed, ((angle, stretch), published) in enumerate(TABLE_2.items(), 100):
        covariance, fits = stretched_matern(ANGLES[angle], stretch), both_fits(20, (4, 4), sampling)
        errors, covered, _ = trials(lattice(20, 2), covariance, fits, repeats, seed)
        extras = compare(errors[1] / errors[0]), compare(covered[0])
        yield [angle, stretch, *beside(errors, published, np.median), *extras]


def defaults(repeats: int, sampling: dict) -> Iterator[list]:
    """The default model and priors: 15 heights and a nugget, scaled to the data."""
    yield ["γ", "N", "RMSPE", "Over the true γ's", "Coverage", "Converged"]
    for seed, name in enumerate(("γ1", "γ2"), 200):
        fits = [{"method": "bayes", **sampling}]
        errors, covered, converged = trials(lattice(100, 1), TRANSECTS[name], fits, repeats, seed)
        scores = map(compare, (errors[1], errors[1] / errors[0], covered[0]))
        yield [name, 100, *scores, f"{converged.sum()} of {repeats}"]


def bootstrap(repeats: int, sampling: dict) -> Iterator[list]:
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


def wolfcamp(repeats: int, sampling: dict) -> Iterator[list]:
    """Leave-one-out errors in feet. The paper prints 175.90 for its own priors."""
    yield ["Model and priors", "RMSE", "Coverage", "Mean z²", "R-hat", "ESS", "Log evidence"]
    if (wells := read("wolfcamp.csv")) is None:
        return
    sites, head = wells[["x", "y"]], wells["head"]
    paper = {"model": jk.MovingAverage(np.ones((5, 4)), (259, 176)), "height_mean": 10.0}
    cases = {"Defaults": {}, "The paper's": paper | {"trend_prior": (1500.0, 1000.0)}}
    for name, options in cases.items():
        fit = jk.fit(sites, head, method="bayes", **options, **sampling)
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
    studies = {study.__name__: study for study in (table1, table2, defaults, wolfcamp, bootstrap)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("studies", nargs="+", choices=studies)
    parser.add_argument("--repeats", type=int, default=100)
    parser.add_argument("--sampler", choices=("nuts", "gibbs"), default="nuts")
    for name in ("--chains", "--draws", "--warmup"):
        parser.add_argument(name, type=int, default=argparse.SUPPRESS)
    sampling = vars(parser.parse_args())
    chosen, repeats = sampling.pop("studies"), sampling.pop("repeats")
    warnings.simplefilter("ignore", jk.KrigingWarning)  # Every fit counts, converged or not.
    for name in chosen:
        rows = studies[name](repeats, sampling)
        print_table(f"{name}, with {repeats} repeats of any simulation", next(rows), rows)


if __name__ == "__main__":
    main()
