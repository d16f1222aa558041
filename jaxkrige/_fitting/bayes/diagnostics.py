"""Summaries of chains. R-hat and effective sample size follow Vehtari and others (2021).

Each takes draws of shape `(chains, draws, quantities)`. They are NumPy so that the Gibbs sampler
needs no extra and no run length compiles anything.
"""

import numpy as np
from scipy.special import ndtri


def r_hat(draws: np.ndarray) -> np.ndarray:
    """Split R-hat on ranks: the worse for the draws and for their distances from the median."""
    folded = np.abs(draws - np.median(draws, axis=(0, 1)))
    variances = (_variances(_split(normal_scores(array))) for array in (draws, folded))
    return np.sqrt(np.maximum(*(total / within for within, total in variances)))


def effective_size(draws: np.ndarray) -> np.ndarray:
    """The effective sample size for the mean, by Geyer's initial monotone sequence."""
    halves = _split(draws)
    chains, length, _ = halves.shape
    within, total = _variances(halves)
    spectrum = np.abs(np.fft.rfft(halves - halves.mean(axis=1, keepdims=True), 2 * length, axis=1))
    autocovariance = np.fft.irfft(spectrum**2, axis=1)[:, :length].mean(axis=0) / (length - 1)
    correlation = 1 - (within - autocovariance) / total
    pairs = correlation[: length // 2 * 2].reshape(length // 2, 2, -1).sum(axis=1)
    time = 2 * np.maximum(np.minimum.accumulate(pairs), 0).sum(axis=0) - 1
    return chains * length / np.maximum(time, 1 / np.log10(chains * length))


def normal_scores(draws: np.ndarray) -> np.ndarray:
    """Each quantity's ranks over all chains, as standard normal quantiles. Ties share theirs."""
    flat = draws.reshape(-1, draws.shape[-1])
    ranks = [
        (np.searchsorted(ordered, column) + np.searchsorted(ordered, column, "right") + 1) / 2
        for ordered, column in zip(np.sort(flat, axis=0).T, flat.T)
    ]
    return ndtri((np.transpose(ranks) - 3 / 8) / (len(flat) + 1 / 4)).reshape(draws.shape)


def pooled_covariance(positions: np.ndarray) -> np.ndarray:
    """The covariance within chains, shrunk toward its diagonal by as much as the draws are few."""
    size = positions.shape[-1]
    centred = (positions - positions.mean(axis=1, keepdims=True)).reshape(-1, size)
    covariance = centred.T @ centred / len(centred)
    shrinkage = size / (size + len(centred) / 4)
    diagonal = np.diag(covariance) + 1e-3
    return (1 - shrinkage) * covariance + shrinkage * np.diag(diagonal)


def _split(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def _variances(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The variances within chains and in total.

    Chains that never moved get a huge R-hat, not a NaN.
    """
    within = draws.var(axis=1, ddof=1).mean(axis=0) + 1e-30
    return within, within * (1 - 1 / draws.shape[1]) + draws.mean(axis=1).var(axis=0, ddof=1)
