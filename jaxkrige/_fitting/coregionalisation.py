"""Fits of a linear model of coregionalisation. Every step of a fit keeps the model valid.

Ranges and matrices are fitted together, and a step changes each matrix B to M B Mᵀ.
"""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkrige._data import Data, Options
from jaxkrige._fitting.methods import Estimate, by_likelihood, from_each
from jaxkrige._fitting.parameters import Optimum, held_names, optimize_model
from jaxkrige._fitting.starts import Scales, family_names, starting_models
from jaxkrige._fitting.vecchia import likelihood_blocks
from jaxkrige._kriging.stacking import stacked
from jaxkrige._models import Coregionalization, Model, components, with_sills
from jaxkrige._numerics import pad_rows, padded_size, quick_jit
from jaxkrige._variography.default import variogram_of
from jaxkrige._variography.residuals import least_squares_residuals

_NO_UNIT_SILL = ("moving-average", "spectral", "power")


def coregionalise_by_likelihood(data: Data, options: Options) -> Estimate:
    starts, held = _starts(data, options, _spreads(data))
    return by_likelihood(starts, _blocks(data), held, options)


def coregionalise_by_bins(data: Data, options: Options, *, edges: Any = None) -> Estimate:
    starts, held = _starts(data, options, spreads := _spreads(data))
    directional = not starts[0]._isotropic and data.points.shape[1] > 1
    variogram = variogram_of(data, edges=edges, directional=directional)
    bins = _bins(data, variogram, spreads)
    best = from_each(starts, partial(_fit_bins, bins=bins, held=held), options)
    return Estimate(best.model, best.converged, float(best.objective), variogram)


def _spreads(data: Data) -> np.ndarray:
    """The standard deviation of each variable about its trend, once it is known to have one."""
    spreads = np.nanstd(least_squares_residuals(data.values, data.drift), axis=0)
    needed = data.sites_needed
    sizes = np.nanmax(np.abs(data.latent), axis=0)
    lacking = ((~np.isnan(data.values)).sum(axis=0) < needed) | (spreads <= 1e-13 * sizes)
    if lacking.any():
        raise ValueError(
            f"Column {np.argmax(lacking)} of the values has fewer than {needed} measurements, or "
            "does not vary about its trend, so no variogram can be fitted to it. Leave it out."
        )
    return spreads


def _starts(data: Data, options: Options, spreads: np.ndarray) -> tuple[list, frozenset[str]]:
    if not isinstance(options.model, str):
        if options.anisotropy:
            raise ValueError("Nothing is added to a given model. Wrap a structure in Anisotropic.")
        guesses = [options.model]
    else:
        names, anisotropy = family_names(options.model), options.anisotropy
        if refused := [name for name in names if name in _NO_UNIT_SILL]:
            raise ValueError(
                f"cokriging does not go with {refused[0]!r}. Name a family that has a sill and a "
                "range, such as 'spherical'."
            )
        if options.hold:
            raise ValueError(
                "A name has no values to hold. Pass a Coregionalization to start from."
            )
        names = ["exponential"] if names == ["auto"] else names
        scales = Scales(1.0, np.ptp(data.points, axis=0))
        guesses = [
            Coregionalization(
                with_sills(guess._terms(), 1),
                [term.sill * np.diag(spreads**2) for term in guess._terms()],
            )
            for guess in starting_models(names, scales, anisotropy=anisotropy)
        ]
        data.require_suitable(guesses[0])
    if options.starts not in (None, *range(1, len(guesses) + 1)):
        raise ValueError(f"With cokriging, this model has at most {len(guesses)} starts.")
    return guesses[: options.starts], held_names(guesses[0], options.hold, options.free)


def _blocks(data: Data) -> Any:
    rows = stacked(data.sample)
    rows = rows.take(np.flatnonzero(rows.present))
    # Neighbours are chosen by distance, in which a variable's number must count for nothing.
    flat = np.append(np.ones(data.points.shape[1]), 2.0**-200)
    blocks = likelihood_blocks(rows._replace(points=rows.points * flat))
    return blocks._replace(sample=blocks.sample._replace(points=blocks.sample.points / flat))


def _bins(data: Data, variogram: Any, spreads: np.ndarray) -> tuple:
    """Lag vectors, semivariances and weights, for each bin and pair of variables."""
    used = (variogram.counts > 0) & (variogram.variable_lags > 0)
    if (few := used.sum(axis=0) < 3).any():
        first, second = np.argwhere(few)[0]
        raise ValueError(
            f"Columns {first} and {second} of the values share too few sites to have a "
            "cross-variogram. Use method='reml', which needs no shared site."
        )
    lags = np.where(used, variogram.variable_lags, 1)
    directions = variogram.vectors / np.where(variogram.lags > 0, variogram.lags, 1)[:, None]
    gamma = np.where(used, variogram.gamma - data.noise.mean() * np.eye(len(spreads)), 0)
    weights = used * variogram.counts / (lags * np.outer(spreads, spreads)) ** 2
    arrays = lags[..., None] * directions[:, None, None], gamma, weights
    return tuple(pad_rows(array, padded_size(len(array)), 0) for array in arrays)


@partial(quick_jit, static_argnames="held")
def _fit_bins(start: Model, bins: tuple, held: frozenset[str]) -> Optimum:
    def relative(model: Any, bins: tuple) -> Array:
        vectors, gamma, weights = bins
        parts = zip(model.sills, model.structures)
        fitted = sum(matrix * part._gamma(components(vectors)) for matrix, part in parts)
        return (weights * (gamma - fitted) ** 2).sum() / (weights * gamma**2).sum()

    sides = jnp.append(jnp.abs(bins[0]).max(axis=(0, 1, 2)), 0)
    found = optimize_model(relative, start, bins, held, sides)
    return found._replace(objective=found.objective * (bins[2] * bins[1] ** 2).sum())
