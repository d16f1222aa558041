"""What a Bayesian fit knows beyond its mean variogram."""

from typing import Any

import jax
import numpy as np

from jaxkrige._data import as_floats
from jaxkrige._models import Model, count_draws, gamma_of_each, take_draws
from jaxkrige._numerics import in_batches, own_settings, require_probability
from jaxkrige._records import Record

_LAGS_AT_ONCE = 256


class Posterior(Record):
    """Draws of the variogram and the trend, given the data, with checks on the sampler.

    Attributes:
        draws: One model whose parameters have a leading axis of draws, chain after chain.
        trend: Draws of the trend's coefficients, `(draws, p)`, or `(draws, p, k)` for k columns of
            values, in the original coordinates and on the transformed scale.
        trend_terms: The p terms' names.
        sampler: `"nuts"` or `"gibbs"`.
        chains: How many were run.
        r_hat: The largest rank-normalised split R-hat of γ over a spread of lags; 1 is ideal.
        ess: The smallest effective sample size of γ over the same lags.
        divergences: How many of the draws by NUTS ended a trajectory that diverged.
        log_evidence: The log density of the transformed values under the model and its priors.
            None for a model with no sill, which does not give the values a density.
        log_evidence_error: Its Monte Carlo standard error.
        checksum: The count, mean and spread of those values, by which to tell other data.
    """

    draws: Model
    trend: np.ndarray
    trend_terms: tuple[str, ...]
    sampler: str
    chains: int
    r_hat: float
    ess: float
    divergences: int
    log_evidence: float | None
    log_evidence_error: float | None
    checksum: np.ndarray

    def band(self, lags: Any, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """The ends of γ's central credible interval, each `(...)`, at lag vectors `(..., d)`."""
        require_probability("level", level)
        vectors = as_floats(lags, "lags")
        jax.eval_shape(take_draws(self.draws, 0), vectors)  # The model checks their shape.

        def ends(flat: np.ndarray) -> np.ndarray:
            gamma = gamma_of_each(self.draws, flat)
            return np.quantile(gamma, [(1 - level) / 2, (1 + level) / 2], axis=0).T

        with own_settings():
            found = in_batches(ends, vectors.reshape(-1, vectors.shape[-1]), _LAGS_AT_ONCE)
        low, high = found.T.reshape(2, *vectors.shape[:-1])
        return low, high

    def __repr__(self) -> str:
        text = (
            f"{count_draws(self.draws):,} draws by {self.sampler}, R-hat {self.r_hat:.3f}, "
            f"effective size {self.ess:,.0f}"
        )
        if self.log_evidence is None:
            return text
        return f"{text}, log evidence {self.log_evidence:.2f} ± {self.log_evidence_error:.2f}"
