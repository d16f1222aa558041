import errno
import json
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
from edges import COORDS, GRID, MODEL, VALUES, by_hand
from matplotlib.image import imread

import jaxkrige as jk
from jaxkrige._cli import cache
from jaxkrige._files.writing import write_grid
from jaxkrige._workflow.predictor import Predictor

KRIGE = "krige wells.csv --model model.json"
WELLS = pd.DataFrame({"Easting": COORDS[:, 0], "Northing": COORDS[:, 1], "head": VALUES})


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    WELLS.to_csv("wells.csv", index=False)
    jk.save(MODEL, "model.json")


def raster(name, band, crs=32631):
    write_grid(name, GRID, [(np.s_[:, :], {"a": band.reshape(GRID.shape)})], bands=["a"], crs=crs)


def assert_kriged(name, own=(), **options):
    found = pd.read_csv(name)
    assert list(found) == ["x", "y", "mean", "std", *own]
    expected = by_hand(found[["x", "y"]].to_numpy(), **options)
    np.testing.assert_allclose(found[["mean", "std"]].T, expected, atol=1e-6)
    return found


def test_a_map_with_results_on_stdout_and_each_note_once_on_stderr(run):
    with Path("wells.csv").open("a") as file:
        file.write("3,4,\n")
    out, err = run(f"{KRIGE} --cell 5 -o map.csv --report map.html --json")
    assert len(assert_kriged("map.csv")) == np.prod(json.loads(out)["shape"])
    assert json.loads(out)["files"] == ["map.csv", "map.html"]
    assert json.loads(out)["fit"]["sill"] == 1.05
    assert err.splitlines() == [
        "Columns: x = 'Easting', y = 'Northing', value = 'head'.",
        "Note: Dropped 1 row with missing entries.",
    ]
    page = Path("map.html").read_text(encoding="utf-8")
    assert re.findall(r'(?:src|href)="(.{5})', page) == ["data:"] * 4
    assert (
        "Dropped 1 row" in page and f"{jk.cross_validate(COORDS, VALUES, MODEL).rmse:.4g}" in page
    )


def test_awkward_files_give_the_clean_map(run):
    table = WELLS.assign(Northing=WELLS.Northing / 1000).iloc[::-1, ::-1]
    table.columns = ["Höhe", "y (km)", " X m"]
    text = table.to_csv(sep=";", decimal=",", index=False, lineterminator="\r\n")
    Path("wells.csv").write_bytes(f"Wells of 1986\r\n\r\n{text}".encode("utf-16"))
    run(f"{KRIGE} --cell 5 -o map.csv")
    assert_kriged("map.csv")


def test_targets_from_a_table_with_covariates(run):
    targets = GRID.points()
    WELLS.assign(far=np.hypot(*COORDS.T)).to_csv("wells.csv", index=False)
    sites = pd.DataFrame({"y": targets[:, 1], "x": targets[:, 0], "far": np.hypot(*targets.T)})
    sites.to_csv("sites.csv", index=False)
    run(f"{KRIGE} --covariates far --at sites.csv -o out.csv")
    found = assert_kriged("out.csv", ["far"], drift=np.hypot(*COORDS.T), target_drift=sites.far)
    np.testing.assert_array_equal(found[["x", "y"]], targets)


def test_targets_covariates_and_masks_from_rasters(run):
    targets, far = GRID.points(), np.hypot(*GRID.points().T)
    WELLS.assign(far=np.hypot(*COORDS.T)).to_csv("wells.csv", index=False)
    raster("far.tif", np.where(far < 10, np.nan, far))
    raster("mask.tif", far < 50)
    rasters = "--like far.tif --mask mask.tif --target-covariates far.tif"
    assert "Left empty 3 targets" in run(f"{KRIGE} --covariates far {rasters} -o map.tif").err
    with rasterio.open("map.tif") as written:
        found = np.array(list(written.sample(targets))).T
        assert written.crs.to_epsg() == 32631
    expected = by_hand(targets, VALUES, np.hypot(*COORDS.T), far)
    np.testing.assert_allclose(found, np.where((far < 10) | (far >= 50), np.nan, expected), 1e-6)
    _, err = run(f"{KRIGE} --value head --like far.tif --crs 28992 -o map.tif")
    assert "wells.csv is converted from EPSG:28992" in err and "far from all the data" in err


