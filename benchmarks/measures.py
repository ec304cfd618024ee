"""Statistics of an ensemble for fidelity.py, in plain NumPy and xarray, with nothing from xosg.

An ensemble is a DataArray on (member, time, lat, lon).
"""

import numpy as np
import xarray as xr

DIMS = ("member", "time", "lat", "lon")
PATCH, PATCHES = (2, 4, 4), 12_000


def anomalies(x):
    """Departures from the members' own mean, scaled to be free of their number."""
    count = x.sizes["member"]
    return (x - x.mean("member")) * np.sqrt(count / (count - 1))


def spread(x):
    """The root of the variance between members, averaged over time."""
    return np.sqrt(x.var("member", ddof=1).mean("time"))


def area_mean(x):
    weights = np.cos(np.radians(x.lat))
    return (x.mean("lon", skipna=False) * weights).sum("lat", skipna=False) / weights.sum()


def window_means(x, steps):
    """Means over consecutive windows, none of which crosses a gap in time."""
    apart = np.diff(x.time.values).astype(float)
    runs = np.split(np.arange(x.sizes["time"]), np.flatnonzero(apart > 1.5 * apart.min()) + 1)
    windows = [run[: len(run) // steps * steps] for run in runs]
    return x.isel(time=np.concatenate(windows)).coarsen(time=steps).mean()


def over(period, x, how):
    """The "mean", "sum", "min" or "max" of each period that the record nearly fills."""
    months = x.time.values.astype("datetime64[M]").astype(int)
    labels = {
        "day": x.time.values.astype("datetime64[D]"),
        "month": months,
        "season": months // 3,
        "winter": (months + 6) // 12,
        "year": months // 12,
        "decade": months // 120,
    }[period]
    _, starts, counts = np.unique(labels, return_index=True, return_counts=True)
    reduce = {"min": np.minimum, "max": np.maximum}.get(how, np.add)
    result = x.isel(time=starts).copy(data=reduce.reduceat(x.values, starts, axis=1, dtype=float))
    if how == "mean":
        result /= xr.DataArray(counts, dims="time")
    return result.isel(time=counts >= 0.8 * counts.max())


def roughness(x, order):
    """The root mean square difference of anomalies of this order, along latitude and longitude."""
    z = anomalies(x)
    return np.array([np.sqrt((z.diff(dim, order) ** 2).mean()) for dim in ("lat", "lon")])


def neighbour_correlations(x, wraps):
    """(2, lat, lon): each cell's correlation with the next along each axis, NaN if it has none."""
    z = anomalies(x)
    following = z.shift(lat=-1), z.roll(lon=-1) if wraps else z.shift(lon=-1)
    return np.array([xr.corr(z, other, ["member", "time"]) for other in following])


def turbine_energy(u10, v10):
    """MWh in each step from a 3 MW turbine, with its hub at 100 m by the 1/7 power law.

    Power rises with the cube of the speed from 3 to 12 m/s, and stops at 25.
    """
    speed = np.hypot(u10, v10) * 10 ** (1 / 7)
    power = 3 * ((speed**3 - 3**3) / (12**3 - 3**3)).clip(0, 1).where(speed <= 25, 0)
    return power * ((u10.time[1] - u10.time[0]) / np.timedelta64(1, "h")).item()


def _patch_features(values, random):
    """(patch, feature) for patches taken at random from (member, time, lat, lon)."""
    every = np.lib.stride_tricks.sliding_window_view(values, PATCH, axis=(1, 2, 3))
    patches = every[tuple(random.integers(size, size=PATCHES) for size in every.shape[:4])]
    within, change = (1, 2, 3), np.diff(patches, axis=1)
    differences = [np.diff(patches, order, axis) for order in (1, 2) for axis in (2, 3)]
    differences.append(np.diff(differences[0], axis=3))
    return np.column_stack(
        [statistic(patches, within) for statistic in (np.mean, np.std, np.min, np.max)]
        + [change.mean(within), change.std(within)]
        + [np.abs(difference).mean(within) for difference in differences]
    )


def classifier_roc_area(emulated, real, seed):
    """How well small patches of anomalies are told apart: 0.5 is not at all, and 1 is always.

    The classifier learns on one half of the time and is tested on the other.
    """
    from sklearn.ensemble import HistGradientBoostingClassifier
    from sklearn.metrics import roc_auc_score

    random = np.random.default_rng(seed)
    halves = (np.array_split(anomalies(x).values, 2, axis=1) for x in (emulated, real))
    train, test = (
        np.concatenate([_patch_features(side, random) for side in sides])
        for sides in zip(*halves, strict=True)
    )
    is_real = np.repeat([False, True], PATCHES)
    classifier = HistGradientBoostingClassifier(random_state=seed).fit(train, is_real)
    return roc_auc_score(is_real, classifier.predict_proba(test)[:, 1])
