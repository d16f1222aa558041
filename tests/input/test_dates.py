import datetime as dt

import numpy as np
import pandas as pd
import pytest

from jaxkrige._data import Clock
from jaxkrige._input.dates import as_times

EXPECTED = np.array(["2005-01-31", "2005-02-01", "NaT"], "M8[us]")


@pytest.mark.parametrize(
    "given",
    [
        ["2005-01-31", " 2005-02-01", ""],
        ["31/01/2005", "1/2/2005", None],
        ["01/31/05", "02/01/05", np.nan],
        ["31.01.2005 00:00", "01.02.2005 00:00", None],
        ["31 Jan 2005", "February 1, 2005", None],
        ["31-Jan-05", "2005/02/01", None],
        [20050131, 20050201, np.nan],
        [dt.date(2005, 1, 31), dt.datetime(2005, 2, 1), None],
        ["2005-01-31T01:00+01:00", "2005-01-31 19:00-05:00", None],
        pd.PeriodIndex(EXPECTED, freq="D"),
        pd.Series(EXPECTED).dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"),
    ],
)
def test_dates_as_people_write_them(given):
    np.testing.assert_array_equal(as_times(given, "times")[0], EXPECTED)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (["01/02/2005", "03/02/2005"], "either way round"),
        (["13/02/2005", "02/14/2005"], "some have the day first"),
        (["2005-01-01T00:00Z", "2005-01-02"], "some do not"),
        (["12:30", "13:30"], "not a date"),
        (["2005-02-30"], "not a date"),
        (["2005-01-01", "38354"], "mix numbers"),
    ],
)
def test_what_is_unclear_is_refused(given, message):
    with pytest.raises(ValueError, match=message):
        as_times(given, "times")


def test_targets_with_no_zone_are_in_that_of_the_data():
    local = pd.date_range("2005-03-26", periods=3, tz="Europe/Berlin")
    clock = Clock.of(*as_times(local, "times"))
    np.testing.assert_allclose(clock.numbers(clock.read(["2005-03-28"])), [47 / 24])


def test_arithmetic_does_not_part_equal_times():
    clock = Clock.of(np.array([0.0, 0.3, 2.9]), None)
    np.testing.assert_array_equal(
        clock.numbers(np.arange(30) * 0.1), clock.numbers(np.arange(30) / 10)
    )
