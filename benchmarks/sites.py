"""What members at a few sites cost, beside those of the whole region.

    python benchmarks/sites.py

The state is that of speed.py: a synthetic year of ARP at 0.5°, with u10 and v10. It takes about
two minutes.
"""

import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from speed import YEAR, alone, row

import xosg

# None of them is on a grid point.
LON = [46.72, 39.61, 54.37, 44.21, 50.11, 41.69, 56.13, 47.13, 43.97, 52.04]
LAT = [24.63, 24.47, 22.41, 15.35, 26.22, 27.52, 20.88, 18.31, 21.74, 19.59]


def _sites(count):
    return {"lon": ("site", LON[:count]), "lat": ("site", LAT[:count])}


def _clocks(call):
    start = time.perf_counter(), time.process_time()
    call()
    return np.subtract((time.perf_counter(), time.process_time()), start)


def _thousand(path):
    xosg.open_state(path).osg.emulate(1000, at=_sites(10), seed=0)


def sites(folder):
    state = xosg.tutorial.synthetic_ensemble(YEAR).osg.fit("ARP")
    calls = [lambda at=at: state.osg.emulate(10, at=at, seed=0) for at in (None, _sites(3))]
    whole, three = np.min([[_clocks(call) for call in calls] for _ in range(7)], axis=0)
    wall, processor = three / whole
    row(
        "10 members of a year at three sites",
        f"{three[0]:.2f} s: {wall:.2f}x the whole region ({processor:.2f}x in processor time)",
    )
    state.osg.save(folder / "state.nc")
    seconds, peak = alone(_thousand, folder / "state.nc")
    row("1,000 members of a year at ten sites", f"{seconds:.0f} s, {peak:.2f} GB")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print("| | |\n|---|---|")
    with tempfile.TemporaryDirectory() as temporary:
        sites(Path(temporary))
