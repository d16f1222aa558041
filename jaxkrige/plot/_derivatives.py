"""Gorsich and Genton's picture of variogram fits beside their derivatives."""

from typing import Any

import numpy as np

from jaxkrige._fitting.derivative import differenced
from jaxkrige._numerics import own_settings
from jaxkrige._results import Ranking, VariogramDerivative
from jaxkrige.plot._style import require_type


def derivatives(ranking: Ranking | VariogramDerivative, *, axes: Any = None) -> Any:
    """Draw the fits on the left and their derivatives on the right, and return the two axes.

    Grey curves are the spectral estimates. A ranking adds, in colour, the member of each family
    that best follows their derivative, differenced at the same lags.

    Args:
        ranking: From `rank_models` or `variogram_derivative`.
        axes: Two matplotlib axes; by default those of a new figure.
    """
    wanted = "the result of rank_models or variogram_derivative"
    require_type(ranking, Ranking | VariogramDerivative, wanted)
    if axes is None:
        import matplotlib.pyplot as plt

        axes = plt.subplots(1, 2, figsize=(11, 4.2), layout="constrained")[1]
    if np.size(axes) != 2:
        raise ValueError(f"The picture needs two axes, not {np.size(axes)}: plt.subplots(1, 2).")
    left, right = np.ravel(axes)
    estimate = ranking.derivative if isinstance(ranking, Ranking) else ranking
    lags = estimate.lags

    def draw(gamma: Any, slopes: Any, label: str, **style: Any) -> None:
        left.plot(lags, gamma, **style)
        right.plot(lags, slopes, label=label, **style)

    left.plot(lags, estimate.variogram.gamma, "o", color="black", markersize=4, zorder=3)
    for i, dim in enumerate(estimate.dims):
        dashes = ("-", "--", ":", "-.")[i % 4]
        label = f"spectral, dimension {dim:g}".replace("inf", "∞")
        draw(estimate.gamma[i], estimate.slopes[i], label, color="0.35", linestyle=dashes, lw=1.2)
    if isinstance(ranking, Ranking):
        for i, (name, model) in enumerate(ranking.matches.items()):
            with own_settings():
                gamma = np.asarray(model(lags[:, None]))
            label = f"{name}, misfit {ranking.by_derivative[name]:.1%}"
            draw(gamma, differenced(gamma, lags), label, color=f"C{i}", lw=2, alpha=0.8)

    left.set(title="Variogram", xlabel="lag", ylabel="semivariance γ", xlim=0, ylim=0)
    right.set(title="Derivative", xlabel="lag", ylabel="dγ/dh", xlim=0)
    right.legend(frameon=False)
    return axes
