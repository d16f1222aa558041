import datetime as dt
import itertools

import numpy as np
import pandas as pd
import pytest

from jaxkrige._data import Clock
from jaxkrige._input.dates import as_times, read_times, time_labels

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


def written(pattern, first, count, step="D"):
    """The dates of a record, and their text by the standard library."""
    dates = pd.date_range(first, periods=count, freq=step, unit="us")
    return dates.to_numpy(), [date.strftime(pattern) for date in dates.to_pydatetime()]


@pytest.mark.parametrize(
    ("pattern", "first", "step"),
    [
        ("%d. %m. %Y", "2021-02-01", "D"),
        ("%a %d/%m/%Y", "2021-02-01", "D"),
        ("%a %m/%d/%Y", "2021-02-01", "D"),
        ("%Y%m", "2020-12-01", "MS"),
        ("%Y%m", "2005-01-01", "MS"),
        ("%Y%m%d%H", "2021-01-31 23:00", "h"),
        ("%Y%m%d%H%M", "2021-01-31 23:00", "10min"),
        ("%Y.%m", "2020-06-01", "MS"),
        ("%m.%Y", "2019-06-01", "MS"),
        ("%Y%j", "2020-12-20", "D"),
        ("%y%m%d", "2021-01-31", "D"),
        ("%y%m%d", "2005-01-20", "D"),
        ("%y%m%d", "1999-12-20", "D"),
        ("%d%m%Y", "2021-01-01", "D"),
        ("%d/%m/%y", "1968-06-15", "D"),
        ("%d/%m/%y", "1968-12-15", "D"),
        ("%d/%m/%y", "2005-01-15", "12D"),
        ("%d-%b-%y", "1975-01-31", "D"),
        ("%d-%b-%y", "2001-01-01", "MS"),
        ("%y-%m-%d", "2021-01-30", "D"),
        ("%y/%m/%d", "2021-01-10", "D"),
        ("%Y-%m-%d", "1605-01-20", "D"),
        ("%d.%m.%Y", "2300-01-20", "D"),
        ("%m/%d/%Y %I:%M:%S %p", "2021-01-12 11:00", "h"),
        ("%d%b%Y:%H:%M:%S", "2021-01-12", "h"),
        ("%a %b %d %H:%M:%S %Y", "2021-01-12", "h"),
        ("%H:%M %d/%m/%Y", "2021-01-12", "h"),
        ("%d.%m.%Y %H.%M", "2021-01-12", "50min"),
        ("%Y%m%dT%H%M%S", "2021-01-12", "h"),
        ("%Y-%m-%d %H", "2021-01-12", "h"),
        ("%Y年%m月%d日", "2021-01-12", "D"),
        ("%G-W%V-%u", "2020-12-20", "D"),
        ("%B %Y", "2020-12-01", "MS"),
    ],
)
def test_a_column_is_read_in_its_one_format(pattern, first, step):
    dates, texts = written(pattern, first, 30, step)
    np.testing.assert_array_equal(as_times(texts, "times")[0], dates)
    if texts[0].isdigit():  # As a table hands them over, with no zeros in front.
        np.testing.assert_array_equal(as_times(list(map(int, texts)), "times")[0], dates)


@pytest.mark.parametrize("pattern", ["%d. %m. %Y", "%a %d/%m/%Y", "%d-%m-%y", "%d%m%Y", "%d%m%y"])
@pytest.mark.parametrize("order", ["dmy", "mdy"])
def test_a_stated_order_holds_for_every_cell(pattern, order):
    texts = written(pattern, "2021-02-01", 12)[1]
    pattern = pattern if order == "dmy" else pattern.translate(str.maketrans("dm", "md"))
    expected = [dt.datetime.strptime(text, pattern) for text in texts]
    assert as_times(texts, "times", order)[0].tolist() == expected


DAYS = [
    *(
        mark.join(order)
        for mark in ("/", ".", "-", " ", ". ", "")
        for year in ("%Y", "%y")
        for order in (("%d", "%m", year), ("%m", "%d", year), (year, "%m", "%d"))
    ),
    *("%d %b %Y", "%d-%b-%y", "%b %d, %y", "%A, %B %d, %Y", "%a %d/%m/%y", "%Y %b %d", "%Y-%j"),
]
CLOCKS = ["", " %H:%M", "T%H:%M:%S.%f", ", %I:%M %p", " %H:%M%z"]


def test_any_date_in_any_one_format_reads_back_or_is_refused():
    random, outcomes = np.random.default_rng(0), []
    for day, clock, _ in itertools.product(DAYS, CLOCKS, range(3)):
        earliest, years = (1935, 85) if "%y" in day else (1600, 750)
        start = dt.datetime(earliest, 1, 1) + dt.timedelta(int(random.integers(365 * years)))
        span = random.choice([10, 60, 1500])
        steps = random.integers(0, span * 1440, random.choice([3, 8, 40]))
        steps = (np.sort(steps) if random.random() < 0.5 else steps) // (1 if clock else 1440)
        zone = dt.timezone(dt.timedelta(minutes=30 * int(random.integers(-24, 25))))
        dates = [start + step * dt.timedelta(0 if clock else 1, 60 * bool(clock)) for step in steps]
        texts = [date.replace(tzinfo=zone).strftime(day + clock) for date in dates]
        try:
            found = as_times(texts, "times")[0]
        except ValueError:
            outcomes.append(False)
            continue
        shift = zone.utcoffset(None) * ("%z" in clock)
        assert found.tolist() == [date - shift for date in dates], texts
        outcomes.append(True)
    assert np.mean(outcomes) > 0.7  # Refusing them all would be no way to pass.


