"""States that earlier releases saved. Their files never change: see fixtures/README.md."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from fixtures import requests_made

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.mark.parametrize("name", requests_made.STATES)
def test_format_2_draws_what_it_drew_for_every_kind_of_request(name):
    expected = xr.load_dataset(FIXTURES / "format2_requests.nc")
    for request, values in requests_made.drawn(2, name).items():
        np.testing.assert_allclose(values, expected[request], atol=1e-3, err_msg=request)
