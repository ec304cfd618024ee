"""Many regions: sharing out a grid's points, so that each belongs to one."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from numpy import ndarray

from xosg import _options as options
from xosg._basis.gridded_region import BasisOptions, GriddedRegion, natural_bandlimit
from xosg._basis.regions import NamedOutlines, RegionsLike, separate_regions
from xosg._coords.grids import Grid
from xosg._runtime import warn
from xosg._sphere import slepian, sphere
from xosg._state import containers
from xosg.errors import InputError

# Automatic tiles have about this Shannon number, which gives them the paper's 300 modes.
_SHANNON_A_TILE = 220


def on_grid(
    regions: RegionsLike, grid: Grid, asked: BasisOptions
) -> tuple[list[GriddedRegion], list[str]]:
    """The regions on the grid, and their names. A point in several goes to the first."""
    if regions is None or isinstance(regions, int | np.integer):
        tiles = _tiles(grid, regions, asked)
        names = [f"tile_{number:0{len(str(len(tiles) - 1))}}" for number in range(len(tiles))]
        return [
            GriddedRegion(grid, name, inside) for name, inside in zip(names, tiles, strict=True)
        ], names
    named = _named(regions, grid)
    containers.check_region_names([name for name, _ in named])
    free, kept = np.ones(grid.size, bool), {}
    for name, target in named:
        if (own := target.inside & free).any():
            # A region that has lost points is concentrated on the cells that it still has.
            whole = np.array_equal(own, target.inside)
            kept[name] = replace(target, inside=own, domain=target.domain if whole else None)
            free &= ~own
    if not kept:
        raise InputError(
            f"None of the regions holds a point of the grid, which has {grid}.",
            advice="Choose regions that overlap it; longitude comes before latitude.",
        )
    if empty := [name for name, _ in named if name not in kept]:
        warn(f"The regions {empty} hold no point of their own, and are left out.")
    return list(kept.values()), list(kept)


def _named(regions: RegionsLike, grid: Grid) -> list[tuple[str, GriddedRegion]]:
    regions = separate_regions(regions) or regions
    if isinstance(regions, NamedOutlines):
        # regionmask lets abbreviations repeat, and then looks up only the last.
        repeats = Counter(regions.abbrevs)
        regions = {
            one.abbrev if repeats[one.abbrev] == 1 else f"{one.abbrev}_{one.number}": one
            for one in regions
        }
    if isinstance(regions, Mapping) and not isinstance(regions.get("type"), str):
        return [(str(name), GriddedRegion.of(region, grid)) for name, region in regions.items()]
    if not isinstance(regions, list | tuple):
        raise InputError(
            "regions is a list of regions, a dict of names and regions, regionmask Regions, a "
            "file or GeoDataFrame of features, a "
            f"number of tiles, or None for an automatic tiling; got a {type(regions).__name__}."
        )
    found = [GriddedRegion.of(region, grid) for region in regions]
    names = [target.name for target in found]
    return [
        (
            t.name
            if t.name.isupper() and t.name.isalpha() and names.count(t.name) == 1
            else f"region_{i}",
            t,
        )
        for i, t in enumerate(found)
    ]


def _tiles(grid: Grid, count: int | None, asked: BasisOptions) -> list[ndarray]:
    """Masks of about equal area, by cutting the longer side again and again."""
    known = grid.known
    if count is None:
        shannon = slepian.shannon_number(
            grid.outline(known), asked.bandlimit or natural_bandlimit(grid.spacing)
        )
        count = max(round(shannon / _SHANNON_A_TILE), 1)
    area = grid.areas
    lon = np.zeros(grid.size)
    lon[known] = sphere.unroll(grid.lon[known])

    def cut(cells: ndarray, parts: int) -> list[ndarray]:
        lat = np.round(grid.lat[cells], 4)
        width = np.ptp(lon[cells]) * np.average(np.cos(np.radians(lat)), weights=area[cells])
        _, line = np.unique(lon[cells] if width > np.ptp(lat) else lat, return_inverse=True)
        if parts == 1 or not line.any():
            return [cells]
        share = np.cumsum(np.bincount(line, area[cells]))[:-1] / area[cells].sum()
        before = line <= np.abs(share - parts // 2 / parts).argmin()
        return cut(cells[before], parts // 2) + cut(cells[~before], parts - parts // 2)

    tiles = cut(np.flatnonzero(known), options.whole_number("regions", count, 1))
    return [np.bincount(cells, minlength=grid.size).astype(bool) for cells in tiles]
