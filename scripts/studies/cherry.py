"""Cherry (1994): Tables 1 to 9, on spectral fits and their estimates of the sill.

Each design has transects of 50 sites. The quartiles of his residual norms, errors and sills
reproduce.

- The exceptions are the rational quadratic and power fits at range 2. His errors are far larger
than a flat line would give, and both families come close to such a line, so his optimiser cannot
have reached the minimum.

His knees lie at 0.1 to 0.178, and ours at 0.316 to 0.562. Curvature depends on the scale of the
residual norm and on how it is approximated, which he does not state. The sills at the knees agree.

His knee is that of the mean curve of all transects, which a user does not have. `penalty="auto"`
takes each fit's own, which gives a mean sill of 9.25 ± 0.24.

Sills above 1,000 are left out, as he leaves out the exponential fits that ran away. He gives only
the total sill of his two sphericals; our sills of 2 and 2, and ranges of 5 and 15, are a guess.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

import jaxkrige as jk
from scripts.studies import cherry_published as published
from scripts.studies.cherry_design import LAGS, NODES, exponential, hole_mixture, sample_variograms
from scripts.studies.report import (
    batched,
    compare,
    compare_extreme,
    parse_repeats,
    print_table,
    quantile,
)

FITS = ("spectral", "exponential", "Gaussian", "rational quadratic", "power")
FIVE = ("Minimum", "Lower quartile", "Median", "Upper quartile", "Maximum")
STEPS = np.linspace(0, 20, 201)
RUNAWAY_SILL = 1000  # Cherry too leaves out the fits whose sill ran away.


def two_sphericals(h: np.ndarray) -> np.ndarray:
    """Cherry gives only the total sill, so the parts are a guess."""
    return np.asarray((jk.Spherical(2, 5) + jk.Spherical(2, 15))(h[..., None]))


# The true variogram, and the sill and range that parametric fits start from.
DESIGNS = {f"range {r}": (exponential(10, r), 10.0, float(r)) for r in (2, 6, 10, 14, 18)}
DESIGNS |= {
    "hole mixture": (hole_mixture, 14.0, 4.0),
    "two sphericals": (two_sphericals, 4.0, 15.0),
}


@batched
def spectral(gamma: Any, nodes: Any) -> Any:
    return jk.fit_spectral(LAGS, gamma, nodes=nodes, dim=3, nugget=False)


@batched
def parametric(gamma: Any, start: jk.Model) -> Any:
    return jk.fit_least_squares(start, LAGS, gamma, weights="none")


@batched
def paths(gamma: Any) -> Any:
    return jk.penalty_path(LAGS, gamma, nodes=NODES, dim=3, nugget=False)


@batched
def curves(model: jk.Model) -> Any:
    return model(STEPS[:, None])


def samples(design: str, repeats: int) -> np.ndarray:
    return sample_variograms(DESIGNS[design][0], repeats, seed=list(DESIGNS).index(design))


def five_numbers(draws: Any, figures: Sequence[float]) -> list[str]:
    return [
        compare_extreme(draws, figures[0], 100, np.min),
        *(compare(draws, figures[i], 100, quantile(25 * i)) for i in (1, 2, 3)),
        compare_extreme(draws, figures[4], 100, np.max),
    ]


def node_sets(repeats: int) -> None:
    def halves(count: int, second: float) -> np.ndarray:
        return np.r_[np.linspace(4 / count, 4, count), np.linspace(second, 20, count)]

    sets = (NODES, halves(250, 4.064), halves(500, 4.008), np.linspace(0.04, 20, 500))
    gamma = samples("range 10", repeats)
    rows = [
        [name, *five_numbers(spectral(gamma, nodes).residual_norm, figures)]
        for nodes, (name, figures) in zip(sets, published.RESIDUAL_NORMS.items())
    ]
    print_table("Table 1: residual norms", ["Nodes", *FIVE], rows)


def fits_and_sills(repeats: int) -> None:
    errors, spreads, moments = [], [], []
    for design, figures in published.SQUARED_ERRORS.items():
        (truth, sill, length), gamma = DESIGNS[design], samples(design, repeats)
        families = (jk.Exponential, jk.Gaussian, jk.RationalQuadratic)
        starts = (*(family(sill, length) for family in families), jk.Power(1.0, 1.0))
        found = (spectral(gamma, NODES), *(parametric(gamma, start) for start in starts))
        for name, fit, five in zip(FITS, found, figures):
            integral = np.trapezoid((np.asarray(curves(fit.model)) - truth(STEPS)) ** 2, STEPS)
            errors.append([design, name, *five_numbers(integral, five), np.sum(~fit.converged)])
        for name, fit, (*five, square, mean) in zip(FITS, found, published.SILLS[design]):
            sills = np.asarray(fit.sill if name == "spectral" else fit.model.sill)
            sills = sills[sills < RUNAWAY_SILL]
            spreads.append([design, name, *five_numbers(sills, five)])
            cells = compare((sills - sill) ** 2, square, 100), compare(sills, mean, 100)
            moments.append([design, name, *cells, repeats - len(sills)])
    labels = ["Design", "Fit"]
    print_table(
        "Tables 2 and 3: integrated squared errors", [*labels, *FIVE, "Unconverged"], errors
    )
    print_table("Tables 4 and 7: sills", [*labels, *FIVE], spreads)
    header = [*labels, "Mean squared error", "Mean", "Left out"]
    print_table("Tables 5, 6 and 8: moments of the sills", header, moments)


def penalised(repeats: int) -> None:
    rows = []
    for design, (size, plain, shrunk) in published.PENALISED.items():
        gamma = samples(design, repeats)
        path = paths(gamma)
        # Cherry's knee is that of the mean curve, in the values' own units.
        norms, step = path.residual_norms.mean(axis=0), 0.25
        slope, bend = (norms[2:] - norms[:-2]) / (2 * step), np.diff(norms, 2) / step**2
        knee = 1 + np.argmax(bend / (1 + slope**2) ** 1.5)
        choices = {
            "none": (spectral(gamma, NODES).sill, plain),
            f"{path.penalties[0, knee]:.3g}, the mean curve's knee": (path.sills[:, knee], shrunk),
            '"auto", each fit\'s own knee': (path.sills[range(repeats), path.chosen], (None, None)),
        }
        for name, (sills, (mean, variance)) in choices.items():
            cells = compare(sills, mean, size), compare(sills, variance, size, np.var)
            rows.append([f"{design}, sill {DESIGNS[design][1]:g}", name, *cells])
    print_table("Table 9: penalised sills", ["Design", "Penalty", "Mean", "Variance"], rows)


def main(repeats: int) -> None:
    with jax.enable_x64():
        node_sets(repeats)
        fits_and_sills(repeats)
        penalised(repeats)


if __name__ == "__main__":
    main(parse_repeats(__doc__, 300))
