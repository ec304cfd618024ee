"""Enlarge a few members of SEAS5 forecasts, and judge the result by the members left out.

    python benchmarks/forecasts.py [--denoise] [--starts N]

The baseline adds anomalies of the same month and lead, drawn at random from the hindcasts, to the
few members' mean.
"""

import argparse
from pathlib import Path

import numpy as np
import xarray as xr

import xosg  # noqa: F401

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
LEADS = {"1": slice(1), "2-4": slice(1, 4), "5-10": slice(4, 10), "11-30": slice(10, 30)}
LEADS["31-215"] = slice(30, None)
GIVEN, DRAWN = (10, 3, 2), 50


def crps(members: np.ndarray, real: np.ndarray) -> np.ndarray:
    """The fair CRPS at each lead, which no number of members favours (Ferro, 2014)."""
    count = len(members)
    apart = np.tensordot(2 * np.arange(count) - count + 1, np.sort(members, axis=0), axes=1)
    error = np.mean([np.abs(members - one).mean(axis=0) for one in real], axis=0)
    return (error - apart / (count * (count - 1))).mean(axis=(1, 2))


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
    return np.stack([*variances, crps(drawn, real), crps(baseline, real)])


def show(case: str, given: int, found: list[np.ndarray]) -> None:
    sums = np.stack([np.sum(found, axis=0)[:, leads].sum(axis=1) for leads in LEADS.values()]).T
    for name, ratios in (("spread", np.sqrt(sums[0] / sums[1])), ("CRPS", sums[2] / sums[3])):
        print(f"| {case} | {given} | {name} | " + " | ".join(f"{x:.2f}" for x in ratios) + " |")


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


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--denoise", action="store_true")
    parser.add_argument("--starts", type=int, default=24)
    main(**vars(parser.parse_args()))
