"""Cases for fidelity.py on what users derive from members, and on spreads that change."""

import ensembles
import numpy as np
import pandas as pd
import xarray as xr
from left_out import HEATING_BASE, daily_range
from measured_cases import drawn, roughness_figures
from measures import DIMS, over, turbine_energy

import xosg

MEMBERS = 1000
LEADS = {"day 1": (0, 1), "days 2 to 4": (1, 4), "days 5 to 10": (4, 10), "later": (10, None)}


def pooled(x):
    return float(x.var("member", ddof=1).mean()) ** 0.5


def _era5_figures(ours, real):
    def derived(ds):
        speed, energy = np.hypot(ds.u10, ds.v10), turbine_energy(ds.u10, ds.v10)
        for name, x in {"u10": ds.u10, "v10": ds.v10, "speed": speed, "energy": energy}.items():
            periods = ("month", "season", "year")
            yield f"{name}: months, seasons, years", [over(p, x, "mean") for p in periods]
        days = over("day", ds.t2m, "mean") - HEATING_BASE
        daily = over("day", ds.t2m, "max"), daily_range(ds.t2m), (-days).clip(0), days.clip(0)
        label = "annual daily maximum, daily range, heating degrees, cooling degrees"
        yield label, [over("year", x, "mean") for x in daily]

    return {
        label: [pooled(a) / pooled(b) for a, b in zip(own, theirs, strict=True)]
        for (label, own), (_, theirs) in zip(derived(ours), derived(real), strict=True)
    }


def _era5(folder):
    return ensembles.era5(folder)[["u10", "v10", "t2m"]]


def era5(folder, method):
    real = _era5(folder)
    return _era5_figures(drawn(real.osg.fit(method=method), MEMBERS), real)


def era5_other_year(folder, method):
    """Each year is drawn about its mean alone, from a fit of the other."""
    real = _era5(folder)
    years = [real.sel(time=year) for year in ("2008", "2009")]
    ours = [
        fitted.osg.fit(method=method).osg.emulate(MEMBERS, mean=other.mean("member"), seed=seed)
        for seed, (other, fitted) in enumerate((years, years[::-1]))
    ]
    return _era5_figures(xr.concat(ours, "time").transpose(*DIMS), real)


def era5_between_steps(folder, method):
    """Every second step is fitted, and all are drawn."""
    real = _era5(folder).isel(time=slice(-1))
    state = real.isel(time=slice(None, None, 2)).osg.fit(method=method)
    return _era5_figures(state.osg.emulate(MEMBERS, at=real, seed=0).transpose(*DIMS), real)


def catalonia_range(folder, method):
    real = ensembles.catalonia(folder)
    corners = real.isel(lat=[0, 2], lon=[0, 2])
    ours = {
        "all fitted": drawn(real.osg.fit(method=method), MEMBERS),
        "in a mosaic": drawn(real.osg.fit_mosaic(2, method=method), MEMBERS),
        "drawn between the corners": corners.osg.fit(method=method).osg.emulate(
            MEMBERS, at=real, seed=0, standalone=True
        ),
    }
    theirs = pooled(over("month", daily_range(real.t2m), "mean"))
    return {
        f"monthly daily range, {label}": [
            pooled(over("month", daily_range(x.t2m), "mean")) / theirs
        ]
        for label, x in ours.items()
    }


def by_lead(folder, method):
    """Ten members are fitted, and judged by the other 41. Variances are pooled over five tens."""
    variances = np.zeros((2, len(LEADS), 2))
    for file, real in enumerate((ensembles.korea(folder)[["t2m"]], ensembles.catalonia(folder))):
        a_day = np.timedelta64(1, "D") // (real.time.values[1] - real.time.values[0])
        for seed, ten in enumerate(np.arange(50).reshape(5, 10)):
            ours = drawn(real.isel(member=ten).osg.fit(method=method), 100, seed)
            for row, (first, stop) in enumerate(LEADS.values()):
                steps = slice(first * a_day, stop and stop * a_day)
                for side, x in enumerate((ours, real.drop_isel(member=ten))):
                    variances[side, row, file] += pooled(x.t2m[:, steps]) ** 2
    return dict(zip(LEADS, np.sqrt(variances[0] / variances[1]), strict=True))


def falling_spread(folder, method):
    """Forty years of months, over which the spread falls fourfold; and ten more with `spread=`."""
    ds = xosg.tutorial.synthetic_ensemble(600, members=40, box=(0, 6, 40, 46), spacing=1)
    ds = ensembles.tidied(ds[["u10"]]).assign_coords(time=pd.date_range("1960", None, 600, "MS"))
    mean = ds.mean("member")
    ds = mean + (ds - mean) * xr.DataArray(4 ** -(np.arange(600) / 480), {"time": ds.time})
    ten, others = ds.isel(member=slice(10)), ds.isel(member=slice(10, None)).transpose(*DIMS)
    state, later = ten.isel(time=slice(480)).osg.fit(method=method), ten.isel(time=slice(480, None))
    spread = {} if method == "paper" else {"spread": later.std("member")}
    new = state.osg.emulate(40, mean=later.mean("member"), seed=0, **spread).transpose(*DIMS)
    ours = xr.concat([drawn(state, 40), new], "time")
    ratios = [
        pooled(ours.u10[:, k : k + 120]) / pooled(others.u10[:, k : k + 120])
        for k in range(0, 600, 120)
    ]
    return {"each decade": ratios[:4], "new dates": ratios[4:]}


def bccaq_texture(folder, method):
    real = ensembles.bccaq(folder)
    figures = roughness_figures([drawn(real.osg.fit(method=method), 12)], real)
    mosaic = roughness_figures([drawn(real.osg.fit_mosaic(2, method=method), 12)], real)
    return figures | {f"{label}, in a mosaic": own for label, own in mosaic.items()}
