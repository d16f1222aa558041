"""Networks of hundreds of stations, against direct solves by NumPy."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import jaxkrige as jk
from jaxkrige import Exponential, Nugget, SpaceTime
from jaxkrige._kriging.exact import Exact

pytestmark = pytest.mark.filterwarnings("error::jaxkrige.KrigingWarning")

MODEL = SpaceTime(Exponential(1, 60), Exponential(1, 2)) + SpaceTime(Nugget(1.0)) + Nugget(0.1)
MONTHS, COLUMNS = 48, 40


class Network:
    """Independent records, one a column, of stations with lasting offsets."""

    def __init__(self, count):
        random = np.random.default_rng(count)
        self.places, months = random.uniform(0, 100, (count, 2)), np.arange(MONTHS)
        self.space = np.exp(-cdist(self.places, self.places) / 20)
        self.time = np.exp(-1.5 * abs(months[:, None] - months))
        across, along = map(np.linalg.cholesky, (self.space, self.time))
        weather = across @ random.standard_normal((COLUMNS, count, MONTHS)) @ along.T
        weather += random.normal(0, 1, (COLUMNS, count, 1))
        self.values = random.normal(weather, 0.1**0.5).reshape(COLUMNS, -1).T
        self.station, self.month = np.indices((count, MONTHS)).reshape(2, -1)
        self.coords = self.places[self.station]

    def covariance(self, first, second):
        stations, months = (np.ix_(own[first], own[second]) for own in (self.station, self.month))
        offsets = (stations[0] == stations[1]) * (1 + 0.1 * (months[0] == months[1]))
        return self.space[stations] * self.time[months] + offsets

    def solved(self, known, wanted):
        """Simple kriging, which knows the mean and so has the advantage."""
        weights = np.linalg.solve(self.covariance(known, known), self.covariance(known, wanted))
        return weights.T @ self.values[known]

    def kriged(self, known, wanted, nudge=0.0):
        return jk.krige(
            self.coords[known],
            self.values[known],
            self.coords[wanted] + nudge,
            MODEL,
            times=self.month[known],
            target_times=self.month[wanted],
        )


def rms(errors):
    return np.sqrt(np.mean(errors**2))


@pytest.mark.parametrize("count", [350, 450])
def test_gaps_are_filled_as_well_as_with_each_stations_own_record(count):
    network = Network(count)
    lacking = np.isin(network.station, np.argsort(network.places.sum(axis=1))[20:44:4])
    run = abs(network.month - 23) <= 3
    gaps = lacking & run
    found, truth = network.kriged(~gaps, gaps, nudge=1e-12), network.values[gaps]
    # Every station in the missing months, and those that lack them for 20 steps either side.
    direct = network.solved((run | lacking & (network.month < 47)) & ~gaps, gaps)
    assert rms(found.mean - truth) < rms(direct - truth)
    assert rms((found.mean - truth) / found.std) == pytest.approx(1, abs=0.1)


def test_held_out_gaps_are_as_if_missing_and_a_fit_solves_each_window_once(monkeypatch):
    monkeypatch.setattr("jaxkrige._kriging.choice.GLOBAL_UP_TO", 100)
    monkeypatch.setattr("jaxkrige._kriging.spacetime.districts._CROWDED", 10)
    network = Network(20)
    some = network.month < 16
    data, times = (network.coords[some], network.values[some, 0]), network.month[some]
    found = jk.cross_validate(*data, MODEL, times=times, folds="gap")
    gap = np.zeros_like(some)
    gap[some] = found.folds == found.folds[40]
    again = network.kriged(some & ~gap, gap)
    np.testing.assert_allclose(found.mean[gap[some]], again.mean[:, 0])
    np.testing.assert_allclose(found.std[gap[some]], again.std[:, 0])

    solve, solved = Exact.__init__, []
    monkeypatch.setattr(Exact, "__init__", lambda *args: solved.append(1) or solve(*args))
    fit = jk.fit(*data, MODEL, times=times, calibrate=True)
    assert fit.scores and len(solved) == 3 * 2  # Districts, and periods.
