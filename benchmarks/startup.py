"""A new process opens a saved year and draws a day, beside one that loads that file with xarray.

    python benchmarks/startup.py

The year is the paper's case, made synthetic. Each time is the best of seven, taken in turns, with
the file in the system's cache and the kernels compiled. To guess a file's engine, xarray imports
all that are installed, such as cfgrib. The last row spares it that.
"""

import resource
import subprocess
import sys
import tempfile
from pathlib import Path

from timing import YEAR, row, timed

import xosg

DRAW = "Open a saved year and draw one member of a day"
PROGRAMS = {
    DRAW: "import xosg; xosg.open_state(path).osg.emulate(1, seed=0, time='2014-07-01')",
    "Load that file with xarray": "import xarray; xarray.load_dataset(path)",
    "The same, given the engine's class": (
        "import xarray; xarray.load_dataset(path, engine=xarray.backends.NetCDF4BackendEntrypoint)"
    ),
}


def run(program, path):
    """Seconds on the clock, and of processor time."""

    def used():
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    before, command = used(), [sys.executable, "-c", f"path = {str(path)!r}; {program}"]
    return timed(lambda: subprocess.run(command, check=True))[0], used() - before


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        path = Path(temporary, "year.nc")
        xosg.tutorial.synthetic_ensemble(YEAR).osg.fit("ARP").osg.save(path)
        rounds = [{name: run(code, path) for name, code in PROGRAMS.items()} for _ in range(7)]
    best = {name: [min(one[name][i] for one in rounds) for i in (0, 1)] for name in PROGRAMS}
    print("| In a new process | Result |\n|---|---|")
    for name, (clock, processor) in best.items():
        ratios = best[DRAW][0] / clock, best[DRAW][1] / processor
        beside = ": drawing takes {:.2f}x that ({:.2f}x in processor time)".format(*ratios)
        row(name, f"{clock:.2f} s" + beside * (name != DRAW))
