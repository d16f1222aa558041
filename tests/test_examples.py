import runpy
from pathlib import Path

EXAMPLES = Path(__file__).parents[1] / "examples"


def test_new_wells_move_to_the_empty_side_and_lower_the_variance(monkeypatch):
    monkeypatch.setattr("sys.argv", ["", "60"])
    found = runpy.run_path(str(EXAMPLES / "place_wells.py"))
    assert found["history"][-1] < 0.8 * found["history"][0]
    assert (found["new_wells"][:, 0] > 6).all()


def test_the_learned_warp_lowers_the_error_at_held_out_sites():
    found = runpy.run_path(str(EXAMPLES / "learned_warp.py"))
    assert found["warped_error"] < 0.7 * found["plain_error"]
