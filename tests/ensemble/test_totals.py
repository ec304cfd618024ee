import pytest

from xosg._ensemble.layout import VariableSpec
from xosg._ensemble.totals import is_total


@pytest.mark.parametrize(
    ("name", "attrs", "total"),
    [
        ("tp", {"units": "m"}, True),
        ("tp", {"units": "mm/day"}, False),
        ("e", {"units": "m of water equivalent"}, True),
        ("rain", {}, True),
        ("pr", {"units": "mm"}, True),
        ("pr", {"units": "kg m-2 s-1"}, False),
        ("x", {"units": "kg m-2", "standard_name": "precipitation_amount"}, True),
        ("x", {"units": "J m**-2", "long_name": "Surface solar radiation downwards"}, True),
        ("x", {"units": "m", "long_name": "terrain height"}, False),
        ("pwat", {"units": "kg m-2", "long_name": "Precipitable water"}, False),
        ("tcrw", {"units": "kg m-2", "long_name": "Total column rain water"}, False),
        ("sd", {"units": "m of water equivalent", "long_name": "Snow depth"}, False),
        ("u10", {"units": "m s**-1"}, False),
        ("t2m", {}, False),
    ],
)
def test_totals_are_told_from_rates_and_stores(name, attrs, total):
    assert is_total(VariableSpec(name, [], {}, "float32", attrs)) == total