def test_degrees_are_geographic_by_name_or_by_system(run):
    Path("sites.csv").write_text("x,y\n30,20\n")
    WELLS.iloc[:, [1, 0, 2]].to_csv("named.csv", index=False, header=["lat", "Longitude", "t"])
    expected = jk.krige(COORDS, VALUES, [[30, 20]], MODEL, geographic=True)
    for data in ("named.csv", "wells.csv --crs EPSG:4326"):
        out, _ = run(f"krige {data} --model model.json --at sites.csv -o out.csv --json")
        assert json.loads(out)["fit"]["geographic"]
        np.testing.assert_allclose(pd.read_csv("out.csv")["mean"], expected.mean)


def test_targets_in_other_coordinates_are_pointed_out(run):
    Path("sites.csv").write_text("x,y\n500000,4000000\n")
    assert "far from all the data" in run(f"{KRIGE} --at sites.csv -o out.csv").err


def test_a_saved_fit_gives_the_map_of_its_name(run):
    out, _ = run("fit wells.csv --model exponential -o fit.json --json")
    assert json.loads(out)["range"] == jk.load("fit.json").range
    run("krige wells.csv --model fit.json --cell 5 -o saved.csv")
    run("krige wells.csv --model exponential --cell 5 -o named.csv")
    assert Path("saved.csv").read_text() == Path("named.csv").read_text()
    assert "conflicts with the fit" in run("validate wells.csv --model fit.json --trend 0", 1).err
    run("variogram wells.csv --model fit.json -o bins.png")
    assert imread("bins.png").std() > 0.05


def test_cokriging_with_an_unrelated_variable_changes_nothing(run):
    other = np.where(np.arange(32) % 2, COORDS[:, 0] ** 2, np.nan)
    WELLS.assign(other=other).to_csv("wells.csv", index=False)
    structures = [jk.Nugget(1), jk.Exponential(1, 30)]
    jk.save(jk.Coregionalization(structures, [0.05 * np.eye(2), np.eye(2)]), "model.json")
    assert "variable 1 = 'other'" in run(f"{KRIGE} --cokriging other --cell 5 -o map.csv").err
    found = pd.read_csv("map.csv")
    np.testing.assert_allclose(found[["mean_0", "std_0"]].T, by_hand(found[["x", "y"]].to_numpy()))
    out, _ = run("validate wells.csv --model model.json --cokriging other --json")
    assert json.loads(out)["rmse"] == pytest.approx(jk.cross_validate(COORDS, VALUES, MODEL).rmse)


def test_variogram(run):
    out, _ = run("variogram wells.csv --edges 0,10,20 -o bins.csv --json")
    distance = np.linalg.norm(COORDS[:, None] - COORDS, axis=-1)
    halves = (VALUES[:, None] - VALUES) ** 2 / 2
    expected = [halves[(distance > low) & (distance <= low + 10)].mean() for low in (0, 10)]
    np.testing.assert_allclose([row["gamma"] for row in json.loads(out)["bins"]], expected)
    np.testing.assert_allclose(pd.read_csv("bins.csv").gamma, expected)


def test_validate_by_a_column_of_folds(run):
    west = COORDS[:, 0] < 30
    WELLS.assign(side=np.where(west, "west", "east")).to_csv("wells.csv", index=False)
    out, _ = run("validate wells.csv --model model.json --folds side -o rows.csv --json")
    rows = pd.read_csv("rows.csv")
    expected = by_hand(COORDS[west], VALUES[~west], coords=COORDS[~west])
    np.testing.assert_allclose(rows[["mean", "std"]][west].T, expected)
    assert json.loads(out)["rmse"] == pytest.approx(np.mean((rows["mean"] - VALUES) ** 2) ** 0.5)


