"""Speed and memory on the paper's case, as ratios within one run.

    python benchmarks/speed.py [PART ...]

The parts are year, persistent, lazy, compiled, sites, basis, weekly and decade. They take about
20 minutes and 15 GB of temporary disk. The data are synthetic: ARP at 0.5°, band limit 181, u10 and
v10, ten members, float32. Memory is the peak resident size of a fresh process, on Linux.
"""

import sys
import tempfile
import time
import warnings
from collections import deque
from functools import partial
from pathlib import Path

import numpy as np
import plain
import xarray as xr
from scipy.signal import lfilter
from sites import sites
from timing import YEAR, alone, best_of, row, timed

import xosg
from xosg._model.noise import Noise, segment_slices
from xosg._runtime import threaded_map
from xosg._sphere import slepian
from xosg._state import cache, containers, models

METHODS = ("moments", "paper")


def compare(job, t):
    row(f"{job}: plain NumPy; the bare products", f"{t['plain']:.1f} s; {t['products']:.2f} s")
    for m in METHODS:
        faster, floor = t["plain"] / t[m], t[m] / t["products"]
        row(f"{job}, {m}", f"{t[m]:.2f} s: {faster:.1f}x faster, {floor:.2f}x the products")


def year(folder):
    ds = xosg.tutorial.synthetic_ensemble(YEAR)
    basis = ds.slepian.basis("ARP")
    inside = basis[0].notnull().reindex_like(ds, fill_value=False).values
    functions, grids = basis.values[:, basis[0].notnull().values], [ds.u10.values, ds.v10.values]
    fits = {
        "plain": lambda: plain.fit(grids, inside, functions),
        "products": plain.bare_products(10 * YEAR, 2, functions),
    } | {method: lambda m=method: ds.osg.fit(basis, method=m) for method in METHODS}
    fitted = {name: fits[name]() for name in ("plain", *METHODS)}
    ours = fitted["paper"].osg.parameters().innovation_covariance.values.reshape(602, 602)
    np.testing.assert_allclose(ours, fitted["plain"][-1], atol=1e-3)
    compare("Fit a year", best_of(7, fits))
    draws = {
        "plain": lambda: plain.on_grid(plain.emulate(fitted["plain"], functions, 10), inside),
        "products": plain.bare_drawing_products(10 * YEAR, 2, functions),
    } | {method: lambda m=method: fitted[m].osg.emulate(10, seed=0) for method in METHODS}
    compare("Emulate 10 members of a year", best_of(7, draws))
    state = fitted["moments"]
    drawn = state.osg.emulate(10, seed=0)
    row("All scores for a year", f"{timed(lambda: drawn.osg.evaluate(ds))[0]:.1f} s")
    day = partial(state.osg.emulate, 1, seed=0, time="2014-07-01")

    def first_call():
        cache._remembered.clear()
        day()

    t = best_of(5, {"first": first_call, "day": day, "year": draws["moments"]})
    row("A state's first call, which derives the model", f"{t['first']:.2f} s")
    row(
        "One member for a day, after that",
        f"{t['day']:.3f} s: {t['day'] / t['year']:.3f} of the year",
    )


def persistent(folder):
    """Anomalies that add up, as a random walk does, or fade by only 1% a step."""
    ds = xosg.tutorial.synthetic_ensemble(YEAR)
    mean, basis, draws = ds.mean("number"), ds.slepian.basis("ARP"), {}
    for label, kept in (("ordinary", 0), ("a random walk", 1), ("an AR(1) of 0.99", 0.99)):
        lasting = partial(lfilter, np.float32([1]), np.float32([1, -kept]), axis=1)
        state = (xr.apply_ufunc(lasting, ds - mean) + mean).osg.fit(basis)
        draws[label] = partial(state.osg.emulate, 10, seed=0)
    t = best_of(4, draws)
    for label in list(t)[1:]:
        ratio = t[label] / t["ordinary"]
        row(f"Ten members of {label}", f"{t[label]:.2f} s: {ratio:.2f}x ordinary ones")


