"""What `cross_validate` returns."""

from functools import cached_property
from typing import Any

import numpy as np

from jaxkrige._data import Truncated
from jaxkrige._messages import counted, with_notes
from jaxkrige._results.predictive import Predictions
from jaxkrige._results.scores import Scores

_FEWEST_TO_DIVIDE = 60


class Validation(Predictions):
    """Each value's prediction from the other folds, by row of the data; NaN for dropped rows.

    Attributes:
        mean, variance, std: Of the predictions, in the original units and including any noise.
        observed: The values.
        folds: Each row's fold, or None for leave-one-out.
        refitted: Whether the model was fitted anew in each fold. If it was not, it has seen the
            held-out values, and the scores are a little optimistic.
        notes: Plain remarks.
    """

    observed: np.ndarray
    folds: np.ndarray | None
    refitted: bool
    notes: tuple[str, ...]
    _roughness: np.ndarray | None = None  # Of the ground around each row's site.
    _suspects: dict[str, np.ndarray] | None = None
    _below_limit: np.ndarray | None = None  # Whether each row is a non-detect, if any is.

    @property
    def suspects(self) -> Any:
        """A DataFrame of the values that their neighbours contradict; empty for clean data.

        It is indexed by the data's rows, the least likely first. Beside each `value` is what the
        other sites `predicted`, without the other suspects, and the `chance` of so large an error
        anywhere in a clean survey of this size. Several columns of values add the `column`.
        """
        import pandas as pd

        if self._suspects is None:
            raise ValueError("This stored validation has no suspects. Run cross_validate again.")
        return pd.DataFrame(self._suspects).set_index("row")

    @property
    def residuals(self) -> np.ndarray:
        """Observed less predicted; for a non-detect, 0 unless the prediction passes its limit."""
        return self._predictive.residuals(self.observed, self._below_limit)

    @property
    def standardized(self) -> np.ndarray:
        """Each value as a normal score of its distribution; if Gaussian, residual over
        deviation. A non-detect gets a seeded draw from the scores below its limit.
        """
        scores = self._predictive.standardized(self.observed)
        if self._below_limit is None:
            return scores
        draws = np.random.default_rng(0).standard_normal(len(scores))
        below = Truncated(0, 1, -np.inf, np.clip(scores, -38, 38)).at_score(draws)
        return np.where(self._below_limit, below, scores)

    @property
    def rmse(self) -> float:
        return self._summary.rmse

    @property
    def mae(self) -> float:
        return self._summary.mae

    @property
    def crps(self) -> float:
        """The mean continuous ranked probability score, in the values' units; lower is better."""
        return self._summary.crps

    @property
    def coverage(self) -> float:
        """The share of values inside their 95% interval."""
        return self._summary.coverage

    def _inside(self, level: float = 0.95) -> np.ndarray:
        """Whether each value is inside its interval; for a non-detect, the chance that it is."""
        return self._predictive.share_inside(self.observed, self._below_limit, level)

    def _grounds(self) -> dict[str, np.ndarray]:
        """Masks of the thirds of the values whose neighbours differ the least, and the most."""
        known = ~np.isnan(self.residuals)
        if self._roughness is None or known.sum() < _FEWEST_TO_DIVIDE:
            return {}
        low, high = np.quantile(self._roughness[known], [1 / 3, 2 / 3])
        return {
            "calm": known & (self._roughness <= low),
            "rough": known & (self._roughness >= high),
        }

    @cached_property
    def _summary(self) -> Scores:
        return self._predictive.scores(self.observed, self._below_limit)

    def __repr__(self) -> str:
        design = "Leave-one-out" if self.folds is None else f"{self.folds.max() + 1}-fold"
        how = "refitted in each fold" if self.refitted else "not refitted"
        spread = np.sqrt(np.nanmean(self.standardized**2))
        lines = [
            f"{design} cross-validation, with the model {how}",
            f"  {self._summary}",
            f"  standardised residuals have a root mean square of {spread:.3g}; 1 is ideal",
        ]
        if self._below_limit is not None:
            count = counted(int(self._below_limit.sum()), "non-detect")
            lines.append(f"  the error at {count} is only what a prediction has above the limit")
        if self._suspects and (found := len(self._suspects["row"])):
            lines.append(f"  {counted(found, 'value')} out of line with the rest: see .suspects")
        return with_notes(lines, self.notes)
