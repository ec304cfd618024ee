"""Enlarge a few members of SEAS5 forecasts, and judge the result by the members left out.

    python benchmarks/forecasts.py [--denoise] [--starts N]

The baseline adds anomalies of the same month and lead, drawn at random from the hindcasts, to the
few members' mean.
"""

import argparse
from pathlib import Path

import numpy as np
import xarray as xr
from proper_scores import crps

import xosg

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
LEADS = {"1": slice(1), "2-4": slice(1, 4), "5-10": slice(4, 10), "11-30": slice(10, 30)}
LEADS["31-215"] = slice(30, None)
GIVEN, DRAWN = (10, 3, 2), 50


def scores(
    state: xr.Dataset, past: xr.Dataset, forecast: xr.Dataset, given: slice, denoise: bool
) -> np.ndarray:
    """(4, lead): the variance drawn and real, and the CRPS drawn and of the baseline."""

    def values(data: xr.Dataset) -> np.ndarray:
        return data.t2m.transpose("number", ...).values.astype(float)

    few = forecast.isel(number=given)
    real = np.delete(values(forecast), given, axis=0)
    drawn = values(few.osg.enlarge(DRAWN, state, given.start, denoise))
    anomalies = values(past) - values(past).mean(axis=0)
    anomalies *= np.sqrt(len(anomalies) / (len(anomalies) - 1))
    baseline = values(few).mean(axis=0) + np.random.default_rng(given.start).choice(
        anomalies.reshape(-1, *real.shape[1:]), 4 * DRAWN
    )
    variances = [own.var(axis=0, ddof=1).mean(axis=(1, 2)) for own in (drawn, real)]
    flat = [own.reshape(*own.shape[:2], -1) for own in (drawn, baseline, real)]
    return np.stack([*variances, crps(flat[0], flat[2]), crps(flat[1], flat[2])])


def show(case: str, given: int, found: list[np.ndarray]) -> None:
    sums = np.stack([np.sum(found, axis=0)[:, leads].sum(axis=1) for leads in LEADS.values()]).T
    for name, ratios in (("spread", np.sqrt(sums[0] / sums[1])), ("CRPS", sums[2] / sums[3])):
        print(f"| {case} | {given} | {name} | " + " | ".join(f"{x:.2f}" for x in ratios) + " |")


def variance_in_time(denoise: bool) -> None:
    """Of ten members enlarged without a state, after day 30 and about each member's own cubic."""
    real = xosg.open_ensemble(DATA / "seas5_korea_jan2017.nc", deaccumulate=True).load()

    def variance(members: xr.DataArray) -> float:
        series = members.transpose("time", ...).values[30:].reshape(185, -1)
        return np.polyfit(np.linspace(-1, 1, 185), series, 3, full=True)[1].mean()

    found: dict = {name: [] for name in real}
    for first in range(0, 50, 10):
        given = np.arange(first, first + 10)
        drawn = real.isel(number=given).osg.enlarge(DRAWN, seed=first, denoise=denoise)
        for name, ratios in found.items():
            ratios.append(variance(drawn[name]) / variance(real[name].drop_isel(number=given)))
    print("Variance in time:", {name: f"{np.mean(ratios):.2f}" for name, ratios in found.items()})


def extreme_rain(denoise: bool) -> None:
    real = xr.load_dataset(DATA / "system4_iberia_rain.nc").tp
    cases = {"its own 5 members": (real, real), "3, judged by 2 others": (real[:3], real[3:])}
    for case, (given, judge) in cases.items():
        drawn = given.osg.enlarge(20, seed=0, denoise=denoise).tp
        ratio = np.quantile(drawn, 0.9999) / np.quantile(judge, 0.9999)
        print(f"System 4's 99.99th percentile, from {case}: {ratio:.2f}")


def main(denoise: bool = False, starts: int = 24) -> None:
    hindcasts = xr.load_dataset(DATA / "seas5_korea_hindcasts.nc", decode_timedelta=True)
    january = xr.load_dataset(DATA / "seas5_korea_jan2017.nc")[["t2m"]]
    print("| Forecast | Members | Ratio of | " + " | ".join(f"Day {d}" for d in LEADS) + " |")
    state, past = hindcasts.osg.fit(), hindcasts.isel(time=[0, 12])
    for given in GIVEN:
        subsets = [slice(first, first + given) for first in range(0, 50, 10)]
        show("January 2017", given, [scores(state, past, january, s, denoise) for s in subsets])
    # Each year's starts are enlarged with a state of the other year's.
    years = [hindcasts.isel(time=slice(first, first + 12)).osg.fit() for first in (12, 0)]
    for given in GIVEN:
        found = [
            scores(
                years[start // 12],
                hindcasts.isel(time=[(start + 12) % 24]),
                hindcasts.isel(time=start),
                slice(start % 15, start % 15 + given),
                denoise,
            )
            for start in np.linspace(0, 23, starts).round().astype(int).tolist()
        ]
        show("Starts left out", given, found)
    print(f"A state of {state.nbytes / 1e6:.2f} MB, from {hindcasts.nbytes / 1e6:.1f} MB")
    variance_in_time(denoise)
    extreme_rain(denoise)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--denoise", action="store_true")
    parser.add_argument("--starts", type=int, default=24)
    main(**vars(parser.parse_args()))
