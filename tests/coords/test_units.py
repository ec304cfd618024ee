"""Units, against UDUNITS itself."""

import cf_units
import pytest
from hypothesis import given
from hypothesis import strategies as st

from xosg._coords.units import conversion
from xosg.errors import InputError

ALIKE = {
    "1": "1e-3|0.001|ppb|ppbv|ppm|ppt|%|percent|g kg-1|g/kg|10^-3|1e-6 mol mol-1|umol/mol|µg/g",
    "m": "nmile|nmiles|nautical_mile|mile|mi|km|Mm|Meters|metres|ft|in|micron|0.1 mm|10 m|1000m",
    "m s-1": "mm/(3 h)|mm (3 h)-1|mm/day|mm d-1|cm/yr|mm/month|mm per day|km.h-1|Knots|nmile/h",
    "kg m-2 s-1": "kg/m2/s|kg/(m2 s)|kg/(m^2*day)|g cm-2 hr-1|kg.m-2.s-1|kg m**-2 min**-1|t/ha/yr",
    "K": "degC|degree_Celsius|degrees_C|°C|℃|degF|deg_F|degR|K @ 273.15|mK|KELVIN",
    "K s-1": "degC/day|degF h-1|K/(10 year)",
    "K s": "degC day|K d",
    "Pa": "hPa|mbar|dbar|millibars|atm|mmHg|N m-2|N/m²|N·m-2|1e2 Pa",
    "J m-2": "W m-2 s|W h m-2|kW.h/m2|MJ/m^2|cal/cm2|langley|kcal m-2",
    "s-1": "1/s|1e-5 s-1|day-1|Hz|(3 h)^-1",
    "mol m-2": "DU|molecules cm-2|mmol m-2",
    "rad": "degree|degrees_true|arc_minute",
}
PAIRS = [(found, wanted) for wanted, spellings in ALIKE.items() for found in spellings.split("|")]


def udunits(found, wanted):
    zero, far = (cf_units.Unit(found).convert(x, cf_units.Unit(wanted)) for x in (0.0, 1e6))
    return pytest.approx(((far - zero) / 1e6, zero), rel=1e-6, abs=1e-30)


@pytest.mark.parametrize(("found", "wanted"), PAIRS)
def test_units_convert_as_in_udunits(found, wanted):
    assert conversion("x", found, wanted) == udunits(found, wanted)
    assert conversion("x", wanted, found) == udunits(wanted, found)


@given(
    st.lists(
        st.tuples(
            st.sampled_from([" ", "*", "/", " per ", "."]),
            st.sampled_from(["km", "h", "g", "hPa", "(3 h)", "(mm/d)", "nmile", "W"]),
            st.sampled_from(["", "^2", "**-1", "^-3"]),
        ),
        max_size=4,
    )
)
def test_any_product_is_read_as_in_udunits(terms):
    found = "kg" + "".join(
        join + unit + power for join, unit, power in terms if join != "." or not power
    )
    base = cf_units.Unit(found).definition.split(" ")[-1]
    base = base if base[0].isalpha() else "1"
    assert conversion("x", found, base) == udunits(found, base)


@pytest.mark.parametrize("found", ["m s-1", "(m", "m)", "0 m", "m /", "psu", "nmile2"])
def test_what_is_not_a_length_is_refused(found):
    with pytest.raises(InputError, match="cannot be converted to 'm'"):
        conversion("x", found, "m")


@pytest.mark.parametrize(("found", "wanted"), [("dB", "1"), ("1", "decibel"), ("dBm", "dBW")])
def test_a_logarithm_is_not_converted_as_if_it_were_linear(found, wanted):
    with pytest.raises(InputError, match="cannot be converted"):
        conversion("x", found, wanted)
    assert conversion("x", "Decibels", "dB") == (1, 0)


def test_two_spellings_are_read_as_they_are_meant_rather_than_as_udunits_does():
    assert conversion("x", "0.1 degC", "K") == (0.1, 273.15)
    assert conversion("x", "mm/3hr", "mm/day") == (8, 0)
