"""What each part of the default model is worth: a real file's figure with it, and without.

Each figure is emulated over real, so 1 is right. SEAS5 is fitted on ten members and judged by the
other 41. The other ensembles are too small for that, and are judged by the fitted members.
"""

import argparse
import warnings
from contextlib import nullcontext
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from unittest import mock

import numpy as np
import xarray as xr
from measures import DIMS

import xosg
from xosg._estimate import bounds, dynamics, estimate, local_spread, modes, pointwise, vecchia
from xosg._legacy.format2 import steady_blend
from xosg._state import cache as estimates
from xosg._state import models

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
FILES = {
    "ERA5 wind": ("era5_members_point.nc", ["u10", "v10"], 1000, {}),
    "ERA5 t2m": ("era5_members_point.nc", ["air_temperature"], 100, {}),
    "SEAS5 Korea": ("seas5_korea_jan2017.nc", ["t2m"], 200, {}),
    "SEAS5 Catalonia": ("seas5_catalonia_mar2023.nc", ["t2m"], 200, {}),
    "BCCAQ": ("bccaq_annual.nc", ["tg_mean"], 12, {}),
    "CFSv2": ("cfs_europe_jul2001.nc", ["tasmax", "tasmin", "tp"], 30, {}),
    "CFSv2, few modes": ("cfs_europe_jul2001.nc", ["tasmax"], 30, {"bandlimit": 25}),
    "System 4 rain": ("system4_iberia_rain.nc", ["tp"], 15, {}),
}


@cache
def ensemble(folder, name):
    """As (member, time, lat, lon)."""
    file, variables, *_ = FILES[name]
    with xosg.open_ensemble(folder / file) as ds:
        ds = ds[variables].squeeze({*ds.dims} & {"forecast_reference_time"}).load()
    time = next(dim for dim in ds.dims if dim in ("time", "valid_time", "forecast_period"))
    member = next(dim for dim in ds.dims if dim in ("number", "member", "member_id"))
    ds = ds.transpose(member, time, ...)
    lat, lon = ds[variables[0]].dims[2:]
    times = ds["valid_time" if "valid_time" in ds.coords else time]
    coords = dict(zip(DIMS, (x.values for x in (ds[member], times, ds[lat], ds[lon])), strict=True))
    return xr.Dataset({name: (DIMS, ds[name].values, ds[name].attrs) for name in variables}, coords)


def spread_of(derive):
    """The spread between members of what is derived from the first variable, or from all."""
    return lambda ds: float(derive(ds).var("member", ddof=1).mean()) ** 0.5


def first(ds):
    return next(iter(ds.values()))


def anomalies(ds):
    return (first(ds) - first(ds).mean("member")).astype(float)


def means(steps, values):
    return values.coarsen(time=steps, boundary="trim").mean()


def kurtosis(ds):
    """In groups of ten members, since it depends on their number."""
    z = first(ds).values.astype(float).reshape(-1, 10, ds.sizes["time"])
    z -= z.mean(axis=1, keepdims=True)
    return (z**4).mean() / (z**2).mean() ** 2


def within(ds):
    """Of groups of ten members, each step standardised by its own spread."""
    z = first(ds).values.astype(float).reshape(-1, 10, ds.sizes["time"])
    z -= z.mean(axis=1, keepdims=True)
    return ((z**4).mean(axis=1) / (z**2).mean(axis=1) ** 2).mean()


def correlation(lag, ds):
    z = anomalies(ds)
    return float((z * z.shift(time=lag)).mean() / (z**2).mean())


def daily_range(ds):
    days = first(ds).coarsen(time=4, boundary="trim")
    return means(30, days.max() - days.min())


def energy(ds):
    """Of a turbine with a hub at 100 m, whose power rises as the cube from 3 to 12 m/s."""
    speed = np.hypot(ds.u10, ds.v10) * 10**0.143
    return means(2924, ((speed.clip(3, 12) ** 3 - 27) / (12**3 - 27)).where(speed < 25, 0))


def steady(spec, sums, climate, usual, spread):
    return steady_blend(spec, spread), spread


def changed(module, name, change):
    """With the result of one function of the estimate changed."""
    function = getattr(module, name)
    return mock.patch.object(module, name, lambda *given: change(function(*given)))


def unweighted(found):
    return replace(found[0], weight=0 * found[0].weight), found[1]


def no_slow_part(fit, sums):
    return fit.whole, None, {}


def white(sets, correlations):
    return np.zeros(sets.parents.shape), np.ones(len(sets.parents))


