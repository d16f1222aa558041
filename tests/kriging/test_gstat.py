"""Kriging against gstat's recorded answers, and against KT3D's."""

import json
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import jaxkrige as jk

FIXTURE = json.loads((Path(__file__).parents[1] / "fixtures" / "kriging_gstat.json").read_text())
FRAMES = {name: pd.DataFrame(columns, dtype=float) for name, columns in FIXTURE["data"].items()}
XY = ["x", "y"]


def agrees(result, answer, tolerance=1e-6):
    for name in ("mean", "variance"):
        np.testing.assert_allclose(getattr(result, name), answer[name], rtol=tolerance, atol=1e-9)


def coregionalization(nuggets, sills, reach):
    return jk.Coregionalization([jk.Nugget(1), jk.Spherical(1, reach)], [nuggets, sills])


PAIR = coregionalization([[0.1, -0.5], [-0.5, 9]], [[1, -6], [-6, 80]], 50)


@pytest.fixture(scope="module", params=["generated", "meuse", "jura"])
def case(request, table):
    """The data, the targets, gstat's answers, and the settings of the script that made them."""
    if request.param == "generated":
        data, targets = FRAMES["plane"], FRAMES["plane_targets"]
        settings = jk.Spherical(1, 50), 0.1, 0.7, (10, 6)
    elif request.param == "meuse":
        soil, cells = table("meuse.csv"), table("meuse_grid.csv")[::100]
        data = soil.assign(
            value=np.log(soil.zinc), cover=soil.dist**0.5, error=0.02 + soil.dist / 10
        )
        targets = cells.assign(cover=cells.dist**0.5)
        settings = jk.Spherical(0.59, 900), 0.05, 5.9, (40, 40)
    else:
        data, targets = (
            metals.assign(value=metals.Cd, cover=metals.Zn, error=metals.Ni / 100)
            for metals in (table("jura_prediction.csv"), table("jura_validation.csv")[::3])
        )
        settings = jk.Spherical(0.35, 0.7), 0.5, 1.3, (0.2, 0.2)
    return data, targets, FIXTURE["answers"][request.param], settings


@pytest.mark.parametrize("kind", ["simple", "ordinary", "universal", "external", "error", "errors"])
def test_point_kriging(case, kind):
    data, targets, answers, (shape, nugget, known, _) = case
    options = {
        "simple": {"trend": known},
        "universal": {"trend": "linear"},
        "external": {"covariates": data.cover, "target_covariates": targets.cover},
        "error": {"noise": nugget},
        "errors": {"noise": data.error},
    }.get(kind, {})
    model = jk.Nugget(nugget * (kind != "error")) + shape
    agrees(jk.krige(data[XY], data.value, targets[XY], model, **options), answers[kind])


def test_block_kriging(case):
    data, targets, answers, (shape, nugget, _, sides) = case
    result = jk.krige(data[XY], data.value, targets[XY], jk.Nugget(nugget) + shape, block=sides)
    # gstat's default is the core's Gauss rule, with weights in single precision.
    with jax.enable_x64():
        system = jk.condition(jk.Nugget(nugget) + shape, data[XY].values, data.value.values)
        agrees(
            jk.predict(system, targets[XY].values, block=np.array(sides)), answers["block"], 1e-5
        )
    np.testing.assert_allclose(result.std, np.sqrt(answers["fine_block"]["variance"]), rtol=0.02)
    # Against 40 by 40 points, the rule's own error shows.
    fine = answers["fine_block"]
    np.testing.assert_allclose(result.mean, fine["mean"], atol=0.01 * shape.sill**0.5)
    np.testing.assert_allclose(result.variance, fine["variance"], atol=0.01 * shape.sill)


