"""Cases for fidelity.py that are judged by xosg's own scores."""

import numpy as np
import xarray as xr

import xosg


def ratio(statistic):
    return statistic.sel(source="emulated") / statistic.sel(source="reference")


def excess(statistic):
    return statistic.sel(source="emulated") - statistic.sel(source="reference")


def medians(array):
    """The median over points, for each field."""
    return array.median([dim for dim in array.dims if dim != "field"]).values


def scored(ds, *, repeats=1, region=None, **options):
    """Scores of emulations of as many members as the data have, averaged over seeds."""
    state = ds.osg.fit(region, **options)
    runs = [state.osg.emulate(seed=seed).osg.evaluate(ds) for seed in range(repeats)]
    return xr.concat(runs, "seed").mean("seed")


def common_figures(scores):
    return {
        "variance, emulated / real": medians(ratio(scores.spread) ** 2),
        "kurtosis, emulated / real": medians(ratio(scores["kurtosis"])),
        "lag-1 correlation, emulated − real": medians(excess(scores.autocorrelation.sel(lag=1))),
        "correlation of the two fields, emulated − real": medians(
            excess(scores.cross_correlation.isel(field_in=1))
        )[:1],
        "I_uq": medians(scores.i_uq),
        "I_wdt": medians(scores.i_wdt),
    }


def gridded_figures(scores):
    return common_figures(scores) | {
        "neighbour correlation, emulated − real": medians(excess(scores.neighbour_correlation)),
        "spread of the area mean, emulated / real": ratio(scores.area_mean_spread).values,
    }


def era5_point(folder, method):
    ds = xr.load_dataset(folder / "era5_members_point.nc")[["u10", "v10"]]
    # Member 0 is the unperturbed control.
    left_out = ds.osg.cross_validate(leave_out=range(1, 10), method=method, seed=0).mean("left_out")
    return {
        "90% range holds a left-out member": left_out.coverage.values,
        "the same, top tenth of spread": left_out.coverage_by_spread.sel(tenth=10).values,
        "the same, bottom tenth of spread": left_out.coverage_by_spread.sel(tenth=1).values,
        "CRPS (m/s)": left_out.crps.values,
    } | common_figures(scored(ds, repeats=5, method=method))


def era5_new_dates(folder, method):
    ds = xr.load_dataset(folder / "era5_members_point.nc")[["u10", "v10"]]
    state, later = ds.sel(time="2008").osg.fit(method=method, history=False), ds.sel(time="2009")
    drawn = state.osg.emulate(50, mean=later.mean("number"), seed=0)
    ours, theirs = (
        x.var("number", ddof=1).squeeze(drop=True).to_dataarray() for x in (drawn, later)
    )
    cycles = [np.sqrt(x.groupby("time.hour").mean()) for x in (ours, theirs)]
    with np.errstate(invalid="ignore"):
        return {
            "variance, emulated / real": (ours.mean("time") / theirs.mean("time")).values,
            "correlation of the daily cycles of spread": xr.corr(*cycles, dim="hour").values,
        }


def synthetic(folder, method):
    return gridded_figures(
        scored(xosg.tutorial.synthetic_ensemble(1460), region="ARP", method=method)
    )


def cfs(folder, method, **options):
    ds = xr.load_dataset(folder / "cfs_europe_jul2001.nc")[["tasmax", "tasmin"]]
    return gridded_figures(scored(ds, repeats=5, method=method, **options))


def rain(folder, method):
    real = xr.load_dataset(folder / "system4_iberia_rain.nc").tp
    drawn = real.osg.fit(method=method).osg.emulate(seed=0).tp
    scores = drawn.osg.evaluate(real)
    return {
        "least value (mm)": [drawn.min()],
        "total, emulated / real": [drawn.sum() / real.sum()],
        "share of days under 0.1 mm, emulated − real": [(drawn < 0.1).mean() - (real < 0.1).mean()],
        "mean spread, emulated / real": [drawn.std("member").mean() / real.std("member").mean()],
        "variance, emulated / real": medians(ratio(scores.spread) ** 2),
        "lag-1 correlation, emulated − real": medians(excess(scores.autocorrelation.sel(lag=1))),
        "neighbour correlation, emulated − real": medians(excess(scores.neighbour_correlation)),
    }
