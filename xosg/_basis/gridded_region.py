"""From a region and a grid to a basis."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from numpy import ndarray

from xosg import _options as options
from xosg._advice import Phrase, option
from xosg._basis.basis import Basis
from xosg._basis.maps import on_own_grid, read_basis
from xosg._basis.regions import RegionLike, as_region
from xosg._coords import names
from xosg._coords.grids import Grid, GridPoints
from xosg._runtime import warn
from xosg._sphere import domains, slepian
from xosg._sphere.domains import Domain, Outline
from xosg.errors import InputError


@dataclass(frozen=True)
class BasisOptions:
    bandlimit: int | None = None
    modes: int | None = None
    threshold: float = 0.01

    def __post_init__(self) -> None:
        for name in ("bandlimit", "modes"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, options.whole_number(name, getattr(self, name), 1))
        if not (
            isinstance(self.threshold, float | int | np.floating)
            and slepian.LEAST_EIGENVALUE <= self.threshold < 1
        ):
            raise InputError(
                f"threshold is the least eigenvalue kept; got {self.threshold!r}.",
                advice=f"Pass a number from {slepian.LEAST_EIGENVALUE:g} up to but not including "
                "1.",
            )


@dataclass(frozen=True)
class GriddedRegion:
    """A region laid on a grid. It has a shape of its own, or a ready basis, or only its cells."""

    grid: Grid
    name: str
    inside: ndarray
    domain: Domain | None = None
    ready: Basis | None = None

    @classmethod
    def of(cls, region: RegionLike, grid: Grid) -> "GriddedRegion":
        known = grid.known
        if isinstance(region, xr.Dataset) and "basis" in region.variables:
            region = region["basis"]
        hints = {"lat": grid.lat_name, "lon": grid.lon_name}
        if region is None:
            return cls(grid, "whole grid", known)
        if isinstance(region, xr.DataArray) and "mode" in region.dims:
            ready, inside = read_basis(region, hints), np.zeros(grid.size, bool)
            inside[ready.grid_points.cells_in(grid, "the data")] = True
            return cls(grid, ready.attrs["region"], inside, ready=ready)
        if isinstance(region, xr.DataArray | ndarray):
            return cls(grid, "mask", _mask_cells(region, grid, hints) & known)
        shape = as_region(region)
        if not grid.placed:
            raise InputError(
                f"The region {shape.name} cannot be placed on this rotated grid, whose pole is "
                "not given.",
                advice="Use a mask; or give the data their grid_mapping or 2-D latitude and "
                "longitude, which for a state means before fitting.",
            )
        return cls(
            grid, shape.name, known & shape._domain.contains(grid.lon, grid.lat), shape._domain
        )

    def check_not_empty(self) -> None:
        if not self.inside.any():
            raise InputError(
                f"The region {self.name} holds no point of the grid, which has {self.grid}.",
                advice="Choose a region that overlaps it; longitude comes before latitude.",
            )

    def area(self, usable: ndarray | None = None) -> Domain:
        """What to concentrate on: as much of the region as the usable cells cover."""
        usable = self.grid.known if usable is None else usable
        if self.domain is None:
            return self.grid.outline(self.inside & usable)
        if not self.grid.rectilinear:
            # Keeps the raster of the outline fine where it matters.
            margin = (
                2
                * self.grid.spacing
                / max(np.cos(np.radians(np.abs(self.grid.lat[self.inside]).max())), 0.05)
            )
            usable = usable & Outline.of(self.domain.geometry.buffer(margin)).contains(
                self.grid.lon, self.grid.lat
            )
        return domains.overlap(self.domain, self.grid.outline(usable))

    def check_size(self, asked: BasisOptions, fields: int = 0, order: int = 0) -> None:
        self.check_not_empty()
        modes: float = asked.modes or 1
        if self.ready is not None:
            modes = asked.modes or len(self.ready.values)
        elif asked.bandlimit:
            solved = slepian.expected_modes(self.area(), asked.bandlimit)
            # All of them are solved for, however few are kept.
            modes = (
                solved
                if solved > options.MOST_MODES
                else min(asked.modes or solved, self.inside.sum())
            )
        else:
            modes = min(modes, self.inside.sum())
        options.check_size(modes, int(self.inside.sum()), fields, order)

    def basis(
        self, asked: BasisOptions, usable: ndarray | None = None, fields: int = 0, order: int = 0
    ) -> Basis:
        """The basis on the usable cells of the region, for a model of so many fields and lags."""
        grid_points = GridPoints.of(
            self.grid, self.inside if usable is None else self.inside & usable
        )
        if self.ready is not None:
            return _from_ready(self.ready, grid_points, asked)
        area = self.area(usable)
        modes = asked.modes and min(asked.modes, len(grid_points))
        if asked.bandlimit:
            bandlimit = int(asked.bandlimit)
        elif modes:
            bandlimit = slepian.bandlimit_for(area, modes, asked.threshold)
        else:
            bandlimit = _default_bandlimit(area, grid_points, self.grid.spacing, fields, order)
        functions = slepian.concentrate(area, bandlimit)
        count = modes or max(int((functions.eigenvalues >= asked.threshold).sum()), 1)
        values = functions.evaluate(grid_points.vectors, min(count, len(grid_points)))
        values = slepian.fix_signs(values[: slepian.resolvable(values)])
        if asked.modes and len(values) < asked.modes:
            warn(
                option("modes", asked.modes)
                + f" was asked for, but {len(grid_points)} points at band limit {bandlimit} "
                f"resolve only {len(values)}, which are used.",
                advice="Ask for no more than that, or use a larger region or a finer grid.",
            )
        attrs = {"region": self.name, "bandlimit": bandlimit, "domain": area.text}
        attrs["shannon_number"] = slepian.shannon_number(area, bandlimit)
        return Basis(
            grid_points,
            values,
            np.arange(len(values)),
            functions.eigenvalues[: len(values)].copy(),
            attrs,
        )


def natural_bandlimit(spacing: float) -> int:
    """Four cells to the shortest wave: 181 at half a degree."""
    return round(90 / spacing) + 1


def _default_bandlimit(
    area: Domain, grid_points: GridPoints, spacing: float, fields: int, order: int
) -> int:
    natural, fields = natural_bandlimit(spacing), max(fields, 1)
    most = min(
        options.USUAL_MODES,
        options.USUAL_ENTRIES / fields,
        options.MOST_TERMS / (fields * (order + 1)),
        options.USUAL_VALUES / grid_points.grid.size,
    )
    lowered = slepian.largest_bandlimit(area, most)
    if lowered < natural:
        warn(
            "All of this grid's detail would take about "
            f"{slepian.expected_modes(area, natural):,.0f} spatial patterns (modes), too many for "
            f"one region. So they resolve features down to {180 / lowered:.3g}° across, not "
            f"{180 / natural:.3g}° (the band limit, {natural}, is lowered to {lowered}).",
            advice="Set "
            + option("bandlimit")
            + " or "
            + option("modes")
            + " to choose, or keep the detail with "
            + Phrase(".osg.fit_mosaic().", "Python's .osg.fit_mosaic()."),
        )
    return min(natural, lowered)


def _from_ready(ready: Basis, grid_points: GridPoints, asked: BasisOptions) -> Basis:
    if asked.bandlimit not in (None, ready.attrs.get("bandlimit")) or (asked.modes or 0) > len(
        ready.values
    ):
        raise InputError(
            f"The region is a ready basis of {len(ready.values)} modes, so "
            + option("bandlimit")
            + " cannot change it and "
            + option("modes")
            + " can only shorten it.",
            advice="Leave them out, or give the region itself.",
        )
    keep = slice(asked.modes)
    values = ready.values[keep][
        :, ready.grid_points.point_at[grid_points.cells_in(ready.grid_points.grid, "the basis")]
    ]
    if (independent := slepian.resolvable(values, worst=1e6)) < len(values):
        raise InputError(
            f"Only the first {independent} of the basis' {len(values)} modes are independent on "
            f"the {len(grid_points)} points with data.",
            advice="Pass " + option("modes", independent) + "."
            if independent
            else "Drop the modes that are 0 there.",
        )
    eigenvalues = None if ready.eigenvalues is None else ready.eigenvalues[keep]
    return replace(
        ready,
        grid_points=grid_points,
        values=np.ascontiguousarray(values),
        modes=ready.modes[keep],
        eigenvalues=eigenvalues,
    )


def _mask_by_labels(mask: xr.DataArray, grid: Grid) -> ndarray | None:
    """A mask that has no positions, but the labels of the grid's stations or of its x and y."""
    labels = mask.coords.keys() & grid.coords.keys() & {*grid.dims}
    if (
        not mask.dims
        or {*mask.dims} != labels
        or mask.coords.keys() & {grid.lat_name, grid.lon_name}
    ):
        return None
    found = [
        names.indices(names.keys(grid.coords[str(dim)].values), names.keys(mask[dim].values))
        for dim in mask.dims
    ]
    if any(index.max() < 0 for index in found):
        return None
    # Index -1, of a label that the mask lacks, falls on the padding.
    values = np.pad(mask.values.astype(bool), (0, 1))[np.ix_(*found)]
    return grid.flat(xr.Variable(mask.dims, values))


