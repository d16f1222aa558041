"""Values that their neighbours contradict, by more than so many sites would show by chance.

The wild values, which need no model to be seen, come first. Kriging then finds the subtler ones.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxkrige._data import Data, RawInput, WildValue, by_site
from jaxkrige._input.alignment import is_pandas
from jaxkrige._kriging.holdout import Holdout
from jaxkrige._numerics import own_settings
from jaxkrige._workflow.holding_out import nearest_rows
from jaxkrige._workflow.predictor import Predictor
from jaxkrige._workflow.preparation import row_to_blame

_UNLIKELY, _DOUBTFUL = 0.01, 1.0  # Expected numbers of such errors in a clean survey.
_FEW, _FEWEST = 3, 20
_MARGINS = 3.0, 1.0, 0.3, 0.1, 0.03  # From an end of the values to a logarithm's origin.
_FREEDOMS = np.geomspace(6, 64, 6)  # Real errors have long tails; longer ones would hide a typo.
_WIDTHS = 2.0 ** np.linspace(-1, 1.5, 41)  # Of Student's t, in median sizes.
_WORTH_A_LOG = 2.0  # The gain in log likelihood for which a logarithm is taken.
_NEIGHBOURS = 12
_TRUSTS = 0.0, 0.25, 0.5, 0.75  # In the size of the errors nearby, against the whole survey's.
_MOST_ROWS = 3000  # That are kriged again, or that show the errors' tail.


def suspects_of(predictor: Predictor, data: Data, given: RawInput) -> dict[str, np.ndarray]:
    """The columns of `Validation.suspects`, with its index as `row`."""
    found = {(wild.row, wild.column): wild for wild in data.wild}
    if data.values.size == len(data) and not predictor.certain:
        with own_settings():
            for new in _contradicted(predictor, data):
                old = found.get((new.row, 0), new)
                found[new.row, 0] = old._replace(chance=min(old.chance, new.chance))
    listed = sorted(found.values(), key=lambda wild: wild.chance)
    blamed = np.reshape([row_to_blame(data, given, wild) for wild in listed], (-1, 3))
    rows = blamed[:, 0].astype(int)
    table = {"row": np.asarray(given.values.index[rows]) if is_pandas(given.values) else rows}
    if data.values.ndim > 1:
        table["column"] = np.array([wild.column for wild in listed], int)
    chances = np.array([wild.chance for wild in listed])
    return table | {"value": blamed[:, 1], "predicted": blamed[:, 2], "chance": chances}


class _Errors(NamedTuple):
    """Held-out predictions of n `values` on each of k scales, `(n, k)`, and kriging's `std`."""

    values: np.ndarray
    mean: np.ndarray
    std: np.ndarray

    @property
    def sizes(self) -> np.ndarray:
        return np.nan_to_num(abs(self.values - self.mean) / self.std[:, None])

    def evenest(self, rows: np.ndarray) -> int:
        """The scale whose errors are likeliest under Student's t. All but the first are logs."""
        sizes, freedom = self.sizes[rows], _FREEDOMS[0]
        widths = np.median(sizes, axis=0) * _WIDTHS[::2, None, None]
        losses = (freedom + 1) / 2 * np.log1p((sizes / widths) ** 2 / freedom) + np.log(widths)
        jacobians = np.r_[0, self.values[rows, 1:].sum(axis=0) + _WORTH_A_LOG]
        return int(np.argmin(losses.sum(axis=1).min(axis=0) + jacobians))

    def update(self, holdout: Holdout, held: np.ndarray, rows: np.ndarray) -> None:
        mean, variance = holdout.without(held, rows)
        self.mean[rows] = mean + (self.values - holdout.sample.values)[rows]
        self.std[rows] = np.sqrt(np.where(variance > 0, variance, np.nan))