@pytest.mark.parametrize(
    ("text", "utc", "label"),
    [
        ("2021-01-31 22:00 UTC-05:00", "2021-02-01T03:00", "2021-01-31T22:00-05:00"),
        ("31/01/2021 10:00 PM GMT+5:30", "2021-01-31T16:30", "2021-01-31T22:00+05:30"),
        ("Sun Jan 31 2021 22:00:00 GMT+0100 (CET)", "2021-01-31T21:00", "2021-01-31T22:00+01:00"),
        ("Sun Jan 31 22:00:00 UTC 2021", "2021-01-31T22:00", "2021-01-31T22:00Z"),
        ("2021-01-31T22:00:00.25-05", "2021-02-01T03:00:00.25", "2021-01-31T22:00:00.250000-05:00"),
        ("2020-12-31 24:00", "2021-01-01", "2021-01-01"),
        (2020123124, "2021-01-01", "2021-01-01"),
        ("3. März 2021", "2021-03-03", "2021-03-03"),
        ("2021Q3", "2021-07-01", "2021-07-01"),
    ],
)
def test_times_of_day_and_their_zones(text, utc, label):
    times, zone = as_times([text], "times")
    assert times[0] == np.datetime64(utc) and time_labels(times, zone) == [label]


def test_offsets_that_follow_summer_time_are_kept():
    texts = ["2021-03-27T00:00+01:00", "2021-03-29T00:00+02:00"]
    times, zone = as_times(texts, "times")
    assert time_labels(times, zone) == texts
    assert Clock.of(times, zone).read(["2021-03-27", "2021-03-29"]).tolist() == times.tolist()


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (["01. 02. 2021", "02. 02. 2021"], "'01. 02. 2021' is 2021-02-01 or 2021-01-02"),
        (["21-01-10", "21-01-11"], "--date-order dmy or ymd"),
        ([201003, 201004], "--date-order ym or dmy or ymd"),
        (["2021-01-02", "13/02/2021"], "mix formats, such as '2021-01-02' and '13/02/2021'"),
        ([dt.datetime(2021, 1, 2), "13/02/2021"], "mix formats"),
        (["2021-01-02", "2021-01"], "mix formats"),
        (["13/02/2021", "30/02/2021"], "'30/02/2021', which is not a date"),
        ([20210227, 20210228, 20210229], "20210229 is not one"),
        (["2021-01-31 24:30"], "not a date"),
        (["2021-01-31 10:00 CST"], "'2021-01-31 10:00 CST', which is not a date"),
        (["Jan-21", "Feb-21"], "not a date"),
        ([f"15/06/{year:02}" for year in range(100)], "century is unclear"),
    ],
)
def test_a_refusal_names_the_cell(given, message):
    with pytest.raises(ValueError, match=message):
        as_times(given, "times")


@pytest.mark.parametrize(
    "numbers",
    [
        np.arange(1950, 2020),
        np.arange(0, 200_000, 3600),
        1609459200 + 3600 * np.arange(48),
        1601010100 + 60 * np.arange(48),
        np.arange(40101, 40132),
        2020 + np.arange(30) / 12,
        np.arange(1.2, 13),
        np.arange(200_000, 200_300) / 100,
    ],
)
def test_plain_numbers_stay_numbers(numbers):
    found = read_times(numbers, "times")
    assert found.values.tolist() == numbers.tolist() and not found.notes


def test_what_was_assumed_is_told():
    assert "1968-06-15 to 1968-06-16" in read_times(["15/06/68", "16/06/68"], "times").notes[0]
    assert "YYYYMM, from 2020-12-01 to 2021-01-01" in read_times([202012, 202101], "times").notes[0]
    assert not read_times(["15/06/21", "16/06/21"], "times").notes


@pytest.mark.parametrize(
    ("data", "target", "expected"),
    [
        (["31/01/2021", "01/02/2021"], "02/03/2021", "2021-03-02"),
        (["01/31/2021", "02/01/2021"], "02/03/2021", "2021-02-03"),
        (["01/31/2021", "02/01/2021"], "2021-03-02", "2021-03-02"),
        (["31/01/21", "01/02/21"], "02/03/60", "2060-03-02"),
        ([200131, 200201], 200203, "2020-02-03"),
        ([202012, 202101], 201003, "2010-03-01"),
    ],
)
def test_targets_are_read_as_the_data_were(data, target, expected):
    read = read_times(data, "times")
    assert Clock.of(read.values, read.zone, read.form).read(target) == np.datetime64(expected)


def test_arrow_dates():
    arrow = pytest.importorskip("pyarrow")
    days = arrow.array(EXPECTED.astype("M8[D]"))
    zoned = arrow.array(EXPECTED).cast(arrow.timestamp("s", "Asia/Tokyo"))
    for array in (days, days.cast(arrow.date64()), zoned, days.cast(arrow.string())):
        for given in (array, arrow.chunked_array([array]), pd.arrays.ArrowExtensionArray(array)):
            times, zone = as_times(given, "times")
            np.testing.assert_array_equal(times, EXPECTED)
            assert str(zone) == ("Asia/Tokyo" if array is zoned else "None")
