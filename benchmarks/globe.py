"""A global mosaic on a cluster of two worker processes, each limited to 2 GB.

    python benchmarks/globe.py [SPACING ...]

It is fitted to 15 days, saved to Zarr, opened and updated with a week, saved again, and ten members
are written to Zarr. The spacings are 2 and 1 degrees unless others are given. The first is then run
again with a worker killed in each stage, and once more in one process, and the results compared.
The data are synthetic: u10 and v10, ten members, 3-hourly, float32. Memory is the peak resident
size, mapped files included, on Linux. This takes about 20 minutes and 15 GB of temporary disk.
"""

import logging
import multiprocessing
import os
import signal
import sys
import tempfile
import threading
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path

import dask
import xarray as xr
from distributed import Client, LocalCluster
from timing import timed

import xosg

FITTED, ADDED, MEMBERS = 120, 56, 10


def peak():
    """GB, since the last call."""
    status = dict(line.split(":") for line in Path("/proc/self/status").read_text().splitlines())
    Path("/proc/self/clear_refs").write_text("5")
    return int(status["VmHWM"].split()[0]) * 1024 / 1e9


def size_of(folder):
    total = 0
    for path in folder.rglob("*"):
        with suppress(OSError):
            total += path.stat().st_size
    return total / 1e9


def make_data(folder, spacing):
    box = (0, 360, -90, 90)
    ds = xosg.tutorial.synthetic_ensemble(FITTED + ADDED, box=box, spacing=spacing, chunks=8)
    ds.isel(time=slice(FITTED)).to_netcdf(folder / "first.nc")
    ds.isel(time=slice(FITTED, None)).to_netcdf(folder / "week.nc")


def stages(data, out):
    """The calls are the same with a cluster and without."""
    tree = xosg.open_ensemble(data / "first.nc").osg.fit_mosaic()
    yield f"Fit {len(tree) - 1} tiles"
    tree.osg.save(out / "globe.zarr")
    del tree
    yield "Estimate and save"
    tree = xosg.open_ensemble(data / "week.nc").osg.update(xosg.open_state(out / "globe.zarr"))
    yield "Open and update"
    tree.osg.save(out / "globe.zarr")
    del tree
    yield "Estimate and save again"
    members = xosg.open_state(out / "globe.zarr").osg.emulate(MEMBERS, seed=0, chunks="auto")
    members.to_zarr(out / "members.zarr", zarr_format=2)
    yield "Open and write members"


def kill_one(client, lost):
    """A worker that is at work, some seconds into a stage."""
    time.sleep(4)
    pids = client.run(os.getpid)
    while not (busy := [one for one, tasks in client.processing().items() if tasks]):
        time.sleep(0.05)
    os.kill(pids[busy[0]], signal.SIGKILL)
    lost.append(busy[0])


def run(data, out, how):
    """Each stage's seconds and peaks, the most scratch, and the number of workers lost."""
    rows, lost, scratch, done = {}, [], [0.0], threading.Event()

    def watch():
        while not done.wait(2):
            scratch.append(size_of(out / "scratch"))

    with ExitStack() as stack:
        stack.callback(done.set)
        stack.enter_context(dask.config.set({"temporary-directory": str(out / "scratch")}))
        if how != "in one process":
            options = {
                "host": "127.0.0.1",
                "dashboard_address": None,
                "silence_logs": logging.CRITICAL,
            }
            cluster = LocalCluster(2, threads_per_worker=1, memory_limit="2GB", **options)
            client = stack.enter_context(Client(stack.enter_context(cluster)))
        threading.Thread(target=watch).start()
        steps = stages(data, out)
        for _ in range(5):
            if how == "losing workers":
                (killer := threading.Thread(target=kill_one, args=(client, lost))).start()
            before = set() if how == "in one process" else set(client.nthreads())
            seconds, name = timed(steps.__next__)
            if how == "losing workers":
                killer.join()
                client.wait_for_workers(2)
            elif before:
                assert set(client.nthreads()) == before, "a worker went over its limit"
            rows[name] = seconds, peak(), max(client.run(peak).values()) if before else 0
    return rows, max(scratch), len(lost)


def _quietly(function, *arguments):
    warnings.simplefilter("ignore")
    return function(*arguments)


def fresh(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_quietly, function, *arguments).result()


def report(data, spacing, how):
    (out := data / how).mkdir()
    rows, scratch, lost = fresh(run, data, out, how)
    print(
        f"\n| {spacing:g}°, {how} | Seconds | Client, GB | Largest worker, GB |\n|---|---|---|---|"
    )
    for name, (seconds, client, worker) in rows.items():
        print(f"| {name} | {seconds:.0f} | {client:.2f} | {worker:.2f} |")
    state = size_of(out / "globe.zarr")
    print(
        f"State {state:.2f} GB, scratch at most {scratch:.2f} GB, {lost} workers lost", flush=True
    )
    return out


def difference(first, second):
    """The largest between two runs' members, in standard deviations of the members."""
    ours, theirs = (xr.open_zarr(out / "members.zarr") for out in (first, second))
    assert ours.notnull().all().to_array().all()
    return float((abs(ours - theirs).max() / ours.std("number").mean()).to_array().max())


if __name__ == "__main__":
    for number, spacing in enumerate(map(float, sys.argv[1:] or (2, 1))):
        with tempfile.TemporaryDirectory() as temporary:
            fresh(make_data, data := Path(temporary), spacing)
            usual = report(data, spacing, "on a cluster")
            for how in () if number else ("losing workers", "in one process"):
                found = fresh(difference, usual, report(data, spacing, how))
                print(f"Members differ by at most {found:.1e} of their spread", flush=True)
