"""Fit the start of any ensemble, update with the rest, save, reopen, emulate and compare.

python examples/fit_update_emulate.py era5.nc --variables u10 v10 --block 1YS
"""

import argparse
import tempfile
from pathlib import Path

import pandas as pd

import xosg


def blocks_of(ds, block):
    """Cut along time, by a number of steps or a frequency; by default into halves."""
    time = next((name for name, index in ds.indexes.items() if hasattr(index, "month")), "time")
    if block and not block.isdigit():
        return [part for _, part in ds.resample({time: block})]
    size = int(block or -(-ds.sizes[time] // 2))
    return [ds.isel({time: slice(i, i + size)}) for i in range(0, ds.sizes[time], size)]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("files", nargs="+")
    parser.add_argument("--region", help="a name or a GeoJSON file (default: the whole grid)")
    parser.add_argument("--variables", nargs="+")
    parser.add_argument("--block", help="steps a block, or a frequency such as 1YS")
    parser.add_argument("--method", default="moments", choices=["moments", "paper"])
    parser.add_argument("--modes", type=int)
    options = parser.parse_args()

    ds = xosg.open_ensemble(options.files)
    first, *rest = blocks_of(ds, options.block)
    state = first.osg.fit(
        options.region, variables=options.variables, method=options.method, modes=options.modes
    )
    for block in rest:
        state = block.osg.update(state)
    print(f"Fitted one block, and updated with {len(rest)} more.")

    with tempfile.TemporaryDirectory() as folder:
        state.osg.save(Path(folder, "state.nc"))
        with xosg.open_state(Path(folder, "state.nc")) as reopened:
            print(reopened.osg.summary())
            members = reopened.osg.emulate(seed=0)

    scores = members.osg.evaluate(ds, scores=["spread", "kurtosis", "autocorrelation"]).sel(lag=1)
    medians = scores.median([dim for dim in scores.dims if dim not in ("field", "source")])
    table = pd.concat({name: medians[name].to_series() for name in medians}, axis=1)
    print(f"Medians over points; autocorrelation at lag 1\n{table.unstack('source').round(3)}")


if __name__ == "__main__":
    main()
