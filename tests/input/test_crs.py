import pytest

from jaxkrige._input.crs import same_system, system_name, system_text

pyproj = pytest.importorskip("pyproj")
UTM = "+proj=utm +zone=33 +ellps=GRS80"


def local(unit, metres):
    axes = 'AXIS["x",EAST],AXIS["y",NORTH]'
    return f'LOCAL_CS["mine",LOCAL_DATUM["pit",0],UNIT["{unit}",{metres}],{axes}]'


@pytest.mark.parametrize(
    ("first", "second", "same"),
    [
        (4230, 4265, False),
        (local("metre", 1), local("foot", 0.3048), False),
        (local("metre", 1), local("metre", 1), True),
        (28992, 7415, True),
        (4326, "OGC:CRS84", True),
        (4326, 4979, True),
        (UTM, 25833, True),
        (UTM, 25832, False),
        (23032, 32632, False),
        (2180, pyproj.CRS(2180).to_wkt("WKT1_ESRI"), True),
        (28992, pyproj.CRS(28992).to_wkt("WKT1_ESRI"), True),
    ],
)
def test_systems_are_compared_in_plan(first, second, same):
    assert same_system(first, second) == same_system(second, first) == same


def test_no_code_is_guessed_and_no_message_holds_wkt():
    assert system_text(UTM).startswith("PROJCRS") and system_text(28992) == "EPSG:28992"
    assert system_name(UTM) == "an unnamed Transverse Mercator system (in metre)"
    assert system_name(local("foot", 0.3048)) == "mine (in foot)"
