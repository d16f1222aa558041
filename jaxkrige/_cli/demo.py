"""Real terrain, sampled and kriged back, so that the map can be scored against the truth."""

from pathlib import Path

import numpy as np
from matplotlib import cbook
from matplotlib.figure import Figure

from jaxkrige import plot
from jaxkrige._cli import console, figures
from jaxkrige._cli.modelling import summarise
from jaxkrige._cli.outputs import save_pictures
from jaxkrige._data import EARTH_RADIUS_KM
from jaxkrige._files.writing import PICTURE_FORMATS, check_outputs
from jaxkrige._input.grid import Grid
from jaxkrige._results import Result
from jaxkrige._verbs.krige import krige
from jaxkrige._verbs.variogram import empirical_variogram
from jaxkrige.plot._maps import draw_map


def run(outputs: list[Path], sites: int, as_json: bool) -> None:
    check_outputs(outputs, formats=PICTURE_FORMATS)
    grid, truth = terrain()
    sampled = np.random.default_rng(0).choice(grid.size, sites, replace=False)
    coords, values = grid.points()[sampled], truth.ravel()[sampled]
    console.say(f"Kriging {sites:,} spot heights back onto {grid.size:,} cells of real terrain.")
    result = krige(coords, values, grid, progress=True)
    console.note(result.notes)

    lower, upper = result.interval(0.95)
    rmse = np.sqrt(np.delete((result.mean - truth) ** 2, sampled).mean())
    coverage = np.delete((lower <= truth) & (truth <= upper), sampled).mean()
    verdict = f"RMSE {rmse:.1f} m, and the 95% interval covers {coverage:.1%} of the true heights"
    files = save_pictures(outputs, lambda _: _picture(result, truth, coords, values, verdict))
    text, facts = summarise(result.fit)
    text += f"\nAt the {grid.size - sites:,} cells not sampled: {verdict}"
    console.answer(as_json, text, {"rmse": rmse, "coverage": coverage, "fit": facts}, files)


def terrain() -> tuple[Grid, np.ndarray]:
    """Heights in metres around the Jacksboro fault, Tennessee, which come with matplotlib."""
    with np.load(cbook.get_sample_data("jacksboro_fault_dem.npz", asfileobj=False)) as sample:
        stored = dict(sample)
    heights = stored["elevation"][::-1].astype(float)
    north = EARTH_RADIUS_KM * np.radians(stored["dy"])
    latitude = np.radians(stored["ymin"] + stored["ymax"]) / 2
    east = EARTH_RADIUS_KM * np.radians(stored["dx"]) * np.cos(latitude)
    return Grid(east * np.arange(heights.shape[1]), north * np.arange(len(heights))), heights


def _picture(
    result: Result, truth: np.ndarray, coords: np.ndarray, values: np.ndarray, verdict: str
) -> Figure:
    figure, (real, kriged, fitted, spread) = figures.canvas(11, 9.4, 2, 2)
    limits = (truth.min(), truth.max())
    for ax, heights in ((real, truth), (kriged, result.mean)):
        draw_map(ax, result.targets, heights, False, "Height (m)", limits=limits)
    plot.std(result, coords, ax=spread, label="Standard deviation (m)")
    for ax in (real, kriged, spread):
        ax.set(xlabel="East (km)", ylabel="North (km)")
    # The lags that decide the map are those of a few spacings between sites.
    spacing = np.sqrt(np.ptp(coords, axis=0).prod() / len(coords))
    bins = empirical_variogram(coords, values, max_lag=5 * spacing, bins=10)
    plot.variogram(bins, result.fit, ax=fitted)
    fitted.set(xlabel="Distance (km)", ylabel="Semivariance (m²)")
    titles = {
        real: "The true terrain",
        kriged: f"Kriged from {len(coords):,} spot heights",
        fitted: "The automatic variogram, at short lags",
        spread: "How far off the map may be",
    }
    for ax, title in titles.items():
        ax.set_title(title, loc="left", weight="bold")
    figure.suptitle(f"{verdict}\n", size="x-large")
    return figure
