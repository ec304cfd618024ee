"""Ensembles laid side by side for a diagnostic, on the points and times that they share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from numpy import ndarray

from xosg._advice import option
from xosg._basis.gridded_region import GriddedRegion
from xosg._basis.regions import RegionLike
from xosg._coords.grids import GridPoints
from xosg._coords.times import Calendar, Timeline
from xosg._diagnostics import roughness, windows
from xosg._ensemble import masks, tidy
from xosg._ensemble.axes import Axes, finder_for
from xosg._ensemble.layout import Layout
from xosg._ensemble.source import Source
from xosg._ensemble.tidy import Data, Ensemble
from xosg._numerics.arrays import is_value
from xosg.errors import InputError


@dataclass(frozen=True)
class Survey:
    """Results take the first ensemble's names, units and grid."""

    layout: Layout
    grid_points: GridPoints
    timeline: Timeline
    timestamps: ndarray
    sources: list[Source]

    @classmethod
    def of(cls, data: Ensemble, region: RegionLike = None) -> "Survey":
        target = GriddedRegion.of(region, data.grid)
        target.check_not_empty()
        return cls._shared([data], target.inside)

    @classmethod
    def comparing(cls, emulated: Data, reference: Data, axes: Axes | None = None) -> "Survey":
        ours, theirs = tidy.as_dataset(emulated), tidy.as_dataset(reference, "the reference")
        for side in (ours, theirs):
            tidy.check_not_a_state(side)
        if not (names := [str(name) for name in ours.data_vars if name in theirs.data_vars]):
            raise InputError(
                f"The emulation has {list(ours)} and the reference {list(theirs)}.",
                advice="Give them a variable in common.",
            )
        ours = ours.drop_vars(set(ours) - {*names})
        first = tidy.ensemble(ours, axes=finder_for(ours, axes).given)
        hints = Layout.of(first).hints(first.grid)
        if isinstance(axes, Mapping):
            # A name that only the emulation has is not asked of the reference.
            own = {*ours.coords, *ours.dims} - {*theirs.coords, *theirs.dims}
            axes = {role: name for role, name in axes.items() if name not in own}
        second = tidy.ensemble(theirs, axes=axes, hints=hints, variables=first.names)
        first.calendar.check_same(second.calendar, "the reference")
        if not (inside := second.grid.find(first.grid) >= 0).any():
            raise InputError(
                f"The emulation has {first.grid}, and the reference {second.grid}. They share no "
                "point.",
                advice="If they cover the same area, emulate at the reference's points, by "
                "passing it as " + option("at") + ". Otherwise fit the area of the reference.",
            )
        return cls._shared([first, second], inside)

    @classmethod
    def _shared(cls, ensembles: Sequence[Ensemble], inside: ndarray) -> "Survey":
        first = ensembles[0]
        layout, timestamps = (
            Layout.of(first),
            np.intersect1d(first.timestamps, ensembles[-1].timestamps),
        )
        if not len(timestamps):
            spans = [
                Timeline.of(e.calendar, e.timestamps).span_text(e.timestamps) for e in ensembles
            ]
            raise InputError(
                f"The emulation runs from {spans[0]}, and the reference from {spans[1]}. They "
                "share no time.",
                advice="Emulate the reference's dates, by passing its ensemble mean as "
                + option("mean")
                + ".",
            )
        region, sources, present = GridPoints.of(first.grid, inside), [], []
        for data in ensembles:
            what = "the reference" if data is not first else "the data"
            source = Source.of(data, layout, region, what, same_members=False)
            source, count = source.isel(
                np.searchsorted(data.timestamps, timestamps)
            ).with_first_chunk_kept()
            sources.append(source)
            present.append(masks.present(source.read(slice(count))))
        usable = np.zeros_like(inside)
        usable[region.cells_in(first.grid, "the data")] = masks.common_part(
            np.all(present, axis=0), layout.fields
        )
        grid_points = GridPoints.of(first.grid, usable)
        kept = region.point_at[grid_points.cells_in(region.grid, "the data")]
        sources = [
            replace(s, gather=replace(s.gather, cells=s.gather.cells[kept])) for s in sources
        ]
        return cls(
            layout, grid_points, Timeline.of(first.calendar, first.timestamps), timestamps, sources
        )

    @property
    def members(self) -> list[int]:
        return [len(source.gather.members) for source in self.sources]

    @cached_property
    def step_indices(self) -> ndarray:
        return self.timeline.step_indices(self.timestamps)

    @cached_property
    def ladder(self) -> list[windows.Windows]:
        return windows.ladder(self.timeline, self.step_indices)

    @cached_property
    def adjacent(self) -> ndarray:
        return roughness.adjacent(self.grid_points)

    def time_text(self, step: int) -> str:
        return self.timeline.calendar.text(self.timestamps[step])

    @property
    def weights(self) -> ndarray:
        """Each point's share of the area."""
        areas = self.grid_points.grid.areas[self.grid_points.cells]
        return areas / areas.sum()

    def variable(
        self, dims: Sequence[str], values: ndarray, long_name: str, units: str | None = None
    ) -> xr.Variable:
        """A result. A last dimension "point" becomes the grid; no units means the fields' own."""
        if dims and dims[-1] == "point":
            dims, values = (
                (*dims[:-1], *self.grid_points.grid.dims),
                self.grid_points.scatter(values),
            )
        if (
            units is None
            and len(own := {q.attrs.get("units") for q in self.layout.quantities}) == 1
        ):
            units = own.pop()
        return xr.Variable(
            dims, values, {"long_name": long_name} | ({"units": units} if units else {})
        )

    def dataset(self, variables: dict[str, xr.Variable], **coords: Any) -> xr.Dataset:
        """The results, with whichever coordinates they use."""
        layout, dims = (
            self.layout,
            {dim for variable in variables.values() for dim in variable.dims},
        )
        times = layout.time_coords(
            self.timeline.calendar.times(self.timestamps), self.timeline.calendar
        )
        offered = xr.Dataset(
            coords=layout.field_coords() | self.grid_points.grid.coords | times | coords
        )
        return xr.Dataset(
            variables, {name: c for name, c in offered.variables.items() if set(c.dims) <= dims}
        )


def check_whole(calendar: Calendar, timestamps: ndarray, values: ndarray) -> None:
    """Refuse missing values among these steps, which lie along the first axis."""
    if not (whole := is_value(values).reshape(len(values), -1).all(axis=1)).all():
        raise InputError(
            f"The ensemble has stray missing values, as at {calendar.text(timestamps[~whole][0])}.",
            advice="Leave out the steps that hold them, or any member that is empty.",
        )
