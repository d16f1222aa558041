"""Tables as agencies and databases hand them out."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from jaxkrige._files.tables.points import read_points

RDB = (
    "agency_cd\tsite_no\tstation_nm\tlat_va\tlong_va\tdec_lat_va\tdec_long_va\tlev_dt\tlev_va\n"
    "5s\t15s\t50s\t16s\t16s\t16n\t16n\t10d\t12s\n"
) + "".join(
    f"USGS\t0164650{k}\tWELL {k}, MD\t38560{k}\t077070{k}\t38.9{k}\t-77.1{k}\t2021-01-0{k}\t{k}.5\n"
    for k in (1, 2, 3)
)


@pytest.mark.parametrize("remarks", [0, 3, 4000])
def test_usgs_rdb(remarks, tmp_path):
    preamble = "#\n# dec_lat_va  -- Decimal latitude\n" * bool(remarks)
    preamble += "#    USGS 01646500 RIVER 2 MILES ABOVE THE FALLS, 38.9, -77.1\n" * remarks
    (tmp_path / "levels.rdb").write_text(preamble + RDB)
    points = read_points(tmp_path / "levels.rdb", value="lev_va", time="lev_dt")
    assert points.geographic and points.values.tolist() == [1.5, 2.5, 3.5]
    assert points.coords.tolist() == [[-77.11, 38.91], [-77.12, 38.92], [-77.13, 38.93]]
    assert points.times.tolist() == pd.date_range("2021-01-01", periods=3).tolist()


def test_parquet_decimals(tmp_path):
    pytest.importorskip("geopandas"), pytest.importorskip("pyarrow")
    rows = [["1.500", "7", "1.234"], ["2.250", "8", "0E-8"], ["3.125", "9", None]]
    cells = [[cell and Decimal(cell) for cell in row] for row in rows]
    pd.DataFrame(cells, columns=["x", "y", "zinc"]).to_parquet(tmp_path / "a.parquet")
    points = read_points(tmp_path / "a.parquet")
    np.testing.assert_array_equal(np.c_[points.coords, points.values], np.array(rows, float))
