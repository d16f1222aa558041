"""Every pair of features is refused at the door, or two routes to the same answer agree."""

import re
from dataclasses import replace
from functools import cache
from itertools import combinations

import geopandas
import numpy as np
import pytest
import shapely
from reference import field

import jaxkrige as jk
from jaxkrige._workflow.compatibility import CLASHES, MATRICES

pytestmark = pytest.mark.filterwarnings("ignore::jaxkrige.KrigingWarning")

POINTS, WAVES = field(3, 60, noise=0.2)
VALUES = np.exp(WAVES / 2)
CENTRES, SIDE = np.array([[0.3, 0.35], [0.7, 0.6], [0.45, 0.8]]), 0.2
BOXES = geopandas.GeoSeries(shapely.box(*(CENTRES - SIDE / 2).T, *(CENTRES + SIDE / 2).T))
SPATIAL = jk.Nugget(0.02) + jk.Exponential(0.3, 0.6)
FEATURES = (
    *("times", "polygons", "gaps", "calibrate", "bounds", "a Bayesian fit", "bootstrap"),
    *("cokriging", "neighbors", "block", "transform", "geographic", "covariates", "within"),
    MATRICES,
)


@cache
def fitted(method):
    sampling = {}
    if method == "bayes":
        sampling = {"sampler": "gibbs", "chains": 1, "draws": 20, "warmup": 50}
    return jk.fit(POINTS, VALUES, SPATIAL, method=method, **sampling)


class Case:
    """The data, the model and the options of a job that has those features."""

    def __init__(self, features):
        self.features, self.values, self.rows = features, VALUES, np.arange(60)
        self.model = self._model()
        settings = {"calibrate": True, "bounds": (0.1, 4), "neighbors": 20, "transform": "log"}
        self.options = {name: settings[name] for name in features & settings.keys()}
        self.options |= {"geographic": True} if "geographic" in features else {}
        if features & {"gaps", "cokriging"}:
            self.values = np.column_stack([VALUES, VALUES[::-1]])
        if "gaps" in features:
            self.values[::7, 1] = np.nan

    def _model(self):
        features = self.features
        model = SPATIAL._stretched(100 if "geographic" in features else 1)
        if "times" in features:
            model = jk.SpaceTime(model, jk.Exponential(1, 4))
        if "cokriging" in features and "times" not in features:
            model = jk.Coregionalization([model], [[[1, 0.4], [0.4, 1]]])
        if not features & {"a Bayesian fit", "bootstrap"}:
            return model
        # One fit is made, and relabelled: that it suits the data does not matter here.
        fit = fitted("bayes" if "a Bayesian fit" in features else "reml")
        labels = {"covariates": int("covariates" in features), "_footprint": None}
        labels |= {"transform": 0.0 if "transform" in features else None}
        fit = replace(fit, geographic="geographic" in features, **labels)
        if "geographic" in features and fit.posterior:
            draws = fit.posterior.draws._stretched(100)
            fit = replace(fit, posterior=replace(fit.posterior, draws=draws))
        return replace(fit, model=model) if features & {"times", "cokriging", "geographic"} else fit

    def at_data(self, rows=slice(None)):
        given = {"coords": POINTS[rows], "values": self.values[rows], "model": self.model}
        if "times" in self.features:
            given["times"] = (self.rows % 3)[rows]
        if "cokriging" in self.features and "times" in self.features:
            given["cokriging"] = True
        if "covariates" in self.features:
            given["covariates"] = np.cos(9 * POINTS[rows, 0])
        return given | self.options

    def at_targets(self, targets, count=3, time=1, covariate=0.5):
        given = {"targets": targets}
        if "times" in self.features:
            given["target_times"] = [time]
        if "covariates" in self.features:
            given["target_covariates"] = np.full(count, covariate)
        return given

    def mapping(self):
        settings = {"block": SIDE, "within": "hull", "bootstrap": 2}
        options = {name: settings[name] for name in self.features & settings.keys()}
        return options | ({"return_covariance": True} if MATRICES in self.features else {})

    @property
    def targets(self):
        return BOXES if "polygons" in self.features else CENTRES

    def krige(self, **changes):
        return jk.krige(**self.at_data() | self.at_targets(self.targets) | self.mapping() | changes)


