"""Synthetic hindcasts whose spread is known at every lead and season."""

import numpy as np
import pandas as pd
import xarray as xr

AR1 = 0.6


def true_spread(starts, leads):
    """(start, lead): it grows tenfold over the first days, and is largest from January."""
    season = 1 + 0.4 * np.cos(2 * np.pi * (pd.DatetimeIndex(starts).month.values - 1) / 12)
    return season[:, None] * np.minimum(0.1 * 1.6 ** np.arange(leads), 1)


def hindcasts(starts=4, members=6, leads=40, seed=0, *, offset=0.0, first="2001-01", every="MS"):
    """As cfgrib lays them out. A share `offset` of the variance lasts through each forecast."""
    random, dates = np.random.default_rng(seed), pd.date_range(first, periods=starts, freq=every)
    z = random.normal(size=(members, starts, leads, 2, 2))
    z = (z + random.normal(size=(members, starts, leads, 1, 1))) / np.sqrt(2)
    for lead in range(1, leads):
        z[:, :, lead] = AR1 * z[:, :, lead - 1] + np.sqrt(1 - AR1**2) * z[:, :, lead]
    z = np.sqrt(1 - offset) * z + np.sqrt(offset) * random.normal(size=(members, starts, 1, 1, 1))
    values = 280 + random.normal(size=z.shape[1:]) + true_spread(dates, leads)[..., None, None] * z
    coords = {
        "number": np.arange(members),
        "time": ("time", dates, {"standard_name": "forecast_reference_time"}),
        "step": pd.to_timedelta(np.arange(1, leads + 1), "D"),
        "latitude": [41.0, 40.0],
        "longitude": [1.0, 2.0],
    }
    ds = xr.Dataset({"t2m": (tuple(coords), values, {"units": "K"})}, coords)
    return ds.assign_coords(valid_time=ds.time + ds.step)


def assert_same_sums(first, second, tolerance=1e-7):
    names = [name for name in first if name.startswith(("sum_", "forecast_", "covered_"))]
    assert "sum_lead_spread" in names
    for name in names:
        np.testing.assert_allclose(first[name], second[name], tolerance, 1e-9, err_msg=name)
