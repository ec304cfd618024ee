"""The .slepian verb spectrum: choosing tapers for a region, and labelling the result."""

import re
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy import ndarray

from xosg import _options as options
from xosg._basis import regional_maps
from xosg._basis.gridded_region import BasisOptions, GriddedRegion
from xosg._basis.regional_maps import lazily
from xosg._basis.regions import RegionLike
from xosg._coords import cf
from xosg._coords.grids import Grid
from xosg._ensemble.axes import Axes
from xosg._ensemble.tidy import Data
from xosg._runtime import warn
from xosg._sphere import domains, slepian, sphere
from xosg._sphere.domains import Domain
from xosg._sphere.multitaper import Multitaper, scattered_areas
from xosg.errors import InputError

# The default Shannon number. At 4 there is one good taper; at 30, a dozen that cover most of the
# region. Between those it grows with the points, so that the tapers blur a fifth of the degrees.
_LEAST_SHANNON, _MOST_SHANNON, _POINTS_A_MODE = 4, 30, 25
# Tapers have at least the first share of their energy inside. Below the second, leakage shows.
_CONCENTRATED, _LEAKY = 0.99, 0.9
# A grid resolves waves of two cells in every direction, and somewhat shorter ones in some.
_PAST_NYQUIST = 1.25
_DESCRIPTIONS = {
    "bandlimit": "band limit of the tapers",
    "tapers": "number of tapers",
    "concentration": "share of the tapers' energy inside the region",
}


@dataclass(frozen=True)
class _Estimator:
    multitaper: Multitaper
    bandlimit: int
    tapers: int
    concentration: float


def _areas(grid: Grid, cells: ndarray) -> ndarray:
    """Steradians."""
    if grid.rectilinear:
        return domains.cell_areas(grid.lon, grid.lat, grid.spacing)[cells]
    vectors = sphere.unit_vectors(grid.lon, grid.lat)
    return scattered_areas(vectors[grid.known], vectors[cells])


def _degree_count(spacing: float, areas: ndarray) -> int:
    """As many harmonics as the globe would hold such cells, so that even noise keeps its power."""
    return max(round(min(np.sqrt(4 * np.pi / areas.mean()), _PAST_NYQUIST * 180 / spacing)), 1)


def _default_bandlimit(domain: Domain, points: int) -> int:
    """Tapers hide a region's edge. The globe has none, and gets one constant taper."""
    share = min(domain.area / (4 * np.pi), 1)
    shannon = np.clip(points / _POINTS_A_MODE, _LEAST_SHANNON, _MOST_SHANNON) * (1 - share)
    return max(round(np.sqrt(shannon / share)), 1)


def _estimator(
    used: ndarray,
    target: GriddedRegion,
    usable: ndarray,
    areas: ndarray,
    degrees: int,
    asked: BasisOptions,
) -> ndarray:
    """In an array with no dimensions, since with dask data it must wait for their mask."""
    grid, usable, areas = target.grid, usable.copy(), areas[used]
    usable[target.inside] = used
    domain, cells = target.area(usable), target.inside & usable
    bandlimit = asked.bandlimit or min(_default_bandlimit(domain, len(areas)), degrees)
    functions = slepian.concentrate(domain, bandlimit)
    # A ragged region has few good tapers, and those only where it is widest.
    least = max(int(functions.eigenvalues.sum() / 4), 1)
    count = asked.modes or max(int((functions.eigenvalues >= _CONCENTRATED).sum()), least)
    kept = functions.eigenvalues[:count]
    if len(kept) < count:
        raise InputError(
            f"tapers={count} was asked for, but band limit {bandlimit} gives only {len(kept)}.",
            advice="Ask for fewer, or raise bandlimit=.",
        )
    if kept[-1] < _LEAKY and (asked.bandlimit or asked.modes):
        warn(
            f"At band limit {bandlimit}, only {kept[-1]:.0%} of the last of {count} tapers lies in "
            "the region, so its edge leaks power to high degrees.",
            advice="Raise bandlimit=, or ask for fewer tapers.",
        )
    points = sphere.unit_vectors(grid.lon[cells], grid.lat[cells])
    multitaper = Multitaper(points, areas, functions.evaluate(points, count), bandlimit, degrees)
    return np.array(_Estimator(multitaper, bandlimit, count, float(kept.mean())))


def _power(maps: ndarray, used: ndarray, estimator: Any, center: bool) -> ndarray:
    estimate = np.asarray(estimator).item().multitaper
    power = estimate(maps.reshape(-1, used.size)[:, used.ravel()], center)
    return power.reshape(*maps.shape[:-1], power.shape[1]).astype(maps.dtype)


def _fact(estimator: Any, name: str) -> ndarray:
    return np.array(getattr(np.asarray(estimator).item(), name))


def _power_attributes(described: dict[str, str]) -> dict[str, str]:
    attrs = cf.as_difference(described, f"power of {described['long_name']} in each degree")
    if (units := attrs.get("units", "1")) != "1":
        attrs["units"] = f"{units}^2" if re.fullmatch(r"[A-Za-z_]+", units) else f"({units})^2"
    return attrs


def spectrum(
    data: Data,
    region: RegionLike,
    bandlimit: int | None,
    tapers: int | None,
    center: bool,
    axes: Axes | None,
) -> Any:
    tapers = None if tapers is None else options.whole_number("tapers", tapers, 1)
    asked, found = BasisOptions(bandlimit, tapers), regional_maps.gridded(data, axes, "analyse")
    target = GriddedRegion.of(region, found.grid)
    target.check_not_empty()
    cells = np.flatnonzero(target.inside)
    areas = _areas(found.grid, cells)
    degrees = _degree_count(found.grid.spacing, areas)
    if (asked.bandlimit or 0) > degrees:
        raise InputError(
            f"bandlimit={bandlimit} makes tapers finer than the grid, which resolves degrees below "
            f"{degrees}.",
            advice="Pass a much lower one, or leave it out.",
        )
    target.check_size(asked)
    usable = regional_maps.usable_cells(found, target)
    maps, used = regional_maps.complete_maps(found, cells, usable)
    build = partial(
        _estimator, target=target, usable=usable, areas=areas, degrees=degrees, asked=asked
    )
    if used.chunks:
        estimator = lazily(build, used, into={}, dtype=object)
    else:  # called from here, a warning points at the user's line
        estimator = xr.Variable((), build(used.values))
    variables = {}
    for name, points in maps.items():
        power = partial(_power, center=center)
        variables[name] = lazily(power, points, used, estimator, into={"degree": degrees})
        variables[name].attrs = _power_attributes(cf.described(name, found.data[name].attrs))
    coords = regional_maps.carried(found.data.coords.variables, variables, *found.grid.coords)
    coords["degree"] = cf.index("degree", np.arange(degrees), "spherical harmonic degree")
    for name, long_name in _DESCRIPTIONS.items():
        dtype = float if name == "concentration" else int
        coords[name] = lazily(partial(_fact, name=name), estimator, into={}, dtype=dtype)
        coords[name].attrs = {"long_name": long_name, "units": "1"}
    attrs = cf.global_attributes(f"Multitaper power spectra on {target.name}", "estimated")
    return regional_maps.like(cf.dataset(variables, coords, attrs), data)
