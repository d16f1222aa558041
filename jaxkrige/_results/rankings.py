"""What `rank_models` and `variogram_derivative` return."""

import numpy as np

from jaxkrige._messages import counted, with_notes
from jaxkrige._models import Model
from jaxkrige._records import Record
from jaxkrige._results.fitted import Fit
from jaxkrige._variography.empirical import EmpiricalVariogram


class VariogramDerivative(Record):
    """Spectral fits to a variogram of `b` bins, for `r` basis dimensions, and their derivatives.

    Attributes:
        variogram: The empirical variogram.
        dims: The basis dimensions.
        gamma: Each fit at the `lags`, `(r, b)`.
        slopes: Its derivative there, `(r, b)`, in squared units of the values a unit length.
        converged: Whether every fit did.
    """

    variogram: EmpiricalVariogram
    dims: tuple[float, ...]
    gamma: np.ndarray
    slopes: np.ndarray
    converged: bool

    @property
    def lags(self) -> np.ndarray:
        return self.variogram.lags

    def __repr__(self) -> str:
        names = ["lag", *(f"dim {dim:g}" for dim in self.dims)]
        rows = ("".join(f"{x:12.4g}" for x in row) for row in zip(self.lags, *self.slopes))
        return "\n".join(["Derivative of the variogram", "".join(f"{n:>12}" for n in names), *rows])


class Ranking(Record):
    """Parametric families, ranked in two ways. Print it to read it.

    Attributes:
        by_likelihood: Each family's BIC less the lowest, best first. BIC is -2 log L + k log n
            for the restricted likelihood L, k parameters and n values.
        by_derivative: The share of the estimated derivative's weighted square that each family
            leaves unexplained, best first. For `"nugget"` it is 0 if the variogram is flat to
            within three standard errors, and otherwise 1.
        fits: Each family's fit by restricted likelihood, ready for `krige`.
        matches: Each family's member that best follows the derivative.
        derivative: The estimate that they were matched to, averaged over its dimensions.
        notes: Plain remarks on the data and the ranking.
    """

    by_likelihood: dict[str, float]
    by_derivative: dict[str, float]
    fits: dict[str, Fit]
    matches: dict[str, Model]
    derivative: VariogramDerivative
    notes: tuple[str, ...]

    @property
    def best(self) -> Fit:
        """The fit that is first by likelihood, the more reliable of the two rankings."""
        return self.fits[next(iter(self.by_likelihood))]

    def __repr__(self) -> str:
        width, places = max(map(len, ["family", *self.fits])), list(self.by_derivative)
        lines = [
            f"Variogram families for {counted(self.best.sites, 'site')}",
            f"  {'family':{width}}  likelihood (ΔBIC)  derivative (misfit)  fit by likelihood",
        ]
        for place, (name, gap) in enumerate(self.by_likelihood.items(), 1):
            likelihood = f"{place} ({gap:.1f})"
            derivative = f"{places.index(name) + 1} ({self.by_derivative[name]:.1%})"
            lines.append(
                f"  {name:{width}}  {likelihood:17}  {derivative:19}  {self.fits[name].model}"
            )
        return with_notes(lines, self.notes)
