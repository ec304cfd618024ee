"""Cases for fidelity.py on long means, texture, seams and rain, judged by measures.py alone."""

import ensembles
import measures
import numpy as np
from measures import area_mean, spread, window_means

import xosg

MEMBERS, SEEDS = 200, 3
PERIODS = {"daily": "1D", "weekly": "7D", "monthly": "MS", "seasonal": "QS", "annual": "YS"}


def drawn(state, members=None, seed=0):
    return state.osg.emulate(members, seed=seed).transpose(*measures.DIMS)


def spread_ratio(ours, theirs):
    """For each variable, the median over points of the spread, emulated over real."""
    return (spread(ours) / spread(theirs)).median().to_dataarray().values


def window_figures(ours, theirs, windows):
    figures = {}
    for place, pool in (("at points", lambda x: x), ("for the area", area_mean)):
        for name, steps in windows.items():
            means = (pool(window_means(x, steps)) for x in (ours, theirs))
            figures[f"spread of the mean over {name}, {place}"] = spread_ratio(*means)
    return figures


def era5_means(folder, method):
    real = ensembles.era5(folder)[["u10", "v10", "t2m"]]
    sides = drawn(real.osg.fit(method=method), MEMBERS), real
    figures = {
        f"spread of {name} means": spread_ratio(*(x.resample(time=period).mean() for x in sides))
        for name, period in PERIODS.items()
    }
    energy = [measures.turbine_energy(x.u10, x.v10).to_dataset(name="energy") for x in sides]
    monthly, annual = ([x.resample(time=period).sum() for x in energy] for period in ("MS", "YS"))
    figures["spread of a 3 MW turbine's monthly energy"] = spread_ratio(*monthly)
    for side, x in zip(("emulated", "real"), annual, strict=True):
        p50, p90 = x.energy.squeeze().quantile([0.5, 0.1], "member").values
        figures[f"P50 − P90 of its energy in 2008 and 2009, {side} (MWh)"] = p50 - p90
    return figures


def _seas5(real, method, steps_a_day):
    windows = {"a day": steps_a_day, "30 days": 30 * steps_a_day, "90 days": 90 * steps_a_day}
    windows["the whole run"] = real.sizes["time"]
    # A member has only one mean over the whole run, so 200 would leave 5% of noise.
    return window_figures(drawn(real.osg.fit(method=method), 2000), real, windows)


def seas5_korea(folder, method):
    return _seas5(ensembles.korea(folder)[["t2m"]], method, 1)


def seas5_catalonia(folder, method):
    return _seas5(ensembles.catalonia(folder), method, 4)


def bccaq(folder, method):
    real = ensembles.bccaq(folder)
    windows = {"a year": 1, "10 years": 10, "30 years": 30}
    return window_figures(drawn(real.osg.fit(method=method), MEMBERS), real, windows)


def synthetic_means(folder, method, slow):
    ds = xosg.tutorial.synthetic_ensemble(2560, spacing=3, members=20, slow=slow)
    real, windows = ensembles.tidied(ds), {f"{n} steps": n for n in (4, 16, 64, 256)}
    return window_figures(drawn(real.osg.fit(method=method), 60), real, windows)


def _cfs(folder):
    return ensembles.cfs(folder)[["tasmax", "tasmin"]]


def roughness_figures(runs, real):
    figures = {}
    for name, order in (("gradients", 1), ("curvature", 2)):
        ratios = np.array(
            [
                np.mean([measures.roughness(run[variable], order) for run in runs], axis=0)
                / measures.roughness(real[variable], order)
                for variable in real
            ]
        )
        figures[f"{name} along latitude"], figures[f"{name} along longitude"] = ratios.T
    return figures


def cfs_texture(folder, method, **options):
    real = _cfs(folder)
    state = real.osg.fit(method=method, **options)
    runs = [drawn(state, seed=seed) for seed in range(SEEDS)]
    areas = [
        [measures.classifier_roc_area(run[name], real[name], seed) for name in real]
        for seed, run in enumerate(runs)
    ]
    return roughness_figures(runs, real) | {"classifier's ROC area": np.mean(areas, axis=0)}


def _seams(real, method, members, wraps):
    """Of a mosaic of the grid's four quarters, whose seams are known, and of xosg's own tiles."""
    quarter = 2 * (real.lat > real.lat.median()) + (real.lon > real.lon.median())
    following = quarter.shift(lat=-1), quarter.roll(lon=-1) if wraps else quarter.shift(lon=-1)
    seam = np.array([other.notnull() & (other != quarter) for other in following])
    regions = {f"quarter_{n}": quarter == n for n in range(4)}
    quarters, tiles = (drawn(real.osg.fit_mosaic(r, method=method), members) for r in (regions, 4))
    ours, tiled, theirs = (
        np.array([measures.neighbour_correlations(x[name], wraps) for name in real])
        for x in (quarters, tiles, real)
    )
    excess, whole = ours - theirs, area_mean(real)
    return {
        "correlation across seams, emulated": ours[:, seam].mean(axis=1),
        "correlation across seams, real": theirs[:, seam].mean(axis=1),
        "correlation across seams, emulated − real": excess[:, seam].mean(axis=1),
        "the same, for neighbours in one region": np.nanmean(excess[:, ~seam], axis=1),
        "spread of the whole domain's mean": spread_ratio(area_mean(quarters), whole),
        "the same, with four automatic tiles": spread_ratio(area_mean(tiles), whole),
        "their worst 1% of neighbour correlations, emulated − real": np.nanquantile(
            tiled - theirs, 0.01, axis=(1, 2, 3)
        ),
    }


def cfs_seams(folder, method):
    return _seams(_cfs(folder), method, 50, wraps=False)


def globe_seams(folder, method):
    ds = xosg.tutorial.synthetic_ensemble(240, box=(0, 360, -87, 87), spacing=6)
    return _seams(ensembles.tidied(ds), method, 20, wraps=True)


def rain_totals(folder, method):
    real = ensembles.system4(folder)
    ours = drawn(real.osg.fit(method=method), 20)
    figures = {
        "total": [ours.tp.mean() / real.tp.mean()],
        "share of days under 0.1 mm, emulated − real": [
            (ours.tp < 0.1).mean() - (real.tp < 0.1).mean()
        ],
    }
    for name, days in (("daily", 1), ("30-day", 30), ("90-day", 90)):
        totals = (window_means(area_mean(x), days) for x in (ours, real))
        figures[f"spread of {name} area totals"] = spread_ratio(*totals)
    return figures | roughness_figures([ours], real)