def lazy(folder):
    from distributed import Client

    ds = xosg.tutorial.synthetic_ensemble(YEAR)
    basis, chunked = ds.slepian.basis("ARP"), ds.chunk(time=365).persist()
    state = ds.osg.fit(basis)

    def members():
        return state.osg.emulate(10, seed=0, chunks="auto")

    calls = {
        "fit": lambda: ds.osg.fit(basis),
        "dask": lambda: chunked.osg.fit(basis),
        "eager": lambda: state.osg.emulate(10, seed=0),
        "lazy": lambda: members().compute(),
    }
    t = best_of(7, calls)
    row(
        "Fit a year from dask arrays in memory",
        f"{t['dask']:.2f} s: {t['dask'] / t['fit']:.2f}x from NumPy",
    )
    row(
        'Ten members with chunks="auto", computed',
        f"{t['lazy']:.2f} s: {t['lazy'] / t['eager']:.2f}x the eager call",
    )

    def busy(clock):
        """The most cores at work on average, over a few reductions of 40 members."""
        found = []
        for _ in range(4):
            total, before = state.osg.emulate(40, seed=0, chunks="auto").u10.max(), clock()
            seconds, _ = timed(total.compute)
            found.append((clock() - before) / seconds)
        return max(found)

    row("Cores kept busy by default chunks, on threads", f"{busy(time.process_time):.2f}")
    with Client(n_workers=2, threads_per_worker=1, dashboard_address=None) as client:
        cores = busy(lambda: sum(client.run(time.process_time).values()))
    row("The same on a local cluster of two processes", f"{cores:.2f}")


def compiled(folder):
    """What numba is for: the same residual, from NumPy's noise and SciPy's sparse products."""
    state = xosg.tutorial.synthetic_ensemble(YEAR).osg.fit("ARP")
    residual = models.model_of(containers.from_xarray(state), 0).process.residual
    noise, halves = Noise(0, 0, np.dtype("f4")), np.arange(10).reshape(2, 5)

    def on_threads(draw):
        return lambda: list(
            threaded_map(lambda some: deque(draw(noise, some, np.arange(YEAR)), 0), halves)
        )

    def compiled_draw(noise, members, positions):
        zeros = (
            np.zeros((s.stop - s.start, 5, *residual.scale.shape), "f4")
            for s in segment_slices(positions)
        )
        return residual.added_to(zeros, noise, members, positions)

    calls = {"numba": on_threads(compiled_draw), "scipy": on_threads(plain.residual(residual))}
    t = best_of(5, calls | {"whole": lambda: state.osg.emulate(10, seed=0)})
    gain = (t["whole"] - t["numba"] + t["scipy"]) / t["whole"]
    row(
        "The residual of ten members: compiled; in NumPy and SciPy",
        f"{t['numba']:.2f} s; {t['scipy']:.2f} s, so the whole call is {gain:.2f}x faster",
    )


def basis(folder):
    import pyshtools

    def fresh(spacing, **options):
        slepian._concentrate.cache_clear()
        lat, lon = np.arange(12, 30.01, spacing), np.arange(33, 60.01, spacing)
        return xr.Dataset(coords={"lat": lat, "lon": lon}).slepian.basis("ARP", **options)

    t = best_of(3, {q: lambda q=q: fresh(0.5, bandlimit=q) for q in (61, 181)})
    row("Basis, band limit 181", f"{t[181]:.2f} s")
    globe = {"lat": 90 - np.arange(360) / 2, "lon": np.arange(720) / 2}
    mask = fresh(0.5, bandlimit=61)[0].notnull().reindex(globe, fill_value=False).values.astype(int)
    theirs, _ = timed(lambda: pyshtools.Slepian.from_mask(mask, 60, nmax=50))
    row(
        "Basis, band limit 61",
        f"{t[61]:.3f} s: {theirs / t[61]:.0f}x faster than pyshtools ({theirs:.0f} s)",
    )
    seconds, large = timed(lambda: fresh(0.125, bandlimit=635))
    row(f"Basis of {len(large):,} modes on {large[0].count().item():,} points", f"{seconds:.0f} s")


