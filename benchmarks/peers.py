"""Other tools' predictions, and the recorded scores that `accuracy` and `field` compare with.

`python -m benchmarks peers` remakes those scores. It needs R with gstat, and the `bench` extra.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import special
from scipy.spatial import KDTree

from benchmarks.cases import field_cases, recorded_cases
from benchmarks.measure import DATA, measure_r
from benchmarks.scoring import LEVELS, Tool, score

_GSTAT = """
d <- data.frame(x = sites[, 1], y = sites[, 2], z = values[, 1]); coordinates(d) <- ~x + y
at <- data.frame(x = targets[, 1], y = targets[, 2]); coordinates(at) <- ~x + y
tryCatch({
  model <- suppressWarnings(fit.variogram(variogram(z ~ 1, d), vgm(c("Sph", "Exp", "Gau", "Ste")),
                                          fit.kappa = TRUE))
  found <- krige(z ~ 1, d, at, model, debug.level = 0)
  c(found$var1.pred, found$var1.var)
}, error = function(e) rep(NaN, 2 * nrow(targets)))
"""


def run(quick: bool = False) -> list[dict]:
    """Each peer on each case, beside the recorded CRPS."""
    if not (DATA / "field_scores.csv").exists():
        return [{"case": "peers", "tool": "", "note": "missing: no JAXKRIGE_DATA"}]
    recorded = pd.concat(
        pd.read_csv(DATA / f"{name}_scores.csv").rename(columns={"peer": "method"})
        for name in ("field", "peer")
    ).set_index(["case", "method"])
    rows = []
    for cases, tools in ((field_cases(), FIELD), (recorded_cases(), STANDARD)):
        for case in list(cases)[: 1 if quick else None]:
            for name, tool in tools.items():
                found = score(case, tool) | {"recorded_crps": recorded.crps.get((case.name, name))}
                rows.append({"case": case.name, "tool": name, **found})
    return rows


def gaussian(mean: np.ndarray, variance: np.ndarray) -> tuple:
    mean, std = np.asarray(mean), np.sqrt(np.maximum(np.asarray(variance), 0))
    return mean, mean[:, None] + std[:, None] * special.ndtri(LEVELS)


def gstat(sites: np.ndarray, values: np.ndarray, targets: np.ndarray) -> tuple:
    """The best of four families by weighted least squares."""
    found = measure_r(_GSTAT, 1, sites=sites, values=values, targets=targets)
    return gaussian(
        *np.full((2, len(targets)), np.nan) if found.missing else found.answer.reshape(2, -1)
    )


def gstat_on_logarithms(sites: np.ndarray, values: np.ndarray, targets: np.ndarray) -> tuple:
    """Zeros are shifted by half the least positive value. Negative values have no answer."""
    if values.min() < 0:
        return gaussian(*np.full((2, len(targets)), np.nan))
    shift = 0 if values.min() > 0 else values[values > 0].min() / 2
    quantiles = np.exp(gstat(sites, np.log(values + shift), targets)[1]) - shift
    return quantiles[:, :-2].mean(axis=1), quantiles


def pykrige(family: str) -> Tool:
    def predict(sites: np.ndarray, values: np.ndarray, targets: np.ndarray) -> tuple:
        from pykrige.ok import OrdinaryKriging

        return gaussian(*OrdinaryKriging(*sites.T, values, family).execute("points", *targets.T))

    return predict


def gstools(sites: np.ndarray, values: np.ndarray, targets: np.ndarray) -> tuple:
    import gstools as gs

    model = gs.Exponential(dim=2)
    try:
        model.fit_variogram(*gs.vario_estimate(sites.T, values))
    except (RuntimeError, ValueError):
        return gaussian(*np.full((2, len(targets)), np.nan))
    return gaussian(*gs.krige.Ordinary(model, sites.T, values)(targets.T))


def sklearn_process(sites: np.ndarray, values: np.ndarray) -> Callable:
    """Fit Matérn 3/2 with a length scale an axis and white noise; returns its predictor."""
    from sklearn.gaussian_process import GaussianProcessRegressor
    from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

    centre, unit = sites.mean(axis=0), sites.std(axis=0).max()
    kernel = ConstantKernel() * Matern(np.ones(sites.shape[1]), nu=1.5) + WhiteKernel(0.1)
    process = GaussianProcessRegressor(kernel, normalize_y=True)
    process.fit((sites - centre) / unit, values)
    return lambda targets: process.predict((targets - centre) / unit, return_std=True)


def scikit_learn(sites: np.ndarray, values: np.ndarray, targets: np.ndarray) -> tuple:
    mean, std = sklearn_process(sites, values)(targets)
    return gaussian(mean, std**2)


def quantile_forest(sites: np.ndarray, values: np.ndarray, targets: np.ndarray) -> tuple:
    """On the coordinates, and the values of and distances to the ten nearest sites."""
    from sklearn.ensemble import RandomForestRegressor

    def features(points: np.ndarray, first: int) -> np.ndarray:
        distances, near = KDTree(sites).query(points, range(first, first + 10))
        return np.hstack([points, values[near], distances])

    known, wanted = features(sites, 2), features(targets, 1)
    forest = RandomForestRegressor(300, min_samples_leaf=5, max_features=1 / 3, random_state=0)
    weights = np.zeros((len(targets), len(sites)))
    for own, theirs in zip(forest.fit(known, values).apply(wanted).T, forest.apply(known).T):
        shared = own[:, None] == theirs
        weights += shared / shared.sum(axis=1, keepdims=True)
    quantiles = [np.quantile(values, LEVELS, weights=row, method="inverted_cdf") for row in weights]
    return forest.predict(wanted), np.array(quantiles)


FIELD = {
    "gstat": gstat,
    "gstat-log": gstat_on_logarithms,
    "pykrige-default": pykrige("linear"),
    "quantile-forest": quantile_forest,
}
STANDARD = {
    "gstat": gstat,
    "pykrige-default": pykrige("linear"),
    "pykrige-spherical": pykrige("spherical"),
    "gstools-exponential": gstools,
    "sklearn-matern": scikit_learn,
}
