"""A real ensemble, and groups of as many emulated members, on the same points and steps."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy import ndarray

from xosg._advice import in_python
from xosg._coords.grids import GridPoints
from xosg._coords.times import Timeline
from xosg._diagnostics.summary import mean_noise
from xosg._diagnostics.survey import Survey
from xosg._emulate import emulate
from xosg._enlarge.about import about, prepared
from xosg._enlarge.enlarge import forecasts_in
from xosg._ensemble import masks, starts, tidy
from xosg._ensemble.axes import Axes
from xosg._ensemble.source import Source
from xosg._ensemble.spill import SLAB_VALUES
from xosg._ensemble.tidy import Data, Ensemble
from xosg._fit import forecasts, update
from xosg._fit.block import UpdateOptions
from xosg._numerics.arrays import is_value, remove_mean
from xosg._state.state import Mosaic
from xosg.errors import InputError

# Work is counted in values drawn. Each step of a member costs a few more, and its VAR of n entries
# about n² products.
_VALUES_A_STEP, _PRODUCTS_A_VALUE = 8, 200
# The most work for one group. A year of the paper's case is 1.2e8.
_GROUP_WORK = 1.4e8
# A mosaic gives up regions before it gives up more of its steps than this.
_LEAST_STEPS = 400
# A point that has no value at this many steps, spread over the record, is taken to be masked.
_MASK_STEPS = 5
# Of an archive of forecasts, at most this many are judged, evenly through the list.
_MOST_STARTS = 12


@dataclass(frozen=True)
class Groups:
    """The `survey` has the real ensemble as its only source, in the state's names and units."""

    mosaic: Mosaic
    survey: Survey
    keywords: dict[str, Any]  # for `emulate`
    work: float  # for one group
    notes: list[str]
    # Whether the groups are drawn about the real ensemble's moments, and not the state's history.
    about_its_moments: bool
    leads: ndarray | None  # of each step, if the data are forecasts

    @property
    def members(self) -> int:
        return self.survey.members[0]

    def drawn(self, members: int, seed: int) -> Source:
        """New members, which are drawn a few steps at a time as they are read."""
        layout, points = self.survey.layout, self.survey.grid_points
        lazy = emulate.emulate(
            self.mosaic, members, seed=seed, chunks={"member": members}, **self.keywords
        )
        data = _tidied(self.mosaic, lazy, None)
        return Source.of(data, layout, points, "the emulation", same_members=False)

    def about_a_group(self, seed: int) -> "Groups":
        """With an emulated group in the real one's place, and others drawn about its moments."""
        survey = replace(self.survey, sources=[self.drawn(self.members, seed)])
        keywords = self.keywords | _about_own_moments(self.mosaic, survey)
        return replace(self, survey=survey, keywords=keywords)


