"""The ways to fit. Each takes the data and the options, and those of its own by keyword."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxkrige._data import Data, Options
from jaxkrige._fitting.auto import fit_auto
from jaxkrige._fitting.generalized import fit_generalized
from jaxkrige._fitting.least_squares import (
    FEWEST_BINS,
    check_rule,
    fit_bins,
    nugget_from_shortest_lags,
)
from jaxkrige._fitting.likelihood import Blocks, detrended, require_restricted
from jaxkrige._fitting.named import fit_by_likelihood
from jaxkrige._fitting.parameters import Optimum, count_free, held_names, move
from jaxkrige._fitting.shapiro_botha import fit_spectral, spectral_nodes
from jaxkrige._fitting.starts import Scales, family_names, shaped_like_the_sites, starting_models
from jaxkrige._fitting.vecchia import EXACT_UP_TO, likelihood_blocks
from jaxkrige._kriging.arguments import require_unknown_mean
from jaxkrige._messages import counted, progress_bar, warn
from jaxkrige._models import Anisotropic, Model, Nugget, Spectral, pruned
from jaxkrige._numerics import pad_rows, padded_size, quick_jit, require_whole, to_host
from jaxkrige._variography.default import default_bins, variogram_like, variogram_of
from jaxkrige._variography.empirical import EmpiricalVariogram
from jaxkrige._variography.estimate import EMPTY_BINS
from jaxkrige._variography.planned import BinPlan

_MOST_IN_PAIRS = 3000


class Estimate(NamedTuple):
    """What a method found. The fields become those of a `Fit`."""

    model: Model
    converged: Any
    objective: Any = None
    variogram: EmpiricalVariogram | None = None
    posterior: Any = None
    notes: tuple[str, ...] = ()


def automatic(data: Data, options: Options) -> Estimate:
    if options.starts is not None:
        raise ValueError("model='auto' has one start. Leave starts out, or name a family.")
    if options.anisotropy and data.geographic:
        data.require_suitable(Anisotropic(Nugget(1.0), 0, 1))
    waves, data = not data.geographic, data.flattened
    with progress_bar("Fitting", 1, options.progress):
        found = fit_auto(data.without_wild_values().sample, data.geographic, waves)
    return Estimate(found.model, found.converged, float(found.objective), notes=found.notes)


def likelihood(data: Data, options: Options, *, pieces: Any = None, extent: Any = None) -> Estimate:
    starts, held = starting_points(data, options, pieces, extent, len(data) <= EXACT_UP_TO)
    sample = (data if starts[0]._isotropic else data.flattened).sample
    return by_likelihood(starts, likelihood_blocks(sample, weighted=True), held, options)


def by_likelihood(starts: list, blocks: Blocks, held: frozenset[str], options: Options) -> Estimate:
    restricted = options.method == "reml"
    require_restricted(starts[0], restricted)
    best = from_each(starts, lambda s: fit_by_likelihood(s, blocks, held, restricted), options)
    total = float(best.objective * blocks.count * blocks.sample.values.shape[-1])
    return Estimate(best.model, best.converged, total)


def from_each(starts: list[Model], run: Callable[[Model], Optimum], options: Options) -> Optimum:
    """The best of all starts, which run in turn."""
    found = []
    with progress_bar("Fitting", len(starts), options.progress) as advance:
        for start in starts:
            found.append(to_host(run(jax.tree.map(np.asarray, start))))
            advance(1)
    objectives = np.array([optimum.objective for optimum in found])
    if not np.isfinite(objectives).any():
        raise ValueError(
            "The fit could not start: the starting model gives a singular covariance or a "
            "variogram of zero. Start from one with a nugget and a positive sill, or from a name."
        )
    # Among starts that reached the same value, prefer one that converged.
    stalled = np.array([not optimum.converged for optimum in found])
    return found[int(np.nanargmin(objectives + 1e-7 * np.abs(objectives) * stalled))]


def weighted_least_squares(
    data: Data,
    options: Options,
    *,
    variogram: EmpiricalVariogram | None = None,
    edges: Any = None,
    weights: str = "distance",
    loss: str = "squared",
    nugget_first: bool = False,
    pieces: Any = None,
    extent: Any = None,
) -> Estimate:
    starts, held = starting_points(data, options, pieces, extent)
    binned = binned_variogram(data, variogram, edges, directional=not starts[0]._isotropic)
    if nugget_first:
        starts, held = _with_nugget_fixed(data, starts, held, binned)
    bins = binned.vectors, binned.gamma - data.noise.mean(), binned.counts
    best = _least_squares(starts, held, bins, options, weights, loss)
    return _binned_fit(data, best, binned, own_edges=edges is not None)


def generalized_least_squares(
    data: Data, options: Options, *, edges: Any = None, pieces: Any = None, extent: Any = None
) -> Estimate:
    _require_few(data, "gls")
    starts, held = starting_points(data, options, pieces, extent)
    directional = not starts[0]._isotropic
    binned = binned_variogram(data, None, edges, directional)
    bins = binned.vectors, binned.gamma - data.noise.mean(), binned.counts
    first = _least_squares(starts, held, bins, options, "distance", "squared").model
    plan = BinPlan.of(data.points, default_bins(data, edges, directional))
    best = fit_generalized(first, held, data.sample, plan, binned.gamma)
    return _binned_fit(data, best, binned, own_edges=edges is not None)


def _require_few(data: Data, method: str) -> None:
    if len(data) > _MOST_IN_PAIRS:
        raise ValueError(
            f"method={method!r} holds every pair at once, so it takes at most {_MOST_IN_PAIRS:,} "
            f"sites, not {len(data):,}. Use 'wls' or 'reml'."
        )


def cloud(
    data: Data,
    options: Options,
    *,
    loss: str = "squared",
    nugget_first: bool = False,
    pieces: Any = None,
    extent: Any = None,
) -> Estimate:
    _require_few(data, "cloud")
    starts, held = starting_points(data, options, pieces, extent)
    if nugget_first:
        starts, held = _with_nugget_fixed(data, starts, held, binned_variogram(data, None, None))
    first, second = np.triu_indices(len(data), 1)
    residuals, lags = detrended(data.sample).values, data.points[first] - data.points[second]
    squares = np.mean((residuals[first] - residuals[second]) ** 2, axis=1)
    gamma = (squares - data.noise[first] - data.noise[second]) / 2
    pairs = lags, gamma, lags.any(axis=1)
    best = _least_squares(starts, held, pairs, options, "none", loss)
    # Barry and Ver Hoef's equation 5.2 compares squared differences with 2γ.
    total = best.objective * (4 if loss == "squared" else 2)
    return Estimate(best.model, best.converged, total)


def shapiro_botha(
    data: Data,
    options: Options,
    *,
    variogram: EmpiricalVariogram | None = None,
    edges: Any = None,
    weights: str = "distance",
    loss: str = "squared",
    nodes: Any = "scaled",
    dim: float = np.inf,
    nugget: bool = True,
    min_nugget: float | None = None,
    penalty: float | str = "auto",
    monotone: bool = False,
    concave: bool = False,
    max_slope: float | None = None,
) -> Estimate:
    if options.anisotropy or options.hold or options.free or options.starts is not None:
        raise ValueError(
            "The Shapiro-Botha fit is isotropic, and has no starts and nothing to hold or free. "
            "Use method='reml' with 'spectral', or model='auto'."
        )
    check_rule(weights, loss)
    data.require_suitable(Spectral([1.0], [1.0], dim))
    binned = binned_variogram(data, variogram, edges)
    lags, counts = binned.lags, binned.counts
    gamma = np.maximum(binned.gamma - data.noise.mean(), 0)
    if min_nugget is None:
        # Spectral sums are infinitely smooth, and with no nugget kriging overshoots wildly.
        min_nugget = gamma[np.argmin(np.where(gamma > 0, lags, np.inf))] / 10 if nugget else 0.0
    with np.errstate(divide="ignore", invalid="ignore"):
        choices = {"cressie": counts / gamma**2, "counts": counts, "distance": counts / lags**2}
    choices["none"] = np.ones_like(lags)
    found = fit_spectral(
        lags,
        gamma,
        np.nan_to_num(choices[weights], posinf=0),
        nodes=spectral_nodes(lags, nodes, dim=dim) if isinstance(nodes, str) else nodes,
        dim=dim,
        nugget=nugget,
        min_nugget=min_nugget,
        penalty=penalty,
        monotone=monotone,
        concave=concave,
        max_slope=max_slope,
        loss=loss,
    )
    best = Optimum(pruned(to_host(found.model)), found.converged, found.residual_norm**2)
    return _binned_fit(data, best, binned, own_edges=edges is not None)


def starting_points(
    data: Data, options: Options, pieces: Any = None, extent: Any = None, several: bool = True
) -> tuple[list[Model], frozenset[str]]:
    """Models of one structure to start from, and the names of the parameters that are held."""
    names = family_names(options.model) if isinstance(options.model, str) else []
    if "moving-average" not in names and not (pieces is None and extent is None):
        raise ValueError("pieces and extent go with model='moving-average' alone. Leave them out.")
    if isinstance(options.model, str):
        layout = {"anisotropy": options.anisotropy, "pieces": pieces, "extent": extent}
        sample = (data.flattened if options.anisotropy else data).sample
        guesses = starting_models(names, Scales.of(sample), **layout)
        if options.anisotropy:
            guesses = shaped_like_the_sites(guesses[0], sample.points) + guesses
    elif options.anisotropy:
        raise ValueError("Nothing is added to a given model. Wrap it: Anisotropic(model, 0, 1).")
    else:
        guesses = [options.model]
    data.require_suitable(guesses[0])
    if data.geographic and not (guesses[0]._isotropic or options.method in ("reml", "ml")):
        raise ValueError(
            f"With longitude and latitude, method={options.method!r} fits only isotropic models. "
            "Use method='reml', or project the coordinates."
        )
    require_unknown_mean(guesses[0], data.kind)
    held = held_names(guesses[0], options.hold, options.free)
    if names and options.hold:
        raise ValueError("A name has no values to hold. Pass a model with the values you want.")
    count = (len(guesses) if several else 1) if options.starts is None else options.starts
    require_whole("starts", count, 1)
    starts = [jax.tree.map(np.asarray, guess) for guess in guesses[:count]]
    random, size = np.random.default_rng(options.seed), count_free(starts[0], held)
    while len(starts) < count:
        moved = _move(starts[0], held, random.normal(0, 0.7, size))
        starts.append(jax.tree.map(np.asarray, moved))
    return starts, held


_move = quick_jit(move, static_argnames="held")


def binned_variogram(
    data: Data, variogram: EmpiricalVariogram | None, edges: Any, directional: bool = False
) -> EmpiricalVariogram:
    """The caller's variogram or the default one, checked for use in a fit."""
    if not isinstance(variogram, EmpiricalVariogram | None):
        raise ValueError(
            f"variogram is a {type(variogram).__name__}. Pass the result of empirical_variogram, "
            "or give plain arrays to fit_least_squares or fit_spectral."
        )
    if variogram is not None and edges is not None:
        raise ValueError("Give a variogram or edges, not both: a variogram has its own edges.")
    directional &= data.points.shape[1] > 1
    binned = variogram or variogram_of(data, edges=edges, directional=directional)
    if binned.gamma.ndim != 1 or binned.vectors.shape[1] != data.points.shape[1]:
        raise ValueError("The variogram must be of one variable, at the same kind of sites.")
    if directional and binned.azimuths is None and binned.cells is None:
        raise ValueError(
            "A model that depends on direction cannot be fitted to an omnidirectional variogram. "
            "Make it with azimuths, or leave it out."
        )
    if len(binned.lags) < FEWEST_BINS:
        raise ValueError(
            f"The variogram has only {counted(len(binned.lags), 'bin')} with pairs, and a fit "
            f"needs {FEWEST_BINS}. Use wider edges, more data or method='reml'."
        )
    if variogram is not None:
        _require_same_scale(data, variogram)
    if not (binned.gamma > data.noise.mean()).any():
        raise ValueError(
            "No bin of the variogram rises above zero, or above the noise, so there is nothing to "
            "fit. Check that noise is a variance, or use wider edges or method='reml'."
        )
    return binned


