import runpy
from pathlib import Path

import numpy as np
import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"


def test_new_wells_move_to_the_empty_side_and_lower_the_variance(monkeypatch):
    monkeypatch.setattr("sys.argv", ["", "60"])
    found = runpy.run_path(str(EXAMPLES / "place_wells.py"))
    assert found["history"][-1] < 0.8 * found["history"][0]
    assert (found["new_wells"][:, 0] > 6).all()


def test_the_learned_warp_lowers_the_error_at_held_out_sites():
    found = runpy.run_path(str(EXAMPLES / "learned_warp.py"))
    assert found["warped_error"] < 0.7 * found["plain_error"]


def test_the_neural_mean_beats_a_linear_drift_with_honest_intervals(monkeypatch):
    monkeypatch.setattr("sys.argv", ["", "3000", "150"])
    found = runpy.run_path(str(EXAMPLES / "learned_mean.py"))
    assert found["errors"].dtype == "float32"
    assert found["learned_error"] < 0.7 * found["linear_error"] and 0.92 < found["coverage"] < 0.98


def test_the_influence_through_bins_a_fit_and_tiles_matches_differences(monkeypatch, x64):
    monkeypatch.setattr("jax.config.update", lambda *setting: None)
    found = runpy.run_path(str(EXAMPLES / "influence.py"))
    step = 1e-6 * np.random.default_rng(0).normal(size=300)
    ends = [
        found["with_influence"](found["values"] + s, found["tiles"])[0][0] for s in (step, -step)
    ]
    assert found["error"] < 1e-6
    assert float(ends[0] - ends[1]) / 2 == pytest.approx(float(found["influence"] @ step), rel=1e-4)
