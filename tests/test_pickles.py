"""What release 0.1 pickled still loads, and new pickles name nothing private."""

import copy
import pickle
import pickletools
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxkrige as jk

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
