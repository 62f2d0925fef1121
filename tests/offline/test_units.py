import math
import subprocess
import sys

import pytest

from gateway.errors import BadInput
from gateway.site.site import load_site
from gateway.site.units import UnitError, unit_conversion
from tests.support import FEEDER_BLENDER, HEATER_BOARD, ROOT, replayed, simulated

POUND = 0.45359237


@pytest.mark.parametrize(
    ("spellings", "model", "value", "expected"),
    [
        ("g|G|grams|Grams|GRAM| g |[g]", "kg", 500, 0.5),
        ("KG|Kg|kgs", "g", 2, 2000),
        ("%|wt%|wt.%|WT %|% w/w|%(w/w)|percent", "kg/kg", 10, 0.1),
        ("mg/g|g/kg|‰", "kg/kg", 100, 0.1),
        ("ppm|µg/g|mcg/g", "%", 100, 0.01),
        ("fraction|1|-", "%", 0.5, 50),
        ("lb/h|lb/hr|LB/HR|lbs/hr|lb per hour|pph|lb h-1", "kg/h", 10, 10 * POUND),
        ("g/s|g/sec|g·s⁻¹", "kg/h", 1, 3.6),
        ("t/h", "kg/h", 1, 1000),
        ("°F|degF|deg F|DEGF|ºF|℉|F|° F|fahrenheit|degrees Fahrenheit", "°C", 212, 100),
        ("K|°K|kelvin", "degC", 300, 26.85),
        ("°C|C|℃", "K", 0, 273.15),
        ("Δ°F|delta_degF", "K", 9, 5),
        ("°F/min|F/min", "K/s", 108, 1),
        ("1/min|min-1|min^-1|min⁻¹|/min|RPM|rev/min|U/min", "rpm", 20, 20),
        ("Hz|1/s|rps", "rpm", 2, 120),
        ("rad/s", "rpm", 2 * math.pi, 60),
        ("m3/h|M3/HOUR|m³/h|m^3/h|m**3/hr", "L/min", 0.06, 1),
        ("W/(m² K)|W/m2 K|W/m2/°C", "kW/m2/K", 1000, 1),
        ("psig", "barg", 14.503773773, 1),
        ("Nm|N·m", "kN*m", 1000, 1),
        ("mg/rev", "g/rev", 85, 0.085),
    ],
)
def test_units_are_read_as_engineers_type_them(spellings, model, value, expected):
    for spelling in spellings.split("|"):
        assert unit_conversion(spelling, model).to_model(value) == pytest.approx(expected), spelling


@pytest.mark.parametrize(
    ("tag", "model", "message"),
    [
        ("kg", "kg/h", "one is mass and the other mass/time"),
        ("%", "rpm", "a plain number"),
        ("vol%", "kg/kg", "by volume and the other by mass"),
        ("psig", "bar", "gauge"),
        ("rad/s", "1/s", "radians or revolutions"),
        ("ton/h", "kg/h", "ambiguous"),
        ("MG", "kg", "ambiguous"),
        ("dB", "%", "logarithmic"),
        ("glugs", "kg", "not a known unit"),
        ("kg", "scoops", "the model's unit, 'scoops', is not a known"),
        ("9**9**9**9", "kg", "not a unit"),
        ("kg/", "kg", "not a unit"),
        ("Ym9 " * 40, "kg", "too large"),
    ],
)
def test_what_cannot_be_converted_for_certain_is_refused(tag, model, message):
    with pytest.raises(UnitError, match=message):
        unit_conversion(tag, model)


@pytest.mark.parametrize(
    ("path", "overrides", "message"),
    [
        (FEEDER_BLENDER, ["sensors.M_F1.unit=lb/h", "period=x"], "sensors.M_F1.unit: 'lb/h' cannot be"),
        (FEEDER_BLENDER, ["outputs.C_B1_out.unit=kg"], "outputs.C_B1_out.unit: 'kg' cannot be"),
        (FEEDER_BLENDER, ["outputs.F_B1_out.unit=lb/h"], "add `write`"),
        (FEEDER_BLENDER, ["inputs.refill_F1.unit=%"], "on/off"),
        (FEEDER_BLENDER, ["model.states.M_F1.unit=g"], "is 'kg' in the model"),
        (FEEDER_BLENDER, ["sensors.M_F1.scale={raw=[0, 10], to=[2, 2]}"], "sensors.M_F1.scale: gives"),
        (FEEDER_BLENDER, ["sensors.M_F1.scale={raw=[0, 1e-320], to=[0, 2]}"], "sensors.M_F1.scale: gives"),
        (HEATER_BOARD, ["model.units={}", "inputs.Q1.unit=%"], r"under \[model.units\]"),
        (HEATER_BOARD, ["model.units.Q3=W"], "model.units.Q3: is not a variable"),
    ],
)
def test_a_faulty_unit_or_scale_is_an_error_at_load(path, overrides, message):
    with pytest.raises(BadInput, match=message):
        load_site(path, overrides)


