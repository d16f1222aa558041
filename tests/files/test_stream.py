import numpy as np
import pandas as pd
import pytest
import rasterio
from edges import COORDS, GRID, MODEL, VALUES, by_hand

import jaxkrige as jk
from jaxkrige._data import targets
from jaxkrige._workflow.mapping import MapRequest


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setitem(targets._PIECE_SIDES, 2, (5, 7))


def test_pieces_join_into_the_whole_map_in_the_original_units(tmp_path):
    path = tmp_path / "map.tif"
    made = jk.krige_to_file(path, COORDS, VALUES, GRID, MODEL, transform="log", crs=32631)
    mean, std = by_hand(GRID.points(), np.log(VALUES))
    expected = np.exp(mean + std**2 / 2)
    with rasterio.open(path) as raster:
        found = np.array(list(raster.sample(GRID.points())))
        assert (raster.descriptions, raster.crs.to_epsg()) == (("mean", "std"), 32631)
    np.testing.assert_allclose(found.T, [expected, expected * np.expm1(std**2) ** 0.5], rtol=1e-5)
    assert (made.files, made.fit.transform, made.notes) == ((path,), 0, ())


def test_columns_masks_and_covariates_by_the_piece(tmp_path):
    def height(points):
        return np.hypot(*points.T)

    def covariates(piece):
        assert piece.size <= 35
        return height(piece.points())

    grid = jk.Grid(*GRID.axes, mask=np.tri(*GRID.shape, dtype=bool))
    values = np.column_stack([VALUES, VALUES**2])
    drift = {"covariates": height(COORDS), "target_covariates": covariates}
    jk.krige_to_file(tmp_path / "map.csv", COORDS, values, grid, MODEL, **drift)
    found, kept = pd.read_csv(tmp_path / "map.csv"), grid.mask.ravel()
    assert list(found) == ["x", "y", "mean_0", "mean_1", "std_0", "std_1"]
    mean, _ = by_hand(grid.points(), values, height(COORDS), height(grid.points()))
    np.testing.assert_allclose(found[["mean_0", "mean_1"]][kept], mean[kept], atol=1e-5)
    assert found[~kept].iloc[:, 2:].isna().all(axis=None)


@pytest.mark.parametrize("name", ["map.tif", "map.zarr"])
def test_an_interrupted_map_leaves_nothing(name, tmp_path, monkeypatch):
    pieces = MapRequest.pieces

    def interrupted(job):
        yield next(pieces(job))
        raise KeyboardInterrupt

    monkeypatch.setattr(MapRequest, "pieces", interrupted)
    with pytest.raises(KeyboardInterrupt):
        jk.krige_to_file(tmp_path / name, COORDS, VALUES, GRID, MODEL)
    assert not list(tmp_path.iterdir())


def test_a_bad_output_is_refused_before_the_data_are_looked_at(tmp_path):
    with pytest.raises(ValueError, match="extension picks the format"):
        jk.krige_to_file(tmp_path / "map.png", None, None, GRID)
    for name, message in [
        ("neighbours", "Did you mean 'neighbors'"),
        ("gaps", "no option 'gaps'"),
        ("return_weights", "whole result"),
    ]:
        with pytest.raises(ValueError, match=message):
            jk.krige_to_file(tmp_path / "map.csv", None, None, GRID, **{name: True})
    with pytest.raises(ValueError, match="takes a Grid"):
        jk.krige_to_file(tmp_path / "map.csv", None, None, COORDS)
