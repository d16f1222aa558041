"""The errors of generalised and of weighted least squares, on simulated Gaussian fields."""

from __future__ import annotations

import warnings

import jax
import numpy as np

import jaxkrige as jk
from scripts.studies.report import compare, draw_fields, parse_repeats, print_table

LATTICE = np.indices((20, 20)).reshape(2, -1).T * 1.0
SCATTERED = np.random.default_rng(0).uniform(0, 19, (200, 2))
DESIGNS = {
    "Spherical, 20 × 20": ("spherical", jk.Spherical(1, 9), LATTICE),
    "Exponential, 20 × 20": ("exponential", jk.Exponential(1, 9), LATTICE),
    "Spherical and nugget, 200 scattered": (
        "spherical",
        jk.Nugget(0.25) + jk.Spherical(0.75, 6),
        SCATTERED,
    ),
    "Exponential and nugget, 200 scattered": (
        "exponential",
        jk.Nugget(0.25) + jk.Exponential(0.75, 6),
        SCATTERED,
    ),
}
METHODS = {
    "gls": {"method": "gls"},
    "wls, gstat's weights": {"method": "wls"},
    "wls, Cressie's weights": {"method": "wls", "weights": "cressie"},
}
LAGS = np.column_stack([np.linspace(0.5, 9, 18), np.zeros(18)])


def errors_of(model: jk.Model, truth: jk.Model) -> tuple[float, float]:
    """The mean squared relative error of γ up to the longest bin, and that of the log range."""
    ranges = [own._terms()[-1].range for own in (model, truth)]
    return float(np.mean((model(LAGS) / truth(LAGS) - 1) ** 2)), np.log(np.divide(*ranges)) ** 2


def main(repeats: int) -> None:
    warnings.simplefilter("ignore", jk.KrigingWarning)
    rows = []
    for seed, (design, (family, truth, sites)) in enumerate(DESIGNS.items()):
        fields, errors = draw_fields(truth, sites, repeats, seed), {}
        for name, options in METHODS.items():
            fits = (jk.fit(sites, values, family, **options) for values in fields)
            curve, reach = errors[name] = np.array([errors_of(fit.model, truth) for fit in fits]).T
            more = compare(curve - errors["gls"][0]) if name != "gls" else ""
            rows.append([design, name, compare(curve), more, compare(reach)])
    header = ["Field", "Method", "MSE of γ, relative", "Less that of gls", "MSE of the log range"]
    print_table("Generalised and weighted least squares", header, rows)


if __name__ == "__main__":
    with jax.enable_x64():
        main(parse_repeats(__doc__, 400))