def test_trend_estimates(case):
    data, targets, answers, (shape, nugget, *_) = case
    drift = {"covariates": data.cover, "target_covariates": targets.cover}
    trend = jk.krige(data[XY], data.value, targets[XY], jk.Nugget(nugget) + shape, **drift).trend
    # gstat gives the trend at each target, whose variance is a parabola in the covariate.
    line = np.polyfit(targets.cover, answers["trend"]["mean"], 1)[::-1]
    parabola = np.polyfit(targets.cover, answers["trend"]["variance"], 2)[::-1]
    np.testing.assert_allclose(trend.coefficients, line, rtol=1e-6)
    np.testing.assert_allclose(trend.standard_errors**2, parabola[::2], rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "shape", "trend"),
    [
        ("quadratic", jk.Spherical(1, 50), "quadratic"),
        ("anisotropic", jk.Anisotropic(jk.Exponential(1, 3 * 30), 30, 0.4), None),
        ("gaussian", jk.Gaussian(1, 3**0.5 * 20), None),
        ("matern", jk.Matern(1, 10 * (12 * 1.3 + 3) ** 0.5, 1.3), None),
        ("power", jk.Power(0.02, 1.4), None),
    ],
)
def test_conventions_of_the_models(name, shape, trend):
    data, targets = FRAMES["plane"], FRAMES["plane_targets"]
    result = jk.krige(data[XY], data.value, targets[XY], jk.Nugget(0.1) + shape, trend=trend)
    agrees(result, FIXTURE["answers"]["generated"][name])


@pytest.mark.parametrize(
    ("name", "anis"),
    [
        ("dip", (40, 25, 0, 0.5, 0.2)),
        ("roll", (40, 0, 35, 0.5, 0.2)),
        ("dip_and_roll", (130, 340, 55, 0.3, 0.6)),
    ],
)
def test_five_number_anisotropy(name, anis):
    data, (azimuth, dip, roll, ratio, ratio2) = FRAMES["space"], anis
    shape = jk.Anisotropic(jk.Exponential(1, 90), azimuth, ratio, dip, roll, ratio2)
    result = jk.krige(data[[*XY, "z"]], data.value, FRAMES["space_targets"], jk.Nugget(0.1) + shape)
    agrees(result, FIXTURE["answers"]["generated"][name])


@pytest.mark.parametrize(
    ("name", "trend"), [("cokriging", None), ("universal_cokriging", "linear")]
)
def test_cokriging(name, trend):
    data, targets = FRAMES["plane"], FRAMES["plane_targets"]
    result = jk.krige(data[XY], data[["first", "second"]], targets[XY], PAIR, trend=trend)
    agrees(result, FIXTURE["answers"]["generated"][name])


def test_cokriging_of_meuse(table):
    soil, cells = table("meuse.csv"), table("meuse_grid.csv")[::100]
    values = np.log(soil[["zinc", "lead"]].to_numpy())
    values[::2, 1] = np.nan
    model = coregionalization([[0.05, 0.04], [0.04, 0.05]], [[0.59, 0.53], [0.53, 0.52]], 900)
    agrees(jk.krige(soil[XY], values, cells[XY], model), FIXTURE["answers"]["meuse"]["cokriging"])


def test_cokriging_of_jura(table):
    held_out = table("jura_validation.csv").assign(Cd=np.nan)
    data = pd.concat([table("jura_prediction.csv"), held_out])
    nuggets = [[0.5, 0.6, 8], [0.6, 11, 20], [8, 20, 270]]
    model = coregionalization(nuggets, [[0.35, 3.4, 10], [3.4, 71, 160], [10, 160, 670]], 1.2)
    result = jk.krige(data[XY], data[["Cd", "Ni", "Zn"]], held_out[XY][::3], model)
    agrees(result, FIXTURE["answers"]["jura"]["cokriging"])


@pytest.mark.parametrize(("name", "trend"), [("test1", "constant"), ("test2", "linear")])
def test_kt3d_maps(data_path, name, trend):
    data = np.loadtxt(data_path("raw/kt3d/test_data.txt"))
    expected = np.loadtxt(data_path(f"raw/kt3d/{name}_answer.asc"), skiprows=7, max_rows=100)[::-1]
    grid = jk.Grid(1067275 + 50 * np.arange(100), 241459 + 25 * np.arange(100))
    result = jk.krige(data[:, :2], data[:, 2], grid, jk.Exponential(500, 3000), trend=trend, tol=0)
    np.testing.assert_allclose(result.mean, expected, rtol=0, atol=1e-4)


def test_kt3d_in_three_dimensions(data_path):
    data = np.loadtxt(data_path("raw/kt3d/test3d_data.txt"), skiprows=1)
    expected = np.loadtxt(data_path("raw/kt3d/test3d_answer.txt"))
    grid = jk.Grid(*[np.arange(10)] * 3)
    result = jk.krige(data[:, :3], data[:, 3], grid, jk.Nugget(0.1) + jk.Power(1, 1))
    found = np.column_stack([result.mean.ravel(), result.variance.ravel()])
    # KT3D printed three decimals.
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-3)