patch = mock.patch.object
gradients, curvature = (spread_of(lambda ds, n=n: first(ds).diff("lon", n)) for n in (1, 2))
# Each part: how to switch it off, by a patch or an option; and the file and figure that it is for.
PARTS = {
    "The spread's local level": (
        patch(estimate, "local_blend", steady),
        "SEAS5 Korea",
        "spread on day 1",
        spread_of(lambda ds: first(ds)[:, 0]),
    ),
    "Its daily cycle": (
        changed(local_spread, "_cycle_weight", np.zeros_like),
        "SEAS5 Catalonia",
        "monthly daily range",
        spread_of(daily_range),
    ),
    "Its weight w on each step": (
        changed(estimate, "local_blend", unweighted),
        "ERA5 wind",
        "kurtosis",
        kurtosis,
    ),
    "Its random factors, with mean= alone": (
        changed(estimate, "spread_noise", lambda _: None),
        "ERA5 wind",
        "kurtosis",
        kurtosis,
    ),
    "The Tukey transform": (
        {"marginal": "gaussian"},
        "ERA5 t2m",
        "kurtosis within an ensemble",
        within,
    ),
    "The second lag": (
        {"order": 1},
        "ERA5 t2m",
        "correlation at lag 2",
        partial(correlation, 2),
    ),
    "The slow part": (
        patch(estimate, "slow_part", no_slow_part),
        "SEAS5 Korea",
        "90-day means",
        spread_of(lambda ds: means(90, first(ds))),
    ),
    "Its covariates": (
        patch(estimate, "with_covariates", lambda model, *_: model),
        "ERA5 wind",
        "annual energy",
        spread_of(energy),
    ),
    "Ripples moved to the modes": (
        patch(modes, "without_ripples", lambda *given: given),
        "BCCAQ",
        "curvature",
        curvature,
    ),
    "Whitening": (patch(modes, "roughens", lambda *_: False), "BCCAQ", "gradients", gradients),
    "The residual's texture": (
        patch(vecchia, "regressions", white),
        "CFSv2, few modes",
        "gradients",
        gradients,
    ),
    "The residual's memory": (
        changed(estimate, "residual_ar1", np.zeros_like),
        "CFSv2, few modes",
        "change in a day",
        spread_of(lambda ds: first(ds).diff("time")),
    ),
    "Shrinking a short record's lags": (
        patch(dynamics, "short_record_weight", lambda *_: 0.0),
        "CFSv2",
        "correlation at lag 1",
        partial(correlation, 1),
    ),
    "Its persistence by pattern": (
        changed(estimate, "latent_correlations", lambda latent: replace(latent, observed=None)),
        "CFSv2",
        "monthly means",
        spread_of(lambda ds: first(ds).mean("time")),
    ),
    "Correlations raised in time": (
        patch(pointwise, "censoring", lambda linear, rho: np.ones(np.broadcast(linear, rho).shape)),
        "System 4 rain",
        "area totals over 5 days",
        spread_of(lambda ds: means(5, first(ds).mean(DIMS[2:]))),
    ),
    "Correlations raised in space": (
        patch(estimate, "sharpened", lambda spec, sums, smooth, *_: smooth),
        "System 4 rain",
        "daily area totals",
        spread_of(lambda ds: first(ds).mean(DIMS[2:])),
    ),
    "The power at a bound": (
        changed(bounds, "powers", np.ones_like),
        "System 4 rain",
        "dry days",
        lambda ds: float((first(ds) < 0.1).mean()),
    ),
    "Stitching": (
        patch(models, "seam_model", lambda _: None),
        "CFSv2, few modes",
        "gradients in a mosaic",
        gradients,
    ),
}


@cache
def drawn(folder, name, part, mean_alone, mosaic):
    """With this part switched off, or None."""
    switch, (*_, members, options) = PARTS[part][0] if part else {}, FILES[name]
    real = ensemble(folder, name).isel(member=slice(10))
    options = options | (switch if isinstance(switch, dict) else {})
    estimates._remembered.clear()
    with nullcontext() if isinstance(switch, dict) else switch:
        state = real.osg.fit_mosaic(4, **options) if mosaic else real.osg.fit(**options)
        return state.osg.emulate(members, seed=0, mean=real.mean("member") if mean_alone else None)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="only the parts whose names hold one of these")
    parser.add_argument("--data", type=Path, default=DATA, help="the folder of real files")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", xosg.errors.XosgWarning)
    print("| Part | File | Figure | With | Without |\n|---|---|---|---|---|")
    for part, (_, name, label, figure) in PARTS.items():
        if arguments.words and not any(word in part for word in arguments.words):
            continue
        real = ensemble(arguments.data, name)
        real = figure(real.isel(member=slice(10, None)) if real.sizes["member"] > 10 else real)
        how = "mean=" in part, "mosaic" in label
        on, off = (figure(drawn(arguments.data, name, one, *how)) / real for one in (None, part))
        print(f"| {part} | {name} | {label} | {on:.2f} | {off:.2f} |", flush=True)


if __name__ == "__main__":
    main()
