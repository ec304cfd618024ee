"""Members at sites and between steps: how true they are, and what they cost.

    python benchmarks/sites.py

The real files are read from ../shared/data, if it is there. The costs are for the state of
speed.py: a synthetic year of ARP at 0.5°, with u10 and v10. It all takes about five minutes.
"""

import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import measures
import numpy as np
import xarray as xr
from timing import YEAR, alone, best_of, row

import xosg

DATA = Path(__file__).parents[2] / "shared" / "data"
# None of them is on a grid point.
LON = [46.72, 39.61, 54.37, 44.21, 50.11, 41.69, 56.13, 47.13, 43.97, 52.04]
LAT = [24.63, 24.47, 22.41, 15.35, 26.22, 27.52, 20.88, 18.31, 21.74, 19.59]


def _sites(count, shift=0):
    return {"lon": ("site", np.add(LON[:count], shift)), "lat": ("site", LAT[:count])}


def _clocks(call):
    start = time.perf_counter(), time.process_time()
    call()
    return np.subtract((time.perf_counter(), time.process_time()), start)


def _thousand(path, standalone):
    xosg.open_state(path).osg.emulate(1000, at=_sites(10), seed=0, standalone=standalone)


def _further_cost(state):
    """Microseconds for each member and step, once the sites' own model has been worked out."""
    draw = partial(state.osg.emulate, 1000, at=_sites(10), seed=0, standalone=True)
    return 1e6 * best_of(3, {"draw": draw})["draw"] / (1000 * YEAR)


def sites(folder):
    state = xosg.tutorial.synthetic_ensemble(YEAR).osg.fit("ARP")
    # What is measured for a set of sites is remembered, so new sites cost more than known ones.
    whole, new, known = np.min(
        [
            [_clocks(partial(state.osg.emulate, 10, at=at, seed=0)) for at in (None, three, three)]
            for three in (_sites(3, shift / 1000) for shift in range(7))
        ],
        axis=0,
    )
    for label, clocks in {"three new sites": new, "the same sites again": known}.items():
        wall, processor = clocks / whole
        row(
            f"10 members of a year at {label}",
            f"{clocks[0]:.2f} s: {wall:.2f}x the whole region ({processor:.2f}x in processor time)",
        )
    state.osg.save(folder / "state.nc")
    joint, own = (alone(_thousand, folder / "state.nc", standalone) for standalone in (False, True))
    row("1,000 members of a year at ten sites", f"{joint[0]:.0f} s, {joint[1]:.2f} GB")
    row(
        "The same with `standalone=True`",
        f"{own[0]:.1f} s, {own[1]:.2f} GB: {joint[0] / own[0]:.0f}x faster",
    )
    small = xosg.tutorial.synthetic_ensemble(YEAR, spacing=1.5).osg.fit("ARP")
    costs = (f"{_further_cost(s):.2f} µs from {s.sizes['mode']} modes" for s in (state, small))
    row("Its cost for each member and step", "; ".join(costs))


def _tidy(x):
    """With the dimensions that measures.py expects."""
    return x.rename(dict(zip(x.dims, measures.DIMS, strict=True)))


def _variance(x):
    return x.var("member", ddof=1).mean().item()


def _lag_one(x):
    z = measures.anomalies(x)
    return ((z * z.shift(time=1)).mean() / (z**2).mean()).item()


def between_steps(real):
    real = real.isel(time=slice(-1))
    drawn = real.isel(time=slice(None, None, 2)).osg.fit().osg.emulate(100, at=real, seed=0)
    for name in real:
        both = [_tidy(x[name]) for x in (drawn, real)]
        variance = np.divide(*(_variance(x[:, 1::2]) for x in both))
        monthly = np.sqrt(np.divide(*(_variance(measures.window_means(x, 240)) for x in both)))
        row(
            f"ERA5 {name}, between steps",
            f"variance {variance:.2f} of the real; lag 1 {_lag_one(both[0]):.2f} against "
            f"{_lag_one(both[1]):.2f}; spread of monthly means {monthly:.2f} of the real",
        )


def between_points(label, real):
    dims = next(iter(real.values())).dims[-2:]
    real = real.isel({dim: slice(real.sizes[dim] - 1 + real.sizes[dim] % 2) for dim in dims})
    state = real.isel(dict.fromkeys(dims, slice(None, None, 2))).osg.fit()
    drawn = state.osg.emulate(100, at=real, seed=0)
    for name in real:
        centres, points = (
            np.divide(*(_variance(_tidy(x[name])[..., i::2, i::2]) for x in (drawn, real)))
            for i in (1, 0)
        )
        row(
            f"{label} {name}",
            f"variance {centres:.2f} of the real at cell centres, {points:.2f} on points",
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print("| | |\n|---|---|")
    if DATA.is_dir():
        between_steps(xr.load_dataset(DATA / "era5_members_point.nc"))
        between_points("CFS", xr.load_dataset(DATA / "cfs_europe_jul2001.nc"))
    between_points("Synthetic", xosg.tutorial.synthetic_ensemble(240, box=(30, 50, 15, 30)))
    with tempfile.TemporaryDirectory() as temporary:
        sites(Path(temporary))
