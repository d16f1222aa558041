"""Fits of a linear model of coregionalisation. Every step of a fit keeps the model valid."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkrige._fitting.likelihood import fit_blocks
from jaxkrige._fitting.parameters import Optimum, held_names, optimize_model
from jaxkrige._fitting.starts import Scales, family_names, starting_models
from jaxkrige._fitting.vecchia import likelihood_blocks
from jaxkrige._kriging.stacking import stacked
from jaxkrige._models.base import Model, components
from jaxkrige._models.coregionalization import Coregionalization, with_sills
from jaxkrige._numerics.arrays import pad_rows, padded_size, to_host
from jaxkrige._numerics.compiling import quick_jit
from jaxkrige._variography.residuals import least_squares_residuals
from jaxkrige._verbs.fitted import Fit, new_fit
from jaxkrige._verbs.inputs import Data
from jaxkrige._verbs.messages import progress_bar, warn
from jaxkrige._verbs.methods import GRADIENT_TOL, Request, best_of, sites_needed
from jaxkrige._verbs.predictor import Predictor
from jaxkrige._verbs.results import Distribution
from jaxkrige._verbs.transforms import backward
from jaxkrige._verbs.variogram import variogram_of

_NO_UNIT_SILL = ("moving-average", "spectral", "power")


def fit_together(data: Data, request: Request, options: dict[str, Any], appraised: bool) -> Fit:
    """`fit_data` for cokriging."""
    method = request.method or "reml"
    if method not in ("reml", "ml", "wls"):
        raise ValueError(f"cokriging is fitted by 'reml', 'ml' or 'wls', not by {method!r}.")
    if unknown := sorted(set(options) - ({"edges"} if method == "wls" else set())):
        raise ValueError(
            f"cokriging by {method!r} has no option {unknown[0]!r}. Only 'wls' has one: edges."
        )
    spreads = _spreads(data)
    starts = _starts(data, request, spreads)
    held, variogram = held_names(starts[0], request.hold, request.free), None
    with jax.enable_x64(), progress_bar("Fitting", len(starts), request.progress) as advance:
        if method == "wls":
            variogram = variogram_of(data, directional=_directional(data, starts[0]), **options)
            run, count = partial(_fit_bins, bins=_bins(data, variogram, spreads), held=held), 1
        else:
            blocks = _blocks(data)
            rule = {"held": held, "restricted": method == "reml", "tol": GRADIENT_TOL}
            run, count = partial(fit_blocks, blocks=blocks, **rule), int(blocks.count)
        found = []
        for start in starts:
            found.append(to_host(run(jax.tree.map(np.asarray, start))))
            advance(1)
    best = best_of(found)
    extras = {"objective": float(best.objective) * count, "variogram": variogram}
    fit = new_fit(data, best.model, method, bool(best.converged), **extras)
    return _appraised(data, fit) if appraised else fit


def _spreads(data: Data) -> np.ndarray:
    """The standard deviation of each variable about its trend, once it is known to have one."""
    spreads = np.nanstd(least_squares_residuals(data.values, data.drift), axis=0)
    needed = sites_needed(data)
    sizes = np.nanmax(np.abs(data.values + data.frame.offset), axis=0)
    lacking = ((~np.isnan(data.values)).sum(axis=0) < needed) | (spreads <= 1e-13 * sizes)
    if lacking.any():
        raise ValueError(
            f"Column {np.argmax(lacking)} of the values has fewer than {needed} measurements, or "
            "does not vary about its trend, so no variogram can be fitted to it. Leave it out."
        )
    return spreads


def _starts(data: Data, request: Request, spreads: np.ndarray) -> list[Model]:
    if not isinstance(request.model, str):
        if request.anisotropy:
            raise ValueError("Nothing is added to a given model. Wrap a structure in Anisotropic.")
        guesses = [request.model]
    else:
        names, anisotropy = family_names(request.model), request.anisotropy
        if refused := [name for name in names if name in _NO_UNIT_SILL]:
            raise ValueError(
                f"cokriging does not go with {refused[0]!r}. Name a family that has a sill and a "
                "range, such as 'spherical'."
            )
        if request.hold:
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
        data.frame.check(guesses[0])
    if request.starts not in (None, *range(1, len(guesses) + 1)):
        raise ValueError(f"With cokriging, this model has at most {len(guesses)} starts.")
    return guesses[: request.starts]


def _blocks(data: Data) -> Any:
    rows = stacked(data.sample)
    rows = rows.take(np.flatnonzero(rows.present))
    # Neighbours are chosen by distance, in which a variable's number must count for nothing.
    flat = np.append(np.ones(data.points.shape[1]), 2.0**-200)
    blocks = likelihood_blocks(rows._replace(points=rows.points * flat))
    return blocks._replace(sample=blocks.sample._replace(points=blocks.sample.points / flat))


def _directional(data: Data, model: Model) -> bool:
    return not model._isotropic and data.points.shape[1] > 1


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


def _appraised(data: Data, fit: Fit) -> Fit:
    mean, variance = Predictor(data, fit).leave_one_out()
    observed = backward(data.values[:, 0] + data.frame.offset[0], fit.transform)
    scores = Distribution(mean[:, 0], variance[:, 0], fit.transform)._scores(observed)
    doubts = () if fit.converged else ("The fit did not converge. Try a simpler model.",)
    warn(doubts)
    remark = "The leave-one-out scores are those of the first variable."
    return replace(fit, scores=scores, notes=(*data.notes, *doubts, remark))
