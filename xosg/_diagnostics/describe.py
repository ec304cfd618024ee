"""What an ensemble is like, as in the paper's Figure 1."""

from functools import partial

import numpy as np
import xarray as xr
from numpy import ndarray

from xosg._coords.times import Calendar
from xosg._diagnostics.survey import Survey, check_whole
from xosg._numerics.arrays import ratio, remove_mean


def _sums(
    calendar: Calendar, timestamps: ndarray, months: ndarray, hours: ndarray, values: ndarray
) -> dict[str, ndarray]:
    """`months` and `hours` are (time, bin), true in each step's bin."""
    check_whole(calendar, timestamps, values)
    anomalies = values.astype(float)
    mean = remove_mean(anomalies)
    square = np.square(anomalies)
    both = np.stack([mean, np.sqrt(square.mean(axis=1))], axis=1)
    return {
        "overall": both.sum(axis=0),
        "month": np.tensordot(months.T, both, axes=1),
        "hour": np.tensordot(hours.T, both, axes=1),
        "members": square.sum(axis=0),
        "third": np.einsum("tmfp,tmfp->fp", square, anomalies),
        "fourth": np.einsum("tmfp,tmfp->fp", square, square),
    }


def describe(survey: Survey) -> xr.Dataset:
    layout, calendar, timestamps, source = (
        survey.layout,
        survey.timeline.calendar,
        survey.timestamps,
        survey.sources[0],
    )
    month = (
        calendar.months_and_days(timestamps)[0] % 12 + 1
        if calendar.dated
        else np.ones(len(timestamps), int)
    )
    labels = {
        "month": month,
        "hour": np.floor(24 * calendar.phases(timestamps)[:, 0] + 1e-6).astype(int),
    }
    bins = {name: values[:, None] == np.unique(values) for name, values in labels.items()}
    sums: dict[str, ndarray] = {}
    for part in source.map(
        partial(_sums, calendar),
        [timestamps, *bins.values()],
        max(4_000_000 // source.values_a_step, 1),
        800 * source.values_a_step / layout.members,
    ):
        sums = {name: sums.get(name, 0.0) + value for name, value in part.items()}
    count = len(timestamps) * layout.members
    variance, own = (
        sums["members"].sum(axis=0) / count,
        np.sqrt(sums["members"].mean(axis=-1).T / len(timestamps)),
    )
    dims = ("field", "point")
    variables = {
        "mean": survey.variable(dims, sums["overall"][0] / len(timestamps), "ensemble mean"),
        "spread": survey.variable(dims, sums["overall"][1] / len(timestamps), "ensemble spread"),
        "rms_spread": survey.variable(
            dims, np.sqrt(variance / (1 - 1 / layout.members)), "root mean square spread"
        ),
        "skewness": survey.variable(
            dims, ratio(sums["third"] / count, variance**1.5, np.nan), "skewness of anomalies", "1"
        ),
        "kurtosis": survey.variable(
            dims, ratio(sums["fourth"] / count, variance**2, np.nan), "kurtosis of anomalies", "1"
        ),
        "member_spread": survey.variable(("field", layout.member), own, "root mean square anomaly"),
    }
    for dim, name in (("month", "annual_cycle"), ("hour", "daily_cycle")):
        cycle = sums[dim].transpose(1, 2, 0, 3) / bins[dim].sum(axis=0)[:, None]
        variables[name] = survey.variable(
            ("statistic", "field", dim, "point"), cycle, name.replace("_", " ")
        )
    coords = {name: np.unique(values) for name, values in labels.items()}
    return survey.dataset(
        variables,
        statistic=["mean", "spread"],
        **coords,
        **{layout.member: layout.labels or np.arange(layout.members)},
    )
