"""From what a user asks of `emulate` to the part to draw, and the dates with their mean."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr

from xosg._basis.regions import RegionLike
from xosg._emulate import forcing, resampling
from xosg._emulate.forcing import Forcing, Supplied
from xosg._emulate.part import Part
from xosg._ensemble.axes import Axes, finder_for
from xosg._ensemble.sites import At, Wanted
from xosg._ensemble.tidy import Data, named_like
from xosg._readers.site_table import read_sites
from xosg._state.state import Mosaic


@dataclass(frozen=True)
class Request:
    dates: Forcing
    part: Part | None = None
    at: Wanted | None = None

    @classmethod
    def of(
        cls,
        mosaic: Mosaic,
        *,
        region: RegionLike,
        variables: str | Sequence[str] | None,
        at: At | None,
        time: Any,
        mean: Data | None,
        spread: Data | None,
        ddof: int,
        axes: Axes | None,
    ) -> Self:
        if at is None:
            whole = region is None and variables is None
            some = None if whole else Part.of(mosaic, region, variables)
            return cls(forcing.of(mosaic, mean, spread, ddof, axes, some).selected(time), some)
        at = read_sites(at) if isinstance(at, str | os.PathLike) else at
        state = mosaic.first
        wanted = Wanted.of(at, axes, state.layout, mosaic.grid_points.grid, state.timeline.calendar)
        part = Part.of(mosaic, region, variables, wanted)
        if mean is None:
            stored = forcing.of(mosaic, None, spread, part=part)
            return cls(resampling.from_history(stored, part, wanted, time), part, wanted)

        def supplied(given: Data, what: str) -> Supplied:
            # Some of the axes may be named for `at` alone.
            data = named_like(given, part.layout.names, what)
            return Supplied.of(mosaic, part, data, what, finder_for(data, axes).given)

        means = supplied(mean, "mean=")
        spreads = None if spread is None else supplied(spread, "spread=")
        dates = resampling.from_user(
            mosaic, part, wanted, time, mean=means, spread=spreads, ddof=ddof
        )
        return cls(dates, part, wanted)

    def in_order(self, members: xr.Dataset) -> xr.Dataset:
        """Members are drawn in order of time. `at` may list its times in any order."""
        if self.part is None or self.at is None or self.at.times is None:
            return members
        timestamps = self.dates.timeline.calendar.timestamps(self.at.times)
        rows = np.searchsorted(
            self.dates.timestamps, timestamps[np.isin(timestamps, self.dates.timestamps)]
        )
        return (
            members
            if (np.diff(rows) == 1).all()
            else members.isel({self.part.layout.time_dim: rows})
        )
