"""Programs kept between runs give the answers of fresh ones, and are never the wrong ones."""

import jax
import numpy as np
import pytest

import jaxkrige as jk
from jaxkrige._numerics import compiling

TRACED = []


def scaled(model, lags, names):
    TRACED.append(1)
    return {"gamma": len(names) * model(lags), "model": model}


@pytest.fixture
def new_run(tmp_path, monkeypatch):
    def start():
        compiling.keep_traces(tmp_path)
        TRACED.clear()
        return compiling.quick_jit(scaled, static_argnames="names")

    monkeypatch.setattr(compiling, "_traces", None)
    return start


LAGS = np.array([[1.0], [2.0]])


def test_a_later_run_traces_nothing(new_run):
    new_run()(jk.Exponential(1, 3), LAGS, frozenset("ab"))
    assert TRACED
    found = new_run()(jk.Exponential(5, 6), LAGS, frozenset("ba"))
    assert not TRACED
    np.testing.assert_allclose(found["gamma"], 10 * (1 - np.exp([-0.5, -1])), rtol=1e-6)
    assert isinstance(found["model"], jk.Exponential) and found["model"].range == 6


def test_anything_that_shapes_the_program_gets_its_own(new_run):
    cases = [
        (jk.Exponential(1, 3), LAGS, "a"),
        (jk.Gaussian(1, 3), LAGS, "a"),
        (jk.Gaussian(1, 3), LAGS, "ab"),
        (jk.Gaussian(1, 3), LAGS[:1], "a"),
        (jk.Spectral([1], [1], 1), LAGS, "a"),
        (jk.Spectral([1], [1], 3), LAGS, "a"),
    ]
    for double in (False, True):
        with jax.enable_x64(double):
            for case in cases:
                found, expected = new_run()(*case)["gamma"], scaled(*case)["gamma"]
                np.testing.assert_allclose(found, expected, rtol=1e-6, strict=True)


def test_a_closure_is_not_kept(new_run):
    new_run()

    def times(factor):
        return compiling.quick_jit(lambda x: x * factor)

    assert (times(2)(1), times(3)(1)) == (2, 3)


def test_a_damaged_file_is_replaced(new_run, tmp_path):
    expected = new_run()(jk.Exponential(1, 3), LAGS, "a")["gamma"]
    (kept,) = tmp_path.iterdir()
    kept.write_bytes(kept.read_bytes()[:-9])
    np.testing.assert_array_equal(new_run()(jk.Exponential(1, 3), LAGS, "a")["gamma"], expected)
    assert TRACED
