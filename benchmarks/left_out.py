"""Cases for fidelity.py in which generators are scored on real members that they were not shown."""

from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import ensembles
import numpy as np
import proper_scores
from generators import GENERATORS, VARIANTS
from measures import area_mean, over, turbine_energy

SCORES = {"CRPS": proper_scores.crps, "Energy score": proper_scores.energy}
FOLDS = 10
# A score this many times the first generator's comes from members that have blown up.
UNSTABLE = 100
HEATING_BASE = 291.15  # 18 °C


def basic_statistics(name, x, period="month"):
    yield f"{name}, steps", x
    yield f"{name}, mean of a {period}", (means := over(period, x, "mean"))
    if x[0, 0].size > 1:
        yield f"{name}, area mean", area_mean(x)
        yield f"{name}, area mean of a {period}", area_mean(means)


def daily_range(temperature):
    return over("day", temperature, "max") - over("day", temperature, "min")


def degree_days(temperature):
    daily = over("day", temperature, "mean") - HEATING_BASE
    yield "heating degree days of a month", over("month", (-daily).clip(0), "sum")
    yield "cooling degree days of a month", over("month", daily.clip(0), "sum")


def range_statistics(ranges):
    yield "daily range", ranges
    yield "daily range, mean of a month", over("month", ranges, "mean")


def rain_statistics(rain):
    yield "rain, steps", rain
    yield "rain, total of a month", (totals := over("month", rain, "sum"))
    if rain[0, 0].size > 1:
        yield "rain, area mean", area_mean(rain)
        yield "rain, area total of a month", area_mean(totals)


def era5(ds):
    for name in ("u10", "v10", "t2m"):
        yield from basic_statistics(name, ds[name])
    yield from basic_statistics("wind speed", np.hypot(ds.u10, ds.v10))
    for period in ("month", "year"):
        yield f"turbine energy of a {period}", over(period, turbine_energy(ds.u10, ds.v10), "sum")
    yield from range_statistics(daily_range(ds.t2m))
    yield from degree_days(ds.t2m)
    yield from rain_statistics(ds.tp)


def cfs(ds):
    yield from basic_statistics("tasmax", ds.tasmax)
    yield from basic_statistics("tasmin", ds.tasmin)
    yield from range_statistics(ds.tasmax - ds.tasmin)
    yield from rain_statistics(ds.tp)


def system4(ds):
    yield from rain_statistics(ds.tp)
    yield "rain, area total of a winter", over("winter", area_mean(ds.tp), "sum")
    yield "rain, wettest day of a month", over("month", ds.tp, "max")


def korea(ds):
    yield from basic_statistics("t2m", ds.t2m)
    yield from degree_days(ds.t2m)
    yield from rain_statistics(ds.tp)


def catalonia(ds):
    yield from basic_statistics("t2m", ds.t2m)
    yield from range_statistics(daily_range(ds.t2m))
    yield from degree_days(ds.t2m)


def bccaq(ds):
    yield from basic_statistics("tg_mean", ds.tg_mean, "decade")
    yield "tg_mean, difference between neighbours", ds.tg_mean.diff("lon")


class Case(NamedTuple):
    title: str
    load: Callable
    statistics: Callable  # from members to (label, DataArray on member and time) pairs
    members: int  # how many to draw: more where few values are scored
    controls: int = 0  # leading members that are unperturbed, and so never left out


CASES = {
    "era5": Case("ERA5 at one point", ensembles.era5, era5, 60, controls=1),
    "cfs": Case("CFSv2 over Europe", ensembles.cfs, cfs, 40),
    "system4": Case("System 4 rain over Iberia", ensembles.system4, system4, 20),
    "korea": Case("SEAS5 over Korea", ensembles.korea, korea, 60),
    "catalonia": Case("SEAS5 over Catalonia", ensembles.catalonia, catalonia, 60),
    "bccaq": Case("BCCAQ annual temperature", ensembles.bccaq, bccaq, 40),
}


def folds(count, controls=0, fitted=None):
    """The members to fit and those to leave out. Each is left out once, in up to FOLDS groups."""
    for left in np.array_split(np.arange(controls, count), min(FOLDS, count - controls)):
        others = (left[-1] + 1 + np.arange(count - len(left))) % count
        yield np.sort(others[:fitted]), left


def scored(real, case, generator, fitted=None):
    """{"score/statistic": array (fold, time)} for one generator."""
    truth, found = dict(case.statistics(real)), defaultdict(list)
    for seed, (kept, left) in enumerate(folds(real.sizes["member"], case.controls, fitted)):
        drawn = (GENERATORS | VARIANTS)[generator](real.isel(member=kept), case.members, seed)
        for label, values in case.statistics(drawn):
            sides = [
                x.reshape(*x.shape[:2], -1) for x in (values.values, truth[label].values[left])
            ]
            for name, score in SCORES.items():
                found[f"{name}/{label}"].append(score(*sides))
    return {key: np.array(rows, float) for key, rows in found.items()}


def _cell(scores, reference):
    share, error = proper_scores.excess(scores, reference)
    return f"{100 * share:+z.1f} ± {100 * error:.1f}" if share < UNSTABLE else "unstable"


def _kept(store, real, case, generator, fitted):
    """Scores from the store, which are worked out only if it lacks them."""
    if store is None:
        return scored(real, case, generator, fitted)
    path = store / f"{case.load.__name__}_{generator}_{case.members}_{fitted or 'all'}.npz"
    if not path.exists():
        store.mkdir(parents=True, exist_ok=True)
        np.savez(path, **scored(real, case, generator, fitted))
    with np.load(path) as file:
        return dict(file)


def rows(case, folder, generators, fitted=None, store=None):
    """The first generator's scores, and by how many per cent each other's are higher."""
    real = case.load(folder)
    with np.errstate(over="ignore", invalid="ignore"):
        first = scored(real, case, generators[0], fitted)
        others = [_kept(store, real, case, name, fitted) for name in generators[1:]]
        cells = {key: [_cell(other[key], first[key]) for other in others] for key in first}
    for name in SCORES:
        yield [f"**{name}: {case.title}**", *[""] * len(generators)]
        for key in (key for key in first if key.startswith(name)):
            yield [key.partition("/")[2], f"{first[key].mean():.4g}", *cells[key]]