def test_simulate_honours_the_data_and_the_seed(run):
    targets = np.vstack([COORDS[:2], [[30, 20]]])
    pd.DataFrame(targets, columns=["x", "y"]).to_csv("sites.csv", index=False)
    run("simulate wells.csv --model model.json --at sites.csv --size 2 --seed 7 -o draws.csv")
    draws = pd.read_csv("draws.csv")[["draw_1", "draw_2"]].to_numpy().T
    np.testing.assert_allclose(draws[:, :2], [VALUES[:2]] * 2, atol=1e-4)
    expected = jk.simulate(MODEL, targets, seed=7, size=2, coords=COORDS, values=VALUES)
    np.testing.assert_allclose(draws, expected, atol=1e-4)
    run("simulate wells.csv --model model.json --cell 5 --size 2 -o draws.png")
    assert imread("draws.png").std() > 0.1
    run("simulate wells.csv --model model.json --cell 5 --size 2 -o draws.tif")
    with rasterio.open("draws.tif") as written:
        assert written.descriptions == ("draw_1", "draw_2") and np.isfinite(written.read()).all()


def test_the_demo_beats_a_flat_map_and_is_honest(run):
    from jaxkrige._cli.demo import terrain

    facts = json.loads(run("demo --sites 128 --json").out)
    assert facts["rmse"] < 0.8 * terrain()[1].std() and 0.88 < facts["coverage"] < 0.99
    assert imread(facts["files"][0]).std() > 0.1


def test_a_strange_column_name_stays_text(run):
    WELLS.rename(columns={"head": "=$\\oops$<script>\x1b[2J"}).to_csv("wells.csv", index=False)
    out, err = run(f"{KRIGE} --cell 5 -o map.png --report map.html")
    page = Path("map.html").read_text(encoding="utf-8")
    assert "\x1b" not in out + err and "<script>" not in page and "oops$&lt;script&gt;" in page


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("krige absent.csv -o map.csv", "No such file"),
        ("krige wells.csv", "-o map.png"),
        ("krige wells.csv -o wells.csv", "would replace the input"),
        ("fit wells.csv --model model.json -o model.json", "would replace the input"),
        ("krige wells.csv -o map.jpg", "must be one of .tif"),
        ("krige wells.csv -o nowhere/map.png", "does not exist"),
        ("krige wells.csv -o map.png --report map.txt", "must be one of .html"),
        ("krige wells.csv --at wells.csv -o map.tif", "scattered points"),
        ("krige wells.csv --cell 2 --at wells.csv -o map.csv", "Give only one"),
        ("krige wells.csv --cell -2 -o map.csv", "positive number"),
        ("krige wells.csv --value zinc -o map.csv", "no column 'zinc'"),
        ("krige wells.csv --covariates Easting -o map.csv", "raster for each covariate"),
        ("krige wells.csv --model circular -o map.csv", "Unknown model 'circular'"),
        ("krige wells.csv --model wells.csv -o map.csv", "not valid JSON"),
        ("krige wells.csv --crs nowhere -o map.tif", "not a known coordinate system"),
        ("krige wells.csv --block a,b -o map.csv", "--block takes numbers"),
        ("krige wells.csv --neighbors some -o map.csv", "Unknown neighbors"),
        (f"{KRIGE} --cell 1e-5 -o map.tif", "Use larger cells"),
        ("validate wells.csv --spatial", "--spatial needs a number of folds, such as --folds 5"),
        ("simulate wells.csv --size 0 -o map.csv", "1 or more"),
    ],
)
def test_bad_input_gets_one_message_and_changes_nothing(line, message, run):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    out, err = run(line, 1)
    (complaint,) = [text for text in err.splitlines() if not text.startswith(("Col", "Targets"))]
    assert not out and complaint.startswith("Error: ") and message in complaint
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def fill_the_disk(*_):
    raise OSError(errno.ENOSPC, "No space left on device")


@pytest.mark.parametrize(
    ("mishap", "status"),
    [
        (lambda *_: signal.raise_signal(signal.SIGTERM), 130),
        (lambda *_: signal.default_int_handler(signal.SIGINT, None), 130),
        (fill_the_disk, 1),
    ],
)
def test_an_earlier_map_survives_a_mishap(mishap, status, run, monkeypatch):
    Path("map.csv").write_text("earlier")
    monkeypatch.setattr(Predictor, "predict", mishap)
    run(f"{KRIGE} -o map.csv", status)
    assert Path("map.csv").read_text() == "earlier" and len(list(Path().iterdir())) == 3


