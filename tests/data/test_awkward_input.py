"""What users really bring, on every path that it could reach."""

import numpy as np
import pandas as pd
import pytest
from reference import dense_kriging, field

import jaxkrige as jk

pytestmark = pytest.mark.filterwarnings("ignore::jaxkrige.KrigingWarning")

POINTS, VALUES = field(0, 60)
MODEL = jk.Nugget(0.05) + jk.Exponential(1, 0.5)
X, Y = np.linspace(0, 1, 24), np.linspace(0, 1, 20)
GRID = jk.Grid(X, Y)


@pytest.fixture(params=["exact", "tiled", "nearest", "local"])
def krige(request, take_path):
    fixed = take_path(request.param)

    def call(points, values, targets=GRID, model=MODEL, **options):
        return jk.krige(points, values, targets, model, **fixed | options)

    call.path = request.param
    return call


def assert_same_map(first, second, atol=3e-6):
    np.testing.assert_allclose(first.mean, second.mean, atol=atol)
    np.testing.assert_allclose(first.variance, second.variance, atol=atol)


def noted(result, text):
    return any(text in note for note in result.notes)


def test_the_result_names_its_path(krige):
    assert krige(POINTS, VALUES).path == krige.path


@pytest.mark.parametrize("scale", [1e-7, 1e7])
def test_units_origin_and_row_order_do_not_matter(krige, scale):
    order = np.random.default_rng(0).permutation(60)
    grid = jk.Grid((X + 30) * scale, (Y + 30) * scale)
    moved = krige((POINTS[order] + 30) * scale, (VALUES[order] - 9) / scale, grid, "exponential")
    plain = krige(POINTS, VALUES, model="exponential")
    np.testing.assert_allclose(moved.mean * scale + 9, plain.mean, atol=1e-4)
    np.testing.assert_allclose(moved.std * scale, plain.std, atol=1e-4)


def test_independent_values_give_about_their_mean(krige):
    values = np.random.default_rng(0).normal(10, 2, 60)
    result = krige(POINTS, values, model="auto")
    assert noted(result, "No spatial structure")
    assert np.mean(np.abs(result.mean - values.mean())) < 0.3 * values.std()
    assert np.median(result.std) == pytest.approx(values.std(), rel=0.15)


