"""Barry and Ver Hoef (1996): Tables 1 to 3, and the Wolfcamp aquifer.

One site of a transect of 101 is predicted from the rest.

Weights. The paper prints the weights N / γ̂² but cites Cressie, whose weights are N / γ², with γ
the model's. The printed ones favour bins that are low by chance, so kriging variances come out too
small. Cressie's reproduce Table 1, and the spherical, 5-piece and 9-piece rows of the others, so
the paper most likely used his.

15 pieces with a small nugget. These rows depend on where the optimiser stops. Our L-BFGS reaches
the minimum, which follows the noise. The paper's simplex search, at SciPy's default limit, stops
short of it on 95% of the transects or more. The published variances lie between the two in all four
rows, so a simplex run somewhat longer would explain them; the paper gives no start or stopping
rule.

    Kriging variance, coverage    L-BFGS        Published      Simplex
    Table 2, extent 100           1.92, 0.94    2.19, 0.995    2.51, 1.00
    Table 2, extent 50            0.87, 0.93    1.04, 0.975    1.71, 1.00
    Table 3, extent 100           2.32, 0.99    2.64, 1.00     2.79, 1.00
    Table 3, extent 50            1.03, 0.95    1.26, 0.977    1.92, 1.00

Wolfcamp. Table 4's heights are not the minimum of the paper's equation 5.2. The minimum has a sum
of squares 20% lower, yet a leave-one-out RMSE of 198 ft against 183: the sum is dominated by long
lags, which matter little to kriging.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxkrige as jk
from jaxkrige._fitting.least_squares import nugget_from_shortest_lags
from jaxkrige._fitting.starts import Scales, starting_models
from scripts.studies.report import batched, compare, draw_fields, parse_repeats, print_table, read
from scripts.studies.simplex import simplex_fit

SITES = np.arange(1.0, 102.0)
LAGS = SITES[:-1]
LAYOUTS = {"k5c100": (5, 100), "k9c100": (9, 100), "k15c100": (15, 100), "k15c50": (15, 50)}
METHODS = ("True", "Spherical", *LAYOUTS)

# The nugget and the two waves' sills; the site; then the published squared errors, kriging
# variances and coverages, in the order of METHODS.
TABLES = {
    "Table 1: large nugget, site 51": (
        (20, 10, 10),
        51,
        (22.9, 24.3, 29.6, 24.8, 24.9, 24.6),
        (23.2, 23.9, 20.8, 21.9, 22.5, 22.6),
        (0.948, 0.945, 0.885, 0.921, 0.938, 0.937),
    ),
    "Table 2: small nugget, site 51": (
        (0.2, 15, 25),
        51,
        (0.237, 0.693, 0.720, 0.712, 0.677, 0.541),
        (0.241, 5.209, 0.374, 1.696, 2.185, 1.043),
        (0.956, 1.000, 0.727, 0.984, 0.995, 0.975),
    ),
    "Table 3: small nugget, site 91": (
        (0.2, 15, 25),
        91,
        (0.244, 0.881, 1.988, 0.714, 0.538, 0.624),
        (0.246, 5.345, 0.898, 2.536, 2.643, 1.259),
        (0.947, 0.999, 0.775, 1.000, 1.000, 0.977),
    ),
}
TABLE_4 = np.array(
    [
        [2.819, 3.234, 3.396, 3.234, 2.819],
        [3.198, 3.626, 3.802, 3.626, 3.198],
        [3.198, 3.626, 3.802, 3.626, 3.198],
        [2.819, 3.234, 3.398, 3.234, 2.819],
    ]
).T


def starts_of(method: str) -> jk.Model:
    """The starting points of `jk.fit` for values of unit variance; a moving average takes one."""
    scales = Scales(1.0, np.ptp(SITES, keepdims=True))
    pieces, extent = LAYOUTS.get(method, (None, None))
    family = "moving-average" if pieces else "spherical"
    guesses = starting_models([family], scales, pieces=pieces, extent=extent)
    return jax.tree.map(lambda *leaves: np.stack(leaves), *guesses[: 1 if pieces else None])


def best_fit(gamma: Any, counts: Any, starts: Any, cressie: bool) -> Any:
    """Moving averages have their nugget fixed first."""

    def fit(start: Any) -> Any:
        shape, hold = start.models[1], []
        if isinstance(shape, jk.MovingAverage):
            start = jk.Nugget(nugget_from_shortest_lags(LAGS, gamma, counts)) + shape
            hold = ["nugget"]
        pairs, rule = (counts, "cressie") if cressie else (counts / gamma**2, "counts")
        return jk.fit_least_squares(start, LAGS, gamma, pairs, weights=rule, hold=hold)

    found = jax.vmap(fit)(starts)
    return jax.tree.map(lambda leaf: leaf[jnp.argmin(found.objective)], found)


# The paper prints the first weights, but cites Cressie, whose own are the second.
WEIGHTS = {
    "N / γ̂²": batched(partial(best_fit, cressie=False), 4),
    "N / γ²": batched(partial(best_fit, cressie=True), 4),
}


def by_simplex(gamma: np.ndarray, counts: np.ndarray, method: str) -> tuple[jk.Model, bool]:
    nugget = nugget_from_shortest_lags(LAGS, gamma, counts)
    shape, settled = simplex_fit(LAGS, gamma, counts, *LAYOUTS[method], nugget)
    return jk.Nugget(nugget) + shape, settled


@jax.jit
def krige_each(models: Any, values: Any, sites: Any, target: Any) -> Any:
    return jax.lax.map(
        lambda row: jk.predict(jk.condition(row[0], sites, row[1]), target), (models, values)
    )


def simulate(title: str, repeats: int, seed: int, claim_only: bool = False) -> None:
    """Print one table. `claim_only` keeps the spherical and k15c50, with Cressie's weights."""
    (nugget, first, second), site, *published = TABLES[title]
    truth = jk.Nugget(nugget) + jk.HoleEffect(first, 2 * np.pi) + jk.HoleEffect(second, 3 * np.pi)
    fields, kept = draw_fields(truth, SITES[:, None], repeats, seed), site != SITES
    gaps = np.where(kept, fields, np.nan)
    halves = [(gaps[:, lag:] - gaps[:, :-lag]) ** 2 / 2 for lag in LAGS.astype(int)]
    counts = np.array([np.isfinite(half[0]).sum() for half in halves], float)
    gamma = np.stack([np.nanmean(half, axis=1) for half in halves], axis=1)

    # Given the data, a prediction's expected squared error is the best predictor's plus the square
    # of their difference. That leaves out the noise of the one value, which would hide any gain.
    best = jk.predict(jk.condition(truth, SITES[kept], fields[:, kept].T, trend=0.0), SITES[~kept])
    expected = {}

    def scores(models: Any, scale: Any, name: tuple[str, str] | None = None) -> tuple:
        kriged = krige_each(models, fields[:, kept], SITES[kept], SITES[~kept])
        expected[name] = np.asarray((np.ravel(kriged.mean) - best.mean[0]) ** 2 + best.variance[0])
        squares = (np.ravel(kriged.mean) - fields[:, site - 1]) ** 2
        variances = np.ravel(kriged.variance) * scale
        return squares, variances, squares < 1.96**2 * variances

    (error, variance, coverage), *figures = zip(*published)
    squares, variances, covered = scores(jax.tree.map(partial(np.full, repeats), truth), 1)
    exact = f"{variances[0]:.4g} ({variance})"
    rows = [
        ["True", "", compare(squares, error, 1000), exact, compare(covered, coverage, 1000), ""]
    ]
    scale = np.nanvar(gaps, axis=1)
    for weights, fit_each in WEIGHTS.items():
        for method, printed in zip(METHODS[1:], figures):
            if claim_only and (weights != "N / γ²" or method not in ("Spherical", "k15c50")):
                continue
            found = fit_each(gamma / scale[:, None], counts, starts_of(method))
            own = scores(found.model, scale, (method, weights))
            cells = (compare(*pair, 1000) for pair in zip(own, printed))
            rows.append([method, weights, *cells, np.sum(~found.converged)])
    for method, printed in [] if claim_only else list(zip(METHODS[1:], figures))[-2:]:
        models, settled = zip(*(by_simplex(own, counts, method) for own in gamma / scale[:, None]))
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *models)
        own = scores(stacked, scale, (method, "N / γ², by simplex"))
        cells = (compare(*pair, 1000) for pair in zip(own, printed))
        rows.append([method, "N / γ², by simplex", *cells, repeats - sum(settled)])
    header = ["Model", "Weights", "Squared error", "Kriging variance", "Coverage", "Unconverged"]
    print_table(title, header, rows)
    spherical = expected["Spherical", "N / γ²"]
    gains = [
        [*name, compare(own), compare(own - spherical), compare(own, statistic=np.median)]
        for name, own in expected.items()
        if name is not None and name[0] in ("Spherical", "k15c100", "k15c50")
    ]
    header = ["Model", "Weights", "Mean", "Less the spherical's with N / γ²", "Median"]
    print_table(f"{title}: squared error expected given the data", header, gains)


def wolfcamp() -> None:
    if (wells := read("wolfcamp.csv")) is None:
        return
    sites, head = wells[["x", "y"]].to_numpy(), wells["head"].to_numpy(float)
    first, second = np.triu_indices(len(head), 1)
    lags, squares = sites[first] - sites[second], (head[first] - head[second]) ** 2

    start = jk.MovingAverage(np.full((5, 4), 3.0), (259, 176))
    models = {
        "Table 4 as printed": jk.MovingAverage(TABLE_4, (259, 176)),
        "Fitted from equal heights": jk.fit(sites, head, start, method="cloud").model,
    }
    rows = [
        [
            name,
            f"{model.sill:,.0f}",
            f"{np.sum((squares - 2 * model(lags)) ** 2):.5e}",
            f"{jk.cross_validate(sites, head, model).rmse:.2f}",
        ]
        for name, model in models.items()
    ]
    print_table("Wolfcamp", ["Heights", "Sill", "Sum of squares (5.2)", "Leave-one-out RMSE"], rows)


def main(repeats: int) -> None:
    with jax.enable_x64():
        for seed, title in enumerate(TABLES):
            simulate(title, repeats, seed)
        wolfcamp()


if __name__ == "__main__":
    main(parse_repeats(__doc__, 1000))
