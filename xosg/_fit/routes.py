"""Which way data go: on along one record, into a new era of it, or apart by their starts."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import xarray as xr

from xosg._advice import axis, in_python, option
from xosg._basis.gridded_region import GriddedRegion
from xosg._basis.regions import RegionLike
from xosg._coords import dates, names
from xosg._coords.grids import Grid
from xosg._coords.times import Timeline
from xosg._ensemble import starts, tidy
from xosg._ensemble.axes import Axes
from xosg._ensemble.matching import member_order
from xosg._ensemble.starts import Forecast, Table
from xosg._ensemble.tidy import Data, Ensemble
from xosg._fit import eras, forecasts, merge, update
from xosg._fit.block import UpdateOptions
from xosg._fit.fit import Settings, fit_regions
from xosg._runtime import each_warning_once, progress_bar, warn
from xosg._state import containers, migration
from xosg._state.state import Mosaic, State
from xosg.errors import InputError

# From a grid to the regions on it, and their names if they make a mosaic.
Regions = Callable[[Grid], tuple[list[GriddedRegion], list[str] | None]]


def one_region(region: RegionLike) -> Regions:
    return lambda grid: ([GriddedRegion.of(region, grid)], None)


def fit(
    data: Data,
    regions: Regions,
    variables: str | Sequence[str] | None,
    axes: Axes | None,
    settings: Settings,
) -> Mosaic:
    """Data that make one record are one, unless `axes` names their start."""

    def record(data: Data, settings: Settings, quiet: bool = False) -> tuple[Mosaic, Ensemble]:
        found = tidy.ensemble(data, axes=starts.without_start(axes), variables=variables)
        return fit_regions(found, *regions(found.grid), settings, quiet=quiet), found

    table = starts.table_of(data, axes)
    if table and starts.names_start(axes):
        first, *others = table.forecasts()
    else:
        try:
            mosaic, ensemble = record(data, settings)
            return forecasts.with_starts(mosaic, table.spans(ensemble.timestamps) if table else [])
        except InputError:
            if not table or not (found := table.apart()):
                raise
        first, *others = found
        if not others:
            return forecasts.with_starts(record(first.data, settings)[0], [first.span])
    if table and any(one.data.sizes[table.member] < 2 for one in (first, *others)):
        raise InputError(
            "Some forecasts have only one member, and each needs two or more.",
            advice=in_python(
                "Leave those starts out. Or, if they are the members of one time-lagged ensemble, "
                f"give each a {table.member} of its own."
            ),
        )
    if settings.method == "paper":
        raise InputError(
            option("method", "paper") + " cannot pool forecasts from several starts.",
            advice="Use " + option("method", "moments") + ", or choose one start.",
        )
    with each_warning_once():
        mosaic, _ = record(first.data, replace(settings, history=True, progress=False), quiet=True)
        mosaic = _pooled(_of_one_start(mosaic, first), others, settings.reading, axes)
    update.report(mosaic, new_fit=True)
    return mosaic


def updated(
    data: Data, state: containers.StateLike, overlap: str, how: UpdateOptions, axes: Axes | None
) -> Mosaic:
    """A block goes on along the record if it can, unless `axes` names its start."""
    tidy.check_not_a_state(tidy.as_dataset(data))
    mosaic = containers.from_xarray(state)
    first = mosaic.first
    update.check_overlap(first, overlap)
    data = tidy.named_like(data, first.layout.names, "the block")
    table = starts.table_of(data, axes, first.layout.hints(mosaic.grid_points.grid))
    if first.statistics.forecasts or starts.names_start(axes) or _must_pool(first, table):
        mosaic = forecasts.closed(mosaic)
        found = table.forecasts() if table else [undated_forecast(mosaic, data, axes)]
        if overlap == "raise":
            forecasts.check_new(first, np.array([one.start for one in found]), "the block")
        found = [one for one in found if one.start not in forecasts.starts_in(first)]
        with each_warning_once():
            mosaic = _pooled(mosaic, found, how, axes)
        update.report(mosaic)
        return mosaic
    ensemble = update.tidied(mosaic, data, axes)
    extend = _with_era if _is_another_era(first, ensemble) else update.extended
    longer = extend(mosaic, ensemble, overlap, how)
    if not (added := longer.first.steps - first.steps):
        return longer
    start = table and table.only_start
    if start and start not in forecasts.starts_in(first) and added < len(ensemble.timestamps):
        _warn_if_spliced(first, ensemble)
    spans = table.spans(ensemble.timestamps) if table and first.starts else []
    return forecasts.with_starts(longer, first.starts, spans)


def _must_pool(state: State, table: Table | None) -> bool:
    if table is None or not forecasts.knows_leads(state):
        return False
    found = table.forecasts()
    if min(len(one.timestamps) for one in found) < 2:
        return False
    ours = {*names.keys(np.array(state.layout.labels or range(state.layout.members)))}
    same = all({*table.labels(one)} == ours for one in found)
    return forecasts.must_pool(state, [one.span for one in found], same)


def _warn_if_spliced(state: State, forecast: Ensemble) -> None:
    spans, first = state.timeline.spans, forecast.timestamps[0]
    if ((spans[:, 0] <= first) & (first <= spans[:, 1])).any():
        warn(
            "The first leads of this forecast were passed over, so its later ones are spliced to "
            "the state's steps as if they went on from those.",
            advice="If it has another start than they have, fit all the forecasts again with "
            + axis("start")
            + ", which keeps them apart.",
        )


def _of_one_start(mosaic: Mosaic, forecast: Forecast) -> Mosaic:
    return forecasts.closed(mosaic.mapped(lambda state: replace(state, starts=[forecast.span])))


def _pooled(mosaic: Mosaic, found: list[Forecast], how: UpdateOptions, axes: Axes | None) -> Mosaic:
    with progress_bar(len(found), "Fitting", how.progress, unit="start") as bar:
        for one in found:
            what = f"the start {mosaic.first.timeline.calendar.text(one.start)}"
            ensemble = update.tidied(mosaic, one.data, starts.without_start(axes))
            own = update.summed_apart(mosaic, ensemble, replace(how, progress=False), what)
            mosaic = forecasts.pooled(mosaic, _of_one_start(own, one))
            bar.update(1)
    return mosaic


def undated_forecast(mosaic: Mosaic, data: xr.Dataset, axes: Axes | None) -> Forecast:
    """Data that do not say when they start are taken to begin at the state's first lead."""
    ensemble, timeline = update.tidied(mosaic, data, axes, some=True), mosaic.first.timeline
    timeline.calendar.check_same(ensemble.calendar, "the forecast")
    sums = mosaic.first.statistics.forecasts
    assert sums
    ahead, first = sums.leads[0] * timeline.step.size, ensemble.timestamps[:1]
    if timeline.step.monthly:
        earlier = dates.add_months(timeline.calendar.times(first), np.array(-ahead))
        start = int(timeline.calendar.timestamps(earlier)[0])
    else:
        start = int(first[0] - ahead)
    if len(ensemble.timestamps) != len(sums.leads):
        warn(
            "The data do not say when their forecast starts, and have other leads than the state. "
            f"They are taken to start at {timeline.calendar.text(start)}.",
            advice="Otherwise give them a coordinate with that date, and name it with "
            + axis("start")
            + ".",
        )
    return Forecast(ensemble.data, ensemble.time, start)


def _is_another_era(state: State, ensemble: Ensemble) -> bool:
    """Whether a block's members neither are the state's first ones nor should be."""
    own = Timeline.of(ensemble.calendar, ensemble.timestamps)
    timeline = state.timeline.meeting(own, "the block")
    if ensemble.provisional.any() or not eras.may_change(state.timeline, state):
        return False
    spans = timeline.step_indices(own.spans)
    beside_first, *beside = (eras.adjoins(era, spans) for era in eras.eras_of(state))
    if beside_first or any(beside):
        return any(beside)
    with suppress(InputError):
        member_order(state.layout, ensemble.members, ensemble.labels, ensemble.aliases, "")
        return False
    return True


def _with_era(mosaic: Mosaic, ensemble: Ensemble, overlap: str, how: UpdateOptions) -> Mosaic:
    first = mosaic.first
    if not len(steps := update.steps_to_add(first, first.timeline, ensemble.timestamps, overlap)):
        return mosaic
    mosaic = migration.upgraded(mosaic)
    own = update.summed_apart(mosaic, ensemble.isel(steps), how, "the block")
    both = merge.joined(mosaic, own if first.history else own.without_history(), "the block")
    migration.announce([first])
    update.report(both)
    return both
