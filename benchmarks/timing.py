"""Timing calls side by side, and measuring memory in a process of its own."""

import multiprocessing
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import xosg

YEAR = 2920


def timed(call):
    start = time.perf_counter()
    result = call()
    return time.perf_counter() - start, result


def best_of(rounds, calls):
    """The least time of each call. They take turns, so that a busy spell hits them alike."""
    times = [{name: timed(call)[0] for name, call in calls.items()} for _ in range(rounds)]
    return {name: min(row[name] for row in times) for name in calls}


def _measured(function, arguments):
    warnings.simplefilter("ignore")
    # Imports that happen on first use are not part of the job.
    xosg.tutorial.synthetic_ensemble(8, spacing=6, chunks=4).osg.fit()
    seconds, _ = timed(lambda: function(*arguments))
    status = dict(line.split(":") for line in Path("/proc/self/status").read_text().splitlines())
    return seconds, int(status["VmHWM"].split()[0]) * 1024 / 1e9


def alone(function, *arguments):
    """Seconds and peak GB in a process of its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measured, function, arguments).result()


def row(label, text):
    print(f"| {label} | {text} |", flush=True)
