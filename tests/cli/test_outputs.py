"""Several outputs from one run, and options that are given twice."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyogrio
import pytest
import rasterio
import xarray as xr
from edges import by_hand
from matplotlib.image import imread
from typer.main import get_command

from jaxkrige._cli import figures
from jaxkrige._cli.commands import app
from jaxkrige._workflow.predictor import Predictor

DATA = "wells.csv --model model.json"

pytestmark = pytest.mark.usefixtures("among_wells")


def test_every_format_and_the_picture_come_from_one_kriging(run, monkeypatch):
    kriged, drawn, predict, maps = [], [], Predictor.predict, figures.maps
    monkeypatch.setattr(
        Predictor, "predict", lambda s, t, *a: kriged.append(t.size) or predict(s, t, *a)
    )
    monkeypatch.setattr(figures, "maps", lambda r, *a, **k: drawn.append(r) or maps(r, *a, **k))
    monkeypatch.setattr("jaxkrige._cli.previews._PIXELS", 5)
    monkeypatch.setattr("jaxkrige._data.targets._PIECE_SIDES", {2: (3, 4)})
    names = ["a.png", "a.csv", "a.tif", "a.nc", "a.zarr", "a.asc"]
    out = run(f"krige {DATA} --cell 5 --json -o {' -o '.join(names)}").out
    assert set(json.loads(out)["files"]) == {*names, "a_std.asc"}
    table = pd.read_csv("a.csv")
    cells = table[["x", "y"]].to_numpy()
    expected = by_hand(cells)[0]
    assert sum(kriged) == len(cells) and len(kriged) > 4
    np.testing.assert_allclose(table["mean"], expected)
    for name in ("a.tif", "a.asc"):
        with rasterio.open(name) as raster:
            np.testing.assert_allclose([v[0] for v in raster.sample(cells)], expected, rtol=1e-6)
    for name in ("a.nc", "a.zarr"):
        with xr.open_dataset(name) as dataset:
            np.testing.assert_allclose(dataset["mean"].values.ravel(), expected)
    (shown,) = drawn
    assert shown.mean.shape == (4, 4) and imread("a.png").std() > 0.05
    np.testing.assert_allclose(shown.mean.ravel(), by_hand(shown.targets.points())[0])


@pytest.mark.parametrize(
    ("line", "column"),
    [
        (f"validate {DATA}", "mean"),
        (f"simulate {DATA} --at wells.csv", "draw_1"),
    ],
)
def test_points_go_to_each_output(line, column, run):
    run(f"{line} -o a.png -o a.csv -o a.gpkg")
    np.testing.assert_allclose(
        pd.read_csv("a.csv")[column], pyogrio.read_dataframe("a.gpkg")[column]
    )
    assert imread("a.png").std() > 0.05


def test_a_fit_and_bins_go_with_their_pictures(run):
    run("fit wells.csv --model exponential -o fit.json -o fit.png")
    out = run("variogram wells.csv --model fit.json -o bins.csv -o bins.png").out
    assert out.splitlines()[1:] == ["Wrote bins.csv", "Wrote bins.png"]
    assert "gamma" in pd.read_csv("bins.csv")
    assert min(imread(name).std() for name in ("fit.png", "bins.png")) > 0.05


@pytest.mark.parametrize("names", ["a.csv -o ./a.csv", "a.asc -o a_std.asc", "a.csv -o a.jpg"])
def test_outputs_are_all_checked_before_any_is_written(names, run):
    assert "a." in run(f"krige {DATA} -o {names}", 1).err
    assert len(list(Path().iterdir())) == 2


def test_no_option_keeps_the_last_of_two_values_in_silence(run):
    assert "--value is given as 'head' and 'x'" in run(f"fit {DATA} --value head --value x", 2).err
    for name, command in get_command(app).commands.items():
        for option in command.params:
            first = option.opts[0]
            if option.secondary_opts:
                with pytest.raises(Exception, match="not both"):
                    command.make_context(name, [first, option.secondary_opts[0]])
            elif first.startswith("-") and not (option.multiple or option.is_flag):
                with pytest.raises(Exception, match="'30' and '40'"):
                    command.make_context(name, [first, "30", f"{first}=40"])


def test_lists_add_up_and_a_value_may_be_repeated(run):
    bands = "--quantiles 0.1,0.5 --quantiles 0.9 --exceed 3 --exceed 4"
    run(f"krige {DATA} --cell 5 --cell 5 {bands} -o a.csv")
    assert list(pd.read_csv("a.csv"))[4:] == ["q10", "q50", "q90", "exceed_3", "exceed_4"]