def weekly(folder):
    """The same few weeks come round again under later dates."""
    ds = xosg.tutorial.synthetic_ensemble(248 + 4 * 56)

    def week(number):
        block = ds.isel(time=slice(248 + number % 4 * 56, 304 + number % 4 * 56))
        return block.assign_coords(time=block.time + np.timedelta64(number // 4 * 28, "D")).copy(
            deep=True
        )

    def on_disk(path, block):
        with xosg.open_state(path) as state:
            block.osg.update(state).osg.save(path)

    for method in METHODS:
        state, kept = ds.isel(time=slice(248)).osg.fit("ARP", method=method), {}
        for number in range(500):
            if number + 1 in (10, 500):
                kept[number] = state
            state = week(number).osg.update(state)
        blocks = {n: week(n) for n in kept}
        early, late = best_of(
            15, {n: lambda n=n, k=kept, b=blocks: b[n].osg.update(k[n]) for n in kept}
        ).values()
        row(
            f"500th weekly update in memory, {method}",
            f"{late:.3f} s: {late / early:.2f}x the 10th",
        )
        for number, state in kept.items():
            state.osg.save(folder / f"{number}.zarr")
        times = [
            [timed(partial(on_disk, folder / f"{n}.zarr", week(n + i)))[0] for n in kept]
            for i in range(9)
        ]
        early, late = np.median(times, axis=0)
        row(
            f"The same on Zarr (open, update, save), {method}",
            f"{late:.2f} s: {late / early:.2f}x the 10th",
        )


def _fit(files, method, path=None):
    state = xosg.open_ensemble(files).osg.fit("ARP", method=method, block="1YS")
    if path:
        state.osg.save(path)


def _write_members(path, out):
    xosg.open_state(path).osg.emulate(30, seed=0, chunks="auto").to_zarr(out, zarr_format=2)


def decade(folder):
    whole = xosg.tutorial.synthetic_ensemble(29_216, chunks=512)
    files = [folder / f"{year}.nc" for year in range(2014, 2024)]
    for path in files:
        whole.sel(time=path.stem).to_netcdf(path)
    history = 4 * 29_216 * 1215 * 4 / 1e9
    for method in METHODS:
        one, least = min(alone(_fit, files[:1], method) for _ in range(2))
        ten, peak = alone(_fit, files, method)
        row(
            f"Fit ten yearly files, {method}",
            f"{ten:.0f} s: {ten / one:.1f}x one year; {peak - history:.2f} GB beyond the "
            f"history's {history:.2f}, against {least - history / 10:.2f} for one year",
        )
    _fit(files, "moments", folder / "state.nc")
    for path in files[1:]:
        path.unlink()
    with xosg.open_state(folder / "state.nc") as state:
        state.osg.save(folder / "compact.nc", compact=True)
        with xosg.open_state(folder / "compact.nc") as compact:
            exact, rounded = (s.osg.emulate(seed=0, time="2014-07").u10 for s in (state, compact))
        change = (rounded - exact) / state.u10_spread.sel(time=exact.time)
    for label, name in (("A ten-year state", "state.nc"), ("The same, compact", "compact.nc")):
        size, members = (folder / name).stat().st_size, 2 * 10 * 29_216 * 1215 * 4
        row(label, f"{size / 1e6:.0f} MB: {members / size:.1f}x smaller than the members")
    row(
        "Its change to emulations, in local spreads",
        f"{np.sqrt((change**2).mean()).item():.1%} rms, {abs(change).max().item():.0%} at most",
    )
    seconds, peak = alone(_write_members, folder / "state.nc", folder / "members.zarr")
    row("Write 30 members of ten years to Zarr", f"{seconds:.0f} s, {peak:.2f} GB")


PARTS = {
    part.__name__: part for part in (year, persistent, lazy, compiled, sites, basis, weekly, decade)
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print("| | |\n|---|---|")
    for name in sys.argv[1:] or PARTS:
        with tempfile.TemporaryDirectory() as temporary:
            PARTS[name](Path(temporary))
