"""What each release pickled still loads, and new pickles name nothing private."""

import copy
import gzip
import pickle
import pickletools
import subprocess
import sys
from dataclasses import MISSING, fields
from itertools import product
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxkrige as jk
from jaxkrige._records import find_kind

FIXTURES = Path(__file__).parent / "fixtures"
FILES = ["models", "fits", "regressors", "results", "others"]


def released(name):
    return pickle.loads((FIXTURES / "pickles-0.1" / f"{name}.pickle").read_bytes())


@pytest.fixture(params=["as released", "pickled again"])
def loaded(request):
    if request.param == "as released":
        return released
    return lambda name: pickle.loads(pickle.dumps(released(name)))


def test_models(loaded):
    for name, (model, text) in loaded("models").items():
        saved = jk.load(FIXTURES / "format-1" / f"{name}.json")
        assert repr(model) == text and jax.tree.structure(model) == jax.tree.structure(saved)
        jax.tree.map(np.testing.assert_array_equal, model, saved)


def test_fits_give_the_same_maps(loaded):
    for fit, problem, options, mean, variance in loaded("fits").values():
        result = jk.krige(*problem, fit, **options)
        np.testing.assert_allclose([result.mean, result.variance], [mean, variance], rtol=1e-8)
        assert "leave-one-out" in fit.summary()


def test_regressors_predict_as_they_did(loaded):
    for regressor, targets, mean, std in loaded("regressors").values():
        np.testing.assert_allclose(regressor.predict(targets, True), [mean, std], rtol=1e-8)


def test_results_and_the_rest(loaded):
    for result, *expected in loaded("results").values():
        np.testing.assert_allclose([result.mean, result.std, result.quantile(0.9)], expected)
    others = loaded("others")
    assert others["ranking"].best.sites == 30 and others["prediction"].error is None
    assert np.isfinite(jk.predict(others["system"], [[50.0, 50.0]]).mean).all()


def test_a_new_process_needs_no_import_first(tmp_path):
    (tmp_path / "new.pickle").write_bytes(pickle.dumps(released("fits")))
    for path in FIXTURES / "pickles-0.1" / "fits.pickle", tmp_path / "new.pickle":
        code = f"import pickle; pickle.load(open({str(path)!r}, 'rb'))['bayes'][0].summary()"
        subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("name", FILES)
def test_new_pickles_name_only_public_classes(name):
    named = [
        arg
        for op, arg, _ in pickletools.genops(pickle.dumps(released(name), 3))
        if op.name == "GLOBAL"
    ]
    ours = {entry for entry in named if entry.startswith("jaxkrige")}
    public = {f"jaxkrige {name}" for name in jk.__all__} | {"jaxkrige.sklearn KrigingRegressor"}
    assert ours and ours <= public


def test_a_new_fit_keeps_its_options_through_a_copy():
    _, (coords, values, _), *_ = released("fits")["auto"]
    fit = jk.fit(coords, values, jk.Nugget(0.1) + jk.Exponential(1, 40), hold="range")
    assert copy.deepcopy(fit)._options.hold == ("range",)


@pytest.fixture(params=product(["0.2", "0.3"], ["as released", "pickled again"]), ids=" ".join)
def later_release(request):
    version, form = request.param

    def load(name):
        found = pickle.loads((FIXTURES / f"pickles-{version}" / f"{name}.pickle").read_bytes())
        return found if form == "as released" else pickle.loads(pickle.dumps(found))

    return load


@pytest.mark.filterwarnings("ignore::jaxkrige.KrigingWarning")
def test_fits_of_later_releases_give_the_same_maps(later_release):
    """Only a calibrated variance may differ, since it is learnt at each call."""
    for fit, problem, options, mean, variance, summary in later_release("fits").values():
        result = jk.krige(*problem, fit, **options)
        np.testing.assert_allclose(result.mean, mean, rtol=1e-8)
        if not fit.calibrate:
            np.testing.assert_allclose(result.variance, variance, rtol=1e-6)
        assert fit.summary().replace("not fitted", "none") == summary.replace("not fitted", "none")


def test_results_of_later_releases_keep_their_distributions(later_release):
    for result, *expected in later_release("results").values():
        found = result.mean, result.std, result.quantile(0.9), result.exceedance(1.0)
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-12)


def test_the_rest_of_later_releases(later_release, x64):
    for regressor, targets, mean, _ in later_release("regressors").values():
        np.testing.assert_allclose(regressor.predict(targets), mean, rtol=1e-8)
    others = later_release("others")
    again = jk.predict(others["system"], others["tiles"])
    np.testing.assert_allclose(again.mean, others["prediction"].mean, atol=1e-9)
    assert others["optimum"].converged and others["ranking"].best.sites == 30


def test_nested_tiles_of_the_second_release_still_map(x64):
    stored = Path(__file__).parent / "fixtures" / "pickles-0.2" / "nested-tiles.pickle.gz"
    for model, sites, grid, tiles in pickle.loads(gzip.decompress(stored.read_bytes())):
        system = jk.condition(model, sites, np.sin(7 * sites).sum(axis=1), trend="linear")
        found, exact = jk.predict(system, tiles), jk.predict(system, grid.points())
        for ours, theirs in ((found.mean, exact.mean), (found.variance, exact.variance)):
            np.testing.assert_allclose(ours[grid.mask], theirs[grid.mask.ravel()], atol=1e-6)


def test_the_classes_that_pickles_reach_keep_their_names_and_fields():
    """Each line is a class that some public value holds. Add to the file, and take nothing away."""
    for line in (FIXTURES / "pickled-classes.txt").read_text().splitlines():
        name, *stored = line.split()
        own = {field.name: field for field in fields(find_kind(name))}
        assert set(stored) <= set(own), name
        assert all(own[added].default is not MISSING for added in set(own) - set(stored)), name