def python(*arguments, **environment):
    inherited = {name: value for name, value in os.environ.items() if "JAX_" not in name}
    inherited["PYTHONPATH"] = str(Path(jk.__file__).parents[1])
    command = [sys.executable, *arguments]
    return subprocess.run(command, env=inherited | environment, capture_output=True, check=True)


def test_help_has_examples_and_imports_nothing_heavy(run):
    imported = python("-X", "importtime", "-m", "jaxkrige", "krige", "--help").stderr.decode()
    assert "typer" in imported and not re.search(r"\| +(jax|numpy|pandas)\n", imported)
    for command in ("demo", "krige", "fit", "variogram", "validate", "simulate"):
        assert f"jaxkrige {command}" in run(f"{command} --help").out.split("Examples")[1]


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
def test_compiled_code_is_cached_in_a_private_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    for name in ("first.csv", "second.csv"):
        python("-m", "jaxkrige", *f"{KRIGE} --cell 9 -o {name}".split())
        assert_kriged(name)
    kept = tmp_path / "jaxkrige"
    assert kept.stat().st_mode & 0o777 == 0o700
    assert list(kept.glob("jit*"))
    for entry in kept.glob("jit*-cache"):
        entry.write_bytes(entry.read_bytes()[:40])
    assert b"Note" not in python("-m", "jaxkrige", *f"{KRIGE} --cell 9 -o third.csv".split()).stderr
    assert_kriged("third.csv")
    assert min(entry.stat().st_size for entry in kept.glob("jit*-cache")) > 40
    monkeypatch.setattr(cache, "_MOST_BYTES", 0)
    assert cache.private_folder() == kept and not list(kept.iterdir())
    kept.chmod(0o777)
    assert cache.private_folder() is None


@pytest.mark.parametrize(("column", "advice"), [("Depth", "--z Depth"), ("date", "--time date")])
def test_rows_that_a_column_tells_apart(column, advice, run):
    pd.concat([WELLS.assign(**{column: k}) for k in (1, 2)]).to_csv("wells.csv", index=False)
    assert advice in run(f"{KRIGE} --value head --cell 9 -o map.csv").err


def test_noise_as_a_standard_deviation(run):
    WELLS.assign(sd=0.5).to_csv("wells.csv", index=False)
    assert "--noise-std sd" in run(f"{KRIGE} --noise sd --cell 9 -o map.csv").err
    assert "Note" not in run(f"{KRIGE} --noise-std sd --cell 9 -o map.csv").err
    found = pd.read_csv("map.csv")
    np.testing.assert_allclose(
        found["std"], jk.krige(COORDS, VALUES, found[["x", "y"]], MODEL, noise=0.25).std
    )


@pytest.mark.parametrize(
    ("names", "option"), [(["a", "b", "c"], "--covariates"), ([5, 1, 9], "--classes")]
)
def test_classes(names, option, run):
    here, there = ((sites[:, 0] // 20).astype(int) for sites in (COORDS, GRID.points()))
    WELLS.assign(soil=np.array(names)[here]).to_csv("wells.csv", index=False)
    sites = pd.DataFrame(GRID.points(), columns=["x", "y"]).assign(soil=np.array(names)[there])
    sites.to_csv("sites.csv", index=False)
    run(f"{KRIGE} {option} soil --at sites.csv -o out.csv")
    assert_kriged("out.csv", ["soil"], drift=np.eye(3)[here, 1:], target_drift=np.eye(3)[there, 1:])


def test_a_system_with_no_code_as_both_grid_and_mask(run):
    raster("a.tif", np.ones(GRID.shape), "+proj=utm +zone=33 +ellps=GRS80")
    assert "EPSG" not in run(f"{KRIGE} --like a.tif --mask a.tif -o map.csv").err
    assert_kriged("map.csv")
