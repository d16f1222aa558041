"""Values that cannot be averaged as they stand: directions and classes."""

import re

import numpy as np
import pandas as pd
import pytest
from edges import COORDS, GRID, MODEL, VALUES, by_hand

import jaxkrige as jk
from jaxkrige._data.angles import wrapped_angles

pytestmark = pytest.mark.filterwarnings("error::jaxkrige.KrigingWarning")


def bearing(points, swing=40):
    return swing * np.sin(points[:, 0] / 12 + points[:, 1] / 20)


def error(found, truth):
    return np.sqrt(np.mean(((found - truth + 180) % 360 - 180) ** 2))


def test_directions_about_north_are_told_and_the_remedy_works(run, tmp_path):
    wind, cells = bearing(COORDS) % 360, GRID.points()
    with pytest.warns(jk.KrigingWarning, match="look like directions") as caught:
        wrong = jk.krige(COORDS, wind, cells, MODEL).mean
    limit = float(re.search(r"Subtract 360 from those above (\d+)", str(caught[0].message))[1])
    mended = jk.krige(COORDS, wind - 360 * (wind > limit), cells, MODEL).mean
    np.testing.assert_allclose(mended, by_hand(cells, bearing(COORDS))[0])
    assert error(mended, bearing(cells)) < 10 < 50 < error(wrong, bearing(cells))

    table, model = tmp_path / "wind.csv", tmp_path / "model.json"
    pd.DataFrame(COORDS, columns=["x", "y"]).assign(wind=wind).to_csv(table, index=False)
    jk.save(MODEL, model)
    assert "Subtract 360" in run(f"krige {table} --model {model} --cell 5 -o {tmp_path}/a.csv").err


def test_directions_all_round_are_kriged_by_their_sine_and_cosine():
    wind, cells = (6 * COORDS[:, 0] + 180) % 360, GRID.points()
    with pytest.warns(jk.KrigingWarning, match="the sine and the cosine of the angle"):
        wrong = jk.krige(COORDS, wind, cells, MODEL).mean
    parts = np.c_[np.sin(np.radians(wind)), np.cos(np.radians(wind))]
    mended = np.degrees(np.arctan2(*jk.krige(COORDS, parts, cells, MODEL).mean.T))
    truth = 6 * cells[:, 0] + 180
    assert error(mended, truth) < error(wrong, truth) / 2


@pytest.mark.parametrize("seed", range(5))
def test_directions_are_known_in_any_unit_and_amounts_are_left_alone(seed):
    random = np.random.default_rng(seed)
    points = random.uniform(0, 100, (100, 2))
    wind = (bearing(points) + random.normal(0, 15, 100)) % 360
    for values in wind, wind - 180, wind / 2, np.radians(wind), np.round(wind / 45) % 8 * 45:
        assert list(wrapped_angles(points, values, None))
    days = np.repeat(np.arange(10), 10)
    assert list(wrapped_angles(points[days.argsort(kind="stable") % 10], wind, days))

    rain = np.maximum(random.normal(0, 1, 100), 0) ** 2
    spike = np.where(np.arange(100), random.uniform(0, 1, 100), 355)
    for amounts in points[:, 0], bearing(points), random.uniform(size=100), rain, spike:
        for top in 360, 180, 6.28:
            scaled = top * (amounts - amounts.min()) / np.ptp(amounts)
            assert not list(wrapped_angles(points, scaled, None))


def test_categories_are_refused_and_their_indicators_give_the_chances():
    soil = pd.Series(np.digitize(VALUES, [2.5, 3.5]) + 1, dtype="category")
    for values in soil, soil.array, soil.to_frame("soil"), soil.cat.rename_categories(list("abc")):
        with pytest.raises(ValueError, match=r"are categories.*get_dummies"):
            jk.krige(COORDS, values, GRID, MODEL)
    with pytest.raises(ValueError, match="are categories"):
        jk.empirical_variogram(COORDS, soil)
    chances = jk.krige(COORDS, pd.get_dummies(soil), GRID.points(), MODEL, calibrate=False).mean
    expected = by_hand(GRID.points(), pd.get_dummies(soil).to_numpy(float))[0]
    np.testing.assert_array_equal(chances.argmax(axis=1), expected.argmax(axis=1))