def _require_same_scale(data: Data, given: EmpiricalVariogram) -> None:
    """A variogram does not record its transform. One of other data may differ, but not by much."""
    try:
        ratio = np.mean(given.gamma) / np.mean(variogram_like(data, given).gamma)
    except ValueError:  # These sites have no pairs in its bins.
        return
    most = 3 if data.transform else 30
    if ratio > 0 and not 1 / most < ratio < most:
        doubt = (
            f"The variogram is {ratio:.3g} times as high as that of these values on the scale they "
            "are kriged on. Make it with the same transform, trend and units, or leave it out."
        )
        if data.transform:
            raise ValueError(doubt)
        warn([doubt])


def _binned_fit(data: Data, best: Optimum, binned: EmpiricalVariogram, own_edges: bool) -> Estimate:
    notes = [note for note in binned.notes if own_edges or not note.startswith(EMPTY_BINS)]
    notes = [note for note in notes if note not in data.notes]
    if not best.converged:
        notes.append("The fit did not converge. Try a simpler model, or method='reml'.")
    return Estimate(best.model, best.converged, float(best.objective), binned, notes=tuple(notes))


def _with_nugget_fixed(
    data: Data, starts: list[Model], held: frozenset[str], binned: EmpiricalVariogram
) -> tuple[list[Model], frozenset[str]]:
    if "nugget" in held:
        raise ValueError("nugget_first estimates the nugget, but it is held. Choose one.")
    if sum(isinstance(term, Nugget) for term in starts[0]._terms()) != 1:
        raise ValueError("nugget_first needs a model with one Nugget in its sum. Add one.")
    held |= {"nugget"}
    if not count_free(starts[0], held):
        raise ValueError("With nugget_first nothing is left to fit. Add a term, or hold fewer.")
    directions = 1 if binned.azimuths is None else len(np.unique(binned.azimuths))
    # A map has a direction for nearly every cell, but only four among its nearest.
    jump = nugget_from_shortest_lags(binned.lags, binned.gamma, binned.counts, min(directions, 4))
    nugget = Nugget(max(jump - data.noise.mean(), 0))
    return [s._map(lambda m: nugget if isinstance(m, Nugget) else m) for s in starts], held


def _least_squares(
    starts: list[Model],
    held: frozenset[str],
    bins: tuple,
    options: Options,
    weights: str,
    loss: str,
) -> Optimum:
    check_rule(weights, loss)
    padded = tuple(pad_rows(np.asarray(a, float), padded_size(len(a)), 0) for a in bins)
    return from_each(starts, lambda start: _fit_bins(start, padded, held, weights, loss), options)


_fit_bins = quick_jit(fit_bins, static_argnames=("held", "weights", "loss"))
