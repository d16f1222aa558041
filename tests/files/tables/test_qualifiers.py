"""Non-detects, as laboratories write them."""

import numpy as np
import pandas as pd
import pytest

import jaxkrige as jk
from jaxkrige._files.tables.points import read_points


@pytest.fixture
def sheet(tmp_path):
    """Read rows parted by |, after coordinates have been put before each."""

    def read(text, separator=",", **options):
        header, *rows = text.split("|")
        lines = [f"{k}{separator}{k * k}{separator}{row}" for k, row in enumerate(rows, 1)]
        path = tmp_path / "lab.csv"
        path.write_text("\n".join([f"x{separator}y{separator}{header}", *lines]), encoding="utf-8")
        return read_points(path, **options)

    return read


def as_read(points):
    flags = np.zeros(len(points.values), bool) if points.below_limit is None else points.below_limit
    return " ".join(f"{'<' * int(flag)}{value:g}" for value, flag in zip(points.values, flags))


@pytest.mark.parametrize(
    "cell", ["<0.5", "< .5", "<=0.5", "≤0.5", "ND<0.5", "nd (<0.5)", "ND(0.5)", "0.5 U", "<5e-1"]
)
def test_a_limit_in_the_value(sheet, cell):
    points = sheet(f"Cd|{cell}|3|ND<10|1.2J|NA")
    assert as_read(points) == "<0.5 3 <10 1.2 nan"
    assert "2 of 4 values are non-detects, with limits of 0.5 and 10" in points.notes[-1]


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("Cd,Qualifier|0.5,U|3,J|2,", {}),
        ("remark_cd,Cd|<,0.5|,3|E,2", {}),
        (",Cd|<,0.5|=,3|,2", {}),
        ("Cd,censored|0.5,1|3,0|2,0", {}),
        ("Cd,DetectFlag|0.5,N|3,Y|2,Y", {}),
        ("Cd,nondetect|0.5,TRUE|3,FALSE|2,FALSE", {}),
        ("Cd,LOD|ND,0.5|3,0.5|2,1", {}),
        ("Cd,flag,MDL|,ND,0.5|3,,0.5|2,,1", {}),
        ("Cd|<LOD|3|2", {"limit": 0.5}),
        ("Cd,mark|0.5,1|3,0|2,0", {"value": "Cd", "below_limit": "mark"}),
        ("Cd|-0.5|3|2", {"below_limit": "negative"}),
        ("Pb,Pb_q,Cd,Cd_q|1,,0.5,U|2,U,3,|3,,2,", {"value": "Cd"}),
        ("Pb,Q,Cd,Q|1,,0.5,U|2,U,3,|3,,2,", {"value": "Cd"}),
        (",Cd,,Pb|<,0.5,,1|,3,<,2|,2,,3", {"value": "Cd"}),
        ("Pb_DL,Cd,Cd_DL,Pb|9,BDL,0.5,1|9,3,0.5,1|9,2,0.5,1", {"value": "Cd"}),
        ("Cd,As,Pb,Hg|<0.5,<1,ND,<2|3,4,5,6|2,3,4,5", {"value": "Cd"}),
    ],
)
def test_qualifiers_and_limits_in_other_columns(sheet, text, options):
    assert as_read(sheet(text, **options)) == "<0.5 3 2"


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("Cd,Pb,Pb_flag|0.5,1,U|3,2,|2,3,", {}),
        ("Cd,Q,Pb,Q|0.5,,1,U|3,,2,|2,,3,", {}),
        ("Cd,Nd|0.5,1|3,20|2,3", {}),
        ("Cd,below ground|0.5,1|3,0|2,1", {}),
        ("Cd,land use|0.5,U|3,R|2,R", {}),
        ("Cd,flag|0.5,U|3,|2,", {"below_limit": "none"}),
    ],
)
def test_columns_that_say_nothing_of_the_value(sheet, text, options):
    assert sheet(text, value="Cd", **options).below_limit is None


def test_lookalikes_are_read_as_before(sheet):
    assert sheet("zone,Pb (ug/dl)|33U,1|33U,2|32U,3").value_name == "Pb (ug/dl)"
    assert as_read(sheet("detected|1|0|1")) == "1 0 1"
    slopes = sheet("Cd,slope|1,<2|2,<2|3,steep", covariates="slope").covariates["slope"]
    assert list(slopes) == ["<2", "<2", "steep"]


def test_a_limit_follows_the_tables_decimal_mark(sheet):
    assert as_read(sheet("Cd|<1,000|3,5|<0,5", ";")) == "<1 3.5 <0.5"
    assert as_read(sheet("Cd|<1,000|3.5|<0.5", ";")) == "<1000 3.5 <0.5"


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("Cd|3|ND|2", {}, "data row 2: a non-detect has no limit.*--detection-limit"),
        ("Cd,flag|3,|0,U|2,", {}, "data row 2: a non-detect has no limit"),
        ("Cd,Pb,Q|0.5,1,U|3,2,|2,3,", {"value": "Cd"}, "unclear whether"),
        ("Cd|3|>100|2", {}, "above a limit"),
        ("Cd,Pb|3,1|1,<2|2,<2", {"value": "Cd", "covariates": "Pb"}, "only the value can be"),
        ("Cd,n|3,a|1,b|2,c", {"below_limit": "n"}, "marks no non-detect"),
    ],
)
def test_refusals_never_advise_dropping(sheet, text, options, message):
    with pytest.raises(ValueError, match=message) as refusal:
        sheet(text, **options)
    assert "empty" not in str(refusal.value) and "--missing" not in str(refusal.value)


def test_leaving_them_out_is_warned_of(sheet):
    assert "map will be too high" in sheet("Cd|3|ND|2", missing="ND").notes[-1]


@pytest.mark.filterwarnings("ignore:Under this model")
def test_the_command_line_maps_a_sheet_as_the_verb_does(tmp_path, run):
    random = np.random.default_rng(0)
    sites, model = random.uniform(0, 100, (40, 2)), jk.Exponential(1.0, 60.0)
    values = np.maximum(np.exp(np.sin(sites / 20).sum(axis=1)).round(2), 0.5)
    below, table = values == 0.5, pd.DataFrame({"x": sites[:, 0], "y": sites[:, 1]})
    table.assign(As=np.where(below, "<0.5", values)).to_csv(tmp_path / "a.csv", index=False)
    table.assign(As=np.where(below, -0.5, values)).to_csv(tmp_path / "b.csv", index=False)
    table.to_csv(tmp_path / "at.csv", index=False)
    jk.save(model, tmp_path / "m.json")
    rest = f"--model {tmp_path / 'm.json'} --at {tmp_path / 'at.csv'} -o {tmp_path / 'out.csv'}"
    expected = jk.krige(sites, values, sites, model, below_limit=below).mean
    for source in ("a.csv", "b.csv --below-limit negative"):
        assert f"{below.sum()} of 40 values are non" in run(f"krige {tmp_path}/{source} {rest}").err
        np.testing.assert_allclose(pd.read_csv(tmp_path / "out.csv")["mean"], expected, atol=1e-9)
    queried = run(f"krige {tmp_path / 'b.csv'} {rest}").err
    assert f"hold -0.5 {below.sum()} times" in queried and "--below-limit negative" in queried
