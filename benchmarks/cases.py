"""The real data sets that accuracy is judged on, each with the rows that are held out."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks.measure import DATA


class Case(NamedTuple):
    """Each of `tests` marks the rows that are predicted from the rest, with a fresh fit."""

    name: str
    sites: np.ndarray
    values: np.ndarray
    tests: list[np.ndarray]


def recorded_cases() -> Iterator[Case]:
    yield _five_fold("wolfcamp", _table("wolfcamp"), "head")
    yield _five_fold("coalash", _table("coalash"), "coalash")
    yield _five_fold("parana", _table("parana"), "rainfall")
    yield _five_fold("davis", _table("elevation"), "elevation")
    yield _five_fold("ca20", _table("ca20"), "ca")
    yield _five_fold("soil-pH", _table("soil250"), "pHAgua")
    yield _five_fold("meuse-logzinc", _table("meuse"), "log(zinc)")
    yield _split("walker-V", _table("walker_sample"), _table("walker_exhaustive")[::13], "V")
    for metal in ("Cd", "Co", "Ni", "Zn"):
        yield _split(f"jura-{metal}", _table("jura_prediction"), _table("jura_validation"), metal)
    rain = _table("sic97_full")
    yield _split("sic97", rain[rain.observed == 1], rain[rain.observed == 0], "rainfall")
    yield _split("sic2004", _table("sic2004_train"), _table("sic2004_test"), "dayx")


def other_cases() -> Iterator[Case]:
    from matplotlib import cbook

    terrain = cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"]
    for name, window in (("smooth", terrain[100:140, 100:140]), ("coarse", terrain)):
        y, x = np.indices(window.shape).reshape(2, -1)
        cells = pd.DataFrame({"x": x, "y": y, "height": window.ravel()})
        yield _sampled(f"terrain-{name}", cells, "height")
    for metal in ("Cr", "Cu", "Pb"):
        yield _split(f"jura-{metal}", _table("jura_prediction"), _table("jura_validation"), metal)
    for name, column in (("elevation", "elev"), ("organic", "om"), ("logcopper", "log(copper)")):
        yield _five_fold(f"meuse-{name}", _table("meuse"), column)
    for name, column in (("clay", "Argila"), ("K", "K"), ("C", "C")):
        yield _five_fold(f"soil-{name}", _table("soil250"), column)
    planar = {"lon": "x", "lat": "y"}
    yield _sampled("satellite", _table("heaton_satellite").rename(columns=planar), "true_temp")
    ocean = _table("argo2016").rename(columns=planar).query("160 < x < 220 and 0 < y < 40")
    yield _sampled("ocean", ocean.drop_duplicates(["x", "y"]), "temp100")


def field_cases(corners: bool = False) -> Iterator[Case]:
    """Skewed, clustered or zero-laden surveys. With `corners`, each quarter is held out in turn."""
    for name, table in _field_tables():
        shuffled = table.iloc[np.random.RandomState(0).permutation(len(table))]
        if corners:
            yield _quarters(f"{name}/corners", shuffled[:400])
        elif len(table) <= 600:
            yield _five_fold(name, table, "z")
        else:
            count = min(len(table) // 2, 1000)
            yield _split(name, shuffled[:count], shuffled[count : count + 2000], "z")


def surveys() -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """The name, sites and values of each field survey, whole."""
    for name, table in _field_tables():
        yield name, *_columns(table, "z")


def large_cases() -> Iterator[Case]:
    """Surveys along lines, with the standard block or every fifth flight line held out."""
    canopy, magnetic = _table("large/bcef_canopy"), _table("large/rio_magnetic")
    yield Case("bcef_canopy", *_columns(canopy, "z"), [canopy.holdout.to_numpy() == 1])
    yield Case(
        "rio_magnetic", *_columns(magnetic, "z"), [magnetic.line.factorize(sort=True)[0] % 5 == 0]
    )


def ship_tracks(cruises: int = 24, soundings: int = 900) -> Case:
    """Real terrain under simulated cruises, each with an offset. Runs of 500 are held out."""
    from matplotlib import cbook
    from scipy.ndimage import map_coordinates

    terrain = cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"][:150, :150]
    random, shape = np.random.default_rng(0), (cruises, soundings, 1)
    turns = random.normal(size=shape) * (random.random(shape) < 0.006)
    headings = turns.cumsum(axis=1) + random.uniform(0, 2 * np.pi, (cruises, 1, 1))
    steps = 0.22 * np.cos(headings - [0, np.pi / 2])
    sailed = random.normal(75, 25, (cruises, 1, 2)) + steps.cumsum(axis=1)
    sites = 149 - abs(149 - abs(sailed.reshape(-1, 2)) % 298)  # They turn back at the edges.
    errors = 40 * random.standard_t(3, (cruises, 1)) + random.normal(size=shape[:2])
    depths = map_coordinates(terrain.astype(float), sites.T, mode="nearest") + errors.ravel()
    runs = np.arange(len(depths)) // 500
    return Case("ship_tracks", sites, depths, [runs % 5 == fold for fold in range(5)])


def _field_tables() -> Iterator[tuple[str, pd.DataFrame]]:
    for path in sorted((DATA / "field").glob("*.csv*")):
        yield path.name.split(".")[0], pd.read_csv(path).drop_duplicates(["x", "y"])


def _quarters(name: str, table: pd.DataFrame) -> Case:
    sites, values = _columns(table, "z")
    east = sites[:, 0] > np.median(sites[:, 0])
    north = sites[:, 1] > np.where(east, *(np.median(sites[half, 1]) for half in (east, ~east)))
    return Case(name, sites, values, [2 * east + north == quarter for quarter in range(4)])


def _table(name: str) -> pd.DataFrame:
    return pd.read_csv(next(DATA.glob(f"{name}.csv*")))


def _columns(table: pd.DataFrame, formula: str) -> tuple[np.ndarray, np.ndarray]:
    values = np.asarray(table.eval(formula), float)
    known = np.isfinite(values)
    return table[["x", "y"]].to_numpy(float)[known], values[known]


def _five_fold(name: str, table: pd.DataFrame, formula: str) -> Case:
    sites, values = _columns(table, formula)
    folds = np.random.RandomState(0).permutation(len(values)) % 5
    return Case(name, sites, values, [folds == fold for fold in range(5)])


def _split(name: str, train: pd.DataFrame, test: pd.DataFrame, formula: str) -> Case:
    sites, values = _columns(pd.concat([train, test]), formula)
    return Case(name, sites, values, [np.arange(len(values)) >= len(train)])


def _sampled(name: str, table: pd.DataFrame, column: str) -> Case:
    rows = table.dropna(subset=column).sample(1200, random_state=0)
    return _split(name, rows[:200], rows[200:], column)
