"""The plot of totals shows the table's own numbers."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import jaxkrige as jk


def made_up(**keys):
    keys["quantity"] = ["size", "total", "average"]
    table = pd.MultiIndex.from_product(keys.values(), names=keys).to_frame(index=False)
    return table.assign(mean=table.index, low=table.index - 1, high=table.index + 2)


def test_many_limits_give_a_curve_for_each_of_the_largest_zones():
    table = made_up(zone=list("abcdefgh"), above=[1.0, 2.0, 4.0])
    ax = jk.plot.totals(table, "average", ax=Figure().subplots())
    assert [line.get_label() for line in ax.lines] == list("cdefgh")
    assert ax.get_title("right") == "The 6 largest of 8 zones"
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), [[1, 20], [2, 23], [4, 26]])
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert (band.min(), band.max()) == (19, 28)


def test_few_limits_are_drawn_zone_by_zone():
    ax = jk.plot.totals(made_up(zone=["$b", "a"], above=[np.nan]), ax=Figure().subplots())
    assert [label.get_text() for label in ax.get_yticklabels()] == [r"\$b", "a"]
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), [[0, 0], [3, 1]])


def test_a_record_is_drawn_against_time():
    days = pd.date_range("2020-01-01", periods=2)
    table = made_up(time=days, zone=["all"], above=[5.0, 9.0])
    ax = jk.plot.totals(table, "total", ax=Figure().subplots())
    assert [line.get_label() for line in ax.lines] == ["above 5", "above 9"]
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), [4, 10])


def test_other_input_is_refused():
    with pytest.raises(ValueError, match="the table from totals"):
        jk.plot.totals(pd.DataFrame())
    with pytest.raises(ValueError, match="not 'grade'"):
        jk.plot.totals(made_up(zone=["all"], above=[1.0]), "grade")
