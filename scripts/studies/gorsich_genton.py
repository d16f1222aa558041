"""Gorsich and Genton (2000): Table 1, on choosing a family, and Walker Lake.

Fields on a 20 × 20 grid have sill 1, range 9 and no nugget. The published choices were made by eye;
ours are the first of each of `rank_models`' rankings. The script maximises the likelihood over a
grid of ranges and nuggets, so that fields share factorisations.

On Walker Lake the derivative chooses the exponential, as the paper does. Likelihood slightly
prefers the spherical.
"""

from __future__ import annotations

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxkrige as jk
from jaxkrige._fitting.derivative import estimate_derivative, match_derivative
from scripts.studies.report import batched, compare, draw_fields, parse_repeats, print_table, read

SITES = jk.Grid(np.arange(20.0), np.arange(20.0)).points()
SHAPES = {"exponential": jk.Exponential, "spherical": jk.Spherical, "gaussian": jk.Gaussian}
FAMILIES = (*SHAPES, "nugget")
# Right choices out of all, by a person who saw the derivative; the last is for the three shapes.
PUBLISHED = ((24, 28), (19, 24), (15, 17), (31, 31), (58, 69))
RANGES = np.geomspace(2, 60, 70)
# The first share is the jitter that fits add, without which a Gaussian is singular.
NUGGET_SHARES = (4e-11, 0.003, 0.01, 0.02, 0.04, 0.08, 0.16, 0.5, 0.9)


def derivative_misfits(fields: np.ndarray) -> dict[bool, np.ndarray]:
    """`(fields, families)`, with and without a nugget, at the defaults of `rank_models`."""
    variograms = [jk.empirical_variogram(SITES, field) for field in fields]
    lags, counts = variograms[0].lags, variograms[0].counts

    @batched
    def misfits(gamma: Any) -> dict[bool, Any]:
        smooth = estimate_derivative(lags, gamma, counts, (3, 4, math.inf)).gamma.mean(axis=0)
        bins = lags, smooth, counts, len(SITES)
        return {
            nugget: jnp.stack([match_derivative(name, *bins, nugget)[1] for name in FAMILIES])
            for nugget in (False, True)
        }

    return misfits(np.stack([variogram.gamma for variogram in variograms]))


@jax.jit
def profile_deviance(model: jk.Model, fields: Any) -> Any:
    """-2 log L at each field's best multiple of `model`. The fields share one factorisation."""
    padded = jnp.pad(fields, ((1, 0), (0, 0)))
    deviance = -2 * jax.vmap(lambda field: jk.log_likelihood(model, SITES, field))(padded)
    constant, misfit, freedom = deviance[0], deviance[1:] - deviance[0], len(SITES) - 1
    return constant + freedom * (1 + jnp.log(misfit / freedom))


def criteria(fields: np.ndarray) -> dict[bool, np.ndarray]:
    """BIC, `(fields, families)`, with and without a nugget, maximised over a grid of models."""

    def deviances(family: Any) -> list:
        models = ((jk.Nugget(s) + family(1 - s, r) for r in RANGES) for s in NUGGET_SHARES)
        return [np.nanmin([profile_deviance(m, fields) for m in row], axis=0) for row in models]

    shapes = np.array([deviances(family) for family in SHAPES.values()])
    cost = math.log(len(SITES))
    flat = profile_deviance(jk.Nugget(1.0), fields) + cost
    return {
        False: np.vstack([shapes[:, 0] + 2 * cost, flat]).T,
        True: np.vstack([shapes.min(axis=1) + 3 * cost, flat]).T,
    }


def selection(repeats: int) -> None:
    models = (*(family(1, 9) for family in SHAPES.values()), jk.Nugget(1))
    fields = np.vstack([draw_fields(m, SITES, repeats, seed) for seed, m in enumerate(models)])
    scores = {"Likelihood": criteria(fields), "Derivative": derivative_misfits(fields)}
    rows = []
    for way, by_nugget in scores.items():
        for nugget in (False, True):
            choices = np.argmin(by_nugget[nugget], axis=1).reshape(len(models), repeats)
            right = 100 * (choices == np.arange(len(models))[:, None])
            cells = [compare(draws) for draws in (*right, right[:-1].ravel())]
            rows.append([way, "fitted" if nugget else "known to be zero", *cells])
    by_eye = [compare(100 * (np.arange(total) < right)) for right, total in PUBLISHED]
    rows.append(["Published: derivative, by eye", "known to be zero", *by_eye])
    print_table("Table 1: right choices, %", ["Ranking", "Nugget", *FAMILIES, "Three shapes"], rows)

    # The batches above share work between fields, so check them against the verb itself.
    checked, agreed = np.arange(0, len(fields), repeats), np.zeros(2, int)
    for i in checked:
        ranking = jk.rank_models(SITES, fields[i])
        firsts = [next(iter(order)) for order in (ranking.by_likelihood, ranking.by_derivative)]
        agreed += [
            name == FAMILIES[np.argmin(s[True][i])] for name, s in zip(firsts, scores.values())
        ]
    print(
        f"\nOf {len(checked)} fields, `rank_models` made the same choice in {agreed[0]} by "
        f"likelihood and {agreed[1]} by derivative."
    )


def walker_lake() -> None:
    if (samples := read("walker_sample.csv")) is None:
        return
    sites, values, rows = samples[["x", "y"]], samples["V"], []
    for name, edges in {"5 m": np.arange(0, 56, 5), "10 m": np.r_[0, 5:106:10]}.items():
        binned = jk.empirical_variogram(sites, values, edges=edges, azimuths=[90], tolerance=20)
        ranking = jk.rank_models(sites, values, tuple(SHAPES), variogram=binned)
        rows.append(
            [
                f"Derivative's misfit, {name} bins",
                *(f"{ranking.by_derivative[s]:.1%}" for s in SHAPES),
            ]
        )
    rows.append(["ΔBIC, all directions", *(f"{ranking.by_likelihood[s]:.1f}" for s in SHAPES)])
    print_table("Walker Lake", ["Lower is better", *SHAPES], rows)


def main(repeats: int) -> None:
    with jax.enable_x64():
        selection(repeats)
    walker_lake()


if __name__ == "__main__":
    main(parse_repeats(__doc__, 240))