def _contradicted(predictor: Predictor, data: Data) -> list[WildValue]:
    """A bad value spoils its neighbours' predictions, so the worst are judged without each other.

    Those that then look ordinary are put back, and the rest are judged again.
    """
    sites, site_of = by_site(predictor.data.completed)
    observed, n = sites.observed.ravel(), len(sites)
    wild = np.unique(site_of[[found.row for found in data.wild]])
    # Where many values tie at an end, as zeros do, they are no typos and no guide to errors.
    ends = [end for end in (observed.min(), observed.max()) if np.sum(observed == end) > _FEW]
    typical = ~np.isin(observed, ends)
    if typical.sum() < _FEWEST:
        return []
    origins = _origins(observed, np.median(observed[typical]))
    values = np.column_stack([observed, np.log(abs(observed[:, None] - origins))])
    holdout = predictor.holdout.of_values(values - np.median(values, axis=0))
    errors = _Errors(values, *holdout.unknown(n))
    errors.update(holdout, wild, np.arange(n))
    if (typical := typical & np.isfinite(errors.std)).sum() < _FEWEST:
        return []
    if np.median(abs(errors.values - errors.mean)[typical, 0]) <= 1e-9 * np.ptp(observed):
        return []  # The errors are rounding.

    near = nearest_rows(sites, _NEIGHBOURS)
    sizes = _against_neighbours(errors.sizes[:, errors.evenest(typical)], near, typical)
    worst = np.argsort(-sizes * typical)[:_MOST_ROWS]
    held = np.union1d(wild, worst[: min(typical.sum() // 10, 10 + n // 200, _MOST_ROWS // 10)])
    for level in (_DOUBTFUL, _UNLIKELY):
        errors.update(holdout, held, np.union1d(worst, held))
        best = errors.evenest(typical)
        sizes = _against_neighbours(errors.sizes[:, best], near, typical)
        chances = _chances(sizes, held, typical)
        kept = (chances < level) | np.isin(held, wild)
        held, chances = held[kept], chances[kept]
        if not len(held):
            return []
    predicted = errors.mean[held, best]
    if best:
        origin = origins[best - 1]
        predicted = origin + np.sign(observed[0] - origin) * np.exp(predicted)
    predicted = np.clip(predicted, *predictor.fit._limits)
    latent = data.transform.forward(predicted) - data.offset
    found = [
        WildValue(_furthest(data, site_of == site, usual), 0, float(usual), float(chance))
        for site, usual, chance in zip(held, latent, chances)
    ]
    # A non-detect is only contradicted by a prediction above its limit.
    limits = np.where(data.below_limit, data.observed.ravel(), -np.inf)
    return [one for one, usual in zip(found, predicted) if usual > limits[one.row]]


def _origins(values: np.ndarray, middle: float) -> np.ndarray:
    """Where logarithms might start, to even out values that are skewed either way."""
    ends = np.array([values.min(), values.max()])
    beyond = ends + np.outer(_MARGINS, ends - middle)
    return np.r_[beyond.ravel(), [0.0] * bool(ends[0] > 0)]


def _furthest(data: Data, rows: np.ndarray, usual: float) -> int:
    return int(np.argmax(np.where(rows, abs(data.values.ravel() - usual), -1)))


def _against_neighbours(sizes: np.ndarray, near: np.ndarray, typical: np.ndarray) -> np.ndarray:
    """The sizes over those that are usual nearby, as far as that makes them more alike."""
    overall = np.quantile(sizes[typical], 0.7)
    local = np.maximum(np.quantile(sizes[near], 0.7, axis=1), overall / 4) / overall
    ordinary = typical & (sizes <= np.quantile(sizes[typical], 0.98))
    losses = [
        np.log(np.mean((sizes / local**trust)[ordinary])) + trust * np.log(local[ordinary]).mean()
        for trust in _TRUSTS
    ]
    return sizes / local ** _TRUSTS[np.argmin(losses)]


def _chances(sizes: np.ndarray, judged: np.ndarray, typical: np.ndarray) -> np.ndarray:
    """How many errors as large as each `judged` row's a clean survey of this size would have.

    Errors follow Student's t, averaged over the widths and tails that the smaller ones allow.
    """
    sample = np.sort(sizes[typical])
    sample = sample[:: -(len(sample) // _MOST_ROWS + 1)]
    freedom, width = _FREEDOMS[:, None, None], np.median(sample) * _WIDTHS[:, None]
    density = -(freedom + 1) / 2 * np.log1p((sample / width) ** 2 / freedom)
    density -= np.log(width * np.sqrt(freedom)) + special.betaln(0.5, freedom / 2)
    likelihoods = np.cumsum(density[..., ::-1], axis=-1)
    smaller = np.searchsorted(sample[::-1], sizes[judged]).clip(len(sample) // 2)
    weights = special.softmax(likelihoods[..., smaller - 1], axis=(0, 1))
    tails = 2 * special.stdtr(freedom, -sizes[judged] / width)
    chances = len(sizes) * (weights * tails).sum(axis=(0, 1))
    # One typo must not excuse a larger one.
    return np.where(sizes[judged] <= sizes[judged, None], chances, np.inf).min(axis=1)
