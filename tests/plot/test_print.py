"""What a reader sees on paper: ticks, the veil, cells and the contours' labels."""

from itertools import combinations

import geopandas as gpd
import numpy as np
import pytest
import shapely
from edges import COORDS, GRID, MODEL, VALUES
from matplotlib.collections import LineCollection, QuadMesh
from matplotlib.figure import Figure
from scipy import ndimage
from scipy.interpolate import RegularGridInterpolator

import jaxkrige as jk
from jaxkrige._data import Space, extrapolated
from jaxkrige.plot._drawing import draw_map


@pytest.fixture
def ax():
    return Figure((6, 5), layout="constrained").subplots()


@pytest.fixture(scope="module")
def result():
    return jk.krige(COORDS, VALUES, GRID, MODEL)


def overprinted(texts):
    boxes = [text.get_window_extent() for text in texts]
    return any(first.overlaps(second) for first, second in combinations(boxes, 2))


@pytest.mark.parametrize(
    ("corner", "sides"),
    [
        ((512_130, 5_330_000), (330, 3900)),
        ((512_130, 5_330_000), (3900, 200)),
        ((-114.98, 42.3), (3.4, 2)),
        ((-93.97842, 43.92), (0.0011, 0.006)),
        ((0, -500), (150_000, 500)),
    ],
)
def test_ticks_are_never_overprinted(corner, sides, ax):
    grid = jk.Grid(*np.linspace(corner, np.add(corner, sides), 20).T)
    draw_map(ax, grid, np.arange(400.0).reshape(20, 20), corner[0] < 0, "zinc")
    ax.figure.draw_without_rendering()
    for axis in ax.xaxis, ax.yaxis, ax.child_axes[0].yaxis:
        assert axis.get_ticklabels() and not overprinted(axis.get_ticklabels())
    stretched = [text.get_text() for text in ax.texts]
    assert stretched == ["y is stretched 60 times"] * (sides[0] > 1e5)


@pytest.mark.parametrize("centre", [None, (180, 10), (30, -70)])
def test_the_veil_covers_the_outside_and_a_bay_but_no_gap_among_the_sites(centre):
    sites = np.random.default_rng(0).uniform(-5, 5, (1500, 2))
    pond, bay = np.hypot(*(sites + 2).T) < 1.8, (sites > 0.5).all(axis=1)
    grid, space = jk.Grid(*[np.linspace(-9, 9, 91)] * 2), Space(np.zeros(2))
    if centre:
        space = Space(np.zeros(3), geographic=True)

    def veiled(places):
        wider = [1 / np.cos(np.radians(centre[1])), 1] if centre else 1
        both = (space.embed(np.multiply(a, wider) + (centre or 0)) for a in (sites[kept], places))
        return extrapolated(*both, space)

    kept = ~pond & ~bay
    assert list(veiled([[-2, -2], [3, 3], [0, 7], [-15, 0]])) == [False, True, True, True]
    assert not veiled(sites[kept]).any()
    veil = veiled(grid.points()).reshape(grid.shape)
    assert ndimage.label(veil)[1] == ndimage.label(~veil)[1] == 1


def test_the_veil_can_be_switched_off():
    result = jk.krige(COORDS, VALUES, jk.Grid(3 * GRID.x, GRID.y), MODEL)
    on, off = (jk.plot.std(result, ax=Figure().subplots(), veil=veil) for veil in (True, False))
    assert (len(on.collections), len(on.texts)) == (2, 1)
    assert (len(off.collections), len(off.texts)) == (1, 0)
    assert on.collections[0].norm.vmax < off.collections[0].norm.vmax == result.std.max()


def test_rounded_points_of_a_grid_are_drawn_as_its_cells(result, ax):
    rows = np.random.default_rng(0).permutation(GRID.size)[:80]
    band = result.mean.ravel()
    draw_map(ax, (GRID.points()[rows] / 7).round(3), band[rows], False, "")
    (mesh,) = ax.collections
    assert isinstance(mesh, QuadMesh)
    expected = np.where(np.isin(np.arange(GRID.size), rows), band, np.nan)
    np.testing.assert_array_equal(mesh.get_array().filled(np.nan).ravel(), expected)


@pytest.mark.parametrize(("contours", "heavy"), [(0.5, 0.5), (0.05, 0.25), ([2, 3], 1)])
def test_each_label_lies_on_a_contour_of_its_level(contours, heavy, result, ax):
    jk.plot.mean(result, COORDS, VALUES, ax=ax, contours=contours, veil=False)
    surface = RegularGridInterpolator(GRID.axes, result.mean.T)
    ax.figure.draw_without_rendering()
    said = [float(text.get_text()) for text in ax.texts]
    np.testing.assert_allclose(surface([text.get_position() for text in ax.texts]), said, atol=0.03)
    assert {2, 3} <= set(said) and not overprinted(ax.texts)
    (lines,) = (drawn for drawn in ax.collections if isinstance(drawn, LineCollection))
    levels = surface([line[0].round(9) for line in lines.get_segments()]) / heavy
    widths = np.array(lines.get_linewidths())
    np.testing.assert_array_equal(widths == widths.max(), abs(levels - levels.round()) < 1e-6)


def test_a_non_detect_does_not_take_the_colour_of_its_limit(result, ax):
    below = VALUES < 2.5
    jk.plot.mean(result, COORDS, np.where(below, 99, VALUES), ax=ax, below_limit=below)
    *_, dots, triangles = ax.collections
    np.testing.assert_array_equal(dots.get_array(), VALUES[~below])
    np.testing.assert_array_equal(triangles.get_offsets(), COORDS[below])


def test_a_record_marks_its_non_detects(ax):
    days, values = np.arange(6.0), np.array([3, 1, 4, 1, 5, 2.0])
    site, below = np.zeros((6, 2)), values == 1
    sites = np.r_[site, site + 10], np.r_[values, values + 1]
    given = {"times": np.r_[days, days], "below_limit": np.r_[below, np.zeros(6, bool)]}
    model = jk.SpaceTime(MODEL, jk.Exponential(1, 3))
    filled = jk.krige(*sites, site, model, target_times=days, **given)
    _, triangles, dots = jk.plot.record(filled, *sites, ax=ax, **given).collections
    np.testing.assert_array_equal(triangles.get_offsets(), np.c_[days, values][below])
    np.testing.assert_array_equal(dots.get_offsets(), np.c_[days, values][~below])


def test_a_polygon_s_chance_is_said_to_be_of_its_mean(result, ax):
    fields = jk.krige(COORDS, VALUES, gpd.GeoSeries([shapely.box(10, 10, 30, 20)]), MODEL)
    label = jk.plot.exceedance(fields, 3, ax=ax).child_axes[0].get_ylabel()
    assert label == "Chance that the polygon's mean exceeds 3"
    assert fields.to_xarray(exceed=3).exceed_3.long_name == label.lower()
    assert result.to_xarray(exceed=3).exceed_3.long_name == "chance of exceeding 3"