def test_a_tables_numbers_are_in_its_unit_and_a_sigma_is_a_difference():
    site = load_site(
        HEATER_BOARD,
        [
            "sensors.T1={node='s=T1', unit='°F', sigma=0.36, nominal=68, range=[32, inf]}",
            "labs.probe={node='s=p', corrects='T1', unit='degF', sigma=0.9, limit=9}",
            "outputs.T2={write='s=w', unit='°F', range=[32, 212], specification=[-inf, 122]}",
            "outputs.T2.scale={raw=[0, 1000], to=[32, 212]}",
        ],
    )
    sensor, lab, output = site.config.sensors["T1"], site.config.labs["probe"], site.config.outputs["T2"]
    assert (sensor.sigma, sensor.nominal, *sensor.range) == pytest.approx((0.2, 20, 0, math.inf), abs=1e-9)
    assert (lab.sigma, lab.limit) == pytest.approx((0.5, 5))
    assert (*output.range, *output.specification) == pytest.approx((0, 100, -math.inf, 50), abs=1e-9)
    assert site.write_conversions["T2"].to_tag(25.0) == pytest.approx(250)
    assert site.document["sensors"]["T1"]["sigma"] == 0.36


@pytest.mark.parametrize("top", [90, 150, 212, 333, 777])
def test_full_scale_counts_lie_within_a_range_that_ends_there(top):
    table = (
        f"{{node='s=T', unit='°F', sigma=1, range=[7, {top}], scale={{raw=[5530, 27648], to=[7, {top}]}}}}"
    )
    site = load_site(HEATER_BOARD, [f"sensors.T1={table}"])
    lowest, highest = site.config.sensors["T1"].range
    inside = [lowest <= site.conversions["T1"].to_model(n) <= highest for n in (5529, 5530, 27648, 27649)]
    assert inside == [False, True, True, False]


def test_a_plant_in_other_units_gives_other_tags_and_the_same_estimates():
    common = ["estimator.kind=ekf", "estimator.compile=false", "faults.enabled=false"]
    other = [
        "sensors.M_F1={node='s=M', unit='g', sigma=0.5, range=[-500, 4000], frozen_after='4s'}",
        "sensors.M_F1.scale={raw=[0, 1000], to=[4000, 0]}",
        "sensors.C_B1_out={node='s=C', unit='wt%', sigma=0.1, frozen_after='4s'}",
        "inputs.omega_F2={node='s=w', unit='Hz', nominal=3, range=[0, 10]}",
    ]
    plain, converted = load_site(FEEDER_BLENDER, common), load_site(FEEDER_BLENDER, common + other)
    scenario = {
        "gravimetric": {"F1": 1.0},
        "events": [{"kind": "upset", "parameter": "alpha_F1", "at": 0, "factor": 0.98}],
    }
    rows, tags = simulated(plain, 30, **scenario), simulated(converted, 30, **scenario)
    expected = dict(rows[-1].values)
    expected |= {"M_F1": 1000 - 250 * expected["M_F1"], "C_B1_out": 100 * expected["C_B1_out"], "omega_F2": 3}
    assert tags[-1].values == pytest.approx(expected)
    ours, theirs = replayed(converted, tags)[-1].outputs, replayed(plain, rows)[-1].outputs
    for name, output in theirs.items():
        assert (ours[name].value, ours[name].sigma) == pytest.approx((output.value, output.sigma))


def test_a_site_without_a_conversion_imports_neither_pint_nor_pyomo():
    program = (
        "import sys, pathlib; from gateway.site.site import load_site;"
        "load_site(pathlib.Path('heater_board'), ['sensors.T1.unit=°C']);"
        "print({'pint', 'pyomo', 'charset_normalizer'} & set(sys.modules))"
    )
    done = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, cwd=ROOT, check=True
    )
    assert done.stdout == "set()\n"
