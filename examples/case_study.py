"""The paper's case study: one full fit, yearly blocks, and a month followed by weeks.

    python examples/case_study.py [ERA5 FILES ...]

Given ERA5's ten members of u10 and v10 over the Arabian Peninsula (the authors' files are Zenodo
record 16618043), it uses them. Otherwise it writes ten years of synthetic data, which with the
scores' working files takes about 12 GB of temporary disk.
"""

import argparse
import tempfile
import time
import warnings
from itertools import pairwise
from pathlib import Path

import xosg

YEAR, MONTH, WEEK = 365 * 8, 31 * 8, 7 * 8
INDICES = ["i_uq", "i_wdt", "i_wds", "i_rq"]
LONG_MEANS = {"window_spread": "at a point", "area_window_spread": "over the region"}
WINDOWS = ["1 step", "1 day", "1 month", "1 year", "whole record"]
# Offsets in m/s that last about a month and half a year: a few per cent of the variance.
SLOW = {240: 0.045, 1460: 0.025}


def write_synthetic(folder, years, spacing):
    ds = xosg.tutorial.synthetic_ensemble(years * 366 * 8, spacing=spacing, slow=SLOW, chunks=512)
    files = [folder / f"{year}.nc" for year in range(2014, 2014 + years)]
    for path in files:
        ds.sel(time=path.stem).to_netcdf(path)
    return files


def read(files):
    """The winds without 29 February, as the paper has them."""
    ds = xosg.open_ensemble(files)[["u10", "v10"]]
    if "valid_time" in ds.dims:
        ds = ds.rename(valid_time="time")
    return ds.isel(time=((ds.time.dt.month != 2) | (ds.time.dt.day != 29)).values)


def online(ds, full, first, later):
    """Feed blocks in. Gives the last state, and its distance from `full` as each year ends."""
    steps, state, distances = ds.sizes["time"], None, []
    for start, stop in pairwise([0, *range(first, steps, later), steps]):
        block = ds.isel(time=slice(start, stop))
        state = block.osg.update(state) if start else block.osg.fit(full.basis, method=full.method)
        if stop // YEAR > start // YEAR or stop == steps:
            distances.append(state.osg.distance(full))
    return state, distances


def convergence_rows(name, distances):
    return [
        [name, "Φ₁", *(f"{d.phi.sel(lag=1).item():.3f}" for d in distances)],
        [name, "Φ₂", *(f"{d.phi.sel(lag=2).item():.3f}" for d in distances)],
        [name, "K", *(f"{d.innovation_covariance.item():.3f}" for d in distances)],
    ]


def score(state, ds, names):
    return state.osg.emulate(seed=0, chunks="auto").osg.evaluate(ds, scores=names)


def by_field(values, digits):
    """The median of each field."""
    medians = values.median([dim for dim in values.dims if dim != "field"])
    return ", ".join(f"{x:.{digits}f}" for x in medians.values)


def index_row(name, scores):
    return [name, *(by_field(scores[index], 4) for index in INDICES)]


def long_mean_rows(method, scores, windows):
    for name, place in LONG_MEANS.items():
        spread = scores[name].swap_dims(window="window_name")
        ratio = spread.sel(source="emulated") / spread.sel(source="reference")
        yield [f"{method}, {place}", *(by_field(ratio.sel(window_name=w), 2) for w in windows)]


def storage_row(state, members, folder):
    """The paper's count, 4T|G| + 4A + 4A²P + 4A² against 2RT|G|, and then a real file."""
    cells, modes = state.sizes["time"] * int(state.basis[0].count()), state.sizes["mode"]
    data, kept = 2 * members * cells, 4 * cells + 4 * modes + 4 * modes**2 * (state.order + 1)
    path = folder / f"{state.method}.nc"
    state.osg.save(path)
    size = path.stat().st_size
    file = f"{size / 1e6:.0f} MB ({4 * data / size:.1f}x smaller)"
    return [state.method, f"{data:,}", f"{kept:,} ({data / kept:.1f}x fewer)", file]


def show(title, header, rows):
    print(f"\n{title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print(f"| {' | '.join(map(str, row))} |")


def study(ds, modes, folder):
    basis = ds.slepian.basis("ARP", bandlimit=181 if modes == 300 else None, modes=modes)
    convergence, indices, long_means, storage = [], [], [], []
    for method in ("paper", "moments"):
        full = ds.osg.fit(basis, method=method)
        storage.append(storage_row(full, ds.sizes["number"], folder))
        scores = score(full, ds, [*INDICES, *LONG_MEANS])
        windows = [name for name in WINDOWS if name in scores.window_name.values]
        indices.append(index_row(f"{method}, full", scores))
        long_means += long_mean_rows(method, scores, windows)
        for blocks, lengths in {"yearly": (YEAR, YEAR), "weekly": (MONTH, WEEK)}.items():
            state, distances = online(ds, full, *lengths)
            convergence += convergence_rows(f"{method}, {blocks}", distances)
            indices.append(index_row(f"{method}, {blocks}", score(state, ds, INDICES)))
    years = range(1, len(distances) + 1)
    show("Distance from the full fit, by years seen (Table S1)", ["", "", *years], convergence)
    show("Median indices (u10, v10)", ["", "I_uq", "I_wdt", "I_wds", "I_rq"], indices)
    show("Spread of means over time, emulated over real (u10, v10)", ["", *windows], long_means)
    header = ["", "Values in the members", "The paper's count", "File"]
    show("Storage, against the region's members in float32", header, storage)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("files", nargs="*")
    parser.add_argument("--modes", type=int, default=300)
    parser.add_argument("--years", type=int, default=10, help="of synthetic data")
    parser.add_argument("--spacing", type=float, default=0.5, help="of synthetic data")
    options = parser.parse_args()
    warnings.simplefilter("ignore", xosg.errors.ShortRecordWarning)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        ds = read(options.files or write_synthetic(folder, options.years, options.spacing))
        print(f"{'ERA5' if options.files else 'Synthetic'} winds: {dict(ds.sizes)}", flush=True)
        start = time.perf_counter()
        study(ds, options.modes, folder)
    print(f"\nThe study took {(time.perf_counter() - start) / 60:.1f} minutes.")


if __name__ == "__main__":
    main()
