"""The `bayes_factor` verb."""

import math

import numpy as np

from jaxkrige._messages import warn
from jaxkrige._records import Record
from jaxkrige._results import Fit


class BayesFactor(Record, eq=True):
    """The natural `log` of the factor, with its Monte Carlo `log_error`."""

    log: float
    log_error: float

    @property
    def value(self) -> float:
        """Above 1, the data favour the first fit."""
        return math.exp(self.log) if self.log < 700 else math.inf


def bayes_factor(first: Fit, second: Fit) -> BayesFactor:
    """p(values | first) / p(values | second), for two Bayesian fits to the same values.

    The result has `.value`, its logarithm `.log`, and `.log_error`, a Monte Carlo standard error.
    Like any Bayes factor it depends on the priors, and a vaguer one counts against its model.
    """
    a, b = (getattr(fit, "posterior", None) for fit in (first, second))
    if a is None or b is None:
        raise ValueError("A Bayes factor compares two fits made with method='bayes'.")
    if a.log_evidence is None or b.log_evidence is None:
        raise ValueError(
            "A model with no sill, such as Power, has no evidence. Compare by cross_validate."
        )
    if not np.allclose(a.checksum, b.checksum, rtol=1e-12, atol=1e-9 * a.checksum[2]):
        raise ValueError(
            "The two fits are of different values or transforms, so their evidence cannot be "
            "compared. Fit both to the same data, with the same transform."
        )
    if not (first.converged and second.converged):
        warn(["A sampler did not converge, so the Bayes factor may be off by more than its error."])
    error = math.hypot(a.log_evidence_error, b.log_evidence_error)
    return BayesFactor(a.log_evidence - b.log_evidence, error)