def test_requests_too_large_for_memory_are_refused_with_their_size():
    points = np.random.default_rng(0).random((120_000, 2))
    with pytest.raises(ValueError, match=r"120,000 sites.*GiB.*neighbors='auto'"):
        jk.krige(points, points[:, 0], GRID, neighbors="all")
    axis = np.arange(1e6)
    with pytest.raises(ValueError, match=r"GiB.*krige_to_file"):
        jk.krige(POINTS, VALUES, jk.Grid(axis, axis))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jk.Grid(*np.meshgrid(X, Y)), r"Grid\(X\[0, :\], Y\[:, 0\]\)"),
        (lambda: jk.krige(POINTS, VALUES, np.meshgrid(X, Y), MODEL), r"Grid\(x, y\)"),
        (lambda: jk.krige(POINTS.T, VALUES, GRID), r"coords\.T"),
        (lambda: jk.krige(POINTS[:3].T, VALUES[:3], GRID), r"coords\.T"),
        (lambda: jk.krige(POINTS, VALUES[1:], GRID), r"\(60, 2\).*\(59,\)"),
        (lambda: jk.krige(POINTS, VALUES, [0.5, 0.5]), r"\[\[x, y\]\]"),
        (lambda: jk.krige(POINTS, np.r_[VALUES[1:], np.inf], GRID), "infinity.*row 59"),
        (lambda: jk.krige(POINTS, ["<0.5"] * 60, GRID), "real numbers"),
        (lambda: jk.krige(POINTS, VALUES * np.nan, GRID), "All 60 rows"),
        (lambda: jk.krige([], [], GRID), "no data"),
        (lambda: jk.fit(POINTS[:1], VALUES[:1]), "1 distinct site"),
        (lambda: jk.fit(0 * POINTS, VALUES), "1 distinct site"),
        (lambda: jk.fit(POINTS, VALUES, "expo"), "exponential, spherical"),
        (lambda: jk.fit(POINTS, VALUES, "exponential", method="mle"), "reml, ml"),
        (lambda: jk.fit(POINTS, VALUES, "exponential", weigths="none"), "no option 'weigths'"),
        (lambda: jk.fit(POINTS, VALUES, tend="linear"), "Did you mean 'trend'"),
        (lambda: jk.fit(POINTS, VALUES, starts=5), "Leave starts out"),
        (lambda: jk.fit(POINTS, VALUES, "spectral", starts=5), "no starts"),
        (lambda: jk.fit(80 * POINTS, VALUES, anisotropy=True, geographic=True), "isotropic"),
        (lambda: jk.fit(POINTS, VALUES, "bounded-linear"), "at most 1 dim.*Spherical"),
        (lambda: jk.fit(POINTS, VALUES, "moving-average", geographic=True), "Project"),
        (lambda: jk.fit(POINTS, VALUES, jk.Spectral([1], [1], 2), geographic=True), "project"),
        (lambda: jk.fit(100 * POINTS, VALUES, geographic=True), "past 90"),
        (lambda: jk.krige(POINTS, VALUES, jk.Grid(X, 95 * Y), geographic=True), "past 90"),
        (lambda: jk.fit(POINTS, np.r_[0, np.exp(VALUES[1:])], transform="log"), "1 are zero"),
        (lambda: jk.Grid(X, Y, mask=np.ones((24, 20), bool)), r"mask\.T"),
        (lambda: jk.Grid([0, 2, 1], Y), "ascending"),
    ],
)
def test_refusals_name_the_cause_and_the_remedy(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("gap", [0, 1e-12])
def test_values_at_one_site_are_averaged(krige, gap):
    points, values = np.vstack([POINTS, POINTS[:6] + gap]), np.r_[VALUES, VALUES[:6] + 1]
    with pytest.warns(jk.KrigingWarning, match="12 values that share 6 sites"):
        result = krige(points, values)
    assert_same_map(result, krige(POINTS, VALUES + 0.5 * (np.arange(60) < 6)))


@pytest.mark.parametrize("neighbors", [1, 3, 30])
def test_repeats_with_few_neighbours(neighbors):
    points, values = np.vstack([POINTS, POINTS[:6]]), np.r_[VALUES, VALUES[:6] + 1]
    result = jk.krige(points, values, GRID, MODEL, neighbors=neighbors)
    assert np.isfinite([result.mean, result.variance]).all()
    assert noted(result, "6 sites")


def test_collinear_sites(krige):
    line = POINTS[:, :1] * [1, 0.5]
    assert np.isfinite(krige(line, VALUES, model="auto").std).all()
    with pytest.raises(ValueError, match="term 'y' cannot be estimated"):
        krige(line, VALUES, trend="linear")


@pytest.mark.parametrize("sill", [1e-8, 1e8])
def test_a_singular_model_gets_jitter_relative_to_its_sill(krige, sill):
    plane = sill**0.5 * (POINTS @ [0.1, 0.05] + 0.01 * POINTS[:, 0] ** 2)
    result = krige(POINTS, plane, model=jk.Gaussian(sill, 10))
    truth = GRID.points() @ [0.1, 0.05] + 0.01 * GRID.points()[:, 0] ** 2
    np.testing.assert_allclose(result.mean.ravel() / sill**0.5, truth, atol=1e-3)
    assert (result.variance >= 0).all()
    assert noted(result, "of the sill")


@pytest.mark.parametrize("gap", [0, 1e-12])
def test_targets_on_data_sites(krige, gap):
    cells = np.random.default_rng(0).choice(GRID.size, 60, replace=False)
    result = krige(GRID.points()[cells] + gap, VALUES, model=jk.Nugget(0) + jk.Exponential(1, 0.5))
    assert result.variance.min() >= 0
    np.testing.assert_allclose(result.mean.ravel()[cells], VALUES, atol=2e-6)


def test_missing_entries(krige):
    points = np.vstack([POINTS, [[0.5, np.nan], [0.1, 0.1], [0.2, 0.2]]])
    values = np.ma.array(np.r_[VALUES, 1, np.nan, 1e31], mask=np.arange(63) == 62)
    with pytest.warns(jk.KrigingWarning, match="Dropped 3 rows"):
        assert_same_map(krige(points, values), krige(POINTS, VALUES), atol=0)
    result = krige(POINTS, VALUES, [[0.5, 0.5], [np.nan, 0.2], [0.1, 0.9]])
    assert np.isnan(result.mean).tolist() == np.isnan(result.std).tolist() == [False, True, False]


@pytest.mark.parametrize(("slopes", "trend"), [([0, 0], None), ([3, -2], "linear")])
def test_values_that_the_trend_explains(krige, slopes, trend):
    result = krige(POINTS, 0.1 + POINTS @ slopes, model="auto", trend=trend)
    np.testing.assert_allclose(result.mean.ravel(), 0.1 + GRID.points() @ slopes, atol=1e-9)
    assert (result.variance == 0).all()
    assert noted(result, "constant or follow the trend")


def test_one_site_and_no_targets(krige):
    result = krige(POINTS[:1], VALUES[:1])
    _, variance = dense_kriging(MODEL, POINTS[:1], VALUES[:1], GRID.points())
    np.testing.assert_allclose(result.mean, VALUES[0])
    np.testing.assert_allclose(result.variance.ravel(), variance, atol=2e-6)
    assert krige(POINTS, VALUES, []).mean.shape == (0,)
    assert krige(POINTS, VALUES, jk.Grid([], Y)).std.shape == (20, 0)


def test_any_kind_of_array_is_taken_as_float64_and_left_unchanged(krige):
    points, values = np.rint(1000 * POINTS), np.rint(100 * VALUES)
    grid, model = jk.Grid(1000 * X, 1000 * Y), jk.Nugget(500) + jk.Exponential(1e4, 500)
    expected = krige(points, values, grid, model)
    np.testing.assert_array_equal(points, np.rint(1000 * POINTS))
    np.testing.assert_array_equal(values, np.rint(100 * VALUES))
    for given in (
        (points.astype(np.uint16), values.astype(np.int16)),
        (points.tolist(), values.tolist()),
        (pd.DataFrame(points), pd.Series(values, dtype="Int64")[::-1]),
        (points.astype(np.float32), values.astype(np.float32)),
    ):
        assert_same_map(krige(*given, grid, model), expected, atol=0)


def test_a_steep_plane_leaves_the_variogram_unchanged():
    plain, steep = (
        jk.fit(POINTS, VALUES + slope * POINTS @ [1, -2], "exponential", trend="linear")
        for slope in (0, 1e6)
    )
    assert [steep.sill, steep.range] == pytest.approx([plain.sill, plain.range], rel=1e-4)


def test_a_trend_uses_the_original_coordinates_under_anisotropy(krige):
    model = jk.Anisotropic(MODEL, 30, 0.3)
    plain, tilted = (
        krige(POINTS, VALUES + slope * POINTS[:, 0], model=model, trend="linear")
        for slope in (0, 9)
    )
    np.testing.assert_allclose(tilted.mean - plain.mean, np.tile(9 * X, (20, 1)), atol=3e-6)
    if plain.trend is not None:
        change = tilted.trend.coefficients - plain.trend.coefficients
        np.testing.assert_allclose(change, [0, 9, 0], atol=1e-6)


def test_the_date_line_and_the_pole(krige):
    sites, model = POINTS * [40, 20] + [0, 65], jk.Nugget(0.05) + jk.Exponential(1, 900)
    expected = krige(sites, VALUES, jk.Grid(40 * X, 70 + 20 * Y), model, geographic=True)
    for turn in (160, 340):
        moved = np.column_stack([(sites[:, 0] + turn + 180) % 360 - 180, sites[:, 1]])
        grid = jk.Grid(40 * X + turn, 70 + 20 * Y)
        assert_same_map(krige(moved, VALUES, grid, model, geographic=True), expected)
    assert np.ptp(expected.mean[-1]) < 2e-6


def test_a_log_transform_gives_a_positive_map(krige):
    result, logs = krige(POINTS, np.exp(3 * VALUES), transform="log"), krige(POINTS, 3 * VALUES)
    np.testing.assert_allclose(result.mean, np.exp(logs.mean + logs.variance / 2), rtol=1e-5)
    np.testing.assert_allclose(result.interval(), np.exp(logs.interval()), rtol=1e-4)


def test_a_mask(krige):
    mask = X + Y[:, None] < 0.8
    masked, whole = krige(POINTS, VALUES, jk.Grid(X, Y, mask=mask)), krige(POINTS, VALUES)
    np.testing.assert_allclose(masked.mean, np.where(mask, whole.mean, np.nan), atol=2e-6)
    assert np.isnan(masked.std[~mask]).all()
    assert np.isnan(krige(POINTS, VALUES, jk.Grid(X, Y, mask=mask & False)).mean).all()
