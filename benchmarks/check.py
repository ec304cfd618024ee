"""How often a check flags sound members, and what a year costs: python benchmarks/check.py

The "real" members are drawn from the state itself, so every row that is flagged is a false alarm.
"""

import resource
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import xarray as xr

import xosg
from xosg.tutorial import synthetic_ensemble

DATA = Path(__file__).parents[2] / "shared" / "data"
SEEDS = range(100, 110)


def states():
    winds = synthetic_ensemble(240, members=5, box=(0, 3, 40, 42), spacing=1, freq="6h")
    yield "Synthetic winds, 5 members", winds.osg.fit()
    yield 'The same, `method="paper"`', winds.osg.fit(method="paper")
    yield "The same, a mosaic", winds.osg.fit_mosaic(2)
    parts = {
        "ERA5 at a point, 92 days": ("era5_members_point", {"time": slice(736)}),
        "System 4 rain, 4 winters": (
            "system4_iberia_rain",
            {"time": slice(361), "lat": slice(5, 8), "lon": slice(5, 8)},
        ),
        "BCCAQ, 151 years": ("bccaq_annual", {"lat": slice(4), "lon": slice(4)}),
    }
    for label, (name, part) in parts.items() if DATA.is_dir() else ():
        yield label, xr.load_dataset(DATA / f"{name}.nc").isel(part).osg.fit()


def false_alarms(state, checked):
    verdicts = [checked.osg.check(state.osg.emulate(seed=s), seed=s).verdict for s in SEEDS]
    flagged = np.concatenate(verdicts) != "ok"
    return f"{flagged.sum()} of {flagged.size}"


def year(folder):
    synthetic_ensemble(2920, chunks=365).to_netcdf(folder / "year.nc")
    with xosg.open_ensemble(folder / "year.nc") as ds:
        state = ds.osg.fit("ARP")
        wall, processor = time.perf_counter(), time.process_time()
        state.osg.check(ds, seed=0)
    print(
        f"A year: {time.perf_counter() - wall:.0f} s, {time.process_time() - processor:.0f} s of "
        f"processor time, at most {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.1f} GB"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", xosg.errors.XosgWarning)
    if sys.argv[1:] == ["year"]:
        with tempfile.TemporaryDirectory() as name:
            year(Path(name))
    else:
        print("| State | With its history | Without |\n|---|---|---|")
        for label, state in states():
            counts = (false_alarms(state, own) for own in (state, state.osg.drop_history()))
            print(f"| {label} | {' | '.join(counts)} |", flush=True)