def clashes(features):
    if MATRICES in features and "neighbors" in features:
        features = features | {"local kriging"}
    return [pair for pair in CLASHES if set(pair) <= features]


def check_against_another_support(case, found):
    """A polygon and its block; an area and its points; or points and the grid that holds them."""
    as_block = case.features - {"polygons"} | {"block"}
    if "polygons" in case.features and not clashes(as_block) and "neighbors" not in as_block:
        block = case.krige(targets=CENTRES, block=SIDE)
        np.testing.assert_allclose(found.mean, block.mean, rtol=0.01)
        np.testing.assert_allclose(found.std, block.std, rtol=0.05)
    if case.features & {"polygons", "block"} and "neighbors" not in case.features:
        nodes = CENTRES[:, None] + (np.indices((12, 12)).reshape(2, -1).T - 5.5) * SIDE / 12
        points = case.at_targets(nodes.reshape(-1, 2), 432) | {"return_covariance": False}
        means = case.krige(**points, block=None).mean.reshape(3, 144, *found.mean.shape[1:])
        np.testing.assert_allclose(found.mean, means.mean(axis=1), rtol=0.01)
    if "polygons" not in case.features:
        grid = jk.Grid(*np.sort(CENTRES.T))
        cells = case.krige(**case.at_targets(grid, (3, 3)))
        x, y = np.argsort(np.argsort(CENTRES.T))
        for name in ("mean", "std"):
            on_grid = np.reshape(getattr(cells, name), (3, 3, *found.mean.shape[1:]))[y, x]
            np.testing.assert_allclose(on_grid, getattr(found, name), rtol=1e-4)


def check_draws(case, found):
    options = case.at_data() | case.at_targets(case.targets) | case.mapping()
    options.pop("return_covariance", None)
    draws = jk.simulate(**options, seed=0, size=1500)
    for level in (0.1, 0.5, 0.9):
        below = (draws <= found.quantile(level)).mean(axis=0)
        assert abs(below - level).max() < 4.5 * (level * (1 - level) / 1500) ** 0.5


def check_holding_out(case):
    row, held = 10, jk.cross_validate(**case.at_data())
    there = case.at_targets(POINTS[[row]], 1, row % 3, np.cos(9 * POINTS[row, 0]))
    again = jk.krige(**case.at_data(case.rows != row) | there)
    np.testing.assert_allclose(held.mean[row], again.mean[0], rtol=1e-6)
    if "calibrate" not in case.features:
        np.testing.assert_allclose(held.std[row], again.std[0], rtol=1e-5)


@pytest.mark.parametrize("pair", list(combinations(FEATURES, 2)), ids=" and ".join)
def test_refused_at_the_door_or_the_same_by_two_routes(pair, monkeypatch):
    case = Case(set(pair))
    if refused := clashes(case.features):
        monkeypatch.delattr("jaxkrige._verbs.krige.fitted_predictor")
        with pytest.raises(ValueError, match=re.escape(" does not go with ".join(refused[0]))):
            case.krige()
        return
    found = case.krige()
    assert np.isfinite(found.std).all() and (found.std > 0).all()
    if MATRICES in pair and "transform" not in pair and "gaps" not in pair:
        np.testing.assert_allclose(np.diag(found.covariance), found.variance, rtol=1e-6)
    if not (MATRICES in pair and "gaps" in pair):
        check_against_another_support(case, found)
    if not case.features & {"gaps", "cokriging", "block", "bootstrap"}:
        check_draws(case, found)
    if not case.features & {"polygons", "block", "bootstrap", "within", MATRICES}:
        check_holding_out(case)
