"""What the verbs return."""

from jaxkrige._results.calibrated import KNOTS, Calibrated, Tails, with_mean_zero
from jaxkrige._results.fitted import Fit
from jaxkrige._results.mixed import Mixed, pooled
from jaxkrige._results.predictive import Predictive, band_names, normal_rule
from jaxkrige._results.rankings import Ranking, VariogramDerivative
from jaxkrige._results.result import Result, TrendEstimate
from jaxkrige._results.scores import Scores, standardized
from jaxkrige._results.validation import Validation