def all_paired(mosaic: Mosaic, given: Data, axes: Axes | None, may_sample: bool) -> list[Groups]:
    """One for a record; or one for each of some forecasts, drawn about as `enlarge` does."""
    state, own_axes = mosaic.first, starts.without_start(axes)
    data = tidy.named_like(given, state.layout.names, "the real members")
    table = starts.table_of(data, axes, state.layout.hints(mosaic.grid_points.grid))
    unseen = table and not np.isin(table.timestamps, forecasts.starts_in(state)).all()
    by_lead = bool(state.statistics.forecasts or (unseen and forecasts.knows_leads(state)))
    if not (by_lead or starts.names_start(axes)):
        try:
            return [paired(mosaic, data, axes, may_sample, table.spans if table else None)]
        except InputError:
            if not (table and table.apart()):
                raise
    found, mosaic = forecasts_in(mosaic, data, axes), prepared(mosaic, by_lead=True)

    def of_one(ensemble: Ensemble, start: int | None) -> Groups:
        assert start is not None
        own = about(mosaic, ensemble, start, UpdateOptions(None, "skip", False))
        span = [[start, *ensemble.timestamps[[0, -1]]]]
        groups = paired(own, ensemble.data, own_axes, may_sample, lambda _: span)
        return replace(groups, about_its_moments=True)

    first = of_one(*found[0])
    count = int(np.clip(min(_GROUP_WORK // first.work, _MOST_STARTS), 1, len(found)))
    others = np.linspace(0, len(found) - 1, count).round().astype(int)[1:]
    if count < len(found):
        first.notes.append(f"To save time, only {count} of the {len(found):,} starts are used.")
    return [first, *(of_one(*found[index]) for index in others)]


def paired(
    mosaic: Mosaic,
    given: Data,
    axes: Axes | None,
    may_sample: bool,
    spans_of: Callable[[ndarray], forecasts.Spans] | None = None,
) -> Groups:
    """Lay the real ensemble on the state's points, and find what to draw groups about."""
    state, grid = mosaic.first, mosaic.grid_points.grid
    data = _tidied(mosaic, given, axes)
    timeline = _timeline(state.timeline, data)
    quantities = [q for q in state.layout.quantities if q.name in data.names]
    layout = replace(state.layout, quantities=quantities)
    notes = []
    if lacking := [name for name in state.layout.names if name not in data.names]:
        notes.append(f"The data lack {', '.join(lacking)}.")

    inside = (data.grid.find(grid) >= 0) & (mosaic.grid_points.point_at < len(mosaic.grid_points))
    if not inside.any():
        raise InputError(
            f"The state has {grid}, and the data {data.grid}. They share no point.",
            advice="Give real members on the grid that was fitted.",
        )
    source = partial(Source.of, data, layout, what="the data", same_members=False)
    points = GridPoints.of(grid, inside)
    probed = np.unique(np.linspace(0, len(data.timestamps) - 1, _MASK_STEPS).astype(int))
    present = masks.present(source(points).read(probed))
    inside[points.cells_in(grid, "the state")] = masks.common_part(present, layout.fields)

    steps, work = len(data.timestamps), _work_by_region(mosaic, inside) * data.members
    if may_sample:
        inside, work = _some_regions(mosaic, inside, work, min(steps, _LEAST_STEPS))
        steps = int(np.clip(_GROUP_WORK // work.sum(), 1, steps))
    if steps < len(data.timestamps):
        notes.append(f"To save time, only the last {steps:,} steps of the data are used.")
    points = GridPoints.of(grid, inside)
    keywords: dict[str, Any] = {"variables": layout.names} if lacking else {}
    if len(points) < len(mosaic.grid_points):
        keywords["region"] = inside.reshape(grid.shape)
        notes.append(f"It covers {len(points):,} of the {len(mosaic.grid_points):,} points fitted.")

    real = source(points).isel(slice(-steps, None))
    whole = collected(real, _is_whole)
    if not whole.any():
        raise InputError(
            "Every step of the data has stray missing values.",
            advice=in_python("Leave out any member that is empty, or fill the values."),
        )
    if not whole.all():
        notes.append(f"Steps with missing values are left out ({(~whole).sum():,}).")
    timestamps = data.timestamps[-steps:][whole]
    survey = Survey(layout, points, timeline, timestamps, [real.isel(np.flatnonzero(whole))])
    history = state.history
    if history and np.isin(timestamps, timeline.calendar.timestamps(history.times)).all():
        keywords["time"] = timeline.calendar.times(timestamps)
        notes += filter(None, [mean_noise(state)])
    else:
        keywords |= _about_own_moments(mosaic, survey)
        notes.append(
            "The state has no history of some steps, so members are drawn about the data's mean"
            f"{' and spread' * ('spread' in keywords)}."
        )
    leads = _leads(timeline, spans_of(data.timestamps) if spans_of else [], timestamps)
    work = work.sum() * len(timestamps)
    return Groups(mosaic, survey, keywords, work, notes, "mean" in keywords, leads)


def _leads(timeline: Timeline, spans: forecasts.Spans, timestamps: ndarray) -> ndarray | None:
    leads = np.zeros(len(timestamps), int)
    for start, first, last in spans:
        own = (first <= timestamps) & (timestamps <= last)
        leads[own] = forecasts.cases_of(timeline, start, timestamps[own])[:, 2]
    return leads if spans else None


def _tidied(mosaic: Mosaic, given: Data, axes: Axes | None) -> Ensemble:
    data = tidy.named_like(given, mosaic.first.layout.names, "the real members")
    return update.tidied(mosaic, data, axes, some=True)


def _timeline(fitted: Timeline, data: Ensemble) -> Timeline:
    """The data's, in the state's calendar. They need its step, but may fall between its steps."""
    own = Timeline.of(data.calendar, data.timestamps)
    return replace(fitted, settled=bool(fitted.step.size), spans=own.spans[:1]).meeting(
        own, "the data"
    )


def _cells_by_region(mosaic: Mosaic) -> list[ndarray]:
    grid = mosaic.grid_points.grid
    return [state.grid_points.cells_in(grid, "the state") for state in mosaic.states]


def _work_by_region(mosaic: Mosaic, inside: ndarray) -> ndarray:
    """To draw a member's step. A region that has none of the cells `inside` is not drawn."""
    fields = len(mosaic.first.layout.fields)
    cells = _cells_by_region(mosaic)
    values = fields * np.array([len(own) for own in cells]) + _VALUES_A_STEP
    entries = fields * np.array([len(state.basis.values) for state in mosaic.states])
    return (values + entries**2 / _PRODUCTS_A_VALUE) * [inside[own].any() for own in cells]


def _some_regions(
    mosaic: Mosaic, inside: ndarray, work: ndarray, steps: int
) -> tuple[ndarray, ndarray]:
    """The cells and the work of as many regions as can be afforded, evenly through the list."""
    needed = np.flatnonzero(work)
    count = int(np.clip(_GROUP_WORK // (steps * work[needed].mean()), 1, len(needed)))
    chosen = needed[((np.arange(count) + 0.5) * len(needed) / count).astype(int)]
    cells, kept = _cells_by_region(mosaic), np.zeros_like(inside)
    kept[np.concatenate([cells[region] for region in chosen])] = True
    return inside & kept, work[chosen]


def _about_own_moments(mosaic: Mosaic, survey: Survey) -> dict[str, Any]:
    moments = as_dataset(survey, collected(survey.sources[0], _mean_and_spread))
    mean, spread = (moments.isel({survey.layout.member: i}, drop=True) for i in range(2))
    if mosaic.first.spec.method == "paper":
        return {"mean": mean}
    return {"mean": mean, "spread": spread, "ddof": 1}


def _is_whole(values: ndarray) -> ndarray:
    return np.asarray(is_value(values).all(axis=(1, 2, 3)))


def _mean_and_spread(values: ndarray) -> ndarray:
    """In the place of two members."""
    mean = remove_mean(values)
    return np.stack([mean, values.std(axis=1, ddof=1, dtype=float).astype(mean.dtype)], axis=1)


def collected(source: Source, work: Callable[[ndarray], ndarray]) -> ndarray:
    """What `work` makes of each batch of (time, member, field, point), joined along time."""
    out, done = None, 0
    batch = max(SLAB_VALUES // source.values_a_step, 1)
    for part in source.map(work, (), batch, SLAB_VALUES * source.gather.dtype.itemsize):
        if out is None:
            out = np.empty((len(source), *part.shape[1:]), part.dtype)
        out[done : done + len(part)] = part
        done += len(part)
    assert out is not None
    return out


def as_dataset(survey: Survey, values: ndarray) -> xr.Dataset:
    """From (time, member, field, point) to the form in which `emulate` gives members."""
    layout, grid, calendar = survey.layout, survey.grid_points.grid, survey.timeline.calendar
    variables = {}
    for quantity, fields in layout.slices():
        own = values[:, :, fields].reshape(*values.shape[:2], *quantity.levels.values(), -1)
        dims = (layout.time_dim, layout.member, *quantity.levels, *grid.dims)
        variables[quantity.name] = xr.Variable(
            dims, survey.grid_points.scatter(own), quantity.attrs, grid.mapping
        ).transpose(*quantity.dims)
    levels = {dim for quantity in layout.quantities for dim in quantity.levels}
    coords = {name: c for name, c in layout.level_coords.items() if {*c.dims} <= levels}
    coords |= layout.time_coords(calendar.times(survey.timestamps), calendar) | grid.coords
    return xr.Dataset(variables, coords | {layout.member: np.arange(values.shape[1])})