def _mask_cells(mask: xr.DataArray | ndarray, grid: Grid, hints: dict[str, str]) -> ndarray:
    if mask.dtype != bool and not np.isin(mask, (0, 1)).all():
        raise InputError(
            f"A mask is true or false at each cell; this one holds other {mask.dtype} values.",
            advice="Compare it with something, as in mask > 0.5 or mask == 3. For vertices, use "
            "xosg.Region.polygon.",
        )
    if isinstance(mask, xr.DataArray) and {*mask.dims} < {*grid.dims} and grid.rectilinear:
        mask = mask.expand_dims(
            {d: grid.coords[d].values for d in grid.coords.keys() & {*grid.dims} - {*mask.dims}}
        )
    if isinstance(mask, xr.DataArray) and (by_label := _mask_by_labels(mask, grid)) is not None:
        return by_label
    if isinstance(mask, xr.DataArray) and any(c.ndim for c in mask.coords.values()):
        own, values = on_own_grid(mask, hints, "mask")
        found = own.find(grid)
        if (found < 0).all():
            raise InputError(
                f"The mask has {own}, and shares no cell with the data's {grid}.",
                advice="Regrid it.",
            )
        return (found >= 0) & values.astype(bool)[found]
    if isinstance(mask, xr.DataArray) and set(mask.dims) == set(grid.dims):
        mask = mask.transpose(*grid.dims)
    if mask.shape != grid.shape:
        raise InputError(
            f"The mask has shape {mask.shape}, but the grid {grid.sizes}.",
            advice="Give it coordinates, or that shape.",
        )
    return np.asarray(mask, bool).ravel()
